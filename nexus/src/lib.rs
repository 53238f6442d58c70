//! Nexus, the control plane's server. It keeps no state of its own, so any number may run.

mod check;
mod config;
mod disk;
mod external;
mod instance;
mod internal;
mod join;
mod monitor;
mod passwords;
mod recovery;
mod serial_console;
mod sled;
mod web;

pub use config::{Config, ExternalTls, Tuning};
pub use passwords::hash as hash_password;
pub use recovery::{Finding, FindingKind, Recovery};

use dropshot::HttpServer;
use musher_api::external::external_api_mod;
use musher_api::internal::internal_api_mod;
use musher_api::{RequestMetrics, ServeError, Site, client};
use musher_background_tasks::{Driver, LEASE_TERM};
use musher_common::metrics::Metrics;
use musher_common::tls::{Authority, Dates, Keychain, Party, Subject, TlsError, Trust};
use musher_common::{ErrorKind, retry};
use musher_db_queries::DataStore;
use musher_sagas::{Context, Executor, Wakeups};
use musher_schema::SchemaError;
use slog::Logger;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Semaphore;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

/// Beyond this many long polls at once, new ones are shed.
const MAX_WAITERS: usize = 4096;

/// Why Nexus could not start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("{0}")]
    Config(String),
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error(transparent)]
    Connect(#[from] SchemaError),
    #[error(transparent)]
    Serve(#[from] ServeError),
    #[error(transparent)]
    Other(#[from] musher_common::Error),
}

/// What the handlers share.
struct Nexus {
    datastore: DataStore,
    executor: Arc<Executor>,
    tasks: Driver,
    authority: Arc<Authority>,
    certificate_lifetime: Duration,
    waiters: Semaphore,
    closing: CancellationToken,
}

impl Nexus {
    fn wakeups(&self) -> &Wakeups {
        &self.executor.context().wakeups
    }
}

/// Waits for as long as the database is away, and takes this Nexus's lease.
async fn connect(config: &Config, log: &Logger) -> Result<(DataStore, Authority), StartError> {
    let enter = async |datastore: &DataStore| {
        datastore.lease_renew(config.id, LEASE_TERM).await?;
        datastore.nexus_advertise(config.id, config.internal_address).await?;
        datastore.authority().await
    };
    let (mut waits, mut has_warned) = (retry::LOCAL.waits(), false);
    loop {
        let why = match DataStore::connect(&config.database_url).await {
            Ok(datastore) => match enter(&datastore).await {
                Err(error) if error.kind() == ErrorKind::DatabaseUnavailable => error.to_string(),
                outcome => return Ok((datastore, outcome?)),
            },
            Err(error @ SchemaError::Away(_)) => error.to_string(),
            Err(error) => return Err(error.into()),
        };
        if !std::mem::replace(&mut has_warned, true) {
            slog::warn!(log, "waiting for the database"; "error" => why);
        }
        waits.sleep().await;
    }
}

/// What it takes to work on the deployment as a Nexus, and the certificate for that.
fn context(
    datastore: DataStore,
    authority: &Arc<Authority>,
    tuning: &Tuning,
    log: &Logger,
) -> Result<(Context, Arc<Keychain>), StartError> {
    let subject = Subject::Party(Party::Nexus);
    let own = Keychain::issued_by(authority.clone(), subject, tuning.certificate_lifetime)?;
    let to_sleds =
        Trust::new(authority.certificate())?.client(Some(own.clone()), Dates::Checked)?;
    let sled_http = client::rack_http(to_sleds, None, tuning.sled_timeout)
        .map_err(musher_common::Error::internal)?;
    let (wakeups, metrics) = (Wakeups::default(), Metrics::default());
    Ok((Context { datastore, sled_http, wakeups, metrics, log: log.clone() }, own))
}

/// A running Nexus.
pub struct Server {
    external: HttpServer<Arc<Nexus>>,
    internal: HttpServer<Arc<Nexus>>,
    shutdown_grace: Duration,
}

impl Server {
    /// Connects to the database, starts the background tasks and begins to serve.
    pub async fn start(config: &Config, tuning: Tuning, log: &Logger) -> Result<Self, StartError> {
        config.validate().map_err(StartError::Config)?;
        let (datastore, authority) = connect(config, log).await?;
        let datastore = datastore.with_deadline(tuning.database_timeout);
        let (authority, certificate_lifetime) = (Arc::new(authority), tuning.certificate_lifetime);
        let (context, own) = context(datastore.clone(), &authority, &tuning, log)?;
        let to_users = config.external_keychain(&authority, certificate_lifetime)?;
        let (to_agents, to_users) =
            (own.open_server()?, to_users.map(Keychain::open_server).transpose()?);
        let requests = RequestMetrics::new(&context.metrics);
        let executor = Arc::new(Executor::new(config.id, context, tuning.interceptor));
        let nexus = Arc::new(Nexus {
            datastore,
            tasks: musher_background_tasks::start(
                &executor,
                config.internal_address,
                config.retention,
                tuning.task_period,
            ),
            executor,
            authority,
            certificate_lifetime,
            waiters: Semaphore::new(MAX_WAITERS),
            closing: CancellationToken::new(),
        });
        let site =
            |name, address, tls| Site { name, address, tls, metrics: Some(requests.clone()), log };
        let internal = site("internal", config.internal_address, Some(to_agents))
            .serve(internal_api_mod::api_description::<internal::Handlers>, nexus.clone())?;
        let external = site("external", config.external_address, to_users)
            .serve(external_api_mod::api_description::<external::Handlers>, nexus)?;
        Ok(Self { external, internal, shutdown_grace: tuning.shutdown_grace })
    }

    /// Where users connect.
    pub fn external_address(&self) -> SocketAddr {
        self.external.local_addr()
    }

    /// Stops taking requests and answers those under way. Sagas that take longer than the grace
    /// period are left to the next Nexus that looks for them.
    pub async fn shutdown(self) {
        let nexus = self.external.app_private().clone();
        nexus.closing.cancel();
        nexus.tasks.shutdown().await;
        let deadline = Instant::now() + self.shutdown_grace;
        // Renewals have stopped with the tasks, and its sagas are not to be adopted while it drains.
        let term = self.shutdown_grace + Duration::from_secs(2);
        let renew = nexus.datastore.lease_renew(nexus.executor.nexus_id(), term);
        let _ = tokio::time::timeout(Duration::from_secs(1), renew).await;
        let mut close =
            std::pin::pin!(futures::future::join(self.external.close(), self.internal.close()));
        // The requests come first, since they may yet begin sagas.
        let is_closed = tokio::time::timeout_at(deadline, &mut close).await.is_ok();
        nexus.executor.shutdown(deadline.saturating_duration_since(Instant::now())).await;
        if !is_closed {
            // A client that holds a request half-sent must not keep the process alive.
            let _ = tokio::time::timeout(Duration::from_secs(2), close).await;
        }
        let _ = tokio::time::timeout(Duration::from_secs(1), nexus.datastore.endings_flush()).await;
        // Should this fail, the lease runs out by itself.
        let resign = nexus.datastore.lease_renew(nexus.executor.nexus_id(), Duration::ZERO);
        let _ = tokio::time::timeout(Duration::from_secs(1), resign).await;
    }
}
