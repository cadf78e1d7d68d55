//! Who is calling, with everything that a request needs of them worked out once.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use http::{HeaderMap, HeaderName, HeaderValue};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::Uuid;

use super::Identity;
use crate::arm::clock::Timestamp;
use crate::arm::grants::Principal;
use crate::arm::header::{HOME_TENANT_ID, json_value, text_value};
use crate::arm::name::{digest, fold};

#[derive(Debug)]
pub struct Caller {
    /// The same for every token of one subject. It keys throttles and polling links.
    pub id: Uuid,
    pub tenant: Uuid,
    /// The `oid`, or else the `sub`. Empty if the token has neither.
    pub object_id: String,
    pub principals: Vec<Principal>,
    /// Why roles that were meant for this caller may not apply.
    pub denial_hint: Option<String>,
    /// A user's name or an application's id, for display only.
    pub name: String,
    pub is_user: bool,
    /// The identity headers that a first-party provider gets.
    pub headers: HeaderMap,
    identity: OnceLock<Arc<Identity>>,
}

/// The claims of Entra's v1 and v2 tokens. One that is only passed on may have any JSON type.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Claims {
    pub iss: String,
    pub aud: Value,
    pub exp: Option<f64>,
    pub nbf: Option<f64>,
    pub tid: Option<String>,
    pub oid: Option<String>,
    pub sub: Value,
    pub groups: Value,
    /// Entra sends one of these two in place of too many groups.
    #[serde(rename = "_claim_names")]
    pub claims_elsewhere: Value,
    pub hasgroups: Value,
    pub upn: Value,
    pub unique_name: Value,
    pub preferred_username: Value,
    pub puid: Value,
    pub appid: Value,
    pub azp: Value,
    pub appidacr: Value,
    pub azpacr: Value,
    pub idp: Value,
    pub wids: Value,
    pub amr: Value,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct SystemData<'a> {
    created_by: &'a str,
    created_by_type: &'a str,
    created_at: &'a str,
    last_modified_by: &'a str,
    last_modified_by_type: &'a str,
    last_modified_at: &'a str,
}

impl Caller {
    /// The gateway itself: its identity headers are all there, but name nobody.
    pub fn gateway(tenant: Uuid) -> Self {
        Self::new(&Claims::default(), tenant, "")
    }

    /// The identity headers in the form that a job keeps. Only a caller who writes needs it.
    pub fn identity(&self) -> Arc<Identity> {
        let build = || {
            let headers = self
                .headers
                .iter()
                .map(|(name, value)| (name.to_string(), value.to_str().unwrap_or_default().to_owned()));
            let home = (HOME_TENANT_ID.to_string(), self.tenant.to_string());
            Arc::new(BTreeMap::from_iter(headers.chain([home])).into())
        };
        Arc::clone(self.identity.get_or_init(build))
    }

    /// The reverse of [`Self::identity`], for headers and records. It holds no role.
    pub fn from_identity(identity: &Arc<Identity>) -> Self {
        let claim = |name: &str| identity.headers().get(&format!("x-ms-client-{name}")).cloned().unwrap_or_default();
        let claims = Claims {
            oid: Some(claim("object-id")),
            upn: claim("principal-name").into(),
            appid: claim("app-id").into(),
            ..Claims::default()
        };
        let header = |(name, value): (&String, &String)| Some((HeaderName::try_from(name).ok()?, text_value(value)));
        Self {
            headers: identity.headers().iter().filter_map(header).collect(),
            identity: Arc::clone(identity).into(),
            principals: Vec::new(),
            ..Self::new(&claims, claim("tenant-id").parse().unwrap_or_default(), "")
        }
    }

    pub fn new(claims: &Claims, tenant: Uuid, audience: &str) -> Self {
        let oid = claims.oid.as_deref().unwrap_or_default();
        let object_id = if oid.is_empty() { claims.subject() } else { oid.to_owned() };
        let user_name = first_text(&[&claims.upn, &claims.unique_name, &claims.preferred_username]);
        let app_id = first_text(&[&claims.appid, &claims.azp]);
        let (tenant_text, puid) = (tenant.to_string(), text(&claims.puid));

        let id = if oid.is_empty() {
            digest(&[&tenant_text, &claims.iss, &text(&claims.sub), &puid, &user_name, &app_id])
        } else {
            digest(&[&tenant_text, &fold(&object_id)])
        };
        let principals = std::iter::once(oid).chain(strings(&claims.groups));
        let identity_provider = text(&claims.idp);

        // With room in its index for the rest of a request's headers, so that no copy has to rehash.
        let mut headers = HeaderMap::with_capacity(24);
        let mut add = |name, value: &str| headers.insert(HeaderName::from_static(name), text_value(value));
        add("x-ms-client-principal-name", &user_name);
        add("x-ms-client-tenant-id", &tenant_text);
        add("x-ms-client-audience", audience);
        add("x-ms-client-issuer", &claims.iss);
        add("x-ms-client-object-id", &object_id);
        add("x-ms-client-app-id", &app_id);
        add("x-ms-client-app-id-acr", &first_text(&[&claims.appidacr, &claims.azpacr]));
        add("x-ms-client-authorization-source", "RoleBased");
        add(
            "x-ms-client-identity-provider",
            if identity_provider.is_empty() { &claims.iss } else { &identity_provider },
        );
        add("x-ms-client-wids", &text(&claims.wids));
        add("x-ms-client-authentication-methods", &text(&claims.amr));
        if !puid.is_empty() {
            add("x-ms-client-principal-id", &puid);
        }

        let is_user = !user_name.is_empty();
        Self {
            id,
            tenant,
            principals: principals.filter(|id| !id.is_empty()).map(Principal::in_any_case).collect(),
            denial_hint: None,
            name: [user_name, app_id, object_id.clone()].into_iter().find(|name| !name.is_empty()).unwrap_or_default(),
            object_id,
            is_user,
            identity: OnceLock::new(),
            // A clone keeps the index, and sheds the spare entries.
            headers: headers.clone(),
        }
    }

    /// Who is writing, and when. The provider keeps the `created` half only for a new resource.
    pub fn system_data(&self, at: Timestamp) -> HeaderValue {
        let (who, when) = (&self.name, &at.rfc3339());
        let kind = if self.is_user { "User" } else { "Application" };
        json_value(&SystemData {
            created_by: who,
            created_by_type: kind,
            created_at: when,
            last_modified_by: who,
            last_modified_by_type: kind,
            last_modified_at: when,
        })
    }
}

impl Claims {
    pub fn subject(&self) -> String {
        if self.sub.is_array() { String::new() } else { text(&self.sub) }
    }
}

/// A claim that is one string or a list of them.
pub fn strings(claim: &Value) -> impl Iterator<Item = &str> {
    claim.as_array().map_or(std::slice::from_ref(claim), Vec::as_slice).iter().filter_map(Value::as_str)
}

fn text(claim: &Value) -> String {
    match claim {
        Value::Number(number) => number.to_string(),
        _ => strings(claim).collect::<Vec<_>>().join(", "),
    }
}

fn first_text(claims: &[&Value]) -> String {
    claims.iter().map(|claim| text(claim)).find(|text| !text.is_empty()).unwrap_or_default()
}
