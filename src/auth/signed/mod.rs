//! Requests that are signed with an access key. `docs/signed-requests.md` gives both formats.

mod app_configuration;
mod huawei;

use std::collections::HashSet;
use std::time::Duration;

use aws_lc_rs::hmac;
use http::HeaderMap;
use http::header::AUTHORIZATION;
use http::request::Parts;

use super::caller::{Caller, Claims};
use crate::arm::clock::Timestamp;
use crate::arm::{ArmError, Code};
use crate::config::access_keys::{AccessKey, Scheme};

const MAX_SKEW: Duration = Duration::from_secs(15 * 60);

/// A request whose signature is fresh and claims to cover enough. It is not yet believed.
pub struct Signed<'a> {
    head: &'a Parts,
    scheme: Scheme,
    key_id: &'a str,
    signature: &'a str,
    /// As written, separated by `;`.
    signed_headers: &'a str,
}

pub struct Refusal {
    /// For the challenge, in App Configuration's words where it has any.
    pub cause: String,
    code: Code,
    advice: &'static str,
}

/// The scheme that the request names, if there are any keys.
pub fn scheme_of(headers: &HeaderMap, keys: &[AccessKey]) -> Option<Scheme> {
    let is_named = |scheme: &Scheme| {
        let named = headers.get(AUTHORIZATION).and_then(|value| value.as_bytes().split(|&byte| byte == b' ').next());
        named.is_some_and(|named| named.eq_ignore_ascii_case(scheme.as_str().as_bytes()))
    };
    keys.first().and_then(|_| [Scheme::AppConfiguration, Scheme::Huawei].into_iter().find(is_named))
}

impl<'a> Signed<'a> {
    /// Makes every check that needs neither the body nor a key.
    pub fn read(head: &'a Parts, scheme: Scheme, now: Timestamp) -> Result<Self, Refusal> {
        let (_, parameters) = header(head, "authorization")?.split_once(' ').unwrap_or_default();
        let parameter = |name: &str| {
            let mut pairs = parameters.split(['&', ',']).filter_map(|pair| pair.trim().split_once('='));
            let found = pairs.find(|(other, value)| other.eq_ignore_ascii_case(name) && !value.is_empty());
            found
                .map(|(_, value)| value)
                .ok_or_else(|| Refusal::new(format!("{name} is required"), "Add it to the Authorization header."))
        };
        let key_id = parameter(if scheme == Scheme::Huawei { "Access" } else { "Credential" })?;
        let signed = Self {
            head,
            scheme,
            key_id,
            signed_headers: parameter("SignedHeaders")?,
            signature: parameter("Signature")?,
        };
        // Each name copies its value into the signed text, so repeats could make that enormous.
        let mut names = HashSet::new();
        if !signed.signed_headers.split(';').all(|name| names.insert(name.to_ascii_lowercase())) {
            return Err(Refusal::new("SignedHeaders repeats a name", "Name each header once."));
        }
        signed.required("host")?;
        let date = match scheme {
            Scheme::AppConfiguration => app_configuration::date(&signed)?,
            Scheme::Huawei => huawei::date(&signed)?,
        };
        let date =
            date.ok_or_else(|| Refusal::new("Invalid access token date", "The date header is not in a known format."))?;
        if now.since(date).max(date.since(now)) > MAX_SKEW {
            let stale =
                Refusal::new("The access token has expired", "Its date is over 15 minutes from the gateway's clock.");
            return Err(Refusal { code: Code::ExpiredAuthenticationToken, ..stale });
        }
        Ok(signed)
    }

    pub fn verify<'k>(&self, body: &[u8], keys: &'k [AccessKey]) -> Result<&'k AccessKey, Refusal> {
        let (texts, signature) = match self.scheme {
            Scheme::AppConfiguration => app_configuration::texts_and_signature(self, body)?,
            Scheme::Huawei => huawei::texts_and_signature(self, body)?,
        };
        let key = keys.iter().rfind(|key| key.scheme == self.scheme && key.id == self.key_id);
        // An unknown id costs the same work and gets the same answer as a wrong signature.
        let secret = key.or(keys.first()).map(|key| &key.secret);
        let is_signed = secret
            .is_some_and(|secret| texts.iter().any(|text| hmac::verify(secret, text.as_bytes(), &signature).is_ok()));
        key.filter(|_| is_signed).ok_or_else(|| {
            Refusal::new(
                "Invalid Signature",
                "The key id or the secret is wrong, or the request is not the one that was signed.",
            )
        })
    }

    /// The value of a header that the signature must cover.
    fn required(&self, name: &str) -> Result<&'a str, Refusal> {
        if !self.signed_headers.split(';').any(|signed| signed.eq_ignore_ascii_case(name)) {
            return Err(Refusal::new(format!("{name} is required as a signed header"), "Add it to SignedHeaders."));
        }
        header(self.head, name)
    }

    fn headers(&self) -> Result<Vec<(&'a str, &'a str)>, Refusal> {
        self.signed_headers.split(';').map(|name| Ok((name, header(self.head, name)?))).collect()
    }
}

impl Caller {
    pub fn of_key(key: &AccessKey) -> Self {
        Self::new(&Claims { oid: Some(key.principal.clone()), ..Claims::default() }, key.tenant, "")
    }
}

impl Refusal {
    fn new(cause: impl Into<String>, advice: &'static str) -> Self {
        Self { cause: cause.into(), code: Code::InvalidAuthenticationToken, advice }
    }

    pub fn error(&self) -> ArmError {
        self.code.because(format!("The signed request is refused: {}. {}", self.cause, self.advice))
    }
}

/// A header that is repeated is refused, since a provider could read the value that was not signed.
fn header<'a>(head: &'a Parts, name: &str) -> Result<&'a str, Refusal> {
    let mut values = head.headers.get_all(name).into_iter().map(|value| str::from_utf8(value.as_bytes()));
    let authority = head.uri.authority().filter(|_| name.eq_ignore_ascii_case("host"));
    match (values.next(), values.next(), authority) {
        (None | Some(_), None, Some(authority)) => Ok(authority.as_str()),
        (Some(Ok(value)), None, None) => Ok(value.trim()),
        (None, ..) => Err(Refusal::new(
            format!("Signed request header '{name:.64}' is not provided"),
            "Send it, or do not sign it.",
        )),
        _ => Err(Refusal::new(format!("The header '{name:.64}' is repeated or not UTF-8"), "Send it once.")),
    }
}

fn from_rfc3339(text: &str) -> Option<Timestamp> {
    humantime::parse_rfc3339(text).ok().map(Timestamp::of)
}
