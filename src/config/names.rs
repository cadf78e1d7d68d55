//! Api-versions and features, which several sections name.

use toml::Spanned;

use super::{Checked, Problem};
use crate::arm::subscription::Terms;
use crate::arm::version;

pub(super) fn check_versions(written: &[Spanned<String>]) -> Checked<Vec<String>> {
    let mut versions = Vec::new();
    for entry in written {
        let text = entry.get_ref().trim();
        if !version::is_well_formed(text) {
            return Err(Problem::at(
                entry,
                format!("'{text}' is not an api-version"),
                format!("use {}", version::FORMAT),
            ));
        }
        versions.push(text.to_ascii_lowercase());
    }
    versions.sort_by(|a, b| b.cmp(a));
    versions.dedup();
    Ok(versions)
}

pub(super) fn check_feature(feature: &Spanned<String>) -> Checked<String> {
    let text = feature.get_ref().trim();
    Terms::check_feature(text).map_err(|cause| Problem::at(feature, cause, "write it as \"Contoso.Widgets/turbo\""))?;
    Ok(text.to_owned())
}
