//! Buckets in Redis, which all replicas share. A replica takes tokens in batches and hands them out
//! by itself, and it remembers a refusal, so most requests need no round trip.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use quick_cache::sync::Cache;
use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, ConnectionAddr, RedisError, RedisResult, Script, TlsCertificates,
};
use tokio::sync::Mutex;
use tokio::time::Instant;
use uuid::Uuid;

use super::{Bucket, Scope};
use crate::config::throttle::{Rate, RedisCertificates};
use crate::config::value::Secret;

/// The braces put all keys in one slot of a Redis cluster, as a script with two keys needs.
const REPLICAS_KEY: &str = "armgate:{throttle}:replicas";
const ANSWER_TIMEOUT: Duration = Duration::from_millis(500);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const HEARTBEAT: Duration = Duration::from_secs(1);
const MAX_STOCKS: usize = 100_000;

pub struct Cluster {
    client: Client,
    /// Absent while Redis is away.
    connection: ArcSwapOption<MultiplexedConnection>,
    is_loss_reported: AtomicBool,
    /// Locked while it is refilled, so that a crowd makes one round trip.
    stocks: Cache<Bucket, Arc<Mutex<Option<Stock>>>>,
    take: Script,
    replica: String,
    pub round_trips: AtomicU64,
}

/// This replica's tokens from one bucket.
#[derive(Clone, Copy)]
struct Stock {
    tokens: u64,
    rate: Rate,
    fetched: Instant,
    left_in_redis: u64,
    /// How long after it was fetched Redis will have a token again.
    wait: Duration,
}

impl Cluster {
    pub fn new(url: &str, certificates: &RedisCertificates) -> RedisResult<Self> {
        let bytes = |pem: &Secret| pem.expose().as_bytes().to_vec();
        let pair = |[cert, key]: &[Secret; 2]| ClientTlsConfig { client_cert: bytes(cert), client_key: bytes(key) };
        let tls = TlsCertificates {
            root_cert: certificates.roots.as_ref().map(bytes),
            client_tls: certificates.cert_and_key.as_ref().map(pair),
        };
        let has_own = *certificates != RedisCertificates::default();
        Ok(Self {
            client: if has_own { Client::build_with_tls(url, tls) } else { Client::open(url) }?,
            connection: ArcSwapOption::empty(),
            is_loss_reported: AtomicBool::new(false),
            stocks: Cache::new(MAX_STOCKS),
            take: Script::new(include_str!("take.lua")),
            replica: Uuid::new_v4().to_string(),
            round_trips: AtomicU64::new(0),
        })
    }

    pub fn is_connected(&self) -> bool {
        self.connection.load().is_some()
    }

    /// Like a local bucket's `take`, or nothing while Redis is away.
    pub(super) async fn take(&self, bucket: Bucket, rate: Rate, now: Instant) -> Option<Result<u64, Duration>> {
        self.is_connected().then_some(())?;
        let slot = self.stocks.get_or_insert_with(&bucket, || Ok::<_, ()>(Arc::default())).ok()?;
        let mut slot = slot.lock().await;
        let is_refusal = |stock: &Stock| !stock.wait.is_zero() && now < stock.fetched + stock.wait;
        let has_answer = |stock: &Stock| stock.rate == rate && (stock.tokens > 0 || is_refusal(stock));
        let stock = match slot.filter(has_answer) {
            Some(stock) => stock,
            None => self.fetch(bucket, rate).await?,
        };
        Some(slot.insert(stock).take(now))
    }

    /// Returns whether there was a stock to put it in.
    pub(super) async fn give_back(&self, bucket: Bucket) -> bool {
        let Some(slot) = self.stocks.get(&bucket).filter(|_| self.is_connected()) else { return false };
        slot.lock().await.as_mut().map(|stock| stock.tokens += 1).is_some()
    }

