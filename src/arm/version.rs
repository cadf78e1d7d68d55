//! The `api-version` query parameter.

use std::borrow::Cow;

use super::query::Query;
use super::{ArmError, Code};

pub const FORMAT: &str = "YYYY-MM-DD, optionally followed by -preview, -alpha, -beta, -rc or -privatepreview";

/// What stands for a version where a provider takes any.
pub const ANY: &str = "2024-01-01";

/// The versions that a provider or a type offers.
#[derive(Clone, Debug, Default)]
pub struct Versions {
    /// Newest first, in lower case. Empty offers any.
    pub all: Vec<String>,
    pub default: Option<String>,
}

impl Versions {
    pub fn offers(&self, version: &str) -> bool {
        self.all.is_empty()
            || self.all.iter().any(|offered| offered == version || offered.eq_ignore_ascii_case(version))
    }

    pub fn require(&self, version: &str, namespace: &str) -> Result<(), ArmError> {
        if self.offers(version) {
            return Ok(());
        }
        Err(Code::NoRegisteredProviderFound.because(format!(
            "The provider '{namespace}' does not offer the api-version '{version}' here. Its versions are: {}.",
            self.all.join(", ")
        )))
    }

    /// The default, or else the newest, and a stable one if there is any.
    pub fn preferred(&self) -> Option<&str> {
        self.default.as_deref().or_else(|| self.stable_first().next())
    }

    /// `first` unless it has been retired, and then the others.
    pub fn to_try<'a>(&'a self, first: &'a str) -> impl Iterator<Item = &'a str> {
        let others = self.stable_first().filter(|version| !version.eq_ignore_ascii_case(first));
        self.offers(first).then_some(first).into_iter().chain(others)
    }

    /// Never empty, since clients pick one from it.
    pub fn shown(&self) -> Vec<&str> {
        match self.all.as_slice() {
            [] => vec![self.preferred().unwrap_or(ANY)],
            all => all.iter().map(String::as_str).collect(),
        }
    }

    fn stable_first(&self) -> impl Iterator<Item = &str> {
        let (previews, stable): (Vec<_>, Vec<_>) =
            self.all.iter().map(String::as_str).partition(|version| version.contains(char::is_alphabetic));
        stable.into_iter().chain(previews)
    }
}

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
