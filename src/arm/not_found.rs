//! What a "not found" is about. An ingress with no routes says it too, and so does an api-version that lacks the type.

use http::StatusCode;

use super::ArmPath;
use super::envelope::Envelope;

/// Parts of an error's code that can only mean the type or the version.
const ABOUT_VERSION: [&str; 4] = ["apiversion", "resourcetype", "resourcenamespace", "noregisteredprovider"];

/// Parts that name something other than the resource, unless its type is called so too.
const PERHAPS_ABOUT_VERSION: [&str; 2] = ["type", "version"];
const PERHAPS_ABOUT_ROUTING: [&str; 8] =
    ["route", "path", "endpoint", "backend", "upstream", "subscription", "registered", "providernot"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NotFound {
    /// The provider's own word about the resource, in the contract's error body.
    Resource,
    TypeOrVersion,
    /// Anything else, such as a page of HTML or no body at all. It need not come from the provider.
    Bare,
}

impl NotFound {
    /// For an answer about `id`.
    pub fn read(status: StatusCode, body: &[u8], id: &ArmPath) -> Option<Self> {
        if refuses_version(status, body) {
            return Some(Self::TypeOrVersion);
        }
        if !is_not_found(status) {
            return None;
        }
        let Some(code) = error_code(body) else { return Some(Self::Bare) };
        let own_type = id.folded(id.depth().saturating_sub(2));
        let names_other = |words: &[&str]| words.iter().any(|word| code.contains(word) && !own_type.contains(word));
        Some(match () {
            () if names_other(&PERHAPS_ABOUT_VERSION) => Self::TypeOrVersion,
            () if names_other(&PERHAPS_ABOUT_ROUTING) => Self::Bare,
            () => Self::Resource,
        })
    }
}

pub fn is_not_found(status: StatusCode) -> bool {
    matches!(status, StatusCode::NOT_FOUND | StatusCode::GONE)
}

/// Some providers say it with 400.
pub fn refuses_version(status: StatusCode, body: &[u8]) -> bool {
    (is_not_found(status) || status == StatusCode::BAD_REQUEST)
        && error_code(body).is_some_and(|code| ABOUT_VERSION.iter().any(|word| code.contains(word)))
}

/// Its letters, in lower case. A code that only repeats the status is none.
pub fn error_code(body: &[u8]) -> Option<String> {
    let code: String = Envelope::parse(body).ok()?.object("error").ok()?.get("code").ok()??;
    let letters: String = code.chars().filter(|letter| letter.is_alphabetic()).flat_map(char::to_lowercase).collect();
    Some(letters).filter(|letters| !letters.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(status: u16, body: &str, kind: &str) -> Option<NotFound> {
        let id = format!("/subscriptions/{}/resourceGroups/g/providers/A.B/{kind}/n", uuid::Uuid::nil());
        NotFound::read(StatusCode::from_u16(status).unwrap(), body.as_bytes(), &ArmPath::from_id(&id).unwrap())
    }

    fn coded(status: u16, code: &str, kind: &str) -> Option<NotFound> {
        read(status, &format!(r#"{{"error": {{"code": "{code}", "message": "No."}}}}"#), kind)
    }

    #[test]
    fn only_the_contracts_error_body_is_the_providers_word() {
        let others = ["", "<h1>404</h1>", "default backend - 404", r#"{"message": "no Route matched"}"#, "[]"];
        let lookalikes = [r#"{"error": "Not Found"}"#, r#"{"error": {"code": 404}}"#, r#"{"error": {"code": "404"}}"#];
        for body in others.into_iter().chain(lookalikes) {
            assert_eq!(read(404, body, "widgets"), Some(NotFound::Bare), "{body}");
        }
        for code in ["ResourceNotFound", "NotFound", "WidgetNotFound", "ParentResourceNotFound"] {
            assert_eq!([404, 410].map(|status| coded(status, code, "widgets")), [Some(NotFound::Resource); 2]);
            assert_eq!([400, 403, 500].map(|status| coded(status, code, "widgets")), [None; 3]);
        }
    }

    #[test]
    fn a_word_about_something_else_is_not_about_the_resource() {
        for code in ["InvalidResourceType", "NoRegisteredProviderFound", "UNSUPPORTED_API_VERSION"] {
            assert_eq!([400, 404].map(|status| coded(status, code, "versions")), [Some(NotFound::TypeOrVersion); 2]);
        }
        for (code, kind, meaning) in [
            ("VersionNotFound", "versions", NotFound::TypeOrVersion),
            ("RouteNotFound", "routes", NotFound::Bare),
            ("SubscriptionNotFound", "eventSubscriptions", NotFound::Bare),
        ] {
            assert_eq!(
                (coded(404, code, "widgets"), coded(404, code, kind)),
                (Some(meaning), Some(NotFound::Resource))
            );
        }
    }
}
