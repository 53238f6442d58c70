//! What Nexus and an agent say to each other about a VMM.

use crate::external::{Network, UserData};
use crate::volume::SledExport;
use musher_common::{
    BlockSize, CpuCount, DiskId, Generation, Hostname, InstanceId, InstanceMemory, MacAddr, SledId,
    SshPublicKey, VmmId,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::net::{Ipv4Addr, SocketAddr};

/// Names a VMM, and the sled that the caller takes it to be on.
#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
pub struct VmmPath {
    pub sled_id: SledId,
    pub vmm_id: VmmId,
}

/// The guest that a VMM is to run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct VmmSpec {
    pub instance_id: InstanceId,
    pub hostname: Hostname,
    pub ncpus: CpuCount,
    pub memory: InstanceMemory,
    pub user_data: UserData,
    pub ssh_public_keys: Vec<SshPublicKey>,
    pub disks: Vec<GuestDisk>,
    pub interface: Option<GuestInterface>,
    /// The migration by which the guest comes. Without one, it boots.
    pub incoming: Option<Incoming>,
}

/// A migration, as its target is told of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Incoming {
    pub migration: Generation,
    /// The only sled that may send the guest.
    pub from: SledId,
}

/// Where a sled listens.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct SledAddress {
    pub sled_id: SledId,
    pub address: SocketAddr,
}

/// A disk of a guest, and where it is served.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct GuestDisk {
    pub id: DiskId,
    /// Decides its place on the guest's bus.
    pub slot: u8,
    pub block_size: BlockSize,
    pub read_only: bool,
    /// The firmware may boot from it.
    pub bootable: bool,
    pub export: SledExport,
}

/// A guest's network interface.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct GuestInterface {
    pub mac: MacAddr,
    pub address: Ipv4Addr,
    pub network: Network,
}

/// Where a guest's port 22 can be reached. Null if it has no interface, or is simulated.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
pub struct SshAddress {
    pub ssh: Option<SocketAddr>,
}

/// The states that a sled reports.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Serialize,
    Deserialize,
    JsonSchema,
    strum::Display,
    strum::VariantNames,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum ReportedState {
    /// Registered, or booting.
    Starting,
    Running,
    Rebooting,
    Migrating,
    Stopping,
    /// The guest has halted, and its process is being cleared away.
    Stopped,
    /// It ended when it should not have, and nothing of it runs.
    Failed,
    /// It ended in good order, and nothing of it runs.
    Destroyed,
}

impl ReportedState {
    /// Whether the VMM has ended for good.
    pub fn is_terminal(self) -> bool {
        match self {
            Self::Failed | Self::Destroyed => true,
            Self::Starting
            | Self::Running
            | Self::Rebooting
            | Self::Migrating
            | Self::Stopping
            | Self::Stopped => false,
        }
    }
}

/// A VMM's state as its sled sees it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct VmmReport {
    /// Rises with every change.
    pub generation: Generation,
    pub state: ReportedState,
    /// Why it stopped or failed.
    pub reason: Option<String>,
    /// Whether Nexus told it to stop.
    pub stop_ordered: bool,
    /// The latest migration that it has a part in.
    pub migration: Option<MigrationReport>,
}

/// How one side of a migration stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum MigrationState {
    Pending,
    InProgress,
    /// A source has sent the whole guest, and is paused. A target has it, and runs it.
    Completed,
    /// A source has kept the guest. A target has ended without running it.
    Failed,
}

/// A migration as one of its two VMMs sees it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct MigrationReport {
    /// Rises from each of an instance's migrations to the next.
    pub number: Generation,
    pub state: MigrationState,
    /// Where a target listens.
    pub address: Option<SocketAddr>,
    /// Why a source failed.
    pub reason: Option<String>,
}

/// How far a source may go to keep its guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Recall {
    /// The target may be alive, so what has begun must go on.
    IfNotBegun,
    /// The target is gone, but may have run: stop sending, and stay paused if all was sent.
    Cancel,
    /// The target never ran: run on in any case.
    Resume,
}

/// An entry in a sled's listing.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ListedVmm {
    pub vmm_id: VmmId,
    pub instance_id: InstanceId,
    pub report: VmmReport,
}

/// What Nexus can tell a registered VMM to do. All but `reboot` may be repeated freely.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema, strum::Display)]
#[serde(rename_all = "snake_case", tag = "order")]
#[strum(serialize_all = "snake_case")]
pub enum VmmOrder {
    /// Run the guest or, if it is to come by migration, listen for it.
    Boot,
    /// Reset the guest.
    Reboot,
    /// Ask the guest to shut down, and kill it if it takes too long.
    Stop,
    /// Kill the guest now.
    Kill,
    /// Send the guest to a target that listens.
    Migrate { migration: Generation, to: SledAddress },
    /// Call a migration off at its source.
    Recall { migration: Generation, how: Recall },
    /// End a migration's target, unless it has the guest already.
    Abandon,
}

/// How much of a guest's latest console output is kept.
pub const CONSOLE_HISTORY_BYTES: u64 = 1 << 20;

/// The most that one WebSocket message of a console may carry.
pub const CONSOLE_MESSAGE_MAX_BYTES: usize = 64 * 1024;

/// Which part of a console's output to read. With no start given, it is all that is kept.
#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema)]
pub struct ConsoleRange {
    /// Begin this many bytes after the start of the guest's output.
    pub from_start: Option<u64>,
    /// Begin this many bytes before the end.
    pub most_recent: Option<u64>,
    pub max_bytes: Option<u64>,
}

/// How much earlier output a console's stream begins with.
#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
pub struct ConsoleBacklog {
    /// In bytes; none by default.
    pub most_recent: Option<u64>,
}

/// Where a sled's stream of a console begins.
#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
pub struct ConsoleOffset {
    pub from_start: u64,
}

/// A part of a console's output.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ConsoleOutput {
    pub data: Vec<u8>,
    /// Where it ends. Pass this as `from_start` to read on.
    pub last_byte_offset: u64,
}
