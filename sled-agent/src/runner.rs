//! The side of a VMM that waits on its guest: one task, which works through the VMM's queue.

use crate::backend::{GuestStatus, GuestWatch, HypervisorError};
use crate::records::Ending;
use crate::vmm::{Job, Vmm};
use musher_api::vmm::ReportedState::{self, Migrating, Rebooting, Running, Starting, Stopping};
use musher_common::retry;
use tokio::sync::mpsc::Receiver;

fn failed(reason: impl ToString) -> Ending {
    Ending { state: ReportedState::Failed, reason: reason.to_string() }
}

fn stopped(reason: &str) -> Ending {
    Ending { state: ReportedState::Destroyed, reason: reason.to_owned() }
}

/// Runs a VMM until it has ended and nothing of its guest is left. `guest` is what an earlier
/// agent left of it.
pub(crate) async fn run(vmm: &Vmm, mut queue: Receiver<Job>, guest: Option<GuestWatch>) {
    let record = vmm.record();
    let ending = match record.ending {
        Some(ending) => ending,
        None if record.launched && guest.is_none() => {
            failed("its guest was gone when the agent started, as after a reboot of the sled")
        }
        None => tokio::select! {
            biased;
            reason = vmm.deadline_passed() => stopped(reason),
            ending = drive(vmm, &mut queue, guest) => ending,
        },
    };
    vmm.advance(&[Starting, Running, Rebooting, Migrating, Stopping], ReportedState::Stopped);
    let host = &vmm.host;
    if let Err(error) = vmm.note(|record| record.ending = Some(ending.clone())) {
        slog::warn!(host.log, "cannot record a VMM's end"; "error" => %error);
    }
    // Nexus may start the instance elsewhere once it hears of the end, so this comes first.
    let mut waits = retry::LOCAL.waits();
    while let Err(error) = host.hypervisor.destroy(vmm.id).await {
        slog::error!(host.log, "cannot destroy a guest"; "vmm_id" => %vmm.id, "error" => %error);
        waits.sleep().await;
    }
    vmm.end(ending.state, ending.reason);
}

async fn drive(vmm: &Vmm, queue: &mut Receiver<Job>, guest: Option<GuestWatch>) -> Ending {
    let mut guest = match guest {
        Some(guest) => guest,
        None => match queue.recv().await {
            Some(Job::Boot) => match launch(vmm).await {
                Ok(guest) => guest,
                Err(error) => return failed(format!("its guest could not be launched: {error}")),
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
        error = serve(vmm, queue, &mut guest) => return failed(error),
    };
    match last_status {
        Some(GuestStatus::PoweredOff) if vmm.report().stop_ordered => {
            stopped("its guest shut down when asked")
        }
        Some(GuestStatus::PoweredOff) => stopped("its guest powered itself off"),
        Some(GuestStatus::Died(reason)) => failed(reason),
        Some(GuestStatus::Booting | GuestStatus::Running) | None => {
            failed("the hypervisor lost its guest")
        }
    }
}

async fn launch(vmm: &Vmm) -> Result<GuestWatch, HypervisorError> {
    vmm.note(|record| record.launched = true)?;
    vmm.host.hypervisor.launch(vmm.id, &vmm.spec).await
}

/// Works through the queue until the hypervisor fails.
async fn serve(vmm: &Vmm, queue: &mut Receiver<Job>, guest: &mut GuestWatch) -> HypervisorError {
    let (hypervisor, patience) = (&vmm.host.hypervisor, vmm.host.tuning.reset_timeout);
    loop {
        if *guest.borrow_and_update() == GuestStatus::Running {
            vmm.guest_is_running();
        }
        let outcome = tokio::select! {
            Ok(()) = guest.changed() => Ok(()),
            job = queue.recv() => match job {
                Some(Job::Reset) => tokio::time::timeout(patience, hypervisor.reset(vmm.id))
                    .await
                    .unwrap_or_else(|_| Err(HypervisorError("its VMM did not answer a reset in time".to_owned()))),
                Some(Job::Shutdown) => hypervisor.request_shutdown(vmm.id).await,
                Some(Job::Boot) | None => Ok(()),
            },
        };
        if let Err(error) = outcome {
            return error;
        }
    }
}
