//! An accepted filter means the same when it is written out again, and a refusal stays short.

use crate::arm::Code;
use crate::arm::filter::{Argument, Filter, Term};

pub fn check(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let filter = match Filter::parse(&text) {
        Ok(filter) => filter,
        Err(error) => {
            assert!(error.code == Code::InvalidFilterInQueryString && error.message.chars().count() < 300);
            return false;
        }
    };
    // Spaces are added in writing, which may take a long filter past the limit.
    let again = written(&filter);
    if again.len() <= 4096 {
        assert_eq!(Filter::parse(&again).unwrap(), filter);
    }
    for required in filter.required() {
        assert!(!filter.holds(&|term| term != required));
    }
    true
}

/// With no more parentheses than the grammar needs to give the same tree.
pub fn written(filter: &Filter) -> String {
    let joined = |parts: &[Filter], word| {
        let part = |part: &Filter| match (filter, part) {
            (Filter::All(_), Filter::All(_)) | (_, Filter::Any(_)) => format!("({})", written(part)),
            _ => written(part),
        };
        parts.iter().map(part).collect::<Vec<_>>().join(word)
    };
    match filter {
        Filter::Test(term) => written_term(term, "eq"),
        Filter::Not(inner) => match &**inner {
            Filter::Test(term) => written_term(term, "ne"),
            other => panic!("the grammar cannot negate {other:?}"),
        },
        Filter::All(parts) => joined(parts, " AND "),
        Filter::Any(parts) => joined(parts, "\tor "),
    }
}

fn written_term(term: &Term, operator: &str) -> String {
    let quoted = |text: &str| format!("'{}'", text.replace('\'', "''"));
    match term {
        Term::Equals { property, text } => format!("{property} {operator} {}", quoted(text)),
        Term::Call { function, arguments } => {
            let arguments = arguments.iter().map(|argument| match argument {
                Argument::Property(name) => name.clone(),
                Argument::Text(text) => quoted(text),
            });
            format!("{function}({}) {operator} true", arguments.collect::<Vec<_>>().join(","))
        }
    }
}
