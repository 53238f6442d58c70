//! A request whose user is known, and the objects that it names.

use super::Request;
use super::access::{Credential, Needs};
use super::audit::{self, Subject};
use crate::Nexus;
use dropshot::HttpError;
use musher_api::external::{
    DiskPath, ImagePath, InstancePath, OptionalInstance, OptionalProject, RequiredSilo, Role,
    RolePolicy, SnapshotPath, SshKeyPath, UserPath,
};
use musher_api::extract::{Path, Query};
use musher_common::request::on_behalf_of;
use musher_common::{Error, NameOrId, ProjectId, UserId};
use musher_db_model::{
    Actor, AuditedCall, Backed, Disk, Image, InstanceSnapshot, Interface, Project, Snapshot,
    SshKey, User,
};

/// Handlers reach Nexus only through this. Each way to find an object checks the user's role.
pub(super) struct Call<'a> {
    pub(super) rqctx: &'a Request,
    pub(super) credential: Credential,
    pub(super) actor: Actor,
    pub(super) needs: Needs,
    pub(super) subject: Subject,
}

impl std::ops::Deref for Call<'_> {
    type Target = Nexus;

    fn deref(&self) -> &Nexus {
        self.rqctx.context()
    }
}

impl<'a> Call<'a> {
    async fn new(
        rqctx: &'a Request,
        needs: Needs,
        record: Option<&AuditedCall>,
    ) -> Result<Self, Error> {
        let credential = Credential::of(&rqctx.request)?;
        Ok(Self {
            rqctx,
            actor: credential.actor(&rqctx.context().datastore, record).await?,
            credential,
            needs,
            subject: Subject::default(),
        })
    }

    /// Begins a call that changes nothing.
    pub(super) async fn reading(rqctx: &'a Request, needs: Needs) -> Result<Self, Error> {
        let call = Self::new(rqctx, needs, None).await?;
        call.admit().map(|()| call)
    }

    /// Runs a call that may change something, and records it in the audit trail.
    pub(super) async fn changing<T, F>(
        rqctx: &'a Request,
        needs: Needs,
        work: impl FnOnce(Self) -> F,
    ) -> Result<T, HttpError>
    where
        F: Future<Output = Result<T, HttpError>>,
    {
        let record = audit::describe(rqctx)?;
        let call = Self::new(rqctx, needs, Some(&record)).await?;
        let subject = call.subject.clone();
        let answer = match call.admit() {
            Ok(()) => on_behalf_of(rqctx.request_id.parse().ok(), Box::pin(work(call))).await,
            Err(refusal) => Err(refusal.into()),
        };
        audit::conclude(rqctx, &record, &subject, answer)
    }

    pub(super) async fn project(&self, key: &NameOrId) -> Result<Project, Error> {
        let project = self.datastore.project_lookup(self.actor.silo_id, key).await?;
        self.require_in(project.id, Error::not_found("project", key)).await.map(|()| project)
    }

    /// A project or, with no key, the whole silo.
    pub(super) async fn project_if_given(
        &self,
        key: Option<&NameOrId>,
    ) -> Result<Option<ProjectId>, Error> {
        let Some(key) = key else { return self.require_in_silo().map(|()| None) };
        Ok(Some(self.project(key).await?.id))
    }

    /// Comes before a search within a project, whose error would tell that the project exists.
    async fn require_visible(&self, project: Option<&NameOrId>) -> Result<(), Error> {
        match project.filter(|_| self.actor.fleet_role.is_none()) {
            Some(key) => self.project(key).await.map(drop),
            None => Ok(()),
        }
    }

    pub(super) async fn instance(
        &self,
        path: Path<InstancePath>,
        query: Query<OptionalProject>,
    ) -> Result<InstanceSnapshot, Error> {
        self.instance_in(query.parsed()?.project.as_ref(), &path.parsed()?.instance).await
    }

    pub(super) async fn instance_in(
        &self,
        project: Option<&NameOrId>,
        key: &NameOrId,
    ) -> Result<InstanceSnapshot, Error> {
        self.require_visible(project).await?;
        let found = self.datastore.instance_lookup(self.actor.silo_id, project, key).await?;
        self.require_in(found.instance.project_id, Error::not_found("instance", key))
            .await
            .map(|()| found)
    }

    pub(super) async fn disk(
        &self,
        path: Path<DiskPath>,
        query: Query<OptionalProject>,
    ) -> Result<Backed<Disk>, Error> {
        let (project, key) = (query.parsed()?.project, path.parsed()?.disk);
        self.require_visible(project.as_ref()).await?;
        let found = self.datastore.disk_lookup(self.actor.silo_id, project.as_ref(), &key).await?;
        self.require_in(found.row.project_id, Error::not_found("disk", key)).await.map(|()| found)
    }

