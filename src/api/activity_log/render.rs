//! An event as clients know it.

use std::collections::BTreeSet;

use http::StatusCode;
use serde_json::{Map, Value, json};

use crate::arm::name::{digest, fold};
use crate::arm::query::Query;
use crate::arm::{ArmError, ArmPath};
use crate::audit::BY_THE_GATEWAY;
use crate::store::activity::{Activity, Event, Status, Subject};

/// .NET counts 100 ns from the year 1.
const TICKS_AT_1970: i64 = 621_355_968_000_000_000;

/// The folded names in `$select`.
pub fn selected(query: Query<'_>) -> Result<Option<BTreeSet<String>>, ArmError> {
    let written = query.single("$select")?.filter(|text| !text.trim().is_empty());
    Ok(written.map(|text| text.split(',').map(|name| fold(name.trim())).collect()))
}

pub fn level(row: &Activity, event: &Event) -> &'static str {
    match (event.status, &row.subject) {
        (Status::Failed, _) => "Error",
        (_, Some(Subject::Policies(_))) => "Warning",
        _ => "Informational",
    }
}

pub fn event(row: &Activity, event: &Event, selected: Option<&BTreeSet<String>>) -> Value {
    let (id, time, is_start) =
        (digest(&[&event.position(row.id)]), event.time.rfc3339(), event.status == Status::Started);
    let status_code = event
        .status_code
        .and_then(|code| StatusCode::from_u16(code).ok()?.canonical_reason())
        .map(|own| own.replace(' ', ""));
    let word = |value: &str| json!({ "value": value, "localizedValue": value });
    let mut shown = json!({
        "id": format!("{}/events/{id}/ticks/{}", row.scope, TICKS_AT_1970 + event.time.0 * 10_000),
        "eventDataId": id,
        "correlationId": row.correlation_id,
        "operationId": row.id,
        "eventTimestamp": time,
        "submissionTimestamp": time,
        "caller": row.caller(),
        "claims": { "http://schemas.microsoft.com/identity/claims/objectidentifier": row.object_id },
        "level": level(row, event),
        "channels": "Operation",
        "description": if row.is_by_gateway { BY_THE_GATEWAY } else { "" },
        "resourceId": row.scope,
        "resourceGroupName": row.group(),
        "subscriptionId": row.subscription,
        "tenantId": row.tenant,
        "authorization": { "action": row.action, "scope": row.scope },
        "httpRequest": { "clientRequestId": row.client_request_id, "clientIpAddress": row.client_ip, "method": row.method },
        "operationName": word(&row.action),
        "eventName": word(if is_start { "BeginRequest" } else { "EndRequest" }),
        "status": word(event.status.as_str()),
        "subStatus": word(status_code.as_deref().unwrap_or_default()),
        "category": word(if matches!(row.subject, Some(Subject::Policies(_))) { "Policy" } else { "Administrative" }),
        "resourceProviderName": word(row.provider()),
        "resourceType": word(&ArmPath::from_id(&row.scope).map(|id| id.resource_type()).unwrap_or_default()),
        "properties": properties(row, event, status_code),
    });
    if let Some((members, selected)) = shown.as_object_mut().zip(selected) {
        members.retain(|name, _| selected.contains(&fold(name)));
    }
    shown
}

/// Each is text.
fn properties(row: &Activity, event: &Event, status_code: Option<String>) -> Map<String, Value> {
    let message = event.error.as_ref().map(|code| json!({ "error": { "code": code } }).to_string());
    let subject = match (&row.subject, event.status) {
        (Some(Subject::Policies(policies)), _) => ("policies", Some(policies.clone())),
        // az looks for a grant and a revocation under these two names.
        (Some(Subject::RoleAssignment(assignment)), Status::Started) => ("requestbody", Some(assignment.clone())),
        (Some(Subject::RoleAssignment(assignment)), Status::Succeeded) => ("responseBody", Some(assignment.clone())),
        _ => ("", None),
    };
    let all = [
        ("statusCode", status_code),
        ("serviceRequestId", event.request_id.clone()),
        ("statusMessage", message),
        subject,
    ];
    all.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?.into()))).collect()
}
