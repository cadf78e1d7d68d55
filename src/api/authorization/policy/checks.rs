//! Nothing is stored that could not be enforced.

use std::sync::Arc;

use http::StatusCode;
use uuid::Uuid;

use super::not_found;
use crate::arm::envelope::invalid_content;
use crate::arm::{ArmError, ArmPath, Code};
use crate::gateway::Gateway;
use crate::gateway::call::Call;
use crate::policy::{Assignment, Definition, Definitions, Exemption, Kind, Set};
use crate::store::Tx;
use crate::store::attachment::PolicyObject;
use crate::template::{self, Budget, Cause};

const EXEMPT: &str = "Microsoft.Authorization/policyAssignments/exempt/action";
/// For one object. Its rules are made again whenever its subscription changes.
const MAX_WORK: usize = 500_000;
/// For the assignments of one subscription or management group. That is some 20,000 small rules.
const MAX_WORK_TOGETHER: usize = 4_000_000;

/// Checks what needs no other object. Returns the definitions and sets that it uses.
pub(super) async fn check_alone(call: &Call, kind: Kind, object: &PolicyObject) -> Result<Vec<ArmPath>, ArmError> {
    let (id, properties) = (&object.id, object.properties().map_err(invalid_content)?);
    match kind {
        Kind::Definition => {
            let gateway = Arc::clone(&call.gateway);
            let check = move || {
                let types = Definition::read(&properties).and_then(|own| own.check(&Budget::of(MAX_WORK)));
                let types = types.map_err(|error| refusal(Code::InvalidPolicyRule, &error))?;
                types.iter().try_for_each(|own| require_alias_type(&gateway, own)).map(|()| Vec::new())
            };
            call.gateway.deployments.evaluate(call.owner(), check).await?
        }
        Kind::Set => {
            Ok(Set::read(&properties).map_err(invalid)?.members.into_iter().map(|own| own.definition).collect())
        }
        Kind::Assignment => {
            let scope = properties.given("scope").map(|own| own.as_text().and_then(|own| ArmPath::from_id(own).ok()));
            if scope.is_some_and(|scope| scope.is_none_or(|scope| scope.key() != id.scope_key())) {
                return Err(invalid_content("'scope' is not the scope in the path"));
            }
            Ok(vec![Assignment::read(id, &properties).map_err(invalid)?.definition])
        }
        Kind::Exemption => {
            let assignment = Exemption::read(id, &properties).map_err(invalid)?.assignment;
            let denial = call.denial_at(EXEMPT, &assignment).await?;
            denial.map_or(Ok(Vec::new()), |denial| Err(Code::LinkedAuthorizationFailed.because(&denial.message)))
        }
    }
}

