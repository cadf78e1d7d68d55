//! The client credentials grant (RFC 6749, section 4.4).

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::{CACHE_CONTROL, PRAGMA};
use http::{HeaderValue, StatusCode};
use percent_encoding::percent_decode_str;
use serde_json::json;
use uuid::Uuid;

use super::{Directory, GRAPH_PATH, Refusal, credentials};
use crate::arm::name::parse_guid;
use crate::arm::query::Query;
use crate::arm::reply;
use crate::config::auth::bare_audience;
use crate::dev::profile::{Identity, TOKEN_LIFETIME_SECONDS};
use crate::gateway::Gateway;
use crate::pipeline::OpenCall;
use crate::upstream::Reply;

#[derive(Clone, Copy)]
struct Form<'a>(Query<'a>);

struct Client {
    id: String,
    /// The ways in which what was sent can be read.
    secrets: Vec<String>,
}

pub fn client_credentials(directory: &Directory, call: &OpenCall) -> Result<Reply, Refusal> {
    let tenant = directory.tenant(call)?;
    let form = Form(Query(str::from_utf8(&call.body).map_err(|_| Refusal::malformed("The form is not UTF-8."))?));
    if form.required("grant_type")? != "client_credentials" {
        return Err(unsupported());
    }
    let identity = Client::of(call, form)?.authenticate(directory, tenant)?;
    let audience = audience_for(&form.required("scope")?, &call.exchange.gateway)?;
    let token = directory.key.sign(&directory.profile.claims(identity, &audience)).map_err(|error| {
        Refusal::new("server_error", error.to_string()).with_status(StatusCode::INTERNAL_SERVER_ERROR)
    })?;

    let mut reply =
        reply::ok(&json!({ "token_type": "Bearer", "expires_in": TOKEN_LIFETIME_SECONDS, "access_token": token }));
    reply.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    reply.headers_mut().insert(PRAGMA, HeaderValue::from_static("no-cache"));
    Ok(reply)
}

pub fn unsupported() -> Refusal {
    let description = "`armgate dev` grants only client_credentials: sign in as a service principal, with a secret.";
    Refusal::new("unsupported_grant_type", description)
}

impl Form<'_> {
    fn optional(self, name: &str) -> Result<Option<String>, Refusal> {
        let repeated = |_| Refusal::malformed(format!("The form has '{name}' more than once."));
        Ok(self.0.single(name).map_err(repeated)?.map(String::from))
    }

    fn required(self, name: &str) -> Result<String, Refusal> {
        self.optional(name)?.ok_or_else(|| {
            Refusal::malformed(format!("The body must be an application/x-www-form-urlencoded form with '{name}'."))
        })
    }
}

impl Client {
    fn of(call: &OpenCall, form: Form<'_>) -> Result<Self, Refusal> {
        match (credentials(call, "Basic"), form.optional("client_secret")?) {
            (None, Some(secret)) => Ok(Self { id: form.required("client_id")?, secrets: vec![secret] }),
            (Some(basic), None) => {
                let client = Self::from_basic(basic)
                    .ok_or_else(|| Refusal::unauthenticated("The Basic credentials are not id:secret in base64."))?;
                if form.optional("client_id")?.is_some_and(|id| !id.eq_ignore_ascii_case(&client.id)) {
                    return Err(Refusal::malformed("The form and the Basic credentials name different clients."));
                }
                Ok(client)
            }
            (Some(_), Some(_)) => Err(Refusal::malformed("Send the secret in the form or as Basic, not both.")),
            (None, None) => Err(Refusal::unauthenticated(
                "The request has no client_secret. Certificates and federated credentials are not supported.",
            )),
        }
    }

    /// The RFC has both halves form-encoded first. Many clients leave that out.
    fn from_basic(encoded: &str) -> Option<Self> {
        let pair = String::from_utf8(STANDARD.decode(encoded).ok()?).ok()?;
        let (id, secret) = pair.split_once(':')?;
        let decode = |text: &str| percent_decode_str(&text.replace('+', " ")).decode_utf8_lossy().into_owned();
        Some(Self { id: decode(id), secrets: vec![decode(secret), secret.to_owned()] })
    }

    fn authenticate<'a>(&self, directory: &'a Directory, tenant: Uuid) -> Result<&'a Identity, Refusal> {
        // Not quoted, since it may be a secret in the wrong field.
        let id = parse_guid(&self.id).ok_or_else(|| {
            Refusal::unauthenticated("The client_id is not a GUID. `armgate env` prints AZURE_CLIENT_ID.")
        })?;
        let mut identities = directory.profile.identities.iter();
        let identity = identities.find(|identity| identity.client_id == id && identity.tenant == tenant);
        let identity = identity.ok_or_else(|| {
            Refusal::unauthenticated(format!("No principal of the tenant '{tenant}' has the client_id '{id}'."))
        })?;
        if self.secrets.iter().any(|secret| identity.has_secret(secret)) {
            return Ok(identity);
        }
        Err(Refusal::unauthenticated(format!(
            "The client secret is wrong. `armgate env --principal {}` prints the right one.",
            identity.name
        )))
    }
}

/// An audience that the gateway accepts, or that of Graph, which it does not.
fn audience_for(scope: &str, gateway: &Gateway) -> Result<String, Refusal> {
    let invalid = |description: String| Refusal::new("invalid_scope", description);
    let scope = scope.trim();
    let resource = scope.strip_suffix("/.default").filter(|resource| !resource.contains(' '));
    let resource =
        resource.ok_or_else(|| invalid(format!("The scope '{scope}' is not one audience and '/.default'.")))?;
    let audiences = &gateway.config.auth.audiences;
    let mut allowed = audiences.iter().cloned().chain(gateway.origins().map(|origin| [origin, GRAPH_PATH].concat()));
    allowed
        .find(|audience| bare_audience(audience).eq_ignore_ascii_case(bare_audience(resource)))
        .ok_or_else(|| invalid(format!("The audience '{resource}' is not one of: {}.", audiences.join(", "))))
}
