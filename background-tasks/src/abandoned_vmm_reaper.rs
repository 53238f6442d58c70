//! Clears up after starts that were undone, after migrations, and after sagas that got stuck.

use crate::BATCH;
use crate::driver::Task;
use crate::jobs::Jobs;
use crate::share::Share;
use crate::tally::Tally;
use musher_common::{Error, SledId};
use musher_db_model::StartCause;
use musher_sagas::Executor;
use std::sync::Arc;

pub(crate) fn task(executor: Arc<Executor>) -> impl Task {
    Reaper { executor, jobs: Jobs::new(64) }
}

struct Reaper {
    executor: Arc<Executor>,
    jobs: Jobs<SledId>,
}

impl Task for Reaper {
    const NAME: &'static str = "abandoned_vmm_reaper";
    const DESCRIPTION: &'static str = "removes VMMs that no instance links from their sleds";

    async fn run(&mut self, share: &Share) -> Result<Tally, Error> {
        let datastore = &self.executor.context().datastore;
        let mut tally = Tally::default();
        for vmm in datastore.vmms_orphaned(BATCH).await? {
            // The cause matters only to a start that has no VMM.
            datastore
                .instance_start_unwind(
                    vmm.instance_id,
                    vmm.id,
                    StartCause::Create,
                    &Error::internal("its saga is stuck"),
                )
                .await?;
            tally.count("starts_undone");
        }
        for id in datastore.instances_orphaned(BATCH).await? {
            datastore.instance_create_unwind(id).await?;
            self.executor.context().wakeups.volume_reaper.wake();
            tally.count("creates_undone");
        }
        let sleds = datastore.sleds_with_abandoned_vmms().await?;
        let jobs = share.of(sleds, SledId::as_uuid).map(|id| (id, reap(self.executor.clone(), id)));
        tally.absorb(Ok(self.jobs.run(jobs).await));
        Ok(tally)
    }
}

async fn reap(executor: Arc<Executor>, sled_id: SledId) -> Result<Tally, Error> {
    let context = executor.context();
    let sled = context.sled(sled_id).await?;
    let mut tally = Tally::default();
    for vmm in context.datastore.vmms_abandoned(sled_id, BATCH).await? {
        if !sled.is_expunged() {
            sled.vmm_remove(vmm.id).await?;
        }
        context.datastore.vmm_reap(&vmm).await?;
        tally.count("reaped");
        context.wakeups.sled_drainer.wake();
    }
    Ok(tally)
}
