//! How names compare, and which are allowed.

use uuid::Uuid;

use super::{ArmError, Code};

/// Under any profile of limits.
pub const MAX_GROUP_NAME: usize = 90;
const MAX_RESOURCE_NAME: usize = 260;

/// Defines an enum of fixed words that are read in any letter case.
macro_rules! keyword_enum {
    ($(#[$outer:meta])* pub enum $name:ident { $($(#[$inner:meta])* $variant:ident = $word:literal,)+ }) => {
        $(#[$outer])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
        #[serde(try_from = "String")]
        pub enum $name { $($(#[$inner])* #[serde(rename = $word)] $variant,)+ }

        impl TryFrom<String> for $name {
            type Error = String;

            fn try_from(text: String) -> Result<Self, String> {
                $(if text.trim().eq_ignore_ascii_case($word) { return Ok(Self::$variant); })+
                Err(format!("'{text}' is not one of: {}", [$($word),+].join(", ")))
            }
        }

        impl $name {
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $word,)+ }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(self.as_str())
            }
        }
    };
}
pub(crate) use keyword_enum;

/// The form in which names are compared. Stored keys are made with it, so it must not change.
pub fn fold(text: &str) -> String {
    let mut folded = String::with_capacity(text.len());
    fold_into(&mut folded, text);
    folded
}

/// Like `Iterator::all`, in blocks that the compiler vectorises. The last block overlaps the one before it.
pub fn all_bytes(text: &[u8], is_allowed: impl Fn(u8) -> bool) -> bool {
    let all_of = |bytes: &[u8]| bytes.iter().fold(true, |all, &byte| all & is_allowed(byte));
    match text.last_chunk::<16>() {
        Some(last) => text.as_chunks::<16>().0.iter().all(|block| all_of(block)) && all_of(last),
        None => all_of(text),
    }
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn fold_into(folded: &mut String, text: &str) {
    if text.is_ascii() {
        let start = folded.len();
        folded.push_str(text);
        folded[start..].make_ascii_lowercase();
        return;
    }
    for letter in text.chars() {
        // By way of the capital, so that σ and ς meet. Letters such as ß have no single capital, and
        // Unicode's case folding keeps ı apart from i.
        let mut capitals = letter.to_uppercase();
        let capital = if capitals.len() == 1 && letter != 'ı' { capitals.next() } else { None };
        folded.extend(capital.unwrap_or(letter).to_lowercase());
    }
}

/// Accepts only the hyphenated form, so that one GUID has one key.
pub fn parse_guid(text: &str) -> Option<Uuid> {
    Uuid::try_parse(text).ok().filter(|_| text.len() == uuid::fmt::Hyphenated::LENGTH)
}

/// A collision-resistant id for a sequence of texts.
pub fn digest(parts: &[&str]) -> Uuid {
    let mut hash = aws_lc_rs::digest::Context::new(&aws_lc_rs::digest::SHA256);
    for part in parts {
        hash.update(&(part.len() as u64).to_be_bytes());
        hash.update(part.as_bytes());
    }
    uuid::Builder::from_custom_bytes(hash.finish().as_ref().first_chunk().copied().unwrap_or_default()).into_uuid()
}

pub fn is_namespace(text: &str) -> bool {
    text.split('.').all(is_type_name)
}

pub fn is_type_name(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric())
}

pub fn check_group_name(name: &str, max_length: usize) -> Result<(), ArmError> {
    let fault = if name.encode_utf16().count() > max_length {
        format!("is longer than {max_length} characters")
    } else if let Some(bad) = name.chars().find(|&c| !c.is_alphanumeric() && !"-_().".contains(c)) {
        format!("contains '{bad}'; only letters, digits and - _ ( ) . are allowed")
    } else if name.ends_with('.') {
        "ends with a period".to_owned()
    } else {
        return Ok(());
    };
    Err(Code::InvalidResourceGroup.because(format!("The resource group name '{name}' {fault}.")))
}

pub fn check_resource_name(name: &str) -> Result<(), ArmError> {
    let fault = if name.len() > MAX_RESOURCE_NAME && name.encode_utf16().count() > MAX_RESOURCE_NAME {
        format!("is longer than {MAX_RESOURCE_NAME} characters")
    } else if let Some(bad) = name.chars().find(|c| matches!(c, '<' | '>' | '%' | '&' | ':' | '?')) {
        format!("contains '{bad}'; the characters < > % & : \\ ? / are not allowed")
    } else {
        return Ok(());
    };
    Err(Code::InvalidResourceName.because(format!("The resource name '{name}' {fault}.")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn folding_is_stable_and_joins_every_case_of_a_letter() {
        assert_eq!(fold("ΟΔΟΣ"), fold("οδος"));
        assert_ne!(fold("straße"), fold("strasse"));
        assert_ne!(fold("kır"), fold("kir"));
        for letter in (0..0x3000).filter_map(char::from_u32) {
            let folded = fold(&letter.to_string());
            assert_eq!(fold(&folded), folded);
            assert_eq!(fold(&letter.to_lowercase().to_string()), folded);
        }
    }
}
