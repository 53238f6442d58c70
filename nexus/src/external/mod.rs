//! The handlers of the external API. Each names the role that it needs, finds its objects, and
//! delegates.

mod access;
mod audit;
mod call;
mod login;
mod once;

use crate::{Nexus, web};
use access::Needs;
use call::Call;
use dropshot::{
    HttpError, HttpResponseAccepted, HttpResponseCreated, HttpResponseDeleted, HttpResponseOk,
    HttpResponseUpdatedNoContent, RequestContext, ResultsPage, WebsocketEndpointResult,
};
use login::WithCookie;
use musher_api::RawResponse;
use musher_api::external::*;
use musher_api::extract::{Body, PageQuery, PageRequest, Path, Query, Upgrade};
use musher_api::sled::SledPath;
use musher_api::storage::DatasetProperties;
use musher_api::vmm::{ConsoleBacklog, ConsoleOutput, ConsoleRange};
use musher_common::{
    DatasetId, DiskId, Error, ImageId, InstanceId, PoolId, ProjectId, RackId, SledId, SnapshotId,
    SshKeyId, TokenId, UserId,
};
use musher_db_model::Role::{Admin, Collaborator, Viewer};
use musher_db_model::{ImportState, NewInstance, NewInstanceParts};
use musher_db_queries::NamedPage;
use serde::Serialize;
use std::sync::Arc;
use std::time::Duration;

const WAIT_DEFAULT_SECS: u32 = 30;

type Request = RequestContext<Arc<Nexus>>;
type Created<T> = Result<HttpResponseCreated<T>, HttpError>;
type Accepted<T> = Result<HttpResponseAccepted<T>, HttpError>;
type Deleted = Result<HttpResponseDeleted, HttpError>;
type Done = Result<HttpResponseUpdatedNoContent, HttpError>;
type InProject = Query<OptionalProject>;
type Reply<T> = Result<HttpResponseOk<T>, HttpError>;

fn named_page<S>(order: Option<NameOrIdSortMode>, request: &PageRequest<S, NamedKey>) -> NamedPage {
    NamedPage { order: order.unwrap_or_default(), page: request.into() }
}

fn respond<
    S: Serialize + Clone,
    K: Serialize,
    T: Serialize + schemars::JsonSchema + Send + Sync + 'static,
>(
    request: &PageRequest<S, K>,
    rows: Vec<impl Into<T>>,
    key: impl Fn(&T) -> K,
) -> Reply<ResultsPage<T>> {
    Ok(HttpResponseOk(request.respond(rows.into_iter().map(Into::into).collect(), key)?))
}

pub(crate) enum Handlers {}

impl ExternalApi for Handlers {
    type Context = Arc<Nexus>;

    async fn ping(_: Request) -> Reply<Ping> {
        Ok(HttpResponseOk(Ping { status: PingStatus::Ok }))
    }

    async fn current_user_view(rqctx: Request) -> Reply<CurrentUser> {
        let call = Call::reading(&rqctx, Needs::User).await?;
        Ok(HttpResponseOk(call.actor.into()))
    }

    async fn project_list(
        rqctx: Request,
        page: PageQuery<NamedScan, NamedKey>,
    ) -> Reply<ResultsPage<Project>> {
        let call = Call::reading(&rqctx, Needs::User).await?;
        let page = page.parsed()?;
        let projects =
            call.datastore.project_list(&call.actor, &named_page(page.scan.sort_by, &page)).await?;
        respond(&page, projects, Project::key)
    }

    async fn project_create(rqctx: Request, body: Body<ProjectCreate>) -> Created<Project> {
        Call::changing(&rqctx, Needs::Fleet(Collaborator), |call| async move {
            let (call, request) = (&call, &body.parsed()?);
            let create = |id: ProjectId| call.datastore.project_create(&call.actor, id, request);
            let find = |id: ProjectId| async move { call.project(&id.into()).await };
            call.create_once(request, create, find).await
        })
        .await
    }

    async fn project_view(rqctx: Request, path: Path<ProjectPath>) -> Reply<Project> {
        let call = Call::reading(&rqctx, Needs::Project(Viewer)).await?;
        let project = call.project(&path.parsed()?.project).await?;
        Ok(HttpResponseOk(project.into()))
    }

    async fn project_update(
        rqctx: Request,
        path: Path<ProjectPath>,
        body: Body<ProjectUpdate>,
    ) -> Reply<Project> {
        Call::changing(&rqctx, Needs::Project(Admin), |call| async move {
            let project = call.project(&path.parsed()?.project).await?;
            Ok(HttpResponseOk(
                call.datastore.project_update(&project, &body.parsed()?).await?.into(),
            ))
        })
        .await
    }

    async fn project_delete(rqctx: Request, path: Path<ProjectPath>) -> Deleted {
        Call::changing(&rqctx, Needs::Project(Admin), |call| async move {
            let project = call.project(&path.parsed()?.project).await?;
            call.datastore.project_delete(&project).await?;
            Ok(HttpResponseDeleted())
        })
        .await
    }

    async fn instance_list(
        rqctx: Request,
        page: PageQuery<ProjectScan, NamedKey>,
    ) -> Reply<ResultsPage<Instance>> {
        let call = Call::reading(&rqctx, Needs::Project(Viewer)).await?;
        let page = page.parsed()?;
        let project = call.project(&page.scan.project).await?;
        let instances =
            call.datastore.instance_list(project.id, &named_page(page.scan.sort_by, &page)).await?;
        respond(&page, instances, Instance::key)
    }

    async fn instance_create(
        rqctx: Request,
        query: Query<RequiredProject>,
        body: Body<InstanceCreate>,
    ) -> Created<Instance> {
        Call::changing(&rqctx, Needs::Project(Collaborator), |call| async move {
            let project_id = call.project(&query.parsed()?.project).await?.id;
            let (call, request) = (&call, &body.parsed()?);
            let create = |id: InstanceId| async move {
                let parts = NewInstanceParts::new(call.actor.id, request.clone())?;
                call.executor
                    .instance_create(
                        &NewInstance::new(id, project_id, request),
                        &parts,
                        request.start,
                    )
                    .await
            };
            let find = |id: InstanceId| async move { call.instance_in(None, &id.into()).await };
            call.create_once(request, create, find).await
        })
        .await
    }

