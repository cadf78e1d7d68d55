//! One resource with the rules that bind it.

use std::sync::Arc;

use foldhash::HashSet;
use serde_json::json;

use crate::arm::name::fold;
use crate::arm::path::{FEATURES, GROUP_DEPTH, RESOURCES, SUBSCRIPTION_DEPTH};
use crate::arm::tags::{self, Tags};
use crate::arm::{ArmError, ArmPath};
use crate::config::registry::Shape;
use crate::gateway::call::Call;
use crate::gateway::exchange::Exchange;
use crate::policy::{self, Effect, InForce, Policies, Request, Rule, Step, Verdict, member};
use crate::store::groups::{self, Group};
use crate::store::subscriptions::SubscriptionView;
use crate::template::{Budget, Value};

/// What a thread that serves requests may spend on one resource. Rules that need more run on another.
const QUICK_WORK: usize = 20_000;
const MAX_EXPLAINED: usize = 50;

/// The policies of one subscription, for one request.
#[derive(Clone)]
pub struct InScope {
    exchange: Arc<Exchange>,
    view: Arc<SubscriptionView>,
    policies: Arc<[Arc<Policies>]>,
}

pub struct Case {
    in_scope: InScope,
    rules: Vec<Arc<Rule>>,
    indexing: Indexing,
    request: Request,
}

/// Whether rules in the mode `Indexed` judge a resource.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Indexing {
    Tracked,
    /// Its provider declares no types, so only a location shows that it is of such a type.
    IfLocated,
    Never,
}

impl InScope {
    pub async fn of(call: &Call, view: &Arc<SubscriptionView>) -> Result<Self, ArmError> {
        let policies = call.gateway.store.policies(view).await?.into();
        Ok(Self { exchange: Arc::clone(&call.exchange), view: Arc::clone(view), policies })
    }

    pub fn has_effect(&self, effect: Effect) -> bool {
        self.in_force().has_effect(effect)
    }

    pub fn case(&self, id: &ArmPath, is_wanted: impl Fn(&Rule) -> bool) -> Case {
        let provider = id.namespace_key().and_then(|key| self.exchange.gateway.providers.get(key));
        let indexing = match provider {
            Some(own) if matches!(own.shape(id), Shape::TrackedResource(_)) => Indexing::Tracked,
            Some(own) if own.types.is_empty() && id.ends_in_name() => Indexing::IfLocated,
            _ => Indexing::Never,
        };
        let is_judged = match id.namespace_key() {
            Some(namespace) => provider.is_some() || ![RESOURCES, FEATURES].contains(&namespace),
            None => id.depth() == id.container_depth(),
        };
        let resource_type = id.resource_type();
        let mut rules = self.in_force().rules_for(id, &fold(&resource_type), indexing != Indexing::Never, None);
        rules.retain(|rule| is_judged && is_wanted(rule));
        let aliases =
            provider.and_then(|own| own.type_of(id)).map(|own| Arc::clone(&own.alias_steps)).unwrap_or_default();
        let request = Request { id: id.clone(), resource_type, aliases, body: Value::NULL, facts: Value::NULL };
        Case { in_scope: self.clone(), rules, indexing, request }
    }

    fn in_force(&self) -> InForce<'_> {
        InForce { policies: &self.policies, ancestors: &self.view.ancestors }
    }
}

impl Case {
    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    pub fn keep(&mut self, is_wanted: impl Fn(&Rule) -> bool) {
        self.rules.retain(|rule| is_wanted(rule));
    }

    /// For a call that changes nothing else.
    pub(super) fn keep_those_for_tags(&mut self) {
        let is_among_facts = self.is_among_facts();
        let has_alias_of_tags = self.request.aliases.iter().any(|(_, steps)| steps.first().is_some_and(Step::is_tags));
        self.keep(|rule| {
            rule.concerns_tags() || (is_among_facts && rule.needs_facts()) || (has_alias_of_tags && rule.needs_body())
        });
    }

    pub(super) fn needs_only_id(&self) -> bool {
        let is_enough = |rule: &Arc<Rule>| rule.needs_only_id() && !(self.is_among_facts() && rule.needs_facts());
        self.is_empty() || (self.rules.iter().all(is_enough) && !self.depends_on_location())
    }

    /// Whether `resourceGroup()` or `subscription()` gives the very thing that is judged.
    fn is_among_facts(&self) -> bool {
        self.request.id.depth() == self.request.id.container_depth()
    }

    pub(super) fn needs_body(&self) -> bool {
        self.rules.iter().any(|rule| rule.needs_body())
    }

    pub(super) fn is_tracked(&self) -> bool {
        self.indexing == Indexing::Tracked
    }

    /// Fails with the denial, if there is one. `resource` is as it would be.
    pub(super) async fn judge(mut self, resource: Value, api_version: &str) -> Result<Verdict, ArmError> {
        let group = self.group(&resource).await?;
        self.prepare(resource, group, api_version);
        let verdict = self.evaluate().await?;
        self.conclude(verdict)
    }

    /// Like [`Self::judge`] for a call that may come, so it leaves no record. `planned_group` may not exist yet.
    pub async fn predict(
        mut self,
        resource: Value,
        planned_group: Option<Value>,
        api_version: &str,
    ) -> Result<Option<ArmError>, ArmError> {
        let group = if planned_group.is_some() { planned_group } else { self.group(&resource).await.ok().flatten() };
        if group.is_none() && self.request.id.group().is_some() {
            self.keep(|rule| !rule.needs_facts());
        }
        self.prepare(resource, group, api_version);
        Ok(policy::denial(&self.request.id, &self.evaluate().await?.findings))
    }

