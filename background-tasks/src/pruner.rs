//! Removes finished sagas, deleted rows and old events.

use crate::driver::Task;
use crate::share::Share;
use crate::tally::Tally;
use musher_common::Error;
use musher_db_queries::{DataStore, PRUNE_BATCH, Retention};
use std::time::Duration;
use tokio::time::Instant;

/// How long one table is worked on in one run.
const TABLE_PATIENCE: Duration = Duration::from_secs(20);

pub(crate) fn task(datastore: DataStore, retention: Retention) -> impl Task {
    Pruner { datastore, retention }
}

struct Pruner {
    datastore: DataStore,
    retention: Retention,
}

impl Task for Pruner {
    const NAME: &'static str = "pruner";
    const DESCRIPTION: &'static str = "removes finished sagas, deleted rows and old events";

    async fn run(&mut self, share: &Share) -> Result<Tally, Error> {
        let mut tally = Tally::default();
        for rows in
            self.retention.prunables().into_iter().filter(|_| share.covers(&uuid::Uuid::nil()))
        {
            let deadline = Instant::now() + TABLE_PATIENCE;
            loop {
                let removed = self.datastore.prune(rows).await?;
                tally.add(rows.table, removed as u64);
                if removed < PRUNE_BATCH || Instant::now() > deadline {
                    break;
                }
            }
        }
        Ok(tally)
    }
}
