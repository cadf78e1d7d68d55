//! Management locks. The pipeline enforces them.

use std::sync::Arc;

use http::StatusCode;
use serde_json::{Value, json};

use super::{bounded_text, existing_scope, id_at, is_listed, require_attachable, require_room, scope_of};
use crate::api::{Answer, paging};
use crate::arm::envelope::{Envelope, invalid_content};
use crate::arm::filter::{self, Filter, Term};
use crate::arm::lock::{Lock, Owner};
use crate::arm::name::check_resource_name;
use crate::arm::path::is_within;
use crate::arm::reply;
use crate::arm::{ArmError, Code};
use crate::gateway::call::Call;
use crate::store::attachment::Attachment;
use crate::store::{Reach, Tx};

const READ: &str = "Microsoft.Authorization/locks/read";
const MAX_OWNERS: usize = 32;

pub async fn list(call: &Call) -> Answer {
    let (locks, scope) = (&call.view()?.locks, existing_scope(call).await?);
    let filter = Filter::of(call.query())?.bind(&|term| match term {
        Term::Call { function, arguments } if function.eq_ignore_ascii_case("atScope") && arguments.is_empty() => {
            Ok(())
        }
        _ => Err(filter::invalid("this list knows only atScope()")),
    })?;
    let passes = |lock: &Lock| filter.holds(&|()| is_within(scope.key(), lock.scope_key()));
    let shown = locks.all().filter(|lock| passes(lock) && is_listed(call, READ, &scope, &lock.id));
    paging::page_of(call, shown.map(|lock| (lock.id.key().to_owned(), render(lock))).collect()).await
}

pub async fn get(call: &Call) -> Answer {
    let (locks, scope) = (&call.view()?.locks, existing_scope(call).await?);
    let unknown = || Code::LockNotFound.because(format!("The lock '{}' was not found.", call.path.name()));
    Ok(reply::ok(&render(locks.covering(&scope).find(|lock| lock.id.key() == call.path.key()).ok_or_else(unknown)?)))
}

pub async fn put(call: &Call) -> Answer {
    let (tenant, scope) = (call.view()?.record.subscription.tenant, scope_of(call)?);
    let (mut lock, gateway) = (read_lock(call)?, Arc::clone(&call.gateway));
    let put = move |tx: &mut Tx<'_>| {
        lock.id = id_at(&require_attachable(tx, &gateway, tenant, &scope)?, "locks", lock.id.name())?;
        let is_new = tx.attachment(tenant, &lock.id)?.is_none();
        if is_new {
            require_room(tx, tenant, &scope)?;
        }
        let reply = reply::stored(is_new, &render(&lock));
        Ok(tx.attach(tenant, &Attachment::Lock(lock)).map(|()| reply)?)
    };
    call.commit(reach_of(call), put).await
}

pub async fn delete(call: &Call) -> Answer {
    let (tenant, id) = (call.view()?.record.subscription.tenant, call.path.clone());
    let delete = move |tx: &mut Tx<'_>| {
        let existed = tx.attachment(tenant, &id)?.is_some();
        tx.detach(tenant, &id)?;
        Ok(reply::empty(if existed { StatusCode::OK } else { StatusCode::NO_CONTENT }))
    };
    call.commit(reach_of(call), delete).await
}

/// A lock binds all in its scope, so no write there may be judged while it changes.
fn reach_of(call: &Call) -> Reach {
    Reach::of_key(call.path.scope_key())
}

fn read_lock(call: &Call) -> Result<Lock, ArmError> {
    check_resource_name(call.path.name())?;
    let body = call.readable_body()?;
    let properties = Envelope::parse(&body)?.object("properties")?;
    let owners: Vec<Owner> = properties.get("owners")?.unwrap_or_default();
    if owners.len() > MAX_OWNERS || owners.iter().flat_map(|owner| &owner.application_id).any(|id| id.len() > 256) {
        return Err(invalid_content(format!("'owners' takes up to {MAX_OWNERS} application ids")));
    }
    Ok(Lock {
        id: call.path.clone(),
        level: properties.required("level")?,
        notes: bounded_text(&properties, "notes", 512)?,
        owners,
        is_left_behind: false,
    })
}

fn render(lock: &Lock) -> Value {
    json!({
        "id": lock.id,
        "name": lock.id.name(),
        "type": "Microsoft.Authorization/locks",
        "properties": { "level": lock.level, "notes": lock.notes, "owners": lock.owners },
    })
}
