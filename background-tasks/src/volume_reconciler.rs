//! Follows copies to their end, and tells sleds of access that was granted or withdrawn.

use crate::MAX_SLEDS_AT_ONCE;
use crate::driver::Task;
use crate::jobs::Jobs;
use crate::share::Share;
use crate::tally::Tally;
use musher_common::{Error, VolumeId};
use musher_sagas::Context;

/// So that a sled which is away holds up no other.
const MAX_VOLUMES_PER_SLED: u32 = 32;

pub(crate) fn task(context: Context) -> impl Task {
    Reconciler { context, jobs: Jobs::new(MAX_SLEDS_AT_ONCE) }
}

struct Reconciler {
    context: Context,
    jobs: Jobs<VolumeId>,
}

impl Task for Reconciler {
    const NAME: &'static str = "volume_reconciler";
    const DESCRIPTION: &'static str =
        "finishes disks and snapshots, and cuts off their former users";

    async fn run(&mut self, share: &Share) -> Result<Tally, Error> {
        let (datastore, mut unsettled) = (&self.context.datastore, Vec::new());
        for sled_id in share.of(datastore.sleds_with_unsettled_volumes().await?, |id| id.as_uuid())
        {
            unsettled.extend(datastore.volumes_unsettled(sled_id, MAX_VOLUMES_PER_SLED).await?);
        }
        let jobs = unsettled.into_iter().map(|id| {
            let context = self.context.clone();
            (id, async move { context.volume_sync(id).await.map(|_| Tally::one("volumes_synced")) })
        });
        Ok(self.jobs.run(jobs).await)
    }
}
