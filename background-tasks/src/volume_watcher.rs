//! Tells sleds whom to serve no more, and finds volumes that a late request has made again after
//! they were removed.

use crate::MAX_SLEDS_AT_ONCE;
use crate::driver::Task;
use crate::jobs::Jobs;
use crate::share::Share;
use crate::tally::Tally;
use musher_common::{Error, SledId};
use musher_db_model::Sled;
use musher_sagas::Context;
use std::collections::HashSet;
use std::sync::Arc;

pub(crate) fn task(context: Context) -> impl Task {
    Watcher { context, jobs: Jobs::new(MAX_SLEDS_AT_ONCE) }
}

struct Watcher {
    context: Context,
    jobs: Jobs<SledId>,
}

impl Task for Watcher {
    const NAME: &'static str = "volume_watcher";
    const DESCRIPTION: &'static str = "compares each sled's volumes with the database";

    async fn run(&mut self, share: &Share) -> Result<Tally, Error> {
        let all = self.context.datastore.sleds_all().await?;
        let expunged: Arc<[SledId]> = all.iter().filter(|it| it.expunged).map(|it| it.id).collect();
        let job = |sled: Sled| (sled.id, watch(self.context.clone(), sled, expunged.clone()));
        Ok(self.jobs.run(share.of(all, |sled| sled.id.as_uuid()).map(job)).await)
    }
}

async fn watch(context: Context, sled: Sled, expunged: Arc<[SledId]>) -> Result<Tally, Error> {
    let (sled_id, sled, mut tally) = (sled.id, context.client_of(sled), Tally::one("sleds_listed"));
    if !expunged.is_empty() && !sled.is_expunged() {
        sled.shut_out(&expunged).await?;
    }
    let listed = match sled.volume_list().await {
        Err(_) if sled.is_expunged() => return Ok(Tally::default()),
        listed => listed?,
    };
    let listed: Vec<_> = listed.iter().map(|volume| volume.id).collect();
    let mut unknown: HashSet<_> = listed.iter().copied().collect();
    for volume in context.datastore.volumes_fetch(&listed).await? {
        unknown.remove(&volume.id);
        if volume.time_deleted.is_some() {
            sled.volume_remove(volume.id, volume.dataset_id).await?;
            tally.count("volumes_removed");
        }
    }
    // It may be this database that is wrong: a restored backup, or another rack's.
    for id in unknown {
        tally.error(format!(
            "sled {sled_id} has volume {id}, which the database has never heard of"
        ));
    }
    Ok(tally)
}
