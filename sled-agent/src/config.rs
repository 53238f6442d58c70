//! The agent's settings.

use crate::qemu::QemuSettings;
use crate::storage::StorageSettings;
use crate::time::TimeSettings;
use musher_api::external::Baseboard;
use musher_api::internal::SledRegistration;
use musher_api::storage::KeyState;
use musher_common::ByteCount;
use serde::{Deserialize, Serialize};
use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::path::PathBuf;
use std::time::Duration;

/// The contents of an agent's config file.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// How people tell this sled from the others.
    pub serial: String,
    /// Where the agent listens, and where Nexus connects.
    pub address: SocketAddr,
    /// Where Nexus connects instead, if something stands between them.
    pub advertised_address: Option<SocketAddr>,
    /// Where, at the IP address of `address`, the rack's other sleds ask for its share. By default
    /// it is the port after that of `address`.
    pub peer_port: Option<NonZeroU16>,
    /// Where, on loopback, `/healthz` and `/readyz` are served.
    pub health_address: Option<SocketAddr>,
    /// The internal addresses of the Nexuses, which are tried in turn.
    pub nexus_addresses: Vec<SocketAddr>,
    /// It holds the identity that the sled got when it joined.
    pub state_dir: PathBuf,
    /// The vCPUs that guests may use.
    pub cpus: u32,
    /// The memory that guests may use.
    #[serde(deserialize_with = "ByteCount::deserialize_with_units")]
    pub memory: ByteCount,
    pub backend: Backend,
    #[serde(default)]
    pub storage: StorageSettings,
    #[serde(default)]
    pub time: TimeSettings,
}

/// What runs a sled's guests.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case", tag = "kind")]
pub enum Backend {
    Qemu(QemuSettings),
    Sim {
        /// Where the control routes are served. They take no token, so this must be loopback.
        control_address: SocketAddr,
    },
}

impl Config {
    /// Finds what is wrong that does not show in any one value.
    pub fn validate(&self) -> Result<(), String> {
        if self.nexus_addresses.is_empty() {
            return Err("nexus_addresses: name at least one Nexus".to_owned());
        }
        if self.address.ip().is_unspecified() || self.address.port() == 0 {
            return Err("address: name an address and port that Nexus can connect to".to_owned());
        }
        if self.health_address.is_some_and(|address| !address.ip().is_loopback()) {
            return Err("health_address: name an address on loopback".to_owned());
        }
        if self.peer_address() == self.address {
            return Err("peer_port: name another port than that of address".to_owned());
        }
        Ok(())
    }

    /// Where the sled listens for the others of its rack.
    pub(crate) fn peer_address(&self) -> SocketAddr {
        let port = self.peer_port.map_or(self.address.port().saturating_add(1), NonZeroU16::get);
        SocketAddr::new(self.address.ip(), port)
    }

    /// What Nexus is told of the sled before its storage is open.
    pub fn first_registration(&self) -> SledRegistration {
        let part = match self.backend {
            Backend::Qemu(_) => "musher-qemu",
            Backend::Sim { .. } => "musher-sim",
        };
        SledRegistration {
            address: self.advertised_address.unwrap_or(self.address),
            peer_address: self.peer_address(),
            clock_set: false,
            baseboard: Baseboard {
                serial: self.serial.clone(),
                part: part.to_owned(),
                revision: 0,
            },
            cpus: self.cpus,
            memory: self.memory,
            keys: KeyState::Locked { cause: "its agent has not opened its storage yet".to_owned() },
        }
    }
}

/// What tests set differently from production.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// How long a guest has to shut down before it is killed.
    pub stop_grace: Duration,
    /// How long a VMM has to answer a reset before it is failed.
    pub reset_timeout: Duration,
    /// How long a QEMU may answer nothing before it is failed.
    pub frozen_after: Duration,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            stop_grace: Duration::from_secs(30),
            reset_timeout: Duration::from_secs(60),
            frozen_after: Duration::from_secs(20),
        }
    }
}
