//! Musher's periodic reconcilers.
//!
//! A task takes no input: it finds its work in the database, and can always be run again.

mod abandoned_vmm_reaper;
mod dataset_reconciler;
mod driver;
mod instance_reincarnation;
mod instance_updater;
mod instance_watcher;
mod jobs;
mod lease_renewal;
mod pruner;
mod quorum_reconciler;
mod saga_recovery;
mod share;
mod sled_drainer;
mod tally;
mod time_reconciler;
mod volume_reaper;
mod volume_reconciler;
mod volume_watcher;

pub use driver::Driver;
pub use lease_renewal::LEASE_TERM;

use musher_db_queries::Retention;
use musher_sagas::Executor;
use std::sync::Arc;
use std::time::Duration;

/// The most objects that one run takes on.
const BATCH: u32 = 256;

/// A sled's job spends its time waiting for the sled, so this only bounds the open sockets.
const MAX_SLEDS_AT_ONCE: usize = 512;

/// Starts every task. `period` replaces the reconcilers' own periods, if it is given.
pub fn start(
    executor: &Arc<Executor>,
    internal_address: std::net::SocketAddr,
    retention: Retention,
    period: Option<Duration>,
) -> Driver {
    let context = executor.context();
    let wakeups = context.wakeups.clone();
    let share =
        tokio::sync::watch::Sender::new(share::Share::among(executor.nexus_id(), Vec::new()));
    let mut driver = Driver::new(share.subscribe(), &context.metrics, context.log.clone());
    let every = |secs| period.unwrap_or(Duration::from_secs(secs));
    driver.add(
        abandoned_vmm_reaper::task(executor.clone()),
        every(5),
        wakeups.abandoned_vmm_reaper,
    );
    driver.add(
        instance_reincarnation::task(executor.clone()),
        every(1),
        wakeups.instance_reincarnation,
    );
    driver.add(dataset_reconciler::task(context.clone()), every(5), wakeups.dataset_reconciler);
    driver.add(instance_updater::task(executor.clone()), every(2), wakeups.instance_updater);
    driver.add(instance_watcher::task(executor.clone()), every(5), wakeups.instance_watcher);
    driver.add(
        lease_renewal::task(executor.clone(), internal_address, share),
        LEASE_TERM / 4,
        Arc::default(),
    );
    driver.add(saga_recovery::task(executor.clone()), every(2), Arc::default());
    driver.add(pruner::task(context.datastore.clone(), retention), every(10), Arc::default());
    driver.add(quorum_reconciler::task(context.clone()), every(5), wakeups.quorum_reconciler);
    driver.add(time_reconciler::task(context.clone()), every(15), wakeups.time_reconciler);
    driver.add(sled_drainer::task(executor.clone()), every(1), wakeups.sled_drainer);
    driver.add(volume_reaper::task(context.clone()), every(5), wakeups.volume_reaper);
    driver.add(volume_reconciler::task(context.clone()), every(1), wakeups.volume_reconciler);
    driver.add(volume_watcher::task(context.clone()), every(30), wakeups.volume_watcher);
    driver
}
