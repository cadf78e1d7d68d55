//! URIs and their parts.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use url::Url;

use super::arguments::Body::Computes;
use super::arguments::{Arguments, Function, Given};
use super::strings::plain_text;
use crate::template::error::Error;
use crate::template::value::Value;

pub static ALL: &[Function] = &[
    Function("uri", 2..=2, Computes(uri)),
    Function("uriComponent", 1..=1, Computes(encode)),
    Function("uriComponentToString", 1..=1, Computes(decode)),
    Function("parseUri", 1..=1, Computes(parse_uri)),
    Function("buildUri", 1..=1, Computes(build_uri)),
];

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

fn parse(arguments: &Arguments<'_>, text: &str) -> Result<Url, Error> {
    arguments.budget.spend(4 + text.len() / 4)?;
    Url::parse(text).map_err(|_| arguments.wrong(0, "an absolute URI"))
}

fn uri(arguments: &Arguments<'_>) -> Given {
    let resolved = parse(arguments, arguments.text(0)?)?.join(arguments.text(1)?);
    Ok(resolved.map_err(|_| arguments.wrong(1, "a URI or a path"))?.as_str().into())
}

fn encode(arguments: &Arguments<'_>) -> Given {
    Ok(utf8_percent_encode(arguments.text(0)?, RESERVED).to_string().into())
}

fn decode(arguments: &Arguments<'_>) -> Given {
    Ok(percent_decode_str(&arguments.text(0)?.replace('+', " ")).decode_utf8_lossy().as_ref().into())
}

fn parse_uri(arguments: &Arguments<'_>) -> Given {
    let url = parse(arguments, arguments.text(0)?)?;
    Ok(Value::object([
        ("scheme", url.scheme().into()),
        ("host", url.host_str().unwrap_or_default().into()),
        ("port", url.port().map_or(Value::NULL, |port| i64::from(port).into())),
        ("path", url.path().into()),
        ("query", url.query().map(|query| format!("?{query}")).unwrap_or_default().into()),
    ]))
}

fn build_uri(arguments: &Arguments<'_>) -> Given {
    let part = |name| arguments.value(0).given(name).map(plain_text);
    let malformed = || arguments.wrong(0, "an object with a scheme, a host and perhaps a port, a path and a query");
    arguments.whole(0)?;
    let (scheme, host) = part("scheme").zip(part("host")).ok_or_else(malformed)?;
    let port = part("port").map(|port| format!(":{port}")).unwrap_or_default();
    let mut url = parse(arguments, &format!("{scheme}://{host}{port}")).map_err(|_| malformed())?;
    url.set_path(&part("path").unwrap_or_default());
    url.set_query(
        part("query").as_deref().map(|query| query.trim_start_matches('?')).filter(|query| !query.is_empty()),
    );
    Ok(url.as_str().into())
}
