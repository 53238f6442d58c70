//! The one way to the database: connections, transactions, retries and fencing.

use crate::changes::Changes;
use crate::endings::Endings;
use crate::pool::{self, Pool};
use crate::{SagaTenure, pause};
use diesel::IntoSql;
use diesel::dsl::now;
use diesel::pg::data_types::PgInterval;
use diesel::result::{DatabaseErrorKind, Error as DieselError};
use diesel::sql_types::Timestamptz;
use diesel_async::{AnsiTransactionManager, AsyncPgConnection, TransactionManager};
use musher_common::{Error, ErrorKind, error_chain, retry};
use musher_schema::{Hosts, SCHEMA, SchemaError};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;
use tokio::sync::{Semaphore, watch};

/// How long one operation may take, its wait for a turn and its retries included.
pub const DEADLINE: Duration = Duration::from_secs(8);

pub(crate) type Conn = AsyncPgConnection;
pub(crate) type DbResult<T> = Result<T, DbError>;

/// A handle on the database. Clones share one pool.
#[derive(Clone)]
pub struct DataStore {
    pool: Pool,
    /// One for each connection. The pool's own queue lets newcomers overtake, so that a burst
    /// would starve some callers until they were shed.
    turns: Arc<Semaphore>,
    /// Each operation that is waiting for its turn holds a receiver, and so is counted.
    queue: watch::Sender<()>,
    deadline: Duration,
    pub(crate) changes: Arc<Changes>,
    pub(crate) endings: Arc<Endings>,
    tenure: Option<Arc<SagaTenure>>,
}

/// How busy the connections are.
pub struct PoolLoad {
    pub size: usize,
    pub in_use: usize,
    /// The operations that are waiting for one.
    pub waiting: usize,
}

/// How a generation-checked update went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum UpdateOutcome {
    /// The row was changed.
    Updated,
    /// The row has moved on, and was left as it was.
    Stale,
    /// There is no such row.
    Gone,
}

/// Why an attempt at some database work failed.
#[derive(Debug)]
pub(crate) enum DbError {
    /// Our own refusal. The transaction is rolled back, and the error goes to the caller.
    Refused(Error),
    Sql(DieselError),
    /// Another transaction got there first; a new attempt will see what it did.
    LostRace,
}

impl From<Error> for DbError {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

impl From<DieselError> for DbError {
    fn from(error: DieselError) -> Self {
        Self::Sql(error)
    }
}

impl DbError {
    /// Reads a unique violation as the name being taken.
    pub(crate) fn name_taken(noun: &str, name: impl ToString) -> impl FnOnce(DieselError) -> Self {
        move |error| match error {
            DieselError::DatabaseError(DatabaseErrorKind::UniqueViolation, _) => {
                let message = format!("already exists: {noun} \"{}\"", name.to_string());
                Error::new(ErrorKind::AlreadyExists, message).into()
            }
            other => other.into(),
        }
    }

    /// The error for the caller, or `None` if another attempt may succeed.
    fn into_final(self) -> Option<Error> {
        let error = match self {
            Self::Refused(error) => return Some(error),
            Self::LostRace => return None,
            Self::Sql(error) => error,
        };
        if let DieselError::DatabaseError(kind, info) = &error {
            let state = info.sqlstate().map(|state| state.to_string()).unwrap_or_default();
            match state.as_str() {
                // A serialization failure or a deadlock; a session that the server ended.
                "40001" | "40P01" | "25P03" | "57P01" | "57P02" => return None,
                _ if matches!(
                    kind,
                    DatabaseErrorKind::UnableToSendCommand | DatabaseErrorKind::ClosedConnection
                ) =>
                {
                    return None;
                }
                // Read-only, out of a resource, stopped by its operator, or failing at I/O.
                _ if ["25006", "53", "57", "58"].iter().any(|class| state.starts_with(class)) => {
                    return Some(unavailable(info.message()));
                }
                _ => {}
            }
        }
        Some(Error::internal(format!("database error: {}", error_chain(&error))))
    }
}

/// The time that is `term` from now, by the database's clock.
pub(crate) fn from_now(
    term: Duration,
) -> <diesel::dsl::AsExprOf<now, Timestamptz> as std::ops::Add<PgInterval>>::Output {
    now.into_sql::<Timestamptz>()
        + PgInterval::from_microseconds(term.as_micros().try_into().unwrap_or(i64::MAX))
}

/// A request that makes no sense for its object.
pub(crate) fn refusal(message: String) -> DbError {
    Error::new(ErrorKind::InvalidRequest, message).into()
}

fn unavailable(why: &str) -> Error {
    Error::new(
        ErrorKind::DatabaseUnavailable,
        format!("the database is unavailable ({why}); try again"),
    )
}

/// An async closure over a connection. The trait exists to say that its future is `Send`.
pub(crate) trait Work<C, T>: FnOnce(C) -> Self::Future {
    type Future: Future<Output = DbResult<T>> + Send;
}

impl<F: FnOnce(C) -> Fut, C, T, Fut: Future<Output = DbResult<T>> + Send> Work<C, T> for F {
    type Future = Fut;
}

#[derive(Clone, Copy, PartialEq)]
enum Scope {
    Statement,
    Transaction,
}

impl DataStore {
    /// Opens a database, provided that its schema is at the version that this build knows.
    pub async fn connect(url: &str) -> Result<Self, SchemaError> {
        SCHEMA.require_current(&musher_schema::connect(url).await?).await?;
        Ok(Self {
            pool: Pool::new(Hosts::parse(url)?),
            turns: Arc::new(Semaphore::new(pool::MAX_CONNECTIONS.into())),
            queue: watch::Sender::default(),
            deadline: DEADLINE,
            changes: Arc::default(),
            endings: Arc::default(),
            tenure: None,
        })
    }

