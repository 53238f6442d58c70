//! The API that users and operators call.
//!
//! `/v1` has the same paths and shapes as Oxide's API; `/musher/v1` holds Musher's additions.

mod admin;
mod disk;
mod hardware;
mod instance;
mod network;
mod overview;
mod paging;
mod project;
mod quorum;
mod silo;
mod storage;
mod time;
mod user;

pub use admin::*;
pub use disk::*;
pub use hardware::*;
pub use instance::*;
pub use network::*;
pub use overview::*;
pub use paging::*;
pub use project::*;
pub use quorum::*;
pub use silo::*;
pub use storage::*;
pub use time::*;
pub use user::*;

use crate::RawResponse;
use crate::extract::{Body, PageQuery, Path, Query, Upgrade};
use crate::sled::SledPath;
use crate::storage::DatasetProperties;
use crate::vmm::{ConsoleBacklog, ConsoleOutput, ConsoleRange};
use crate::volume::WRITE_MAX_BYTES;
use dropshot::{
    HttpError, HttpResponseAccepted, HttpResponseCreated, HttpResponseDeleted, HttpResponseHeaders,
    HttpResponseOk, HttpResponseUpdatedNoContent, RequestContext, ResultsPage,
    WebsocketEndpointResult,
};
use musher_common::{DatasetId, InstanceId, PoolId, RackId, SledId, TokenId, UserId};

/// This API's description.
pub const OPENAPI: &str = include_str!("../../openapi/external.json");

/// Unless it says otherwise, a call takes a bearer token, or a session's cookie.
/// A call that creates something may carry an
/// `Idempotency-Key` header, and can then be repeated safely.
#[dropshot::api_description]
pub trait ExternalApi {
    type Context;

    /// Check that the server answers. This needs no token.
    #[endpoint { method = GET, path = "/v1/ping" }]
    async fn ping(rqctx: RequestContext<Self::Context>) -> Result<HttpResponseOk<Ping>, HttpError>;

    /// Show the user whom the token stands for.
    #[endpoint { method = GET, path = "/v1/me" }]
    async fn current_user_view(
        rqctx: RequestContext<Self::Context>,
    ) -> Result<HttpResponseOk<CurrentUser>, HttpError>;

    /// List projects.
    #[endpoint { method = GET, path = "/v1/projects" }]
    async fn project_list(
        rqctx: RequestContext<Self::Context>,
        page: PageQuery<NamedScan, NamedKey>,
    ) -> Result<HttpResponseOk<ResultsPage<Project>>, HttpError>;

    /// Create a project.
    #[endpoint { method = POST, path = "/v1/projects" }]
    async fn project_create(
        rqctx: RequestContext<Self::Context>,
        body: Body<ProjectCreate>,
    ) -> Result<HttpResponseCreated<Project>, HttpError>;

    /// Show a project.
    #[endpoint { method = GET, path = "/v1/projects/{project}" }]
    async fn project_view(
        rqctx: RequestContext<Self::Context>,
        path: Path<ProjectPath>,
    ) -> Result<HttpResponseOk<Project>, HttpError>;

    /// Change a project's name or description.
    #[endpoint { method = PUT, path = "/v1/projects/{project}" }]
    async fn project_update(
        rqctx: RequestContext<Self::Context>,
        path: Path<ProjectPath>,
        body: Body<ProjectUpdate>,
    ) -> Result<HttpResponseOk<Project>, HttpError>;

    /// Delete a project that holds nothing.
    #[endpoint { method = DELETE, path = "/v1/projects/{project}" }]
    async fn project_delete(
        rqctx: RequestContext<Self::Context>,
        path: Path<ProjectPath>,
    ) -> Result<HttpResponseDeleted, HttpError>;

    /// List a project's instances.
    #[endpoint { method = GET, path = "/v1/instances" }]
    async fn instance_list(
        rqctx: RequestContext<Self::Context>,
        page: PageQuery<ProjectScan, NamedKey>,
    ) -> Result<HttpResponseOk<ResultsPage<Instance>>, HttpError>;

    /// Create an instance, and by default start it.
    #[endpoint { method = POST, path = "/v1/instances" }]
    async fn instance_create(
        rqctx: RequestContext<Self::Context>,
        query: Query<RequiredProject>,
        body: Body<InstanceCreate>,
    ) -> Result<HttpResponseCreated<Instance>, HttpError>;

    /// Show an instance.
    #[endpoint { method = GET, path = "/v1/instances/{instance}" }]
    async fn instance_view(
        rqctx: RequestContext<Self::Context>,
        path: Path<InstancePath>,
        query: Query<OptionalProject>,
    ) -> Result<HttpResponseOk<Instance>, HttpError>;

    /// Change an instance's size, boot disk or restart policy.
    #[endpoint { method = PUT, path = "/v1/instances/{instance}" }]
    async fn instance_update(
        rqctx: RequestContext<Self::Context>,
        path: Path<InstancePath>,
        query: Query<OptionalProject>,
        body: Body<InstanceUpdate>,
    ) -> Result<HttpResponseOk<Instance>, HttpError>;

    /// Delete a stopped or failed instance.
    #[endpoint { method = DELETE, path = "/v1/instances/{instance}" }]
    async fn instance_delete(
        rqctx: RequestContext<Self::Context>,
        path: Path<InstancePath>,
        query: Query<OptionalProject>,
    ) -> Result<HttpResponseDeleted, HttpError>;

