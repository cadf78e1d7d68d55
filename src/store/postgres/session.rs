//! One connection to PostgreSQL.

use std::collections::HashMap;
use std::error::Error;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Duration;

use futures_util::future::{BoxFuture, try_join_all};
use futures_util::{FutureExt, TryStreamExt};
use tokio::sync::Notify;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{AsyncMessage, Client, Config, SimpleQueryMessage};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::store::sql::{Row, Statement, StoreError, Value};

/// After an error it must be dropped, which also ends its transaction.
pub struct Session {
    client: Client,
    /// Moves the bytes, and ends with the connection. It runs only while something is waited for.
    driver: BoxFuture<'static, StoreError>,
    prepared: HashMap<String, tokio_postgres::Statement>,
    /// Which of the servers that this process has met it is connected to.
    pub epoch: u64,
}

impl Session {
    /// `notified` is told of each notification.
    pub async fn open(
        host: &Config,
        tls: MakeRustlsConnect,
        notified: Option<Arc<Notify>>,
    ) -> Result<Self, StoreError> {
        let (client, mut connection) = host.connect(tls).await?;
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
        Ok(Self { client, driver: Box::pin(driver), prepared: HashMap::new(), epoch: 0 })
    }

    /// One value, as text. It prepares no statement, so it leaves nothing behind in a pooler.
    pub async fn value(&mut self, sql: &str) -> Result<String, StoreError> {
        let messages = drive(&mut self.driver, async { Ok(self.client.simple_query(sql).await?) }).await?;
        let value = messages.iter().find_map(|message| match message {
            SimpleQueryMessage::Row(row) => row.try_get(0).ok()?,
            _ => None,
        });
        Ok(value.unwrap_or_default().to_owned())
    }

    pub async fn script(&mut self, sql: &str) -> Result<(), StoreError> {
        drive(&mut self.driver, async { Ok(self.client.batch_execute(sql).await?) }).await
    }

    /// Sends them all in one round trip, or two if any is new to this connection. Returns the rows of each.
    pub async fn run(&mut self, statements: &[Statement]) -> Result<Vec<Vec<Row>>, StoreError> {
        let Self { client, driver, prepared, .. } = self;
        let work = async {
            let new: HashMap<_, _> = statements
                .iter()
                .filter(|own| !prepared.contains_key(&*own.sql))
                .map(|own| (&*own.sql, &own.params))
                .collect();
            let prepare = async |(sql, params): (&str, &Vec<Value<'_>>)| {
                let types: Vec<_> = params.iter().map(|value| bind(value).1).collect();
                client.prepare_typed(&sql.replace('?', "$"), &types).await.map(|own| (sql.to_owned(), own))
            };
            prepared.extend(try_join_all(new.into_iter().map(prepare)).await?);
            // Each is sent when it is first polled, so they arrive in order.
            let ready = statements.iter().filter_map(|own| Some((prepared.get(&*own.sql)?, own)));
            let answers = ready.map(async |(prepared, statement)| {
                let params = statement.params.iter().map(|value| bind(value).0);
                let rows = async { client.query_raw(prepared, params).await?.try_collect::<Vec<_>>().await };
                rows.await.map_err(|error| failure_of(statement, error))
            });
            try_join_all(answers).await?.iter().map(|rows| rows.iter().map(read).collect()).collect()
        };
        drive(driver, work).await
    }

    /// Receives notifications until `event` completes.
    pub async fn idle_until(&mut self, event: impl Future<Output = ()>) -> Result<(), StoreError> {
        drive(&mut self.driver, event.map(Ok)).await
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

fn failure_of(statement: &Statement, error: tokio_postgres::Error) -> StoreError {
    let has_waited = error.code() == Some(&SqlState::LOCK_NOT_AVAILABLE);
    let mut failure = StoreError::from(error);
    if has_waited && let [Value::Int(first), Value::Int(second)] = statement.params[..] {
        failure.refused_lock = first.try_into().ok().zip(second.try_into().ok());
    }
    failure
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
