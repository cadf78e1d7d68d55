//! Evaluates what a template left until its turn, and fetches what that needs from providers.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use futures_util::{StreamExt, TryStreamExt, stream};
use http::Method;
use tokio::sync::OnceCell;

use super::failure::Failure;
use super::{Deploying, Stop};
use crate::arm::envelope::without_bom;
use crate::arm::{ArmPath, Code, version};
use crate::mutex::lock;
use crate::template::secrets::Secrets;
use crate::template::{Answers, Evaluated, Need, Part, Value};

/// One answer may show that another is needed. This bounds the length of such a chain.
const MAX_ROUNDS: usize = 32;
const MAX_NEEDS: usize = 2_000;
/// Of the answers that one evaluation holds, and of those that are kept for the next.
const MAX_BYTES: usize = 32 << 20;
const SIDE_BY_SIDE: usize = 8;

/// Many resources may look up the same one.
pub struct Cache {
    answers: Mutex<HashMap<Need, Arc<OnceCell<Value>>>>,
    bytes: AtomicUsize,
    /// By resource. One that has not ended may yet change.
    has_ended: Vec<AtomicBool>,
}

impl Cache {
    pub fn new(resources: usize) -> Self {
        let has_ended = std::iter::repeat_with(AtomicBool::default).take(resources).collect();
        Self { answers: Mutex::default(), bytes: AtomicUsize::new(0), has_ended }
    }

    pub fn note_end(&self, position: usize) {
        self.has_ended[position].store(true, Relaxed);
    }

    fn is_deployed(&self, need: &Need) -> bool {
        need.resource.is_some_and(|position| self.has_ended[position].load(Relaxed))
    }

    fn cell(&self, need: &Need) -> Arc<OnceCell<Value>> {
        let mut answers = lock(&self.answers);
        if self.bytes.load(Relaxed) > MAX_BYTES || answers.len() > MAX_NEEDS {
            answers.clear();
            self.bytes.store(0, Relaxed);
        }
        let may_be_kept = need.resource.is_none() || self.is_deployed(need);
        if may_be_kept { Arc::clone(answers.entry(need.clone()).or_default()) } else { Arc::default() }
    }
}

impl Deploying {
    pub(super) async fn evaluate(&self, part: Part) -> Result<Value, Stop> {
        if let Part::Resource(position) = part
            && let Some(body) = self.plan.known_body(position)
        {
            return self.note_secrets(body.clone()).await;
        }
        let (mut answers, mut bytes) = (Answers::default(), 0);
        for _ in 0..MAX_ROUNDS {
            let (plan, run_budget, evaluated);
            (plan, run_budget) = (Arc::clone(&self.plan), self.run_budget.clone());
            (evaluated, answers) = self
                .off_thread(move || (run_budget.spend(|budget| plan.evaluate(part, &answers, budget)), answers))
                .await?;
            let needs: HashSet<Need> = match evaluated {
                Ok(Evaluated::Known(value)) => return self.note_secrets(value).await,
                Ok(Evaluated::Waits(needs)) => needs.into_iter().collect(),
                Err(error) => return Err(self.invalid(error).await),
            };
            if answers.len() + needs.len() > MAX_NEEDS {
                break;
            }
            let mut fetched = stream::iter(needs).map(|need| self.answer(need)).buffer_unordered(SIDE_BY_SIDE);
            while let Some((need, answer)) = fetched.try_next().await? {
                bytes += answer.size();
                if bytes > MAX_BYTES {
                    return Err(too_much());
                }
                answers.insert(need, answer);
            }
        }
        Err(too_much())
    }

    pub(super) async fn answer(&self, need: Need) -> Result<(Need, Value), Stop> {
        let cell = self.answers.cell(&need);
        let answer = cell.get_or_try_init(|| self.fetch(&need)).await?.clone();
        Ok((need, answer))
    }

    async fn fetch(&self, need: &Need) -> Result<Value, Stop> {
        let is_deployed = self.answers.is_deployed(need);
        let answer =
            match need.resource.filter(|&position| is_deployed && self.plan.resources()[position].is_deployment()) {
                Some(position) => self.outputs_of_nested(position, need).await?,
                None => self.ask_provider(need, is_deployed).await?,
            };
        self.answers.bytes.fetch_add(answer.size(), Relaxed);
        self.note_secrets(answer).await
    }

    async fn ask_provider(&self, need: &Need, exists: bool) -> Result<Value, Stop> {
        let (method, id, body) = match &need.action {
            Some((action, body)) => {
                (Method::POST, format!("{}/{action}", need.id), Some(body).filter(|body| !body.is_null()))
            }
            None => (Method::GET, need.id.clone(), None),
        };
        let path = ArmPath::from_id(&id).map_err(|error| Stop::Failed(Failure::of(&error)))?;
        let mut request = self.kept.caller.call(method, &path, version::query(&need.api_version));
        if let Some(body) = body {
            request.body = self.note_secrets(body.clone()).await?.to_json().into();
        }
        let (reply, gateway, is_secure) =
            (self.send(&request, None, exists).await?.reply, self.gateway(), need.action.is_some());
        let read = move |secrets: &mut Secrets| {
            let answer: Value = serde_json::from_slice(without_bom(&gateway.readable_body(&reply))).ok()?;
            Some(if is_secure { answer.secured() } else { secrets.mark(&answer) })
        };
        let unreadable = || Code::ProviderError.because(format!("The answer to {} {id} is not JSON.", request.method));
        self.with_secrets(read).await?.ok_or_else(|| Stop::Failed(Failure::of(&unreadable())))
    }
}

fn too_much() -> Stop {
    let message = format!(
        "One resource or output can look up at most {MAX_NEEDS} others, with 32 MB of answers, in {MAX_ROUNDS} rounds."
    );
    Stop::Failed(Failure::of(&Code::InvalidTemplate.because(message)))
}