    /// Start an instance.
    #[endpoint { method = POST, path = "/v1/instances/{instance}/start" }]
    async fn instance_start(
        rqctx: RequestContext<Self::Context>,
        path: Path<InstancePath>,
        query: Query<OptionalProject>,
    ) -> Result<HttpResponseAccepted<Instance>, HttpError>;

    /// Stop an instance.
    ///
    /// The guest is asked to shut down, and killed if it has not within 30 seconds. If the sled
    /// cannot be told, the error says so, and the stop is carried out once it can.
    #[endpoint { method = POST, path = "/v1/instances/{instance}/stop" }]
    async fn instance_stop(
        rqctx: RequestContext<Self::Context>,
        path: Path<InstancePath>,
        query: Query<OptionalProject>,
    ) -> Result<HttpResponseAccepted<Instance>, HttpError>;

    /// Reset a running instance.
    #[endpoint { method = POST, path = "/v1/instances/{instance}/reboot" }]
    async fn instance_reboot(
        rqctx: RequestContext<Self::Context>,
        path: Path<InstancePath>,
        query: Query<OptionalProject>,
    ) -> Result<HttpResponseAccepted<Instance>, HttpError>;

    /// Read what an instance has written to its serial console since it was last started.
    #[endpoint { method = GET, path = "/v1/instances/{instance}/serial-console" }]
    async fn instance_serial_console(
        rqctx: RequestContext<Self::Context>,
        path: Path<InstancePath>,
        query: Query<OptionalProject>,
        range: Query<ConsoleRange>,
    ) -> Result<HttpResponseOk<ConsoleOutput>, HttpError>;

    /// Connect to an instance's serial console, by WebSocket.
    #[endpoint { method = GET, path = "/v1/instances/{instance}/serial-console/stream" }]
    async fn instance_serial_console_stream(
        rqctx: RequestContext<Self::Context>,
        path: Path<InstancePath>,
        query: Query<OptionalProject>,
        backlog: Query<ConsoleBacklog>,
        upgrade: Upgrade,
    ) -> WebsocketEndpointResult;

    /// List racks.
    #[endpoint { method = GET, path = "/v1/system/hardware/racks" }]
    async fn rack_list(
        rqctx: RequestContext<Self::Context>,
        page: PageQuery<IdScan, RackId>,
    ) -> Result<HttpResponseOk<ResultsPage<Rack>>, HttpError>;

    /// Show a rack.
    #[endpoint { method = GET, path = "/v1/system/hardware/racks/{rack_id}" }]
    async fn rack_view(
        rqctx: RequestContext<Self::Context>,
        path: Path<RackPath>,
    ) -> Result<HttpResponseOk<Rack>, HttpError>;

    /// List sleds.
    #[endpoint { method = GET, path = "/v1/system/hardware/sleds" }]
    async fn sled_list(
        rqctx: RequestContext<Self::Context>,
        page: PageQuery<IdScan, SledId>,
    ) -> Result<HttpResponseOk<ResultsPage<Sled>>, HttpError>;

    /// Show a sled.
    #[endpoint { method = GET, path = "/v1/system/hardware/sleds/{sled_id}" }]
    async fn sled_view(
        rqctx: RequestContext<Self::Context>,
        path: Path<SledPath>,
    ) -> Result<HttpResponseOk<Sled>, HttpError>;

    /// List the instances on a sled.
    #[endpoint { method = GET, path = "/v1/system/hardware/sleds/{sled_id}/instances" }]
    async fn sled_instance_list(
        rqctx: RequestContext<Self::Context>,
        path: Path<SledPath>,
        page: PageQuery<IdScan, InstanceId>,
    ) -> Result<HttpResponseOk<ResultsPage<SledInstance>>, HttpError>;

    /// Set whether a sled takes new instances.
    #[endpoint { method = PUT, path = "/v1/system/hardware/sleds/{sled_id}/provision-policy" }]
    async fn sled_set_provision_policy(
        rqctx: RequestContext<Self::Context>,
        path: Path<SledPath>,
        body: Body<SledProvisionPolicyParams>,
    ) -> Result<HttpResponseOk<SledProvisionPolicyResponse>, HttpError>;

    /// Show a silo's quota.
    #[endpoint { method = GET, path = "/v1/system/silos/{silo}/quotas" }]
    async fn silo_quotas_view(
        rqctx: RequestContext<Self::Context>,
        path: Path<SiloPath>,
    ) -> Result<HttpResponseOk<SiloQuotas>, HttpError>;

    /// Change a silo's quota.
    ///
    /// A quota below what is in use stops nothing, but nothing more can start.
    #[endpoint { method = PUT, path = "/v1/system/silos/{silo}/quotas" }]
    async fn silo_quotas_update(
        rqctx: RequestContext<Self::Context>,
        path: Path<SiloPath>,
        body: Body<SiloQuotasUpdate>,
    ) -> Result<HttpResponseOk<SiloQuotas>, HttpError>;

    /// Show how much of its quota the user's silo uses.
    #[endpoint { method = GET, path = "/v1/utilization" }]
    async fn utilization_view(
        rqctx: RequestContext<Self::Context>,
    ) -> Result<HttpResponseOk<Utilization>, HttpError>;