    /// For the new tags of a group, or else of the subscription, within their transaction. Gives them as the rules
    /// leave them.
    pub fn judge_tags(mut self, group: Option<&Group>, tags: Tags, api_version: &str) -> Result<Tags, ArmError> {
        self.keep_those_for_tags();
        let resource = group.map_or_else(|| Value::object([]), shown_to_rules).with("tags", Some(json!(tags).into()));
        self.prepare(resource.clone(), group.map(|_| resource), api_version);
        let verdict = Verdict::of(&self.rules, self.request.clone(), &Budget::of(10 * QUICK_WORK));
        let changed = self.conclude(verdict)?.body.get("tags").map(Value::to_serde).unwrap_or_default();
        Ok(changed.as_object().map(tags::as_text).unwrap_or_default())
    }

    fn depends_on_location(&self) -> bool {
        self.in_scope.in_force().depends_on_location(&self.rules)
            || (self.indexing == Indexing::IfLocated && self.rules.iter().any(|rule| rule.is_indexed()))
    }

    /// The result of `resourceGroup()`, if a rule may want it. For a group, that is the group as it would be.
    async fn group(&self, resource: &Value) -> Result<Option<Value>, ArmError> {
        let id = &self.request.id;
        let Some(name) = id.group().filter(|_| self.rules.iter().any(|rule| rule.needs_facts())) else {
            return Ok(None);
        };
        if id.depth() == GROUP_DEPTH {
            let tags = resource.given("tags").cloned().unwrap_or_else(|| Value::object([]));
            return Ok(Some(
                resource.with("id", Some(id.id().into())).with("name", Some(name.into())).with("tags", Some(tags)),
            ));
        }
        let group = self.in_scope.exchange.gateway.store.group(id.key_to(GROUP_DEPTH)).await?;
        group.as_deref().map(shown_to_rules).ok_or_else(|| groups::not_found(id)).map(Some)
    }

    fn prepare(&mut self, resource: Value, group: Option<Value>, api_version: &str) {
        let Request { id, resource_type, .. } = &self.request;
        if self.depends_on_location() {
            let written = member(&resource, "location").map(|(_, own)| own);
            let is_located = written.is_some_and(|own| !own.is_null() && own.as_text() != Some(""));
            let is_indexed = self.is_tracked() || (self.indexing == Indexing::IfLocated && is_located);
            let location = written.and_then(Value::as_text).unwrap_or_default();
            let selected = self.in_scope.in_force().rules_for(id, &fold(resource_type), is_indexed, Some(location));
            let selected: HashSet<_> = selected.iter().map(Arc::as_ptr).collect();
            self.rules.retain(|rule| selected.contains(&Arc::as_ptr(rule)));
        }
        if self.rules.iter().any(|rule| rule.needs_facts()) {
            let SubscriptionView { record, tags, .. } = &*self.in_scope.view;
            let is_judged = id.depth() == SUBSCRIPTION_DEPTH;
            let tags = resource.get("tags").filter(|_| is_judged).map_or_else(|| json!(tags), Value::to_serde);
            let subscription = json!({
                "id": id.key_to(SUBSCRIPTION_DEPTH),
                "subscriptionId": record.subscription.id,
                "tenantId": record.subscription.tenant,
                "displayName": record.subscription.name,
                "tags": tags,
            });
            let facts = json!({ "subscription": subscription, "requestContext": { "apiVersion": api_version } });
            self.request.facts = Value::from(facts).with("resourceGroup", group);
        }
        self.request.body = resource;
    }

    async fn evaluate(&self) -> Result<Verdict, ArmError> {
        {
            let budget = Budget::of(QUICK_WORK);
            let verdict = Verdict::of(&self.rules, self.request.clone(), &budget);
            if budget.left() > 0 {
                return Ok(verdict);
            }
        }
        let (rules, request, InScope { exchange, view, .. }) =
            (self.rules.clone(), self.request.clone(), &self.in_scope);
        let evaluate = move || Verdict::of(&rules, request, &Budget::default());
        exchange.gateway.deployments.evaluate(view.record.subscription.id, evaluate).await
    }

    fn conclude(&self, verdict: Verdict) -> Result<Verdict, ArmError> {
        let (exchange, id, findings) = (&self.in_scope.exchange, &self.request.id, &verdict.findings);
        exchange.explain(|insight| {
            // Those with something to say come first.
            let spoken: HashSet<_> = findings.iter().map(|finding| Arc::as_ptr(&finding.rule)).collect();
            let silent = self.rules.iter().filter(|rule| !spoken.contains(&Arc::as_ptr(rule)));
            let rules = findings.iter().map(|finding| &finding.rule).chain(silent);
            let room = MAX_EXPLAINED.saturating_sub(insight.policy.len());
            insight.policy.extend(rules.take(room).map(|rule| policy::describe(rule, findings)));
        });
        exchange.record_findings(id, findings);
        policy::denial(id, findings).map_or(Ok(verdict), Err)
    }
}

pub(super) fn shown_to_rules(group: &Group) -> Value {
    let Group { id, location, tags, managed_by, .. } = group;
    json!({ "id": id, "name": id.name(), "location": location, "tags": tags, "managedBy": managed_by }).into()
}
