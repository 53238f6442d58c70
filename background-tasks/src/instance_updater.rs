//! Runs the update saga wherever whoever saw a VMM end did not get to.

use crate::BATCH;
use crate::driver::{Tally, Task};
use crate::jobs::Jobs;
use musher_common::{Error, InstanceId};
use musher_sagas::Executor;
use std::sync::Arc;

pub(crate) fn task(executor: Arc<Executor>) -> impl Task {
    Updater { executor, jobs: Jobs::new(16) }
}

struct Updater {
    executor: Arc<Executor>,
    jobs: Jobs<InstanceId>,
}

impl Task for Updater {
    const NAME: &'static str = "instance_updater";
    const DESCRIPTION: &'static str = "settles instances whose active or target VMM has ended";

    async fn run(&mut self) -> Result<Tally, Error> {
        let unsettled = self.executor.context().datastore.instances_to_settle(BATCH).await?;
        let jobs = unsettled.into_iter().map(|id| {
            let executor = self.executor.clone();
            (id, async move { executor.instance_update(id).await.map(|()| Tally::one("settled")) })
        });
        Ok(self.jobs.run(jobs).await)
    }
}
