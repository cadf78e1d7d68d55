use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::fuzz::filter::written;

fn equals(property: &str, text: &str) -> Filter {
    Filter::Test(Term::Equals { property: property.to_owned(), text: text.to_owned() })
}

fn call(function: &str, arguments: Vec<Argument>) -> Filter {
    Filter::Test(Term::Call { function: function.to_owned(), arguments })
}

#[test]
fn and_binds_tighter_than_or_in_any_case() {
    let both = Filter::All(vec![equals("b", "2"), Filter::Not(Box::new(equals("c", "it's")))]);
    let parsed = Filter::parse("a eq '1' OR b Eq '2' aNd c NE 'it''s'").unwrap();
    assert_eq!(parsed, Filter::Any(vec![equals("a", "1"), both]));
}

#[test]
fn functions_take_any_number_of_arguments_and_may_be_compared_with_a_truth() {
    let assigned = call("assignedTo", vec![Argument::Text("x".to_owned())]);
    let parsed = Filter::parse("atScope() and assignedTo('x')").unwrap();
    assert_eq!(parsed, Filter::All(vec![call("atScope", vec![]), assigned]));
    for (suffix, holds) in [("eq true", true), ("ne false", true), ("eq FALSE", false), ("ne true", false)] {
        assert_eq!(Filter::parse(&format!("f(a, 'b') {suffix}")).unwrap().holds(&|_| true), holds, "{suffix}");
    }
}

#[test]
fn a_refusal_names_its_cause() {
    let nested = |depth| format!("{}a eq 'b'{}", "(".repeat(depth), ")".repeat(depth));
    assert_eq!(Filter::parse(&nested(MAX_DEPTH)).unwrap(), equals("a", "b"));
    let cases = [
        ("a gt 'b'", "found 'gt'"),
        ("a eq b", "single quotes"),
        ("a eq \"b\"", "single quotes"),
        ("a eq 'b", "never closed"),
        ("a eq 'b' and", "the end"),
        ("a eq 'b' c eq 'd'", "'and' or 'or'"),
        ("(a eq 'b'", "')'"),
        ("f(a,)", "a property or a value"),
        ("f(a) eq 'true'", "true or false"),
        ("not (a eq 'b')", "'not'"),
        ("a eq '\0'", "NUL"),
        (&nested(MAX_DEPTH + 1), "deep"),
        (&"(".repeat(MAX_LENGTH + 1), "longer"),
    ];
    for (text, cause) in cases {
        let error = Filter::parse(text).unwrap_err();
        assert!(error.code == Code::InvalidFilterInQueryString && error.message.contains(cause), "{text}: {error}");
    }
}

fn any_filter() -> impl Strategy<Value = Filter> {
    let (word, text) = ("[a-cA-C/]{1,3}", "('|\\(|\\)|,| |é|a| or | eq ){0,4}");
    let argument = prop_oneof![word.prop_map(Argument::Property), text.prop_map(Argument::Text)];
    let test = prop_oneof![
        (word, text).prop_map(|(property, text)| equals(&property, &text)),
        (word, prop::collection::vec(argument, 0..3)).prop_map(|(function, arguments)| call(&function, arguments)),
    ];
    let leaf = (test, any::<bool>()).prop_map(|(test, not)| if not { Filter::Not(Box::new(test)) } else { test });
    leaf.prop_recursive(3, 16, 3, |part| {
        let parts = prop::collection::vec(part, 2..4);
        prop_oneof![parts.clone().prop_map(Filter::All), parts.prop_map(Filter::Any)]
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 500,
        rng_seed: RngSeed::Fixed(2),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn what_is_written_is_read_back(filter in any_filter()) {
        prop_assert_eq!(Filter::parse(&written(&filter)).unwrap(), filter);
    }

    #[test]
    fn a_damaged_filter_is_refused_or_read_whole(filter in any_filter(), at in any::<prop::sample::Index>()) {
        let mut letters: Vec<_> = written(&filter).chars().collect();
        let lost = letters.remove(at.index(letters.len()));
        match Filter::parse(&String::from_iter(letters)) {
            Ok(read) => {
                prop_assert_ne!(lost, '\'');
                prop_assert_eq!(Filter::parse(&written(&read)).unwrap(), read);
            }
            Err(error) => prop_assert_eq!(error.code, Code::InvalidFilterInQueryString),
        }
    }

    #[test]
    fn nothing_passes_without_the_required_tests(filter in any_filter()) {
        for required in filter.required() {
            let passes = |term: &Term| term != required;
            prop_assert!(!filter.holds(&passes));
        }
    }
}
