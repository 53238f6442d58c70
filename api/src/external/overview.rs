//! A rack at a glance.

use super::{InstanceState, SledPolicy};
use musher_common::{InstanceId, Name, SledId};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A rack's sleds that are in service, in order of serial.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct RackOverview {
    pub sleds: Vec<SledOverview>,
}

/// What a sled holds and how it stands, as Nexus last learnt it.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct SledOverview {
    pub id: SledId,
    pub serial: String,
    pub policy: SledPolicy,
    pub draining: bool,
    pub reachable: bool,
    pub time_synced: bool,
    pub unlocked: bool,
    /// Why it is locked, and what is wrong with its storage.
    pub troubles: Vec<String>,
    pub cpus: Usage,
    /// In bytes.
    pub memory: Usage,
    /// In bytes. Each disk and snapshot counts at its full size.
    pub storage: Usage,
    /// In order of project, then of name.
    pub instances: Vec<HostedInstance>,
}

/// How much of something has been given out.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Usage {
    pub used: u64,
    pub total: u64,
}

/// An instance on a sled.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct HostedInstance {
    pub id: InstanceId,
    pub name: Name,
    pub project: Name,
    pub state: InstanceState,
}
