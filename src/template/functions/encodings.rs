//! JSON, base 64 and data URIs.

use base64::Engine;
use base64::engine::general_purpose::{GeneralPurpose, GeneralPurposeConfig};
use percent_encoding::percent_decode_str;

use super::arguments::Body::Computes;
use super::arguments::{Arguments, Function, Given};
use crate::template::error::Error;
use crate::template::json;

pub static ALL: &[Function] = &[
    Function("json", 1..=1, Computes(|arguments| parse(arguments, arguments.text(0)?))),
    Function("base64", 1..=1, Computes(|arguments| Ok(BASE64.encode(arguments.text(0)?).into()))),
    Function("base64ToString", 1..=1, Computes(|arguments| Ok(decode(arguments, arguments.text(0)?)?.into()))),
    Function("base64ToJson", 1..=1, Computes(|arguments| parse(arguments, &decode(arguments, arguments.text(0)?)?))),
    Function("dataUri", 1..=1, Computes(data_uri)),
    Function("dataUriToString", 1..=1, Computes(data_uri_to_string)),
];

const BASE64: GeneralPurpose =
    GeneralPurpose::new(&base64::alphabet::STANDARD, GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true));

fn parse(arguments: &Arguments<'_>, text: &str) -> Given {
    arguments.budget.spend(text.len() / 2)?;
    json::parse(text).map_err(|problem| arguments.failed(&format!("the text is not JSON. {problem}")))
}

fn decode(arguments: &Arguments<'_>, text: &str) -> Result<String, Error> {
    let bytes = BASE64.decode(text.replace([' ', '\t', '\r', '\n'], ""));
    Ok(String::from_utf8_lossy(&bytes.map_err(|_| arguments.wrong(0, "in base 64, with its padding"))?).into_owned())
}

fn data_uri(arguments: &Arguments<'_>) -> Given {
    let value = arguments.whole(0)?;
    let (media_type, text) =
        value.as_text().map_or_else(|| ("application/json", value.to_json()), |text| ("text/plain", text.to_owned()));
    Ok(format!("data:{media_type};charset=utf-8;base64,{}", BASE64.encode(text)).into())
}

fn data_uri_to_string(arguments: &Arguments<'_>) -> Given {
    let parts = arguments.text(0)?.strip_prefix("data:").and_then(|rest| rest.split_once(','));
    let (media_type, data) = parts.ok_or_else(|| arguments.wrong(0, "a data URI"))?;
    if media_type.ends_with(";base64") {
        return Ok(decode(arguments, data)?.into());
    }
    Ok(percent_decode_str(data).decode_utf8_lossy().as_ref().into())
}
