//! `SDK-HMAC-SHA256`, as Huawei's SDKs sign with an AK and an SK.

use aws_lc_rs::digest::{SHA256, digest};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use super::{Refusal, Signed, from_rfc3339};
use crate::arm::clock::Timestamp;
use crate::arm::name::hex;

const DATE: &str = "x-sdk-date";
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
const ESCAPED_IN_PATH: &AsciiSet = &ESCAPED.remove(b'/');

/// It is written `20190307T101459Z`.
pub fn date(request: &Signed<'_>) -> Result<Option<Timestamp>, Refusal> {
    let text = request.required(DATE)?;
    let parts = [0..4, 4..6, 6..11, 11..13, 13..text.len()].map(|range| text.get(range).unwrap_or_default());
    let [year, month, day_and_hour, minute, second] = parts;
    Ok(from_rfc3339(&format!("{year}-{month}-{day_and_hour}:{minute}:{second}")))
}

/// There are two texts if the query is not in the order of bytes: an SDK sorts a list of numbers by value.
pub fn texts_and_signature(request: &Signed<'_>, body: &[u8]) -> Result<(Vec<String>, Vec<u8>), Refusal> {
    let (head, date) = (request.head, request.required(DATE)?);
    if !body.is_empty() && head.headers.get("x-sdk-content-sha256").is_some_and(|hash| hash == "UNSIGNED-PAYLOAD") {
        let advice = "The SDK signs it only if the Content-Type starts with application/json.";
        return Err(Refusal::new("The body is not signed", advice));
    }
    let mut path =
        percent_encode(&percent_decode_str(head.uri.path()).collect::<Vec<_>>(), ESCAPED_IN_PATH).to_string();
    path.extend((!path.ends_with('/')).then_some('/'));
    let headers: String =
        request.headers()?.iter().map(|(name, value)| format!("{}:{value}\n", name.to_ascii_lowercase())).collect();
    let (names, body_hash) = (request.signed_headers, hex_digest(body));

    let as_sent = pairs_of(head.uri.query().unwrap_or_default());
    let mut sorted = as_sent.clone();
    sorted.sort();
    let mut orders = vec![sorted, as_sent];
    orders.dedup();
    let text = |pairs: &Vec<[Vec<u8>; 2]>| {
        let encode = |[name, value]: &[Vec<u8>; 2]| {
            format!("{}={}", percent_encode(name, ESCAPED), percent_encode(value, ESCAPED))
        };
        let query = pairs.iter().map(encode).collect::<Vec<_>>().join("&");
        let canonical = format!("{}\n{path}\n{query}\n{headers}\n{names}\n{body_hash}", head.method);
        format!("SDK-HMAC-SHA256\n{date}\n{}", hex_digest(canonical.as_bytes()))
    };
    Ok((orders.iter().map(text).collect(), from_hex(request.signature).unwrap_or_default()))
}

/// As bytes, so that no two queries read alike. A `+` is a space, as it is to a provider.
fn pairs_of(query: &str) -> Vec<[Vec<u8>; 2]> {
    let decode = |text: &str| percent_decode_str(&text.replace('+', " ")).collect();
    let pairs = query.split('&').filter(|pair| !pair.is_empty());
    pairs.map(|pair| <[&str; 2]>::from(pair.split_once('=').unwrap_or((pair, ""))).map(decode)).collect()
}

fn hex_digest(bytes: &[u8]) -> String {
    hex(digest(&SHA256, bytes).as_ref())
}

fn from_hex(text: &str) -> Option<Vec<u8>> {
    (0..text.len()).step_by(2).map(|start| u8::from_str_radix(text.get(start..start + 2)?, 16).ok()).collect()
}