    /// Wait until an instance is in a state.
    #[endpoint { method = GET, path = "/musher/v1/instances/{instance}/wait" }]
    async fn instance_wait(
        rqctx: RequestContext<Self::Context>,
        path: Path<InstancePath>,
        query: Query<InstanceWaitParams>,
    ) -> Result<HttpResponseOk<InstanceWait>, HttpError>;

    /// List what has happened to an instance, oldest first.
    #[endpoint { method = GET, path = "/musher/v1/instances/{instance}/events" }]
    async fn instance_event_list(
        rqctx: RequestContext<Self::Context>,
        path: Path<InstancePath>,
        page: PageQuery<OptionalProject, EventKey>,
    ) -> Result<HttpResponseOk<ResultsPage<InstanceEvent>>, HttpError>;

    /// Show where an instance runs.
    #[endpoint { method = GET, path = "/musher/v1/instances/{instance}/placement" }]
    async fn instance_placement_view(
        rqctx: RequestContext<Self::Context>,
        path: Path<InstancePath>,
        query: Query<OptionalProject>,
    ) -> Result<HttpResponseOk<InstancePlacement>, HttpError>;

    /// Stop an instance at once, without asking its guest.
    #[endpoint { method = POST, path = "/musher/v1/instances/{instance}/force-stop" }]
    async fn instance_force_stop(
        rqctx: RequestContext<Self::Context>,
        path: Path<InstancePath>,
        query: Query<OptionalProject>,
    ) -> Result<HttpResponseAccepted<Instance>, HttpError>;

    /// Show an instance's stored state, with its VMMs and their generations.
    #[endpoint { method = GET, path = "/musher/v1/instances/{instance}/record" }]
    async fn instance_record_view(
        rqctx: RequestContext<Self::Context>,
        path: Path<InstancePath>,
        query: Query<OptionalProject>,
    ) -> Result<HttpResponseOk<InstanceRecord>, HttpError>;

    /// Show what Nexus last learnt of a sled.
    #[endpoint { method = GET, path = "/musher/v1/sleds/{sled_id}/status" }]
    async fn sled_status_view(
        rqctx: RequestContext<Self::Context>,
        path: Path<SledPath>,
    ) -> Result<HttpResponseOk<SledStatus>, HttpError>;

    /// List this Nexus's background tasks and their last runs.
    #[endpoint { method = GET, path = "/musher/v1/tasks" }]
    async fn task_list(
        rqctx: RequestContext<Self::Context>,
        page: PageQuery<PlainScan, String>,
    ) -> Result<HttpResponseOk<ResultsPage<Task>>, HttpError>;

    /// Run a background task now.
    ///
    /// The answer shows the task as it was before. The run that is asked for has a number above
    /// the answer's `runs_started`.
    #[endpoint { method = POST, path = "/musher/v1/tasks/{name}/activate" }]
    async fn task_activate(
        rqctx: RequestContext<Self::Context>,
        path: Path<TaskPath>,
    ) -> Result<HttpResponseAccepted<Task>, HttpError>;

    /// List sagas, newest first.
    #[endpoint { method = GET, path = "/musher/v1/sagas" }]
    async fn saga_list(
        rqctx: RequestContext<Self::Context>,
        page: PageQuery<SagaScan, EventKey>,
    ) -> Result<HttpResponseOk<ResultsPage<Saga>>, HttpError>;

    /// Compare the tables with each other and with the sleds.
    #[endpoint { method = GET, path = "/musher/v1/check" }]
    async fn check(
        rqctx: RequestContext<Self::Context>,
    ) -> Result<HttpResponseOk<Check>, HttpError>;

    /// List physical disks.
    #[endpoint { method = GET, path = "/v1/system/hardware/disks" }]
    async fn physical_disk_list(
        rqctx: RequestContext<Self::Context>,
        page: PageQuery<IdScan, PoolId>,
    ) -> Result<HttpResponseOk<ResultsPage<PhysicalDisk>>, HttpError>;

    /// Show a physical disk.
    #[endpoint { method = GET, path = "/v1/system/hardware/disks/{disk_id}" }]
    async fn physical_disk_view(
        rqctx: RequestContext<Self::Context>,
        path: Path<PhysicalDiskPath>,
    ) -> Result<HttpResponseOk<PhysicalDisk>, HttpError>;

    /// List a sled's physical disks.
    #[endpoint { method = GET, path = "/v1/system/hardware/sleds/{sled_id}/disks" }]
    async fn sled_physical_disk_list(
        rqctx: RequestContext<Self::Context>,
        path: Path<SledPath>,
        page: PageQuery<IdScan, PoolId>,
    ) -> Result<HttpResponseOk<ResultsPage<PhysicalDisk>>, HttpError>;

    /// List a sled's datasets.
    #[endpoint { method = GET, path = "/musher/v1/sleds/{sled_id}/datasets" }]
    async fn dataset_list(
        rqctx: RequestContext<Self::Context>,
        path: Path<SledPath>,
        page: PageQuery<IdScan, DatasetId>,
    ) -> Result<HttpResponseOk<ResultsPage<Dataset>>, HttpError>;

