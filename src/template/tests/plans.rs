use super::*;

fn resource(name: &str, more: Json) -> Json {
    let mut resource = json!({ "type": "A.B/c", "apiVersion": "1", "name": name });
    resource.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    resource
}

fn after(name: &str, earlier: &str) -> Json {
    resource(name, json!({ "dependsOn": [earlier] }))
}

fn using(name: &str, expression: &str) -> Json {
    resource(name, json!({ "properties": { "p": expression } }))
}

fn copies(more: Json) -> Json {
    resource("[concat('w', copyIndex())]", json!({ "copy": more }))
}

fn dependencies(more: Json) -> Vec<Vec<usize>> {
    plan_of(more).unwrap().resources().iter().map(|resource| resource.depends_on.clone()).collect()
}

#[test]
fn ids_come_from_types_names_parents_and_scopes() {
    let child = |kind: &str, name: &str| resource(name, json!({ "type": kind, "dependsOn": ["p"] }));
    let resources = json!([
        resource(
            "p",
            json!({ "resources": [child("d", "short"), child("A.B/c/d", "p/full"), child("providers/locks", "X.Y/old")] })
        ),
        resource("e", json!({ "type": "X.Y/labels", "scope": "A.B/c/p" })),
        resource("t", json!({ "scope": "/" })),
        resource("x", json!({ "existing": true, "resourceGroup": "other" })),
    ]);
    let plan = plan_of(json!({ "resources": resources })).unwrap();
    let ids: Vec<_> = plan
        .resources()
        .iter()
        .map(|it| it.path.as_ref().unwrap().id().replace(GROUP, "").replace(&GROUP[..51], ""))
        .collect();
    let below = ["", "/d/short", "/d/full", "/providers/X.Y/locks/old", "/providers/X.Y/labels/e"]
        .map(|rest| format!("/providers/A.B/c/p{rest}"));
    assert_eq!(
        ids,
        [&below[..], &["/providers/A.B/c/t".to_owned(), "/resourceGroups/other/providers/A.B/c/x".to_owned()]].concat()
    );
}

#[test]
fn depends_on_takes_ids_loops_and_names() {
    let resources = json!([
        copies(json!({ "name": "all", "count": 2 })),
        resource("none", json!({ "copy": { "name": "empty", "count": 0 } })),
        resource("x/W1", json!({ "type": "A.B/c/d" })),
        after("a", "ALL"),
        after("b", "w1"),
        after("c", "/a.b/c/w0/"),
        after("d", "[resourceId('A.B/c/d', 'x', 'w1')]"),
        after("e", "empty"),
    ]);
    assert_eq!(
        dependencies(json!({ "resources": resources }))[3..],
        [vec![0, 1], vec![1, 2], vec![0], vec![2], vec![]]
    );
}

#[test]
fn a_batch_of_a_serial_loop_waits_for_the_whole_batch_before() {
    let resources = json!([copies(json!({ "name": "all", "count": 5, "mode": "Serial", "batchSize": 2 }))]);
    assert_eq!(dependencies(json!({ "resources": resources })), [vec![], vec![], vec![0, 1], vec![0, 1], vec![2, 3]]);
}

#[test]
fn lookups_are_dependencies_unless_their_branch_is_not_taken_or_an_id_would_make_a_cycle() {
    let by_id = |name: &str| format!("[reference(resourceId('A.B/c', '{name}'), '1').x]");
    let resources = json!([
        using("a", &by_id("b")),
        using("b", "[listKeys('a', '1')]"),
        using("c", "[if(true(), reference('a'), reference('b'))]"),
        using("d", "[if(reference('a').on, reference('b'), reference('c'))]"),
        using("e", &by_id("d")),
    ]);
    assert_eq!(dependencies(json!({ "resources": resources })), [vec![], vec![0], vec![0], vec![0, 1, 2], vec![3]]);
}

#[test]
fn with_symbols_a_resource_is_named_by_its_key() {
    let resources =
        |earlier: &str| json!({ "many": copies(json!({ "name": "many", "count": 2 })), "last": after("z", earlier) });
    let symbolic = |earlier| json!({ "languageVersion": "2.0", "resources": resources(earlier) });
    assert_eq!(dependencies(symbolic("many"))[2], [0, 1]);
    assert_eq!(dependencies(symbolic("many[1]"))[2], [1]);
    assert_refused(symbolic("w0"), "The template has: 'many[0]', 'many[1]', 'last'");
    let skipped =
        json!({ "off": resource("[json('null').name]", json!({ "condition": false })), "last": after("z", "off") });
    assert_eq!(dependencies(json!({ "languageVersion": "2.0", "resources": skipped }))[1], [0]);
}