    async fn instance_view(
        rqctx: Request,
        path: Path<InstancePath>,
        query: InProject,
    ) -> Reply<Instance> {
        let call = Call::reading(&rqctx, Needs::Project(Viewer)).await?;
        let snapshot = call.instance(path, query).await?;
        Ok(HttpResponseOk(snapshot.into()))
    }

    async fn instance_update(
        rqctx: Request,
        path: Path<InstancePath>,
        query: InProject,
        body: Body<InstanceUpdate>,
    ) -> Reply<Instance> {
        Call::changing(&rqctx, Needs::Project(Collaborator), |call| async move {
            let snapshot = call.instance(path, query).await?;
            call.datastore.instance_reconfigure(snapshot.instance.id, &body.parsed()?).await?;
            Ok(HttpResponseOk(call.instance_view(snapshot.instance.id).await?))
        })
        .await
    }

    async fn instance_delete(
        rqctx: Request,
        path: Path<InstancePath>,
        query: InProject,
    ) -> Deleted {
        Call::changing(&rqctx, Needs::Project(Collaborator), |call| async move {
            let snapshot = call.instance(path, query).await?;
            call.instance_delete(snapshot).await?;
            Ok(HttpResponseDeleted())
        })
        .await
    }

    async fn instance_start(
        rqctx: Request,
        path: Path<InstancePath>,
        query: InProject,
    ) -> Accepted<Instance> {
        Call::changing(&rqctx, Needs::Project(Collaborator), |call| async move {
            let snapshot = call.instance(path, query).await?;
            Ok(HttpResponseAccepted(call.instance_start(snapshot).await?))
        })
        .await
    }

    async fn instance_stop(
        rqctx: Request,
        path: Path<InstancePath>,
        query: InProject,
    ) -> Accepted<Instance> {
        Call::changing(&rqctx, Needs::Project(Collaborator), |call| async move {
            let snapshot = call.instance(path, query).await?;
            Ok(HttpResponseAccepted(call.instance_stop(snapshot, false).await?))
        })
        .await
    }

    async fn instance_reboot(
        rqctx: Request,
        path: Path<InstancePath>,
        query: InProject,
    ) -> Accepted<Instance> {
        Call::changing(&rqctx, Needs::Project(Collaborator), |call| async move {
            let snapshot = call.instance(path, query).await?;
            Ok(HttpResponseAccepted(call.instance_reboot(snapshot).await?))
        })
        .await
    }

    async fn instance_serial_console(
        rqctx: Request,
        path: Path<InstancePath>,
        query: InProject,
        range: Query<ConsoleRange>,
    ) -> Reply<ConsoleOutput> {
        let call = Call::reading(&rqctx, Needs::Project(Viewer)).await?;
        let snapshot = call.instance(path, query).await?;
        Ok(HttpResponseOk(call.console_read(&snapshot, range.parsed()?).await?))
    }

    async fn instance_serial_console_stream(
        rqctx: Request,
        path: Path<InstancePath>,
        query: InProject,
        backlog: Query<ConsoleBacklog>,
        upgrade: Upgrade,
    ) -> WebsocketEndpointResult {
        Call::changing(&rqctx, Needs::Project(Collaborator), |call| async move {
            let snapshot = call.instance(path, query).await?;
            let project_id = snapshot.instance.project_id;
            let shut_out = call.credential.clone().until_shut_out(
                call.datastore.clone(),
                project_id,
                Collaborator,
            );
            call.console_stream(
                &snapshot,
                backlog.parsed()?.most_recent,
                upgrade.parsed()?,
                shut_out,
            )
            .await
        })
        .await
    }

    async fn rack_list(
        rqctx: Request,
        page: PageQuery<IdScan, RackId>,
    ) -> Reply<ResultsPage<Rack>> {
        let call = Call::reading(&rqctx, Needs::Fleet(Viewer)).await?;
        let page = page.parsed()?;
        respond(&page, call.datastore.rack_list(&(&page).into()).await?, |it: &Rack| it.id)
    }

    async fn rack_view(rqctx: Request, path: Path<RackPath>) -> Reply<Rack> {
        let call = Call::reading(&rqctx, Needs::Fleet(Viewer)).await?;
        Ok(HttpResponseOk(call.datastore.rack_fetch(path.parsed()?.rack_id).await?.into()))
    }

    async fn sled_list(
        rqctx: Request,
        page: PageQuery<IdScan, SledId>,
    ) -> Reply<ResultsPage<Sled>> {
        let call = Call::reading(&rqctx, Needs::Fleet(Viewer)).await?;
        let page = page.parsed()?;
        respond(&page, call.datastore.sled_list(&(&page).into()).await?, |it: &Sled| it.id)
    }

    async fn sled_view(rqctx: Request, path: Path<SledPath>) -> Reply<Sled> {
        let call = Call::reading(&rqctx, Needs::Fleet(Viewer)).await?;
        let sled = call.datastore.sled_fetch(path.parsed()?.sled_id).await?;
        Ok(HttpResponseOk(sled.into()))
    }

    async fn sled_instance_list(
        rqctx: Request,
        path: Path<SledPath>,
        page: PageQuery<IdScan, InstanceId>,
    ) -> Reply<ResultsPage<SledInstance>> {
        let call = Call::reading(&rqctx, Needs::Fleet(Viewer)).await?;
        let sled = call.datastore.sled_fetch(path.parsed()?.sled_id).await?;
        let page = page.parsed()?;
        let instances = call.datastore.sled_instance_list(sled.id, &(&page).into()).await?;
        respond(&page, instances, |it: &SledInstance| it.id)
    }

    async fn sled_set_provision_policy(
        rqctx: Request,
        path: Path<SledPath>,
        body: Body<SledProvisionPolicyParams>,
    ) -> Reply<SledProvisionPolicyResponse> {
        Call::changing(&rqctx, Needs::Fleet(Collaborator), |call| async move {
            let (id, new_state) = (path.parsed()?.sled_id, body.parsed()?.state);
            let old_state =
                call.datastore.sled_set_provision_policy(id, new_state.into()).await?.into();
            Ok(HttpResponseOk(SledProvisionPolicyResponse { old_state, new_state }))
        })
        .await
    }

