//! A PostgreSQL with its durability on, a Nexus and agents, as processes on loopback.

use crate::api::Api;
use musher::{Port, PrivatePostgres};
use musher_api::internal::{JoinRequest, SledCertificate, Welcome};
use musher_common::time::TimeMode;
use musher_common::tls::{CERTIFICATE_LIFETIME, Party, PrivateKey, Subject};
use musher_common::{NexusId, SledId, Token, config, logging};
use musher_db_queries::DataStore;
use musher_sled_agent::qemu::{Qemu, QemuSettings};
use musher_sled_agent::time::TimeSettings;
use musher_sled_agent::{Backend, Config, Identity};
use musher_sled_agent_sim::SimAgent;
use serde_json::json;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

/// Makes this program a host of the simulated sleds whose config files follow.
pub(crate) const HOST_FLAG: &str = "--host-sleds";

/// The `musher` that is built beside the benchmark.
pub(crate) fn musher() -> Command {
    Command::new(std::env::current_exe().unwrap().ancestors().nth(2).unwrap().join("musher"))
}

pub(crate) async fn host_sleds(configs: &[String]) {
    let mut agents = Vec::new();
    for path in configs {
        let config: Config = config::load(path.as_ref()).unwrap();
        let Backend::Sim { control_address } = config.backend else { panic!("a real sled") };
        agents.push(
            SimAgent::start(&config, control_address, Default::default(), &logging::discard())
                .await
                .unwrap(),
        );
    }
    futures::future::try_join_all(agents.iter().map(|sim| sim.agent().register())).await.unwrap();
    std::future::pending().await
}

/// It is killed when it is dropped.
pub(crate) struct Process(pub(crate) Child);

impl Process {
    /// A figure of its memory, in MiB: `VmRSS`, or the peak, `VmHWM`.
    pub(crate) fn memory(&self, key: &str) -> Option<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id())).ok()?;
        let kib = status
            .lines()
            .find_map(|line| line.strip_prefix(key))?
            .trim_matches([':', '\t', ' ', 'k', 'B']);
        Some(kib.parse::<f64>().ok()? / 1024.0)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// What runs a deployment's sleds.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Sleds {
    Simulated,
    /// Simulated, with a rack's worth in each process.
    Hosted,
    Qemu,
}

pub(crate) struct Deployment {
    pub(crate) api: Api,
    pub(crate) token: Token,
    pub(crate) nexus: Option<Process>,
    pub(crate) agents: Vec<Process>,
    pub(crate) sleds: Vec<SledId>,
    config: musher_nexus::Config,
    datastore: DataStore,
    postgres: PrivatePostgres,
    ports: [Port; 3],
    pub(crate) dir: tempfile::TempDir,
}

impl Drop for Deployment {
    fn drop(&mut self) {
        (self.nexus, self.agents) = (None, Vec::new());
        for index in 0..self.sleds.len() {
            let _ = Qemu::power_off(&self.sled_dir(index));
        }
    }
}

fn serve(command: &str, dir: &Path) -> Process {
    let log = std::fs::File::options().create(true).append(true).open(dir.join("log")).unwrap();
    Process(
        musher()
            .args([command, "--config"])
            .arg(dir.join("config.toml"))
            .stderr(log)
            .spawn()
            .unwrap(),
    )
}

fn write_config(dir: &Path, config: &impl serde::Serialize) {
    std::fs::create_dir_all(dir).unwrap();
    std::fs::write(dir.join("config.toml"), toml::to_string(config).unwrap()).unwrap();
}

impl Deployment {
    /// It has the project `demo`, and no sleds.
    pub(crate) async fn start() -> Self {
        let dir = tempfile::Builder::new().prefix("musher-bench-").tempdir().unwrap();
        let ports = [(); 3].map(|()| Port::any(None).unwrap());
        let settings = ["shared_buffers = 1GB", "max_wal_size = 8GB"];
        let (data, log) = (dir.path().join("postgres"), dir.path().join("postgres.log"));
        let postgres = PrivatePostgres::start(
            &data,
            ports[0].address().port(),
            &Token::random(),
            &settings,
            &log,
        )
        .unwrap();
        let server = musher_schema::connect(&postgres.url("postgres")).await.unwrap();
        for name in ["musher", "tpcb"] {
            server.batch_execute(&format!("CREATE DATABASE {name}")).await.unwrap();
        }
        let (url, token) = (postgres.url("musher"), Token::random());
        musher_schema::SCHEMA.init(&musher_schema::connect(&url).await.unwrap()).await.unwrap();
        let datastore = DataStore::connect(&url).await.unwrap();
        datastore.admin_token_add(&token).await.unwrap();
        let config = musher_nexus::Config {
            id: NexusId::random(),
            database_url: url.clone(),
            external_address: ports[1].address(),
            internal_address: ports[2].address(),
            tls: None,
            pid_file: None,
            retention: Default::default(),
        };
        let api = Api::new(format!("http://{}", config.external_address), &token);
        let (agents, sleds) = (Vec::new(), Vec::new());
        let mut this = Self {
            api,
            token,
            nexus: None,
            agents,
            sleds,
            config,
            datastore,
            postgres,
            ports,
            dir,
        };
        this.restart_nexus(url).await;
        let project = json!({ "name": "demo", "description": "" });
        this.api.call(reqwest::Method::POST, "/v1/projects", project).await;
        this
    }

