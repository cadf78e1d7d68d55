//! Policy: its objects, its effects, and every way by which a resource can come or change.

mod effects;
mod objects;
mod routes;

use crate::support::*;

const SIZE: &str = "Contoso.Widgets/widgets/size";

fn deny() -> Value {
    json!({ "effect": "deny" })
}

fn too_large() -> Value {
    json!({ "field": SIZE, "greater": 5 })
}

fn sized(size: i64) -> Value {
    json!({ "location": "westus", "properties": { "size": size } })
}

fn tagged(tags: Value) -> Value {
    json!({ "location": "westus", "tags": tags })
}