    /// Add a dataset to those that a sled should have.
    #[endpoint { method = POST, path = "/musher/v1/sleds/{sled_id}/datasets" }]
    async fn dataset_create(
        rqctx: RequestContext<Self::Context>,
        path: Path<SledPath>,
        body: Body<DatasetCreate>,
    ) -> Result<HttpResponseCreated<Dataset>, HttpError>;

    /// Show a dataset.
    #[endpoint { method = GET, path = "/musher/v1/datasets/{dataset_id}" }]
    async fn dataset_view(
        rqctx: RequestContext<Self::Context>,
        path: Path<DatasetPath>,
    ) -> Result<HttpResponseOk<Dataset>, HttpError>;

    /// Replace a dataset's properties. One that is left out is unset.
    #[endpoint { method = PUT, path = "/musher/v1/datasets/{dataset_id}" }]
    async fn dataset_update(
        rqctx: RequestContext<Self::Context>,
        path: Path<DatasetPath>,
        body: Body<DatasetProperties>,
    ) -> Result<HttpResponseOk<Dataset>, HttpError>;

    /// Destroy a dataset and all that it holds.
    ///
    /// It stays listed until its sled has done so. One with child datasets is refused.
    #[endpoint { method = DELETE, path = "/musher/v1/datasets/{dataset_id}" }]
    async fn dataset_destroy(
        rqctx: RequestContext<Self::Context>,
        path: Path<DatasetPath>,
    ) -> Result<HttpResponseAccepted<Dataset>, HttpError>;

    /// Have a sled make a new secret, and wrap its keys under that.
    #[endpoint { method = POST, path = "/musher/v1/sleds/{sled_id}/rotate-key" }]
    async fn sled_key_rotate(
        rqctx: RequestContext<Self::Context>,
        path: Path<SledPath>,
    ) -> Result<HttpResponseAccepted<KeyRotation>, HttpError>;

    /// List a project's disks.
    #[endpoint { method = GET, path = "/v1/disks" }]
    async fn disk_list(
        rqctx: RequestContext<Self::Context>,
        page: PageQuery<ProjectScan, NamedKey>,
    ) -> Result<HttpResponseOk<ResultsPage<Disk>>, HttpError>;

    /// Create a disk.
    ///
    /// A disk that takes long to fill is returned as `creating`. It can be attached meanwhile.
    #[endpoint { method = POST, path = "/v1/disks" }]
    async fn disk_create(
        rqctx: RequestContext<Self::Context>,
        query: Query<RequiredProject>,
        body: Body<DiskCreate>,
    ) -> Result<HttpResponseCreated<Disk>, HttpError>;

    /// Show a disk.
    #[endpoint { method = GET, path = "/v1/disks/{disk}" }]
    async fn disk_view(
        rqctx: RequestContext<Self::Context>,
        path: Path<DiskPath>,
        query: Query<OptionalProject>,
    ) -> Result<HttpResponseOk<Disk>, HttpError>;

    /// Delete a disk that is not attached.
    #[endpoint { method = DELETE, path = "/v1/disks/{disk}" }]
    async fn disk_delete(
        rqctx: RequestContext<Self::Context>,
        path: Path<DiskPath>,
        query: Query<OptionalProject>,
    ) -> Result<HttpResponseDeleted, HttpError>;

    /// Let a disk that is ready for import take blocks.
    #[endpoint { method = POST, path = "/v1/disks/{disk}/bulk-write-start" }]
    async fn disk_bulk_write_import_start(
        rqctx: RequestContext<Self::Context>,
        path: Path<DiskPath>,
        query: Query<OptionalProject>,
    ) -> Result<HttpResponseUpdatedNoContent, HttpError>;

    /// Write blocks to a disk that is being imported.
    #[endpoint { method = POST, path = "/v1/disks/{disk}/bulk-write", request_body_max_bytes = 2 * WRITE_MAX_BYTES }]
    async fn disk_bulk_write_import(
        rqctx: RequestContext<Self::Context>,
        path: Path<DiskPath>,
        query: Query<OptionalProject>,
        body: Body<ImportBlocksBulkWrite>,
    ) -> Result<HttpResponseUpdatedNoContent, HttpError>;

    /// Stop a disk from taking blocks.
    #[endpoint { method = POST, path = "/v1/disks/{disk}/bulk-write-stop" }]
    async fn disk_bulk_write_import_stop(
        rqctx: RequestContext<Self::Context>,
        path: Path<DiskPath>,
        query: Query<OptionalProject>,
    ) -> Result<HttpResponseUpdatedNoContent, HttpError>;

    /// End a disk's import, and take a snapshot of it if asked.
    #[endpoint { method = POST, path = "/v1/disks/{disk}/finalize" }]
    async fn disk_finalize_import(
        rqctx: RequestContext<Self::Context>,
        path: Path<DiskPath>,
        query: Query<OptionalProject>,
        body: Body<FinalizeDisk>,
    ) -> Result<HttpResponseUpdatedNoContent, HttpError>;

    /// List an instance's disks.
    #[endpoint { method = GET, path = "/v1/instances/{instance}/disks" }]
    async fn instance_disk_list(
        rqctx: RequestContext<Self::Context>,
        path: Path<InstancePath>,
        page: PageQuery<OptionalProjectScan, NamedKey>,
    ) -> Result<HttpResponseOk<ResultsPage<Disk>>, HttpError>;

