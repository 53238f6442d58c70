//! The table of a sled's VMMs. Nothing here waits on a runner, so a stuck one delays no other.

use crate::backend::{GuestWatch, Hypervisor};
use crate::console::Console;
use crate::records::{Record, Records};
use crate::tombstones::Tombstones;
use crate::uplink::Uplink;
use crate::vmm::{Host, Vmm};
use crate::{StartError, Tuning, runner};
use musher_api::vmm::{ListedVmm, VmmOrder, VmmReport, VmmSpec};
use musher_common::{Error, ErrorKind, Generation, VmmId};
use parking_lot::Mutex;
use slog::Logger;
use std::collections::HashMap;
use std::sync::Arc;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

struct Entry {
    vmm: Arc<Vmm>,
    /// Nexus needs no more reports of it.
    removed: CancellationToken,
    /// Its task is to end where it is.
    dropped: CancellationToken,
}

#[derive(Default)]
struct Table {
    vmms: HashMap<VmmId, Entry>,
    tombstones: Tombstones<VmmId>,
}

/// Hands each order to its VMM.
pub struct Dispatcher {
    table: Mutex<Table>,
    host: Arc<Host>,
    uplink: Arc<Uplink>,
    tasks: TaskTracker,
    stopping: CancellationToken,
}

impl Dispatcher {
    pub(crate) async fn start(
        hypervisor: Arc<dyn Hypervisor>,
        records: Records,
        uplink: Arc<Uplink>,
        tuning: Tuning,
        log: &Logger,
    ) -> Result<Arc<Self>, StartError> {
        let known = records.load()?;
        let mut guests: HashMap<_, _> = hypervisor.survivors().await?.into_iter().collect();
        // Such a guest would be missing from the listing, and Nexus would start a second one.
        for id in guests.keys().filter(|id| !known.contains_key(id)) {
            slog::warn!(log, "killing a guest that has no record"; "vmm_id" => %id);
            hypervisor.destroy(*id).await?;
        }
        let generation = records.adopted_generation();
        let dispatcher = Arc::new(Self {
            table: Mutex::default(),
            host: Arc::new(Host { hypervisor, records, tuning, log: log.clone() }),
            uplink,
            tasks: TaskTracker::new(),
            stopping: CancellationToken::new(),
        });
        for (id, record) in known {
            dispatcher.add(
                &mut dispatcher.table.lock(),
                id,
                record,
                generation,
                guests.remove(&id),
            );
        }
        Ok(dispatcher)
    }

    fn add(
        self: &Arc<Self>,
        table: &mut Table,
        id: VmmId,
        record: Record,
        generation: Generation,
        guest: Option<GuestWatch>,
    ) -> VmmReport {
        // A registration's answer is its first report, but a guest taken over may have changed.
        let is_news = record.launched;
        let (vmm, queue) = Vmm::new(self.host.clone(), id, record, generation, guest.as_ref());
        let (report, mut changes) = (vmm.report(), vmm.changes());
        if is_news {
            changes.mark_changed();
        }
        let (removed, dropped) = (CancellationToken::new(), self.stopping.child_token());
        table.vmms.insert(
            id,
            Entry { vmm: vmm.clone(), removed: removed.clone(), dropped: dropped.clone() },
        );
        let this = self.clone();
        self.tasks.spawn(dropped.run_until_cancelled_owned(async move {
            let reporting =
                removed.run_until_cancelled(this.uplink.report_until_acknowledged(id, changes));
            tokio::join!(runner::run(&vmm, queue, guest), reporting);
            this.forget(id);
        }));
        report
    }

    pub(crate) fn list(&self) -> Vec<ListedVmm> {
        let listed = |Entry { vmm, .. }: &Entry| ListedVmm {
            vmm_id: vmm.id,
            instance_id: vmm.spec.instance_id,
            report: vmm.report(),
        };
        self.table.lock().vmms.values().map(listed).collect()
    }

    /// How many orders are waiting for their VMMs.
    pub(crate) fn queued(&self) -> usize {
        self.table.lock().vmms.values().map(|entry| entry.vmm.queued()).sum()
    }

    pub(crate) fn register(self: &Arc<Self>, id: VmmId, spec: VmmSpec) -> Result<VmmReport, Error> {
        let conflict = |why| Err(Error::new(ErrorKind::Conflict, format!("VMM {id} {why}")));
        let mut table = self.table.lock();
        if table.tombstones.contains(&id) {
            return conflict("was removed, and cannot be registered again");
        }
        match table.vmms.get(&id) {
            Some(entry) if entry.vmm.spec == spec => Ok(entry.vmm.report()),
            Some(_) => conflict("is registered already, for another guest"),
            None => {
                let record = Record::new(spec);
                let saved = self.host.records.save(id, &record);
                saved.map_err(|error| {
                    Error::new(ErrorKind::SledFailed, format!("cannot record the VMM: {error}"))
                })?;
                Ok(self.add(&mut table, id, record, Generation::FIRST, None))
            }
        }
    }

    pub(crate) fn order(&self, id: VmmId, order: VmmOrder) -> Result<VmmReport, Error> {
        let vmm = self.table.lock().vmms.get(&id).map(|entry| entry.vmm.clone());
        vmm.ok_or_else(|| Error::new(ErrorKind::NoSuchVmm, format!("no VMM {id} is here")))?
            .order(order)
    }

    pub(crate) fn console(&self, id: VmmId) -> Result<Arc<Console>, Error> {
        let absent =
            || Error::new(ErrorKind::Unavailable, format!("VMM {id} has no guest just now"));
        self.host.hypervisor.console(id).ok_or_else(absent)
    }

    pub(crate) fn ssh_address(&self, id: VmmId) -> Option<std::net::SocketAddr> {
        self.host.hypervisor.ssh_address(id)
    }

    /// The VMM stays listed until its guest is gone.
    pub(crate) fn remove(&self, id: VmmId) {
        let mut table = self.table.lock();
        table.tombstones.add(id);
        if let Some(entry) = table.vmms.get(&id) {
            // A kill needs no room in the queue, and so cannot be refused.
            let _ = entry.vmm.order(VmmOrder::Kill);
            entry.removed.cancel();
        }
    }

    /// Drops a VMM without a word to Nexus or to its guest.
    pub fn forget(&self, id: VmmId) {
        let mut table = self.table.lock();
        if let Some(entry) = table.vmms.remove(&id) {
            entry.dropped.cancel();
            table.tombstones.add(id);
            self.host.records.remove(id);
        }
    }

    pub(crate) async fn shutdown(&self) {
        self.stopping.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }
}