    async fn silo_quotas_view(rqctx: Request, path: Path<SiloPath>) -> Reply<SiloQuotas> {
        let call = Call::reading(&rqctx, Needs::Fleet(Viewer)).await?;
        let silo_id = call.datastore.silo_lookup(&path.parsed()?.silo).await?;
        Ok(HttpResponseOk(call.datastore.quota_fetch(silo_id).await?.into()))
    }

    async fn silo_quotas_update(
        rqctx: Request,
        path: Path<SiloPath>,
        body: Body<SiloQuotasUpdate>,
    ) -> Reply<SiloQuotas> {
        Call::changing(&rqctx, Needs::Fleet(Collaborator), |call| async move {
            let silo_id = call.datastore.silo_lookup(&path.parsed()?.silo).await?;
            Ok(HttpResponseOk(call.datastore.quota_update(silo_id, &body.parsed()?).await?.into()))
        })
        .await
    }

    async fn utilization_view(rqctx: Request) -> Reply<Utilization> {
        let call = Call::reading(&rqctx, Needs::User).await?;
        Ok(HttpResponseOk(call.datastore.utilization(call.actor.silo_id).await?))
    }

    async fn instance_wait(
        rqctx: Request,
        path: Path<InstancePath>,
        query: Query<InstanceWaitParams>,
    ) -> Reply<InstanceWait> {
        let call = Call::reading(&rqctx, Needs::Project(Viewer)).await?;
        let InstanceWaitParams { project, state, timeout_secs } = query.parsed()?;
        let seen = call.instance_in(project.as_ref(), &path.parsed()?.instance).await?;
        let timeout = Duration::from_secs(timeout_secs.unwrap_or(WAIT_DEFAULT_SECS).into());
        Ok(HttpResponseOk(call.instance_wait(seen, state, timeout).await?))
    }

    async fn instance_event_list(
        rqctx: Request,
        path: Path<InstancePath>,
        page: PageQuery<OptionalProject, EventKey>,
    ) -> Reply<ResultsPage<InstanceEvent>> {
        let call = Call::reading(&rqctx, Needs::Project(Viewer)).await?;
        let page = page.parsed()?;
        let id = call
            .instance_in(page.scan.project.as_ref(), &path.parsed()?.instance)
            .await?
            .instance
            .id;
        let events = call.datastore.event_list(id, &(&page).into()).await?;
        respond(&page, events, |it: &InstanceEvent| EventKey { time: it.time, id: it.id })
    }

    async fn instance_placement_view(
        rqctx: Request,
        path: Path<InstancePath>,
        query: InProject,
    ) -> Reply<InstancePlacement> {
        let call = Call::reading(&rqctx, Needs::Project(Viewer)).await?;
        let snapshot = call.instance(path, query).await?;
        let (sled_id, vmm_id) = snapshot.vmm.map(|vmm| (vmm.sled_id, vmm.id)).unzip();
        Ok(HttpResponseOk(InstancePlacement { sled_id, vmm_id }))
    }

    async fn instance_force_stop(
        rqctx: Request,
        path: Path<InstancePath>,
        query: InProject,
    ) -> Accepted<Instance> {
        Call::changing(&rqctx, Needs::Project(Collaborator), |call| async move {
            let snapshot = call.instance(path, query).await?;
            Ok(HttpResponseAccepted(call.instance_stop(snapshot, true).await?))
        })
        .await
    }

    async fn instance_record_view(
        rqctx: Request,
        path: Path<InstancePath>,
        query: InProject,
    ) -> Reply<InstanceRecord> {
        let call = Call::reading(&rqctx, Needs::Project(Viewer)).await?;
        let snapshot = call.instance(path, query).await?;
        Ok(HttpResponseOk(call.instance_record(snapshot).await?))
    }

    async fn sled_status_view(rqctx: Request, path: Path<SledPath>) -> Reply<SledStatus> {
        let call = Call::reading(&rqctx, Needs::Fleet(Viewer)).await?;
        Ok(HttpResponseOk(call.sled_status(path.parsed()?.sled_id).await?))
    }

    async fn task_list(
        rqctx: Request,
        page: PageQuery<PlainScan, String>,
    ) -> Reply<ResultsPage<Task>> {
        let call = Call::reading(&rqctx, Needs::Fleet(Viewer)).await?;
        let page = page.parsed()?;
        let tasks = call.tasks.tasks().into_iter();
        let rest = tasks.filter(|task| page.after.as_ref().is_none_or(|after| task.name > *after));
        respond(&page, rest.take(page.limit as usize).collect(), |it: &Task| it.name.clone())
    }

    async fn task_activate(rqctx: Request, path: Path<TaskPath>) -> Accepted<Task> {
        Call::changing(&rqctx, Needs::Fleet(Collaborator), |call| async move {
            Ok(HttpResponseAccepted(call.tasks.activate(&path.parsed()?.name)?))
        })
        .await
    }

    async fn saga_list(
        rqctx: Request,
        page: PageQuery<SagaScan, EventKey>,
    ) -> Reply<ResultsPage<Saga>> {
        let call = Call::reading(&rqctx, Needs::Fleet(Viewer)).await?;
        let page = page.parsed()?;
        let sagas =
            call.datastore.saga_list(page.scan.state.map(Into::into), &(&page).into()).await?;
        respond(&page, sagas, |it: &Saga| EventKey {
            time: it.time_created,
            id: (*it.id.as_uuid()).into(),
        })
    }

    async fn check(rqctx: Request) -> Reply<Check> {
        let call = Call::reading(&rqctx, Needs::Fleet(Viewer)).await?;
        Ok(HttpResponseOk(call.check().await?))
    }

    async fn physical_disk_list(
        rqctx: Request,
        page: PageQuery<IdScan, PoolId>,
    ) -> Reply<ResultsPage<PhysicalDisk>> {
        let call = Call::reading(&rqctx, Needs::Fleet(Viewer)).await?;
        let page = page.parsed()?;
        respond(
            &page,
            call.datastore.pool_list(None, &(&page).into()).await?,
            |it: &PhysicalDisk| it.id,
        )
    }

    async fn physical_disk_view(
        rqctx: Request,
        path: Path<PhysicalDiskPath>,
    ) -> Reply<PhysicalDisk> {
        let call = Call::reading(&rqctx, Needs::Fleet(Viewer)).await?;
        Ok(HttpResponseOk(call.datastore.pool_fetch(path.parsed()?.disk_id).await?.into()))
    }

