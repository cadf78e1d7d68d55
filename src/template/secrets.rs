//! Keeping secure values out of everything that is shown or stored in the clear.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::error::{Cause, Error};
use super::value::{Kind, Members, Value};

pub const HIDDEN: &str = "*****";
/// A shorter secret is hidden only where it stands as a word, or no message could be read.
const SHORT: usize = 4;
/// A longer secret is kept as overlapping pieces of this many bytes. So a search takes time in proportion to the text
/// alone, and also finds a secret that was cut short.
const PIECE: usize = 12;
/// Past this, which is about 6 MB of secrets, every text counts as one.
const MAX_PIECES: usize = 1 << 20;

/// The texts of secure values, to be found again in what a provider says, whatever their letter case.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Secrets {
    pieces: foldhash::HashSet<u128>,
    /// A bit for each length that a piece has.
    lengths: u16,
}

impl Secrets {
    pub fn of<'a>(values: impl IntoIterator<Item = &'a Value>) -> Self {
        let mut secrets = Self::default();
        secrets.add(values);
        secrets
    }

    /// Adds their secure parts. A part that they share is read once.
    pub fn add<'a>(&mut self, values: impl IntoIterator<Item = &'a Value>) {
        let (mut pending, mut seen) = (Vec::from_iter(values), foldhash::HashSet::default());
        while let Some(value) = pending.pop().filter(|_| !self.is_full()) {
            match value.kind() {
                _ if !value.holds_secure() || value.address().is_some_and(|address| !seen.insert(address)) => {}
                Kind::Text(text) => {
                    // A provider may quote the JSON that it was sent.
                    let json = value.to_json();
                    self.add_text(text);
                    self.add_text(&json[1..json.len() - 1]);
                }
                Kind::Int(_) | Kind::Float(_) => self.add_text(&value.to_json()),
                _ => pending.extend(value.parts()),
            }
        }
    }

    fn add_text(&mut self, text: &str) {
        let length = text.len().min(PIECE);
        if length > 0 {
            let windows = text.as_bytes().windows(length);
            self.pieces.extend(windows.clone().step_by(PIECE / 2).chain(windows.rev().take(1)).map(packed));
            self.lengths |= 1 << length;
        }
    }

    /// In pieces, of 16 bytes each.
    pub fn size(&self) -> usize {
        self.pieces.len()
    }

    fn is_full(&self) -> bool {
        self.pieces.len() > MAX_PIECES
    }

    /// Where pieces are in `text`, by their starts.
    fn find_in<'a>(&'a self, text: &'a str) -> impl Iterator<Item = Range<usize>> + 'a {
        let is_found = move |range: &Range<usize>| {
            let is_word = || {
                let (before, after) = (text.get(..range.start), text.get(range.end..));
                before.is_some_and(|before| !before.ends_with(char::is_alphanumeric))
                    && after.is_some_and(|after| !after.starts_with(char::is_alphanumeric))
            };
            self.lengths & 1 << range.len() != 0
                && text.as_bytes().get(range.clone()).is_some_and(|piece| self.pieces.contains(&packed(piece)))
                && (range.len() >= SHORT || is_word())
        };
        let starts = 0..if self.pieces.is_empty() { 0 } else { text.len() };
        let found =
            starts.filter_map(move |start| (1..=PIECE).rev().map(|length| start..start + length).find(is_found));
        self.is_full().then_some(0..text.len()).into_iter().chain(found)
    }

    fn are_in(&self, text: &str) -> bool {
        self.find_in(text).next().is_some()
    }

    pub fn scrub_text(&self, text: &str) -> String {
        let (mut scrubbed, mut done) = (Vec::new(), 0);
        for found in self.find_in(text) {
            if found.start >= done {
                scrubbed.extend(text.as_bytes()[done..found.start].iter().chain(HIDDEN.as_bytes()));
            }
            done = done.max(found.end);
        }
        scrubbed.extend(&text.as_bytes()[done..]);
        String::from_utf8_lossy(&scrubbed).into_owned()
    }

    /// Hides what is marked as secure, and the secrets in all other text.
    pub fn scrub(&self, value: &Value) -> Value {
        match value.kind() {
            _ if value.is_secure() => HIDDEN.into(),
            _ if self.pieces.is_empty() && !value.holds_secure() => value.clone(),
            Kind::Text(text) => self.scrub_text(text).into(),
            Kind::Int(_) | Kind::Float(_) if value.size() >= SHORT && self.are_in(&value.to_json()) => HIDDEN.into(),
            Kind::Object(object) => {
                let members = object.items.iter().map(|(name, own)| (self.scrub_text(name).into(), self.scrub(own)));
                members.collect::<Members>().into()
            }
            _ => value.map_parts(|part| self.scrub(part)),
        }
    }

    /// Marks the texts that have a secret in them, for a provider that gives back what it was sent.
    pub fn mark(&self, value: &Value) -> Value {
        match value.kind() {
            _ if self.pieces.is_empty() => value.clone(),
            Kind::Text(text) => value.clone().marked_if(self.are_in(text)),
            _ => value.map_parts(|part| self.mark(part)),
        }
    }

    /// An id is in every log and list. A name that was only computed from a secret, such as its hash, may be in one.
    pub(super) fn keep_out_of_id(&self, part: &Value) -> Result<(), Error> {
        match part.as_text().filter(|_| part.is_secure()) {
            Some(text) if self.are_in(text) => {
                Err(Cause::Template
                    .because("A secure string cannot be part of a resource's id, which is shown and logged"))
            }
            _ => Ok(()),
        }
    }
}

fn packed(piece: &[u8]) -> u128 {
    piece.iter().fold(1, |packed, byte| packed << 8 | u128::from(byte.to_ascii_lowercase()))
}

/// `value` with what is marked as secure hidden.
pub fn redacted(value: &Value) -> Value {
    Secrets::default().scrub(value)
}

/// For `#[serde(with)]`: a value, and the positions of its secure parts in the order in which they are written.
pub mod marked {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use super::Value;

    pub fn serialize<S: Serializer>(value: &Value, serializer: S) -> Result<S::Ok, S::Error> {
        fn collect(value: &Value, next: &mut usize, marks: &mut Vec<usize>) {
            marks.extend(value.is_secure().then_some(*next));
            *next += 1;
            value.parts().for_each(|part| collect(part, next, marks));
        }
        let mut marks = Vec::new();
        collect(value, &mut 0, &mut marks);
        (value, marks).serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Value, D::Error> {
        fn mark(value: &Value, next: &mut usize, marks: &[usize]) -> Value {
            let is_secure = marks.binary_search(next).is_ok();
            *next += 1;
            value.map_parts(|part| mark(part, next, marks)).marked_if(is_secure)
        }
        let (value, marks) = <(Value, Vec<usize>)>::deserialize(deserializer)?;
        Ok(if marks.is_empty() { value } else { mark(&value, &mut 0, &marks) })
    }
}
