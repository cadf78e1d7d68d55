use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::template::secrets::{Secrets, marked};

const TEXT: &str = r#"[\[\]'"\\a-c é😀\n/*,{}()]{0,8}"#;

fn any_json() -> impl Strategy<Value = Json> {
    let leaf = prop_oneof![
        Just(Json::Null),
        any::<bool>().prop_map(Json::from),
        any::<i64>().prop_map(Json::from),
        TEXT.prop_map(Json::from)
    ];
    leaf.prop_recursive(4, 24, 4, |inner| {
        let object = prop::collection::vec((TEXT, inner.clone()), 0..4).prop_map(Json::from_iter);
        prop_oneof![prop::collection::vec(inner, 0..4).prop_map(Json::from), object]
    })
}

/// Calls of real functions with any arguments, of which most are wrong.
fn any_expression() -> impl Strategy<Value = String> {
    let words = include_str!("../../../tests/fuzz/words/template").lines();
    let names: Vec<_> = words.filter_map(|word| word.trim_matches('"').strip_suffix('(')).collect();
    let fixed = [
        "parameters('secret')",
        "-9223372036854775808",
        "9223372036854775807",
        "range(0, 3)",
        "json('{a:[1]}')",
        "'{0,9}'",
    ];
    let text = TEXT.prop_map(|text| format!("'{}'", text.replace('\'', "''")));
    let leaf = prop_oneof![
        prop::sample::select(fixed.to_vec()).prop_map(str::to_owned),
        (-2..9i32).prop_map(|n| n.to_string()),
        text
    ];
    leaf.prop_recursive(3, 12, 3, move |inner| {
        (prop::sample::select(names.clone()), prop::collection::vec(inner, 0..4))
            .prop_map(|(name, all)| format!("{name}({})", all.join(", ")))
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(14), cases: 512, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn strict_json_reads_the_same_as_loose_json(value in any_json()) {
        for text in [value.to_string(), format!("// A comment.\n{value:#} /* Another. */")] {
            prop_assert_eq!(json::parse(&text).unwrap().to_serde(), value.clone());
        }
    }

    #[test]
    fn an_escaped_value_evaluates_to_itself(value in any_json()) {
        let outputs = json!({ "o": { "type": "array", "value": escaped(&json!([value]).into()) } });
        let output = known(&plan_of(json!({ "outputs": outputs })).unwrap(), Part::Output(0)).unwrap();
        prop_assert_eq!(&output.to_serde()["value"][0], &value);
    }

    #[test]
    fn a_quoted_string_evaluates_to_itself(text in TEXT) {
        prop_assert_eq!(evaluate(&format!("['{}']", text.replace('\'', "''"))).unwrap(), text.into());
    }

    #[test]
    fn no_expression_panics_or_shows_a_secure_value(text in prop_oneof![4 => any_expression(), 1 => TEXT]) {
        crate::fuzz::template::check(format!("[{text}]").as_bytes());
    }

    #[test]
    fn marks_survive_being_stored(plain in any_json(), secure in any_json()) {
        let value = Value::from(vec![plain.into(), Value::from(secure).secured(), 1i64.into()]);
        let stored = marked::serialize(&value, serde_json::value::Serializer).unwrap();
        let read = marked::deserialize(stored).unwrap();
        prop_assert_eq!((secrets::redacted(&read), &read), (secrets::redacted(&value), &value));
    }

    #[test]
    fn no_secret_is_left_in_scrubbed_text(all in prop::collection::vec("[ab]{4,7}", 1..5), text in "[ab ]{0,40}") {
        let scrubbed = Secrets::of([&Value::from(json!(all)).secured()]).scrub_text(&text);
        prop_assert!(all.iter().all(|secret| !scrubbed.contains(secret)));
        prop_assert_eq!(scrubbed == text, all.iter().all(|secret| !text.contains(secret)));
    }
}
