//! Brings an instance up to date with the end of its VMM, or of its migration.
//!
//! It takes no lock. Its change is one generation-checked transaction, so a second updater
//! finds nothing left to do.

use crate::step::{Step, StepContext};
use crate::{Executor, Saga};
use musher_api::vmm::ConsoleRange;
use musher_common::{Error, ErrorKind, InstanceId};
use musher_db_model::{Move, Vmm};
use musher_db_queries::UpdateOutcome;
use serde::{Deserialize, Serialize};

/// After losing this many races the saga leaves the instance to `instance_updater`.
const MAX_ATTEMPTS: usize = 8;
const CONSOLE_PATIENCE: std::time::Duration = std::time::Duration::from_secs(5);

/// The update saga's parameters.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct InstanceUpdate {
    pub(crate) instance_id: InstanceId,
}

impl Executor {
    /// Unlinks an instance's ended VMMs, frees what they held, and decides what it becomes.
    pub(crate) async fn instance_update(&self, instance_id: InstanceId) -> Result<(), Error> {
        self.run(Saga::InstanceUpdate(InstanceUpdate { instance_id })).await
    }
}

impl InstanceUpdate {
    pub(crate) fn steps(self) -> Vec<Step> {
        vec![Step::action("settle", self, Self::settle)]
    }

    async fn settle(self, cx: StepContext) -> Result<(), Error> {
        for _ in 0..MAX_ATTEMPTS {
            let (snapshot, moving) = match cx.seen.take() {
                Some((seen, _)) => (seen, None),
                None => cx.datastore.instance_fetch_moving(self.instance_id).await?,
            };
            let Some(settlement) = snapshot.settle(moving.as_ref()) else { return Ok(()) };
            if let Some((source, Move { target, .. })) = snapshot.vmm.as_ref().zip(moving.as_ref())
                && settlement.run.active_vmm_id == Some(target.id)
            {
                // The guest matters more than its console's history.
                let _ = tokio::time::timeout(CONSOLE_PATIENCE, carry_console(&cx, source, target))
                    .await;
            }
            let (outcome, closed_disks) =
                cx.datastore.instance_settle(&snapshot, &settlement).await?;
            if outcome == UpdateOutcome::Stale {
                continue;
            }
            if moving.is_some() {
                cx.wakeups.abandoned_vmm_reaper.wake();
            }
            // The VMM that a migration leaves active may have ended too.
            if settlement.run.active_vmm_id.is_some() {
                continue;
            }
            if closed_disks {
                cx.wakeups.volume_reconciler.wake();
            }
            if settlement.run.time_restart_due.is_some() {
                cx.wakeups.instance_reincarnation.wake();
            }
            return Ok(());
        }
        Err(Error::new(
            ErrorKind::Unavailable,
            "the instance keeps changing; it will be settled shortly",
        ))
    }
}

/// Done before the target is adopted, so that nobody reads its console without the earlier part.
async fn carry_console(cx: &StepContext, source: &Vmm, target: &Vmm) -> Result<(), Error> {
    let earlier =
        cx.sled(source.sled_id).await?.console_read(source.id, ConsoleRange::default()).await?;
    cx.sled(target.sled_id).await?.console_inherit(target.id, &earlier).await
}