    async fn sled_physical_disk_list(
        rqctx: Request,
        path: Path<SledPath>,
        page: PageQuery<IdScan, PoolId>,
    ) -> Reply<ResultsPage<PhysicalDisk>> {
        let call = Call::reading(&rqctx, Needs::Fleet(Viewer)).await?;
        let sled = call.datastore.sled_fetch(path.parsed()?.sled_id).await?;
        let page = page.parsed()?;
        let pools = call.datastore.pool_list(Some(sled.id), &(&page).into()).await?;
        respond(&page, pools, |it: &PhysicalDisk| it.id)
    }

    async fn dataset_list(
        rqctx: Request,
        path: Path<SledPath>,
        page: PageQuery<IdScan, DatasetId>,
    ) -> Reply<ResultsPage<Dataset>> {
        let call = Call::reading(&rqctx, Needs::Fleet(Viewer)).await?;
        let sled = call.datastore.sled_fetch(path.parsed()?.sled_id).await?;
        let page = page.parsed()?;
        respond(
            &page,
            call.datastore.dataset_list(sled.id, &(&page).into()).await?,
            |it: &Dataset| it.id,
        )
    }

    async fn dataset_create(
        rqctx: Request,
        path: Path<SledPath>,
        body: Body<DatasetCreate>,
    ) -> Created<Dataset> {
        Call::changing(&rqctx, Needs::Fleet(Collaborator), |call| async move {
            let sled_id = path.parsed()?.sled_id;
            let (call, request) = (&call, &body.parsed()?);
            let create = |id: DatasetId| call.datastore.dataset_create(sled_id, id, request);
            let find = |id: DatasetId| call.datastore.dataset_fetch(id);
            let created = call.create_once(request, create, find).await;
            call.wakeups().dataset_reconciler.wake_for(sled_id.as_uuid());
            created
        })
        .await
    }

    async fn dataset_view(rqctx: Request, path: Path<DatasetPath>) -> Reply<Dataset> {
        let call = Call::reading(&rqctx, Needs::Fleet(Viewer)).await?;
        Ok(HttpResponseOk(call.datastore.dataset_fetch(path.parsed()?.dataset_id).await?.into()))
    }

    async fn dataset_update(
        rqctx: Request,
        path: Path<DatasetPath>,
        body: Body<DatasetProperties>,
    ) -> Reply<Dataset> {
        Call::changing(&rqctx, Needs::Fleet(Collaborator), |call| async move {
            let dataset =
                call.datastore.dataset_update(path.parsed()?.dataset_id, body.parsed()?).await?;
            call.wakeups().dataset_reconciler.wake_for(dataset.pool.sled_id.as_uuid());
            Ok(HttpResponseOk(dataset.into()))
        })
        .await
    }

    async fn dataset_destroy(rqctx: Request, path: Path<DatasetPath>) -> Accepted<Dataset> {
        Call::changing(&rqctx, Needs::Fleet(Admin), |call| async move {
            let dataset = call.datastore.dataset_destroy(path.parsed()?.dataset_id).await?;
            call.wakeups().dataset_reconciler.wake_for(dataset.pool.sled_id.as_uuid());
            Ok(HttpResponseAccepted(dataset.into()))
        })
        .await
    }

    async fn sled_key_rotate(rqctx: Request, path: Path<SledPath>) -> Accepted<KeyRotation> {
        Call::changing(&rqctx, Needs::Fleet(Collaborator), |call| async move {
            let id = path.parsed()?.sled_id;
            let key_epoch = call.datastore.sled_key_rotate(id).await?;
            call.wakeups().dataset_reconciler.wake_for(id.as_uuid());
            Ok(HttpResponseAccepted(KeyRotation { key_epoch }))
        })
        .await
    }

    async fn disk_list(
        rqctx: Request,
        page: PageQuery<ProjectScan, NamedKey>,
    ) -> Reply<ResultsPage<Disk>> {
        let call = Call::reading(&rqctx, Needs::Project(Viewer)).await?;
        let page = page.parsed()?;
        let project = call.project(&page.scan.project).await?;
        respond(
            &page,
            call.datastore
                .disk_list(project.id, None, &named_page(page.scan.sort_by, &page))
                .await?,
            Disk::key,
        )
    }

    async fn disk_create(
        rqctx: Request,
        query: Query<RequiredProject>,
        body: Body<DiskCreate>,
    ) -> Created<Disk> {
        Call::changing(&rqctx, Needs::Project(Collaborator), |call| async move {
            let project_id = call.project(&query.parsed()?.project).await?.id;
            let (call, request) = (&call, &body.parsed()?);
            let create = |id: DiskId| call.executor.disk_create(project_id, id, request);
            let find = |id: DiskId| async move { call.disk_in(project_id, &id.into()).await };
            call.create_once(request, create, find).await
        })
        .await
    }

    async fn disk_view(rqctx: Request, path: Path<DiskPath>, query: InProject) -> Reply<Disk> {
        let call = Call::reading(&rqctx, Needs::Project(Viewer)).await?;
        Ok(HttpResponseOk(call.disk(path, query).await?.into()))
    }

    async fn disk_delete(rqctx: Request, path: Path<DiskPath>, query: InProject) -> Deleted {
        Call::changing(&rqctx, Needs::Project(Collaborator), |call| async move {
            call.datastore.disk_delete(call.disk(path, query).await?.row.id).await?;
            call.reap_volumes();
            Ok(HttpResponseDeleted())
        })
        .await
    }

    async fn disk_bulk_write_import_start(
        rqctx: Request,
        path: Path<DiskPath>,
        query: InProject,
    ) -> Done {
        Call::changing(&rqctx, Needs::Project(Collaborator), |call| async move {
            call.disk_import_set(&call.disk(path, query).await?.row, ImportState::Writing).await?;
            Ok(HttpResponseUpdatedNoContent())
        })
        .await
    }

    async fn disk_bulk_write_import(
        rqctx: Request,
        path: Path<DiskPath>,
        query: InProject,
        body: Body<ImportBlocksBulkWrite>,
    ) -> Done {
        Call::changing(&rqctx, Needs::Project(Collaborator), |call| async move {
            call.disk_import_write(&call.disk(path, query).await?, body.parsed()?).await?;
            Ok(HttpResponseUpdatedNoContent())
        })
        .await
    }

