//! The API that Nexus serves to agents, through which they report.

use crate::external::Baseboard;
use crate::extract::{Body, Path};
use crate::sled::SledPath;
use crate::storage::KeyState;
use crate::vmm::{VmmPath, VmmReport};
use dropshot::{HttpError, HttpResponseUpdatedNoContent, RequestContext};
use musher_common::{ByteCount, RackId};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::net::SocketAddr;

/// What an agent says of its sled when it starts.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct SledRegistration {
    pub rack_id: RackId,
    /// Where the agent listens.
    pub address: SocketAddr,
    pub baseboard: Baseboard,
    /// The vCPUs that guests may use.
    pub cpus: u32,
    /// The memory that guests may use.
    pub memory: ByteCount,
    pub keys: KeyState,
}

/// Both calls may be repeated and reordered freely.
#[dropshot::api_description]
pub trait InternalApi {
    type Context;

    /// Add a sled, or bring its record up to date.
    #[endpoint { method = PUT, path = "/sleds/{sled_id}" }]
    async fn sled_register(
        rqctx: RequestContext<Self::Context>,
        path: Path<SledPath>,
        sled: Body<SledRegistration>,
    ) -> Result<HttpResponseUpdatedNoContent, HttpError>;

    /// Report a VMM's state.
    ///
    /// A stale report is acknowledged and ignored. One about a VMM that the database does not
    /// have on this sled gets a 404.
    #[endpoint { method = PUT, path = "/sleds/{sled_id}/vmms/{vmm_id}" }]
    async fn vmm_report(
        rqctx: RequestContext<Self::Context>,
        path: Path<VmmPath>,
        report: Body<VmmReport>,
    ) -> Result<HttpResponseUpdatedNoContent, HttpError>;
}
