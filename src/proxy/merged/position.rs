//! How far a merged list has got. This is what its `$skipToken` holds.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD;
use serde::{Deserialize, Serialize};

use crate::arm::query::SKIP_TOKEN;
use crate::arm::{ArmError, Code, Location};
use crate::config::registry::ResourceType;
use crate::gateway::call::Call;
use crate::gateway::providers::{Hosted, Site};
use crate::proxy::listing::{Mark, Trail};

/// Few enough to leave the token in the link.
const RECENT_REMEMBERED: usize = 100;
const UNINDEXED_REMEMBERED: usize = 4096;

#[derive(Serialize, Deserialize)]
pub struct Position {
    /// The query that began the list. Later calls may differ in `$top`, and a page must not.
    pub first_query: String,
    /// One for each endpoint that has more to give.
    pub cursors: Vec<Cursor>,
    /// The last items shown, since a provider's pages may overlap.
    pub recent: Marks,
    /// Items shown that the index cannot assign to one endpoint.
    pub unindexed: Marks,
}

#[derive(Serialize, Deserialize)]
pub struct Cursor {
    pub location: Location,
    /// The query of the provider's page, unless that is its first.
    pub query: Option<String>,
    /// What has been shown of a page that had to be split.
    pub shown: Marks,
    /// The items and bytes that the page is likely to add.
    pub expected: (usize, usize),
    /// Pages in a row that had nothing that the index knows.
    pub unindexed_pages: u32,
    pub trail: Trail,
}

/// Oldest first.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Marks(pub Vec<Mark>);

impl Position {
    pub async fn start(call: &Call, provider: &Hosted, declared: &ResourceType) -> Result<Self, ArmError> {
        let type_key = format!("{}/{}", provider.key, declared.parts.join("/"));
        let regions = call.gateway.store.regions(&type_key, call.path.key_to(call.path.collection_scope())).await?;
        let mut sites: Vec<&Site> = Vec::new();
        for location in regions.iter() {
            let site = site_at(provider, location)?;
            if sites.iter().all(|other| other.endpoint_id != site.endpoint_id) {
                sites.push(site);
            }
        }
        let cursor = |site: &Site| Cursor {
            location: site.location.clone(),
            query: None,
            shown: Marks::default(),
            expected: (0, 0),
            unindexed_pages: 0,
            trail: Trail::default(),
        };
        Ok(Self {
            first_query: call.query().without(SKIP_TOKEN),
            cursors: sites.into_iter().map(cursor).collect(),
            recent: Marks::default(),
            unindexed: Marks::default(),
        })
    }

    /// What the next page starts from, if there is one.
    pub fn remainder(mut self) -> Option<Self> {
        self.recent.keep_newest(RECENT_REMEMBERED);
        self.unindexed.keep_newest(UNINDEXED_REMEMBERED);
        if self.cursors.iter().all(|cursor| cursor.query.is_some()) {
            self.first_query.clear();
        }
        (!self.cursors.is_empty()).then_some(self)
    }
}

pub fn site_at<'a>(provider: &'a Hosted, location: &Location) -> Result<&'a Arc<Site>, ArmError> {
    provider.site(location).ok_or_else(|| {
        Code::ProviderError.because(format!(
            "The list has resources in '{location}', where the provider '{}' no longer has an endpoint.",
            provider.namespace
        ))
    })
}

impl Marks {
    pub fn keep_newest(&mut self, count: usize) {
        self.0.drain(..self.0.len().saturating_sub(count));
    }
}

impl From<Marks> for String {
    fn from(marks: Marks) -> Self {
        BASE64_STANDARD_NO_PAD.encode(marks.0.into_iter().flat_map(Mark::to_be_bytes).collect::<Vec<_>>())
    }
}

impl TryFrom<String> for Marks {
    type Error = base64::DecodeError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let bytes = BASE64_STANDARD_NO_PAD.decode(text)?;
        Ok(Self(bytes.as_chunks().0.iter().copied().map(Mark::from_be_bytes).collect()))
    }
}
