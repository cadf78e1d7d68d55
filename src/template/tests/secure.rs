use super::*;
use crate::template::secrets::Secrets;

#[test]
fn a_secret_is_found_in_another_case_cut_short_and_as_a_name() {
    let secrets = Secrets::of([&Value::from(json!(["Correct-Horse-Battery-Staple", "ab"])).secured()]);
    assert_eq!(secrets.scrub_text("'CORRECT-HORSE-BATTERY-STAPLE' is no ab, abc"), "'*****' is no *****, abc");
    assert_eq!(secrets.scrub_text("Correct-Horse-Batt..."), "*****...");
    assert_eq!(secrets.scrub(&json!({ "ab": 1 }).into()).to_serde(), json!({ "*****": 1 }));
    let marked = secrets.mark(&json!({ "echo": "is ab", "other": "plain" }).into());
    assert_eq!(secrets::redacted(&marked).to_serde(), json!({ "echo": "*****", "other": "plain" }));
}

#[test]
fn what_a_template_shows_of_itself_has_no_secure_value() {
    let inner = json!({ "parameters": { "a": { "type": "securestring" }, "b": { "type": "securestring" } } });
    let passed = json!({ "a": { "value": "[concat('hunter', '2')]" }, "b": { "value": "[listKeys('k', '1').key]" } });
    let module = json!({
        "type": "Microsoft.Resources/deployments", "apiVersion": "1", "name": "m",
        "properties": { "template": inner, "parameters": passed },
    });
    let template = template(json!({
        "languageVersion": "2.0",
        "definitions": { "pin": { "type": "securestring", "allowedValues": ["hunter3"] } },
        "parameters": { "p": { "$ref": "#/definitions/pin" }, "q": { "type": "securestring", "defaultValue": "[parameters('p')]" } },
        "resources": { "m": module },
    }));
    let shown = Document::parse(&template, &Budget::default()).unwrap().shown.to_json();
    assert!(!shown.contains("hunter") && shown.contains("listKeys") && shown.contains("parameters('p')"), "{shown}");
}

#[test]
fn an_error_about_an_array_does_not_quote_its_secure_elements() {
    let declared = json!({ "type": "array", "items": { "type": "securestring" }, "allowedValues": ["a"] });
    let template = template(json!({ "languageVersion": "2.0", "resources": {}, "parameters": { "p": declared } }));
    let error = plan(&template, json!({ "p": [SECRET] }).into(), GROUP, &Budget::default()).err().unwrap().to_string();
    assert!(error.contains("allowed values") && !error.contains(SECRET), "{error}");
}
