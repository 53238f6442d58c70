//! What a dev rack consists of. This is kept in `dev.json`, so that each run is the same rack.

use super::Args;
use super::ports::Port;
use anyhow::{Context, Result, ensure};
use musher_common::files::{self, Survives};
use musher_common::time::TimeMode;
use musher_common::{ByteCount, DiskIdentity, NexusId, SledId, Token};
use musher_sled_agent::Backend;
use musher_sled_agent::qemu::QemuSettings;
use musher_sled_agent::storage::{PoolSettings, StorageSettings};
use musher_sled_agent::time::TimeSettings;
use serde::{Deserialize, Serialize};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

const DEFAULT_SLEDS: u16 = 3;
const DEFAULT_SLED_CPUS: u32 = 64;
const DEFAULT_SLED_MEMORY_BYTES: i64 = 256 << 30;

#[derive(Serialize, Deserialize)]
pub(super) struct Plan {
    #[serde(skip)]
    dir: PathBuf,
    pub(super) admin_token: Token,
    pub(super) database_password: Token,
    pub(super) database_port: Option<u16>,
    sled_cpus: u32,
    sled_memory: ByteCount,
    pub(super) nexuses: Vec<Server<NexusId>>,
    pub(super) sleds: Vec<Server<SledId>>,
}

/// A Nexus or an agent. Ports are 0 until they are chosen.
#[derive(Serialize, Deserialize)]
pub(super) struct Server<Id> {
    pub(super) id: Id,
    /// For calls within the rack.
    rack_port: u16,
    /// For the rack's user: the external API, or the simulator's controls. A sled with real
    /// guests has no such controls, and serves its disks here.
    user_port: u16,
    /// For a sled's peers in the trust quorum.
    peer_port: u16,
}

impl<Id> Server<Id> {
    fn new(id: Id) -> Self {
        Self { id, rack_port: 0, user_port: 0, peer_port: 0 }
    }

    pub(super) fn user_url(&self) -> String {
        format!("http://{}", loopback(self.user_port))
    }
}

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

impl Plan {
    /// The rack in `dir`, which is empty if this is its first run.
    pub(super) fn load(dir: &Path) -> Result<Self> {
        let (dir, path) = (dir.to_owned(), dir.join("dev.json"));
        if let Some(plan) = files::read_json(&path)? {
            return Ok(Self { dir, ..plan });
        }
        Ok(Self {
            dir,
            admin_token: Token::random(),
            database_password: Token::random(),
            database_port: None,
            sled_cpus: DEFAULT_SLED_CPUS,
            sled_memory: ByteCount::saturating(DEFAULT_SLED_MEMORY_BYTES),
            nexuses: Vec::new(),
            sleds: Vec::new(),
        })
    }

    /// Applies the flags, chooses the ports and saves the result. The ports stay claimed for as
    /// long as what this returns is kept.
    pub(super) fn revise(&mut self, args: &Args) -> Result<Vec<Port>> {
        let count = |flag: Option<u16>, before: usize, default: u16| match flag {
            None if before > 0 => before,
            _ => flag.unwrap_or(default).into(),
        };
        let sleds = count(args.sleds, self.sleds.len(), DEFAULT_SLEDS);
        ensure!(
            sleds >= self.sleds.len(),
            "the rack in {} has {} sleds, which may hold instances: ask for as many, or use another --dir",
            self.dir.display(),
            self.sleds.len()
        );
        self.sleds.resize_with(sleds, || Server::new(SledId::random()));
        let nexuses = count(args.nexus, self.nexuses.len(), 1);
        self.nexuses.resize_with(nexuses, || Server::new(NexusId::random()));
        self.sled_cpus = args.sled_cpus.unwrap_or(self.sled_cpus);
        self.sled_memory = args.sled_memory.unwrap_or(self.sled_memory);

        let mut claims = Vec::new();
        let mut keep = |claim: Port| {
            let number = claim.address().port();
            claims.push(claim);
            number
        };
        let again = |before: u16| Port::any(Some(before).filter(|port| *port != 0));
        for (offset, nexus) in (0..).zip(&mut self.nexuses) {
            nexus.user_port = keep(match args.port {
                0 => again(nexus.user_port)?,
                first => Port::exactly(
                    first
                        .checked_add(offset)
                        .context("--port is too high for that many Nexuses")?,
                )?,
            });
        }
        for nexus in &mut self.nexuses {
            nexus.rack_port = keep(again(nexus.rack_port)?);
        }
        for sled in &mut self.sleds {
            sled.rack_port = keep(again(sled.rack_port)?);
            sled.user_port = keep(again(sled.user_port)?);
            sled.peer_port = keep(again(sled.peer_port)?);
        }
        self.database_port = Some(keep(Port::any(self.database_port)?));
        files::replace(
            &self.dir.join("dev.json"),
            &serde_json::to_vec_pretty(self)?,
            Survives::PowerCut,
        )?;
        Ok(claims)
    }

