//! A continuation token opens after whatever a client does to its link, but never once it is
//! changed, nor for another query. The input is three lines: a query, another, and an edit.

use std::collections::BTreeSet;

use crate::arm::query::{Query, SKIP_TOKEN};
use crate::arm::seal::Seal;

pub fn check(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let [query, other, edit] = text.splitn(3, '\n').collect::<Vec<_>>()[..] else { return false };
    let seal = Seal::new(&[7; 32]).unwrap();
    let state = Some(other.as_bytes().to_vec());
    let token = seal.close(&Query(query).list_binding(), other.into()).unwrap();
    let open = |query: &str, token: &str| seal.open(&Query(query).list_binding(), token);

    let link = format!("{}&%24skipToken={token}", Query(query).without(SKIP_TOKEN));
    for followed in [&link, &as_an_sdk_sends(&link)] {
        assert_eq!(open(followed, &Query(followed).single(SKIP_TOKEN).unwrap().unwrap()), state);
    }
    assert_eq!(open(other, &token).is_some(), meaning(other) == meaning(query));

    // The edit's first byte says where, and the rest is put in, put over, or ends the token.
    let (at, new) = edit.split_at_checked(1).map_or((0, edit), |(at, new)| (usize::from(at.as_bytes()[0]), new));
    let (head, tail) = token.split_at(token.len() - at % (token.len() + 1));
    for rest in [tail, tail.get(new.len()..).unwrap_or_default(), ""] {
        let edited = [head, new, rest].concat();
        assert_eq!(open(query, &edited).is_some(), edited == token, "{edited}");
    }
    true
}

/// Reordered, encoded afresh, and with its own api-version and page size.
fn as_an_sdk_sends(query: &str) -> String {
    let pairs: Vec<_> = Query(query).pairs().collect();
    let mut sent = form_urlencoded::Serializer::new(String::new());
    sent.extend_pairs(pairs.iter().rev()).extend_pairs([("api-version", "2099-01-01"), ("$top", "3")]).finish()
}

fn meaning(query: &str) -> BTreeSet<(String, String)> {
    let pairs = Query(query).pairs().map(|(name, value)| (name.to_ascii_lowercase(), value.into_owned()));
    pairs
        .filter(|(name, value)| !value.is_empty() && !["api-version", "$top", "$skiptoken"].contains(&&**name))
        .collect()
}
