//! `templateLink` and `parametersLink`, which lead only where the operator allows.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};
use url::Url;

use super::off_thread;
use crate::arm::{ArmError, Code};
use crate::config::value::HttpUrl;
use crate::gateway::call::Call;
use crate::gateway::door::TemplateLink;
use crate::template::request::Link;
use crate::template::{MAX_SIZE, Value, json};
use crate::upstream::document::Service;

/// For all the links of one request.
const PATIENCE: Duration = Duration::from_secs(30);
const MAX_LINKS: usize = 200;
const MAX_BYTES: usize = 8 * MAX_SIZE;

/// The files that one request has fetched.
#[derive(Default)]
pub struct Fetched {
    files: HashMap<HttpUrl, Value>,
    bytes: usize,
}

impl Fetched {
    /// `base` is where the template came from that has this link. No error quotes a query, which may be a signature.
    pub async fn get(
        &mut self,
        call: &Call,
        link: &Link,
        base: Option<&TemplateLink>,
    ) -> Result<(Value, TemplateLink), ArmError> {
        let (url, resolved) = resolve(link, base)?;
        let settings = &call.gateway.config.deployments;
        if !settings.link_origins.iter().any(|origin| origin.origin_text() == url.origin_text()) {
            return Err(refusal(format_args!(
                "Links to '{}' are not allowed. Send the file's content in the request, or have the gateway's operator add \
                 that origin to deployments.link_origins",
                url.origin_text()
            )));
        }
        let file = match self.files.get(&url) {
            Some(file) => file.clone(),
            None => self.fetch(call, url).await?,
        };
        match (&link.content_version, file.get("contentVersion").and_then(Value::as_text)) {
            (Some(wanted), found) if found != Some(wanted) => Err(refusal(format_args!(
                "The file at '{}' does not have the contentVersion that its link asks for",
                shown(&resolved)
            ))),
            _ => Ok((file, resolved)),
        }
    }

    async fn fetch(&mut self, call: &Call, url: HttpUrl) -> Result<Value, ArmError> {
        if self.files.len() == MAX_LINKS || self.bytes > MAX_BYTES {
            return Err(refusal(format_args!("One request can link to at most {MAX_LINKS} files, of 32 MB in all")));
        }
        let place = format!("{}{}", url.origin_text(), url.path());
        let service = Service {
            url: &url,
            roots: call.gateway.config.deployments.roots.as_ref(),
            is_outside: !url.is_loopback(),
        };
        let deadline: Instant = call.started + PATIENCE;
        let fetched = timeout_at(deadline, service.get_within_origin(MAX_SIZE)).await;
        let bytes = fetched.unwrap_or_else(|_| Err("the request's links took more than 30 seconds".to_owned()));
        let bytes =
            bytes.map_err(|cause| refusal(format_args!("The file at '{place}' could not be fetched: {cause}")))?;
        self.bytes += bytes.len();
        let parse = move || json::parse(str::from_utf8(&bytes).map_err(|_| "It is not UTF-8")?);
        let file = off_thread(call, parse).await?;
        let file = file.map_err(|cause| refusal(format_args!("The file at '{place}' is not JSON: {cause}")))?;
        self.files.insert(url, file.clone());
        Ok(file)
    }
}

/// Without its query.
pub fn shown(link: &TemplateLink) -> &str {
    link.uri.split('?').next().unwrap_or_default()
}

fn resolve(link: &Link, base: Option<&TemplateLink>) -> Result<(HttpUrl, TemplateLink), ArmError> {
    let (url, query) = match base.filter(|_| link.is_relative) {
        Some(base) => {
            (Url::parse(&base.uri).and_then(|url| url.join(&link.address)), link.query.as_ref().or(base.query.as_ref()))
        }
        None if link.is_relative => {
            return Err(refusal("A relativePath needs a template that was itself given by a link"));
        }
        None => (Url::parse(&link.address), link.query.as_ref()),
    };
    let mut url = url.map_err(|error| refusal(format_args!("The link is not a URL: {error}")))?;
    url.set_fragment(None);
    let resolved = TemplateLink { uri: url.to_string(), query: query.cloned() };
    let queries: Vec<_> = url.query().into_iter().chain(query.map(|query| query.trim_start_matches('?'))).collect();
    let query = Some(queries.join("&")).filter(|query| !query.is_empty());
    url.set_query(query.as_deref());
    let url = HttpUrl::try_from(String::from(url))
        .map_err(|_| refusal("A link must be an https URL with no user name or password"))?;
    Ok((url, resolved))
}

fn refusal(reason: impl std::fmt::Display) -> ArmError {
    Code::InvalidContentLink.because(format!("{reason}."))
}
