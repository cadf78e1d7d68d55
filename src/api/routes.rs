//! Every route that the gateway answers itself.

use super::authorization::{self, assignments, definitions, locks, policy, provider_operations};
use super::{
    Route, Who, activity_log, deployments, features, groups, lists, management_groups, moves, providers, skus,
    subscriptions, tags,
};
use crate::arm::action::Verb;

macro_rules! routes {
    ($($pattern:literal { $($verb:ident for $who:ident => $handler:path,)+ })+) => {
        pub static ALL: &[Route] = &[$($(
            Route { verb: Verb::$verb, pattern: $pattern, who: Who::$who, handler: |call| Box::pin($handler(call)) },
        )+)+];
    };
}

routes! {
    "/tenants" {
        Read for Tenant => subscriptions::tenants,
    }
    "/providers" {
        Read for Tenant => providers::list,
    }
    "/providers/{namespace}" {
        Read for Tenant => providers::get,
    }
    "/subscriptions" {
        Read for Tenant => subscriptions::list,
    }
    "/subscriptions/{subscription}" {
        Read for Member => subscriptions::get,
    }
    "/subscriptions/{subscription}/locations" {
        Read for Member => subscriptions::locations,
    }
    "/subscriptions/{subscription}/providers" {
        Read for Member => providers::list,
    }
    "/subscriptions/{subscription}/providers/{namespace}" {
        Read for Member => providers::get,
    }
    "/subscriptions/{subscription}/providers/{namespace}/register" {
        Post for Granted => providers::register,
    }
    "/subscriptions/{subscription}/providers/{namespace}/unregister" {
        Post for Granted => providers::unregister,
    }
    "/subscriptions/{subscription}/providers/{namespace}/skus" {
        Read for Member => skus::list,
    }
    "/subscriptions/{subscription}/providers/{namespace}/resourceTypes" {
        Read for Member => providers::resource_types,
    }
    "/subscriptions/{subscription}/providers/{namespace}/providerPermissions" {
        Read for Member => providers::permissions,
    }
    "/subscriptions/{subscription}/providers/Microsoft.Features/features" {
        Read for Member => features::list,
    }
    "/subscriptions/{subscription}/providers/Microsoft.Features/providers/{namespace}/features" {
        Read for Member => features::list,
    }
    "/subscriptions/{subscription}/providers/Microsoft.Features/providers/{namespace}/features/{name}" {
        Read for Member => features::get,
    }
    "/subscriptions/{subscription}/providers/Microsoft.Features/providers/{namespace}/features/{name}/register" {
        Post for Granted => features::register,
    }
    "/subscriptions/{subscription}/providers/Microsoft.Features/providers/{namespace}/features/{name}/unregister" {
        Post for Granted => features::unregister,
    }
    "/subscriptions/{subscription}/providers/Microsoft.Features/subscriptionFeatureRegistrations" {
        Read for Member => features::list,
    }
    "/subscriptions/{subscription}/providers/Microsoft.Features/featureProviders/{namespace}/subscriptionFeatureRegistrations" {
        Read for Member => features::list,
    }
    "/subscriptions/{subscription}/providers/Microsoft.Features/featureProviders/{namespace}/subscriptionFeatureRegistrations/{name}" {
        Read for Member => features::get,
        Put for Granted => features::register,
        Delete for Granted => features::unregister,
    }
    "/subscriptions/{subscription}/resources" {
        Read for Lister => lists::resources,
    }
    "/subscriptions/{subscription}/resourceGroups/{group}/resources" {
        Read for Lister => lists::resources,
    }
    "/subscriptions/{subscription}/tagNames" {
        Read for Lister => tags::names::list,
    }
    "/subscriptions/{subscription}/tagNames/{name}" {
        Put for Granted => tags::names::put,
        Delete for Granted => tags::names::delete,
    }
    "/subscriptions/{subscription}/tagNames/{name}/tagValues/{value}" {
        Put for Granted => tags::names::put,
        Delete for Granted => tags::names::delete,
    }
    "{scope}/providers/Microsoft.Resources/tags/default" {
        Read for Granted => tags::get,
        Put for Granted => tags::write,
        Patch for Granted => tags::write,
        Delete for Granted => tags::write,
    }
    "/subscriptions/{subscription}/resourceGroups" {
        Read for Lister => lists::groups,
    }
    "/subscriptions/{subscription}/resourceGroups/{group}" {
        Read for Granted => groups::get,
        Put for Granted => groups::put,
        Patch for Granted => groups::patch,
        Delete for Granted => groups::delete,
    }
    "/subscriptions/{subscription}/resourceGroups/{group}/moveResources" {
        Post for Granted => moves::start,
    }
    "/subscriptions/{subscription}/resourceGroups/{group}/validateMoveResources" {
        Post for Granted => moves::validate,
    }
    "/subscriptions/{subscription}/operationResults/{operation}" {
        Read for Initiator => tags::resource::conclude_and_poll,
    }
    "/subscriptions/{subscription}/resourceGroups/{group}/exportTemplate" {
        Post for Granted => deployments::export::group,
    }
    "/providers/Microsoft.Resources/calculateTemplateHash" {
        Post for Tenant => deployments::hash,
    }
    "{container}/providers/Microsoft.Resources/deployments" {
        Read for Granted => deployments::records::list,
    }
    "{container}/providers/Microsoft.Resources/deployments/{name}" {
        Read for Granted => deployments::records::get,
        Put for Granted => deployments::submit::put,
        Delete for Granted => deployments::records::delete,
    }
    "{container}/providers/Microsoft.Resources/deployments/{name}/cancel" {
        Post for Granted => deployments::records::cancel,
    }
    "{container}/providers/Microsoft.Resources/deployments/{name}/validate" {
        Post for Granted => deployments::validate,
    }
    "{container}/providers/Microsoft.Resources/deployments/{name}/whatIf" {
        Post for Granted => deployments::what_if::predict,
    }
    "{container}/providers/Microsoft.Resources/deployments/{name}/exportTemplate" {
        Post for Granted => deployments::records::template,
    }
    "{container}/providers/Microsoft.Resources/deployments/{name}/operationStatuses/{operation}" {
        Read for Initiator => deployments::records::status,
    }
    "{container}/providers/Microsoft.Resources/deployments/{name}/operations" {
        Read for Granted => deployments::operations::list,
    }
    "{container}/providers/Microsoft.Resources/deployments/{name}/operations/{operation}" {
        Read for Granted => deployments::operations::get,
    }
    "/subscriptions/{subscription}/resourceGroups/{group}/deployments/{name}/operations" {
        Read for OperationsReader => deployments::operations::list,
    }
    "/subscriptions/{subscription}/resourceGroups/{group}/deployments/{name}/operations/{operation}" {
        Read for OperationsReader => deployments::operations::get,
    }
    "/providers/Microsoft.Management/managementGroups" {
        Read for Tenant => management_groups::reads::list,
    }
    "/providers/Microsoft.Management/getEntities" {
        Post for Tenant => management_groups::reads::entities,
    }
    "/providers/Microsoft.Management/checkNameAvailability" {
        Post for Tenant => management_groups::reads::check_name_availability,
    }
    "/providers/Microsoft.Management/managementGroups/{group}" {
        Read for Granted => management_groups::reads::get,
        Put for TreeWriter => management_groups::changes::write,
        Patch for TreeWriter => management_groups::changes::write,
        Delete for Granted => management_groups::changes::delete,
    }
    "/providers/Microsoft.Management/managementGroups/{group}/descendants" {
        Read for TreeReader => management_groups::reads::descendants,
    }
    "/providers/Microsoft.Management/managementGroups/{group}/settings/default" {
        Read for TreeReader => management_groups::reads::settings,
    }
    "/providers/Microsoft.Management/managementGroups/{group}/subscriptions" {
        Read for TreeReader => management_groups::reads::subscriptions,
    }
    "/providers/Microsoft.Management/managementGroups/{group}/subscriptions/{subscription}" {
        Read for TreeReader => management_groups::reads::subscription,
        Put for TreeWriter => management_groups::changes::move_subscription,
        Delete for TreeWriter => management_groups::changes::move_subscription,
    }
    "/providers/Microsoft.Insights/eventtypes/management/values" {
        Read for ActivityReader => activity_log::list,
    }
    "/subscriptions/{subscription}/providers/Microsoft.Insights/eventtypes/management/values" {
        Read for ActivityReader => activity_log::list,
    }
    "/providers/Microsoft.Authorization/providerOperations" {
        Read for Tenant => provider_operations::list,
    }
    "/providers/Microsoft.Authorization/providerOperations/{namespace}" {
        Read for Tenant => provider_operations::get,
    }
    // The first route that fits wins, so these stand before the general ones.
    "/providers/Microsoft.Authorization/roleDefinitions/{role}" {
        Read for Tenant => definitions::get,
    }
    "/providers/Microsoft.Authorization/roleDefinitions" {
        Read for Tenant => definitions::list,
    }
    "/providers/Microsoft.Authorization/policyDefinitions" {
        Read for Tenant => policy::list,
    }
    "/providers/Microsoft.Authorization/policyDefinitions/{name}" {
        Read for Tenant => policy::get,
    }
    "/providers/Microsoft.Authorization/policySetDefinitions" {
        Read for Tenant => policy::list,
    }
    "/providers/Microsoft.Authorization/policySetDefinitions/{name}" {
        Read for Tenant => policy::get,
    }
    "{scope}/providers/Microsoft.Authorization/policyDefinitions" {
        Read for Lister => policy::list,
    }
    "{scope}/providers/Microsoft.Authorization/policyDefinitions/{name}" {
        Read for Granted => policy::get,
        Put for Granted => policy::put,
        Delete for Granted => policy::delete,
    }
    "{scope}/providers/Microsoft.Authorization/policySetDefinitions" {
        Read for Lister => policy::list,
    }
    "{scope}/providers/Microsoft.Authorization/policySetDefinitions/{name}" {
        Read for Granted => policy::get,
        Put for Granted => policy::put,
        Delete for Granted => policy::delete,
    }
    "{scope}/providers/Microsoft.Authorization/policyAssignments" {
        Read for Lister => policy::list,
    }
    "{scope}/providers/Microsoft.Authorization/policyAssignments/{name}" {
        Read for Granted => policy::get,
        Put for Granted => policy::put,
        Delete for Granted => policy::delete,
    }
    "{scope}/providers/Microsoft.Authorization/policyExemptions" {
        Read for Lister => policy::list,
    }
    "{scope}/providers/Microsoft.Authorization/policyExemptions/{name}" {
        Read for Granted => policy::get,
        Put for Granted => policy::put,
        Delete for Granted => policy::delete,
    }
    "{scope}/providers/Microsoft.Authorization/roleDefinitions" {
        Read for Lister => definitions::list,
    }
    "{scope}/providers/Microsoft.Authorization/roleDefinitions/{role}" {
        Read for Lister => definitions::get,
        Put for Definer => definitions::put,
        Delete for Definer => definitions::delete,
    }
    "{scope}/providers/Microsoft.Authorization/roleAssignments" {
        Read for Lister => assignments::list,
    }
    "{scope}/providers/Microsoft.Authorization/roleAssignments/{assignment}" {
        Read for Granted => assignments::get,
        Put for Granted => assignments::put,
        Delete for Granted => assignments::delete,
    }
    "{scope}/providers/Microsoft.Authorization/permissions" {
        Read for Lister => authorization::permissions,
    }
    "{scope}/providers/Microsoft.Authorization/locks" {
        Read for Lister => locks::list,
    }
    "{scope}/providers/Microsoft.Authorization/locks/{lock}" {
        Read for Granted => locks::get,
        Put for Granted => locks::put,
        Delete for Granted => locks::delete,
    }
}
