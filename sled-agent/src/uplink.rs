//! The agent's calls to Nexus.

use crate::backend::Link;
use crate::{Config, Identity, StartError};
use musher_api::client::{self, CallError, internal::Client};
use musher_api::internal::{SledNews, SledRegistration};
use musher_api::vmm::{ReportedState, VmmReport};
use musher_common::VmmId;
use musher_common::retry::{self, Waits};
use musher_common::tls::CERTIFICATE_LIFETIME;
use slog::Logger;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, SystemTime};
use tokio::sync::{Notify, Semaphore, watch};

const CALL_TIMEOUT: Duration = Duration::from_secs(10);
/// The longest between two looks at the certificate, since the clock may be set meanwhile.
const CERTIFICATE_CHECK: Duration = Duration::from_secs(60 * 60);
/// A VMM that ends this soon after it begins to stop is reported only once.
const PASSING_PATIENCE: Duration = Duration::from_millis(100);
const MAX_CALLS_AT_ONCE: usize = 16;

pub(crate) struct Uplink {
    identity: Identity,
    /// Never empty.
    nexuses: Vec<Client>,
    /// Counts the failures, and so picks the Nexus to try next.
    turn: AtomicUsize,
    calls: Semaphore,
    nexus_is_back: Notify,
    link: Arc<dyn Link>,
    log: Logger,
}

impl Uplink {
    pub(crate) fn new(
        config: &Config,
        identity: Identity,
        link: Arc<dyn Link>,
        log: Logger,
    ) -> Result<Self, StartError> {
        let nexuses = config.nexus_addresses.iter().map(|it| identity.nexus(*it, CALL_TIMEOUT));
        Ok(Self {
            nexuses: nexuses.collect::<Result<_, _>>()?,
            // Sleds start at different Nexuses, to share the load.
            turn: AtomicUsize::new(identity.sled_id.as_uuid().as_bytes()[0].into()),
            identity,
            calls: Semaphore::new(MAX_CALLS_AT_ONCE),
            nexus_is_back: Notify::new(),
            link,
            log,
        })
    }

    /// How many calls are under way.
    pub(crate) fn calls(&self) -> usize {
        MAX_CALLS_AT_ONCE - self.calls.available_permits()
    }

    /// Cuts short every wait for a retry.
    pub(crate) fn nexus_is_back(&self) {
        self.nexus_is_back.notify_waiters();
    }

    async fn pause(&self, waits: &mut Waits) {
        tokio::select! {
            () = waits.sleep() => {}
            () = self.nexus_is_back.notified() => {}
        }
    }

    async fn call<'a, T, F>(&'a self, send: impl FnOnce(&'a Client) -> F) -> Result<T, CallError>
    where
        F: Future<Output = client::Response<T>>,
    {
        let _permit = self.calls.acquire().await;
        let turn = self.turn.load(Ordering::Relaxed);
        let outcome = client::outcome(send(&self.nexuses[turn % self.nexuses.len()]).await);
        if outcome.as_ref().is_err_and(CallError::is_passing) {
            self.turn.fetch_max(turn + 1, Ordering::Relaxed);
        }
        outcome
    }

    /// Expects Nexus to be starting, or its database to be away.
    pub(crate) async fn register(&self, sled: &SledRegistration) -> Result<(), CallError> {
        let mut waits = retry::INTERNAL_SERVICE_AGGRESSIVE.waits();
        loop {
            match self
                .call(|nexus| nexus.sled_register(self.identity.sled_id.as_uuid(), sled))
                .await
            {
                Err(error) if error.is_passing() => {
                    slog::warn!(self.log, "cannot register yet, because Nexus {error}");
                    self.pause(&mut waits).await;
                }
                outcome => return outcome,
            }
        }
    }

    /// Only a hint, since Nexus also looks by itself. So each Nexus is tried once at most.
    pub(crate) async fn tell(&self, news: SledNews) {
        for _ in &self.nexuses {
            let told = self.call(|nexus| nexus.sled_news(self.identity.sled_id.as_uuid(), &news));
            if !told.await.is_err_and(|error| error.is_passing()) {
                return;
            }
        }
    }

    fn certified_for(&self) -> Duration {
        let expiry = self.identity.keychain.expiry();
        expiry.and_then(|end| end.duration_since(SystemTime::now()).ok()).unwrap_or_default()
    }

    /// Renews the certificate once a third of its life has passed. Nexus knows the sled by its
    /// credential, so this works even after the certificate has expired.
    pub(crate) async fn keep_certified(&self) {
        let mut waits = retry::INTERNAL_SERVICE_AGGRESSIVE.waits();
        loop {
            if self.certified_for() < CERTIFICATE_LIFETIME * 2 / 3
                && let Err(why) = self.renew().await
            {
                slog::warn!(self.log, "cannot renew the sled's certificate: {why}");
                self.pause(&mut waits).await;
                continue;
            }
            waits = retry::INTERNAL_SERVICE_AGGRESSIVE.waits();
            tokio::time::sleep((self.certified_for() / 3).min(CERTIFICATE_CHECK)).await;
        }
    }

    async fn renew(&self) -> Result<(), String> {
        let issued = self.call(|nexus| nexus.certificate_renew(self.identity.sled_id.as_uuid()));
        let issued = issued.await.map_err(|error| format!("Nexus {error}"))?;
        self.identity.replace_certificate(issued.certificate).map_err(|error| error.to_string())?;
        match self.certified_for().is_zero() {
            true => Err("by this host's clock, the new one has expired".to_owned()),
            false => Ok(()),
        }
    }

    /// Reports each change to a VMM, and returns once Nexus has no more use for it.
    ///
    /// Only the latest state is sent. Expects Nexus to be restarting or overloaded.
    pub(crate) async fn report_until_acknowledged(
        &self,
        id: VmmId,
        mut changes: watch::Receiver<VmmReport>,
    ) {
        let mut retrying: Option<Waits> = None;
        loop {
            match &mut retrying {
                None if changes.changed().await.is_err() => return,
                None => {}
                Some(waits) => tokio::select! {
                    () = self.pause(waits) => {}
                    Ok(()) = changes.changed() => retrying = None,
                },
            }
            let is_passing = |it: &VmmReport| {
                matches!(it.state, ReportedState::Stopping | ReportedState::Stopped)
            };
            if is_passing(&changes.borrow()) {
                let _ =
                    tokio::time::timeout(PASSING_PATIENCE, changes.wait_for(|it| !is_passing(it)))
                        .await;
            }
            let report = changes.borrow_and_update().clone();
            let ended = report.state.is_terminal();
            match self.send(id, &report).await {
                Ok(()) if ended => return,
                Ok(()) => retrying = None,
                Err(error) if error.is_passing() => {
                    let policy = match report.state {
                        ReportedState::Failed => retry::INTERNAL_SERVICE_AGGRESSIVE,
                        _ => retry::INTERNAL_SERVICE,
                    };
                    retrying.get_or_insert_with(|| policy.waits());
                }
                Err(error) => {
                    slog::warn!(self.log, "dropped a report, because Nexus {error}"; "vmm_id" => %id);
                    // After any other refusal the VMM stays listed, for the watcher to find.
                    if ended && matches!(error, CallError::Refused { status, .. } if status == 404)
                    {
                        return;
                    }
                    retrying = None;
                }
            }
        }
    }

    async fn send(&self, id: VmmId, report: &VmmReport) -> Result<(), CallError> {
        if !self.link.carries_report().await {
            return Err(CallError::TimedOut);
        }
        self.call(|nexus| nexus.vmm_report(self.identity.sled_id.as_uuid(), id.as_uuid(), report))
            .await
    }
}