    /// Connects if need be, and has this replica counted.
    pub async fn check_in(&self) {
        let check_in = async {
            let connection = match self.connection.load_full() {
                Some(connection) => MultiplexedConnection::clone(&connection),
                None => connect(&self.client).await?,
            };
            let outcome = self.be_counted(connection).await;
            match outcome.as_ref().err().and_then(RedisError::redirect_node) {
                Some((node, _)) => self.be_counted(connect(&self.client_for(node)?).await?).await,
                None => outcome,
            }
        };
        match check_in.await {
            Ok(connection) => {
                self.connection.store(Some(Arc::new(connection)));
                if self.is_loss_reported.swap(false, Relaxed) {
                    tracing::info!("Redis is back, and throttles are shared again");
                }
            }
            Err(error) => self.lose(&error),
        }
    }

    pub async fn check_in_forever(&self) {
        loop {
            tokio::time::sleep(HEARTBEAT).await;
            self.check_in().await;
        }
    }

    async fn be_counted(&self, mut connection: MultiplexedConnection) -> RedisResult<MultiplexedConnection> {
        let present = Script::new(include_str!("present.lua"));
        present.key(REPLICAS_KEY).arg(&self.replica).invoke_async::<()>(&mut connection).await.map(|()| connection)
    }

    /// For the node of a cluster that holds our slot. `MOVED` leaves its host out if that is the same.
    fn client_for(&self, node: &str) -> RedisResult<Client> {
        let settings = self.client.get_connection_info().clone();
        let (mut address, (new_host, new_port)) = (settings.addr().clone(), node.rsplit_once(':').unwrap_or_default());
        if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } = &mut address {
            *port = new_port.parse().unwrap_or(*port);
            if !new_host.is_empty() {
                new_host.clone_into(host);
            }
        }
        Client::open(settings.set_addr(address))
    }

    async fn fetch(&self, bucket: Bucket, rate: Rate) -> Option<Stock> {
        let mut connection = MultiplexedConnection::clone(&*self.connection.load_full()?);
        self.round_trips.fetch_add(1, Relaxed);
        let mut take = self.take.key(key_of(bucket));
        take.key(REPLICAS_KEY).arg(rate.burst).arg(rate.per_second);
        let answer = take.invoke_async(&mut connection).await.inspect_err(|error| self.lose(error));
        let (tokens, left_in_redis, wait) = answer.ok()?;
        Some(Stock { tokens, rate, fetched: Instant::now(), left_in_redis, wait: Duration::from_millis(wait) })
    }

    fn lose(&self, error: &RedisError) {
        self.connection.store(None);
        if !self.is_loss_reported.swap(true, Relaxed) {
            tracing::warn!(%error, "Redis is unavailable, so this replica throttles with its own buckets");
        }
    }
}

impl Stock {
    /// What remains is an estimate, since other replicas have taken tokens too.
    fn take(&mut self, now: Instant) -> Result<u64, Duration> {
        self.tokens = self.tokens.checked_sub(1).ok_or_else(|| self.fetched + self.wait - now)?;
        let refilled = ((now - self.fetched).as_secs_f64() * self.rate.per_second) as u64;
        Ok((self.tokens + self.left_in_redis).saturating_add(refilled).min(self.rate.burst - 1))
    }
}

async fn connect(client: &Client) -> RedisResult<MultiplexedConnection> {
    let settings = AsyncConnectionConfig::new()
        .set_connection_timeout(Some(CONNECT_TIMEOUT))
        .set_response_timeout(Some(ANSWER_TIMEOUT));
    client.get_multiplexed_async_connection_with_config(&settings).await
}

fn key_of(Bucket { meter, caller }: Bucket) -> String {
    let (kind, id) = match meter.scope {
        Scope::Subscription(id) => ("subscription", id),
        Scope::Tenant(id) => ("tenant", id),
    };
    format!(
        "armgate:{{throttle}}:{kind}:{id}:{}:{}",
        meter.class.name(),
        caller.map_or("all".to_owned(), |id| id.to_string())
    )
}
