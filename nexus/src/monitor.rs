//! What Nexus tells those who watch over it: its readiness, and its own and its sleds' figures.

use crate::{MAX_WAITERS, Nexus};
use musher_api::external::{self, InstanceState, ScrapeTarget};
use musher_api::{RawResponse, metrics_response};
use musher_common::metrics::Readings;
use musher_common::{Error, ErrorKind, SledId};
use musher_db_model::{Sled, SledContact};
use strum::VariantNames;

const SLED_STATES: [&str; 4] = ["answering", "erroring", "unreachable", "expunged"];

fn state_of(sled: &Sled) -> &'static str {
    let [answering, erroring, unreachable, expunged] = SLED_STATES;
    match sled.contact {
        _ if sled.expunged => expunged,
        SledContact::Answering => answering,
        SledContact::Erroring => erroring,
        SledContact::Unreachable => unreachable,
    }
}

impl Nexus {
    pub(crate) async fn require_ready(&self) -> Result<(), Error> {
        if self.closing.is_cancelled() {
            return Err(Error::new(ErrorKind::Unavailable, "this Nexus is stopping"));
        }
        // Whoever asks has shown no token, so the cause stays in the log.
        self.datastore.ping().await.map_err(|error| {
            slog::warn!(self.executor.context().log, "not ready"; "error" => %error);
            Error::new(ErrorKind::Unavailable, "this Nexus cannot use its database")
        })
    }

    pub(crate) async fn metrics(&self) -> RawResponse {
        let (mut readings, pool) = (Readings::default(), self.datastore.pool_load());
        let connections = [("in_use", pool.in_use), ("free", pool.size - pool.in_use)];
        readings.by("database_connections", "The pool's places", "state", connections);
        let queues = [
            ("database", pool.waiting),
            ("sagas", self.executor.running()),
            ("long_polls", MAX_WAITERS - self.waiters.available_permits()),
        ];
        readings.by("queue_depth", "What is waiting or under way", "queue", queues);

        let gone = InstanceState::Destroyed.to_string();
        let none = InstanceState::VARIANTS.iter().map(|state| (state.to_string(), 0));
        let counts = self.datastore.instance_census().await?;
        let counts =
            none.chain(counts.into_iter().map(|(state, count)| (state.to_string(), count)));
        let counts = counts.filter(|(state, _)| *state != gone);
        readings.by("instances", "The deployment's instances", "state", counts);
        let sagas = self.datastore.saga_census().await?;
        readings.by("sagas", "The deployment's sagas that are not done", "state", sagas);
        let sleds = self.datastore.sleds_all().await?;
        let none = SLED_STATES.map(|state| (state, 0));
        let counts = sleds.iter().map(|sled| (state_of(sled), 1)).chain(none);
        readings.by("sleds", "The deployment's sleds", "state", counts);
        metrics_response(self.executor.context().metrics.render(&readings)?)
    }

    /// An agent admits only Nexus, so that no sled ever sees a user's token.
    pub(crate) async fn sled_metrics(&self, id: SledId) -> RawResponse {
        let text = self.executor.context().sled(id).await?.metrics().await?;
        metrics_response(text)
    }

    /// `host` is the name under which the caller knows this Nexus.
    pub(crate) async fn scrape_targets(&self, host: &str) -> Result<Vec<ScrapeTarget>, Error> {
        let target = |sled: external::Sled| {
            let labels = [
                ("__metrics_path__", format!("/musher/v1/sleds/{}/metrics", sled.id)),
                ("instance", sled.id.to_string()),
                ("serial", sled.baseboard.serial),
                ("rack", sled.rack_id.to_string()),
            ];
            let labels = labels.map(|(name, value)| (name.to_owned(), value)).into();
            ScrapeTarget { targets: vec![host.to_owned()], labels }
        };
        let sleds = self.datastore.sleds_all().await?.into_iter().filter(|sled| !sled.expunged);
        Ok(sleds.map(Into::into).map(target).collect())
    }
}
