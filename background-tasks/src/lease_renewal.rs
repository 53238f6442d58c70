//! Shows the other Nexuses that this one is alive, and learns which of them are.

use crate::driver::Task;
use crate::share::Share;
use crate::tally::Tally;
use musher_common::Error;
use musher_sagas::Executor;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;

/// How long a Nexus may be silent before others adopt its sagas.
pub const LEASE_TERM: Duration = Duration::from_secs(8);

pub(crate) fn task(
    executor: Arc<Executor>,
    address: SocketAddr,
    share: watch::Sender<Share>,
) -> impl Task {
    LeaseRenewal { executor, address, share }
}

struct LeaseRenewal {
    executor: Arc<Executor>,
    /// Where agents reach this Nexus. A lease that was pruned comes back without it.
    address: SocketAddr,
    share: watch::Sender<Share>,
}

impl Task for LeaseRenewal {
    const NAME: &'static str = "lease_renewal";
    const DESCRIPTION: &'static str = "renews the lease by which this Nexus keeps its sagas";

    async fn run(&mut self, _: &Share) -> Result<Tally, Error> {
        let (datastore, id) = (&self.executor.context().datastore, self.executor.nexus_id());
        datastore.lease_renew(id, LEASE_TERM).await?;
        datastore.nexus_advertise(id, self.address).await?;
        self.share.send_replace(Share::among(id, datastore.nexuses_leased().await?));
        Ok(Tally::one("renewed"))
    }
}
