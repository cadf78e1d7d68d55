//! A PostgreSQL URL, read as libpq reads it. The driver knows only some of its options, and none of its variables.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use percent_encoding::percent_decode_str;
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode};

use super::text::read_text;
use super::tls::KeyPair;
use super::trust::{Check, Roots};

const DEFAULT_PORT: &str = "5432";

/// Options with the values, if not all, that ask for nothing more than the gateway does anyway. It chooses the primary,
/// speaks UTF-8 and at least TLS 1.2, and has neither GSSAPI nor compression.
const WITHOUT_EFFECT: [(&str, &[&str]); 9] = [
    ("target_session_attrs", &["any", "read-write", "primary", "read-only", "standby", "prefer-standby"]),
    ("gssencmode", &["disable", "prefer"]),
    ("client_encoding", &[]),
    ("fallback_application_name", &[]),
    ("gsslib", &[]),
    ("krbsrvname", &[]),
    ("sslcompression", &["0", "1"]),
    ("sslsni", &["1"]),
    ("ssl_min_protocol_version", &["TLSv1", "TLSv1.1", "TLSv1.2"]),
];

/// Options that the driver knows, and the variables that fill them in.
const PASSED_ON: [(&str, &str); 2] = [("channel_binding", "PGCHANNELBINDING"), ("sslnegotiation", "PGSSLNEGOTIATION")];

#[derive(Debug)]
pub struct PostgresUrl {
    /// One for each host, since the driver waits for ever on one of several that accepts and then hangs. Never empty.
    pub hosts: Vec<Config>,
    pub check: Check,
    pub certificate: Option<Arc<KeyPair>>,
}

/// By libpq's key words.
struct Options(BTreeMap<String, String>);

impl PostgresUrl {
    /// `url` is what follows the scheme.
    pub(super) fn parse(url: &str, folder: &Path) -> Result<Self, String> {
        let (place, query) = split_query(url);
        let mut options = Options::of_place(place)?;
        options.add_query(query)?;
        for (key, name) in PASSED_ON {
            let value = options.take(key).or_else(|| variable(name));
            options.0.extend(value.map(|value| (key.to_owned(), value)));
        }
        for (key, allowed) in WITHOUT_EFFECT {
            if options.take(key).is_some_and(|value| !allowed.is_empty() && !allowed.contains(&value.as_str())) {
                return Err(format!("{key} is none of {}", allowed.join(", ")));
            }
        }
        let (ssl_mode, check) = options.take_ssl_mode(folder)?;
        let pair = [("sslcert", "PGSSLCERT"), ("sslkey", "PGSSLKEY")].map(|it| options.take_file(it, folder));
        let certificate = match pair {
            [Some(cert), key] if ssl_mode != SslMode::Disable => {
                Some(KeyPair::read([cert.clone(), key.unwrap_or(cert)])?)
            }
            _ => None,
        };
        let passfile = options.take_file(("passfile", "PGPASSFILE"), folder);
        let passwords = passfile.map(|file| read_text(&file)).transpose()?.unwrap_or_default();

        let may_quote_password = query.contains('@') || query.contains("password=");
        let mut hosts = options.each_host(may_quote_password)?;
        for host in &mut hosts {
            let is_socket = host.get_hostaddrs().is_empty() && matches!(host.get_hosts(), [Host::Unix(_)]);
            host.ssl_mode(if is_socket { SslMode::Disable } else { ssl_mode });
            // A password need not be UTF-8.
            if let Some((_, password)) = place.split_once('@').and_then(|(credentials, _)| credentials.split_once(':'))
                && percent_decode_str(password).decode_utf8().is_err()
            {
                host.password(percent_decode_str(password).collect::<Vec<_>>());
            }
            if host.get_password().is_none() {
                variable("PGPASSWORD").or_else(|| find_password(&passwords, host)).map(|found| host.password(found));
            }
        }
        Ok(Self { hosts, check, certificate })
    }

    /// Whether someone on the network could pose as the server.
    pub fn is_unverified(&self) -> bool {
        let is_remote = |host: &Host| match host {
            Host::Tcp(name) => name != "localhost" && !name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback()),
            Host::Unix(_) => false,
        };
        let is_open = |config: &&Config| self.check == Check::Nothing || config.get_ssl_mode() != SslMode::Require;
        self.hosts.iter().filter(is_open).flat_map(Config::get_hosts).any(is_remote)
    }
}

impl Options {
    /// From `user:password@host:port,host:port/database`.
    fn of_place(place: &str) -> Result<Self, String> {
        let (credentials, rest) = place.split_once('@').unwrap_or(("", place));
        if rest.contains('@') {
            return Err("the PostgreSQL URL has more than one '@' (write %40 in a password)".to_owned());
        }
        let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        let (hosts, database) = rest.split_once('/').unwrap_or((rest, ""));
        let (names, ports): (Vec<_>, Vec<_>) = hosts.split(',').map(split_port).unzip();
        let written = [
            ("user", user),
            ("password", password),
            ("host", &names.join(",")),
            ("port", &ports.join(",")),
            ("dbname", database.trim_end_matches('/')),
            ("application_name", "armgate"),
            // Balancers forget a quiet connection within minutes, and tell neither end.
            ("keepalives_idle", "60"),
        ];
        let written = written.into_iter().filter(|(_, value)| !value.is_empty());
        Ok(Self(written.map(|(key, value)| (key.to_owned(), decode(value))).collect()))
    }

