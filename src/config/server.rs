//! `[server]` and `[admin]`: the two listeners.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use http::uri::Authority;
use ipnet::IpNet;
use serde::Deserialize;
use toml::Spanned;

use super::host_suffixes::{HostSuffixes, SuffixesEntry};
use super::tls::{KeyPair, KeyPairFiles};
use super::value::{Address, HttpUrl, Secret, optional_duration};
use super::{Checked, Context, Mode, Problem};
use crate::arm::Location;

const MIN_ADMIN_TOKEN: usize = 16;

#[derive(Clone, Debug)]
pub struct Server {
    pub listen: SocketAddr,
    /// Absent means `localhost` and the bound port.
    pub public_url: Option<HttpUrl>,
    pub alias_hosts: Vec<Authority>,
    /// In capitals, as the routing id has it.
    pub region: String,
    pub workers: usize,
    pub tls: Option<Arc<KeyPair>>,
    pub plain_http: bool,
    pub trusted_proxies: Vec<IpNet>,
    /// Whether connections from those begin with a PROXY header.
    pub proxy_protocol: bool,
    pub drop_forwarded_headers: bool,
    pub cors_origins: Vec<HttpUrl>,
    pub host_suffixes: HostSuffixes,
    pub keep_correlation_id: bool,
    pub huawei_reply_headers: bool,
    /// How long it goes on accepting after `/readyz` has begun to fail.
    pub drain_delay: Duration,
}

