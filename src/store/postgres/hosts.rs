//! A URL's hosts, taken apart. Given several, the driver waits for ever on one that accepts and then hangs.

use tokio_postgres::Config;
use tokio_postgres::config::{Host, TargetSessionAttrs};

/// The settings for each host alone.
pub fn each_alone(all: &Config, wanted: TargetSessionAttrs) -> Vec<Config> {
    let alone = |place: usize| {
        let mut one = without_hosts(all);
        match all.get_hosts().get(place) {
            Some(Host::Tcp(name)) => one.host(name),
            Some(Host::Unix(folder)) => one.host_path(folder),
            None => &mut one,
        };
        all.get_hostaddrs().get(place).map(|&address| one.hostaddr(address));
        all.get_ports().get(place).or(all.get_ports().first()).map(|&port| one.port(port));
        one.target_session_attrs(wanted);
        one
    };
    (0..all.get_hosts().len().max(all.get_hostaddrs().len())).map(alone).collect()
}

/// The driver can add a host, but not take one away.
fn without_hosts(all: &Config) -> Config {
    let mut rest = Config::new();
    all.get_user().map(|user| rest.user(user));
    all.get_password().map(|password| rest.password(password));
    all.get_dbname().map(|name| rest.dbname(name));
    all.get_options().map(|options| rest.options(options));
    all.get_application_name().map(|name| rest.application_name(name));
    all.get_connect_timeout().map(|&timeout| rest.connect_timeout(timeout));
    all.get_tcp_user_timeout().map(|&timeout| rest.tcp_user_timeout(timeout));
    all.get_keepalives_interval().map(|interval| rest.keepalives_interval(interval));
    all.get_keepalives_retries().map(|retries| rest.keepalives_retries(retries));
    rest.ssl_mode(all.get_ssl_mode())
        .ssl_negotiation(all.get_ssl_negotiation())
        .channel_binding(all.get_channel_binding())
        .keepalives(all.get_keepalives())
        .keepalives_idle(all.get_keepalives_idle())
        .load_balance_hosts(all.get_load_balance_hosts());
    rest
}
