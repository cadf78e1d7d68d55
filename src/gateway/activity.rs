//! What a call leaves in the activity log.
//!
//! Its records wait in the call's notes for a commit to join. If none comes, the pipeline commits them at the end.

use std::sync::Arc;

use uuid::Uuid;

use super::call::Call;
use super::exchange::Exchange;
use crate::arm::header::CLIENT_REQUEST_ID;
use crate::arm::{ArmError, ArmPath};
use crate::audit;
use crate::audit::records::{Begun, MAX_SCOPE, MAX_TEXT, Records, answer_of, cut_to_bytes, text_of};
use crate::policy::Finding;
use crate::store::activity::{Activity, Event, Status, Subject};
use crate::store::{Reach, Tx};
use crate::upstream::Reply;

impl Exchange {
    pub fn records(&self) -> Option<Arc<Records>> {
        self.notes().records.clone()
    }

    /// Once they are committed.
    pub fn forget_records(&self) {
        self.notes().records = None;
    }

    /// Of rules that have judged the resource with the id `scope`.
    pub fn record_findings(&self, scope: &ArmPath, findings: &[Finding]) {
        if let Some(records) = self.notes().records.as_mut().filter(|_| !findings.is_empty()) {
            Arc::make_mut(records).add_findings(scope, findings);
        }
    }

    pub fn record_also_at(&self, scope: &ArmPath) {
        if let Some(records) = self.notes().records.as_mut() {
            Arc::make_mut(records).repeat_at(scope);
        }
    }

    pub fn record_subject(&self, subject: Subject) {
        if let Some(records) = self.notes().records.as_mut() {
            Arc::make_mut(records).set_subject(subject);
        }
    }
}

impl Call {
    pub fn open_records(&self, action: &str) {
        let caller = &self.caller;
        let start = Activity {
            id: Uuid::new_v4(),
            tenant: caller.tenant,
            subscription: self.path.subscription(),
            scope: cut_to_bytes(audit::scope_of(self.verb, &self.path), MAX_SCOPE),
            action: cut_to_bytes(action, MAX_TEXT),
            method: self.head.method.as_str().to_owned(),
            object_id: cut_to_bytes(&caller.object_id, MAX_TEXT),
            user_name: cut_to_bytes(if caller.is_user { &caller.name } else { "" }, MAX_TEXT),
            client_ip: text_of(&self.client.text),
            correlation_id: text_of(&self.correlation_id),
            client_request_id: self.head.headers.get(CLIENT_REQUEST_ID).map(text_of).unwrap_or_default(),
            is_by_gateway: self.is_own(),
            subject: None,
            events: vec![Event { time: self.arrived, ..Event::now(Status::Started) }],
        };
        self.notes().records = Some(Arc::new(Records::starting_with(start)));
    }

    /// Makes a change that the gateway answers itself, in one transaction with its record.
    pub async fn commit(
        &self,
        reach: Reach,
        work: impl FnOnce(&mut Tx<'_>) -> Result<Reply, ArmError> + Send + 'static,
    ) -> Result<Reply, ArmError> {
        let exchange = Arc::clone(&self.exchange);
        let commit = move |tx: &mut Tx<'_>| {
            let reply = work(tx)?;
            if let Some(records) = exchange.records() {
                let begun = reply.extensions().get::<Begun>();
                records.put_whole(tx, &answer_of(Ok(&reply), begun.is_some()))?;
                begun.map_or(Ok(()), |Begun(operation)| tx.await_operation(*operation, records.keys()))?;
            }
            Ok(reply)
        };
        self.gateway.store.write(reach, commit).await.inspect(|_| self.forget_records())
    }
}
