//! What Nexus and an agent say to each other about storage.

use musher_common::{
    ByteCount, DatasetId, DatasetName, DiskIdentity, Epoch, Generation, Name, PoolId,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The most datasets that a sled may have.
pub const MAX_DATASETS: usize = 1000;

/// What a dataset is for.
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
    strum::EnumString,
    strum::VariantNames,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum DatasetKind {
    /// Guests' disks.
    Disks,
    /// Images and snapshots.
    Images,
    /// Whatever the operator likes.
    General,
}

impl DatasetKind {
    /// Whether what is stored there is encrypted, and the dataset therefore holds keys.
    pub fn has_keyring(self) -> bool {
        match self {
            Self::Disks | Self::Images => true,
            Self::General => false,
        }
    }
}

/// How a dataset is compressed. The names are ZFS's; `on` is its default algorithm.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    Serialize,
    Deserialize,
    JsonSchema,
    strum::Display,
    strum::EnumString,
    strum::VariantNames,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Compression {
    #[default]
    Off,
    On,
    Gzip,
    Lz4,
    Zstd,
}

/// What can be set on a dataset.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct DatasetProperties {
    /// The most that it and its children may hold. Null and 0 mean no limit.
    pub quota: Option<ByteCount>,
    /// The space that is kept for it. Null and 0 mean none.
    pub reservation: Option<ByteCount>,
    #[serde(default)]
    pub compression: Compression,
}

impl DatasetProperties {
    /// The same properties, with null in place of 0.
    #[must_use]
    pub fn normalized(self) -> Self {
        let unless_zero = |size: Option<ByteCount>| size.filter(|size| *size != ByteCount::ZERO);
        Self { quota: unless_zero(self.quota), reservation: unless_zero(self.reservation), ..self }
    }

    /// The names of those that ask for anything.
    pub fn in_use(self) -> impl Iterator<Item = &'static str> {
        let compressed = self.compression != Compression::Off;
        [
            ("quota", self.quota.is_some()),
            ("reservation", self.reservation.is_some()),
            ("compression", compressed),
        ]
        .into_iter()
        .filter_map(|(name, in_use)| in_use.then_some(name))
    }
}

/// The storage that a sled should have.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct StorageConfig {
    /// Rises with every change to the rest.
    pub generation: Generation,
    /// The epoch that the pools' keys should be of.
    pub key_epoch: Epoch,
    /// In order of ID. A dataset that is left out is left alone.
    pub datasets: Vec<DatasetConfig>,
}

/// What a sled was last sent, and how its storage stands.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct StoredStorage {
    pub config: Option<StorageConfig>,
    pub report: StorageReport,
}

/// A dataset that a sled should have.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct DatasetConfig {
    pub id: DatasetId,
    pub pool_id: PoolId,
    /// Its name within the pool.
    pub name: DatasetName,
    pub kind: DatasetKind,
    pub properties: DatasetProperties,
    /// An operator has asked for it to be destroyed.
    pub destroy: bool,
}

/// A sled's storage, just after it was brought in line with a configuration.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct StorageReport {
    pub keys: KeyState,
    pub pools: Vec<PoolReport>,
    pub datasets: Vec<DatasetReport>,
    /// What went wrong that belongs to no known pool or dataset.
    pub complaints: Vec<String>,
}

/// Whether a sled has its storage keys.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case", tag = "state")]
pub enum KeyState {
    /// `epoch` is the oldest that anything is still wrapped under.
    Unlocked {
        epoch: Epoch,
    },
    Locked {
        cause: String,
    },
}

/// A pool, and the physical disk that holds it.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct PoolReport {
    pub id: PoolId,
    pub name: Name,
    pub disk: DiskIdentity,
    /// `directory`, `zfs` or `sim`.
    pub backend: String,
    /// Whether the backend can apply quotas, reservations and compression.
    pub enforces_properties: bool,
    pub path: String,
    /// Null if the pool cannot be used.
    pub size: Option<ByteCount>,
    /// Why it cannot be used.
    pub fault: Option<String>,
}

/// One dataset's state.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct DatasetReport {
    pub id: DatasetId,
    /// It is ours, it is mounted where it belongs, and its keys can be read.
    pub ready: bool,
    /// It was to be destroyed, and is gone.
    pub destroyed: bool,
    /// What was put right just now.
    pub repaired: Vec<String>,
    /// What is still wrong, and why.
    pub drift: Vec<String>,
    /// The epoch of its keyring, if it has one.
    pub key_epoch: Option<Epoch>,
}
