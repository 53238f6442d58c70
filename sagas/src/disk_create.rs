//! Creates a disk. One that cannot be begun is not created; a long copy goes on after the saga.

use crate::step::{Step, StepContext};
use crate::{Executor, Saga};
use musher_api::external;
use musher_common::{DiskId, Error, ProjectId};
use serde::{Deserialize, Serialize};

/// The disk create saga's parameters.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct DiskCreate {
    pub(crate) disk_id: DiskId,
}

impl Executor {
    /// Creates a disk.
    pub async fn disk_create(
        &self,
        project_id: ProjectId,
        disk_id: DiskId,
        request: &external::DiskCreate,
    ) -> Result<(), Error> {
        let saga = Saga::DiskCreate(DiskCreate { disk_id });
        let (slot, record) = self.prepare(saga)?;
        self.context().datastore.disk_create(project_id, disk_id, request, &record).await?;
        self.run_recorded(saga, slot).await
    }
}

impl DiskCreate {
    pub(crate) fn steps(self) -> Vec<Step> {
        vec![Step::undo("guard_record", self, Self::unwind), Step::action("make", self, Self::make)]
    }

    async fn unwind(self, cx: StepContext) -> Result<(), Error> {
        cx.datastore.disk_create_unwind(self.disk_id).await?;
        cx.wakeups.volume_reaper.wake();
        Ok(())
    }

    async fn make(self, cx: StepContext) -> Result<(), Error> {
        cx.volume_make(self.disk_id.into()).await
    }
}
