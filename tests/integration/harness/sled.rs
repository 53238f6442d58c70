//! An agent in this process, and the ways in which a test looks at it.

use super::logs::{WatchedLog, assert_no_secret_in_files};
use super::tls::{keychain, rack_http};
use super::{Api, GIB, GuestReaper, PATIENCE, Spec};
use musher::Port;
use musher_api::client;
use musher_api::vmm::ListedVmm;
use musher_common::SledId;
use musher_common::time::TimeMode;
use musher_common::tls::{Authority, Party};
use musher_sled_agent::qemu::QemuSettings;
use musher_sled_agent::time::TimeSettings;
use musher_sled_agent::{Agent, Backend, Identity};
use musher_sled_agent_sim::SimAgent;
use reqwest::Method;
use serde_json::Value;
use std::sync::Arc;
use uuid::Uuid;

enum Running {
    Sim(SimAgent),
    Qemu(Agent),
}

pub(crate) struct Sled {
    pub(crate) id: SledId,
    pub(crate) config: musher_sled_agent::Config,
    tuning: musher_sled_agent::Tuning,
    authority: Arc<Authority>,
    agent: Option<Running>,
    log: WatchedLog,
    _guests: GuestReaper,
    _ports: [Port; 3],
    _dir: tempfile::TempDir,
}

impl Drop for Sled {
    fn drop(&mut self) {
        let _ = musher_sled_agent::time::stop_chronyd(&self.config.state_dir.join("time"));
        assert_no_secret_in_files(&self.config.state_dir);
    }
}

impl Sled {
    pub(super) fn new(
        index: usize,
        authority: &Arc<Authority>,
        nexus: &musher_nexus::Config,
        spec: Spec,
        qemu: Option<&QemuSettings>,
    ) -> Self {
        let (dir, ports) =
            (tempfile::tempdir().unwrap(), [(); 3].map(|()| Port::any(None).unwrap()));
        let config = musher_sled_agent::Config {
            serial: format!("sled-{index}"),
            address: ports[0].address(),
            advertised_address: None,
            health_address: None,
            peer_port: ports[2].address().port().try_into().ok(),
            time: TimeSettings {
                mode: TimeMode::Off,
                adjust_clock: false,
                ..TimeSettings::default()
            },
            nexus_addresses: vec![nexus.internal_address],
            state_dir: dir.path().to_owned(),
            cpus: spec.sled_cpus,
            memory: (256 * GIB).try_into().unwrap(),
            backend: match qemu {
                Some(settings) => Backend::Qemu(QemuSettings {
                    disk_port: ports[1].address().port().try_into().unwrap(),
                    ..settings.clone()
                }),
                None => Backend::Sim { control_address: ports[1].address() },
            },
            storage: Default::default(),
        };
        let tuning = musher_sled_agent::Tuning {
            stop_grace: spec.stop_grace,
            reset_timeout: spec.reset_timeout,
            frozen_after: spec.frozen_after,
        };
        Self {
            id: SledId::random(),
            authority: authority.clone(),
            log: WatchedLog::default(),
            config,
            tuning,
            agent: None,
            _guests: GuestReaper(dir.path().to_owned()),
            _ports: ports,
            _dir: dir,
        }
    }

    pub(crate) async fn start_unregistered(&mut self) -> &Agent {
        let (config, log) = (&self.config, self.log.logger());
        match self.agent.insert(match &config.backend {
            Backend::Qemu(qemu) => {
                Running::Qemu(Agent::start_qemu(config, qemu, self.tuning, &log).await.unwrap())
            }
            Backend::Sim { control_address } => Running::Sim(
                SimAgent::start(config, *control_address, self.tuning, &log).await.unwrap(),
            ),
        }) {
            Running::Qemu(agent) => agent,
            Running::Sim(sim) => sim.agent(),
        }
    }

    pub(crate) async fn start(&mut self) {
        self.start_unregistered().await.register().await.unwrap();
    }

    /// Stops the agent. Its guests run on.
    pub(crate) async fn stop(&mut self) {
        match self.agent.take().unwrap() {
            Running::Qemu(agent) => agent.shutdown().await,
            Running::Sim(sim) => sim.shutdown().await,
        }
    }

    /// A client of the agent, such as Nexus has.
    pub(crate) fn client(&self) -> client::sled::Client {
        let http = rack_http(&self.authority, Some(keychain(&self.authority, Party::Nexus)), None);
        client::sled::Client::new_with_client(&Party::Sled(self.id).url(self.config.address), http)
    }

    pub(crate) fn identity(&self) -> Identity {
        Identity::load(&self.config.state_dir).unwrap()
    }

    /// A client of the internal API, such as its agent has.
    pub(crate) fn uplink(&self) -> client::internal::Client {
        self.identity().nexus(self.config.nexus_addresses[0], PATIENCE).unwrap()
    }

    pub(crate) async fn listing(&self) -> Vec<ListedVmm> {
        self.client().vmm_list(self.id.as_uuid()).await.unwrap().into_inner()
    }

    /// The simulator's control routes.
    pub(crate) fn sim(&self) -> Api {
        let Backend::Sim { control_address } = self.config.backend else { panic!("a real sled") };
        Api::new(&format!("http://{control_address}"), "none")
    }

    pub(crate) async fn control(&self, method: Method, path: &str, body: Value) {
        let (status, answer) =
            self.sim().send(method, &format!("/sim/{path}"), body.to_string()).await;
        assert_eq!(status, 204, "{path}: {answer}");
    }

    /// Crashes, powers off, forgets, hangs or steps an instance's VMM.
    pub(crate) async fn act(&self, instance: Uuid, action: &str) {
        self.control(Method::POST, &format!("instances/{instance}/{action}"), Value::Null).await;
    }

    pub(crate) async fn faults(&self, faults: Value) {
        self.control(Method::PUT, "faults", faults).await;
    }

    /// The instances that have a live guest here.
    pub(crate) async fn guests(&self) -> Vec<Uuid> {
        let guests: Vec<Value> = self.sim().get("/sim/vmms").await;
        guests.iter().map(|guest| guest["instance_id"].as_str().unwrap().parse().unwrap()).collect()
    }

    /// Those whose guest here is not paused, whether or not the agent is running.
    pub(crate) fn executing(&self) -> Vec<Uuid> {
        let guests = musher_sled_agent_sim::SimHypervisor::observe(&self.config.state_dir).unwrap();
        guests
            .iter()
            .filter(|guest| guest.executing)
            .map(|guest| *guest.instance_id.as_uuid())
            .collect()
    }
}
