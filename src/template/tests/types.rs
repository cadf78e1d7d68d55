use super::*;

/// What a deployment shows of the parameter's value.
fn given(declared: Json, value: Json) -> Result<Json, String> {
    let definitions = json!({
        "tree": { "type": "object", "additionalProperties": false, "properties": {
            "name": { "type": "string", "minLength": 1 },
            "key": { "type": "securestring", "nullable": true },
            "children": { "type": "array", "nullable": true, "items": { "$ref": "#/definitions/tree" } },
        } },
    });
    let template =
        template(json!({ "languageVersion": "2.0", "definitions": definitions, "parameters": { "p": declared } }));
    let plan =
        plan(&template, json!({ "P": value }).into(), GROUP, &Budget::default()).map_err(|error| error.to_string())?;
    Ok(plan.shown_parameters().to_serde()["p"]["value"].take())
}

#[test]
fn a_value_that_fits_its_type_is_taken_as_it_is() {
    let tree = json!({ "$ref": "#/definitions/tree" });
    for (declared, value) in [
        (json!({ "type": "STRING" }), json!("[concat('data')]")),
        (json!({ "type": "array", "allowedValues": ["a", "b"] }), json!(["b", "a"])),
        (json!({ "type": "int", "nullable": true }), json!(null)),
        (json!({ "$ref": "#/definitions/tree/properties/name" }), json!("n")),
        (tree.clone(), json!({ "name": "a", "children": [{ "name": "b" }] })),
    ] {
        assert_eq!(given(declared, value.clone()), Ok(value));
    }
    assert_eq!(given(json!({ "type": "int", "defaultValue": "[add(1, 1)]" }), json!(null)), Ok(json!(2)));
    assert_eq!(given(tree, json!({ "name": "a", "key": "k" })), Ok(json!({ "name": "a", "key": "*****" })));
}

#[test]
fn a_value_that_does_not_fit_is_refused_with_the_part_and_the_rule() {
    let tree = json!({ "$ref": "#/definitions/tree" });
    let choice = json!({ "type": "object", "discriminator": { "propertyName": "name", "mapping": { "oak": tree } } });
    for (declared, value, part) in [
        (json!({ "type": "int" }), json!("1"), "'p' must be an integer, but is the string '1'"),
        (json!({ "type": "int" }), json!(null), "needs a value"),
        (json!({ "type": "int", "maxValue": 3 }), json!(4), "at most 3, not 4"),
        (json!({ "type": "string", "allowedValues": ["a"] }), json!("A"), "one of 'a'"),
        (json!({ "type": "securestring", "minLength": 9 }), json!("short"), "at least 9. "),
        (
            json!({ "type": "array", "prefixItems": [{ "type": "int" }], "items": false }),
            json!([1, 2]),
            "at [1], is not allowed",
        ),
        (tree.clone(), json!({ "name": "a", "children": [{ "name": "" }] }), "at children[0].name, must have a length"),
        (tree.clone(), json!({ "name": "a", "extra": 1 }), "at extra, is not allowed"),
        (tree, json!({}), "must have the member 'name'"),
        (choice, json!({ "name": "elm" }), "one of the values 'oak'"),
        (json!({ "$ref": "#/definitions/bush" }), json!(1), "The definitions are: 'tree'"),
        (json!({ "type": "integer" }), json!(1), "is not one of: String"),
    ] {
        let message = given(declared, value).unwrap_err();
        assert!(message.contains(part), "{message}");
    }
}
