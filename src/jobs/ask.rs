//! The gateway's own questions to a provider, and what its refusals are turned into.

use std::sync::Arc;

use serde_json::{Value, json};
use uuid::Uuid;

use crate::arm::envelope::without_bom;
use crate::arm::{ArmError, Code};
use crate::gateway::Gateway;
use crate::gateway::door::Question;
use crate::gateway::on_behalf::OnBehalf;
use crate::gateway::providers::Site;
use crate::upstream::Reply;

/// Bounds what a provider can put into a job's row.
const MAX_CAUSES_BYTES: usize = 2048;

#[derive(Clone, Copy)]
pub struct Ask<'a> {
    pub gateway: &'a Arc<Gateway>,
    pub site: &'a Site,
    pub on_behalf: &'a OnBehalf,
}

impl Ask<'_> {
    pub async fn get(&self, target: &str) -> Result<Reply, ArmError> {
        self.pose(Question::Get(target)).await
    }

    pub async fn notify(&self, subscription: Uuid, body: &Value) -> Result<Reply, ArmError> {
        self.pose(Question::Notice { subscription, body }).await
    }

    /// An error for a reply that was not the one hoped for, with the provider's own as its detail.
    pub fn refusal(&self, reply: &Reply) -> ArmError {
        provider_error(self.gateway, self.site, reply)
    }

    /// Likewise for a poll that says that its operation has failed, which may well come with a 200.
    pub fn failure(&self, reply: &Reply) -> ArmError {
        let message = format!("The operation of the provider {} failed.", self.site.label());
        Code::ProviderError.because(message).with_details(self.refusal(reply).details.clone())
    }

    async fn pose(&self, question: Question<'_>) -> Result<Reply, ArmError> {
        let outcome = self.gateway.door.ask(self.gateway, self.site, self.on_behalf, question).await;
        outcome.map_err(|failure| failure.explain(&self.site.label()))
    }
}

pub fn provider_error(gateway: &Gateway, site: &Site, reply: &Reply) -> ArmError {
    let body: Value = serde_json::from_slice(without_bom(&gateway.readable_body(reply))).unwrap_or_default();
    let detail = excerpt(&body["error"]).map(|mut detail| {
        let causes = body["error"]["details"].as_array().into_iter().flatten().filter_map(excerpt);
        let mut size = 0;
        let causes: Vec<_> = causes
            .take_while(|cause| {
                size += cause.to_string().len();
                size <= MAX_CAUSES_BYTES
            })
            .collect();
        if !causes.is_empty() {
            detail["details"] = causes.into();
        }
        detail
    });
    let message = format!("The provider {} answered {}.", site.label(), reply.status());
    Code::ProviderError.because(message).with_details(Vec::from_iter(detail))
}

fn excerpt(error: &Value) -> Option<Value> {
    let (code, message) = (error["code"].as_str()?, error["message"].as_str().unwrap_or_default());
    let mut excerpt = json!({ "code": format!("{code:.128}"), "message": format!("{message:.1024}") });
    if let Some(target) = error["target"].as_str() {
        excerpt["target"] = format!("{target:.512}").into();
    }
    Some(excerpt)
}
