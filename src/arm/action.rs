//! What a request does, in the words that roles use.

use http::Method;

use super::{ArmError, ArmPath, Code};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    Read,
    Put,
    Patch,
    Delete,
    Post,
}

impl Verb {
    pub const ALL: [Self; 5] = [Self::Read, Self::Put, Self::Patch, Self::Delete, Self::Post];

    pub fn of(method: &Method) -> Result<Self, ArmError> {
        match *method {
            Method::GET | Method::HEAD => Ok(Self::Read),
            Method::PUT => Ok(Self::Put),
            Method::PATCH => Ok(Self::Patch),
            Method::DELETE => Ok(Self::Delete),
            Method::POST => Ok(Self::Post),
            _ => Err(Code::MethodNotAllowed
                .because(format!("The method '{method}' is not supported."))
                .allowing(Self::ALL)),
        }
    }

    /// Such as `Contoso.Widgets/widgets/read` or `Contoso.Widgets/widgets/restart/action`.
    pub fn action_on(self, path: &ArmPath) -> String {
        let mut action = path.resource_type();
        action.push_str(match self {
            Self::Read => "/read",
            Self::Put | Self::Patch => "/write",
            Self::Delete => "/delete",
            Self::Post => "/action",
        });
        action
    }
}

impl ArmError {
    /// For a 405.
    pub fn allowing(self, verbs: impl IntoIterator<Item = Verb>) -> Self {
        self.with_allow(methods_of(verbs))
    }
}

/// As a header lists them.
pub fn methods_of(verbs: impl IntoIterator<Item = Verb>) -> String {
    let methods = verbs.into_iter().map(|verb| match verb {
        Verb::Read => "GET, HEAD",
        Verb::Put => "PUT",
        Verb::Patch => "PATCH",
        Verb::Delete => "DELETE",
        Verb::Post => "POST",
    });
    methods.collect::<Vec<_>>().join(", ")
}

/// Matches without case. A `*` stands for any text, slashes included.
pub fn matches(pattern: &str, action: &str) -> bool {
    let (pattern, action) = (pattern.as_bytes(), action.as_bytes());
    // Most patterns part from the action within a few letters.
    let is_same = |(own, other): &(&u8, &u8)| **own != b'*' && own.eq_ignore_ascii_case(other);
    let common = pattern.iter().zip(action).take_while(is_same).count();
    let (mut pieces, rest) = match (&pattern[common..], &action[common..]) {
        ([b'*', pattern @ ..], rest) => (pattern.split(|&byte| byte == b'*'), rest),
        (pattern, rest) => return pattern.is_empty() && rest.is_empty(),
    };
    let last = pieces.next_back().unwrap_or_default();
    let Some(middle) = rest.len().checked_sub(last.len()) else { return false };
    let (mut rest, tail) = rest.split_at(middle);
    if !tail.eq_ignore_ascii_case(last) {
        return false;
    }
    pieces.filter(|piece| !piece.is_empty()).all(|piece| {
        let found = rest.windows(piece.len()).position(|window| window.eq_ignore_ascii_case(piece));
        found.inspect(|start| rest = &rest[start + piece.len()..]).is_some()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wildcards_span_slashes_and_ignore_case() {
        for pattern in ["*", "*/READ", "a.b/*", "A.B/*/read", "*widgets*gears*", "a.b/widgets/gears/read"] {
            assert!(matches(pattern, "A.B/widgets/gears/read"), "{pattern}");
        }
        for pattern in ["", "A.B", "*/write", "*gears*widgets*", "A.B/widgets/gears/read*read"] {
            assert!(!matches(pattern, "A.B/widgets/gears/read"), "{pattern}");
        }
    }
}
