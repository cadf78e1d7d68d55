//! Who may use the admin listener.

use std::net::IpAddr;

use http::header::{AUTHORIZATION, HOST, ORIGIN};
use http::request::Parts;
use http::uri::Authority;

use crate::arm::{ArmError, Code};
use crate::config::server::Admin;
use crate::config::value::Secret;

/// A page from elsewhere can reach a loopback port, directly or by pointing its own name at it. So a
/// `Host` must be an address, `localhost` or a configured name, and an `Origin` must be that host.
pub fn check_origin(settings: &Admin, head: &Parts) -> Result<(), ArmError> {
    let in_header = || Authority::try_from(head.headers.get(HOST)?.as_bytes()).ok();
    let host = head.uri.authority().cloned().or_else(in_header);
    let is_ours = |host: &&Authority| {
        let name = host.host();
        let is_address = |ip: IpAddr| ip.is_loopback() || !settings.listen.ip().is_loopback();
        name.eq_ignore_ascii_case("localhost")
            || name.trim_matches(['[', ']']).parse().is_ok_and(is_address)
            || settings.hosts.iter().any(|allowed| allowed.host().eq_ignore_ascii_case(name))
    };
    let Some(host) = host.as_ref().filter(is_ours) else {
        return Err(
            Code::AuthorizationFailed.because("The Host is not this listener's. Add it to admin.hosts if it is.")
        );
    };
    let is_same = |origin: &[u8]| {
        let authority = origin.strip_prefix(b"http://").or_else(|| origin.strip_prefix(b"https://"));
        authority.is_some_and(|authority| authority.eq_ignore_ascii_case(host.as_str().as_bytes()))
    };
    if head.headers.get_all(ORIGIN).iter().all(|origin| is_same(origin.as_bytes())) {
        return Ok(());
    }
    Err(Code::AuthorizationFailed.because("Requests from another Origin are refused."))
}

/// Either will do. With neither, the route is open.
pub fn check_token(tokens: [Option<&Secret>; 2], head: &Parts) -> Result<(), ArmError> {
    if tokens.iter().all(Option::is_none) {
        return Ok(());
    }
    let offered = head.headers.get(AUTHORIZATION).and_then(|value| value.as_bytes().split_at_checked("Bearer ".len()));
    match offered {
        Some((scheme, offered))
            if scheme.eq_ignore_ascii_case(b"Bearer ")
                && tokens.iter().flatten().any(|token| token.matches(offered)) =>
        {
            Ok(())
        }
        _ => Err(Code::AuthenticationFailed.because("The admin token is missing or wrong. Send it as a Bearer token.")),
    }
}
