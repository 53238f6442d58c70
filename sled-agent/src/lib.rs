//! The agent that runs on each sled. It carries out Nexus's orders and reports what happens.
//!
//! Whatever touches the host is behind the traits in [`backend`], so the same logic runs on
//! hardware and in the simulator.

pub mod backend;
mod config;
pub mod console;
mod detached;
mod dispatcher;
mod http;
mod identity;
mod migration;
mod monitor;
mod news;
pub mod qemu;
mod quorum;
mod records;
mod runner;
pub mod storage;
pub mod time;
mod tombstones;
mod uplink;
mod vmm;
pub mod volumes;

pub use config::{Backend, Config, Tuning};
pub use dispatcher::Dispatcher;
pub use identity::{Identity, JoinError};

use backend::Backends;
use dropshot::HttpServer;
use monitor::Fitness;
use musher_api::client::CallError;
use musher_api::internal::SledRegistration;
use musher_api::sled::sled_api_mod;
use musher_api::{RequestMetrics, ServeError, Site};
use musher_common::ErrorKind;
use musher_common::files::{self, PidFile};
use musher_common::metrics::Metrics;
use musher_common::tls::{Dates, Party};
use qemu::{Qemu, QemuSettings, QemuVolumes};
use quorum::Quorum;
use records::Records;
use slog::Logger;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;
use storage::Storage;
use time::TimeKeeper;
use tokio_util::task::AbortOnDropHandle;
use uplink::Uplink;

