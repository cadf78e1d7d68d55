//! What must hold of policy and of the activity log.

use std::collections::BTreeMap;

use super::history::*;
use super::invariants::Judge;
use crate::support::*;

impl Judge<'_> {
    pub fn breaches_of_governance(&self) -> Vec<String> {
        [self.forbidden_by_policy(), self.writes_without_record(), self.records_without_end()].concat()
    }

    fn forbidden_by_policy(&self) -> Vec<String> {
        let is_forbidden =
            |id: &str, region, during| region != ALLOWED_REGION && self.is_bound_by("@policy", id, during);
        let puts = self
            .record
            .puts
            .iter()
            .filter(|put| is_forbidden(&put.id, put.region, self.judged_after(put)..put.arrived));
        // Any move so far may be the one that has brought it.
        let first_move = self.record.acts.iter().find(|act| act.id.ends_with("/moveresources") && !act.was_refused());
        let moved = self.record.estate.lives.iter().filter(|life| {
            life.act.is_none()
                && first_move.is_some_and(|first| is_forbidden(&life.id, life.region, first.sent..life.began))
        });
        let ids = puts.map(|put| &put.id).chain(moved.map(|life| &life.id));
        ids.map(|id| format!("{id} came to a region that a policy forbade")).collect()
    }

    fn writes_without_record(&self) -> Vec<String> {
        let Record { puts, deletes, other_writes, .. } = self.record;
        let others = other_writes.iter().map(|(method, arrival)| (method.as_str(), arrival));
        let writes = puts.iter().map(|it| ("PUT", it)).chain(deletes.iter().map(|it| ("DELETE", it))).chain(others);
        let mut lacking = BTreeMap::<_, isize>::new();
        for (method, Arrival { id, act, .. }) in writes {
            *lacking.entry(format!("{method} of {} for #{act}", id.trim_end_matches("/moveresources"))).or_default() +=
                1;
        }
        let text = |event: &Value, place| event.pointer(place).unwrap().as_str().unwrap().to_owned();
        for start in self.shown.events.iter().filter(|event| event["status"]["value"] == "Started") {
            let (method, id) = (text(start, "/httpRequest/method"), short_id(&text(start, "/resourceId")));
            *lacking.entry(format!("{method} of {id} for #{}", text(start, "/correlationId"))).or_default() -= 1;
        }
        lacking
            .into_iter()
            .filter(|(_, count)| *count > 0)
            .map(|(write, _)| format!("the {write} has no record"))
            .collect()
    }

    fn records_without_end(&self) -> Vec<String> {
        let with_status = |words: &'static [&str]| {
            self.shown.events.iter().filter(move |event| words.contains(&event["status"]["value"].as_str().unwrap()))
        };
        let has_end = |start: &&Value| {
            with_status(&["Succeeded", "Failed"]).any(|end| end["operationId"] == start["operationId"])
        };
        let open = with_status(&["Started"]).filter(|start| !has_end(start));
        open.map(|start| format!("the record of {} for #{} has no end", start["resourceId"], start["correlationId"]))
            .collect()
    }
}
