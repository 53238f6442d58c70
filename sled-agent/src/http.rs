//! The handlers of the sled API.

use crate::backend::Link;
use crate::quorum::Quorum;
use crate::storage::Storage;
use crate::time::TimeKeeper;
use crate::uplink::Uplink;
use crate::volumes::Volumes;
use crate::{Dispatcher, Identity};
use dropshot::{
    HttpError, HttpResponseDeleted, HttpResponseOk, HttpResponseUpdatedNoContent, RequestContext,
    UntypedBody, WebsocketEndpointResult,
};
use musher_api::extract::{Body, Path, Query, Upgrade};
use musher_api::quorum::{QuorumOrders, QuorumReport};
use musher_api::sled::{ClockReading, ShutOut, SledApi, SledPath};
use musher_api::storage::{StorageConfig, StorageReport, StoredStorage};
use musher_api::vmm::{
    ConsoleOffset, ConsoleOutput, ConsoleRange, ListedVmm, SshAddress, VmmOrder, VmmPath,
    VmmReport, VmmSpec,
};
use musher_api::volume::{
    ListedVolume, VolumeConfig, VolumeHome, VolumePath, VolumeReport, VolumeWrite,
};
use musher_api::{RawResponse, metrics_response};
use musher_common::metrics::Metrics;
use musher_common::time::TimeConfig;
use musher_common::{Error, ErrorKind, SledId, VmmId, VolumeId};
use std::sync::Arc;

/// What the handlers share.
pub(crate) struct State {
    pub(crate) identity: Identity,
    pub(crate) dispatcher: Arc<Dispatcher>,
    pub(crate) quorum: Arc<Quorum>,
    pub(crate) storage: Arc<Storage>,
    pub(crate) time: Arc<TimeKeeper>,
    pub(crate) volumes: Arc<Volumes>,
    pub(crate) uplink: Arc<Uplink>,
    pub(crate) link: Arc<dyn Link>,
    pub(crate) metrics: Metrics,
}

type Request = RequestContext<State>;

/// Lets in a request that is meant for this sled. The handshake has let in only Nexus.
async fn admit<P>(
    rqctx: &Request,
    path: Path<P>,
    sled_of: fn(&P) -> SledId,
) -> Result<P, HttpError> {
    let state = rqctx.context();
    state.link.incoming().await?;
    state.uplink.nexus_is_back();
    let path = path.parsed()?;
    if sled_of(&path) != state.identity.sled_id {
        let message =
            format!("the agent at this address is that of sled {}", state.identity.sled_id);
        return Err(Error::new(ErrorKind::Conflict, message).into());
    }
    Ok(path)
}

async fn admit_for_vmm(rqctx: &Request, path: Path<VmmPath>) -> Result<VmmId, HttpError> {
    Ok(admit(rqctx, path, |path| path.sled_id).await?.vmm_id)
}

async fn admit_for_volume(rqctx: &Request, path: Path<VolumePath>) -> Result<VolumeId, HttpError> {
    Ok(admit(rqctx, path, |path| path.sled_id).await?.volume_id)
}

pub(crate) enum Handlers {}

impl SledApi for Handlers {
    type Context = State;

    async fn metrics(rqctx: Request) -> RawResponse {
        let text = rqctx.context().render_metrics().await?;
        metrics_response(text)
    }

    async fn vmm_list(
        rqctx: Request,
        path: Path<SledPath>,
    ) -> Result<HttpResponseOk<Vec<ListedVmm>>, HttpError> {
        admit(&rqctx, path, |path| path.sled_id).await?;
        Ok(HttpResponseOk(rqctx.context().dispatcher.list()))
    }

    async fn vmm_register(
        rqctx: Request,
        path: Path<VmmPath>,
        spec: Body<VmmSpec>,
    ) -> Result<HttpResponseOk<VmmReport>, HttpError> {
        let id = admit_for_vmm(&rqctx, path).await?;
        rqctx.context().time.require_set()?;
        rqctx.context().storage.require_unlocked().await?;
        Ok(HttpResponseOk(rqctx.context().dispatcher.register(id, spec.parsed()?)?))
    }

    async fn vmm_order(
        rqctx: Request,
        path: Path<VmmPath>,
        order: Body<VmmOrder>,
    ) -> Result<HttpResponseOk<VmmReport>, HttpError> {
        let id = admit_for_vmm(&rqctx, path).await?;
        Ok(HttpResponseOk(rqctx.context().dispatcher.order(id, order.parsed()?)?))
    }

    async fn vmm_remove(
        rqctx: Request,
        path: Path<VmmPath>,
    ) -> Result<HttpResponseDeleted, HttpError> {
        let id = admit_for_vmm(&rqctx, path).await?;
        rqctx.context().dispatcher.remove(id);
        Ok(HttpResponseDeleted())
    }

    async fn console_read(
        rqctx: Request,
        path: Path<VmmPath>,
        range: Query<ConsoleRange>,
    ) -> Result<HttpResponseOk<ConsoleOutput>, HttpError> {
        let console = rqctx.context().dispatcher.console(admit_for_vmm(&rqctx, path).await?)?;
        Ok(HttpResponseOk(console.read(range.parsed()?).map_err(Error::internal)?))
    }