    /// The URL of the database `musher`, or of the empty `tpcb`.
    pub(crate) fn database_url(&self, name: &str) -> String {
        self.postgres.url(name)
    }

    pub(crate) async fn restart_nexus(&mut self, database_url: String) {
        let dir = self.dir.path().join("nexus");
        (self.nexus, self.config.database_url) = (None, database_url);
        write_config(&dir, &self.config);
        self.nexus = Some(serve("nexus", &dir));
        self.api = Api::new(self.api.url.clone(), &self.token);
        while !self.api.answers().await {
            assert!(
                self.nexus.as_mut().unwrap().0.try_wait().unwrap().is_none(),
                "Nexus has ended"
            );
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    pub(crate) fn nexus_memory(&self, key: &str) -> f64 {
        self.nexus.as_ref().unwrap().memory(key).unwrap()
    }

    fn sled_dir(&self, index: usize) -> PathBuf {
        self.dir.path().join(format!("sled-{index}"))
    }

    /// Joins a sled as `musher join` would, but without a process for each.
    async fn join(&mut self, qemu: Option<&QemuSettings>) -> PathBuf {
        let (index, id) = (self.sleds.len(), SledId::random());
        // An address of its own, at ports that this deployment has claimed.
        let ip = Ipv4Addr::new(127, 77, (index / 200) as u8, (index % 200 + 1) as u8);
        let [agent, peer, other] =
            self.ports.each_ref().map(|port| SocketAddr::from((ip, port.address().port())));
        let config = Config {
            serial: format!("sled-{index}"),
            address: agent,
            advertised_address: None,
            health_address: None,
            peer_port: peer.port().try_into().ok(),
            nexus_addresses: vec![self.config.internal_address],
            state_dir: self.sled_dir(index),
            cpus: 128,
            memory: (512_u64 << 30).try_into().unwrap(),
            backend: match qemu {
                Some(settings) => Backend::Qemu(QemuSettings {
                    disk_port: other.port().try_into().unwrap(),
                    ..settings.clone()
                }),
                None => Backend::Sim { control_address: other },
            },
            storage: Default::default(),
            time: TimeSettings { mode: TimeMode::Off, ..TimeSettings::default() },
        };
        write_config(&config.state_dir, &config);
        let (secret, key) = (Token::random(), PrivateKey::generate().unwrap());
        let (public_key, registration) = (key.public_key().to_vec(), config.first_registration());
        let request =
            JoinRequest { sled_id: id, credential: Token::random(), public_key, registration };
        self.datastore.join_token_add(&secret, None, crate::api::PATIENCE, None).await.unwrap();
        let rack_id = self.datastore.sled_join(&secret, &request, ip.into()).await.unwrap();
        let authority = self.datastore.authority().await.unwrap();
        let certificate = authority.issue(
            &Subject::Party(Party::Sled(id)),
            &request.public_key,
            CERTIFICATE_LIFETIME,
        );
        let own = SledCertificate { certificate: certificate.unwrap().to_vec() };
        let welcome = Welcome { rack_id, authority: authority.certificate().to_vec(), own };
        Identity::store(&config.state_dir, id, request.credential, &key, welcome).unwrap();
        self.sleds.push(id);
        config.state_dir
    }

    /// Adds sleds until there are `count`, and waits until all take work and each rack has settled.
    pub(crate) async fn grow_to(&mut self, count: usize, kind: Sleds, qemu: Option<&QemuSettings>) {
        let mut dirs = Vec::new();
        while self.sleds.len() < count {
            dirs.push(self.join(qemu).await);
        }
        match kind {
            Sleds::Simulated | Sleds::Qemu => {
                self.agents.extend(dirs.iter().map(|dir| serve("sled-agent", dir)))
            }
            Sleds::Hosted => self.agents.extend(dirs.chunks(32).map(|dirs| {
                let mut host = Command::new(std::env::current_exe().unwrap());
                host.arg(HOST_FLAG).args(dirs.iter().map(|dir| dir.join("config.toml")));
                Process(host.stdin(Stdio::null()).spawn().unwrap())
            })),
        }
        for rack in self.api.get("/v1/system/hardware/racks").await["items"].as_array().unwrap() {
            let path = format!("/musher/v1/racks/{}/quorum", rack["id"].as_str().unwrap());
            let is_ready =
                |sled: &serde_json::Value| sled["answers"] == true && !sled["key_epoch"].is_null();
            self.api
                .until(&path, |it| {
                    it["settled"] == true && it["sleds"].as_array().unwrap().iter().all(is_ready)
                })
                .await;
        }
        let path = format!("/musher/v1/sleds/{}/status", self.sleds[count - 1]);
        self.api.until(&path, |it| it["datasets"][1]["ready"] == true).await;
    }

    pub(crate) async fn assert_sound(&self) {
        let check = self.api.get("/musher/v1/check").await;
        assert_eq!(check["violations"], json!([]));
    }
}