#[derive(Debug)]
pub struct Admin {
    pub listen: SocketAddr,
    pub token: Option<Secret>,
    /// Opens `/metrics` and nothing else.
    pub metrics_token: Option<Secret>,
    /// Names that it goes by, beside addresses and `localhost`.
    pub hosts: Vec<Authority>,
    /// Whether requests are kept for the inspector.
    pub capture: bool,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct ServerSection {
    listen: Option<Spanned<Address>>,
    pub public_url: Option<Spanned<HttpUrl>>,
    alias_hosts: Vec<Spanned<String>>,
    region: Option<Location>,
    workers: Option<NonZeroUsize>,
    tls: Option<KeyPairFiles>,
    plain_http: bool,
    trusted_proxies: Vec<Spanned<String>>,
    proxy_protocol: Option<Spanned<bool>>,
    drop_forwarded_headers: bool,
    cors_origins: Vec<Spanned<HttpUrl>>,
    host_suffixes: SuffixesEntry,
    keep_correlation_id: bool,
    huawei_reply_headers: bool,
    #[serde(deserialize_with = "optional_duration")]
    drain_delay: Option<Duration>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct AdminSection {
    listen: Option<Spanned<Address>>,
    token: Option<Spanned<Secret>>,
    metrics_token: Option<Spanned<Secret>>,
    capture: Option<bool>,
    hosts: Vec<Spanned<String>>,
}

impl Server {
    pub fn trusts(&self, proxy: IpAddr) -> bool {
        self.trusted_proxies.iter().any(|network| network.contains(&proxy))
    }

    pub(super) fn check(section: Option<Spanned<ServerSection>>, context: &Context<'_>) -> Checked<Self> {
        let offset = section.as_ref().map_or(0, |section| section.span().start);
        let section = section.map(Spanned::into_inner).unwrap_or_default();
        let listen = listen_address(section.listen.as_ref(), 8443, context)?;

        let public_url = section.public_url.map(check_public_url).transpose()?;
        if public_url.is_none() && !listen.ip().is_loopback() {
            let remedy = "set public_url to the origin that callers use";
            return Err(Problem::new(offset, "[server] listens beyond loopback but has no public_url", remedy));
        }
        let plain_http = section.plain_http || public_url.as_ref().is_some_and(|url| !url.is_https());
        if plain_http && section.tls.is_some() {
            let cause = "[server] has tls, but plain_http or an http:// public_url asks for plain HTTP";
            return Err(Problem::new(offset, cause, "remove one of them"));
        }
        if !plain_http && section.tls.is_none() && context.mode == Mode::Serve {
            let remedy =
                "add tls = { cert = \"server.pem\", key = \"server.key\" }, or plain_http = true behind a TLS proxy";
            return Err(Problem::new(offset, "[server] has no tls", remedy));
        }
        let proxy_protocol = section.proxy_protocol.filter(|is_on| *is_on.get_ref());
        if let Some(key) = proxy_protocol.as_ref().filter(|_| section.trusted_proxies.is_empty()) {
            return Err(Problem::at(
                key,
                "proxy_protocol is believed only from trusted_proxies, and there are none",
                "add the balancer's addresses to trusted_proxies",
            ));
        }

        Ok(Self {
            listen,
            proxy_protocol: proxy_protocol.is_some(),
            drop_forwarded_headers: section.drop_forwarded_headers,
            cors_origins: section
                .cors_origins
                .into_iter()
                .map(|url| check_origin(url, "an origin"))
                .collect::<Checked<_>>()?,
            public_url,
            alias_hosts: section.alias_hosts.iter().map(check_host).collect::<Checked<_>>()?,
            region: section.region.map_or("LOCAL".to_owned(), |region| region.as_str().to_ascii_uppercase()),
            workers: section.workers.or(std::thread::available_parallelism().ok()).map_or(1, NonZeroUsize::get),
            tls: section.tls.map(|files| files.check(context)).transpose()?,
            plain_http,
            trusted_proxies: section.trusted_proxies.iter().map(check_network).collect::<Checked<_>>()?,
            host_suffixes: section.host_suffixes.check(context.mode)?,
            keep_correlation_id: section.keep_correlation_id,
            huawei_reply_headers: section.huawei_reply_headers,
            drain_delay: section.drain_delay.unwrap_or_default(),
        })
    }
}

impl AdminSection {
    pub(super) fn check(self, server: &Server, context: &Context<'_>) -> Checked<Admin> {
        let listen = listen_address(self.listen.as_ref(), 9090, context)?;
        let offset = self.listen.map_or(0, |listen| listen.span().start);
        if listen == server.listen && listen.port() != 0 {
            return Err(Problem::new(
                offset,
                format!("[admin] and [server] both listen on {listen}"),
                "give each its own port",
            ));
        }
        if self.token.is_none() && !listen.ip().is_loopback() {
            let remedy = "add token = \"${ARMGATE_ADMIN_TOKEN}\", or listen on 127.0.0.1";
            return Err(Problem::new(offset, "[admin] listens beyond loopback but has no token", remedy));
        }
        for (name, token) in [("admin", &self.token), ("metrics", &self.metrics_token)] {
            if let Some(token) = token.as_ref().filter(|token| token.get_ref().expose().len() < MIN_ADMIN_TOKEN) {
                let remedy = format!("use at least {MIN_ADMIN_TOKEN} characters");
                return Err(Problem::at(token, format!("the {name} token is too short"), remedy));
            }
        }
        if let Some(token) = self.metrics_token.as_ref().filter(|_| self.metrics_token == self.token) {
            return Err(Problem::at(token, "the metrics token is the admin token", "give it a secret of its own"));
        }
        Ok(Admin {
            listen,
            token: self.token.map(Spanned::into_inner),
            metrics_token: self.metrics_token.map(Spanned::into_inner),
            capture: self.capture.unwrap_or(context.mode == Mode::Dev),
            hosts: self.hosts.iter().map(check_host).collect::<Checked<_>>()?,
        })
    }
}

fn listen_address(written: Option<&Spanned<Address>>, default_port: u16, context: &Context<'_>) -> Checked<SocketAddr> {
    let Some(written) = written else { return Ok((Ipv4Addr::LOCALHOST, default_port).into()) };
    let address = written.get_ref().0;
    if context.mode == Mode::Dev && !address.ip().is_loopback() {
        let cause = format!("{address} is not a loopback address, and `armgate dev` issues tokens to whoever asks");
        return Err(Problem::at(written, cause, "listen on 127.0.0.1, or use `armgate serve`"));
    }
    Ok(address)
}

pub(super) fn check_public_url(url: Spanned<HttpUrl>) -> Checked<HttpUrl> {
    check_origin(url, "public_url")
}

fn check_origin(url: Spanned<HttpUrl>, name: &str) -> Checked<HttpUrl> {
    if url.get_ref().authority().contains('*') {
        return Err(Problem::at(&url, format!("{name} has a wildcard"), "name each host in full"));
    }
    if !url.get_ref().base_path().is_empty() || url.get_ref().query().is_some() {
        return Err(Problem::at(&url, format!("{name} has a path or a query"), "give only the scheme, host and port"));
    }
    Ok(url.into_inner())
}

fn check_host(host: &Spanned<String>) -> Checked<Authority> {
    let authority = host.get_ref().trim().trim_end_matches('/').to_ascii_lowercase().parse().ok();
    authority.filter(|_| !host.get_ref().contains('@')).ok_or_else(|| {
        Problem::at(host, format!("'{}' is not a host", host.get_ref()), "write it as in a Host header: \"name:port\"")
    })
}

fn check_network(network: &Spanned<String>) -> Checked<IpNet> {
    let text = network.get_ref().trim();
    text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).map_err(|_| {
        Problem::at(network, format!("'{text}' is not an address or a network"), "write it as \"10.0.0.0/8\"")
    })
}