    async fn console_stream(
        rqctx: Request,
        path: Path<VmmPath>,
        offset: Query<ConsoleOffset>,
        upgrade: Upgrade,
    ) -> WebsocketEndpointResult {
        let console = rqctx.context().dispatcher.console(admit_for_vmm(&rqctx, path).await?)?;
        let (offset, permit) = (offset.parsed()?.from_start, console.admit_stream()?);
        upgrade.parsed()?.handle(async move |socket| {
            let _permit = permit;
            Ok(console.stream(socket.into_inner(), offset).await?)
        })
    }

    async fn storage_view(
        rqctx: Request,
        path: Path<SledPath>,
    ) -> Result<HttpResponseOk<StoredStorage>, HttpError> {
        admit(&rqctx, path, |path| path.sled_id).await?;
        Ok(HttpResponseOk(rqctx.context().storage.stored().await?))
    }

    async fn storage_ensure(
        rqctx: Request,
        path: Path<SledPath>,
        config: Body<StorageConfig>,
    ) -> Result<HttpResponseOk<StorageReport>, HttpError> {
        admit(&rqctx, path, |path| path.sled_id).await?;
        Ok(HttpResponseOk(rqctx.context().storage.ensure(config.parsed()?).await?))
    }

    async fn ssh_address_view(
        rqctx: Request,
        path: Path<VmmPath>,
    ) -> Result<HttpResponseOk<SshAddress>, HttpError> {
        let id = admit_for_vmm(&rqctx, path).await?;
        Ok(HttpResponseOk(SshAddress { ssh: rqctx.context().dispatcher.ssh_address(id) }))
    }

    async fn volume_list(
        rqctx: Request,
        path: Path<SledPath>,
    ) -> Result<HttpResponseOk<Vec<ListedVolume>>, HttpError> {
        admit(&rqctx, path, |path| path.sled_id).await?;
        Ok(HttpResponseOk(rqctx.context().volumes.list()))
    }

    async fn volume_ensure(
        rqctx: Request,
        path: Path<VolumePath>,
        config: Body<VolumeConfig>,
    ) -> Result<HttpResponseOk<VolumeReport>, HttpError> {
        let id = admit_for_volume(&rqctx, path).await?;
        Ok(HttpResponseOk(rqctx.context().volumes.ensure(id, config.parsed()?).await?))
    }

    async fn volume_remove(
        rqctx: Request,
        path: Path<VolumePath>,
        query: Query<VolumeHome>,
    ) -> Result<HttpResponseDeleted, HttpError> {
        let id = admit_for_volume(&rqctx, path).await?;
        rqctx.context().volumes.remove(id, query.parsed()?.dataset_id).await?;
        Ok(HttpResponseDeleted())
    }

    async fn volume_write(
        rqctx: Request,
        path: Path<VolumePath>,
        query: Query<VolumeWrite>,
        data: UntypedBody,
    ) -> Result<HttpResponseUpdatedNoContent, HttpError> {
        let id = admit_for_volume(&rqctx, path).await?;
        let VolumeWrite { generation, offset } = query.parsed()?;
        rqctx.context().volumes.write(id, generation, offset, data.as_bytes()).await?;
        Ok(HttpResponseUpdatedNoContent())
    }

    async fn console_inherit(
        rqctx: Request,
        path: Path<VmmPath>,
        earlier: Body<ConsoleOutput>,
    ) -> Result<HttpResponseUpdatedNoContent, HttpError> {
        let console = rqctx.context().dispatcher.console(admit_for_vmm(&rqctx, path).await?)?;
        console.inherit(earlier.parsed()?).map_err(Error::internal)?;
        Ok(HttpResponseUpdatedNoContent())
    }

    async fn sleds_shut_out(
        rqctx: Request,
        path: Path<SledPath>,
        expunged: Body<ShutOut>,
    ) -> Result<HttpResponseUpdatedNoContent, HttpError> {
        admit(&rqctx, path, |path| path.sled_id).await?;
        let (identity, expunged) = (rqctx.context().identity.clone(), expunged.parsed()?.expunged);
        let saved = tokio::task::spawn_blocking(move || identity.shut_out_add(&expunged)).await;
        saved
            .map_err(Error::internal)?
            .map_err(|error| Error::new(ErrorKind::SledFailed, error))?;
        Ok(HttpResponseUpdatedNoContent())
    }

    async fn quorum_ensure(
        rqctx: Request,
        path: Path<SledPath>,
        orders: Body<QuorumOrders>,
    ) -> Result<HttpResponseOk<QuorumReport>, HttpError> {
        admit(&rqctx, path, |path| path.sled_id).await?;
        Ok(HttpResponseOk(rqctx.context().quorum.ensure(orders.parsed()?).await?))
    }

    async fn time_ensure(
        rqctx: Request,
        path: Path<SledPath>,
        config: Body<TimeConfig>,
    ) -> Result<HttpResponseOk<ClockReading>, HttpError> {
        admit(&rqctx, path, |path| path.sled_id).await?;
        let report = rqctx.context().time.ensure(config.parsed()?).await?;
        Ok(HttpResponseOk(ClockReading { report, now: chrono::Utc::now() }))
    }
}
