//! Has sleds remove the files of deleted disks, snapshots and images.

use crate::driver::Task;
use crate::jobs::Jobs;
use crate::share::Share;
use crate::tally::Tally;
use crate::{BATCH, MAX_SLEDS_AT_ONCE};
use musher_common::{Error, SledId};
use musher_sagas::Context;

pub(crate) fn task(context: Context) -> impl Task {
    Reaper { context, jobs: Jobs::new(MAX_SLEDS_AT_ONCE) }
}

struct Reaper {
    context: Context,
    jobs: Jobs<SledId>,
}

impl Task for Reaper {
    const NAME: &'static str = "volume_reaper";
    const DESCRIPTION: &'static str = "removes the files of deleted disks, snapshots and images";

    async fn run(&mut self, share: &Share) -> Result<Tally, Error> {
        let sleds = self.context.datastore.sleds_with_doomed_volumes().await?;
        Ok(self
            .jobs
            .run(share.of(sleds, SledId::as_uuid).map(|id| (id, reap(self.context.clone(), id))))
            .await)
    }
}

async fn reap(context: Context, sled_id: SledId) -> Result<Tally, Error> {
    let (sled, mut tally) = (context.sled(sled_id).await?, Tally::default());
    for volume in context.datastore.volumes_to_remove(sled_id, BATCH).await? {
        match if sled.is_expunged() {
            Ok(())
        } else {
            sled.volume_remove(volume.id, volume.dataset_id).await
        } {
            Ok(()) => {
                context.datastore.volume_reap(&volume).await?;
                tally.count("reaped");
                // It may have been a copy, whose source can now be closed or removed.
                context.wakeups.volume_reconciler.wake();
                context.wakeups.volume_reaper.wake();
            }
            Err(error) if error.kind().is_silence() => return Err(error),
            Err(error) => tally.error(error),
        }
    }
    Ok(tally)
}
