//! Migrates instances off the sleds that are being drained.

use crate::MAX_SLEDS_AT_ONCE;
use crate::driver::Task;
use crate::jobs::Jobs;
use crate::share::Share;
use crate::tally::Tally;
use musher_common::{Error, ErrorKind, SledId};
use musher_db_model::Destination;
use musher_db_queries::DRAIN_CONCURRENCY;
use musher_sagas::Executor;
use std::sync::Arc;

pub(crate) fn task(executor: Arc<Executor>) -> impl Task {
    Drainer { executor, jobs: Jobs::new(MAX_SLEDS_AT_ONCE) }
}

struct Drainer {
    executor: Arc<Executor>,
    jobs: Jobs<SledId>,
}

impl Task for Drainer {
    const NAME: &'static str = "sled_drainer";
    const DESCRIPTION: &'static str = "migrates instances off sleds that are being drained";

    async fn run(&mut self, share: &Share) -> Result<Tally, Error> {
        let sleds =
            share.of(self.executor.context().datastore.sleds_draining().await?, SledId::as_uuid);
        Ok(self.jobs.run(sleds.map(|id| (id, drain(self.executor.clone(), id)))).await)
    }
}

async fn drain(executor: Arc<Executor>, id: SledId) -> Result<Tally, Error> {
    let (datastore, mut tally) = (&executor.context().datastore, Tally::default());
    let plan = datastore.drain_plan(id).await?;
    plan.obstacles.iter().for_each(|obstacle| tally.error(format!("sled {id}: {obstacle}")));
    // One by one, so that they are placed in the order that was found to fit.
    for instance in plan
        .movable
        .iter()
        .take(DRAIN_CONCURRENCY.saturating_sub(plan.leaving))
        .filter(|_| plan.draining)
    {
        match executor.instance_migrate(instance, Destination::Drain).await {
            Ok(()) => tally.count("migrations_begun"),
            Err(error) if matches!(error.kind(), ErrorKind::Contended | ErrorKind::Conflict) => {}
            Err(error) => tally.error(error),
        }
    }
    if plan.left == 0 {
        datastore.drain_finish(id).await?;
    }
    Ok(tally)
}