    pub(super) fn postgres_dir(&self) -> PathBuf {
        self.dir.join("postgres")
    }

    pub(super) fn nexus_dirs(&self) -> impl Iterator<Item = PathBuf> {
        (0..self.nexuses.len()).map(|index| self.dir.join(format!("nexus-{index}")))
    }

    pub(super) fn sled_dirs(&self) -> impl Iterator<Item = PathBuf> {
        (0..self.sleds.len()).map(|index| self.dir.join(format!("sled-{index}")))
    }

    pub(super) fn nexus_pid_file(dir: &Path) -> PathBuf {
        dir.join("nexus.pid")
    }

    /// Writes each server's `config.toml`, and gives the sleds'. Without `qemu`, the guests are simulated.
    pub(super) fn write_configs(
        &self,
        database_url: &str,
        qemu: Option<&QemuSettings>,
    ) -> Result<Vec<(SledId, musher_sled_agent::Config)>> {
        let write = |dir: &Path, text: String| {
            std::fs::create_dir_all(dir).map_err(files::at(dir))?;
            files::replace(&dir.join("config.toml"), text.as_bytes(), Survives::Crash)
        };
        for (nexus, dir) in self.nexuses.iter().zip(self.nexus_dirs()) {
            let config = musher_nexus::Config {
                id: nexus.id,
                database_url: database_url.to_owned(),
                external_address: loopback(nexus.user_port),
                internal_address: loopback(nexus.rack_port),
                tls: None,
                pid_file: Some(Self::nexus_pid_file(&dir)),
                retention: Default::default(),
            };
            write(&dir, toml::to_string(&config)?)?;
        }
        let mut sleds = Vec::new();
        for (index, (sled, dir)) in self.sleds.iter().zip(self.sled_dirs()).enumerate() {
            let config = musher_sled_agent::Config {
                serial: format!("sled-{index}"),
                address: loopback(sled.rack_port),
                advertised_address: None,
                health_address: None,
                peer_port: Some(sled.peer_port.try_into()?),
                // The sleds share this machine's clock.
                time: TimeSettings { mode: TimeMode::Off, ..TimeSettings::default() },
                nexus_addresses: self
                    .nexuses
                    .iter()
                    .map(|nexus| loopback(nexus.rack_port))
                    .collect(),
                state_dir: dir.clone(),
                cpus: self.sled_cpus,
                memory: self.sled_memory,
                storage: StorageSettings {
                    // The sleds share this machine's disk, and should not all claim to be it.
                    pools: vec![PoolSettings {
                        name: "pool0".parse()?,
                        path: None,
                        zfs_dataset: None,
                        disk: Some(DiskIdentity {
                            vendor: "musher".to_owned(),
                            model: "dev".to_owned(),
                            serial: format!("sled-{index}-pool0"),
                        }),
                    }],
                    ..StorageSettings::default()
                },
                backend: match qemu {
                    Some(settings) => Backend::Qemu(QemuSettings {
                        disk_port: sled.user_port.try_into()?,
                        ..settings.clone()
                    }),
                    None => Backend::Sim { control_address: loopback(sled.user_port) },
                },
            };
            write(&dir, toml::to_string(&config)?)?;
            sleds.push((sled.id, config));
        }
        Ok(sleds)
    }
}