    /// For a project that has been checked already.
    pub(super) async fn disk_in(
        &self,
        project_id: ProjectId,
        key: &NameOrId,
    ) -> Result<Backed<Disk>, Error> {
        self.datastore.disk_lookup(self.actor.silo_id, Some(&project_id.into()), key).await
    }

    pub(super) async fn snapshot(
        &self,
        path: Path<SnapshotPath>,
        query: Query<OptionalProject>,
    ) -> Result<Backed<Snapshot>, Error> {
        let (project, key) = (query.parsed()?.project, path.parsed()?.snapshot);
        self.require_visible(project.as_ref()).await?;
        let found =
            self.datastore.snapshot_lookup(self.actor.silo_id, project.as_ref(), &key).await?;
        self.require_in(found.row.project_id, Error::not_found("snapshot", key))
            .await
            .map(|()| found)
    }

    pub(super) async fn image(
        &self,
        path: Path<ImagePath>,
        query: Query<OptionalProject>,
    ) -> Result<Backed<Image>, Error> {
        let (project, key) = (query.parsed()?.project, path.parsed()?.image);
        let project_id = match &project {
            Some(project) => Some(self.project(project).await?.id),
            None => None,
        };
        let found = self.datastore.image_lookup(self.actor.silo_id, project_id, &key).await?;
        match found.project_id() {
            Some(id) => self.require_in(id, Error::not_found("image", key)).await.map(|()| found),
            None => self.require_in_silo().map(|()| found),
        }
    }

    pub(super) async fn ssh_key(&self, path: Path<SshKeyPath>) -> Result<SshKey, Error> {
        self.datastore.ssh_key_lookup(self.actor.id, &path.parsed()?.ssh_key).await
    }

    /// Anyone may list users, so what matters is what the caller may do to them.
    pub(super) async fn user(
        &self,
        path: Path<UserPath>,
        query: Query<RequiredSilo>,
    ) -> Result<User, Error> {
        let silo_id = self.datastore.silo_lookup(&query.parsed()?.silo).await?;
        let user = self.datastore.user_fetch(silo_id, path.parsed()?.user_id).await?;
        self.subject.set(&user.name);
        Ok(user)
    }

    /// Replaces the roles in a project or in the fleet, and notes them for the audit trail.
    pub(super) async fn policy_replace(
        &self,
        project_id: Option<ProjectId>,
        policy: RolePolicy,
    ) -> Result<RolePolicy, Error> {
        self.datastore.policy_replace(self.actor.silo_id, project_id, &policy).await?;
        let roles: Vec<_> = policy
            .role_assignments
            .iter()
            .map(|it| format!("{} {}", it.role_name, it.identity_id))
            .collect();
        self.subject.set(roles.join(", "));
        self.datastore.policy_fetch(self.actor.silo_id, project_id).await
    }

    pub(super) async fn role_set(
        &self,
        project_id: Option<ProjectId>,
        user_id: UserId,
        role: Option<Role>,
    ) -> Result<RolePolicy, Error> {
        let silo_id = self.actor.silo_id;
        self.datastore.user_fetch(silo_id, user_id).await?;
        self.datastore.role_set(silo_id, project_id, user_id, role).await?;
        self.subject.set(role.map_or("no role".to_owned(), |role| role.to_string()));
        self.datastore.policy_fetch(silo_id, project_id).await
    }

    pub(super) async fn interface(
        &self,
        key: &NameOrId,
        within: OptionalInstance,
    ) -> Result<Interface, Error> {
        let absent = || Error::not_found("network interface", key);
        let id = match (within.instance, key) {
            (Some(instance), _) => {
                self.instance_in(within.project.as_ref(), &instance).await?.instance.id
            }
            (None, NameOrId::Id(id)) => {
                let id = self
                    .datastore
                    .interface_fetch((*id).into())
                    .await?
                    .ok_or_else(absent)?
                    .instance_id;
                self.require_in(
                    self.datastore.instance_fetch(id).await?.instance.project_id,
                    absent(),
                )
                .await?;
                id
            }
            (None, NameOrId::Name(_)) => {
                return Err(Error::invalid_value(
                    "instance",
                    "required when the interface is given by name",
                ));
            }
        };
        let found = self.datastore.interface_of(id).await?;
        found.filter(|it| key.means(*it.id.as_uuid(), &it.name)).ok_or_else(absent)
    }
}