#[test]
fn variables_properties_and_outputs_have_loops_and_user_functions_see_their_arguments() {
    let twice = json!({ "parameters": [{ "name": "n", "type": "int" }], "output": { "type": "int", "value": "[mul(parameters('n'), variables('two'))]" } });
    let disks = json!({ "copy": [{ "name": "disks", "count": 2, "input": "[concat(copyIndex(), '-', copyIndex('disks', 1))]" }] });
    let plan = plan_of(json!({
        "functions": [{ "namespace": "my", "members": { "twice": twice } }],
        "variables": { "copy": [{ "name": "evens", "count": 3, "input": "[My.Twice(copyIndex('evens'))]" }], "two": 2 },
        "resources": [resource("[concat('w', copyIndex())]", json!({
            "copy": { "name": "all", "count": 2 }, "sku": "[null()]", "properties": { "deep": disks, "copy": "data" },
        }))],
        "outputs": {
            "last": { "type": "array", "copy": { "count": 2, "input": "[variables('evens')[copyIndex(1)]]" } },
            "off": { "type": "int", "condition": false, "value": "[div(1, 0)]" },
        },
    }));
    let plan = plan.unwrap();
    assert_eq!(
        known(&plan, Part::Resource(1)).unwrap().to_serde(),
        json!({ "properties": { "deep": { "disks": ["1-1", "1-2"] }, "copy": "data" } })
    );
    assert_eq!(known(&plan, Part::Output(0)).unwrap().to_serde(), json!({ "type": "Array", "value": [2, 4] }));
    assert!(known(&plan, Part::Output(1)).unwrap().is_null());
}

#[test]
fn a_broken_template_is_refused_with_its_cause() {
    let plain = |name| resource(name, json!({}));
    for (resources, part) in [
        (json!([after("a", "b"), after("b", "a")]), "in a circle: 'a', 'b'"),
        (json!([using("a", "[reference('a')]")]), "in a circle: 'a'"),
        (json!([after("a", "[resourceId('A.B/c', 'elsewhere')]")]), "nothing in the template"),
        (json!([plain("a"), plain("A")]), "declared twice, first at resources[0]"),
        (json!([plain("a/b")]), "That is 1, not 2"),
        (json!([resource("a", json!({ "resources": [resource("b", json!({ "type": "d" }))] }))]), "must depend on it"),
        (json!([resource("a", json!({ "condition": "true" }))]), "must be a boolean"),
        (json!([resource("a", json!({ "resourceGroup": "other" }))]), "Only a nested deployment"),
        (json!([resource("a", json!({ "propreties": {} }))]), "no key 'propreties'"),
        (
            json!([plain("a"), resource("b", json!({ "tags": "[reference('a')]" }))]),
            "only be in a resource's properties",
        ),
        (json!([plain("a"), using("b", "[reference(reference('a').id, '1')]")]), "cannot come from reference()"),
        (json!([using("b", "[reference(resourceId('A.B/c', 'x'))]")]), "Give its API version"),
        (
            json!([plain("a"), resource("a", json!({ "type": "A.B/d" })), using("b", "[reference('a')]")]),
            "more than one",
        ),
        (json!([copies(json!({ "name": "all", "count": 801 }))]), "from 0 to 800"),
        (json!([copies(json!({ "name": "all", "count": 800 })), plain("a")]), "at most 800 resources"),
        (
            json!([resource("a", json!({ "condition": false, "properties": { "p": "[concat(]" } }))]),
            "The expression needs",
        ),
    ] {
        assert_refused(json!({ "resources": resources }), part);
    }
    assert_refused(json!({ "variables": { "unused": "[div(1, 0)]" } }), "variables.unused");
    assert_refused(json!({ "variables": { "a": "[variables('b')]", "b": "[variables('a')]" } }), "circle: 'a', 'b'");
    assert!(plan_of(json!({ "resources": [plain("a"), resource("a", json!({ "condition": false }))] })).is_ok());
    assert!(
        plan_of(json!({ "resources": [resource("a", json!({ "condition": false, "dependsOn": ["b"] }))] })).is_ok()
    );
    let at_subscription = plan(
        &template(json!({ "variables": { "v": "[resourceGroup()]" } })),
        Value::NULL,
        &GROUP[..51],
        &Budget::default(),
    );
    assert!(at_subscription.is_err());
}

#[test]
fn the_habits_of_hand_written_templates_are_taken() {
    let resources = json!([
        resource("a", json!({ "scope": "A.B/c/x" })),
        after("b", "A.B//c/a/"),
        after("c", "/providers/A.B/c/b"),
        using("d", "[reference('A.B/c/a').x]"),
        resource("off/extra", json!({ "condition": false })),
        resource("e", json!({ "properties": { "copy": ["from", "to"] } })),
    ]);
    let parameters = json!({ "p": { "type": "int", "defaultValue": 1, "allowedValues": [] } });
    let all = dependencies(json!({ "resources": resources, "parameters": parameters }));
    assert_eq!(all, [vec![], vec![0], vec![1], vec![0], vec![], vec![]]);
}
