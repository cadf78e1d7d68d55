//! The steps that every request pays for, one at a time.

/// The library exports only `main`, so its modules are compiled into this program a second time.
#[path = "../src"]
#[allow(dead_code, unused_imports, unused_macros)]
mod library {
    pub mod access;
    pub mod admin;
    pub mod api;
    pub mod app;
    pub mod arm;
    pub mod audit;
    pub mod auth;
    pub mod capture;
    pub mod config;
    pub mod enforcement;
    /// Cargo builds benchmarks with `cfg(test)`, and the unit tests use this.
    #[cfg(test)]
    pub mod fuzz;
    pub mod gateway;
    pub mod jobs;
    pub mod mutex;
    pub mod pipeline;
    pub mod policy;
    pub mod proxy;
    pub mod server;
    pub mod store;
    pub mod telemetry;
    pub mod template;
    pub mod throttle;
    pub mod upstream;
}

#[path = "e2e/rig/credentials.rs"]
mod credentials;

use std::hint::black_box;
use std::net::Ipv4Addr;
use std::sync::Arc;

use criterion::{BatchSize, Criterion};
use futures_util::FutureExt;
use http::header::{AUTHORIZATION, HOST, USER_AGENT};
use http::{HeaderMap, HeaderValue, Request};
use uuid::Uuid;

use access::Rights;
use arm::action::Verb;
use arm::clock::Timestamp;
use arm::grants::Grants;
use arm::role::Role;
use arm::{ArmError, ArmPath};
use auth::{Authenticator, Caller};
use config::{Config, Mode};
use credentials::{AUDIENCE, Credentials, ISSUER, principal};
use gateway::Gateway;
use gateway::call::Call;
use gateway::exchange::{Exchange, Peer};
use library::*;
use throttle::{Balance, Scope};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Fallible<T = ()> = app::Fallible<T>;

const SUBSCRIPTION: Uuid = Uuid::from_u128(0x5ab5);
const ASSIGNMENTS: usize = 10_000;

fn main() -> Fallible {
    let (folder, credentials) = (tempfile::tempdir()?, Credentials::generate()?);
    credentials.write_to(folder.path())?;
    let file = folder.path().join("armgate.toml");
    std::fs::write(&file, configuration())?;
    let gateway = app::open_gateway(Config::load(&file, Some(Mode::Serve))?, store::Opener::Gateway)?;
    let headers = HeaderMap::from_iter(credentials.tokens(1)?.into_iter().map(|token| (AUTHORIZATION, token)));

    let mut criterion = Criterion::default().configure_from_args();
    path(&mut criterion)?;
    let caller = token(&mut criterion, &gateway, &headers)?;
    access_check(&mut criterion, &caller)?;
    throttling(&mut criterion, &gateway, &caller)?;
    provider_headers(&mut criterion, gateway, caller, headers)?;
    criterion.final_summary();
    Ok(())
}

fn configuration() -> String {
    format!(
        r#"
        server.tls = {{ cert = "server.pem", key = "server.key" }}
        auth = {{ audiences = ["{AUDIENCE}"], issuers = [{{ issuer = "{ISSUER}", jwks_file = "jwks.json" }}] }}
        throttle.reads = {{ burst = 4_000_000_000, per_second = 1e9 }}
        [[providers]]
        namespace = "Contoso.Widgets"
        first_party = true
        endpoints = [{{ location = "global", url = "http://127.0.0.1:9" }}]
        "#
    )
}

fn group(number: usize) -> String {
    format!("/subscriptions/{SUBSCRIPTION}/resourceGroups/Group-{number}")
}

fn widget(group_number: usize) -> String {
    format!("{}/providers/Contoso.Widgets/widgets/Primary", group(group_number))
}

/// Each benchmark tries its step once first, so that none is timing an early error.
fn require<T>(outcome: Result<T, ArmError>) -> Fallible<T> {
    outcome.map_err(|error| format!("{error:?}").into())
}

fn path(criterion: &mut Criterion) -> Fallible {
    for (name, text) in [("path/plain", widget(0)), ("path/escaped", widget(0) + "%20Caf%C3%A9/gears/g%281%29")] {
        require(ArmPath::parse(&text))?;
        criterion.bench_function(name, |bencher| bencher.iter(|| ArmPath::parse(black_box(&text))));
    }
    Ok(())
}

