//! Holding whole bodies in memory, within a cap and a shared budget.

use std::io::Read;
use std::sync::Arc;

use bytes::Bytes;
use flate2::read::{MultiGzDecoder, ZlibDecoder};
use http::header::CONTENT_ENCODING;
use http::{HeaderMap, HeaderValue};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};

use super::share::{Party, Shares};
use super::spare;

/// Bodies up to this size are not counted, so that small calls still work when the budget is spent.
pub const SMALL_BODY: usize = 32 * 1024;

/// Counts the bytes of large bodies that are held at once.
#[derive(Clone, Default)]
pub struct Budget(Arc<Accounts>);

#[derive(Default)]
struct Accounts {
    /// By the subscription that a body is for.
    held: Shares,
    /// By the endpoint that is still sending it.
    arriving: Shares,
}

/// The bounds on one body.
#[derive(Clone, Copy)]
pub struct Allowance<'a> {
    pub max_size: usize,
    pub budget: &'a Budget,
    pub budget_size: usize,
    pub party: Party,
}

#[derive(Debug, thiserror::Error)]
pub enum BodyError {
    #[error("the body is over the size limit")]
    TooLarge,
    #[error("the memory budget for bodies is spent")]
    OverBudget,
    #[error("the body is cut off or malformed: {0}")]
    Broken(String),
}

/// The content codings that the gateway can read.
pub enum Coding {
    Identity,
    Gzip,
    Deflate,
}

/// A buffer that gives its share of the budget back when the last reference to it goes.
struct Held {
    bytes: Vec<u8>,
    charged: usize,
    budget: Budget,
    party: Party,
    sender: Option<Party>,
}

impl Coding {
    pub fn named(name: &[u8]) -> Option<Self> {
        let known =
            [("identity", Self::Identity), ("gzip", Self::Gzip), ("x-gzip", Self::Gzip), ("deflate", Self::Deflate)];
        known.into_iter().find(|(known, _)| known.as_bytes().eq_ignore_ascii_case(name)).map(|(_, coding)| coding)
    }
}

impl Budget {
    pub fn held(&self) -> usize {
        self.0.held.total()
    }
}

impl Allowance<'_> {
    pub async fn collect(self, body: Incoming) -> Result<Bytes, BodyError> {
        self.collect_from(None, body).await
    }

    pub(super) async fn collect_from(self, sender: Option<Party>, mut body: Incoming) -> Result<Bytes, BodyError> {
        let expected = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
        if expected > self.max_size {
            return Err(BodyError::TooLarge);
        }
        let mut held = None;
        while !body.is_end_stream()
            && let Some(frame) = body.frame().await
        {
            let Ok(data) = frame.map_err(|error| BodyError::Broken(error.to_string()))?.into_data() else { continue };
            if held.is_none() && data.len() == expected && expected <= SMALL_BODY && body.is_end_stream() {
                return Ok(data);
            }
            held.get_or_insert_with(|| self.buffer(sender)).append(&data, expected, self)?;
        }
        held.iter_mut().for_each(Held::release_sender);
        Ok(held.map(Bytes::from_owner).unwrap_or_default())
    }

    /// Undoes a `Content-Encoding`, so that the gateway can read what it passes on unchanged.
    pub fn decode(self, headers: &HeaderMap, body: &Bytes) -> Result<Bytes, BodyError> {
        let codings: Vec<_> = headers.get_all(CONTENT_ENCODING).iter().map(HeaderValue::as_bytes).collect();
        let name = codings.join(&b',');
        let coding = if name.is_empty() { Some(Coding::Identity) } else { Coding::named(&name) };
        let mut decoder: Box<dyn Read> = match coding {
            Some(Coding::Identity) => return Ok(body.clone()),
            _ if body.is_empty() => return Ok(Bytes::new()),
            Some(Coding::Gzip) => Box::new(MultiGzDecoder::new(body.as_ref())),
            Some(Coding::Deflate) => Box::new(ZlibDecoder::new(body.as_ref())),
            None => return Err(BodyError::Broken("its Content-Encoding is neither gzip nor deflate".to_owned())),
        };
        let (mut held, mut chunk) = (self.buffer(None), vec![0; 16 * 1024]);
        loop {
            match decoder.read(&mut chunk).map_err(|error| BodyError::Broken(error.to_string()))? {
                0 => return Ok(Bytes::from_owner(held)),
                length => held.append(&chunk[..length], 0, self)?,
            }
        }
    }

    /// Joins pieces into one body that counts against the budget.
    pub fn join(self, pieces: &[&[u8]]) -> Result<Bytes, BodyError> {
        let (mut held, size) = (self.buffer(None), pieces.iter().map(|piece| piece.len()).sum());
        pieces.iter().try_for_each(|piece| held.append(piece, size, self))?;
        Ok(Bytes::from_owner(held))
    }

    fn buffer(self, sender: Option<Party>) -> Held {
        Held { bytes: Vec::new(), charged: 0, budget: self.budget.clone(), party: self.party, sender }
    }
}

impl Held {
    fn append(&mut self, data: &[u8], expected: usize, allowance: Allowance<'_>) -> Result<(), BodyError> {
        let needed = self.bytes.len() + data.len();
        if needed.max(expected) > allowance.max_size {
            return Err(BodyError::TooLarge);
        }
        if needed > self.bytes.capacity() {
            // A declared length is believed only once the sender has sent more than a small body.
            let capacity = match expected {
                _ if expected < needed => needed.next_power_of_two().min(allowance.max_size),
                _ if needed <= SMALL_BODY => expected.min(SMALL_BODY),
                _ => expected,
            };
            self.charge(capacity, allowance.budget_size)?;
            let outgrown = std::mem::replace(&mut self.bytes, spare::take(capacity));
            self.bytes.extend_from_slice(&outgrown);
        }
        self.bytes.extend_from_slice(data);
        Ok(())
    }

    fn charge(&mut self, capacity: usize, budget_size: usize) -> Result<(), BodyError> {
        if capacity <= SMALL_BODY {
            return Ok(());
        }
        let (Accounts { held, arriving }, more) = (self.budget.0.as_ref(), capacity - self.charged);
        if !held.take(self.party, self.charged, more, budget_size) {
            return Err(BodyError::OverBudget);
        }
        if self.sender.is_some_and(|sender| !arriving.take(sender, self.charged, more, budget_size)) {
            held.give_back(self.party, more);
            return Err(BodyError::OverBudget);
        }
        self.charged = capacity;
        Ok(())
    }

    fn release_sender(&mut self) {
        if let Some(sender) = self.sender.take() {
            self.budget.0.arriving.give_back(sender, self.charged);
        }
    }
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.release_sender();
        self.budget.0.held.give_back(self.party, self.charged);
        spare::give_back(std::mem::take(&mut self.bytes));
    }
}