    async fn disk_bulk_write_import_stop(
        rqctx: Request,
        path: Path<DiskPath>,
        query: InProject,
    ) -> Done {
        Call::changing(&rqctx, Needs::Project(Collaborator), |call| async move {
            call.disk_import_set(&call.disk(path, query).await?.row, ImportState::Ready).await?;
            Ok(HttpResponseUpdatedNoContent())
        })
        .await
    }

    async fn disk_finalize_import(
        rqctx: Request,
        path: Path<DiskPath>,
        query: InProject,
        body: Body<FinalizeDisk>,
    ) -> Done {
        Call::changing(&rqctx, Needs::Project(Collaborator), |call| async move {
            call.disk_finalize(
                &call.disk(path, query).await?,
                body.parsed()?.snapshot_name.as_ref(),
            )
            .await?;
            Ok(HttpResponseUpdatedNoContent())
        })
        .await
    }

    async fn instance_disk_list(
        rqctx: Request,
        path: Path<InstancePath>,
        page: PageQuery<OptionalProjectScan, NamedKey>,
    ) -> Reply<ResultsPage<Disk>> {
        let call = Call::reading(&rqctx, Needs::Project(Viewer)).await?;
        let page = page.parsed()?;
        let instance =
            call.instance_in(page.scan.project.as_ref(), &path.parsed()?.instance).await?.instance;
        let disks = call
            .datastore
            .disk_list(
                instance.project_id,
                Some(instance.id),
                &named_page(page.scan.sort_by, &page),
            )
            .await?;
        respond(&page, disks, Disk::key)
    }

    async fn instance_disk_attach(
        rqctx: Request,
        path: Path<InstancePath>,
        query: InProject,
        body: Body<DiskPath>,
    ) -> Accepted<Disk> {
        Call::changing(&rqctx, Needs::Project(Collaborator), |call| async move {
            let instance = call.instance(path, query).await?.instance;
            let id = call.disk_in(instance.project_id, &body.parsed()?.disk).await?.row.id;
            call.datastore.disk_attach(instance.id, id).await?;
            Ok(HttpResponseAccepted(call.datastore.disk_fetch(id).await?.into()))
        })
        .await
    }

    async fn instance_disk_detach(
        rqctx: Request,
        path: Path<InstancePath>,
        query: InProject,
        body: Body<DiskPath>,
    ) -> Accepted<Disk> {
        Call::changing(&rqctx, Needs::Project(Collaborator), |call| async move {
            let instance = call.instance(path, query).await?.instance;
            let id = call.disk_in(instance.project_id, &body.parsed()?.disk).await?.row.id;
            call.datastore.disk_detach(instance.id, id).await?;
            Ok(HttpResponseAccepted(call.datastore.disk_fetch(id).await?.into()))
        })
        .await
    }

    async fn snapshot_list(
        rqctx: Request,
        page: PageQuery<ProjectScan, NamedKey>,
    ) -> Reply<ResultsPage<Snapshot>> {
        let call = Call::reading(&rqctx, Needs::Project(Viewer)).await?;
        let page = page.parsed()?;
        let project = call.project(&page.scan.project).await?;
        respond(
            &page,
            call.datastore.snapshot_list(project.id, &named_page(page.scan.sort_by, &page)).await?,
            Snapshot::key,
        )
    }

    async fn snapshot_create(
        rqctx: Request,
        query: Query<RequiredProject>,
        body: Body<SnapshotCreate>,
    ) -> Created<Snapshot> {
        Call::changing(&rqctx, Needs::Project(Collaborator), |call| async move {
            let project_id = call.project(&query.parsed()?.project).await?.id;
            let (call, request) = (&call, &body.parsed()?);
            let create = |id: SnapshotId| async move {
                call.snapshot_create(id, request, &call.disk_in(project_id, &request.disk).await?)
                    .await
            };
            let find = |id: SnapshotId| async move {
                call.datastore.snapshot_lookup(call.actor.silo_id, None, &id.into()).await
            };
            call.create_once(request, create, find).await
        })
        .await
    }

    async fn snapshot_view(
        rqctx: Request,
        path: Path<SnapshotPath>,
        query: InProject,
    ) -> Reply<Snapshot> {
        let call = Call::reading(&rqctx, Needs::Project(Viewer)).await?;
        Ok(HttpResponseOk(call.snapshot(path, query).await?.into()))
    }

    async fn snapshot_delete(
        rqctx: Request,
        path: Path<SnapshotPath>,
        query: InProject,
    ) -> Deleted {
        Call::changing(&rqctx, Needs::Project(Collaborator), |call| async move {
            call.datastore.snapshot_delete(call.snapshot(path, query).await?.row.id).await?;
            call.reap_volumes();
            Ok(HttpResponseDeleted())
        })
        .await
    }

    async fn image_list(
        rqctx: Request,
        page: PageQuery<OptionalProjectScan, NamedKey>,
    ) -> Reply<ResultsPage<Image>> {
        let call = Call::reading(&rqctx, Needs::Project(Viewer)).await?;
        let page = page.parsed()?;
        let project_id = call.project_if_given(page.scan.project.as_ref()).await?;
        let images = call
            .datastore
            .image_list(call.actor.silo_id, project_id, &named_page(page.scan.sort_by, &page))
            .await?;
        respond(&page, images, Image::key)
    }

    async fn image_create(
        rqctx: Request,
        query: InProject,
        body: Body<ImageCreate>,
    ) -> Created<Image> {
        Call::changing(&rqctx, Needs::Project(Collaborator), |call| async move {
            let project_id = call.project_if_given(query.parsed()?.project.as_ref()).await?;
            let (call, request) = (&call, &body.parsed()?);
            let create = |id: ImageId| {
                call.datastore.image_create(call.actor.silo_id, project_id, id, request)
            };
            let find = |id: ImageId| async move {
                call.datastore.image_lookup(call.actor.silo_id, None, &id.into()).await
            };
            call.create_once(request, create, find).await
        })
        .await
    }

    async fn image_view(rqctx: Request, path: Path<ImagePath>, query: InProject) -> Reply<Image> {
        let call = Call::reading(&rqctx, Needs::Project(Viewer)).await?;
        Ok(HttpResponseOk(call.image(path, query).await?.into()))
    }