/// Why the agent could not start or join the rack.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("{0}")]
    Config(String),
    #[error(transparent)]
    State(#[from] std::io::Error),
    #[error("cannot take over the guests that are running: {0}")]
    Hypervisor(#[from] backend::HypervisorError),
    #[error(transparent)]
    Serve(#[from] ServeError),
    #[error("cannot register this sled, because Nexus {0}")]
    Refused(CallError),
}

/// The right to use an agent's state folder. Two agents on one would run its guests twice.
pub struct StateDir {
    path: PathBuf,
    identity: Identity,
    _lock: PidFile,
}

impl StateDir {
    /// Locks the folder of a sled that has joined.
    pub fn open(path: &Path) -> std::io::Result<Self> {
        let identity = Identity::load(path)?;
        Ok(Self { path: path.to_owned(), identity, _lock: Self::lock(path)? })
    }

    /// Keeps any agent from using a folder, which is made if need be.
    pub fn lock(path: &Path) -> std::io::Result<PidFile> {
        std::fs::create_dir_all(path).map_err(files::at(path))?;
        PidFile::acquire(&Self::pid_file(path))
    }

    /// The file that names the process which has the folder at `path`.
    pub fn pid_file(path: &Path) -> PathBuf {
        path.join("agent.pid")
    }
}

/// A running agent.
pub struct Agent {
    server: HttpServer<http::State>,
    health_server: Option<HttpServer<Arc<Fitness>>>,
    fitness: Arc<Fitness>,
    registration: SledRegistration,
    log: Logger,
    _chores: AbortOnDropHandle<()>,
    _state_dir: StateDir,
}

impl Agent {
    /// Starts an agent whose guests run under QEMU.
    pub async fn start_qemu(
        config: &Config,
        settings: &QemuSettings,
        tuning: Tuning,
        log: &Logger,
    ) -> Result<Self, StartError> {
        let state_dir = StateDir::open(&config.state_dir)?;
        let simulated = || {
            StartError::Config("storage.kind: real guests cannot use simulated storage".to_owned())
        };
        let backends = Backends {
            storage: config.storage.host_backend().ok_or_else(simulated)?,
            hypervisor: Arc::new(
                Qemu::open(
                    &config.state_dir,
                    state_dir.identity.clone(),
                    settings.clone(),
                    config.address.ip(),
                    tuning.frozen_after,
                    log,
                )
                .await?,
            ),
            volumes: Arc::new(
                QemuVolumes::open(
                    &config.state_dir,
                    state_dir.identity.clone(),
                    (config.address.ip(), settings.disk_port.get()).into(),
                    settings.gateway_program.clone().map_or_else(std::env::current_exe, Ok)?,
                    tuning.frozen_after,
                    log,
                )
                .await?,
            ),
            link: Arc::new(backend::PlainLink),
        };
        Self::start(config, state_dir, backends, tuning, log).await
    }

    /// Takes over the guests that an earlier agent left, then begins to serve.
    pub async fn start(
        config: &Config,
        state_dir: StateDir,
        backends: Backends,
        tuning: Tuning,
        log: &Logger,
    ) -> Result<Self, StartError> {
        config.validate().map_err(StartError::Config)?;
        let identity = state_dir.identity.clone();
        let tls = identity.trust.server(
            identity.keychain.clone(),
            |party| party == Party::Nexus,
            Dates::Checked,
        );
        let tls = tls.map_err(std::io::Error::other)?;
        let uplink =
            Arc::new(Uplink::new(config, identity.clone(), backends.link.clone(), log.clone())?);
        let quorum = Quorum::start(&state_dir.path, &identity, config.peer_address(), log).await?;
        let (dir, secrets) = (&state_dir.path, Some(quorum.secrets()));
        let storage = Arc::new(Storage::in_rack(dir, &config.storage, backends.storage, secrets)?);
        let (ip, time) = (config.address.ip(), config.time.clone());
        let time = Arc::new(TimeKeeper::start(&dir.join("time"), ip, time, log.clone())?);
        let news = news::watch(quorum.status(), storage.clone(), time.clone(), uplink.clone());
        let volumes = volumes::Volumes::open(&state_dir.path, storage.clone(), backends.volumes)?;
        let records = Records::open(&state_dir.path, log)?;
        let dispatcher =
            Dispatcher::start(backends.hypervisor, records, uplink.clone(), tuning, log).await?;
        let fitness = Arc::new(Fitness {
            is_registered: false.into(),
            storage: storage.clone(),
            time: time.clone(),
        });
        let serve_health = |address| {
            let site = Site { name: "health", address, tls: None, metrics: None, log };
            site.serve(
                monitor::health_api_mod::api_description::<monitor::Handlers>,
                fitness.clone(),
            )
        };
        let health_server = config.health_address.map(serve_health).transpose()?;
        let state = http::State {
            identity,
            dispatcher,
            quorum: Arc::new(quorum),
            storage,
            time,
            volumes: Arc::new(volumes),
            uplink: uplink.clone(),
            link: backends.link,
            metrics: Metrics::default(),
        };
        let metrics = Some(RequestMetrics::new(&state.metrics));
        let site = Site { name: "sled", address: config.address, tls: Some(tls), metrics, log };
        let server = site.serve(sled_api_mod::api_description::<http::Handlers>, state)?;
        let chores = AbortOnDropHandle::new(tokio::spawn(async move {
            tokio::join!(uplink.keep_certified(), news);
        }));
        let (registration, log) = (config.first_registration(), log.clone());
        Ok(Self {
            server,
            health_server,
            fitness,
            registration,
            log,
            _chores: chores,
            _state_dir: state_dir,
        })
    }

    /// Opens the storage, then tells Nexus of this sled, trying for as long as Nexus is away.
    pub async fn register(&self) -> Result<(), StartError> {
        let state = self.server.app_private();
        let registration = SledRegistration {
            keys: state.storage.refresh().await.keys,
            clock_set: state.time.report().allows_work(),
            ..self.registration.clone()
        };
        match state.uplink.register(&registration).await {
            Ok(()) => {
                self.fitness.is_registered.store(true, Ordering::Relaxed);
                slog::info!(self.log, "registered with Nexus");
            }
            // Nexus kills them too, but may no longer know where this sled is.
            Err(CallError::Refused { code: Some(code), .. })
                if code == ErrorKind::Forbidden.code() =>
            {
                slog::error!(
                    self.log,
                    "this sled is expunged, so it ends its guests and takes no work"
                );
                state.dispatcher.list().iter().for_each(|vmm| state.dispatcher.remove(vmm.vmm_id));
                // It may have been a boundary, and would be a second authority.
                state.time.shut_down().await?;
            }
            Err(error) => return Err(StartError::Refused(error)),
        }
        Ok(())
    }

    /// The agent's VMMs.
    pub fn dispatcher(&self) -> Arc<Dispatcher> {
        self.server.app_private().dispatcher.clone()
    }

    /// Stops the agent. Its guests run on, for the next one to take over.
    pub async fn shutdown(self) {
        let (dispatcher, volumes) = (self.dispatcher(), self.server.app_private().volumes.clone());
        let quorum = self.server.app_private().quorum.clone();
        let health = futures::future::join_all(self.health_server.map(HttpServer::close));
        let closed = futures::future::join(self.server.close(), health);
        let _ = tokio::time::timeout(Duration::from_secs(2), closed).await;
        dispatcher.shutdown().await;
        volumes.shutdown().await;
        quorum.shutdown().await;
    }
}
