//! The side of a VMM that takes orders. It never waits on the guest.

use crate::Tuning;
use crate::backend::{GuestStatus, GuestWatch, Hypervisor};
use crate::records::{Record, Records};
use musher_api::vmm::ReportedState::{self, Migrating, Rebooting, Running, Starting, Stopping};
use musher_api::vmm::{MigrationReport, MigrationState, VmmOrder, VmmReport, VmmSpec};
use musher_common::{Error, ErrorKind, Generation, VmmId};
use parking_lot::Mutex;
use slog::Logger;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;

const QUEUE_LENGTH: usize = 8;

/// What waits in a runner's queue.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Job {
    Boot,
    Reset,
    Shutdown,
    Send(musher_api::vmm::SledAddress),
    CancelSend,
    /// Cancel the send, and resume the guest if it was sent.
    TakeBack,
}

/// What the VMMs of one agent share.
pub(crate) struct Host {
    pub(crate) hypervisor: Arc<dyn Hypervisor>,
    pub(crate) records: Records,
    pub(crate) tuning: Tuning,
    pub(crate) log: Logger,
}

/// What orders take turns at.
pub(crate) struct Notes {
    pub(crate) record: Record,
    boot_ordered: bool,
}

pub(crate) struct Vmm {
    pub(crate) id: VmmId,
    pub(crate) spec: VmmSpec,
    pub(crate) host: Arc<Host>,
    report: watch::Sender<VmmReport>,
    queue: mpsc::Sender<Job>,
    /// When the guest is to be killed, and the reason to give. This bypasses the queue.
    deadline: watch::Sender<Option<(Instant, &'static str)>>,
    pub(crate) notes: Mutex<Notes>,
}

impl Vmm {
    /// A VMM as `record` describes it, and its queue. `guest` is what an earlier agent left of it.
    pub(crate) fn new(
        host: Arc<Host>,
        id: VmmId,
        record: Record,
        generation: Generation,
        guest: Option<&GuestWatch>,
    ) -> (Arc<Self>, mpsc::Receiver<Job>) {
        let state = match guest.map(|guest| guest.borrow().clone()) {
            _ if record.ending.is_some() => ReportedState::Stopped,
            None if record.launched => ReportedState::Stopped,
            Some(GuestStatus::PoweredOff | GuestStatus::Died(_)) => ReportedState::Stopped,
            None => Starting,
            Some(_) if record.is_sending() || record.is_awaiting() => Migrating,
            Some(GuestStatus::Booting) => Starting,
            Some(
                GuestStatus::Receiving(_)
                | GuestStatus::Arrived
                | GuestStatus::Sending
                | GuestStatus::Sent,
            ) => Migrating,
            Some(GuestStatus::Unseen | GuestStatus::Running | GuestStatus::Stayed(_)) => Running,
        };
        let (owed, (sender, queue)) = (record.owed, mpsc::channel(QUEUE_LENGTH));
        let stop_ordered =
            matches!(owed, Some(VmmOrder::Stop | VmmOrder::Kill | VmmOrder::Abandon));
        let vmm = Arc::new(Self {
            id,
            spec: record.spec.clone(),
            host,
            report: watch::Sender::new(VmmReport {
                generation,
                state,
                reason: None,
                stop_ordered,
                migration: record.migration.clone().map(|(_, report)| report),
            }),
            queue: sender,
            deadline: watch::Sender::new(None),
            notes: Mutex::new(Notes { boot_ordered: record.launched, record }),
        });
        if let Some(order) = owed {
            // The queue is empty, so this cannot be refused.
            let _ = vmm.order(order);
        }
        (vmm, queue)
    }

    pub(crate) fn report(&self) -> VmmReport {
        self.report.borrow().clone()
    }

    pub(crate) fn changes(&self) -> watch::Receiver<VmmReport> {
        self.report.subscribe()
    }

    pub(crate) fn record(&self) -> Record {
        self.notes.lock().record.clone()
    }

    /// Changes what the next agent will know of this VMM.
    pub(crate) fn note(&self, change: impl FnOnce(&mut Record)) -> std::io::Result<()> {
        let record = &mut self.notes.lock().record;
        change(record);
        self.host.records.save(self.id, record)
    }

    /// A full disk must not keep a guest from being stopped, so a failure is only logged.
    fn note_owed(&self, record: &mut Record, owed: Option<VmmOrder>) {
        if std::mem::replace(&mut record.owed, owed) != owed
            && let Err(error) = self.host.records.save(self.id, record)
        {
            slog::warn!(self.host.log, "cannot record an order"; "error" => %error);
        }
    }

