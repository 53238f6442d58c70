//! Takes a snapshot and, if asked, ends its disk's import. A long copy goes on after the saga.

use crate::step::{Step, StepContext};
use crate::{Executor, Saga};
use musher_common::{Description, DiskId, Error, Name, SnapshotId};
use musher_db_model::Disk;
use serde::{Deserialize, Serialize};

/// The snapshot create saga's parameters.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct SnapshotCreate {
    pub(crate) snapshot_id: SnapshotId,
    disk_id: DiskId,
    finalize: bool,
}

impl Executor {
    /// Takes a snapshot of `disk`. If that is being imported, its import ends too.
    pub async fn snapshot_create(
        &self,
        snapshot_id: SnapshotId,
        naming: (&Name, &Description),
        disk: &Disk,
    ) -> Result<(), Error> {
        let finalize = disk.import_state.is_some();
        let saga = Saga::SnapshotCreate(SnapshotCreate { snapshot_id, disk_id: disk.id, finalize });
        let (slot, record) = self.prepare(saga)?;
        self.context().datastore.snapshot_create(snapshot_id, naming, disk, &record).await?;
        self.run_recorded(saga, slot).await
    }
}

impl SnapshotCreate {
    pub(crate) fn steps(self) -> Vec<Step> {
        let mut steps = vec![
            Step::undo("guard_record", self, Self::unwind),
            Step::action("make", self, Self::make),
        ];
        steps.extend(self.finalize.then(|| Step::action("finalize", self, Self::finalize)));
        steps
    }

    async fn unwind(self, cx: StepContext) -> Result<(), Error> {
        cx.datastore.snapshot_delete(self.snapshot_id).await?;
        cx.wakeups.volume_reaper.wake();
        Ok(())
    }

    async fn make(self, cx: StepContext) -> Result<(), Error> {
        cx.volume_make(self.snapshot_id.into()).await
    }

    async fn finalize(self, cx: StepContext) -> Result<(), Error> {
        cx.datastore.disk_import_finalize(self.disk_id).await
    }
}
