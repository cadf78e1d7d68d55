//! What a provider really holds, and held at any earlier time.

use std::time::Duration;

/// Since the round began.
pub type Time = Duration;

#[derive(Default)]
pub struct Estate {
    pub lives: Vec<Life>,
    pub lines: Vec<(Time, String)>,
}

/// One resource under one id, from its creation or arrival to its deletion or departure.
#[derive(Clone)]
pub struct Life {
    pub id: String,
    pub region: &'static str,
    pub began: Time,
    pub ended: Option<Time>,
    /// The request that made it, unless it was moved here.
    pub act: Option<usize>,
    /// Its `provisioningState` from each time on.
    pub states: Vec<(Time, &'static str)>,
}

pub fn is_within(id: &str, scope: &str) -> bool {
    id.strip_prefix(scope).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl Life {
    pub fn spans(&self, time: Time) -> bool {
        self.began <= time && self.ended.is_none_or(|ended| time < ended)
    }

    pub fn state_at(&self, time: Time) -> &'static str {
        self.states.iter().rfind(|(since, _)| *since <= time).map_or("Succeeded", |(_, state)| state)
    }
}

impl Estate {
    pub fn held_at(&self, time: Time) -> impl Iterator<Item = &Life> {
        self.lives.iter().filter(move |life| life.spans(time))
    }

    pub fn find(&self, region: &str, id: &str, time: Time) -> Option<&Life> {
        self.held_at(time).find(|life| life.region == region && life.id == id)
    }

    pub fn holds_within(&self, region: &str, scope: &str, time: Time) -> bool {
        self.held_at(time).any(|life| life.region == region && is_within(&life.id, scope))
    }

    pub fn put(&mut self, region: &'static str, id: &str, state: &'static str, act: Option<usize>, now: Time) {
        if self.find(region, id, now).is_none() {
            self.lines.push((now, format!("        {region} now holds {id}")));
            self.lives.push(Life { id: id.to_owned(), region, began: now, ended: None, act, states: Vec::new() });
        }
        self.set_state(region, id, state, now);
    }

    pub fn set_state(&mut self, region: &str, id: &str, state: &'static str, now: Time) {
        let is_it = |life: &&mut Life| life.region == region && life.id == id && life.ended.is_none();
        self.lives.iter_mut().filter(is_it).for_each(|life| life.states.push((now, state)));
    }

    /// Takes the children in the same region along. Returns the ids.
    pub fn remove(&mut self, region: &str, id: &str, now: Time) -> Vec<String> {
        let mut removed = Vec::new();
        for life in &mut self.lives {
            if life.region == region && life.ended.is_none() && is_within(&life.id, id) {
                life.ended = Some(now);
                self.lines.push((now, format!("        {region} no longer holds {}", life.id)));
                removed.push(life.id.clone());
            }
        }
        removed
    }
}
