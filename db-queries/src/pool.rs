//! The pool of database connections.

use diesel_async::pooled_connection::PoolableConnection;
use diesel_async::{AsyncPgConnection, SimpleAsyncConnection};
use musher_common::error_chain;
use std::time::Duration;

pub(crate) const MAX_CONNECTIONS: u16 = 16;

/// How long a query whose turn has come waits for a connection to be made.
const CHECKOUT_TIMEOUT: Duration = Duration::from_secs(3);

/// A Nexus that hangs inside a transaction must not hold its locks against the others.
const SESSION_SETTINGS: &str =
    "SET idle_in_transaction_session_timeout = '5s'; SET statement_timeout = '10s'";

pub(crate) type Pool = bb8::Pool<Connector>;

pub(crate) struct Connector(tokio_postgres::Config);

pub(crate) struct Pooled {
    pub(crate) conn: AsyncPgConnection,
    /// Set while a query is out. One that was given up on leaves it set, and the connection,
    /// whose state is then unknown, is closed rather than reused.
    pub(crate) busy: bool,
}

pub(crate) fn new(mut config: tokio_postgres::Config) -> Pool {
    if config.get_connect_timeout().is_none() {
        config.connect_timeout(CHECKOUT_TIMEOUT);
    }
    if config.get_application_name().is_none() {
        config.application_name("musher");
    }
    bb8::Pool::builder()
        .max_size(MAX_CONNECTIONS.into())
        .connection_timeout(CHECKOUT_TIMEOUT)
        .build_unchecked(Connector(config))
}

impl Connector {
    async fn open(&self) -> Result<AsyncPgConnection, Box<dyn std::error::Error + Send + Sync>> {
        let (client, connection) = self.0.connect(tokio_postgres::NoTls).await?;
        let mut conn =
            AsyncPgConnection::try_from_client_and_connection(client, connection).await?;
        conn.batch_execute(SESSION_SETTINGS).await?;
        Ok(conn)
    }
}

impl bb8::ManageConnection for Connector {
    type Connection = Pooled;
    type Error = String;

    async fn connect(&self) -> Result<Pooled, String> {
        // A server that accepts and then says nothing would take up a place in the pool for ever.
        match tokio::time::timeout(CHECKOUT_TIMEOUT * 4, self.open()).await {
            Ok(Ok(conn)) => Ok(Pooled { conn, busy: false }),
            Ok(Err(error)) => Err(error_chain(&*error)),
            Err(elapsed) => Err(elapsed.to_string()),
        }
    }

    /// No ping: a closed socket shows without one, and a query on a dead one is tried again.
    async fn is_valid(&self, pooled: &mut Pooled) -> Result<(), String> {
        if self.has_broken(pooled) { Err("connection closed".to_owned()) } else { Ok(()) }
    }

    fn has_broken(&self, pooled: &mut Pooled) -> bool {
        pooled.busy || pooled.conn.is_broken()
    }
}
