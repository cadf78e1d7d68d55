//! Whether a resource is gone. [`look`] asks its provider, and [`judge`] alone decides what is proof.
//!
//! A row too many costs a 404. A row too few hides a resource that is still running. So doubt keeps the row.

use std::time::Duration;

use http::StatusCode;
use serde_json::value::RawValue;

use super::ask::Ask;
use crate::arm::clock::Timestamp;
use crate::arm::envelope::{Envelope, NEXT_LINKS};
use crate::arm::name::fold;
use crate::arm::not_found::NotFound;
use crate::arm::operation::retry_after;
use crate::arm::{ArmError, ArmPath, Code};
use crate::config::limits::Limits;
use crate::store::doubts::{Doubt, Reason};
use crate::upstream::Reply;

/// A provider that says nothing but unclear 404s of a resource is believed after this long.
const MAX_UNCLEAR: Duration = Duration::from_secs(7 * 24 * 3600);

pub struct Look {
    pub asked: Timestamp,
    pub seen: Seen,
    /// The version that it was seen in, or that the provider said it is not in.
    pub api_version: String,
}

pub enum Seen {
    Present(Reply),
    Missing(Reason, ArmError),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Present,
    InDoubt(Doubt),
    Gone,
}

/// Proof is the provider's own word that it does not hold the resource, given twice, at least `wait` apart. There is
/// no `wait`, and no proof, for as long as a write or an operation could still make the resource.
pub fn judge(earlier: Option<Doubt>, look: &Look, wait: Option<Duration>) -> Verdict {
    let Seen::Missing(reason, _) = look.seen else { return Verdict::Present };
    let doubt = Doubt::continued(earlier, reason, Timestamp::now());
    let is_proof = |wait| match reason {
        Reason::NotFound => earlier.and_then(|it| it.first_not_found).is_some_and(|first| look.asked >= first + wait),
        Reason::Bare404 | Reason::UnknownType => look.asked >= doubt.since + MAX_UNCLEAR.max(wait),
        Reason::NoAnswer | Reason::OtherRegion => false,
    };
    if wait.is_some_and(is_proof) { Verdict::Gone } else { Verdict::InDoubt(doubt) }
}

/// Asks in the version that the resource was written in. If that has been retired it asks in every other, since any
/// one of them may lack the type and say no more than "not found".
pub async fn look(ask: Ask<'_>, id: &ArmPath, written_in: &str) -> Look {
    let asked = Timestamp::now();
    let found = |seen, api_version: &str| Look { asked, seen, api_version: api_version.to_owned() };
    let mut answers = Vec::new();
    for version in ask.site.provider.versions_at(id).to_try(written_in) {
        let reply = match ask.get(&id.with_version(version)).await {
            Ok(reply) if matches!(reply.status().as_u16(), 200 | 201) => return found(Seen::Present(reply), version),
            Ok(reply) => reply,
            Err(error) => return found(Seen::Missing(Reason::NoAnswer, error), written_in),
        };
        let is_substitute = version != written_in;
        let kind = NotFound::read(reply.status(), &ask.gateway.readable_body(&reply), id)
            .or((is_substitute && reply.status() == StatusCode::BAD_REQUEST).then_some(NotFound::TypeOrVersion));
        let error = retry_after(reply.headers()).into_iter().fold(ask.refusal(&reply), ArmError::retry_after);
        let Some(kind) = kind else {
            return found(Seen::Missing(Reason::NoAnswer, error.with_status(reply.status())), written_in);
        };
        answers.push((kind, version, error));
        if !is_substitute && kind != NotFound::TypeOrVersion {
            break;
        }
    }
    let has_bare = answers.iter().any(|(kind, ..)| *kind == NotFound::Bare);
    for (_, version, error) in answers.iter().filter(|(kind, ..)| *kind != NotFound::TypeOrVersion) {
        // A bare 404 in one version may hide a resource that the others lack the type of.
        match if has_bare { is_listed(ask, id, version).await } else { Some(false) } {
            Some(false) => return found(Seen::Missing(Reason::NotFound, error.clone()), version),
            Some(true) => return found(Seen::Missing(Reason::NoAnswer, error.clone()), version),
            None => {}
        }
    }
    let error = answers.pop().map_or_else(|| ArmError::internal("no version to ask in"), |(.., error)| error);
    found(Seen::Missing(if has_bare { Reason::Bare404 } else { Reason::UnknownType }, error), written_in)
}

/// The version for a write to a resource. In one that lacks its type, a DELETE could "succeed" and delete nothing.
pub async fn version_for_write(ask: Ask<'_>, id: &ArmPath, written_in: &str) -> Result<String, ArmError> {
    if ask.site.provider.versions_at(id).offers(written_in) {
        return Ok(written_in.to_owned());
    }
    let look = look(ask, id, written_in).await;
    let Some(error) = look.error() else { return Ok(look.api_version) };
    let message =
        format!("The api-version '{written_in}' of '{id}' is retired, and no other shows it. {}", error.message);
    Err(Code::ProviderError.because(message).with_details(error.details.clone()))
}

