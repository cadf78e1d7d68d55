//! The functions that a fake's expressions have beside the general ones.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use super::Fake;
use super::call::Call;
use super::reply::Fault;
use super::store::{Data, encode};
use crate::arm::ArmPath;
use crate::arm::envelope::without_bom;
use crate::arm::header::HOME_TENANT_ID;
use crate::arm::name::{digest, fold};
use crate::config::fake_behaviour::Computed;
use crate::template::{self, Arguments, Budget};

/// A call within its transaction.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub fake: &'a Fake,
    pub data: &'a Data<'a>,
    pub call: &'a Call,
}

/// What a resource's stable values are made from. It moves with the resource, and goes with it.
#[derive(Serialize, Deserialize)]
struct Seed {
    random: Uuid,
    /// How often each folded name has been renewed.
    renewals: BTreeMap<String, u64>,
}

impl Context<'_> {
    /// `resource()` gives `document`, whose id is `path`.
    pub fn evaluate(self, computed: &Computed, path: &ArmPath, document: &Value) -> Result<Value, Fault> {
        let result = computed
            .0
            .evaluate(&|arguments| self.function(arguments, path, document).map(Into::into), &Budget::default());
        // What a caller has left out is the usual cause.
        result.map(|value| value.to_serde()).map_err(|error| {
            let message = format!("The fake cannot work out a value for '{path}'. {}", error.describe(None));
            Fault::bad_request("InvalidRequestContent", message)
        })
    }

    fn function(self, arguments: &Arguments<'_>, path: &ArmPath, document: &Value) -> Result<Value, template::Error> {
        let failed = |_: Fault| arguments.failed("the fake's data cannot be read");
        let id =
            |index| ArmPath::from_id(arguments.text(index)?).map_err(|_| arguments.wrong(index, "a resource's id"));
        Ok(match arguments.function {
            "resource" if arguments.has(0) => match id(0) {
                Ok(other) => self.data.resource(other.key()).map_err(failed)?.unwrap_or_default(),
                Err(_) => Value::Null,
            },
            "resource" => document.clone(),
            "children" => {
                self.data.collection(&format!("{}/{}", path.key(), fold(arguments.text(0)?))).map_err(failed)?.into()
            }
            "body" => serde_json::from_slice(without_bom(&self.call.body)).unwrap_or_default(),
            "segment" => {
                let (whole, from_end) = (&self.call.path, usize::try_from(arguments.int(0)?).ok());
                let position = from_end.and_then(|from_end| whole.depth().checked_sub(from_end));
                whole.segment(position.ok_or_else(|| arguments.wrong(0, "a count from the path's end"))?).into()
            }
            "tenant" => json!({ "tenantId": self.tenant() }),
            "environment" => json!({ "suffixes": self.fake.cloud.suffixes.for_templates() }),
            "stableGuid" if arguments.has(1) => json!(guid_of_id(id(1)?.id(), arguments.text(0)?)),
            "stableGuid" => json!(self.stable_guid(path, arguments.text(0)?).map_err(failed)?),
            _ => {
                let (least, most) = (i128::from(arguments.int(1)?), i128::from(arguments.int(2)?));
                let drawn = i128::from(self.stable_guid(path, arguments.text(0)?).map_err(failed)?.as_u64_pair().1);
                let offset = drawn.checked_rem((most - least + 1).max(0));
                json!((least + offset.ok_or_else(|| arguments.wrong(2, "at least the second"))?) as i64)
            }
        })
    }

    /// A third party gets no header that names it.
    pub fn tenant(self) -> String {
        self.call.header(HOME_TENANT_ID).map_or_else(|| self.fake.cloud.tenant.to_string(), str::to_owned)
    }

    pub fn stable_guid(self, path: &ArmPath, name: &str) -> Result<Uuid, Fault> {
        let (seed, name) = (self.seed(path)?, fold(name));
        Ok(digest(&[&seed.random.to_string(), &name, &seed.renewals.get(&name).unwrap_or(&0).to_string()]))
    }

    pub fn renew(self, path: &ArmPath, name: &str) -> Result<(), Fault> {
        let mut seed = self.seed(path)?;
        *seed.renewals.entry(fold(name)).or_default() += 1;
        self.save_seed(path, &seed)
    }

    fn seed(self, path: &ArmPath) -> Result<Seed, Fault> {
        if let Some(seed) = self.data.one("SELECT seed FROM seeds WHERE key = ?1", [path.key()])? {
            return Ok(seed);
        }
        let seed = Seed { random: Uuid::new_v4(), renewals: BTreeMap::new() };
        self.save_seed(path, &seed).map(|()| seed)
    }

    fn save_seed(self, path: &ArmPath, seed: &Seed) -> Result<(), Fault> {
        self.data.change("REPLACE INTO seeds VALUES (?1, ?2)", [path.key(), &encode(seed)?])
    }
}

/// Every fake comes to the same one, without asking the fake that has the resource.
pub fn guid_of_id(id: &str, name: &str) -> Uuid {
    digest(&[&fold(id.trim_end_matches('/')), &fold(name)])
}
