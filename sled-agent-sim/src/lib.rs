//! The sled agent on a simulated hypervisor, with routes that cause faults.

mod control;
mod hypervisor;
mod link;
mod migration;
mod storage;
mod volumes;

pub use storage::SimStorage;
pub(crate) use volumes::SimVolumes;

use dropshot::HttpServer;
pub use hypervisor::{GuestView, SimHypervisor};
use link::SimLink;
use musher_sled_agent::backend::Backends;
use musher_sled_agent::storage::backend::StorageBackend;
use musher_sled_agent::{Agent, Config, StartError, StateDir, Tuning};
use slog::Logger;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

/// A running simulated sled.
pub struct SimAgent {
    agent: Agent,
    control: HttpServer<control::State>,
}

impl SimAgent {
    /// Starts the agent and its control routes. It is not yet registered with Nexus.
    pub async fn start(
        config: &Config,
        control_address: SocketAddr,
        tuning: Tuning,
        log: &Logger,
    ) -> Result<Self, StartError> {
        if !control_address.ip().is_loopback() {
            return Err(StartError::Config(
                "control_address: expected a loopback address".to_owned(),
            ));
        }
        let state_dir = StateDir::open(&config.state_dir)?;
        let hypervisor = SimHypervisor::open(&config.state_dir, config.address.ip())?;
        let volumes = Arc::new(SimVolumes::open(&config.state_dir)?);
        let link = Arc::new(SimLink::default());
        let storage: Arc<dyn StorageBackend> = match config.storage.host_backend() {
            Some(real) => real,
            None => Arc::new(SimStorage::open(&config.state_dir)?),
        };
        let backends = Backends {
            hypervisor: hypervisor.clone(),
            storage,
            volumes: volumes.clone(),
            link: link.clone(),
        };
        let agent = Agent::start(config, state_dir, backends, tuning, log).await?;
        let state = control::State { hypervisor, volumes, link, dispatcher: agent.dispatcher() };
        let site = musher_api::Site {
            name: "sim",
            address: control_address,
            tls: None,
            metrics: None,
            log,
        };
        let control =
            site.serve(control::sim_api_mod::api_description::<control::Handlers>, state)?;
        Ok(Self { agent, control })
    }

    /// The agent itself.
    pub fn agent(&self) -> &Agent {
        &self.agent
    }

    /// Stops the agent. Its guests stay, as real ones would.
    pub async fn shutdown(self) {
        let _ = self.control.close().await;
        self.agent.shutdown().await;
    }
}

/// Cuts the power of a sled whose agent is not running: its guests are gone.
pub fn power_off(state_dir: &Path) -> std::io::Result<()> {
    let _unused = StateDir::lock(state_dir)?;
    SimVolumes::open(state_dir)?.interrupt()?;
    SimHypervisor::power_off(state_dir)
}
