//! The API that an agent serves, through which Nexus gives orders.

use crate::extract::{Body, Path, Query, Upgrade};
use crate::quorum::{QuorumOrders, QuorumReport};
use crate::storage::{StorageConfig, StorageReport, StoredStorage};
use crate::vmm::{
    ConsoleOffset, ConsoleOutput, ConsoleRange, ListedVmm, SshAddress, VmmOrder, VmmPath,
    VmmReport, VmmSpec,
};
use crate::volume::{
    ListedVolume, VolumeConfig, VolumeHome, VolumePath, VolumeReport, VolumeWrite, WRITE_MAX_BYTES,
};
use dropshot::{
    HttpError, HttpResponseDeleted, HttpResponseOk, HttpResponseUpdatedNoContent, RequestContext,
    UntypedBody, WebsocketEndpointResult,
};
use musher_common::SledId;
use musher_common::time::{TimeConfig, TimeReport};
use schemars::JsonSchema;
use serde::Deserialize;

/// Names a sled.
#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
pub struct SledPath {
    pub sled_id: SledId,
}

/// The sleds that are expunged.
#[derive(Clone, Debug, serde::Serialize, Deserialize, JsonSchema)]
pub struct ShutOut {
    pub expunged: Vec<SledId>,
}

/// A sled's word on its clock.
#[derive(Clone, Debug, serde::Serialize, Deserialize, JsonSchema)]
pub struct ClockReading {
    pub report: TimeReport,
    /// What the clock read as the answer was made.
    pub now: chrono::DateTime<chrono::Utc>,
}

/// Every path names the sled, so that an agent which took over another's address cannot be
/// mistaken for that sled having lost its VMMs.
#[dropshot::api_description]
pub trait SledApi {
    type Context;

    /// The agent's figures, for Prometheus.
    #[endpoint { method = GET, path = "/metrics", unpublished = true }]
    async fn metrics(rqctx: RequestContext<Self::Context>) -> crate::RawResponse;

    /// List every VMM that the agent knows.
    #[endpoint { method = GET, path = "/sleds/{sled_id}/vmms" }]
    async fn vmm_list(
        rqctx: RequestContext<Self::Context>,
        path: Path<SledPath>,
    ) -> Result<HttpResponseOk<Vec<ListedVmm>>, HttpError>;

    /// Register a VMM.
    ///
    /// Its guest does not run until it is ordered to boot. A VMM that was removed is refused.
    #[endpoint { method = PUT, path = "/sleds/{sled_id}/vmms/{vmm_id}", request_body_max_bytes = 4 * 1024 * 1024 }]
    async fn vmm_register(
        rqctx: RequestContext<Self::Context>,
        path: Path<VmmPath>,
        spec: Body<VmmSpec>,
    ) -> Result<HttpResponseOk<VmmReport>, HttpError>;

    /// Give a VMM an order.
    ///
    /// The answer does not wait for the guest. It is 503 if the VMM's queue is full, and 404
    /// with the code `NO_SUCH_INSTANCE` if the agent does not know the VMM.
    #[endpoint { method = POST, path = "/sleds/{sled_id}/vmms/{vmm_id}/orders" }]
    async fn vmm_order(
        rqctx: RequestContext<Self::Context>,
        path: Path<VmmPath>,
        order: Body<VmmOrder>,
    ) -> Result<HttpResponseOk<VmmReport>, HttpError>;

    /// Kill and forget a VMM that the database holds dead, and refuse it from now on.
    #[endpoint { method = DELETE, path = "/sleds/{sled_id}/vmms/{vmm_id}" }]
    async fn vmm_remove(
        rqctx: RequestContext<Self::Context>,
        path: Path<VmmPath>,
    ) -> Result<HttpResponseDeleted, HttpError>;

    /// Read a guest's console output.
    #[endpoint { method = GET, path = "/sleds/{sled_id}/vmms/{vmm_id}/console" }]
    async fn console_read(
        rqctx: RequestContext<Self::Context>,
        path: Path<VmmPath>,
        range: Query<ConsoleRange>,
    ) -> Result<HttpResponseOk<ConsoleOutput>, HttpError>;

    /// Connect to a guest's console, by WebSocket.
    #[endpoint { method = GET, path = "/sleds/{sled_id}/vmms/{vmm_id}/console/stream" }]
    async fn console_stream(
        rqctx: RequestContext<Self::Context>,
        path: Path<VmmPath>,
        offset: Query<ConsoleOffset>,
        upgrade: Upgrade,
    ) -> WebsocketEndpointResult;

