//! Sends each sled the storage that it should have, and records what it reports.

use crate::MAX_SLEDS_AT_ONCE;
use crate::driver::Task;
use crate::jobs::Jobs;
use crate::share::{Rota, Share};
use crate::tally::Tally;
use musher_api::storage::{KeyState, StorageReport};
use musher_common::{Error, SledId};
use musher_db_model::StorageNews;
use musher_db_queries::UpdateOutcome;
use musher_sagas::Context;

/// A new pool takes two rounds: one to hear of it, and one to send its datasets.
const MAX_ROUNDS: usize = 3;
/// With more sleds than this, a periodic run takes about so many of those that seem sound.
const SLEDS_PER_RUN: usize = 128;

pub(crate) fn task(context: Context) -> impl Task {
    Reconciler { context, jobs: Jobs::new(MAX_SLEDS_AT_ONCE), rota: Rota::default() }
}

struct Reconciler {
    context: Context,
    jobs: Jobs<SledId>,
    rota: Rota,
}

impl Task for Reconciler {
    const NAME: &'static str = "dataset_reconciler";
    const DESCRIPTION: &'static str =
        "brings each sled's datasets and keys in line with the database";

    async fn run(&mut self, share: &Share) -> Result<Tally, Error> {
        let all = share.of(self.context.datastore.sleds_all().await?, |sled| sled.id.as_uuid());
        let all: Vec<_> = all.filter(|sled| !sled.expunged).collect();
        let is_due = self.rota.next_run(share, all.len().div_ceil(SLEDS_PER_RUN) as u64);
        let sleds =
            all.iter().filter(|sled| is_due(sled.id.as_uuid()) || sled.has_storage_trouble());
        Ok(self
            .jobs
            .run(sleds.map(|sled| (sled.id, reconcile(self.context.clone(), sled.id))))
            .await)
    }
}

async fn reconcile(context: Context, id: SledId) -> Result<Tally, Error> {
    let mut tally = Tally::default();
    let mut round = 1;
    loop {
        let storage = context.datastore.sled_storage(id).await?;
        let answer =
            context.client_of(storage.sled.clone()).storage_ensure(&storage.config()).await;
        let news = match &answer {
            Ok(report) => storage.news(report),
            Err(error) => storage.news_of_error(error),
        };
        let stale = news != StorageNews::default()
            && context.datastore.sled_storage_record(&storage.sled, &news).await?
                != UpdateOutcome::Updated;
        for dataset in
            answer.iter().flat_map(|report| &report.datasets).filter(|it| !it.repaired.is_empty())
        {
            let repairs = dataset.repaired.join("; ");
            slog::info!(context.log, "mended a dataset"; "sled_id" => %id, "dataset_id" => %dataset.id, "repairs" => repairs);
            tally.count("datasets_mended");
        }
        let has_more = stale
            || (news.changes_config()
                && context.datastore.sled_fetch(id).await?.storage_generation
                    != storage.sled.storage_generation);
        if round == MAX_ROUNDS || !has_more {
            summarise(id, &answer?, &mut tally);
            return Ok(tally);
        }
        round += 1;
    }
}

fn summarise(id: SledId, report: &StorageReport, tally: &mut Tally) {
    tally.count("sleds_reconciled");
    if let KeyState::Locked { cause } = &report.keys {
        tally.error(format!("sled {id} is locked: {cause}"));
    }
    for problem in report.complaints.iter().chain(report.pools.iter().flat_map(|pool| &pool.fault))
    {
        tally.error(format!("sled {id}: {problem}"));
    }
    for dataset in &report.datasets {
        tally.count(if dataset.drift.is_empty() { "datasets_right" } else { "datasets_drifted" });
    }
}
