//! Creates an instance and, if asked, starts it. One that cannot start is not created.
//!
//! If a disk takes long to fill, the start is left for when it is done.

use crate::step::{Step, StepContext};
use crate::{Executor, InstanceStart, Saga};
use musher_common::{Error, InstanceId, VmmId};
use musher_db_model::{NewInstance, NewInstanceParts, StartCause};
use serde::{Deserialize, Serialize};

/// The create saga's parameters.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct InstanceCreate {
    pub(crate) instance_id: InstanceId,
    /// The VMM to start it in, if it is to be started.
    vmm_id: Option<VmmId>,
    has_disks: bool,
}

impl Executor {
    /// Creates an instance, and starts it if `start` is set.
    pub async fn instance_create(
        &self,
        new: &NewInstance,
        parts: &NewInstanceParts,
        start: bool,
    ) -> Result<(), Error> {
        let saga = Saga::InstanceCreate(InstanceCreate {
            instance_id: new.id,
            vmm_id: start.then(VmmId::random),
            has_disks: !parts.disks.is_empty(),
        });
        let (slot, record) = self.prepare(saga)?;
        self.context().datastore.instance_create(new, parts, &record).await?;
        self.run_recorded(saga, slot).await
    }
}

impl InstanceCreate {
    pub(crate) fn steps(self) -> Vec<Step> {
        let mut steps = vec![Step::undo("guard_record", self, Self::unwind)];
        steps.extend(self.has_disks.then(|| Step::action("make_disks", self, Self::make_disks)));
        match self.vmm_id {
            None => steps.push(Step::action("finish", self, Self::finish)),
            Some(vmm_id) => steps.extend(
                InstanceStart { instance_id: self.instance_id, vmm_id, cause: StartCause::Create }
                    .steps(),
            ),
        }
        steps
    }

    async fn unwind(self, cx: StepContext) -> Result<(), Error> {
        cx.datastore.instance_create_unwind(self.instance_id).await?;
        cx.wakeups.volume_reaper.wake();
        cx.wakeups.volume_reconciler.wake();
        Ok(())
    }

    async fn make_disks(self, cx: StepContext) -> Result<(), Error> {
        let disks = cx.datastore.instance_disks(self.instance_id).await?;
        let new = disks.iter().filter(|disk| disk.row.made_with_instance);
        futures::future::try_join_all(new.map(|disk| cx.volume_make(disk.volume.id)))
            .await
            .map(drop)
    }

    async fn finish(self, cx: StepContext) -> Result<(), Error> {
        cx.datastore.instance_create_finish(self.instance_id).await
    }
}
