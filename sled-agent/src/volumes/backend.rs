//! What the agent needs of whatever stores and serves volumes. Another kind of storage, such as
//! Ceph's, would implement this.

use async_trait::async_trait;
use musher_api::volume::{Export, SledExport};
use musher_common::{DiskSize, Generation, VolumeId};
use musher_key_manager::DataKey;
use std::io;
use std::path::{Path, PathBuf};
use tokio::sync::watch;

/// What it takes to open a volume.
pub struct Unlocked {
    pub id: VolumeId,
    /// The folder of its dataset.
    pub(crate) dir: PathBuf,
    pub(crate) key: DataKey,
}

/// How a snapshot's copy is going.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum CopyStatus {
    Running,
    /// The copy is whole and on disk. This is said only once.
    Done,
    Lost(String),
}

/// Stores and serves volumes. What is served, and what is being copied to a snapshot, outlives
/// the agent. Every call may be abandoned at any point.
#[async_trait]
pub trait VolumeBackend: Send + Sync {
    /// Makes a volume that holds `source`, then zeros. It appears whole or not at all, and one
    /// that exists is left as it is.
    async fn create(
        &self,
        volume: &Unlocked,
        size: DiskSize,
        source: Option<&SledExport>,
    ) -> io::Result<()>;

    /// Ends every export of a volume but that of `keep`. Once this returns, none of their
    /// clients can read or write. Returns the export that was kept, if it exists.
    async fn withdraw(&self, id: VolumeId, keep: Option<Generation>) -> io::Result<Option<Export>>;

    /// Exports a volume that has no export. A write is on disk before it is acknowledged.
    async fn serve(
        &self,
        volume: &Unlocked,
        generation: Generation,
        writable: bool,
    ) -> io::Result<Export>;

    /// Writes through an export.
    async fn write(&self, export: &Export, offset: u64, data: &[u8]) -> io::Result<()>;

    /// Begins to copy `source`, as it is now, to `target`, which is blank and of the same size.
    /// It may first wait for an earlier copy of `source` to end.
    async fn snapshot_begin(&self, source: &Unlocked, target: &Unlocked) -> io::Result<()>;

    /// How the copy to `target` is going.
    async fn snapshot_status(&self, target: VolumeId) -> io::Result<CopyStatus>;

    /// Removes whatever there is of a volume, and stops any copy to it. `dir` is `None` if its
    /// dataset is gone.
    async fn remove(&self, id: VolumeId, dir: Option<&Path>) -> io::Result<()>;

    /// Changes whenever exports may have been lost.
    fn interruptions(&self) -> watch::Receiver<()>;
}
