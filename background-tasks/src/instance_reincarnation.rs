//! Starts failed instances again. The rules of the back-off are in `musher_db_model`.

use crate::BATCH;
use crate::driver::Task;
use crate::jobs::Jobs;
use crate::share::Share;
use crate::tally::Tally;
use musher_common::{Error, InstanceId};
use musher_db_model::StartCause;
use musher_sagas::Executor;
use std::sync::Arc;

pub(crate) fn task(executor: Arc<Executor>) -> impl Task {
    Reincarnation { executor, jobs: Jobs::new(32) }
}

struct Reincarnation {
    executor: Arc<Executor>,
    jobs: Jobs<InstanceId>,
}

impl Task for Reincarnation {
    const NAME: &'static str = "instance_reincarnation";
    const DESCRIPTION: &'static str = "restarts failed instances whose policy allows it";

    async fn run(&mut self, share: &Share) -> Result<Tally, Error> {
        let due = self.executor.context().datastore.instances_to_restart(BATCH).await?;
        Ok(self
            .jobs
            .run(
                share
                    .of(due, InstanceId::as_uuid)
                    .map(|id| (id, restart(self.executor.clone(), id))),
            )
            .await)
    }
}

async fn restart(executor: Arc<Executor>, id: InstanceId) -> Result<Tally, Error> {
    let seen = executor.context().datastore.instance_fetch(id).await?;
    let started = executor.instance_start(seen, StartCause::Restart).await;
    started.map_err(|error| error.with_note(format!("instance {id} was not restarted")))?;
    Ok(Tally::one("restarted"))
}
