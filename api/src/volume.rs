//! What Nexus and an agent say to each other about a volume: the file behind a disk, a snapshot
//! or an image.

use musher_common::{DatasetId, DiskSize, Generation, SledId, VolumeId};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::net::SocketAddr;

/// The most that one write of an import may carry.
pub const WRITE_MAX_BYTES: usize = 4 << 20;

/// Names a volume, and the sled that the caller takes it to be on.
#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
pub struct VolumePath {
    pub sled_id: SledId,
    pub volume_id: VolumeId,
}

/// An entry in a sled's listing.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ListedVolume {
    pub id: VolumeId,
    pub dataset_id: DatasetId,
    /// The latest that the sled was sent.
    pub generation: Generation,
    pub stage: VolumeStage,
}

/// Where a volume is, or would be.
#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
pub struct VolumeHome {
    pub dataset_id: DatasetId,
}

/// Where some bytes go.
#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
pub struct VolumeWrite {
    /// The generation that opened the volume. The write is refused once there is a later one.
    pub generation: u64,
    pub offset: u64,
}

/// What is wanted of a volume.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct VolumeConfig {
    pub dataset_id: DatasetId,
    pub size: DiskSize,
    /// How to make it. This is null once it has been made, so that one which is lost is never
    /// replaced by an empty one.
    pub origin: Option<VolumeOrigin>,
    /// Rises with each grant or withdrawal of access, and cuts off whoever had it before.
    pub generation: Generation,
    pub access: VolumeAccess,
    /// Sleds that may use its export, besides those that were named under this generation before.
    pub clients: BTreeSet<SledId>,
}

/// What a new volume holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case", tag = "kind")]
pub enum VolumeOrigin {
    /// Zeros.
    Blank,
    /// What an export holds, which never changes; then zeros.
    Copy { export: SledExport },
    /// What another volume of the same sled holds at one moment.
    Snapshot { volume_id: VolumeId, dataset_id: DatasetId },
}

/// How a volume is served.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum VolumeAccess {
    Closed,
    ReadOnly,
    ReadWrite,
}

/// One generation of one volume, on an NBD server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Export {
    pub server: SocketAddr,
    pub volume_id: VolumeId,
    pub generation: Generation,
}

impl Export {
    /// What NBD calls it.
    pub fn name(&self) -> String {
        format!("v{}.{}", self.volume_id, self.generation)
    }

    /// The volume and the generation that such a name stands for.
    pub fn parse_name(name: &str) -> Option<(VolumeId, Generation)> {
        let (id, generation) = name.strip_prefix('v')?.split_once('.')?;
        id.parse().ok().zip(generation.parse::<u64>().ok()?.try_into().ok())
    }
}

/// An export, and the sled that must be the one to serve it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct SledExport {
    pub sled_id: SledId,
    #[serde(flatten)]
    pub export: Export,
}

/// How far a volume has come.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case", tag = "stage")]
pub enum VolumeStage {
    /// It is being made.
    Preparing,
    /// A snapshot's moment has been fixed, and its data is being copied.
    Filling,
    Ready,
    /// It can never be finished.
    Failed {
        reason: String,
    },
}

/// A volume as its sled sees it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct VolumeReport {
    pub stage: VolumeStage,
    /// The generation that is in force: nobody has access under an earlier one.
    pub generation: Generation,
    pub export: Option<Export>,
    /// Why the latest attempt failed. The agent goes on trying.
    pub trouble: Option<String>,
}