fn require_alias_type(gateway: &Gateway, resource_type: &str) -> Result<(), ArmError> {
    let mut parts = resource_type.split('/');
    let (namespace, top_type) = (parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
    let is_known = match gateway.providers.get(namespace) {
        Some(provider) => provider.types.is_empty() || provider.types.iter().any(|own| own.parts == [top_type]),
        None => gateway.providers.find_built_in(namespace).is_some(),
    };
    let message = || format!("The rule has an alias of the type '{resource_type:.200}', which no provider here has.");
    is_known.then_some(()).ok_or_else(|| Code::InvalidPolicyAlias.because(message()))
}

pub(super) fn check_against_store(
    tx: &mut Tx<'_>,
    tenant: Uuid,
    kind: Kind,
    object: &mut PolicyObject,
) -> Result<(), ArmError> {
    let (id, properties, mut definitions) = (&object.id, object.properties()?, Definitions::new());
    for used in &object.uses {
        // One that lies elsewhere is as good as absent, so that nothing is learnt about it.
        if tx.lies_in_any(tenant, id, &[used.scope()?])? {
            tx.load_definitions(tenant, used, &mut definitions)?;
        }
        if !definitions.contains_key(used.key()) {
            let absent = not_found(Kind::of(used).unwrap_or(Kind::Definition), used.id());
            let message = format!("{} It must live at or above the scope that uses it.", absent.message);
            return Err(absent.code.because(message).with_status(StatusCode::BAD_REQUEST));
        }
    }
    match kind {
        Kind::Assignment => {
            Assignment::read(id, &properties).and_then(|own| own.check_overrides(&definitions)).map_err(invalid)?;
            let budget = Budget::of(MAX_WORK);
            bind(object, &definitions, &budget)?;
            object.work = MAX_WORK - budget.left();
            if object.work + tx.policy_work_beside(tenant, id)? > MAX_WORK_TOGETHER {
                let message = "The assignments of this subscription or management group have too many rules together.";
                return Err(Code::PolicyLimitExceeded.because(message));
            }
            Ok(())
        }
        Kind::Exemption => {
            let Exemption { assignment, is_validated, .. } = Exemption::read(id, &properties).map_err(invalid)?;
            let is_above = tx.lies_in_any(tenant, id, &[assignment.scope()?])?;
            if is_validated && !(is_above && tx.policy_object(tenant, &assignment)?.is_some()) {
                let message =
                    format!("There is no policy assignment '{assignment}' at or above the exemption's scope.");
                return Err(Code::PolicyAssignmentNotFound.because(message).with_status(StatusCode::BAD_REQUEST));
            }
            Ok(())
        }
        Kind::Definition | Kind::Set => {
            definitions.insert(id.key().to_owned(), properties);
            let budget = Budget::default();
            if kind == Kind::Set {
                check_set(object, &definitions, &budget)?;
            }
            check_users(tx, tenant, id, &mut definitions, &budget)
        }
    }
}

/// A changed definition or set must still fit all that uses it.
fn check_users(
    tx: &mut Tx<'_>,
    tenant: Uuid,
    id: &ArmPath,
    definitions: &mut Definitions,
    budget: &Budget,
) -> Result<(), ArmError> {
    for user in tx.policy_users(tenant, id)? {
        let broken = |error: ArmError| {
            let code = if error.code == Code::PolicyEffectNotSupported {
                error.code
            } else {
                Code::InvalidPolicyParameterUpdate
            };
            code.because(format!("The change does not fit '{}', which uses it. {}", user.id, error.message))
        };
        if Kind::of(&user.id) == Some(Kind::Set) {
            tx.load_definitions(tenant, &user.id, definitions)?;
            check_set(&user, definitions, budget).map_err(broken)?;
            check_users(tx, tenant, &user.id, definitions, budget)?;
        } else {
            bind(&user, definitions, budget).map_err(broken)?;
        }
    }
    Ok(())
}

fn check_set(object: &PolicyObject, definitions: &Definitions, budget: &Budget) -> Result<(), ArmError> {
    let set = Set::read(&object.properties()?).map_err(invalid)?;
    let members = set
        .members
        .iter()
        .enumerate()
        .filter_map(|(position, own)| Some((position, definitions.get(own.definition.key())?)));
    let check = |(position, properties)| set.check(position, &Definition::read(properties)?, budget);
    members.into_iter().try_for_each(check).map_err(|error| refusal(Code::InvalidPolicyParameters, &error))
}

fn bind(object: &PolicyObject, definitions: &Definitions, budget: &Budget) -> Result<(), ArmError> {
    let assignment = Assignment::read(&object.id, &object.properties()?).map_err(invalid)?;
    assignment.bind(definitions, budget).map(drop).map_err(|error| refusal(Code::InvalidPolicyParameters, &error))
}

/// After its children have changed: refuses if something that is defined in this management group is used outside it.
pub fn require_users_within(tx: &mut Tx<'_>, tenant: Uuid, group: &ArmPath) -> Result<(), ArmError> {
    for defined in tx.policy_definitions(tenant, group.key())? {
        for user in tx.policy_users(tenant, &defined.id)? {
            if !tx.lies_in_any(tenant, &user.id, std::slice::from_ref(group))? {
                let message = format!("This would part '{}' from '{}', which it uses.", user.id, defined.id);
                return Err(Code::InvalidManagementGroupRequest.because(message));
            }
        }
    }
    Ok(())
}

fn invalid(error: template::Error) -> ArmError {
    refusal(Code::InvalidRequestContent, &error)
}

fn refusal(code: Code, error: &template::Error) -> ArmError {
    let code = if error.cause() == Cause::Unsupported { Code::PolicyEffectNotSupported } else { code };
    code.because(error.describe(None))
}
