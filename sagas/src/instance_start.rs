//! Starts an instance.
//!
//! Registering a VMM and booting it are separate calls. A registration whose answer was lost
//! can therefore be undone at once, since no guest ran. A boot whose answer was lost is never
//! undone, only repeated. Either way the instance cannot come to run twice.

use crate::orders::{Delivery, deliver_by};
use crate::sighting::{Reading, Sighting};
use crate::step::{Step, StepContext};
use crate::{Executor, Saga};
use musher_common::{Error, InstanceId, VmmId};
use musher_db_model::{EventKind, InstanceSnapshot, NewEvent, StartCause, VmmState};
use musher_db_queries::LostVmm;
use serde::{Deserialize, Serialize};

/// The start saga's parameters.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct InstanceStart {
    pub(crate) instance_id: InstanceId,
    pub(crate) vmm_id: VmmId,
    pub(crate) cause: StartCause,
}

impl Executor {
    /// Starts an instance. On success its VMM is on a sled, and is bound to be booted; or the
    /// start is owed, for when a disk has been made. Gives the instance, if that was just seen.
    pub async fn instance_start(
        &self,
        seen: InstanceSnapshot,
        cause: StartCause,
    ) -> Result<Option<InstanceSnapshot>, Error> {
        let saga = InstanceStart { instance_id: seen.instance.id, vmm_id: VmmId::random(), cause };
        let seen = Sighting::of(seen);
        self.run_on(Saga::InstanceStart(saga), seen.clone()).await?;
        Ok(seen.take().map(|(snapshot, _)| snapshot))
    }
}

impl InstanceStart {
    pub(crate) fn steps(self) -> Vec<Step> {
        vec![
            Step::undo("guard_vmm", self, Self::unwind),
            Step::action("place", self, Self::place),
            Step::action("register", self, Self::register),
            Step::action("boot", self, Self::boot),
        ]
    }

    async fn unwind(self, cx: StepContext) -> Result<(), Error> {
        cx.datastore
            .instance_start_unwind(self.instance_id, self.vmm_id, self.cause, &cx.failure())
            .await?;
        cx.wakeups.abandoned_vmm_reaper.wake();
        cx.wakeups.volume_reconciler.wake();
        Ok(())
    }

    async fn place(self, cx: StepContext) -> Result<(), Error> {
        let seen = match cx.seen.take() {
            Some((seen, _)) => seen,
            None => cx.datastore.instance_fetch(self.instance_id).await?,
        };
        cx.place(|| cx.datastore.instance_place(&seen, self.vmm_id, self.cause)).await
    }

    /// The instance, with its VMM and that one's sled only if the VMM is this saga's. It is not if
    /// none was needed, or if a stop has overtaken the start.
    async fn fetch(self, cx: &StepContext) -> Result<Reading, Error> {
        let (mut snapshot, sled) = match cx.seen.take() {
            Some(reading) => reading,
            None => cx.datastore.instance_fetch_with_sled(self.instance_id).await?,
        };
        snapshot.vmm.take_if(|vmm| vmm.id != self.vmm_id);
        Ok((snapshot, sled))
    }

    async fn register(self, cx: StepContext) -> Result<(), Error> {
        let (snapshot, sled) = self.fetch(&cx).await?;
        let Some(vmm) = snapshot.vmm.as_ref().filter(|vmm| vmm.state == VmmState::Creating) else {
            return Ok(());
        };
        if let Some(stored) = cx.vmm_register(&snapshot.instance, vmm, sled.clone(), None).await? {
            // A stop would have ended the VMM, so nothing else has changed.
            let (state, generation) = (stored.state.into(), stored.generation);
            let vmm = snapshot.vmm.clone().map(|vmm| vmm.reported(state, generation));
            cx.seen.leave((InstanceSnapshot { vmm, ..snapshot }, sled));
        }
        Ok(())
    }

    /// No sled error fails this step: the watcher repeats the order until it gets through.
    async fn boot(self, cx: StepContext) -> Result<(), Error> {
        let (snapshot, sled) = self.fetch(&cx).await?;
        let (Some(vmm), Some(sled), Some(order)) = (&snapshot.vmm, sled, snapshot.order_owed())
        else {
            return Ok(());
        };
        match deliver_by(&cx, &cx.client_of(sled.clone()), vmm, order, LostVmm::OrderRefused).await
        {
            Ok(Delivery::Accepted) => cx.seen.leave((snapshot, Some(sled))),
            Ok(Delivery::Ended | Delivery::Lost) => cx.wakeups.instance_updater.wake(),
            Err(error) => {
                let message = format!("{error}; the order to {order} will be repeated");
                let event = NewEvent::new(EventKind::SledError, message);
                cx.datastore.event_record(self.instance_id, &event).await?;
            }
        }
        Ok(())
    }
}