    /// Moves to `to` if the state is one of `from`.
    pub(crate) fn advance(&self, from: &[ReportedState], to: ReportedState) -> bool {
        self.report.send_if_modified(|report| {
            let moves = from.contains(&report.state);
            if moves {
                report.state = to;
                report.generation = report.generation.next();
                report.stop_ordered |= to == Stopping;
            }
            moves
        })
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.queue.capacity() == QUEUE_LENGTH
    }

    /// Says that the guest is up, unless a job that would change that is waiting. `stayed` is why
    /// its latest send failed.
    pub(crate) fn guest_is_running(&self, stayed: Option<&str>) -> Result<(), Error> {
        let record = &mut self.notes.lock().record;
        if self.is_idle() && !record.is_awaiting() {
            self.conclude_send(record, stayed)?;
            if self.advance(&[Starting, Rebooting, Migrating], Running) {
                self.note_owed(record, None);
            }
        }
        Ok(())
    }

    pub(crate) fn report_migration(&self, migration: MigrationReport) {
        self.report.send_modify(|report| {
            report.generation = report.generation.next();
            report.migration = Some(migration);
        });
    }

    /// Makes the last report, once nothing of the guest is left.
    pub(crate) fn end(&self, state: ReportedState, reason: String) {
        let never_ran = self.notes.lock().record.is_awaiting();
        self.report.send_modify(|report| {
            (report.generation, report.state, report.reason) =
                (report.generation.next(), state, Some(reason));
            if let Some(migration) = report.migration.as_mut().filter(|_| never_ran) {
                migration.state = MigrationState::Failed;
            }
        });
    }

    pub(crate) fn queued(&self) -> usize {
        QUEUE_LENGTH - self.queue.capacity()
    }

    pub(crate) fn queue_slot(&self) -> Result<mpsc::Permit<'_, Job>, Error> {
        self.queue.try_reserve().map_err(|_| {
            let message =
                format!("VMM {} is not keeping up with its orders; force-stop ends it", self.id);
            Error::new(ErrorKind::Unavailable, message)
        })
    }

    fn kill_after(&self, grace: Duration, reason: &'static str) {
        let when = Instant::now() + grace;
        self.deadline.send_modify(|deadline| {
            if deadline.is_none_or(|(earlier, _)| when < earlier) {
                *deadline = Some((when, reason));
            }
        });
    }

    /// Takes an order. One that makes no sense in the present state does nothing, and the
    /// report that comes back tells Nexus what that state is.
    pub(crate) fn order(&self, order: VmmOrder) -> Result<VmmReport, Error> {
        let Notes { record, boot_ordered } = &mut *self.notes.lock();
        let state = self.report.borrow().state;
        let begin_stopping = || self.advance(&[Starting, Running, Rebooting, Migrating], Stopping);
        match order {
            VmmOrder::Boot if state == Starting && !*boot_ordered => {
                self.queue_slot()?.send(Job::Boot);
                *boot_ordered = true;
            }
            VmmOrder::Reboot if matches!(state, Running | Rebooting) => {
                let slot = self.queue_slot()?;
                self.note_owed(record, Some(order));
                self.advance(&[Running], Rebooting);
                slot.send(Job::Reset);
            }
            VmmOrder::Migrate { migration, to } => self.order_migrate(record, migration, to)?,
            VmmOrder::Recall { migration, how } => self.order_recall(record, migration, how)?,
            VmmOrder::Abandon if record.is_awaiting() && begin_stopping() => {
                self.note_owed(record, Some(order));
                self.kill_after(Duration::ZERO, "it was called off");
            }
            VmmOrder::Boot | VmmOrder::Reboot | VmmOrder::Abandon => {}
            VmmOrder::Stop => {
                if begin_stopping() {
                    self.note_owed(record, Some(order));
                    // Set first, so that even a VMM whose queue is full does come to an end.
                    let reason = "its guest did not shut down in time, and was killed";
                    self.kill_after(self.host.tuning.stop_grace, reason);
                    self.queue_slot()?.send(Job::Shutdown);
                }
            }
            VmmOrder::Kill => {
                if begin_stopping() || state == Stopping {
                    self.note_owed(record, Some(order));
                    self.kill_after(Duration::ZERO, "force-stopped");
                }
            }
        }
        Ok(self.report())
    }

    /// Waits until the guest is to be killed, and gives the reason.
    pub(crate) async fn deadline_passed(&self) -> &'static str {
        let mut changes = self.deadline.subscribe();
        loop {
            let deadline = *changes.borrow_and_update();
            match deadline {
                Some((when, reason)) => {
                    if tokio::time::timeout_at(when, changes.changed()).await.is_err() {
                        return reason;
                    }
                }
                // `self` holds the sender, so this cannot fail.
                None => drop(changes.changed().await),
            }
        }
    }
}
