//! Load on a gateway that is already running.

use std::path::PathBuf;
use std::sync::Arc;

use http::{HeaderValue, Method, Uri};
use serde_json::Value;

use super::Outcome;
use crate::Fallible;
use crate::report::name_of;
use crate::rig::Rig;
use crate::rig::client::{Call, Target};
use crate::rig::driver::{Plan, Workload};
use crate::rig::estate::{Estate, Kind, PLATFORM_VERSION};
use crate::rig::scenario::Scenario::{self, Connections, H2, Lists, Mix, Reads, Writes};

/// The others need the built-in issuer, provider or throttle.
const FOR_AN_ORIGIN: &[Scenario] = &[Reads, Writes, Mix, Connections, H2, Lists];
const FOR_ONE_PATH: &[Scenario] = &[Reads, Connections, H2];

#[derive(clap::Args)]
#[group(id = "remote")]
#[command(next_help_heading = "A gateway that is already running")]
pub struct Options {
    /// With a path, that is all that is read. With none, two resource groups are created, used and deleted
    #[arg(long)]
    pub url: Option<String>,
    /// The bearer token [default: $ARM_TOKEN]
    #[arg(long, requires = "url")]
    token: Option<String>,
    /// The CA to trust, as PEM [default: the system's]
    #[arg(long, requires = "url", value_name = "FILE")]
    ca: Option<PathBuf>,
    /// Where the groups go [default: the only one that the token can see]
    #[arg(long, requires = "url", value_name = "ID")]
    subscription: Option<String>,
    /// The tracked type to create
    #[arg(long, requires = "url", value_name = "TYPE", default_value_t = Kind::widgets().name)]
    resource_type: String,
    #[arg(long, requires = "url", value_name = "VERSION", default_value_t = Kind::widgets().api_version)]
    api_version: String,
    #[arg(long, requires = "url", value_name = "LIST", value_delimiter = ',', default_values_t = Kind::widgets().locations)]
    locations: Vec<String>,
}

pub async fn run(rig: &Rig, url: &str, options: &super::Options, outcomes: &mut Vec<Outcome>) -> Fallible {
    let (target, token) = (options.remote.target(url).await?, options.remote.authorization()?);
    let path = url.parse::<Uri>()?.into_parts().path_and_query.filter(|path| path.path() != "/");
    let allowed = if path.is_some() { FOR_ONE_PATH } else { FOR_AN_ORIGIN };
    if let Some(scenario) = options.scenarios.iter().find(|scenario| !allowed.contains(scenario)) {
        let names: Vec<_> = allowed.iter().map(name_of).collect();
        return Err(
            format!("{} cannot run against this --url; these can: {}", name_of(scenario), names.join(", ")).into()
        );
    }
    let mut measure = async |workload_of: &dyn Fn(Scenario, &Plan) -> Fallible<Workload>| {
        for &scenario in if options.scenarios.is_empty() { allowed } else { &options.scenarios } {
            let plan = options.announce(scenario);
            let tally = plan.attempt(&target, &workload_of(scenario, &plan)?, None).await?;
            outcomes.push(Outcome { scenario, tally, peak_memory: None });
        }
        Ok(())
    };

    if let Some(path) = path {
        let call = Call::new(Method::GET, path, token.as_ref());
        let reads = Workload::new(move |_| Ok(call.clone()));
        return measure(&|scenario, _| Ok(scenario.carry(reads.clone()))).await;
    }
    let token = token.ok_or("creating resources needs --token, or ARM_TOKEN")?;
    let estate = options.remote.estate(&target, token, rig.options.resources.get()).await?;
    eprintln!("creating {0} and {0}-list", estate.group);
    let measured = match estate.create(&target).await {
        Ok(()) => measure(&|scenario, plan| scenario.workload(&estate, &rig.credentials, plan)).await,
        failed => failed,
    };
    measured.and(estate.delete(&target).await.inspect_err(|error| eprintln!("{error}")))
}

impl Options {
    async fn target(&self, url: &str) -> Fallible<Target> {
        let read =
            |file: &PathBuf| std::fs::read(file).map_err(|error| format!("cannot read {}: {error}", file.display()));
        Target::new(url, self.ca.as_ref().map(read).transpose()?.as_deref()).await
    }

    fn authorization(&self) -> Fallible<Option<HeaderValue>> {
        let Some(token) = self.token.clone().or_else(|| std::env::var("ARM_TOKEN").ok()) else { return Ok(None) };
        let value = format!("Bearer {}", token.trim().trim_start_matches("Bearer "));
        Ok(Some(value.try_into().map_err(|_| "the token has characters that a header cannot carry")?))
    }

    async fn estate(&self, target: &Target, token: HeaderValue, resources: usize) -> Fallible<Arc<Estate>> {
        let subscription = match &self.subscription {
            Some(id) => id.clone(),
            None => sole_subscription(target, &token).await?,
        };
        let (name, api_version) = (self.resource_type.clone(), self.api_version.clone());
        Estate::plan(
            &subscription,
            Kind { name, api_version, locations: self.locations.clone() },
            resources,
            vec![token],
        )
    }
}

async fn sole_subscription(target: &Target, token: &HeaderValue) -> Fallible<String> {
    let call = Call::new(Method::GET, format!("/subscriptions?{PLATFORM_VERSION}").try_into()?, Some(token));
    let list: Value = serde_json::from_slice(target.fetch(&call).await?.body())?;
    match list["value"].as_array().map(Vec::as_slice).unwrap_or_default() {
        [only] => Ok(only["subscriptionId"].as_str().ok_or("the subscription has no id")?.to_owned()),
        all => Err(format!("the token can see {} subscriptions; name one with --subscription", all.len()).into()),
    }
}
