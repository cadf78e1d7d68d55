//! The token issuer: as much of Entra ID and Graph as a service principal's sign-in needs.

mod discovery;
mod grant;
mod graph;
mod refusal;

use std::sync::Arc;

use arc_swap::ArcSwap;
use http::header::AUTHORIZATION;
use uuid::Uuid;

use super::Profile;
use super::fake::Principals;
use super::signing::SigningKey;
use crate::arm::ArmPath;
use crate::arm::action::Verb;
use crate::arm::name::parse_guid;
use crate::pipeline::{OpenCall, OpenHandler, OpenRoutes};
use crate::upstream::Reply;
use refusal::Refusal;

pub const GRAPH_PATH: &str = "/graph/";

/// The routes, for whichever profile was published last.
pub struct TokenIssuer(ArcSwap<Directory>);

struct Directory {
    profile: Arc<Profile>,
    key: Arc<SigningKey>,
    /// They can be given roles, but cannot sign in.
    managed: Principals,
}

type Handler = fn(&Directory, &OpenCall) -> Result<Reply, Refusal>;

impl TokenIssuer {
    pub fn new(profile: Arc<Profile>, key: SigningKey) -> Self {
        Self(ArcSwap::from_pointee(Directory { profile, key: Arc::new(key), managed: Principals::default() }))
    }

    #[cfg(test)]
    pub fn profile(&self) -> Arc<Profile> {
        Arc::clone(&self.0.load().profile)
    }

    pub fn publish(&self, profile: Arc<Profile>, managed: Principals) {
        self.0.store(Arc::new(Directory { profile, managed, key: Arc::clone(&self.0.load().key) }));
    }
}

impl OpenRoutes for TokenIssuer {
    fn find(&self, verb: Verb, path: &ArmPath) -> Option<OpenHandler> {
        let directory = self.0.load_full();
        if path.folded(0) == "graph" {
            let handler = match (verb, path.key()) {
                (Verb::Post, "/graph/v1.0/directoryobjects/getbyids") => graph::get_by_ids,
                (Verb::Read, "/graph/v1.0/serviceprincipals") => graph::service_principals,
                _ => graph::unsupported,
            };
            return Some(Box::new(move |call| handler(&directory, call)));
        }
        let handler: Handler = match (verb, path.key().strip_prefix(path.key_to(1))?) {
            (Verb::Read, "/v2.0/.well-known/openid-configuration") => discovery::configuration,
            (Verb::Read, "/discovery/v2.0/keys") => discovery::keys,
            (Verb::Post, "/oauth2/v2.0/token") => grant::client_credentials,
            (_, "/oauth2/v2.0/token") => |_, _| Err(Refusal::malformed("Ask for a token with POST.")),
            (_, "/oauth2/v2.0/authorize" | "/oauth2/v2.0/devicecode") => |_, _| Err(grant::unsupported()),
            _ => return None,
        };
        Some(Box::new(move |call| Ok(handler(&directory, call).unwrap_or_else(Refusal::into_reply))))
    }
}

impl Directory {
    /// The tenant that the path starts with. Any domain name stands for the first subscription's.
    fn tenant(&self, call: &OpenCall) -> Result<Uuid, Refusal> {
        let name = call.path.segment(0);
        let tenant = parse_guid(name).or(name.contains('.').then_some(self.profile.tenant));
        let cause = match tenant {
            Some(tenant) if self.profile.identities.iter().any(|identity| identity.tenant == tenant) => {
                return Ok(tenant);
            }
            Some(tenant) => format!("No principal is declared in the tenant '{tenant}'."),
            None => format!("The tenant '{name}' is neither a GUID nor a domain name."),
        };
        Err(Refusal::new("invalid_tenant", format!("{cause} `armgate env` prints AZURE_TENANT_ID.")))
    }
}

/// What follows `scheme` in the `Authorization` header.
fn credentials<'a>(call: &'a OpenCall, scheme: &str) -> Option<&'a str> {
    let (offered, credentials) = call.exchange.head.headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    offered.eq_ignore_ascii_case(scheme).then(|| credentials.trim())
}
