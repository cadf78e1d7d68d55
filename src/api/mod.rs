//! Calls that the gateway answers itself.

mod activity_log;
mod authorization;
mod criteria;
mod deployments;
mod features;
mod groups;
mod lists;
mod management_groups;
mod moves;
mod operations;
mod paging;
mod providers;
mod routes;
mod skus;
mod subscriptions;
mod tags;

use futures_util::future::BoxFuture;

use crate::access::Need;
use crate::arm::action::Verb;
use crate::arm::path::{MANAGEMENT_GROUP_DEPTH, RESOURCES, SUBSCRIPTION_DEPTH};
use crate::arm::{ArmError, ArmPath, Code, version};
use crate::gateway::call::Call;
use crate::store;
use crate::upstream::Reply;

type Answer = Result<Reply, ArmError>;

pub struct Route {
    pub verb: Verb,
    /// `{...}` stands for one name, except that a leading `{scope}` stands for any scope, and `{container}` for a
    /// group, a subscription or a management group.
    pub pattern: &'static str,
    who: Who,
    handler: for<'a> fn(&'a Call) -> BoxFuture<'a, Answer>,
}

/// Who may call a route.
#[derive(Clone, Copy)]
enum Who {
    /// Those with a role that grants its action.
    Granted,
    /// Those with any role in, or above, the scope of a collection. They see what they may read.
    Lister,
    /// Those with any role in the subscription.
    Member,
    /// Any caller of the tenant.
    Tenant,
    /// Whoever began the operation, even with no role left; and those with a role that grants its action.
    Initiator,
    /// Those with a role that grants its action: at the path, or wherever the role definition can be assigned.
    Definer,
    /// Those who may read a deployment's operations, whichever way the path is spelt.
    OperationsReader,
    /// Those who may read the activity log anywhere in the subscription, or outside any. They see what they may read.
    ActivityReader,
    /// Those with a role that grants `managementGroups/read`, whatever the path names beneath the group.
    TreeReader,
    /// Any caller of the tenant, as far as the pipeline goes. The handler judges their roles at each scope concerned.
    TreeWriter,
}

#[derive(Clone, Copy)]
pub enum Found {
    Route(&'static Route),
    WrongMethod,
    Nothing,
}

/// `None` if the path is a provider's to answer.
pub fn find(call: &Call) -> Option<Found> {
    let Call { path, verb, .. } = call;
    if let Some(section) = path.section()
        && call.gateway.providers.find_built_in(path.folded(section.namespace())).is_none()
    {
        let is_about_provider = section.end <= section.first_type() + 1
            && match path.folded(section.first_type()) {
                "" | "register" | "unregister" => true,
                "resourcetypes" | "providerpermissions" => providers::is_about_registry(call),
                "skus" => skus::are_declared_for(call),
                _ => false,
            };
        if !is_about_provider && !activity_log::is_in(path) {
            return None;
        }
    }
    let mut fitting = routes::ALL.iter().filter(|route| route.fits(path)).peekable();
    let otherwise = if fitting.peek().is_some() { Found::WrongMethod } else { Found::Nothing };
    Some(fitting.find(|route| route.verb == *verb).map_or(otherwise, Found::Route))
}

impl Route {
    pub async fn need(&self, call: &Call) -> Result<Need, ArmError> {
        Ok(match self.who {
            Who::Initiator if operations::was_begun_by_caller(call).await? => Need::Token,
            Who::Definer if authorization::definitions::is_callers_to_change(call).await? => Need::Token,
            Who::OperationsReader if call.rights().allow(deployments::operations::READ, &call.path) => Need::Token,
            Who::ActivityReader if activity_log::has_reader(call) => Need::Token,
            Who::TreeReader if call.rights().allow(management_groups::READ, &call.path) => Need::Token,
            Who::Granted
            | Who::Initiator
            | Who::Definer
            | Who::OperationsReader
            | Who::ActivityReader
            | Who::TreeReader => Need::Action,
            Who::Lister => Need::AnyRole(call.path.collection_scope()),
            Who::Member => Need::AnyRole(SUBSCRIPTION_DEPTH),
            Who::Tenant | Who::TreeWriter => Need::Token,
        })
    }

    fn fits(&self, path: &ArmPath) -> bool {
        let (pattern, start) = match (self.pattern.strip_prefix("{scope}"), self.pattern.strip_prefix("{container}")) {
            (Some(rest), _) if path.section().is_some() => (rest, path.scope_depth()),
            (_, Some(rest)) if path.subscription().is_some() => (rest, path.container_depth()),
            (_, Some(rest)) if path.management_group().is_some() => (rest, MANAGEMENT_GROUP_DEPTH),
            (None, None) => (self.pattern, 0),
            _ => return false,
        };
        let mut words = pattern.split('/').skip(1);
        let fits = |word: &str, position| word.starts_with('{') || word.eq_ignore_ascii_case(path.folded(position));
        (start..path.depth()).all(|position| words.next().is_some_and(|word| fits(word, position)))
            && words.next().is_none()
    }
}

impl Found {
    pub async fn answer(self, call: &Call) -> Answer {
        let path = &call.path;
        if call.verb != Verb::Read && may_carry_template(path) {
            call.make_confidential();
        }
        match self {
            Self::Route(route) => {
                if !matches!(route.who, Who::Initiator) {
                    version::required(call.query())?;
                }
                (route.handler)(call).await
            }
            Self::WrongMethod => {
                let message = format!("The method '{}' is not allowed on '{path}'.", call.head.method);
                let has_route = |verb: &Verb| routes::ALL.iter().any(|route| route.verb == *verb && route.fits(path));
                Err(Code::MethodNotAllowed.because(message).allowing(Verb::ALL.into_iter().filter(has_route)))
            }
            Self::Nothing if path.subscription().is_none() && path.section().is_none() => {
                Err(store::subscriptions::missing())
            }
            Self::Nothing => Err(deployments::unsupported(path).unwrap_or_else(|| {
                let message = format!("The resource type '{}' is not known at this scope.", path.resource_type());
                Code::InvalidResourceType.because(message)
            })),
        }
    }
}

fn may_carry_template(path: &ArmPath) -> bool {
    let kinds = ["deployments", "deploymentstacks", "templatespecs", "calculatetemplatehash"];
    path.namespace_key() == Some(RESOURCES)
        && path.section().is_some_and(|section| kinds.contains(&path.folded(section.first_type())))
}
