//! Begins a live migration.
//!
//! The saga ends once the target is on its sled and has been told to listen. From there the two
//! sleds' reports lead on, and the update saga settles the outcome.

use crate::orders::deliver;
use crate::step::{Step, StepContext};
use crate::{Executor, Saga};
use musher_api::vmm::Incoming;
use musher_common::{Error, Generation, InstanceId, VmmId};
use musher_db_model::{Destination, InstanceSnapshot, Move, VmmState};
use musher_db_queries::LostVmm;
use serde::{Deserialize, Serialize};

/// The migrate saga's parameters.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct InstanceMigrate {
    pub(crate) instance_id: InstanceId,
    seen: Generation,
    target_id: VmmId,
    destination: Destination,
}

impl Executor {
    /// Begins to move an instance, provided that it is still as it was `seen`.
    pub async fn instance_migrate(
        &self,
        seen: &InstanceSnapshot,
        destination: Destination,
    ) -> Result<(), Error> {
        seen.migratable_vmm()?;
        let (instance_id, seen) = (seen.instance.id, seen.instance.generation);
        self.run(Saga::InstanceMigrate(InstanceMigrate {
            instance_id,
            seen,
            target_id: VmmId::random(),
            destination,
        }))
        .await
    }
}

impl InstanceMigrate {
    pub(crate) fn steps(self) -> Vec<Step> {
        vec![
            Step::undo("guard_target", self, Self::unwind),
            Step::action("place", self, Self::place),
            Step::action("register", self, Self::register),
            Step::action("listen", self, Self::listen),
        ]
    }

    async fn unwind(self, cx: StepContext) -> Result<(), Error> {
        cx.datastore.migration_unwind(self.instance_id, self.target_id, &cx.failure()).await?;
        cx.wakeups.abandoned_vmm_reaper.wake();
        Ok(())
    }

    async fn place(self, cx: StepContext) -> Result<(), Error> {
        cx.place(|| {
            cx.datastore.migration_begin(
                self.instance_id,
                self.seen,
                self.target_id,
                self.destination,
            )
        })
        .await
    }

    /// The instance, with its migration only if that is this saga's and is not over.
    async fn fetch(self, cx: &StepContext) -> Result<(InstanceSnapshot, Option<Move>), Error> {
        let (snapshot, moving) = cx.datastore.instance_fetch_moving(self.instance_id).await?;
        Ok((snapshot, moving.filter(|moving| moving.target.id == self.target_id)))
    }

    async fn register(self, cx: StepContext) -> Result<(), Error> {
        match self.fetch(&cx).await? {
            (snapshot, Some(Move { migration, target })) if target.state == VmmState::Creating => {
                let incoming =
                    Incoming { migration: migration.number, from: migration.source_sled_id };
                cx.vmm_register(&snapshot.instance, &target, None, Some(incoming)).await.map(drop)
            }
            _ => Ok(()),
        }
    }

    /// No sled error fails this step: `instance_updater` repeats the order, or gives up.
    async fn listen(self, cx: StepContext) -> Result<(), Error> {
        if let (snapshot, Some(moving)) = self.fetch(&cx).await? {
            for (vmm, order) in snapshot.orders_owed(Some(&moving)) {
                let _ = deliver(&cx, vmm, order, LostVmm::OrderRefused).await;
            }
            cx.wakeups.instance_updater.wake();
        }
        Ok(())
    }
}
