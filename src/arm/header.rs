//! Header names that ARM gives a meaning, and which of them may cross the gateway.

use http::header::CONNECTION;
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::{CONTROLS, utf8_percent_encode};

use super::name::all_bytes;

pub const ASYNC_OPERATION: HeaderName = HeaderName::from_static("azure-asyncoperation");
pub const CLIENT_IP: HeaderName = HeaderName::from_static("x-ms-client-ip-address");
pub const CLIENT_REQUEST_ID: HeaderName = HeaderName::from_static("x-ms-client-request-id");
pub const CORRELATION_ID: HeaderName = HeaderName::from_static("x-ms-correlation-request-id");
pub const FAILURE_CAUSE: HeaderName = HeaderName::from_static("x-ms-failure-cause");
pub const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub const HOME_TENANT_ID: HeaderName = HeaderName::from_static("x-ms-home-tenant-id");
pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-ms-request-id");
pub const RETRY_AFTER_MS: HeaderName = HeaderName::from_static("retry-after-ms");
pub const RETURN_CLIENT_REQUEST_ID: HeaderName = HeaderName::from_static("x-ms-return-client-request-id");
pub const ROUTING_ID: HeaderName = HeaderName::from_static("x-ms-routing-request-id");
pub const SYSTEM_DATA: HeaderName = HeaderName::from_static("x-ms-arm-resource-system-data");

pub const JSON: HeaderValue = HeaderValue::from_static("application/json; charset=utf-8");

/// Whether a provider would take this header as the gateway's word, or it is a credential.
pub fn is_reserved(name: &str) -> bool {
    match name.strip_prefix("x-ms-") {
        Some("client-request-id") => false,
        Some(
            "correlation-request-id"
            | "routing-request-id"
            | "home-tenant-id"
            | "management-group-ancestors"
            | "authorization-auxiliary",
        ) => true,
        Some(rest) => ["client-", "arm-", "identity-"].iter().any(|family| rest.starts_with(family)),
        None => matches!(name, "authorization" | "referer" | "azure-asyncnotificationuri" | "x-auth-token"),
    }
}

/// Whether this header describes one connection rather than the message.
pub fn is_hop_by_hop(name: &str) -> bool {
    matches!(
        name,
        "connection"
            | "keep-alive"
            | "proxy-connection"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "te"
            | "trailer"
            | "transfer-encoding"
            | "upgrade"
            | "http2-settings"
    )
}

/// Among the few headers of a usual message, quicker than hashing a long name.
pub fn has(headers: &HeaderMap, name: &HeaderName) -> bool {
    headers.keys().any(|own| own == name)
}

/// The further headers that `Connection` declares hop-by-hop.
pub fn connection_options(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let values = headers.get_all(CONNECTION).into_iter();
    values.flat_map(|value| value.as_bytes().split(|&byte| byte == b',')).map(<[u8]>::trim_ascii)
}

/// Any text as a header value. Control and non-ASCII characters are percent-encoded.
pub fn text_value(text: &str) -> HeaderValue {
    let encoded = if is_printable(text) { text.to_owned() } else { utf8_percent_encode(text, CONTROLS).to_string() };
    HeaderValue::try_from(encoded).unwrap_or(HeaderValue::from_static(""))
}

/// Text that can stand between the quotes of a challenge's parameter.
pub fn quotable(text: &str) -> String {
    text.replace(['"', '\\'], "'")
}

/// JSON as a header value, with everything beyond printable ASCII in `\u` escapes.
pub fn json_value(json: &impl serde::Serialize) -> HeaderValue {
    let escape = |unit: u16| match u8::try_from(unit) {
        Ok(byte @ b' '..=b'~') => char::from(byte).to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    let text = serde_json::to_string(json).unwrap_or_default();
    text_value(&if is_printable(&text) { text } else { text.encode_utf16().map(escape).collect() })
}

fn is_printable(text: &str) -> bool {
    all_bytes(text.as_bytes(), |byte| matches!(byte, b' '..=b'~'))
}
