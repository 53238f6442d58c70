//! Giving a VMM an order, and drawing the right conclusion from the answer.

use crate::{Context, Executor};
use musher_api::vmm::VmmOrder;
use musher_common::{Error, ErrorKind};
use musher_db_model::Vmm;
use musher_db_queries::{LostVmm, UpdateOutcome};

/// What came of an order that got an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    /// The sled has the order.
    Accepted,
    /// The VMM has ended, and the database knows it.
    Ended,
    /// The sled had lost the VMM, which is now marked failed.
    Lost,
}

/// An error means that nothing was learnt, and nothing was changed.
pub(crate) async fn deliver(
    context: &Context,
    vmm: &Vmm,
    order: VmmOrder,
    if_lost: LostVmm,
) -> Result<Delivery, Error> {
    match context.sled(vmm.sled_id).await?.vmm_order(vmm.id, order).await {
        Ok(report) => {
            // Stale is fine: the agent's own report of a later state came first.
            let _ = context.datastore.vmm_report(vmm, &report).await?;
            Ok(if report.state.is_terminal() { Delivery::Ended } else { Delivery::Accepted })
        }
        Err(error) if error.kind() == ErrorKind::NoSuchVmm => {
            Ok(match context.datastore.vmm_mark_lost(vmm, if_lost).await? {
                UpdateOutcome::Updated => Delivery::Lost,
                UpdateOutcome::Stale | UpdateOutcome::Gone => Delivery::Ended,
            })
        }
        Err(error) => Err(error),
    }
}

impl Executor {
    /// Gives a VMM an order and, if the VMM turns out to be over, settles its instance.
    pub async fn vmm_order(
        &self,
        vmm: &Vmm,
        order: VmmOrder,
        if_lost: LostVmm,
    ) -> Result<Delivery, Error> {
        let delivery = deliver(self.context(), vmm, order, if_lost).await?;
        match delivery {
            Delivery::Accepted => {}
            Delivery::Ended | Delivery::Lost => self.instance_update(vmm.instance_id).await?,
        }
        Ok(delivery)
    }
}
