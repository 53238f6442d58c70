//! Shows the other Nexuses that this one is alive.

use crate::driver::{Tally, Task};
use musher_common::Error;
use musher_sagas::Executor;
use std::sync::Arc;
use std::time::Duration;

/// How long a Nexus may be silent before others adopt its sagas.
pub const LEASE_TERM: Duration = Duration::from_secs(8);

pub(crate) fn task(executor: Arc<Executor>) -> impl Task {
    LeaseRenewal(executor)
}

struct LeaseRenewal(Arc<Executor>);

impl Task for LeaseRenewal {
    const NAME: &'static str = "lease_renewal";
    const DESCRIPTION: &'static str = "renews the lease by which this Nexus keeps its sagas";

    async fn run(&mut self) -> Result<Tally, Error> {
        self.0.context().datastore.lease_renew(self.0.nexus_id(), LEASE_TERM).await?;
        Ok(Tally::one("renewed"))
    }
}
