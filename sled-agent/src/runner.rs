//! One VMM: a handle that takes orders without ever waiting, and the task that carries them out.

use crate::backend::{GuestStatus, GuestWatch, Hypervisor, HypervisorError};
use crate::records::{Ending, Phase, Records};
use musher_api::vmm::{ReportedState, VmmOrder, VmmReport, VmmSpec};
use musher_common::{Error, ErrorKind, Generation, VmmId, retry};
use parking_lot::Mutex;
use slog::Logger;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;

const QUEUE_LENGTH: usize = 8;

/// What waits in a runner's queue.
#[derive(Clone, Copy, Debug)]
enum Job {
    Boot,
    Reset,
    Shutdown,
}

/// When the guest is to be killed, and the reason to give. This bypasses the queue.
type Deadline = Option<(Instant, &'static str)>;

/// What the runners of one agent share.
pub(crate) struct Host {
    pub(crate) hypervisor: Arc<dyn Hypervisor>,
    pub(crate) records: Records,
    pub(crate) stop_grace: Duration,
    pub(crate) log: Logger,
}

/// The side of a VMM that takes orders.
pub(crate) struct Vmm {
    pub(crate) id: VmmId,
    pub(crate) spec: VmmSpec,
    report: watch::Sender<VmmReport>,
    queue: mpsc::Sender<Job>,
    deadline: watch::Sender<Deadline>,
    /// Whether a boot was ordered. Holding it makes orders take turns.
    booted: Mutex<bool>,
    host: Arc<Host>,
}

/// The side of a VMM that waits on its guest.
pub(crate) struct Runner {
    vmm: Arc<Vmm>,
    queue: mpsc::Receiver<Job>,
    guest: Option<GuestWatch>,
    /// Set if the VMM was over before this agent started.
    ended: Option<Ending>,
}

fn failed(reason: impl ToString) -> Ending {
    Ending { state: ReportedState::Failed, reason: reason.to_string(), stop_ordered: false }
}

fn stopped(reason: &str) -> Ending {
    Ending { state: ReportedState::Destroyed, reason: reason.to_owned(), stop_ordered: false }
}

impl Vmm {
    /// A VMM in the given phase. `guest` is what an earlier agent left of it.
    pub(crate) fn new(
        host: Arc<Host>,
        id: VmmId,
        spec: VmmSpec,
        generation: Generation,
        phase: Phase,
        guest: Option<GuestWatch>,
    ) -> (Arc<Self>, Runner) {
        let ended = match (phase, &guest) {
            (Phase::Ended(ending), _) => Some(ending),
            (Phase::Launched, None) => Some(failed(
                "its guest was gone when the agent started, as after a reboot of the sled",
            )),
            (Phase::Registered | Phase::Launched, _) => None,
        };
        let state = match guest.as_ref().map(|guest| guest.borrow().clone()) {
            _ if ended.is_some() => ReportedState::Stopped,
            None | Some(GuestStatus::Booting) => ReportedState::Starting,
            Some(GuestStatus::Running) => ReportedState::Running,
            Some(GuestStatus::PoweredOff | GuestStatus::Died(_)) => ReportedState::Stopped,
        };
        let (sender, queue) = mpsc::channel(QUEUE_LENGTH);
        let vmm = Arc::new(Self {
            id,
            spec,
            report: watch::Sender::new(VmmReport {
                generation,
                state,
                reason: None,
                stop_ordered: false,
            }),
            queue: sender,
            deadline: watch::Sender::new(None),
            booted: Mutex::new(guest.is_some() || ended.is_some()),
            host,
        });
        (vmm.clone(), Runner { vmm, queue, guest, ended })
    }

    pub(crate) fn report(&self) -> VmmReport {
        self.report.borrow().clone()
    }

    pub(crate) fn changes(&self) -> watch::Receiver<VmmReport> {
        self.report.subscribe()
    }

    /// Moves to `to` if the state is one of `from`.
    fn advance(&self, from: &[ReportedState], to: ReportedState) -> bool {
        self.report.send_if_modified(|report| {
            let moves = from.contains(&report.state);
            if moves {
                report.state = to;
                report.generation = report.generation.next();
                report.stop_ordered |= to == ReportedState::Stopping;
            }
            moves
        })
    }

    fn queue_slot(&self) -> Result<mpsc::Permit<'_, Job>, Error> {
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
        use ReportedState::{Migrating, Rebooting, Running, Starting, Stopping};
        let mut booted = self.booted.lock();
        let state = self.report.borrow().state;
        let begin_stopping = || self.advance(&[Starting, Running, Rebooting, Migrating], Stopping);
        match order {
            VmmOrder::Boot if state == Starting && !*booted => {
                self.queue_slot()?.send(Job::Boot);
                *booted = true;
            }
            VmmOrder::Reboot if matches!(state, Running | Rebooting) => {
                let slot = self.queue_slot()?;
                self.advance(&[Running], Rebooting);
                slot.send(Job::Reset);
            }
            VmmOrder::Boot | VmmOrder::Reboot => {}
            VmmOrder::Stop => {
                if begin_stopping() {
                    // Set first, so that even a VMM whose queue is full does come to an end.
                    self.kill_after(
                        self.host.stop_grace,
                        "its guest did not shut down in time, and was killed",
                    );
                    self.queue_slot()?.send(Job::Shutdown);
                }
            }
            VmmOrder::Kill => {
                begin_stopping();
                self.kill_after(Duration::ZERO, "force-stopped");
            }
        }
        Ok(self.report())
    }

    async fn deadline_passed(&self) -> Ending {
        let mut changes = self.deadline.subscribe();
        loop {
            let deadline = *changes.borrow_and_update();
            match deadline {
                Some((when, reason)) => {
                    if tokio::time::timeout_at(when, changes.changed()).await.is_err() {
                        return stopped(reason);
                    }
                }
                // `self` holds the sender, so this cannot fail.
                None => drop(changes.changed().await),
            }
        }
    }
}