    async fn image_delete(rqctx: Request, path: Path<ImagePath>, query: InProject) -> Deleted {
        Call::changing(&rqctx, Needs::Project(Collaborator), |call| async move {
            call.datastore.image_delete(&call.image(path, query).await?).await?;
            call.reap_volumes();
            Ok(HttpResponseDeleted())
        })
        .await
    }

    async fn current_user_ssh_key_list(
        rqctx: Request,
        page: PageQuery<NamedScan, NamedKey>,
    ) -> Reply<ResultsPage<SshKey>> {
        let call = Call::reading(&rqctx, Needs::User).await?;
        let page = page.parsed()?;
        respond(
            &page,
            call.datastore
                .ssh_key_list(call.actor.id, &named_page(page.scan.sort_by, &page))
                .await?,
            SshKey::key,
        )
    }

    async fn current_user_ssh_key_create(
        rqctx: Request,
        body: Body<SshKeyCreate>,
    ) -> Created<SshKey> {
        Call::changing(&rqctx, Needs::User, |call| async move {
            let (call, request) = (&call, &body.parsed()?);
            let create = |id: SshKeyId| call.datastore.ssh_key_create(call.actor.id, id, request);
            let find = |id: SshKeyId| async move {
                call.datastore.ssh_key_lookup(call.actor.id, &id.into()).await
            };
            call.create_once(request, create, find).await
        })
        .await
    }

    async fn current_user_ssh_key_view(rqctx: Request, path: Path<SshKeyPath>) -> Reply<SshKey> {
        let call = Call::reading(&rqctx, Needs::User).await?;
        Ok(HttpResponseOk(call.ssh_key(path).await?.into()))
    }

    async fn current_user_ssh_key_delete(rqctx: Request, path: Path<SshKeyPath>) -> Deleted {
        Call::changing(&rqctx, Needs::User, |call| async move {
            call.datastore.ssh_key_delete(call.ssh_key(path).await?.id).await?;
            Ok(HttpResponseDeleted())
        })
        .await
    }

    async fn instance_ssh_public_key_list(
        rqctx: Request,
        path: Path<InstancePath>,
        page: PageQuery<OptionalProjectScan, NamedKey>,
    ) -> Reply<ResultsPage<SshKey>> {
        let call = Call::reading(&rqctx, Needs::Project(Viewer)).await?;
        let page = page.parsed()?;
        let instance =
            call.instance_in(page.scan.project.as_ref(), &path.parsed()?.instance).await?.instance;
        respond(
            &page,
            call.datastore
                .instance_ssh_key_list(instance.id, &named_page(page.scan.sort_by, &page))
                .await?,
            SshKey::key,
        )
    }

    async fn instance_network_interface_list(
        rqctx: Request,
        page: PageQuery<InstanceScan, NamedKey>,
    ) -> Reply<ResultsPage<InstanceNetworkInterface>> {
        let call = Call::reading(&rqctx, Needs::Project(Viewer)).await?;
        let page = page.parsed()?;
        let instance =
            call.instance_in(page.scan.project.as_ref(), &page.scan.instance).await?.instance;
        let only = call.datastore.interface_of(instance.id).await?.filter(|_| page.after.is_none());
        respond(&page, Vec::from_iter(only), InstanceNetworkInterface::key)
    }

    async fn instance_network_interface_view(
        rqctx: Request,
        path: Path<InterfacePath>,
        query: Query<OptionalInstance>,
    ) -> Reply<InstanceNetworkInterface> {
        let call = Call::reading(&rqctx, Needs::Project(Viewer)).await?;
        Ok(HttpResponseOk(call.interface(&path.parsed()?.interface, query.parsed()?).await?.into()))
    }

    async fn instance_access_view(
        rqctx: Request,
        path: Path<InstancePath>,
        query: InProject,
    ) -> Reply<InstanceAccess> {
        let call = Call::reading(&rqctx, Needs::Project(Viewer)).await?;
        Ok(HttpResponseOk(call.instance_access(&call.instance(path, query).await?).await?))
    }

    async fn network_view(rqctx: Request) -> Reply<Network> {
        let call = Call::reading(&rqctx, Needs::User).await?;
        Ok(HttpResponseOk(call.datastore.network_fetch().await?.into()))
    }

    async fn network_update(rqctx: Request, body: Body<Network>) -> Reply<Network> {
        Call::changing(&rqctx, Needs::Fleet(Collaborator), |call| async move {
            let network = body.parsed()?;
            call.datastore.network_update(&network).await?;
            Ok(HttpResponseOk(network))
        })
        .await
    }

    async fn instance_migrate(
        rqctx: Request,
        path: Path<InstancePath>,
        query: InProject,
        body: Body<InstanceMigrate>,
    ) -> Accepted<Instance> {
        Call::changing(&rqctx, Needs::Project(Collaborator), |call| async move {
            let snapshot = call.instance(path, query).await?;
            call.require_fleet(Collaborator)?;
            Ok(HttpResponseAccepted(call.instance_migrate(snapshot, body.parsed()?.sled_id).await?))
        })
        .await
    }

    async fn sled_drain(rqctx: Request, path: Path<SledPath>) -> Accepted<Drain> {
        Call::changing(&rqctx, Needs::Fleet(Collaborator), |call| async move {
            Ok(HttpResponseAccepted(call.drain(path.parsed()?.sled_id).await?))
        })
        .await
    }

    async fn sled_drain_view(rqctx: Request, path: Path<SledPath>) -> Reply<Drain> {
        let call = Call::reading(&rqctx, Needs::Fleet(Viewer)).await?;
        Ok(HttpResponseOk(call.drain_view(path.parsed()?.sled_id).await?))
    }

    async fn sled_holding_list(
        rqctx: Request,
        path: Path<SledPath>,
    ) -> Reply<ResultsPage<Holding>> {
        let call = Call::reading(&rqctx, Needs::Fleet(Viewer)).await?;
        let id = call.datastore.sled_fetch(path.parsed()?.sled_id).await?.id;
        Ok(HttpResponseOk(ResultsPage {
            items: call.datastore.sled_holdings(id).await?,
            next_page: None,
        }))
    }

    async fn sled_expunge(rqctx: Request, path: Path<SledPath>) -> Accepted<ExpungedSled> {
        Call::changing(&rqctx, Needs::Fleet(Admin), |call| async move {
            Ok(HttpResponseAccepted(call.expunge(path.parsed()?.sled_id).await?))
        })
        .await
    }