    /// Attach a disk to a stopped instance.
    #[endpoint { method = POST, path = "/v1/instances/{instance}/disks/attach" }]
    async fn instance_disk_attach(
        rqctx: RequestContext<Self::Context>,
        path: Path<InstancePath>,
        query: Query<OptionalProject>,
        body: Body<DiskPath>,
    ) -> Result<HttpResponseAccepted<Disk>, HttpError>;

    /// Detach a disk from a stopped instance.
    #[endpoint { method = POST, path = "/v1/instances/{instance}/disks/detach" }]
    async fn instance_disk_detach(
        rqctx: RequestContext<Self::Context>,
        path: Path<InstancePath>,
        query: Query<OptionalProject>,
        body: Body<DiskPath>,
    ) -> Result<HttpResponseAccepted<Disk>, HttpError>;

    /// List a project's snapshots.
    #[endpoint { method = GET, path = "/v1/snapshots" }]
    async fn snapshot_list(
        rqctx: RequestContext<Self::Context>,
        page: PageQuery<ProjectScan, NamedKey>,
    ) -> Result<HttpResponseOk<ResultsPage<Snapshot>>, HttpError>;

    /// Take a snapshot of a disk, even one in use.
    ///
    /// It holds the disk as it was at one moment during the call, though it may still be `creating`.
    #[endpoint { method = POST, path = "/v1/snapshots" }]
    async fn snapshot_create(
        rqctx: RequestContext<Self::Context>,
        query: Query<RequiredProject>,
        body: Body<SnapshotCreate>,
    ) -> Result<HttpResponseCreated<Snapshot>, HttpError>;

    /// Show a snapshot.
    #[endpoint { method = GET, path = "/v1/snapshots/{snapshot}" }]
    async fn snapshot_view(
        rqctx: RequestContext<Self::Context>,
        path: Path<SnapshotPath>,
        query: Query<OptionalProject>,
    ) -> Result<HttpResponseOk<Snapshot>, HttpError>;

    /// Delete a snapshot. Disks and images that were made from it stay whole.
    #[endpoint { method = DELETE, path = "/v1/snapshots/{snapshot}" }]
    async fn snapshot_delete(
        rqctx: RequestContext<Self::Context>,
        path: Path<SnapshotPath>,
        query: Query<OptionalProject>,
    ) -> Result<HttpResponseDeleted, HttpError>;

    /// List a project's images or, with no project, the silo's.
    #[endpoint { method = GET, path = "/v1/images" }]
    async fn image_list(
        rqctx: RequestContext<Self::Context>,
        page: PageQuery<OptionalProjectScan, NamedKey>,
    ) -> Result<HttpResponseOk<ResultsPage<Image>>, HttpError>;

    /// Make an image of a snapshot, in a project or, with none, for the whole silo.
    #[endpoint { method = POST, path = "/v1/images" }]
    async fn image_create(
        rqctx: RequestContext<Self::Context>,
        query: Query<OptionalProject>,
        body: Body<ImageCreate>,
    ) -> Result<HttpResponseCreated<Image>, HttpError>;

    /// Show an image.
    #[endpoint { method = GET, path = "/v1/images/{image}" }]
    async fn image_view(
        rqctx: RequestContext<Self::Context>,
        path: Path<ImagePath>,
        query: Query<OptionalProject>,
    ) -> Result<HttpResponseOk<Image>, HttpError>;

    /// Delete an image. Disks that were made from it stay whole.
    #[endpoint { method = DELETE, path = "/v1/images/{image}" }]
    async fn image_delete(
        rqctx: RequestContext<Self::Context>,
        path: Path<ImagePath>,
        query: Query<OptionalProject>,
    ) -> Result<HttpResponseDeleted, HttpError>;

    /// List the user's SSH keys.
    #[endpoint { method = GET, path = "/v1/me/ssh-keys" }]
    async fn current_user_ssh_key_list(
        rqctx: RequestContext<Self::Context>,
        page: PageQuery<NamedScan, NamedKey>,
    ) -> Result<HttpResponseOk<ResultsPage<SshKey>>, HttpError>;

    /// Add an SSH key, for instances that are created from now on.
    #[endpoint { method = POST, path = "/v1/me/ssh-keys" }]
    async fn current_user_ssh_key_create(
        rqctx: RequestContext<Self::Context>,
        body: Body<SshKeyCreate>,
    ) -> Result<HttpResponseCreated<SshKey>, HttpError>;

    /// Show an SSH key.
    #[endpoint { method = GET, path = "/v1/me/ssh-keys/{ssh_key}" }]
    async fn current_user_ssh_key_view(
        rqctx: RequestContext<Self::Context>,
        path: Path<SshKeyPath>,
    ) -> Result<HttpResponseOk<SshKey>, HttpError>;

    /// Delete an SSH key. A guest that has installed it keeps it.
    #[endpoint { method = DELETE, path = "/v1/me/ssh-keys/{ssh_key}" }]
    async fn current_user_ssh_key_delete(
        rqctx: RequestContext<Self::Context>,
        path: Path<SshKeyPath>,
    ) -> Result<HttpResponseDeleted, HttpError>;

    /// List the SSH keys that an instance's guest is given.
    #[endpoint { method = GET, path = "/v1/instances/{instance}/ssh-public-keys" }]
    async fn instance_ssh_public_key_list(
        rqctx: RequestContext<Self::Context>,
        path: Path<InstancePath>,
        page: PageQuery<OptionalProjectScan, NamedKey>,
    ) -> Result<HttpResponseOk<ResultsPage<SshKey>>, HttpError>;

