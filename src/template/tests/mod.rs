mod bounds;
mod expressions;
mod plans;
mod properties;
mod secure;
mod types;

use serde_json::{Value as Json, json};

use super::*;
use crate::fuzz::template::{GROUP, SECRET, around, plan};

fn template(more: Json) -> Value {
    let mut template = json!({ "$schema": "", "contentVersion": "", "resources": [] });
    template.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    template.into()
}

fn plan_of(more: Json) -> Result<Plan, Error> {
    plan(&template(more), Value::NULL, GROUP, &Budget::default())
}

#[track_caller]
fn assert_refused(more: Json, part: &str) {
    let message = plan_of(more.clone()).err().unwrap_or_else(|| panic!("{more} is accepted")).to_string();
    assert!(message.contains(part), "{message}");
}

fn known(plan: &Plan, part: Part) -> Result<Value, Error> {
    match plan.evaluate(part, &Answers::default(), &Budget::default())? {
        Evaluated::Known(value) => Ok(value),
        Evaluated::Waits(needs) => panic!("it waits for {needs:?}"),
    }
}

fn evaluate(text: &str) -> Result<Value, Error> {
    let plan = plan(&around(text), Value::object([("secret", SECRET.into())]), GROUP, &Budget::default())?;
    Ok(known(&plan, Part::Resource(0))?.get("properties").unwrap().get("result").unwrap().clone())
}
