//! One connection to PostgreSQL.

use std::collections::HashMap;
use std::error::Error;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Poll, ready};
use std::time::Duration;

use futures_util::future::{BoxFuture, try_join_all};
use futures_util::{FutureExt, TryStreamExt};
use tokio::sync::Notify;
use tokio_postgres::config::TargetSessionAttrs;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{AsyncMessage, Client, Config, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{hosts, tls};
use crate::config::store::PostgresUrl;
use crate::store::sql::{Row, StoreError, Value};

/// How to get a [`Session`].
#[derive(Clone)]
pub struct Server {
    hosts: Arc<[Config]>,
    /// Tried first, so that a host that hangs does not delay every connection.
    last_good: Arc<AtomicUsize>,
    tls: MakeRustlsConnect,
    pub timeout: Duration,
}

/// After an error it must be dropped, which also ends its transaction.
pub struct Session {
    client: Client,
    /// Moves the bytes, and ends with the connection. It runs only while something is waited for.
    driver: BoxFuture<'static, StoreError>,
    prepared: HashMap<String, Statement>,
}

pub struct Command {
    sql: String,
    params: Vec<Value<'static>>,
}

impl Server {
    /// Of several hosts, only the primary will do.
    pub fn new(url: &PostgresUrl, timeout: Duration) -> Result<Self, StoreError> {
        Self::among(hosts::each_alone(&url.connection, TargetSessionAttrs::ReadWrite), url, timeout)
    }

    /// Makes do with a standby or a read-only role, if no host takes writes.
    pub fn for_reading(url: &PostgresUrl, timeout: Duration) -> Result<Self, StoreError> {
        let [mut writable, any] = [TargetSessionAttrs::ReadWrite, TargetSessionAttrs::Any]
            .map(|wanted| hosts::each_alone(&url.connection, wanted));
        if any.len() == 1 {
            writable.clear();
        }
        Self::among([writable, any].concat(), url, timeout)
    }

    fn among(hosts: Vec<Config>, url: &PostgresUrl, timeout: Duration) -> Result<Self, StoreError> {
        let tls = MakeRustlsConnect::new(tls::client_config(url.roots.as_ref()).map_err(StoreError::new)?);
        Ok(Self { hosts: hosts.into(), last_good: Arc::default(), tls, timeout })
    }

    /// `notified` is told of each notification.
    pub async fn connect(&self, notified: Option<Arc<Notify>>) -> Result<Session, StoreError> {
        // Shared out, so that a host that is silent leaves time for the next.
        let share = self.timeout / u32::try_from(self.hosts.len()).unwrap_or(1).max(1);
        let in_turn = self.hosts.iter().enumerate().cycle().skip(self.last_good.load(Relaxed)).take(self.hosts.len());
        let mut causes = Vec::new();
        for (place, host) in in_turn {
            match within(share, self.connect_to(host, notified.clone())).await {
                Ok(session) => {
                    self.last_good.store(place, Relaxed);
                    return Ok(session);
                }
                Err(error) => causes.push(error.to_string()),
            }
        }
        causes.dedup();
        Err(StoreError::new(causes.join("; ")))
    }

    async fn connect_to(&self, host: &Config, notified: Option<Arc<Notify>>) -> Result<Session, StoreError> {
        let (client, mut connection) = host.connect(self.tls.clone()).await?;
        let driver = poll_fn(move |context| {
            loop {
                match ready!(connection.poll_message(context)) {
                    Some(Ok(AsyncMessage::Notification(_))) => notified.iter().for_each(|bell| bell.notify_one()),
                    Some(Ok(_)) => {}
                    Some(Err(error)) => return Poll::Ready(error.into()),
                    None => return Poll::Ready(StoreError::new("the connection was closed")),
                }
            }
        });
        let mut session = Session { client, driver: Box::pin(driver), prepared: HashMap::new() };
        session.script(&self.preamble()).await?;
        let encoding = session.run(&[Command::new("SHOW server_encoding", &[])]).await?;
        match encoding.first().map_or(Ok(""), |row| row.text(0))? {
            "UTF8" | "SQL_ASCII" => Ok(session),
            other => Err(StoreError::new(format_args!("the database's encoding is {other}; create it with UTF8"))),
        }
    }

    fn preamble(&self) -> String {
        let timeout = self.timeout.as_millis().clamp(5, i32::MAX.unsigned_abs().into());
        // A replica that stalls loses the locks of all its writers before the others stop waiting for them.
        // Plans are kept, and one made for an empty table must still suit a full one.
        format!(
            "SET statement_timeout = {timeout}; SET idle_in_transaction_session_timeout = {};
             SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off;
             SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'",
            timeout / 5
        )
    }
}

impl Session {
    pub async fn script(&mut self, sql: &str) -> Result<(), StoreError> {
        drive(&mut self.driver, async { Ok(self.client.batch_execute(sql).await?) }).await
    }

    /// Sends them all in one round trip, and returns the rows of the last.
    pub async fn run(&mut self, commands: &[Command]) -> Result<Vec<Row>, StoreError> {
        let Self { client, driver, prepared } = self;
        let work = async {
            let mut statements = Vec::with_capacity(commands.len());
            for Command { sql, params } in commands {
                if !prepared.contains_key(sql) {
                    let types: Vec<_> = params.iter().map(|value| bind(value).1).collect();
                    prepared.insert(sql.clone(), client.prepare_typed(&sql.replace('?', "$"), &types).await?);
                }
                statements.extend(prepared.get(sql).cloned());
            }
            // Each is sent when it is first polled, so they arrive in order.
            let answers = statements.iter().zip(commands).map(async |(statement, command)| {
                let params = command.params.iter().map(|value| bind(value).0);
                client.query_raw(statement, params).await?.try_collect::<Vec<_>>().await
            });
            try_join_all(answers).await?.pop().unwrap_or_default().iter().map(read).collect()
        };
        drive(driver, work).await
    }

    /// Receives notifications until `event` completes.
    pub async fn idle_until(&mut self, event: impl Future<Output = ()>) -> Result<(), StoreError> {
        drive(&mut self.driver, event.map(Ok)).await
    }
}

impl Command {
    pub fn new(sql: &str, params: &[Value<'_>]) -> Self {
        Self { sql: sql.to_owned(), params: params.iter().map(Value::to_static).collect() }
    }
}

pub async fn within<T>(limit: Duration, work: impl Future<Output = Result<T, StoreError>>) -> Result<T, StoreError> {
    let late = |_| StoreError::new(format_args!("no answer within {}", humantime::format_duration(limit)));
    tokio::time::timeout(limit, work).await.map_err(late)?
}

async fn drive<T>(
    driver: &mut BoxFuture<'static, StoreError>,
    work: impl Future<Output = Result<T, StoreError>>,
) -> Result<T, StoreError> {
    tokio::select! {
        biased;
        outcome = work => outcome,
        error = driver => Err(error),
    }
}

fn bind<'a>(value: &'a Value<'_>) -> (&'a (dyn ToSql + Sync), Type) {
    match value {
        Value::Null => (&None::<&str>, Type::TEXT),
        Value::Int(number) => (number, Type::INT8),
        Value::Text(text) => (text, Type::TEXT),
    }
}

fn read(row: &tokio_postgres::Row) -> Result<Row, StoreError> {
    let read = |(place, column): (usize, &tokio_postgres::Column)| {
        let value = match *column.type_() {
            Type::INT8 => row.try_get::<_, Option<i64>>(place)?.map(Value::Int),
            Type::VOID => None,
            _ => row.try_get::<_, Option<String>>(place)?.map(Value::from),
        };
        Ok(value.unwrap_or(Value::Null))
    };
    row.columns().iter().enumerate().map(read).collect::<Result<_, _>>().map(Row)
}

impl From<tokio_postgres::Error> for StoreError {
    /// The detail of a server's error is left out, since it quotes rows.
    fn from(error: tokio_postgres::Error) -> Self {
        match (error.as_db_error(), error.source()) {
            (Some(refusal), _) => Self::new(refusal.message()),
            (None, Some(cause)) => Self::new(format_args!("{error}: {cause}")),
            (None, None) => Self::new(error),
        }
    }
}
