//! Which roles a token's caller holds. A `sub` is unique only within its issuer, and its letter case counts.

use super::caller::{Caller, Claims};
use crate::arm::grants::Principal;
use crate::arm::name::fold;
use crate::config::auth::{Auth, issuer_matches};

/// Adds the `sub` of a caller who has no `oid`: as `{issuer}#{sub}`, and alone where it can mean nobody else.
pub fn complete(caller: &mut Caller, claims: &Claims, settings: &Auth) {
    // No claim may spell out another issuer's subject.
    let names_issuer = |key: &str| {
        let prefixes = key.match_indices('#').map(|(end, _)| &key[..end]);
        prefixes
            .flat_map(|prefix| settings.issuers.iter().map(move |issuer| (issuer, prefix)))
            .any(|(issuer, prefix)| issuer_matches(&fold(&issuer.name), prefix))
    };
    caller.principals.retain(|principal| !names_issuer(&principal.key));

    let (subject, mut hint) = (claims.subject(), String::new());
    if claims.oid.as_deref().is_none_or(str::is_empty) && !subject.is_empty() {
        let (qualified, key) = (format!("{}#{subject}", claims.iss), fold(&subject));
        let is_taken = names_issuer(&key) || settings.access_keys.iter().any(|access| access.principal == key);
        match &settings.issuers[..] {
            [only] if !is_taken => caller.principals.push(Principal::exactly(&subject, only.name != claims.iss)),
            _ => hint += &format!(" Roles for this caller are assigned to '{qualified}'."),
        }
        caller.principals.push(Principal::exactly(&qualified, false));
    }
    if claims.groups.is_null() && (claims.claims_elsewhere.get("groups").is_some() || !claims.hasgroups.is_null()) {
        hint += " The token's groups were left out because there are too many, so no role of a group applies.";
    }
    caller.denial_hint = Some(hint).filter(|hint| !hint.is_empty());
}
