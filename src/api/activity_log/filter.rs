//! The activity log's `$filter`: comparisons joined by `and`. Clients leave the quotes off times and some names.

use crate::arm::ArmError;
use crate::arm::clock::Timestamp;
use crate::arm::filter::invalid;
use crate::arm::name::fold;
use crate::arm::query::Query;
use crate::store::activity::{Activity, Event, Index};
use crate::template::parse_time;

pub struct Filter {
    /// Both are included.
    pub from: Timestamp,
    pub to: Timestamp,
    /// All must hold.
    wanted: Vec<Index>,
    levels: Option<String>,
}

impl Filter {
    pub fn read(query: Query<'_>) -> Result<Self, ArmError> {
        let mut filter = Self { from: Timestamp::default(), to: Timestamp(i64::MAX), wanted: Vec::new(), levels: None };
        let words = words_of(&query.single("$filter")?.unwrap_or_default())?;
        for (position, clause) in words.chunks(4).enumerate() {
            match clause {
                [name, operator, value] => filter.add(name, operator, value)?,
                [name, operator, value, and] if and.eq_ignore_ascii_case("and") && words.len() > 4 * (position + 1) => {
                    filter.add(name, operator, value)?;
                }
                _ => {
                    return Err(invalid(
                        "write it like eventTimestamp ge '2026-01-31T10:00:00Z' and resourceGroupName eq 'name'",
                    ));
                }
            }
        }
        Ok(filter)
    }

    fn add(&mut self, name: &str, operator: &str, value: &str) -> Result<(), ArmError> {
        let time = || {
            let time = parse_time(value).ok_or_else(|| invalid(format_args!("'{value:.80}' is not a time")))?;
            Ok::<_, ArmError>(Timestamp(time.unix_timestamp() * 1000 + i64::from(time.millisecond())))
        };
        let text = fold(value);
        match (fold(name).as_str(), fold(operator).as_str()) {
            ("eventtimestamp", "ge") => self.from = self.from.max(time()?),
            ("eventtimestamp", "le") => self.to = self.to.min(time()?),
            ("resourcegroupname", "eq") => self.wanted.push(Index::Group(text)),
            ("resourceuri" | "resourceid", "eq") => {
                self.wanted.push(Index::Resource(format!("/{}", text.trim_matches('/'))))
            }
            ("resourceprovider", "eq") => self.wanted.push(Index::Provider(text)),
            ("correlationid", "eq") => self.wanted.push(Index::Correlation(text)),
            ("caller", "eq") => self.wanted.push(Index::Caller(text)),
            ("status", "eq") => self.wanted.push(Index::Status(text)),
            ("levels", "eq") => self.levels = Some(text),
            // Every event is in the one channel, `Operation`.
            ("eventchannels", "eq") => {}
            _ => {
                return Err(invalid(format_args!(
                    "'{name:.80} {operator:.8}' is not supported; use eventTimestamp with ge or le, or else eq with \
                     resourceGroupName, resourceUri, resourceProvider, correlationId, caller, status or levels"
                )));
            }
        }
        Ok(())
    }

    pub fn best_index(&self) -> Index {
        let is_kept =
            |index: &&Index| !matches!(index, Index::Status(status) if status == "started" || status == "succeeded");
        self.wanted.iter().filter(is_kept).min().cloned().unwrap_or(Index::Owner)
    }

    pub fn admits(&self, row: &Activity) -> bool {
        self.wanted.iter().all(|index| match index {
            Index::Correlation(id) => fold(&row.correlation_id) == *id,
            Index::Resource(id) => fold(&row.scope) == *id,
            Index::Group(name) => row.group().is_some_and(|own| fold(own) == *name),
            Index::Caller(name) => fold(row.caller()) == *name,
            Index::Provider(name) => fold(row.provider()) == *name,
            Index::Status(_) | Index::Owner => true,
        })
    }

    pub fn admits_event(&self, row: &Activity, event: &Event) -> bool {
        let is_other = |index: &Index| matches!(index, Index::Status(status) if !event.status.as_str().eq_ignore_ascii_case(status));
        let level = super::render::level(row, event);
        !self.wanted.iter().any(is_other)
            && self
                .levels
                .as_ref()
                .is_none_or(|levels| levels.split(',').any(|own| own.trim().eq_ignore_ascii_case(level)))
    }
}

/// Parted by spaces, but for those between quotes. A quote within quotes is written twice.
fn words_of(text: &str) -> Result<Vec<String>, ArmError> {
    let (mut words, mut letters) = (Vec::new(), text.chars().peekable());
    while let Some(first) = letters.find(|letter| !letter.is_whitespace()) {
        let mut word = String::new();
        if first != '\'' {
            word.extend([first].into_iter().chain(letters.by_ref().take_while(|letter| !letter.is_whitespace())));
            words.push(word);
            continue;
        }
        loop {
            match letters.next().ok_or_else(|| invalid("a quote is not closed"))? {
                '\'' if letters.next_if_eq(&'\'').is_none() => break,
                letter => word.push(letter),
            }
        }
        words.push(word);
    }
    Ok(words)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(16), failure_persistence: None, ..Config::default() })]

        #[test]
        fn quoted_text_comes_back_as_one_word(text in "[a' é]{0,12}", bare in "[a-z:.]{1,8}") {
            let written = format!(" {bare}  '{}' {bare}", text.replace('\'', "''"));
            prop_assert_eq!(words_of(&written).unwrap(), [bare.clone(), text, bare]);
        }
    }
}