    async fn login_local(
        rqctx: Request,
        path: Path<LoginPath>,
        body: Body<UsernamePasswordCredentials>,
    ) -> Result<WithCookie, HttpError> {
        login::log_in(&rqctx, &path.parsed()?.silo_name, body.parsed()?).await
    }

    async fn logout(rqctx: Request) -> Result<WithCookie, HttpError> {
        Call::changing(&rqctx, Needs::User, |call| async move { Ok(call.log_out().await?) }).await
    }

    async fn device_auth_request(rqctx: Request, body: Body<DeviceAuthRequest>) -> RawResponse {
        login::device_begin(&rqctx, body.parsed()).await
    }

    async fn device_auth_verify(_: Request) -> RawResponse {
        web::file("device.html")
    }

    async fn device_auth_confirm(rqctx: Request, body: Body<DeviceAuthVerify>) -> Done {
        Call::changing(&rqctx, Needs::User, |call| async move {
            call.device_confirm(&body.parsed()?.user_code).await?;
            Ok(HttpResponseUpdatedNoContent())
        })
        .await
    }

    async fn device_access_token(
        rqctx: Request,
        body: Body<DeviceAccessTokenRequest>,
    ) -> RawResponse {
        login::device_redeem(&rqctx, body.parsed()).await
    }

    async fn current_user_access_token_list(
        rqctx: Request,
        page: PageQuery<IdScan, TokenId>,
    ) -> Reply<ResultsPage<DeviceAccessToken>> {
        let call = Call::reading(&rqctx, Needs::User).await?;
        let page = page.parsed()?;
        respond(
            &page,
            call.datastore.token_list(call.actor.id, &(&page).into()).await?,
            |it: &DeviceAccessToken| it.id,
        )
    }

    async fn current_user_access_token_delete(rqctx: Request, path: Path<TokenPath>) -> Deleted {
        Call::changing(&rqctx, Needs::User, |call| async move {
            call.datastore.token_delete(call.actor.id, path.parsed()?.token_id).await?;
            Ok(HttpResponseDeleted())
        })
        .await
    }

    async fn user_list(
        rqctx: Request,
        page: PageQuery<UserScan, UserId>,
    ) -> Reply<ResultsPage<User>> {
        let call = Call::reading(&rqctx, Needs::User).await?;
        let page = page.parsed()?;
        if page.scan.group.is_some() {
            return Err(Error::invalid_value("group", "Musher does not support groups").into());
        }
        respond(
            &page,
            call.datastore.user_list(call.actor.silo_id, &(&page).into()).await?,
            |it: &User| it.id,
        )
    }

    async fn local_idp_user_create(
        rqctx: Request,
        query: Query<RequiredSilo>,
        body: Body<UserCreate>,
    ) -> Created<User> {
        Call::changing(&rqctx, Needs::Fleet(Admin), |call| async move {
            let silo_id = call.datastore.silo_lookup(&query.parsed()?.silo).await?;
            let (call, request) = (&call, body.parsed()?);
            let hash = crate::passwords::hash(&request.password).await?;
            let create = |id: UserId| {
                call.datastore.user_create(silo_id, id, &request.external_id, hash.as_deref())
            };
            // Only by the name, since a quick digest of the password must not be stored.
            call.create_once(&request.external_id, create, |id| {
                call.datastore.user_fetch(silo_id, id)
            })
            .await
        })
        .await
    }

    async fn local_idp_user_delete(
        rqctx: Request,
        path: Path<UserPath>,
        query: Query<RequiredSilo>,
    ) -> Deleted {
        Call::changing(&rqctx, Needs::User, |call| async move {
            let user = call.user(path, query).await?;
            call.require_fleet(Admin)?;
            call.datastore.user_delete(&user).await?;
            Ok(HttpResponseDeleted())
        })
        .await
    }

    async fn local_idp_user_set_password(
        rqctx: Request,
        path: Path<UserPath>,
        query: Query<RequiredSilo>,
        body: Body<UserPassword>,
    ) -> Done {
        Call::changing(&rqctx, Needs::User, |call| async move {
            let user = call.user(path, query).await?;
            let is_reset = user.id != call.actor.id;
            if is_reset {
                call.require_fleet(Admin)?;
            }
            let hash = crate::passwords::hash(&body.parsed()?).await?;
            call.datastore
                .user_set_password(user.id, hash.as_deref(), Some(call.actor.token_id), is_reset)
                .await?;
            Ok(HttpResponseUpdatedNoContent())
        })
        .await
    }

    async fn system_policy_view(rqctx: Request) -> Reply<RolePolicy> {
        let call = Call::reading(&rqctx, Needs::Fleet(Viewer)).await?;
        Ok(HttpResponseOk(call.datastore.policy_fetch(call.actor.silo_id, None).await?))
    }

    async fn system_policy_update(rqctx: Request, body: Body<RolePolicy>) -> Reply<RolePolicy> {
        Call::changing(&rqctx, Needs::Fleet(Admin), |call| async move {
            Ok(HttpResponseOk(call.policy_replace(None, body.parsed()?).await?))
        })
        .await
    }

    async fn project_policy_view(rqctx: Request, path: Path<ProjectPath>) -> Reply<RolePolicy> {
        let call = Call::reading(&rqctx, Needs::Project(Viewer)).await?;
        let project_id = Some(call.project(&path.parsed()?.project).await?.id);
        Ok(HttpResponseOk(call.datastore.policy_fetch(call.actor.silo_id, project_id).await?))
    }

    async fn project_policy_update(
        rqctx: Request,
        path: Path<ProjectPath>,
        body: Body<RolePolicy>,
    ) -> Reply<RolePolicy> {
        Call::changing(&rqctx, Needs::Project(Admin), |call| async move {
            let project_id = Some(call.project(&path.parsed()?.project).await?.id);
            Ok(HttpResponseOk(call.policy_replace(project_id, body.parsed()?).await?))
        })
        .await
    }

    async fn audit_list(
        rqctx: Request,
        page: PageQuery<PlainScan, EventKey>,
    ) -> Reply<ResultsPage<AuditEntry>> {
        let call = Call::reading(&rqctx, Needs::Fleet(Admin)).await?;
        let page = page.parsed()?;
        let entries = call.datastore.audit_list(&(&page).into()).await?;
        respond(&page, entries, |it: &AuditEntry| EventKey { time: it.time, id: it.id })
    }