    fn add_query(&mut self, query: &str) -> Result<(), String> {
        let mut given = BTreeMap::<String, String>::new();
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            let (key, value) = parameter.split_once('=').ok_or_else(|| invalid("an option has no value"))?;
            // JDBC's spelling, which libpq takes too.
            let (key, value) = if parameter == "ssl=true" { ("sslmode", "require") } else { (key, value) };
            let (key, value) = (decode(key).replace("keepalives_count", "keepalives_retries"), decode(value));
            match given.get_mut(&key).filter(|_| ["host", "hostaddr", "port"].contains(&key.as_str())) {
                Some(list) => list.extend([",", &value]),
                None => drop(given.insert(key, value)),
            }
        }
        self.0.extend(given);
        Ok(())
    }

    fn take(&mut self, key: &str) -> Option<String> {
        self.0.remove(key).filter(|value| !value.is_empty())
    }

    /// Like libpq, it passes over a variable that names no file.
    fn take_file(&mut self, (key, name): (&str, &str), folder: &Path) -> Option<PathBuf> {
        self.take(key)
            .map(|file| folder.join(file))
            .or_else(|| variable(name).map(PathBuf::from).filter(|file| file.exists()))
    }

    fn take_ssl_mode(&mut self, folder: &Path) -> Result<(SslMode, Check), String> {
        let mode = self.take("sslmode").or_else(|| variable("PGSSLMODE")).map(|mode| mode.to_ascii_lowercase());
        let in_url = self.take("sslrootcert").map(|file| folder.join(file));
        let (is_in_url, file) = (in_url.is_some(), in_url.or_else(|| variable("PGSSLROOTCERT").map(PathBuf::from)));
        let is_system = |file: &Path| file == Path::new("system") || file == folder.join("system");
        let check = match (mode.as_deref().unwrap_or("prefer"), file) {
            ("disable", _) => return Ok((SslMode::Disable, Check::Nothing)),
            // The variable may be meant for other programs, so it asks no more than it does of libpq.
            (mode @ ("allow" | "prefer" | "require"), Some(file)) if !is_in_url && !is_system(&file) => {
                let check = if file.exists() { Check::Ca(Roots::read(&file)?) } else { Check::Nothing };
                return Ok((if mode == "require" { SslMode::Require } else { SslMode::Prefer }, check));
            }
            ("allow" | "prefer", None) => return Ok((SslMode::Prefer, Check::Nothing)),
            ("require", None) => Check::Nothing,
            // Anybody can get a certificate from the system's CAs, so with those the name always counts.
            ("verify-ca", Some(file)) if !is_system(&file) => Check::Ca(Roots::read(&file)?),
            ("allow" | "prefer" | "require" | "verify-ca" | "verify-full", file) => {
                let own = file.filter(|file| !is_system(file)).map(|file| Roots::read(&file));
                Check::CaAndName(own.transpose()?.unwrap_or_else(Roots::system))
            }
            _ => return Err("sslmode is none of disable, prefer, require, verify-ca and verify-full".to_owned()),
        };
        Ok((SslMode::Require, check))
    }

    fn each_host(mut self, may_quote_password: bool) -> Result<Vec<Config>, String> {
        let lists = ["host", "hostaddr", "port"].map(|key| self.take(key));
        let [names, addresses, ports] =
            lists.each_ref().map(|list| Vec::from_iter(list.iter().flat_map(|it| it.split(','))));
        let count = names.len().max(addresses.len());
        if count == 0 {
            return Err("the PostgreSQL URL names no host".to_owned());
        }
        if ![0, count].contains(&names.len().min(addresses.len())) || ![0, 1, count].contains(&ports.len()) {
            return Err("the PostgreSQL URL has different numbers of hosts, addresses and ports".to_owned());
        }
        let one = |place: usize| {
            let [name, address, port] = [names.get(place), addresses.get(place), ports.get(place).or(ports.first())]
                .map(|value| value.copied().filter(|value| !value.is_empty()));
            // The driver starts no TLS without a host's name.
            let own = [("host", name.or(address)), ("hostaddr", address), ("port", port.or(Some(DEFAULT_PORT)))];
            let own = own.into_iter().filter_map(|(key, value)| Some((key, value?)));
            configure(self.0.iter().map(|(key, value)| (key.as_str(), value.as_str())).chain(own), may_quote_password)
        };
        (0..count).map(one).collect()
    }
}