    /// List an instance's network interfaces.
    #[endpoint { method = GET, path = "/v1/network-interfaces" }]
    async fn instance_network_interface_list(
        rqctx: RequestContext<Self::Context>,
        page: PageQuery<InstanceScan, NamedKey>,
    ) -> Result<HttpResponseOk<ResultsPage<InstanceNetworkInterface>>, HttpError>;

    /// Show a network interface.
    #[endpoint { method = GET, path = "/v1/network-interfaces/{interface}" }]
    async fn instance_network_interface_view(
        rqctx: RequestContext<Self::Context>,
        path: Path<InterfacePath>,
        query: Query<OptionalInstance>,
    ) -> Result<HttpResponseOk<InstanceNetworkInterface>, HttpError>;

    /// Show how to reach an instance's guest.
    #[endpoint { method = GET, path = "/musher/v1/instances/{instance}/access" }]
    async fn instance_access_view(
        rqctx: RequestContext<Self::Context>,
        path: Path<InstancePath>,
        query: Query<OptionalProject>,
    ) -> Result<HttpResponseOk<InstanceAccess>, HttpError>;

    /// Show the guests' network.
    #[endpoint { method = GET, path = "/musher/v1/network" }]
    async fn network_view(
        rqctx: RequestContext<Self::Context>,
    ) -> Result<HttpResponseOk<Network>, HttpError>;

    /// Replace the guests' network. Every address that is allotted must fit the new one.
    #[endpoint { method = PUT, path = "/musher/v1/network" }]
    async fn network_update(
        rqctx: RequestContext<Self::Context>,
        body: Body<Network>,
    ) -> Result<HttpResponseOk<Network>, HttpError>;

    /// Move a running instance to another sled, without stopping it.
    ///
    /// It is `migrating` until that has succeeded or failed. Its events say which.
    #[endpoint { method = POST, path = "/musher/v1/instances/{instance}/migrate" }]
    async fn instance_migrate(
        rqctx: RequestContext<Self::Context>,
        path: Path<InstancePath>,
        query: Query<OptionalProject>,
        body: Body<InstanceMigrate>,
    ) -> Result<HttpResponseAccepted<Instance>, HttpError>;

    /// Close a sled to new instances, and migrate away those that it has.
    ///
    /// Nothing is changed unless they all fit on the other sleds. Making the sled provisionable
    /// calls the drain off.
    #[endpoint { method = POST, path = "/musher/v1/sleds/{sled_id}/drain" }]
    async fn sled_drain(
        rqctx: RequestContext<Self::Context>,
        path: Path<SledPath>,
    ) -> Result<HttpResponseAccepted<Drain>, HttpError>;

    /// Show how a sled's drain stands.
    #[endpoint { method = GET, path = "/musher/v1/sleds/{sled_id}/drain" }]
    async fn sled_drain_view(
        rqctx: RequestContext<Self::Context>,
        path: Path<SledPath>,
    ) -> Result<HttpResponseOk<Drain>, HttpError>;

    /// List, in one page, what a sled runs and stores.
    #[endpoint { method = GET, path = "/musher/v1/sleds/{sled_id}/holdings" }]
    async fn sled_holding_list(
        rqctx: RequestContext<Self::Context>,
        path: Path<SledPath>,
    ) -> Result<HttpResponseOk<ResultsPage<Holding>>, HttpError>;

    /// Give a sled up for good.
    ///
    /// Its instances fail and are restarted by policy. What it stores is faulted.
    #[endpoint { method = POST, path = "/musher/v1/sleds/{sled_id}/expunge" }]
    async fn sled_expunge(
        rqctx: RequestContext<Self::Context>,
        path: Path<SledPath>,
    ) -> Result<HttpResponseAccepted<ExpungedSled>, HttpError>;

    /// Log in with a password, and get a session's cookie. This needs no token.
    #[endpoint { method = POST, path = "/v1/login/{silo_name}/local" }]
    async fn login_local(
        rqctx: RequestContext<Self::Context>,
        path: Path<LoginPath>,
        body: Body<UsernamePasswordCredentials>,
    ) -> Result<HttpResponseHeaders<HttpResponseUpdatedNoContent>, HttpError>;

    /// End the session.
    #[endpoint { method = POST, path = "/v1/logout" }]
    async fn logout(
        rqctx: RequestContext<Self::Context>,
    ) -> Result<HttpResponseHeaders<HttpResponseUpdatedNoContent>, HttpError>;

    /// Begin OAuth's device flow (RFC 8628), and get its two codes. This needs no token.
    #[endpoint { method = POST, path = "/device/auth", content_type = "application/x-www-form-urlencoded" }]
    async fn device_auth_request(
        rqctx: RequestContext<Self::Context>,
        body: Body<DeviceAuthRequest>,
    ) -> RawResponse;

    /// The page on which a user confirms a code. This needs no token.
    #[endpoint { method = GET, path = "/device/verify" }]
    async fn device_auth_verify(rqctx: RequestContext<Self::Context>) -> RawResponse;

