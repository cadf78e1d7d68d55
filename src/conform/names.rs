//! What the resources of a run are called, and how a type with one fixed name is checked.

use uuid::Uuid;

use super::probe::{Step, proceed_if};
use super::rules::Rule;
use super::trial::{Resource, Trial};
use crate::config::sample::SampleName;

/// With the random part, it is short, in lower case and without punctuation, to suit strict naming rules.
const PREFIX: &str = "cf";
const RANDOM_CHARACTERS: usize = 6;

impl Trial<'_> {
    pub fn is_singleton(&self) -> bool {
        matches!(self.subject.sample_name, Some(SampleName::Fixed(_)))
    }

    /// A name that the type allows. It is a new one each time, unless the type is a singleton.
    pub fn name(&self) -> String {
        match &self.subject.sample_name {
            Some(SampleName::Fixed(name)) => name.clone(),
            Some(SampleName::Prefix(prefix)) => with_random_end(prefix),
            None => random_name(),
        }
    }

    /// The id of a resource beside this one that does not exist. A singleton gives its own: see [`Self::free_name`].
    pub fn absent_sibling(&self, resource: &Resource) -> String {
        format!("{}/{}", resource.collection(), self.name())
    }

    /// Deletes a singleton, since no other name can stand for an absent one.
    pub async fn free_name(&self, resource: &Resource) -> Step {
        if !self.is_singleton() {
            return Ok(());
        }
        self.change(self.delete(&resource.id)).await?;
        proceed_if(!self.get(&resource.id).await?.is_success())
    }

    /// `consequence` completes "its name is fixed, so ...".
    pub fn skip_for_singleton(&self, rules: &[Rule], consequence: &str) {
        rules.iter().for_each(|&rule| self.skip(rule, &format!("its name is fixed, so {consequence}")));
    }
}

pub fn random_name() -> String {
    with_random_end(PREFIX)
}

fn with_random_end(prefix: &str) -> String {
    let random = Uuid::new_v4().into_bytes().into_iter().take(RANDOM_CHARACTERS);
    prefix.chars().chain(random.filter_map(|byte| char::from_digit(u32::from(byte) % 36, 36))).collect()
}
