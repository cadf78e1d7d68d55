//! `HMAC-SHA256`, as Azure App Configuration defines it.

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::{Refusal, Signed, from_rfc3339};
use crate::arm::clock::Timestamp;

const MONTHS: [&str; 12] = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

pub fn date(request: &Signed<'_>) -> Result<Option<Timestamp>, Refusal> {
    let headers = &request.head.headers;
    let is_plain_date = headers.contains_key("date") && !headers.contains_key("x-ms-date");
    let text = request.required(if is_plain_date { "date" } else { "x-ms-date" })?;
    Ok(httpdate::parse_http_date(text).ok().map(Timestamp::of).or_else(|| python_date(text)))
}

pub fn texts_and_signature(request: &Signed<'_>, body: &[u8]) -> Result<(Vec<String>, Vec<u8>), Refusal> {
    if request.required("x-ms-content-sha256")? != BASE64_STANDARD.encode(digest(&SHA256, body)) {
        return Err(Refusal::new("Invalid content hash", "x-ms-content-sha256 is not the base64 SHA-256 of the body."));
    }
    let values: Vec<_> = request.headers()?.into_iter().map(|(_, value)| value).collect();
    let target = request.head.uri.path_and_query().map_or("", |target| target.as_str());
    let text = format!("{}\n{target}\n{}", request.head.method, values.join(";"));
    Ok((vec![text], BASE64_STANDARD.decode(request.signature).unwrap_or_default()))
}

/// The Python SDK writes `May, 11 2018 18:48:36.000000 GMT`.
fn python_date(text: &str) -> Option<Timestamp> {
    let (month, rest) = text.split_once(", ")?;
    let [day, year, time, "GMT"] = rest.split(' ').collect::<Vec<_>>()[..] else { return None };
    let month = 1 + MONTHS.iter().position(|name| *name == month)?;
    from_rfc3339(&format!("{year}-{month:02}-{day}T{time}Z"))
}