fn token(criterion: &mut Criterion, gateway: &Gateway, headers: &HeaderMap) -> Fallible<Arc<Caller>> {
    let now = Timestamp::now();
    let authenticate = |with: &Authenticator| with.authenticate(black_box(headers), now).now_or_never();
    let caller = require(authenticate(&gateway.authenticator).ok_or("authenticating had to wait")?)?;
    criterion.bench_function("token/hit", |bencher| bencher.iter(|| authenticate(&gateway.authenticator)));

    let with_empty_cache = || Authenticator::new(&gateway.config, Some(&gateway.authenticator));
    require(authenticate(&with_empty_cache()).ok_or("authenticating had to wait")?)?;
    criterion.bench_function("token/miss", |bencher| {
        bencher.iter_batched_ref(with_empty_cache, |empty| authenticate(empty), BatchSize::PerIteration);
    });
    Ok(caller)
}

/// One assignment in ten is the caller's, each on a group of its own.
fn access_check(criterion: &mut Criterion, caller: &Caller) -> Fallible {
    let (mut grants, role) = (Grants::default(), Role::built_in("Contributor").ok_or("there is no Contributor role")?);
    for number in 0..ASSIGNMENTS {
        let holder = principal(if number % 10 == 0 { 0 } else { number });
        grants.add(&holder.to_string(), require(ArmPath::parse(&group(number)))?.key(), Arc::clone(&role));
    }
    for (name, group_number, expected) in [("access/allowed", 5000, true), ("access/denied", 5001, false)] {
        let (rights, path) = (
            Rights { caller, sources: [Some(&grants), None], hierarchy: None },
            require(ArmPath::parse(&widget(group_number)))?,
        );
        let check = || rights.allow(&Verb::Read.action_on(black_box(&path)), &path);
        if check() != expected {
            return Err(format!("{name} has the opposite outcome").into());
        }
        criterion.bench_function(name, |bencher| bencher.iter(check));
    }
    Ok(())
}

fn throttling(criterion: &mut Criterion, gateway: &Gateway, caller: &Caller) -> Fallible {
    let charge = || {
        let (rates, now) = (&gateway.config.throttle, tokio::time::Instant::now());
        let mut balance = Balance::empty(Scope::Subscription(black_box(SUBSCRIPTION)), Verb::Read);
        let charge = async {
            gateway.throttler.charge_own(&mut balance, caller.id, rates, now).await?;
            gateway.throttler.charge_shared(&mut balance, Some(caller.id), rates, now).await
        };
        charge.now_or_never().unwrap_or_else(|| Err(ArmError::internal("a local bucket waited"))).map(|()| balance)
    };
    require(charge())?;
    criterion.bench_function("throttle/both buckets", |bencher| bencher.iter(charge));
    Ok(())
}

fn provider_headers(
    criterion: &mut Criterion,
    gateway: Arc<Gateway>,
    caller: Arc<Caller>,
    token: HeaderMap,
) -> Fallible {
    let request = Request::get(widget(0))
        .header(HOST, "localhost")
        .header(USER_AGENT, "AZURECLI/2.77.0 azsdk-python-core/1.35.0 Python/3.13.7")
        .header("accept", "application/json")
        .header("accept-encoding", "gzip, deflate")
        .header("connection", "keep-alive")
        .header("x-ms-client-request-id", Uuid::new_v4().to_string());
    let (mut head, ()) = request.body(())?.into_parts();
    head.headers.extend(token);
    let call = Call {
        exchange: Arc::new(Exchange::new(Arc::clone(&gateway), head, Peer::new(Ipv4Addr::LOCALHOST.into()))),
        path: require(ArmPath::parse(&widget(0)))?,
        verb: Verb::Read,
        caller,
        subscription: None,
        tenant: None,
        is_body_replaced: false,
        body: bytes::Bytes::new(),
        work: None,
        nested: None,
    };
    let (provider, referer) =
        (require(gateway.providers.require("contoso.widgets"))?, HeaderValue::try_from(widget(0))?);
    criterion.bench_function("headers/first party", |bencher| {
        bencher.iter(|| proxy::headers::for_call(black_box(&call), provider, &referer));
    });
    Ok(())
}
