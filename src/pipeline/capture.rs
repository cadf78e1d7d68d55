//! What the inspector is shown of a caller's request.

use http::StatusCode;
use serde_json::json;

use crate::arm::ArmError;
use crate::capture::{Insight, Kind};
use crate::gateway::exchange::{Exchange, Notes};
use crate::upstream::Reply;

pub fn keep(exchange: &Exchange, notes: &Notes, status: StatusCode, outcome: Option<Result<&Reply, &ArmError>>) {
    let (gateway, head, view) = (&exchange.gateway, &exchange.head, exchange.gateway.capture_view());
    let endpoint = notes.site.as_ref().map(|site| (site.provider.namespace.as_str(), &site.location));
    let mut summary = gateway.capture.summary(Kind::Request, exchange.started, endpoint, &exchange.correlation_id);
    summary.method = format!("{:.32}", head.method.as_str());
    summary.target = view.url(head.uri.path_and_query().map_or("", |target| target.as_str()));
    summary.status = Some(status.as_u16());

    let caller = notes.caller.as_ref().map(|caller| {
        let mut declared = gateway.config.dev.principals.iter();
        let declared = declared.find(|known| known.object_id.to_string() == caller.object_id);
        let name = declared.map_or(&caller.name, |known| &known.name);
        json!({ "name": name, "objectId": caller.object_id, "tenant": caller.tenant, "isUser": caller.is_user })
    });
    let (unexplained, rates) = (Insight::default(), &gateway.config.throttle);
    let insight = notes.insight.as_deref().unwrap_or(&unexplained);
    let throttle = notes.balance.map(|balance| {
        let (class, rate) = (balance.meter.class_name(), balance.meter.rate(rates));
        let shared = balance.shared.map(|left| [left, rates.shared(rate).burst]);
        json!({ "class": class, "own": [balance.own, rate.burst], "shared": shared })
    });
    // What passes without a caller is a sign-in.
    let shows_body = caller.is_some() && !exchange.is_confidential();
    let detail = json!({
        "caller": caller,
        "clientIp": exchange.client.ip,
        "action": notes.action,
        "access": insight.access,
        "policy": insight.policy,
        "throttle": throttle,
        "routing": insight.routing,
        "request": view.message(&head.headers, &insight.body, shows_body),
        "reply": outcome.and_then(Result::ok).map(|reply| view.message(reply.headers(), reply.body(), shows_body)),
        "error": outcome.and_then(Result::err).map(|error| view.error(error)),
    });
    gateway.capture.keep(summary, &detail);
}
