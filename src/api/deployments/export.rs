//! Exporting a group: its resources are read as the caller, and written as a template.

use futures_util::{StreamExt, stream};
use http::StatusCode;
use serde_json::json;

use super::exported::{Export, Options};
use super::{bicep, lookup, off_thread};
use crate::api::Answer;
use crate::arm::action::Verb;
use crate::arm::envelope::{Envelope, invalid_content};
use crate::arm::path::{GROUP_DEPTH, is_within};
use crate::arm::{ArmError, ArmPath, Code, reply};
use crate::gateway::as_caller::AsCaller;
use crate::gateway::call::Call;
use crate::store::groups;
use crate::template::{MAX_SIZE, Value};

const MAX_RESOURCES: usize = 200;
const SIDE_BY_SIDE: usize = 16;

pub async fn group(call: &Call) -> Answer {
    let (body, group) = (call.readable_body()?, call.path.ancestor(GROUP_DEPTH)?);
    let envelope = Envelope::parse(&body)?;
    let options = options(&envelope.get::<String>("options")?.unwrap_or_default())?;
    let is_bicep = match envelope.get::<String>("outputFormat")?.map(|format| format.to_lowercase()).as_deref() {
        None | Some("json") => false,
        Some("bicep") => true,
        Some(_) => return Err(invalid_content("'outputFormat' must be Json or Bicep")),
    };
    call.gateway.store.group(group.key()).await?.ok_or_else(|| groups::not_found(&group))?;
    let _turn = call.gateway.deployments.to_read(group.subscription().unwrap_or_default()).await?;
    let wanted = choose(call, &group, envelope.required("resources")?).await?;

    let caller = &AsCaller::of(call, false);
    let read = |(id, version): (ArmPath, String)| async move {
        (lookup::read(call, caller, &id, &version).await, id, version)
    };
    let (mut answers, mut found, mut faults, mut bytes) =
        (stream::iter(wanted).map(read).buffered(SIDE_BY_SIDE), Vec::new(), Vec::new(), 0);
    while let Some((answer, id, version)) = answers.next().await {
        match answer.and_then(|body| body.ok_or_else(|| crate::store::resources::not_found(&id))) {
            Ok(body) if bytes + body.size() <= MAX_SIZE => {
                bytes += body.size();
                found.push((id, version, body));
            }
            Ok(_) => faults.push(
                Code::ResponseSizeTooLarge
                    .because("With it, the template would be larger than 4 MB.")
                    .as_detail(id.id()),
            ),
            Err(error) => faults.push(error.as_detail(id.id())),
        }
    }
    let write = move || {
        let export = Export::of(found, options);
        let result =
            if is_bicep { ("output", bicep::write(&export).into()) } else { ("template", export.to_template()) };
        let message = "Some resources are not in the template. The details say why.";
        let error = (!faults.is_empty())
            .then(|| json!({ "code": "ExportTemplateCompletedWithErrors", "message": message, "details": faults }));
        Value::object([result]).with("error", error.map(Value::from)).to_json()
    };
    Ok(reply::json_bytes(StatusCode::OK, off_thread(call, write).await?.into()))
}

fn options(list: &str) -> Result<Options, ArmError> {
    let mut options = Options::default();
    for option in list.split(',').map(str::trim).filter(|option| !option.is_empty()) {
        match option.to_lowercase().as_str() {
            "includeparameterdefaultvalue" => options.has_default_values = true,
            "includecomments" => options.has_comments = true,
            "skipresourcenameparameterization" | "skipallparameterization" => options.has_plain_names = true,
            _ => return Err(invalid_content(format_args!("'{option:.80}' is not an option of an export"))),
        }
    }
    Ok(options)
}

/// The ids to read, in order, each with an API version. `*` is every tracked resource that the caller may read.
async fn choose(call: &Call, group: &ArmPath, asked: Vec<String>) -> Result<Vec<(ArmPath, String)>, ArmError> {
    let gateway = &call.gateway;
    let too_many = || {
        invalid_content(format_args!("an export can have at most {MAX_RESOURCES} resources; name those that you want"))
    };
    if asked.len() > MAX_RESOURCES {
        return Err(too_many());
    }
    let mut chosen = Vec::new();
    if asked.iter().any(|id| id == "*") {
        let may_read = |row: &crate::store::resources::Resource| call.rights().may(Verb::Read, &row.id);
        let rows = gateway.store.listed_resources(group, MAX_RESOURCES + 1, may_read).await?;
        chosen.extend(rows.iter().map(|row| (row.id.clone(), gateway.providers.version_for(row).to_owned())));
    }
    for text in asked.iter().filter(|id| *id != "*") {
        let is_in_group =
            |id: &ArmPath| is_within(id.key(), group.key()) && id.is_scope() && id.scope_depth() == GROUP_DEPTH;
        let id = ArmPath::from_id(text).ok().filter(is_in_group);
        let id =
            id.ok_or_else(|| invalid_content(format_args!("'{text:.200}' is not the id of a resource in the group")))?;
        let (key, namespace) = (id.key().to_owned(), id.namespace_key().unwrap_or_default());
        let version = match gateway.store.read(move |tx| Ok(tx.resource(&key)?)).await? {
            Some(row) => Some(gateway.providers.version_for(&row).to_owned()),
            None => gateway
                .providers
                .get(namespace)
                .and_then(|provider| provider.versions_at(&id).preferred())
                .map(str::to_owned),
        };
        chosen.push((id, version.map_or_else(|| crate::arm::version::required(call.query()).map(Into::into), Ok)?));
    }
    chosen.sort_by(|(left, _), (right, _)| left.key().cmp(right.key()));
    chosen.dedup_by(|(left, _), (right, _)| left.key() == right.key());
    if chosen.len() > MAX_RESOURCES { Err(too_many()) } else { Ok(chosen) }
}