    /// Let the client that showed a code have a token of this user's.
    #[endpoint { method = POST, path = "/device/confirm" }]
    async fn device_auth_confirm(
        rqctx: RequestContext<Self::Context>,
        body: Body<DeviceAuthVerify>,
    ) -> Result<HttpResponseUpdatedNoContent, HttpError>;

    /// Get the token, once its code is confirmed. This needs no token.
    #[endpoint { method = POST, path = "/device/token", content_type = "application/x-www-form-urlencoded" }]
    async fn device_access_token(
        rqctx: RequestContext<Self::Context>,
        body: Body<DeviceAccessTokenRequest>,
    ) -> RawResponse;

    /// List the user's tokens.
    #[endpoint { method = GET, path = "/v1/me/access-tokens" }]
    async fn current_user_access_token_list(
        rqctx: RequestContext<Self::Context>,
        page: PageQuery<IdScan, TokenId>,
    ) -> Result<HttpResponseOk<ResultsPage<DeviceAccessToken>>, HttpError>;

    /// Revoke one of the user's tokens.
    #[endpoint { method = DELETE, path = "/v1/me/access-tokens/{token_id}" }]
    async fn current_user_access_token_delete(
        rqctx: RequestContext<Self::Context>,
        path: Path<TokenPath>,
    ) -> Result<HttpResponseDeleted, HttpError>;

    /// List users.
    #[endpoint { method = GET, path = "/v1/users" }]
    async fn user_list(
        rqctx: RequestContext<Self::Context>,
        page: PageQuery<UserScan, UserId>,
    ) -> Result<HttpResponseOk<ResultsPage<User>>, HttpError>;

    /// Create a user.
    #[endpoint { method = POST, path = "/v1/system/identity-providers/local/users" }]
    async fn local_idp_user_create(
        rqctx: RequestContext<Self::Context>,
        query: Query<RequiredSilo>,
        body: Body<UserCreate>,
    ) -> Result<HttpResponseCreated<User>, HttpError>;

    /// Delete a user, with their tokens, roles and SSH keys.
    #[endpoint { method = DELETE, path = "/v1/system/identity-providers/local/users/{user_id}" }]
    async fn local_idp_user_delete(
        rqctx: RequestContext<Self::Context>,
        path: Path<UserPath>,
        query: Query<RequiredSilo>,
    ) -> Result<HttpResponseDeleted, HttpError>;

    /// Change a user's password, and end their sessions. Users may change their own.
    #[endpoint { method = POST, path = "/v1/system/identity-providers/local/users/{user_id}/set-password" }]
    async fn local_idp_user_set_password(
        rqctx: RequestContext<Self::Context>,
        path: Path<UserPath>,
        query: Query<RequiredSilo>,
        body: Body<UserPassword>,
    ) -> Result<HttpResponseUpdatedNoContent, HttpError>;

    /// Show who has which role in the fleet.
    #[endpoint { method = GET, path = "/v1/system/policy" }]
    async fn system_policy_view(
        rqctx: RequestContext<Self::Context>,
    ) -> Result<HttpResponseOk<RolePolicy>, HttpError>;

    /// Replace the fleet's roles. At least one admin must remain.
    #[endpoint { method = PUT, path = "/v1/system/policy" }]
    async fn system_policy_update(
        rqctx: RequestContext<Self::Context>,
        body: Body<RolePolicy>,
    ) -> Result<HttpResponseOk<RolePolicy>, HttpError>;

    /// Show who has which role in a project.
    #[endpoint { method = GET, path = "/v1/projects/{project}/policy" }]
    async fn project_policy_view(
        rqctx: RequestContext<Self::Context>,
        path: Path<ProjectPath>,
    ) -> Result<HttpResponseOk<RolePolicy>, HttpError>;

    /// Replace a project's roles.
    #[endpoint { method = PUT, path = "/v1/projects/{project}/policy" }]
    async fn project_policy_update(
        rqctx: RequestContext<Self::Context>,
        path: Path<ProjectPath>,
        body: Body<RolePolicy>,
    ) -> Result<HttpResponseOk<RolePolicy>, HttpError>;

    /// List the calls that could have changed something, newest first.
    #[endpoint { method = GET, path = "/musher/v1/audit" }]
    async fn audit_list(
        rqctx: RequestContext<Self::Context>,
        page: PageQuery<PlainScan, EventKey>,
    ) -> Result<HttpResponseOk<ResultsPage<AuditEntry>>, HttpError>;

    /// Set one user's role in a project or, with no project, in the fleet.
    #[endpoint { method = PUT, path = "/musher/v1/users/{user_id}/role" }]
    async fn user_role_set(
        rqctx: RequestContext<Self::Context>,
        path: Path<UserPath>,
        query: Query<OptionalProject>,
        body: Body<UserRole>,
    ) -> Result<HttpResponseOk<RolePolicy>, HttpError>;

    /// Make a token with which one host can join as a sled.
    #[endpoint { method = POST, path = "/musher/v1/join-tokens" }]
    async fn join_token_issue(
        rqctx: RequestContext<Self::Context>,
        body: Body<JoinTokenParams>,
    ) -> Result<HttpResponseCreated<JoinTokenGrant>, HttpError>;

    /// Show a version of a rack's membership.
    ///
    /// A rack that has never had three sleds has none, and gets a 404 that says so.
    #[endpoint { method = GET, path = "/v1/system/hardware/racks/{rack_id}/membership" }]
    async fn rack_membership_status(
        rqctx: RequestContext<Self::Context>,
        path: Path<RackPath>,
        query: Query<RackMembershipQuery>,
    ) -> Result<HttpResponseOk<RackMembershipStatus>, HttpError>;