fn configure<'a>(
    options: impl Iterator<Item = (&'a str, &'a str)>,
    may_quote_password: bool,
) -> Result<Config, String> {
    let mut text = String::new();
    for (key, value) in options {
        if key.is_empty() || !key.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
            return Err(invalid("unknown option"));
        }
        text += &format!("{key}='{}' ", value.replace('\\', r"\\").replace('\'', r"\'"));
    }
    text.parse().map_err(|error: tokio_postgres::Error| {
        let cause = std::error::Error::source(&error).map(ToString::to_string).unwrap_or_default();
        invalid(if may_quote_password && cause.starts_with("unknown option") { "unknown option" } else { &cause })
    })
}

/// In a file of lines `host:port:database:user:password`, where `*` stands for anything and `\` escapes.
fn find_password(file: &str, config: &Config) -> Option<String> {
    let host = if let [Host::Tcp(name)] = config.get_hosts() { name } else { "localhost" };
    let user = config.get_user().map(str::to_owned).or_else(|| whoami::username().ok())?;
    let port = config.get_ports().first()?.to_string();
    let wanted = [host, &port, config.get_dbname().unwrap_or(&user), &user];
    file.lines().filter(|line| !line.starts_with('#')).find_map(|line| {
        let (mut fields, mut letters) = (vec![String::new()], line.chars());
        while let Some(letter) = letters.next() {
            match letter {
                ':' => fields.push(String::new()),
                '\\' => fields.last_mut()?.extend(letters.next()),
                letter => fields.last_mut()?.push(letter),
            }
        }
        let fits = fields.iter().zip(wanted).all(|(field, wanted)| field == "*" || field == wanted);
        fields.into_iter().nth(wanted.len()).filter(|_| fits)
    })
}

/// A '?' that no '=' follows before the next '@' is part of a password.
fn split_query(url: &str) -> (&str, &str) {
    let mut splits = url.match_indices('?').map(|(at, _)| (&url[..at], &url[at + 1..]));
    splits.find(|(_, query)| query.split('@').next().is_some_and(|start| start.contains('='))).unwrap_or((url, ""))
}

fn split_port(host: &str) -> (&str, &str) {
    match host.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((address, port)) => (address, port.trim_start_matches(':')),
        None => host.split_once(':').unwrap_or((host, "")),
    }
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn invalid(cause: &str) -> String {
    format!("the PostgreSQL URL is not valid: {cause} (percent-encode any of @:/?&% in a password)")
}

impl PartialEq for PostgresUrl {
    fn eq(&self, other: &Self) -> bool {
        let [mine, theirs] =
            [self, other].map(|url| (&url.hosts, &url.check, url.certificate.as_ref().map(|pair| &pair.files)));
        mine == theirs
    }
}

/// Without credentials.
impl fmt::Display for PostgresUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = |config: &Config| match (config.get_hosts(), config.get_ports()) {
            ([Host::Tcp(name)], [port]) => format!("{name}:{port}"),
            ([Host::Unix(folder)], _) => folder.display().to_string(),
            _ => String::new(),
        };
        let hosts: Vec<_> = self.hosts.iter().map(name).collect();
        write!(
            f,
            "postgres://{}/{}",
            hosts.join(","),
            self.hosts.iter().find_map(Config::get_dbname).unwrap_or_default()
        )
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn parse(url: &str) -> PostgresUrl {
        PostgresUrl::parse(url, Path::new("")).unwrap()
    }

    #[test]
    fn hosts_and_ports_are_paired_as_libpq_pairs_them() {
        for (url, shown) in [
            ("u:p@a/db?port=5433", "a:5433/db"),
            ("a:1,b,[::1]:3/db/", "a:1,b:5432,::1:3/db"),
            ("a,b/db?port=7", "a:7,b:7/db"),
            ("u@/db?hostaddr=10.0.0.1", "10.0.0.1:5432/db"),
            ("/?host=a&host=b&port=1,2&dbname=db", "a:1,b:2/db"),
            ("%2Frun/db?target_session_attrs=primary&gssencmode=disable&client_encoding=UTF8", "/run/db"),
        ] {
            assert_eq!(parse(url).to_string(), format!("postgres://{shown}"));
        }
    }

    #[test]
    fn values_stay_text_and_idle_connections_are_probed() {
        let host = parse(r"u:a'%20host='b\?/@h/db?keepalives_count=3").hosts.remove(0);
        assert_eq!(host.get_password(), Some(r"a' host='b\?/".as_bytes()));
        assert_eq!((host.get_keepalives_retries(), host.get_keepalives_idle()), (Some(3), Duration::from_secs(60)));
        assert_eq!(parse("u:%E9@h/db").hosts[0].get_password(), Some(&[0xe9][..]));
        assert!(PostgresUrl::parse("h/db?gssencmode=require", Path::new("")).is_err());
    }

    #[test]
    fn the_first_line_of_a_password_file_that_fits_counts() {
        let file = "#h:*:*:*:comment\nh:1:*:*:port\nh:5432:db\nh:*:db:u:a\\:b\n*:*:*:*:last";
        assert_eq!(find_password(file, &parse("u@h/db").hosts[0]).unwrap(), "a:b");
        assert_eq!(find_password(file, &parse("v@h/db").hosts[0]).unwrap(), "last");
    }
}