    /// Show the storage configuration that the sled has stored.
    #[endpoint { method = GET, path = "/sleds/{sled_id}/storage" }]
    async fn storage_view(
        rqctx: RequestContext<Self::Context>,
        path: Path<SledPath>,
    ) -> Result<HttpResponseOk<StoredStorage>, HttpError>;

    /// Store the sled's storage configuration, and bring its storage in line with it.
    ///
    /// An older generation, or the same one with other content, gets a 409.
    #[endpoint { method = PUT, path = "/sleds/{sled_id}/storage", request_body_max_bytes = 1024 * 1024 }]
    async fn storage_ensure(
        rqctx: RequestContext<Self::Context>,
        path: Path<SledPath>,
        config: Body<StorageConfig>,
    ) -> Result<HttpResponseOk<StorageReport>, HttpError>;

    /// Say where a guest's SSH port can be reached.
    #[endpoint { method = GET, path = "/sleds/{sled_id}/vmms/{vmm_id}/ssh-address" }]
    async fn ssh_address_view(
        rqctx: RequestContext<Self::Context>,
        path: Path<VmmPath>,
    ) -> Result<HttpResponseOk<SshAddress>, HttpError>;

    /// List every volume that the agent knows.
    #[endpoint { method = GET, path = "/sleds/{sled_id}/volumes" }]
    async fn volume_list(
        rqctx: RequestContext<Self::Context>,
        path: Path<SledPath>,
    ) -> Result<HttpResponseOk<Vec<ListedVolume>>, HttpError>;

    /// Store a volume's configuration, and bring the volume in line with it.
    ///
    /// The answer waits a few seconds for that. An older generation gets a 409.
    #[endpoint { method = PUT, path = "/sleds/{sled_id}/volumes/{volume_id}" }]
    async fn volume_ensure(
        rqctx: RequestContext<Self::Context>,
        path: Path<VolumePath>,
        config: Body<VolumeConfig>,
    ) -> Result<HttpResponseOk<VolumeReport>, HttpError>;

    /// Remove whatever there is of a volume.
    #[endpoint { method = DELETE, path = "/sleds/{sled_id}/volumes/{volume_id}" }]
    async fn volume_remove(
        rqctx: RequestContext<Self::Context>,
        path: Path<VolumePath>,
        query: Query<VolumeHome>,
    ) -> Result<HttpResponseDeleted, HttpError>;

    /// Write to a volume that is open for import. The bytes are on disk when this returns.
    #[endpoint { method = POST, path = "/sleds/{sled_id}/volumes/{volume_id}/blocks", request_body_max_bytes = WRITE_MAX_BYTES }]
    async fn volume_write(
        rqctx: RequestContext<Self::Context>,
        path: Path<VolumePath>,
        query: Query<VolumeWrite>,
        data: UntypedBody,
    ) -> Result<HttpResponseUpdatedNoContent, HttpError>;

    /// Give a migration's target the output that its guest wrote at the source.
    #[endpoint { method = PUT, path = "/sleds/{sled_id}/vmms/{vmm_id}/console", request_body_max_bytes = 8 * 1024 * 1024 }]
    async fn console_inherit(
        rqctx: RequestContext<Self::Context>,
        path: Path<VmmPath>,
        earlier: Body<ConsoleOutput>,
    ) -> Result<HttpResponseUpdatedNoContent, HttpError>;

    /// Refuse every connection from these sleds, for good.
    #[endpoint { method = POST, path = "/sleds/{sled_id}/shut-out" }]
    async fn sleds_shut_out(
        rqctx: RequestContext<Self::Context>,
        path: Path<SledPath>,
        expunged: Body<ShutOut>,
    ) -> Result<HttpResponseUpdatedNoContent, HttpError>;

    /// Bring the sled up to date with its rack's epochs.
    #[endpoint { method = PUT, path = "/sleds/{sled_id}/quorum" }]
    async fn quorum_ensure(
        rqctx: RequestContext<Self::Context>,
        path: Path<SledPath>,
        orders: Body<QuorumOrders>,
    ) -> Result<HttpResponseOk<QuorumReport>, HttpError>;

    /// Store the sled's time configuration, and report on its clock.
    ///
    /// An older generation is ignored. The same one with other content gets a 409.
    #[endpoint { method = PUT, path = "/sleds/{sled_id}/time", request_body_max_bytes = 1024 * 1024 }]
    async fn time_ensure(
        rqctx: RequestContext<Self::Context>,
        path: Path<SledPath>,
        config: Body<TimeConfig>,
    ) -> Result<HttpResponseOk<ClockReading>, HttpError>;
}
