//! Recognising, in a provider's reply, an asynchronous operation that can be followed.

use http::StatusCode;
use serde::{Deserialize, Serialize};

use crate::arm::ArmPath;
use crate::arm::operation::Poll;
use crate::config::registry::Shape;
use crate::gateway::Gateway;
use crate::gateway::providers::Site;
use crate::upstream::Reply;
use crate::upstream::link::split_target;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PollingLink {
    pub poll: Poll,
    /// Path and query, at the provider's endpoint.
    pub target: String,
}

impl PollingLink {
    /// Like the SDKs, prefers `Azure-AsyncOperation` to `Location`.
    pub fn started_by(gateway: &Gateway, site: &Site, request: &ArmPath, reply: &Reply) -> Option<Self> {
        [Poll::Status, Poll::Result].into_iter().find_map(|poll| Self::linked_from(gateway, site, request, reply, poll))
    }

    /// Where to poll next, if the answer to a poll has moved the link.
    pub fn continued_by(&self, gateway: &Gateway, site: &Site, reply: &Reply) -> Option<Self> {
        let (polled, _) = split_target(&self.target)?;
        Self::linked_from(gateway, site, &polled, reply, self.poll).filter(|next| next.target != self.target)
    }

    /// Holding a polling link stands in for rights, so a link to anything but the provider's own
    /// operation, in the subscription that was called, does not count as one.
    pub fn linked_from(gateway: &Gateway, site: &Site, request: &ArmPath, reply: &Reply, poll: Poll) -> Option<Self> {
        // Elsewhere, `Location` names what was created.
        let is_running = reply.status() == StatusCode::ACCEPTED || poll == Poll::Status;
        let header = reply.headers().get(poll.header()).filter(|_| reply.status().is_success() && is_running)?;
        let link = gateway
            .read_link(&String::from_utf8_lossy(header.as_bytes()), request.escaped(), site)
            .filter(|link| link.leads_back(&site.provider))?;
        let (path, query) = split_target(&link.target)?;
        // What an empty header resolves to.
        if path.key() == request.key() && query.0.is_empty() {
            return None;
        }

        let is_own = match path.namespace_key() {
            Some(namespace) if namespace == site.provider.key => matches!(site.provider.shape(&path), Shape::Other),
            Some(namespace) => {
                gateway.providers.get(namespace).is_none() && gateway.providers.find_built_in(namespace).is_none()
            }
            None => true,
        };
        let stays_in_subscription =
            path.subscription().is_none() || request.subscription().is_none_or(|id| Some(id) == path.subscription());
        (is_own && stays_in_subscription).then_some(Self { poll, target: link.target })
    }
}