    async fn user_role_set(
        rqctx: Request,
        path: Path<UserPath>,
        query: InProject,
        body: Body<UserRole>,
    ) -> Reply<RolePolicy> {
        Call::changing(&rqctx, Needs::Project(Admin), |call| async move {
            let project_id = call.project_if_given(query.parsed()?.project.as_ref()).await?;
            let (user_id, role) = (path.parsed()?.user_id, body.parsed()?.role_name);
            Ok(HttpResponseOk(call.role_set(project_id, user_id, role).await?))
        })
        .await
    }

    async fn join_token_issue(
        rqctx: Request,
        body: Body<JoinTokenParams>,
    ) -> Created<JoinTokenGrant> {
        Call::changing(&rqctx, Needs::Fleet(Admin), |call| async move {
            Ok(HttpResponseCreated(call.join_token_issue(&call.actor, body.parsed()?).await?))
        })
        .await
    }

    async fn join_tokens_revoke(rqctx: Request) -> Deleted {
        Call::changing(&rqctx, Needs::Fleet(Admin), |call| async move {
            call.datastore.join_tokens_revoke().await?;
            Ok(HttpResponseDeleted())
        })
        .await
    }

    async fn rack_membership_status(
        rqctx: Request,
        path: Path<RackPath>,
        query: Query<RackMembershipQuery>,
    ) -> Reply<RackMembershipStatus> {
        let call = Call::reading(&rqctx, Needs::Fleet(Viewer)).await?;
        let (rack_id, version) = (path.parsed()?.rack_id, query.parsed()?.version);
        Ok(HttpResponseOk(call.datastore.membership_fetch(rack_id, version).await?))
    }

    async fn rack_membership_add_sleds(
        rqctx: Request,
        path: Path<RackPath>,
        body: Body<RackMembershipAddSledsRequest>,
    ) -> Reply<RackMembershipStatus> {
        Call::changing(&rqctx, Needs::Fleet(Admin), |call| async move {
            let changed = call
                .datastore
                .membership_add(path.parsed()?.rack_id, &body.parsed()?.sled_ids)
                .await?;
            call.wakeups().quorum_reconciler.wake_for(changed.rack_id.as_uuid());
            Ok(HttpResponseOk(changed))
        })
        .await
    }

    async fn rack_membership_abort(
        rqctx: Request,
        path: Path<RackPath>,
    ) -> Reply<RackMembershipStatus> {
        Call::changing(&rqctx, Needs::Fleet(Admin), |call| async move {
            let changed = call.datastore.membership_abort(path.parsed()?.rack_id).await?;
            call.wakeups().quorum_reconciler.wake_for(changed.rack_id.as_uuid());
            Ok(HttpResponseOk(changed))
        })
        .await
    }

    async fn rack_quorum_view(rqctx: Request, path: Path<RackPath>) -> Reply<RackQuorum> {
        let call = Call::reading(&rqctx, Needs::Fleet(Viewer)).await?;
        Ok(HttpResponseOk((&call.datastore.quorum_fetch(path.parsed()?.rack_id).await?).into()))
    }

    async fn rack_secret_rotate(
        rqctx: Request,
        path: Path<RackPath>,
    ) -> Accepted<RackMembershipStatus> {
        Call::changing(&rqctx, Needs::Fleet(Collaborator), |call| async move {
            let changed = call.datastore.quorum_rotate(path.parsed()?.rack_id).await?;
            call.wakeups().quorum_reconciler.wake_for(changed.rack_id.as_uuid());
            Ok(HttpResponseAccepted(changed))
        })
        .await
    }

    async fn time_view(rqctx: Request) -> Reply<RackTime> {
        let call = Call::reading(&rqctx, Needs::Fleet(Viewer)).await?;
        Ok(HttpResponseOk((&call.datastore.time_fetch().await?).into()))
    }

    async fn time_update(rqctx: Request, body: Body<RackTimeUpdate>) -> Reply<RackTime> {
        Call::changing(&rqctx, Needs::Fleet(Admin), |call| async move {
            let changed = call.datastore.time_update(&body.parsed()?).await?;
            call.wakeups().time_reconciler.wake();
            Ok(HttpResponseOk((&changed).into()))
        })
        .await
    }

    async fn current_user_role_view(rqctx: Request, query: InProject) -> Reply<UserRole> {
        let call = Call::reading(&rqctx, Needs::Project(Viewer)).await?;
        let in_project = match call.project_if_given(query.parsed()?.project.as_ref()).await? {
            Some(id) => call.datastore.project_role(id, call.actor.id).await?,
            None => None,
        };
        let role_name = in_project.max(call.actor.fleet_role).map(Into::into);
        Ok(HttpResponseOk(UserRole { role_name }))
    }

    async fn rack_overview(rqctx: Request, path: Path<RackPath>) -> Reply<RackOverview> {
        let call = Call::reading(&rqctx, Needs::Fleet(Viewer)).await?;
        Ok(HttpResponseOk(call.rack_overview(path.parsed()?.rack_id).await?))
    }

    async fn health(rqctx: Request) -> Reply<Ping> {
        Self::ping(rqctx).await
    }

    async fn readiness(rqctx: Request) -> Reply<Ping> {
        rqctx.context().require_ready().await?;
        Self::ping(rqctx).await
    }

    async fn metrics(rqctx: Request) -> RawResponse {
        Call::reading(&rqctx, Needs::Fleet(Viewer)).await?.metrics().await
    }

    async fn sled_metrics(rqctx: Request, path: Path<SledPath>) -> RawResponse {
        let call = Call::reading(&rqctx, Needs::Fleet(Viewer)).await?;
        call.sled_metrics(path.parsed()?.sled_id).await
    }

    async fn scrape_target_list(rqctx: Request) -> Reply<Vec<ScrapeTarget>> {
        let call = Call::reading(&rqctx, Needs::Fleet(Viewer)).await?;
        let host = access::host_of(&rqctx.request).unwrap_or_default();
        Ok(HttpResponseOk(call.scrape_targets(host).await?))
    }

    async fn web_page(_: Request) -> RawResponse {
        web::file("index.html")
    }

    async fn web_asset(_: Request, path: Path<AssetPath>) -> RawResponse {
        web::file(&path.parsed()?.name)
    }
}
