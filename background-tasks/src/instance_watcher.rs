//! Compares each sled's listing with the database. This is the backstop for lost reports,
//! lost VMMs and lost orders.

use crate::MAX_SLEDS_AT_ONCE;
use crate::driver::Task;
use crate::jobs::Jobs;
use crate::share::Share;
use crate::tally::Tally;
use futures::StreamExt;
use musher_api::vmm::VmmReport;
use musher_common::{Error, InstanceId, SledId, VmmId};
use musher_db_model::{Sled, Vmm};
use musher_db_queries::{LostVmm, UpdateOutcome};
use musher_sagas::{Executor, SledClient};
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use tokio::sync::Semaphore;

const MAX_ORDERS_AT_ONCE: usize = 64;
/// Or else users' queries would queue for a connection behind one for every sled.
const MAX_READS_AT_ONCE: usize = 4;

pub(crate) fn task(executor: Arc<Executor>) -> impl Task {
    Watcher { executor, jobs: Jobs::new(MAX_SLEDS_AT_ONCE) }
}

struct Watcher {
    executor: Arc<Executor>,
    jobs: Jobs<SledId>,
}

impl Task for Watcher {
    const NAME: &'static str = "instance_watcher";
    const DESCRIPTION: &'static str = "compares each sled's VMMs with the database";

    async fn run(&mut self, share: &Share) -> Result<Tally, Error> {
        let datastore = &self.executor.context().datastore;
        let sleds = share.of(datastore.sleds_all().await?, |sled| sled.id.as_uuid());
        let pass = Arc::new(Pass {
            unwanted: datastore.vmms_unwanted().await?.into_iter().collect(),
            reads: Semaphore::new(MAX_READS_AT_ONCE),
        });
        let jobs = sleds.map(|sled| (sled.id, watch(self.executor.clone(), sled, pass.clone())));
        Ok(self.jobs.run(jobs).await)
    }
}

/// What the jobs of one run share.
struct Pass {
    /// Read once, which spares a look at every instance's row.
    unwanted: HashSet<VmmId>,
    reads: Semaphore,
}

async fn watch(executor: Arc<Executor>, sled: Sled, pass: Arc<Pass>) -> Result<Tally, Error> {
    let (context, sled_id) = (executor.context(), sled.id);
    // The rows come first. Only then does absence from the listing prove a VMM lost.
    let turn = pass.reads.acquire().await;
    let briefs = context.datastore.vmm_briefs(sled_id).await?;
    drop(turn);
    let sled = context.client_of(sled);
    let listing = match sled.vmm_list().await {
        Err(_) if sled.is_expunged() => return Ok(Tally::default()),
        listing => listing?,
    };
    let mut listed: HashMap<_, _> =
        listing.into_iter().map(|vmm| (vmm.vmm_id, vmm.report)).collect();

    let (mut tally, mut owed) = (Tally::one("sleds_listed"), Vec::new());
    let (mut steady, mut doubtful) = (0, HashMap::new());
    for brief in briefs.iter().filter(|brief| brief.state.is_on_sled()) {
        match listed.remove(&brief.id) {
            Some(report)
                if brief.is_steady_at(report.generation) && !pass.unwanted.contains(&brief.id) =>
            {
                steady += 1
            }
            report => drop(doubtful.insert(brief.id, report)),
        }
    }
    tally.add("vmms_unchanged", steady);
    let instances = match doubtful.is_empty() {
        true => Vec::new(),
        false => context.datastore.instances_on_sled(sled_id).await?,
    };
    for snapshot in &instances {
        let vmm = snapshot.vmm.as_ref().filter(|vmm| vmm.state.is_on_sled());
        let Some((vmm, report)) = vmm.and_then(|vmm| Some((vmm, doubtful.remove(&vmm.id)?))) else {
            continue;
        };
        if report.as_ref().is_some_and(|it| !it.state.is_terminal())
            && !snapshot.orders_owed(None).is_empty()
        {
            owed.push(vmm.instance_id);
        }
        tally.absorb(reconcile(&executor, vmm, report).await.map(Tally::one));
    }
    // After the reports, and together, since each may take a slow sled's whole time-out.
    let orders = futures::stream::iter(owed).map(|id| repeat_order(&executor, id));
    for outcome in orders.buffer_unordered(MAX_ORDERS_AT_ONCE).collect::<Vec<_>>().await {
        tally.absorb(outcome);
    }
    if !listed.is_empty() {
        tally.absorb(clear_strays(&executor, &sled, sled_id, listed.into_keys().collect()).await);
    }
    Ok(tally)
}

async fn reconcile(
    executor: &Executor,
    vmm: &Vmm,
    report: Option<VmmReport>,
) -> Result<&'static str, Error> {
    let context = executor.context();
    let Some(report) = report else {
        let outcome = context.datastore.vmm_mark_lost(vmm, LostVmm::NotListed).await?;
        context.wakeups.instance_updater.wake();
        return Ok(if outcome == UpdateOutcome::Updated { "vmms_lost" } else { "vmms_unchanged" });
    };
    let updated = context.datastore.vmm_report(vmm, &report).await? == UpdateOutcome::Updated;
    if report.state.is_terminal() || (updated && report.migration.is_some()) {
        context.wakeups.instance_updater.wake();
    }
    Ok(if updated { "vmms_updated" } else { "vmms_unchanged" })
}

async fn repeat_order(executor: &Executor, id: InstanceId) -> Result<Tally, Error> {
    // This reads the instance again: the listing may have been slow, and its user may have
    // changed their mind meanwhile.
    executor.instance_advance(id).await?;
    Ok(Tally::one("orders_repeated"))
}

/// Deals with listed VMMs that were not known to be on the sled before the listing.
async fn clear_strays(
    executor: &Executor,
    sled: &SledClient,
    sled_id: SledId,
    strays: Vec<VmmId>,
) -> Result<Tally, Error> {
    let rows = executor.context().datastore.vmms_fetch(&strays).await?;
    let states: HashMap<_, _> = rows.iter().map(|vmm| (vmm.id, vmm.state)).collect();
    let mut tally = Tally::default();
    for id in strays {
        match states.get(&id) {
            state if sled.is_expunged() || state.is_some_and(|state| state.is_terminal()) => {
                sled.vmm_remove(id).await?;
                tally.count("vmms_removed");
            }
            // Its start saga is at work.
            Some(_) => tally.count("vmms_skipped"),
            // It may be this database that is wrong: a restored backup, or another rack's.
            None => tally.error(format!(
                "sled {sled_id} has VMM {id}, which the database has never heard of"
            )),
        }
    }
    Ok(tally)
}