    /// Make sleds members of their rack.
    ///
    /// A sled that joins is added without this, unless that was aborted. If all are members, or are
    /// becoming so, nothing changes.
    #[endpoint { method = POST, path = "/v1/system/hardware/racks/{rack_id}/membership/add" }]
    async fn rack_membership_add_sleds(
        rqctx: RequestContext<Self::Context>,
        path: Path<RackPath>,
        body: Body<RackMembershipAddSledsRequest>,
    ) -> Result<HttpResponseOk<RackMembershipStatus>, HttpError>;

    /// Give up the change of membership that is in progress.
    #[endpoint { method = POST, path = "/v1/system/hardware/racks/{rack_id}/membership/abort" }]
    async fn rack_membership_abort(
        rqctx: RequestContext<Self::Context>,
        path: Path<RackPath>,
    ) -> Result<HttpResponseOk<RackMembershipStatus>, HttpError>;

    /// Show how a rack's secret stands, with each sled's progress and alarms.
    #[endpoint { method = GET, path = "/musher/v1/racks/{rack_id}/quorum" }]
    async fn rack_quorum_view(
        rqctx: RequestContext<Self::Context>,
        path: Path<RackPath>,
    ) -> Result<HttpResponseOk<RackQuorum>, HttpError>;

    /// Have a rack make a new secret, and wrap its keys under that.
    #[endpoint { method = POST, path = "/musher/v1/racks/{rack_id}/rotate-secret" }]
    async fn rack_secret_rotate(
        rqctx: RequestContext<Self::Context>,
        path: Path<RackPath>,
    ) -> Result<HttpResponseAccepted<RackMembershipStatus>, HttpError>;

    /// Show where the time comes from, and how each sled's stands.
    #[endpoint { method = GET, path = "/musher/v1/time" }]
    async fn time_view(
        rqctx: RequestContext<Self::Context>,
    ) -> Result<HttpResponseOk<RackTime>, HttpError>;

    /// Set the upstream NTP servers, or the boundary sleds.
    #[endpoint { method = PUT, path = "/musher/v1/time" }]
    async fn time_update(
        rqctx: RequestContext<Self::Context>,
        body: Body<RackTimeUpdate>,
    ) -> Result<HttpResponseOk<RackTime>, HttpError>;

    /// Revoke every join token that has not been used.
    #[endpoint { method = DELETE, path = "/musher/v1/join-tokens" }]
    async fn join_tokens_revoke(
        rqctx: RequestContext<Self::Context>,
    ) -> Result<HttpResponseDeleted, HttpError>;

    /// Show the user's role in a project or, with no project, in the fleet.
    ///
    /// In a project it is the higher of the two.
    #[endpoint { method = GET, path = "/musher/v1/me/role" }]
    async fn current_user_role_view(
        rqctx: RequestContext<Self::Context>,
        query: Query<OptionalProject>,
    ) -> Result<HttpResponseOk<UserRole>, HttpError>;

    /// Show each of a rack's sleds, with its state, its use and its instances.
    #[endpoint { method = GET, path = "/musher/v1/racks/{rack_id}/overview" }]
    async fn rack_overview(
        rqctx: RequestContext<Self::Context>,
        path: Path<RackPath>,
    ) -> Result<HttpResponseOk<RackOverview>, HttpError>;

    /// Check that this Nexus is alive. This needs no token.
    #[endpoint { method = GET, path = "/healthz" }]
    async fn health(
        rqctx: RequestContext<Self::Context>,
    ) -> Result<HttpResponseOk<Ping>, HttpError>;

    /// Check that this Nexus can reach its database, and is not stopping. This needs no token.
    #[endpoint { method = GET, path = "/readyz" }]
    async fn readiness(
        rqctx: RequestContext<Self::Context>,
    ) -> Result<HttpResponseOk<Ping>, HttpError>;

    /// This Nexus's figures, for Prometheus.
    #[endpoint { method = GET, path = "/metrics" }]
    async fn metrics(rqctx: RequestContext<Self::Context>) -> RawResponse;

    /// What a sled's agent serves at its own `/metrics`.
    #[endpoint { method = GET, path = "/musher/v1/sleds/{sled_id}/metrics" }]
    async fn sled_metrics(
        rqctx: RequestContext<Self::Context>,
        path: Path<SledPath>,
    ) -> RawResponse;

    /// List the agents, for Prometheus to scrape through this Nexus.
    #[endpoint { method = GET, path = "/musher/v1/scrape-targets" }]
    async fn scrape_target_list(
        rqctx: RequestContext<Self::Context>,
    ) -> Result<HttpResponseOk<Vec<ScrapeTarget>>, HttpError>;

    /// The web console. This needs no token.
    #[endpoint { method = GET, path = "/", unpublished = true }]
    async fn web_page(rqctx: RequestContext<Self::Context>) -> RawResponse;

    /// One of the web console's files. This needs no token.
    #[endpoint { method = GET, path = "/assets/{name}", unpublished = true }]
    async fn web_asset(rqctx: RequestContext<Self::Context>, path: Path<AssetPath>) -> RawResponse;
}
