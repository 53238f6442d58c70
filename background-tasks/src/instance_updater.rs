//! Runs the update saga wherever whoever saw a VMM end did not get to, and keeps
//! migrations moving.

use crate::BATCH;
use crate::driver::Task;
use crate::jobs::Jobs;
use crate::share::Share;
use crate::tally::Tally;
use musher_common::{Error, InstanceId};
use musher_sagas::Executor;
use std::sync::Arc;

pub(crate) fn task(executor: Arc<Executor>) -> impl Task {
    Updater { executor, jobs: Jobs::new(64) }
}

struct Updater {
    executor: Arc<Executor>,
    jobs: Jobs<InstanceId>,
}

impl Task for Updater {
    const NAME: &'static str = "instance_updater";
    const DESCRIPTION: &'static str =
        "settles instances whose VMM has ended, and keeps migrations moving";

    async fn run(&mut self, share: &Share) -> Result<Tally, Error> {
        let datastore = &self.executor.context().datastore;
        let mut unsettled = datastore.instances_to_settle(BATCH).await?;
        unsettled.extend(datastore.instances_migrating(BATCH).await?);
        unsettled.sort();
        unsettled.dedup();
        let jobs = share.of(unsettled, InstanceId::as_uuid).map(|id| {
            let executor = self.executor.clone();
            (id, async move { executor.instance_advance(id).await.map(|()| Tally::one("settled")) })
        });
        Ok(self.jobs.run(jobs).await)
    }
}
