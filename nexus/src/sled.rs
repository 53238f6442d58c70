//! What operators' requests do to sleds.

use crate::Nexus;
use chrono::TimeDelta;
use musher_api::external::{
    Drain, ExpungedSled, HoldingKind, HostedInstance, RackOverview, RackTime, Sled, SledInstance,
    SledOverview, SledStatus, Usage,
};
use musher_common::{Error, RackId, SledId};
use musher_db_queries::Page;
use std::time::Duration;

/// How long an expunge waits for a sled that may, after all, be alive.
const KILL_PATIENCE: Duration = Duration::from_secs(8);
/// How long its instances wait, should this Nexus die meanwhile.
const HOLD: TimeDelta = TimeDelta::seconds(10);

fn overview(sled: Sled, status: SledStatus, mut instances: Vec<SledInstance>) -> SledOverview {
    instances.sort_by(|a, b| (&a.project_name, &a.name).cmp(&(&b.project_name, &b.name)));
    let hosted = |it: SledInstance| HostedInstance {
        id: it.id,
        name: it.name,
        project: it.project_name,
        state: it.state,
    };
    let faults = status.pools.iter().filter_map(|pool| pool.fault.clone());
    SledOverview {
        id: sled.id,
        serial: sled.baseboard.serial,
        policy: sled.policy,
        draining: status.draining,
        reachable: status.reachable,
        time_synced: status.time_synced,
        unlocked: status.unlocked,
        troubles: status
            .locked_cause
            .into_iter()
            .chain(status.storage_errors)
            .chain(faults)
            .collect(),
        cpus: Usage {
            used: status.reserved_cpus.unsigned_abs(),
            total: sled.usable_hardware_threads.into(),
        },
        memory: Usage {
            used: status.reserved_memory.into(),
            total: sled.usable_physical_ram.into(),
        },
        storage: Usage {
            used: status.datasets.iter().map(|it| it.allotted.into()).fold(0, u64::saturating_add),
            total: status.pools.iter().map(|it| it.size.into()).fold(0, u64::saturating_add),
        },
        instances: instances.into_iter().map(hosted).collect(),
    }
}

impl Nexus {
    pub(crate) async fn drain_view(&self, id: SledId) -> Result<Drain, Error> {
        let plan = self.datastore.drain_plan(id).await?;
        let mut storage = self.datastore.sled_holdings(id).await?;
        storage.retain(|holding| holding.kind != HoldingKind::Instance);
        Ok(Drain {
            draining: plan.draining,
            instances_left: plan.left,
            migrating: plan.leaving,
            obstacles: plan.obstacles.iter().map(Error::to_string).collect(),
            storage,
        })
    }

    pub(crate) async fn drain(&self, id: SledId) -> Result<Drain, Error> {
        let context = self.executor.context();
        context.place(|| self.datastore.drain_begin(id)).await?;
        let view = self.drain_view(id).await;
        context.wakeups.sled_drainer.wake();
        view
    }

    pub(crate) async fn expunge(&self, id: SledId) -> Result<ExpungedSled, Error> {
        let held = self.datastore.sled_expunge(id, HOLD).await?;
        let context = self.executor.context();
        // If the operator was wrong, its guests had better end before they are started elsewhere.
        let kill_all = async {
            let sled = context.sled(id).await?;
            futures::future::try_join_all(held.iter().map(|id| sled.vmm_remove(*id))).await?;
            while sled.vmm_list().await?.iter().any(|vmm| held.contains(&vmm.vmm_id)) {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            Ok::<_, Error>(())
        };
        if !held.is_empty() {
            let _ = tokio::time::timeout(KILL_PATIENCE, kill_all).await;
            // Should this fail, the hold runs out by itself.
            let _ = self.datastore.sled_release_vmms(id).await;
        }
        let wakeups = &context.wakeups;
        for task in [
            &wakeups.instance_updater,
            &wakeups.abandoned_vmm_reaper,
            &wakeups.volume_reconciler,
            &wakeups.volume_reaper,
            &wakeups.volume_watcher,
            &wakeups.time_reconciler,
        ] {
            task.wake();
        }
        let sled = self.datastore.sled_fetch(id).await?;
        let begun = self.datastore.quorum_advance(sled.rack_id, &[]).await;
        let rack = self.datastore.quorum_fetch(sled.rack_id).await;
        wakeups.quorum_reconciler.wake_for(sled.rack_id.as_uuid());
        Ok(ExpungedSled { quorum: begun.and(rack)?.after_expunge(id), sled: sled.into() })
    }

    /// One sled after another, since a page that polls this must not fill the pool.
    pub(crate) async fn rack_overview(&self, id: RackId) -> Result<RackOverview, Error> {
        self.datastore.rack_fetch(id).await?;
        let mut sleds = Vec::new();
        for id in self.datastore.sleds_of_rack(id).await? {
            let storage = self.datastore.sled_storage(id).await?;
            let all = Page { after: None, limit: u32::MAX };
            let instances = self.datastore.sled_instance_list(id, &all).await?;
            sleds.push(overview(storage.sled.clone().into(), storage.into(), instances));
        }
        // By length first, so that sled-10 follows sled-9.
        sleds.sort_by(|a, b| (a.serial.len(), &a.serial).cmp(&(b.serial.len(), &b.serial)));
        Ok(RackOverview { sleds })
    }

    pub(crate) async fn sled_status(&self, id: SledId) -> Result<SledStatus, Error> {
        let status = SledStatus::from(self.datastore.sled_storage(id).await?);
        let all = RackTime::from(&self.datastore.time_fetch().await?).sleds;
        Ok(SledStatus { time: all.into_iter().find(|it| it.sled_id == id), ..status })
    }
}
