//! What the agent tells those who watch over it: its health, its readiness and its figures.

use crate::http::State;
use crate::storage::Storage;
use crate::time::TimeKeeper;
use dropshot::{HttpError, HttpResponseOk, RequestContext};
use musher_api::external::{Ping, PingStatus};
use musher_api::vmm::ReportedState;
use musher_common::metrics::Readings;
use musher_common::{Error, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use strum::VariantNames;

/// What decides whether the sled takes work.
pub(crate) struct Fitness {
    pub(crate) is_registered: AtomicBool,
    pub(crate) storage: Arc<Storage>,
    pub(crate) time: Arc<TimeKeeper>,
}

impl Fitness {
    async fn require_ready(&self) -> Result<(), Error> {
        let unready = |why: &dyn std::fmt::Display| Error::new(ErrorKind::Unavailable, why);
        if !self.is_registered.load(Ordering::Relaxed) {
            return Err(unready(&"it has not registered with Nexus"));
        }
        self.time.require_set().map_err(|error| unready(&error))?;
        self.storage.require_unlocked().await.map_err(|error| unready(&error))
    }
}

/// Served at `health_address`. It takes no token, and so tells nothing more.
#[dropshot::api_description]
pub(crate) trait HealthApi {
    type Context;

    #[endpoint { method = GET, path = "/healthz" }]
    async fn health(
        rqctx: RequestContext<Self::Context>,
    ) -> Result<HttpResponseOk<Ping>, HttpError>;

    #[endpoint { method = GET, path = "/readyz" }]
    async fn readiness(
        rqctx: RequestContext<Self::Context>,
    ) -> Result<HttpResponseOk<Ping>, HttpError>;
}

pub(crate) enum Handlers {}

impl HealthApi for Handlers {
    type Context = Arc<Fitness>;

    async fn health(_: RequestContext<Arc<Fitness>>) -> Result<HttpResponseOk<Ping>, HttpError> {
        Ok(HttpResponseOk(Ping { status: PingStatus::Ok }))
    }

    async fn readiness(
        rqctx: RequestContext<Arc<Fitness>>,
    ) -> Result<HttpResponseOk<Ping>, HttpError> {
        rqctx.context().require_ready().await?;
        Self::health(rqctx).await
    }
}

impl State {
    pub(crate) async fn render_metrics(&self) -> Result<String, Error> {
        let mut readings = Readings::default();
        let none = ReportedState::VARIANTS.iter().map(|state| (state.to_string(), 0));
        let each = self.dispatcher.list().into_iter().map(|vmm| (vmm.report.state.to_string(), 1));
        readings.by("vmms", "This sled's VMMs", "state", none.chain(each));
        readings.one("volumes", "This sled's volumes", self.volumes.list().len());
        let queues = [("orders", self.dispatcher.queued()), ("nexus_calls", self.uplink.calls())];
        readings.by("queue_depth", "What is waiting or under way", "queue", queues);
        let is_unlocked = self.storage.require_unlocked().await.is_ok();
        readings.one("unlocked", "Whether the sled has its storage keys", is_unlocked);
        readings.one(
            "time_synced",
            "Whether its clock is fit for work",
            self.time.require_set().is_ok(),
        );
        self.metrics.render(&readings)
    }
}
