//! The handlers of the internal API.

use crate::Nexus;
use dropshot::{HttpError, HttpResponseOk, HttpResponseUpdatedNoContent, RequestContext};
use musher_api::extract::{Body, Path};
use musher_api::internal::{
    InternalApi, JoinRequest, Probe, SledCertificate, SledNews, SledRegistration, Welcome,
};
use musher_api::sled::SledPath;
use musher_api::vmm::{VmmPath, VmmReport};
use musher_common::request::on_behalf_of;
use musher_common::{Error, ErrorKind, InstanceId, SledId, Token, VmmId};
use musher_db_model::VmmState;
use musher_db_queries::{KnownSled, UpdateOutcome};
use std::sync::Arc;

/// Within what `musher doctor` waits for the answer.
const PROBE_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(3);

type Request = RequestContext<Arc<Nexus>>;

/// Lets in a request that comes from the sled that it names, while that is in service.
async fn admit<P>(
    rqctx: &Request,
    path: Result<P, Error>,
    sled_of: fn(&P) -> SledId,
) -> Result<(P, KnownSled), Error> {
    let nexus = rqctx.context();
    let sled = nexus.datastore.sled_authenticate(&Token::presented_by(&rqctx.request)?).await?;
    if sled.expunged {
        // It is back, and may be running guests that have moved on.
        nexus.wakeups().instance_watcher.wake_for(sled.id.as_uuid());
        return Err(Error::new(ErrorKind::Forbidden, format!("sled {} is expunged", sled.id)));
    }
    let path = path?;
    match sled_of(&path) {
        named if named == sled.id => Ok((path, sled)),
        named => Err(Error::not_found("sled", named)),
    }
}

/// Deals with a report that is stale, is of no VMM of the sled's, or tells of a migration. Gives the
/// instance, if something follows from it.
async fn apply_report(
    nexus: &Nexus,
    sled_id: SledId,
    vmm_id: VmmId,
    report: &VmmReport,
) -> Result<Option<InstanceId>, Error> {
    let unknown = || Error::not_found("VMM", vmm_id);
    let vmm = nexus.datastore.vmm_fetch(vmm_id).await?;
    let vmm = vmm.filter(|vmm| vmm.sled_id == sled_id).ok_or_else(unknown)?;
    let is_migration_news = report.migration.as_ref().is_some_and(|part| {
        [vmm.state, report.state.into()].contains(&VmmState::Migrating)
            || Some(part.number) != vmm.migration_number
    });
    match nexus.datastore.vmm_report(&vmm, report).await? {
        UpdateOutcome::Gone => Err(unknown()),
        UpdateOutcome::Updated => {
            Ok((report.state.is_terminal() || is_migration_news).then_some(vmm.instance_id))
        }
        UpdateOutcome::Stale => Ok(None),
    }
}

pub(crate) enum Handlers {}

impl InternalApi for Handlers {
    type Context = Arc<Nexus>;

    async fn sled_join(
        rqctx: Request,
        request: Body<JoinRequest>,
    ) -> Result<HttpResponseOk<Welcome>, HttpError> {
        let (secret, request) = (Token::presented_by(&rqctx.request)?, request.parsed()?);
        let welcome =
            rqctx.context().sled_join(&secret, &request, rqctx.request.remote_addr().ip()).await?;
        slog::info!(rqctx.log, "a sled has joined"; "sled_id" => %request.sled_id);
        Ok(HttpResponseOk(welcome))
    }

    async fn certificate_renew(
        rqctx: Request,
        path: Path<SledPath>,
    ) -> Result<HttpResponseOk<SledCertificate>, HttpError> {
        let (_, sled) = admit(&rqctx, path.parsed(), |path| path.sled_id).await?;
        Ok(HttpResponseOk(rqctx.context().certify(sled.id, &sled.public_key)?))
    }