impl Runner {
    /// Runs the VMM until it has ended and nothing of its guest is left.
    pub(crate) async fn run(mut self) {
        use ReportedState::{Migrating, Rebooting, Running, Starting, Stopped, Stopping};
        let vmm = self.vmm.clone();
        let mut ending = match self.ended.take() {
            Some(ending) => ending,
            None => tokio::select! {
                biased;
                ending = vmm.deadline_passed() => ending,
                ending = self.drive() => ending,
            },
        };
        vmm.advance(&[Starting, Running, Rebooting, Migrating, Stopping], Stopped);
        ending.stop_ordered |= vmm.report().stop_ordered;
        let host = &vmm.host;
        if let Err(error) = host.records.save(vmm.id, &vmm.spec, Phase::Ended(ending.clone())) {
            slog::warn!(host.log, "cannot record a VMM's end"; "error" => %error);
        }
        // Nexus may start the instance elsewhere once it hears of the end, so this comes first.
        let mut waits = retry::LOCAL.waits();
        while let Err(error) = host.hypervisor.destroy(vmm.id).await {
            slog::error!(host.log, "cannot destroy a guest"; "vmm_id" => %vmm.id, "error" => %error);
            waits.sleep().await;
        }
        vmm.report.send_modify(|report| {
            *report = VmmReport {
                generation: report.generation.next(),
                state: ending.state,
                reason: Some(ending.reason),
                stop_ordered: ending.stop_ordered,
            };
        });
    }

    async fn drive(&mut self) -> Ending {
        let mut guest = match self.guest.take() {
            Some(guest) => guest,
            None => match self.queue.recv().await {
                Some(Job::Boot) => match self.launch().await {
                    Ok(guest) => guest,
                    Err(error) => {
                        return failed(format!("its guest could not be launched: {error}"));
                    }
                },
                Some(Job::Reset | Job::Shutdown) | None => {
                    return stopped("stopped before it had booted");
                }
            },
        };
        // A guest's death must be seen even while a call to it hangs.
        let mut fate = guest.clone();
        let is_over =
            |status: &GuestStatus| matches!(status, GuestStatus::PoweredOff | GuestStatus::Died(_));
        let last_status = tokio::select! {
            biased;
            status = async { fate.wait_for(is_over).await.ok().map(|status| status.clone()) } => status,
            error = self.serve(&mut guest) => return failed(error),
        };
        match last_status {
            Some(GuestStatus::PoweredOff) if self.vmm.report().stop_ordered => {
                stopped("its guest shut down when asked")
            }
            Some(GuestStatus::PoweredOff) => stopped("its guest powered itself off"),
            Some(GuestStatus::Died(reason)) => failed(reason),
            Some(GuestStatus::Booting | GuestStatus::Running) | None => {
                failed("the hypervisor lost its guest")
            }
        }
    }

    async fn launch(&self) -> Result<GuestWatch, HypervisorError> {
        let Vmm { id, spec, host, .. } = &*self.vmm;
        host.records
            .save(*id, spec, Phase::Launched)
            .map_err(|error| HypervisorError(error.to_string()))?;
        host.hypervisor.launch(*id, spec).await
    }

    /// Works through the queue until the hypervisor fails.
    async fn serve(&mut self, guest: &mut GuestWatch) -> HypervisorError {
        let (vmm, hypervisor) = (&self.vmm, &self.vmm.host.hypervisor);
        loop {
            {
                // With the lock, no reboot is ordered between the look at the queue and the move.
                let _turn = vmm.booted.lock();
                if *guest.borrow_and_update() == GuestStatus::Running && self.queue.is_empty() {
                    vmm.advance(
                        &[ReportedState::Starting, ReportedState::Rebooting],
                        ReportedState::Running,
                    );
                }
            }
            let outcome = tokio::select! {
                Ok(()) = guest.changed() => Ok(()),
                job = self.queue.recv() => match job {
                    Some(Job::Reset) => hypervisor.reset(vmm.id).await,
                    Some(Job::Shutdown) => hypervisor.request_shutdown(vmm.id).await,
                    Some(Job::Boot) | None => Ok(()),
                },
            };
            if let Err(error) = outcome {
                return error;
            }
        }
    }
}
