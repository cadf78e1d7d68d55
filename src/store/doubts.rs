//! Resources that their providers do not show, and that are not proven to be gone.

use serde::{Deserialize, Serialize};

use super::sql::{StoreError, Tx};
use crate::arm::ArmPath;
use crate::arm::clock::Timestamp;
use crate::arm::name::keyword_enum;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Doubt {
    pub reason: Reason,
    /// When this became the reason.
    pub since: Timestamp,
    /// When the provider first said that it does not hold the resource.
    pub first_not_found: Option<Timestamp>,
}

keyword_enum! {
    pub enum Reason {
        /// The provider has said that it does not hold the resource, and must say so again.
        NotFound = "not_found",
        Bare404 = "bare_404",
        UnknownType = "unknown_type",
        NoAnswer = "no_answer",
        /// A late write has left it in one region, while the index has its name in another.
        OtherRegion = "other_region",
    }
}

#[derive(Deserialize)]
struct Doubted {
    #[serde(alias = "resource")]
    id: ArmPath,
    doubt: Option<Doubt>,
}

impl Reason {
    pub const ALL: [Self; 5] = [Self::NotFound, Self::Bare404, Self::UnknownType, Self::NoAnswer, Self::OtherRegion];
}

impl Doubt {
    pub fn continued(earlier: Option<Self>, reason: Reason, now: Timestamp) -> Self {
        Self {
            reason,
            since: earlier.filter(|earlier| earlier.reason == reason).map_or(now, |earlier| earlier.since),
            first_not_found: earlier
                .and_then(|earlier| earlier.first_not_found)
                .or((reason == Reason::NotFound).then_some(now)),
        }
    }
}

impl Tx<'_> {
    /// Oldest first. A doubt is kept in the resource's row, or in the job if it has none. Each has a job, so the cost
    /// does not grow with the index.
    pub fn doubts(&mut self) -> Result<Vec<(ArmPath, Doubt)>, StoreError> {
        let select = r#"SELECT doc FROM resources WHERE key IN (SELECT subject FROM jobs) AND doc LIKE '%"doubt":{%'
                        UNION ALL SELECT doc FROM jobs WHERE doc LIKE '%"doubt":{%'"#;
        let docs = self.docs::<Doubted>(select, &[])?;
        let mut doubts: Vec<_> = docs.into_iter().filter_map(|doc| Some((doc.id, doc.doubt?))).collect();
        doubts.sort_by_key(|(_, doubt)| doubt.since);
        Ok(doubts)
    }
}
