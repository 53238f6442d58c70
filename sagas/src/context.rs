//! What sagas and background tasks work with.

use crate::{SledClient, Wakeups};
use musher_common::metrics::Metrics;
use musher_common::{Error, SledId};
use musher_db_model::Sled;
use musher_db_queries::DataStore;
use slog::Logger;

/// The database, the sleds and the background tasks.
#[derive(Clone)]
pub struct Context {
    pub datastore: DataStore,
    /// Carries Nexus's certificate and the time limit for a call to a sled.
    pub sled_http: reqwest::Client,
    pub wakeups: Wakeups,
    pub metrics: Metrics,
    pub log: Logger,
}

impl Context {
    /// A client of a sled's agent.
    pub fn client_of(&self, sled: Sled) -> SledClient {
        SledClient::new(sled, self.sled_http.clone(), self.datastore.clone())
    }

    /// A client of a sled's agent, at the address that it last registered.
    pub async fn sled(&self, id: SledId) -> Result<SledClient, Error> {
        Ok(self.client_of(self.datastore.sled_fetch(id).await?))
    }
}
