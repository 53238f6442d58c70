//! What users' requests do to disks and snapshots.

use crate::Nexus;
use musher_api::external::{ImportBlocksBulkWrite, SnapshotCreate};
use musher_api::volume::WRITE_MAX_BYTES;
use musher_common::{Error, Name, SnapshotId};
use musher_db_model::{Backed, Disk, ImportState};

impl Nexus {
    /// For after a deletion, so that the space comes back at once.
    pub(crate) fn reap_volumes(&self) {
        self.wakeups().volume_reaper.wake();
    }

    pub(crate) async fn disk_import_set(
        &self,
        disk: &Disk,
        state: ImportState,
    ) -> Result<(), Error> {
        self.datastore.disk_import_set(disk.id, state).await?;
        self.wakeups().volume_reconciler.wake();
        Ok(())
    }

    pub(crate) async fn disk_import_write(
        &self,
        disk: &Backed<Disk>,
        blocks: ImportBlocksBulkWrite,
    ) -> Result<(), Error> {
        let (volume, ImportBlocksBulkWrite { offset, data }) = (&disk.volume, blocks);
        disk.require_sound()?;
        if disk.row.import_state != Some(ImportState::Writing) {
            return Err(disk.refusal("write to", "start its bulk writes first"));
        }
        let (block, length) = (u64::from(volume.block_size), data.len() as u64);
        if !offset.is_multiple_of(block) {
            return Err(Error::invalid_value(
                "offset",
                format!("expected a multiple of the block size, {block}"),
            ));
        }
        if !length.is_multiple_of(block) || data.len() > WRITE_MAX_BYTES {
            let rule = format!(
                "expected whole blocks of {block} bytes, and at most 4 MiB, not {length} bytes"
            );
            return Err(Error::invalid_value("base64_encoded_data", rule));
        }
        if offset.saturating_add(length) > volume.size_bytes.into() {
            return Err(Error::invalid_value(
                "offset",
                format!("the data would end beyond the disk's {}", volume.size_bytes),
            ));
        }
        let context = self.executor.context();
        if volume.applied_generation < volume.generation {
            context.volume_export(volume, volume.sled_id).await?;
        }
        context.sled(volume.sled_id).await?.volume_write(volume, offset, data).await
    }

    pub(crate) async fn disk_finalize(
        &self,
        disk: &Backed<Disk>,
        snapshot_name: Option<&Name>,
    ) -> Result<(), Error> {
        match (disk.row.import_state, snapshot_name) {
            (None, _) => Err(disk.refusal("finalize", "it is not being imported")),
            (Some(ImportState::Ready), Some(name)) => {
                let description = format!("the import of disk {}", disk.row.name)
                    .parse()
                    .map_err(Error::internal)?;
                self.executor
                    .snapshot_create(SnapshotId::random(), (name, &description), &disk.row)
                    .await
            }
            (Some(_), _) => self.datastore.disk_import_finalize(disk.row.id).await,
        }
    }

    pub(crate) async fn snapshot_create(
        &self,
        id: SnapshotId,
        request: &SnapshotCreate,
        disk: &Backed<Disk>,
    ) -> Result<(), Error> {
        if disk.row.import_state.is_some() {
            return Err(
                disk.refusal("take a snapshot of", "finalize its import, which can take one")
            );
        }
        self.executor.snapshot_create(id, (&request.name, &request.description), &disk.row).await
    }
}