/// How long a caller's PUT waits for proof that what had its name is gone.
pub fn wait_for_proof(limits: &Limits) -> Duration {
    (limits.read_lag() + Duration::from_secs(2)).min(Duration::from_secs(20))
}

/// For such a PUT, when there is no proof either way.
pub fn deletion_in_doubt(id: &ArmPath) -> ArmError {
    let message = format!(
        "It is not yet known whether '{id}' was deleted or moved, and so whether its roles and children still apply."
    );
    Code::AnotherOperationInProgress.because(message).retry_after(Duration::from_secs(5))
}

impl Verdict {
    pub fn doubt(self) -> Option<Doubt> {
        if let Self::InDoubt(doubt) = self { Some(doubt) } else { None }
    }
}

impl Look {
    /// Present unless the provider has said clearly whether it holds the resource.
    pub fn error(&self) -> Option<&ArmError> {
        match &self.seen {
            Seen::Present(_) | Seen::Missing(Reason::NotFound, _) => None,
            Seen::Missing(_, error) => Some(error),
        }
    }
}

/// An ingress makes up no list. So a whole one that lacks the resource is the word of a provider whose 404s are bare.
async fn is_listed(ask: Ask<'_>, id: &ArmPath, api_version: &str) -> Option<bool> {
    let reply = ask.get(&id.ancestor(id.depth().checked_sub(1)?).ok()?.with_version(api_version)).await.ok()?;
    let body = (reply.status() == StatusCode::OK).then(|| ask.gateway.readable_body(&reply))?;
    let page = Envelope::parse(&body).ok()?;
    let items: Option<Vec<&RawValue>> = serde_json::from_str(page.all("value").next()?.get()).ok()?;
    for item in items.unwrap_or_default() {
        let listed: String = Envelope::parse(item.get().as_bytes()).ok()?.required("id").ok()?;
        if listed.rsplit('/').next().is_some_and(|name| fold(name) == fold(id.name())) {
            return Some(true);
        }
    }
    let has_link = |name| page.all(name).any(|link| !["null", "\"\""].contains(&link.get()));
    (!NEXT_LINKS.into_iter().any(has_link)).then_some(false)
}

#[cfg(test)]
mod tests {
    use super::*;

    const WINDOW: Duration = Duration::from_secs(60);

    /// Judges the last of some answers, after others that began so many seconds ago.
    fn verdict(earlier: &[(Reason, i64)], last: Reason, wait: Option<Duration>) -> Verdict {
        let now = Timestamp::now();
        let doubt = earlier
            .iter()
            .fold(None, |doubt, &(reason, age)| Some(Doubt::continued(doubt, reason, Timestamp(now.0 - age * 1000))));
        let seen = Seen::Missing(last, ArmError::internal("unused"));
        judge(doubt, &Look { asked: now, seen, api_version: String::new() }, wait)
    }

    #[test]
    fn proof_is_the_providers_own_word_twice_with_the_wait_between() {
        use Reason::*;
        assert_eq!(verdict(&[(NotFound, 60)], NotFound, Some(WINDOW)), Verdict::Gone);
        assert_eq!(verdict(&[(NotFound, 60), (NoAnswer, 30), (Bare404, 9)], NotFound, Some(WINDOW)), Verdict::Gone);
        for (earlier, last, wait) in [
            (&[][..], NotFound, Some(Duration::ZERO)),
            (&[(NotFound, 59)], NotFound, Some(WINDOW)),
            (&[(NotFound, 600)], NotFound, None),
            (&[(Bare404, 600)], NotFound, Some(WINDOW)),
            (&[(NotFound, 600)], Bare404, Some(WINDOW)),
            (&[(NotFound, 600)], UnknownType, Some(WINDOW)),
        ] {
            assert!(matches!(verdict(earlier, last, wait), Verdict::InDoubt(doubt) if doubt.reason == last));
        }
    }

    #[test]
    fn unclear_404s_end_after_a_week_of_nothing_else_and_silence_never_does() {
        use Reason::*;
        const WEEK: i64 = 7 * 24 * 3600;
        for unclear in [Bare404, UnknownType] {
            assert_eq!(verdict(&[(unclear, WEEK)], unclear, Some(WINDOW)), Verdict::Gone);
            assert_ne!(verdict(&[(unclear, WEEK - 1)], unclear, Some(WINDOW)), Verdict::Gone);
            assert_ne!(verdict(&[(unclear, WEEK), (NoAnswer, 9)], unclear, Some(WINDOW)), Verdict::Gone);
        }
        assert_ne!(verdict(&[(NoAnswer, 9 * WEEK)], NoAnswer, Some(WINDOW)), Verdict::Gone);
    }
}
