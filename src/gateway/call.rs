//! A request from a known caller.

use std::sync::Arc;

use bytes::Bytes;
use http::HeaderValue;
use uuid::Uuid;

use super::door::{Nested, Work};
use super::exchange::Exchange;
use super::on_behalf::OnBehalf;
use crate::access::{Need, Rights};
use crate::arm::action::Verb;
use crate::arm::envelope::{check_depth, invalid_content};
use crate::arm::grants::Grants;
use crate::arm::hierarchy::Ancestors;
use crate::arm::{ArmError, ArmPath, Code};
use crate::auth::Caller;
use crate::store::hierarchy::TenantView;
use crate::store::subscriptions::{self, SubscriptionView};
use crate::upstream::Bounds;
use crate::upstream::body::{Allowance, BodyError};
use crate::upstream::share::Party;

pub struct Call {
    pub exchange: Arc<Exchange>,
    pub path: ArmPath,
    pub verb: Verb,
    pub caller: Arc<Caller>,
    /// The subscription in the path, if it exists.
    pub subscription: Option<Arc<SubscriptionView>>,
    /// For a path outside any subscription: the caller's tenant, if that is known.
    pub tenant: Option<Arc<TenantView>>,
    /// Empty until the call has been admitted.
    pub body: Bytes,
    /// Whether policy has replaced the body, so that the request's headers no longer describe it.
    pub is_body_replaced: bool,
    /// Present if it came through the door to finish something, for which the caller's roles were judged earlier.
    pub work: Option<Box<Work>>,
    pub nested: Option<Arc<Nested>>,
}

impl Call {
    pub fn rights(&self) -> Rights<'_> {
        match &self.subscription {
            Some(view) => self.rights_from(Some(&view.grants)),
            None => self.rights_in_tenant(self.tenant.as_deref()),
        }
    }

    /// The caller's roles at the root and at management groups.
    pub fn rights_in_tenant<'a>(&'a self, tenant: Option<&'a TenantView>) -> Rights<'a> {
        Rights { hierarchy: tenant.map(|view| &view.hierarchy), ..self.rights_from(tenant.map(|view| &view.grants)) }
    }

    /// Those of the subscription or the management group in the path.
    pub fn ancestors(&self) -> Ancestors {
        let in_tenant = || self.tenant.as_ref().map(|view| view.hierarchy.ancestors(self.path.owner_key()));
        self.subscription.as_ref().map(|view| view.ancestors.clone()).or_else(in_tenant).unwrap_or_default()
    }

    /// The subscription in the path, or else the caller's tenant.
    pub fn owner(&self) -> Uuid {
        self.path.subscription().unwrap_or(self.caller.tenant)
    }

    /// The caller's roles in another subscription of their tenant, given the store's grants there.
    pub fn rights_from<'a>(&'a self, stored: Option<&'a Grants>) -> Rights<'a> {
        Rights { caller: &self.caller, sources: [Some(&self.gateway.grants), stored], hierarchy: None }
    }

    /// Why the caller may not do `action` at an id, which may lie anywhere. Nothing is allowed in another tenant.
    pub async fn denial_at(&self, action: &str, id: &ArmPath) -> Result<Option<ArmError>, ArmError> {
        let (store, tenant) = (&self.gateway.store, self.caller.tenant);
        let denial = |rights: Rights<'_>| rights.require(Need::Action, action, id).err();
        let Some(subscription) = id.subscription() else {
            return Ok(denial(self.rights_in_tenant(store.tenant(tenant).await?.as_deref())));
        };
        Ok(match store.subscription(subscription).await?.filter(|view| view.record.subscription.tenant == tenant) {
            Some(view) => denial(self.rights_from(Some(&view.grants))),
            None => denial(Rights { caller: &self.caller, sources: [None; 2], hierarchy: None }),
        })
    }

    /// Whose share of memory and of an endpoint's calls this one uses.
    pub fn party(&self) -> Party {
        Party::of(self.owner())
    }

    pub fn bounds(&self) -> Bounds<'_> {
        self.gateway.bounds(self.party())
    }

    pub fn allowance(&self, max_size: usize) -> Allowance<'_> {
        self.gateway.allowance(self.party(), max_size)
    }

    /// The subscription of a route that lies in one.
    pub fn view(&self) -> Result<&Arc<SubscriptionView>, ArmError> {
        self.subscription.as_ref().ok_or_else(subscriptions::missing)
    }

    pub fn system_data(&self) -> HeaderValue {
        self.caller.system_data(self.arrived)
    }

    pub fn on_behalf(&self) -> OnBehalf {
        let mut on_behalf = OnBehalf::new(&self.caller, &self.client.text, &self.correlation_id, self.trace());
        on_behalf.is_confidential = self.is_confidential();
        on_behalf
    }

    /// For work that writes in the caller's name.
    pub fn writing_on_behalf(&self) -> OnBehalf {
        self.on_behalf().writing(&self.system_data(), &self.head.headers)
    }

    /// The body without its `Content-Encoding`, for the gateway to read as JSON.
    pub fn readable_body(&self) -> Result<Bytes, ArmError> {
        let body = self.decoded_body()?;
        check_depth(&body, self.gateway.config.limits.max_json_depth.get())?;
        Ok(body)
    }

    pub fn decoded_body(&self) -> Result<Bytes, ArmError> {
        if self.is_body_replaced {
            return Ok(self.body.clone());
        }
        let max_size = self.gateway.config.limits.max_decompressed();
        self.allowance(max_size).decode(&self.head.headers, &self.body).map_err(|error| match error {
            BodyError::TooLarge => Code::RequestContentTooLarge
                .because(format!("The request content is over the limit of {max_size} bytes once decompressed.")),
            error => refuse_body(error, max_size),
        })
    }
}

pub fn refuse_body(error: BodyError, max_size: usize) -> ArmError {
    match error {
        BodyError::TooLarge => {
            Code::RequestContentTooLarge.because(format!("The request content is over the limit of {max_size} bytes."))
        }
        BodyError::OverBudget => ArmError::overloaded("is holding too many large bodies"),
        BodyError::Broken(_) => invalid_content(error),
    }
}

impl std::ops::Deref for Call {
    type Target = Exchange;

    fn deref(&self) -> &Exchange {
        &self.exchange
    }
}