    async fn sled_register(
        rqctx: Request,
        path: Path<SledPath>,
        sled: Body<SledRegistration>,
    ) -> Result<HttpResponseUpdatedNoContent, HttpError> {
        let (nexus, (path, known)) =
            (rqctx.context(), admit(&rqctx, path.parsed(), |path| path.sled_id).await?);
        nexus.datastore.sled_register(path.sled_id, &sled.parsed()?).await?;
        // It may have lost VMMs or missed orders while it was away.
        let wakeups = nexus.wakeups();
        wakeups.instance_watcher.wake_for(known.id.as_uuid());
        wakeups.dataset_reconciler.wake_for(known.id.as_uuid());
        wakeups.quorum_reconciler.wake_for(known.rack_id.as_uuid());
        // Its address may be news to the boundaries.
        wakeups.time_reconciler.wake();
        Ok(HttpResponseUpdatedNoContent())
    }

    async fn vmm_report(
        rqctx: Request,
        path: Path<VmmPath>,
        report: Body<VmmReport>,
    ) -> Result<HttpResponseUpdatedNoContent, HttpError> {
        let (nexus, credential) = (rqctx.context(), Token::presented_by(&rqctx.request)?);
        let (path, report) = (path.parsed(), report.parsed());
        let applied = match (&path, &report) {
            (Ok(VmmPath { sled_id, vmm_id }), Ok(report)) => {
                let applied = nexus.datastore.vmm_report_swiftly(
                    *sled_id,
                    Some(&credential),
                    *vmm_id,
                    report,
                );
                applied.await?.map(|id| report.state.is_terminal().then_some(id))
            }
            _ => None,
        };
        let to_advance = match applied {
            Some(to_advance) => to_advance,
            None => {
                let (VmmPath { sled_id, vmm_id }, _) =
                    admit(&rqctx, path, |path| path.sled_id).await?;
                apply_report(nexus, sled_id, vmm_id, &report?).await?
            }
        };
        // The report is stored whatever comes of this, and `instance_updater` will see it.
        if let Some(id) = to_advance
            && let Err(error) =
                on_behalf_of(rqctx.request_id.parse().ok(), nexus.executor.instance_advance(id))
                    .await
        {
            slog::warn!(rqctx.log, "could not settle the instance yet"; "error" => %error);
        }
        Ok(HttpResponseUpdatedNoContent())
    }

    async fn sled_probe(
        rqctx: Request,
        path: Path<SledPath>,
    ) -> Result<HttpResponseOk<Probe>, HttpError> {
        let (_, sled) = admit(&rqctx, path.parsed(), |path| path.sled_id).await?;
        let agent = rqctx.context().executor.context().sled(sled.id).await?;
        let trouble = match tokio::time::timeout(PROBE_TIMEOUT, agent.volume_list()).await {
            Ok(answer) => answer.err().map(|error| error.to_string()),
            Err(_) => Some(format!("sled {} did not answer in time", sled.id)),
        };
        let datastore = &rqctx.context().datastore;
        let rack = datastore.quorum_fetch(sled.rack_id).await?;
        Ok(HttpResponseOk(Probe { trouble, peers: rack.peers_of(sled.id) }))
    }

    async fn sled_news(
        rqctx: Request,
        path: Path<SledPath>,
        news: Body<SledNews>,
    ) -> Result<HttpResponseUpdatedNoContent, HttpError> {
        let (_, sled) = admit(&rqctx, path.parsed(), |path| path.sled_id).await?;
        let (wakeups, news) = (rqctx.context().wakeups(), news.parsed()?);
        for (is_news, task, id) in [
            (news.keys, &wakeups.dataset_reconciler, sled.id.as_uuid()),
            (news.quorum, &wakeups.quorum_reconciler, sled.rack_id.as_uuid()),
            (news.time, &wakeups.time_reconciler, sled.id.as_uuid()),
        ] {
            if is_news {
                task.wake_for(id);
            }
        }
        Ok(HttpResponseUpdatedNoContent())
    }
}
