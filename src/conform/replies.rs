//! The rules for every reply, and for the links in one.

use http::header::{CONTENT_TYPE, DATE};
use serde_json::Value;
use url::{Position, Url};

use super::exchange::Exchange;
use super::probe::{Probe, lacks};
use super::rules::Rule;
use crate::arm::header::{CLIENT_REQUEST_ID, REQUEST_ID};

impl Probe<'_> {
    pub fn check_reply(&self, reply: &Exchange) {
        self.expect_none(Rule::ReplyArrives, None::<&str>, reply);
        self.expect_none(Rule::ReplySize, None::<&str>, reply);
        if reply.is_unsupported() {
            return;
        }
        let request_id = reply.header(&REQUEST_ID);
        self.expect(Rule::HeaderRequestId, request_id.is_some(), reply, "the reply has no x-ms-request-id");
        if let Some(id) = request_id {
            let is_new = self.endpoint.request_ids.borrow_mut().insert(format!("{id:.200}"));
            self.expect(Rule::HeaderUniqueId, is_new, reply, "an earlier reply had the same x-ms-request-id");
        }
        let echo = reply.header(&CLIENT_REQUEST_ID).zip(reply.sent.headers.get(CLIENT_REQUEST_ID));
        let is_echoed = echo.is_some_and(|(echo, sent)| echo.as_bytes().eq_ignore_ascii_case(sent.as_bytes()));
        self.expect(Rule::HeaderClientId, is_echoed, reply, "the reply lacks the request's x-ms-client-request-id");
        let is_dated = reply.header(&DATE).is_some_and(|date| httpdate::parse_http_date(date).is_ok());
        self.expect(Rule::HeaderDate, is_dated, reply, "the reply has no Date like 'Tue, 15 Nov 1994 08:12:31 GMT'");
        if !reply.body.is_empty() {
            let media_type = reply.header(&CONTENT_TYPE).and_then(|value| value.split(';').next());
            let is_json = media_type.is_some_and(|name| name.trim().eq_ignore_ascii_case("application/json"));
            self.expect(Rule::HeaderContentType, is_json, reply, "the body is not labelled application/json");
        }
        if reply.status >= 400 {
            self.expect_none(Rule::ErrorEnvelope, error_fault(&reply.json["error"]), reply);
        }
    }

    /// The path and query to follow a link with. Whatever host it names, those go to this endpoint.
    pub fn read_link(&self, reply: &Exchange, link: &str) -> Option<String> {
        let origin = self.origin();
        let referer = Url::parse(&[origin, &reply.sent.request.target].concat()).ok()?;
        let Some(url) = referer.join(link).ok().filter(|url| matches!(url.scheme(), "http" | "https")) else {
            self.expect(Rule::LinkOrigin, false, reply, &format!("the link '{link}' is not an HTTP URL"));
            return None;
        };
        let follows_referer = url.origin() == referer.origin();
        let is_public = follows_referer || url.origin() == self.run.origin.origin();
        let mut own_urls = self.run.provider.endpoints.iter().flat_map(|endpoint| &endpoint.urls);
        let own = own_urls.find(|own| !is_public && own.host() == url.host() && own.port() == url.port());
        let problem = format!("the link '{link}' does not start with {origin}, as the request's referer does");
        if self.expect(Rule::LinkOrigin, is_public || own.is_some(), reply, &problem) {
            self.expect(Rule::LinkReferer, follows_referer && Url::parse(link).is_ok(), reply, &problem);
        }
        let target = &url[Position::BeforePath..Position::AfterQuery];
        let inner = own.and_then(|own| target.strip_prefix(own.base_path())).filter(|inner| inner.starts_with('/'));
        Some(inner.unwrap_or(target).to_owned())
    }
}

fn error_fault(error: &Value) -> Option<String> {
    let required = ["code", "message"];
    if let Some(name) = lacks(error, &required) {
        return Some(format!("the body has no string at error.{name}"));
    }
    match &error["details"] {
        Value::Null => None,
        Value::Array(details) => {
            let name = details.iter().find_map(|detail| lacks(detail, &required))?;
            Some(format!("an entry of error.details has no {name}"))
        }
        _ => Some("error.details is not an array".to_owned()),
    }
}