    /// A handle whose operations have this long, in place of [`DEADLINE`].
    #[must_use]
    pub fn with_deadline(self, deadline: Duration) -> Self {
        Self { deadline, ..self }
    }

    /// A handle whose transactions fail once that saga has another owner.
    #[must_use]
    pub fn fenced(&self, tenure: Arc<SagaTenure>) -> Self {
        Self { tenure: Some(tenure), ..self.clone() }
    }

    /// How busy the connections are just now.
    pub fn pool_load(&self) -> PoolLoad {
        let (size, waiting) = (pool::MAX_CONNECTIONS.into(), self.queue.receiver_count());
        PoolLoad { size, in_use: size - self.turns.available_permits(), waiting }
    }

    pub(crate) fn tenure(&self) -> Option<&SagaTenure> {
        self.tenure.as_deref()
    }

    /// Runs work that needs no transaction: reads, or one write. In a saga, that must hold the fence
    /// itself, unless anyone may make it at any time.
    pub(crate) async fn statement<T, F>(&self, work: F) -> Result<T, Error>
    where
        for<'c> F: AsyncFnOnce(&'c mut Conn) -> DbResult<T> + Work<&'c mut Conn, T> + Clone,
    {
        self.run(Scope::Statement, work).await
    }

    /// Runs work in a transaction. It may be run several times, even after it has committed.
    pub(crate) async fn transaction<T, F>(&self, work: F) -> Result<T, Error>
    where
        for<'c> F: AsyncFnOnce(&'c mut Conn) -> DbResult<T> + Work<&'c mut Conn, T> + Clone,
    {
        self.run(Scope::Transaction, work).await
    }

    async fn run<T, F>(&self, scope: Scope, work: F) -> Result<T, Error>
    where
        for<'c> F: Work<&'c mut Conn, T> + Clone,
    {
        let attempts = async move {
            let waiting = self.queue.subscribe();
            let _turn = self.turns.acquire().await;
            drop(waiting);
            let mut waits = retry::CONTENTION.waits();
            loop {
                let mut pooled =
                    self.pool.get().await.ok_or_else(|| unavailable("no connection"))?;
                pooled.busy_since = Some(std::time::Instant::now());
                let outcome = self.attempt(&mut pooled.conn, scope, work.clone()).await;
                let outcome = outcome.map_err(DbError::into_final);
                // The server may no longer be the primary, so the next connection is made afresh.
                if !matches!(&outcome, Err(Some(error)) if error.kind() == ErrorKind::DatabaseUnavailable)
                {
                    pooled.busy_since = None;
                }
                drop(pooled);
                match outcome {
                    Ok(value) => return Ok(value),
                    Err(Some(error)) => return Err(error),
                    Err(None) => waits.sleep().await,
                }
            }
        };
        // Boxed, since this future is large and every caller would otherwise contain it.
        let mut attempts = Box::pin(tokio::time::timeout(self.deadline, attempts));
        let begun = std::time::Instant::now();
        std::future::poll_fn(|cx| {
            // Asked before each step, so that a transaction that was paused is never committed.
            if pause::taints(begun) {
                return Poll::Ready(Err(unavailable("this Nexus has just been paused")));
            }
            attempts
                .as_mut()
                .poll(cx)
                .map(|done| done.unwrap_or_else(|_| Err(unavailable("too slow"))))
        })
        .await
    }

    async fn attempt<T, F>(&self, conn: &mut Conn, scope: Scope, work: F) -> DbResult<T>
    where
        for<'c> F: Work<&'c mut Conn, T>,
    {
        if scope == Scope::Statement {
            return work(conn).await;
        }
        AnsiTransactionManager::begin_transaction(conn).await?;
        let outcome = match crate::saga::hold_fence(conn, self.tenure()).await {
            Ok(()) => work(conn).await,
            Err(error) => Err(error),
        };
        if outcome.is_ok() {
            AnsiTransactionManager::commit_transaction(conn).await?;
            self.tenure().inspect(|tenure| tenure.note_recorded());
        } else {
            // If this fails too, the pool sees the open transaction and closes the connection.
            let _ = AnsiTransactionManager::rollback_transaction(conn).await;
        }
        outcome
    }
}
