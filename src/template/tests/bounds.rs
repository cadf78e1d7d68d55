//! A small template that would grow without end is refused.

use super::*;

/// Variables of which each is made from the one before, which `$` stands for.
fn chain(first: Json, step: &str, length: usize) -> Json {
    let later = (1..length).map(|n| (format!("v{n}"), json!(step.replace('$', &format!("variables('v{}')", n - 1)))));
    json!({ "variables": later.rev().chain([("v0".to_owned(), first)]).collect::<serde_json::Map<_, _>>() })
}

#[test]
fn values_that_double_are_refused() {
    assert_refused(chain(json!("ab"), "[concat($, $)]", 60), "longer than 131072");
    assert_refused(chain(json!([1]), "[createArray($, $)]", 60), "larger than 4 MB");
    assert_refused(chain(json!([1]), "[concat($, $)]", 60), "The");
    assert_refused(chain(json!([1]), "[createArray($)]", 200), "100 levels");
    assert_refused(chain(json!("aaaaaaaa"), "[replace($, 'a', $)]", 9), "longer than 131072");
}

#[test]
fn work_that_multiplies_is_refused() {
    let within = |inner: &str| format!("length(map(range(0, 1000), lambda('i', {inner})))");
    assert_refused(json!({ "variables": { "v": format!("[{}]", within(&within(&within("1")))) } }), "too much work");
    let copies = |input: Json| json!({ "copy": [{ "name": "a", "count": 800, "input": input }] });
    assert_refused(json!({ "variables": copies(copies(copies(json!("[add(1, 1)]")))) }), "The");
}

#[test]
fn depth_is_bounded_and_overflows_no_stack() {
    let endless = json!({ "output": { "type": "int", "value": "[add(1, my.endless())]" } });
    let functions = json!([{ "namespace": "my", "members": { "endless": endless } }]);
    assert_refused(json!({ "functions": functions, "variables": { "v": "[my.endless()]" } }), "2000 deep");
    assert_refused(
        json!({ "variables": { "v": format!("[{}1{}]", "int(".repeat(10_000), ")".repeat(10_000)) } }),
        "500 levels",
    );
    assert!(plan_of(chain(json!(1), "[add($, 1)]", 512)).is_ok());
    assert!(json::parse(&"[".repeat(1_000_000)).is_err());
    assert!(json::parse(&format!("{}{}", "[".repeat(101), "]".repeat(101))).is_err());
}
