//! Resumes the sagas that nobody is running.

use crate::driver::Task;
use crate::share::Share;
use crate::tally::Tally;
use musher_common::Error;
use musher_sagas::Executor;
use std::sync::Arc;

pub(crate) fn task(executor: Arc<Executor>) -> impl Task {
    SagaRecovery(executor)
}

struct SagaRecovery(Arc<Executor>);

impl Task for SagaRecovery {
    const NAME: &'static str = "saga_recovery";
    const DESCRIPTION: &'static str =
        "resumes sagas that a restarted or dead Nexus left unfinished";

    async fn run(&mut self, _: &Share) -> Result<Tally, Error> {
        let recovery = self.0.recover().await?;
        let mut tally = Tally::default();
        for id in recovery.resumed {
            slog::info!(self.0.context().log, "resumed a saga"; "saga_id" => %id);
            tally.count("resumed");
        }
        for (id, why) in recovery.stuck {
            tally.error(format!("saga {id} {why}"));
        }
        Ok(tally)
    }
}
