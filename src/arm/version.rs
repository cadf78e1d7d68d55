//! The `api-version` query parameter.

use std::borrow::Cow;

use super::query::Query;
use super::{ArmError, Code};

pub const FORMAT: &str = "YYYY-MM-DD, optionally followed by -preview, -alpha, -beta, -rc or -privatepreview";

/// The request's one well-formed `api-version`.
pub fn required(query: Query<'_>) -> Result<Cow<'_, str>, ArmError> {
    if let Some(whole_query) = query.0.strip_prefix("api-version=").filter(|rest| is_well_formed(rest)) {
        return Ok(whole_query.into());
    }
    let version = query
        .single("api-version")
        .map_err(|repeated| Code::InvalidApiVersionParameter.because(&repeated.message))?
        .ok_or_else(|| {
            Code::MissingApiVersionParameter.because("The api-version query parameter (?api-version=) is required.")
        })?;
    if !is_well_formed(&version) {
        let message = format!("The api-version '{version}' is not valid. The format is {FORMAT}.");
        return Err(Code::InvalidApiVersionParameter.because(message));
    }
    Ok(version)
}

/// The query of a call that has nothing else in it.
pub fn query(version: &str) -> String {
    format!("api-version={version}")
}

pub fn is_well_formed(version: &str) -> bool {
    let Some((date, suffix)) = version.as_bytes().split_first_chunk::<10>() else {
        return false;
    };
    let digits_and_dashes = date.iter().zip(b"0000-00-00").all(|(byte, shape)| match shape {
        b'-' => *byte == b'-',
        _ => byte.is_ascii_digit(),
    });
    let in_range = |pair: &[u8], last: &[u8]| pair > b"00".as_slice() && pair <= last;
    let suffixes = ["", "-preview", "-alpha", "-beta", "-rc", "-privatepreview"];
    digits_and_dashes
        && in_range(&date[5..7], b"12")
        && in_range(&date[8..], b"31")
        && suffixes.iter().any(|known| suffix.eq_ignore_ascii_case(known.as_bytes()))
}
