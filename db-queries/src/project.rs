//! Projects.

use crate::datastore::DbError;
use crate::pagination::{by_name_or_id, paginate_named};
use crate::{DataStore, NamedPage};
use diesel::dsl::now;
use diesel::prelude::*;
use diesel_async::RunQueryDsl;
use musher_api::external::{ProjectCreate, ProjectUpdate};
use musher_common::{Error, ErrorKind, Name, NameOrId, ProjectId, SiloId};
use musher_db_model::Project;
use musher_db_model::tables::{instance, project};

#[diesel::dsl::auto_type]
fn projects_in(silo_id: SiloId) -> _ {
    project::table.filter(project::silo_id.eq(silo_id)).filter(project::time_deleted.is_null())
}

impl DataStore {
    /// Creates a project.
    pub async fn project_create(
        &self,
        silo_id: SiloId,
        new: &ProjectCreate,
    ) -> Result<Project, Error> {
        let id = ProjectId::random();
        self.statement(async |conn| {
            diesel::insert_into(project::table)
                .values((
                    project::id.eq(id),
                    project::silo_id.eq(silo_id),
                    project::name.eq(&new.name),
                    project::description.eq(&new.description),
                ))
                // Changes nothing, but returns the row to an attempt whose forerunner made it.
                .on_conflict(project::id)
                .do_update()
                .set(project::silo_id.eq(silo_id))
                .returning(Project::as_returning())
                .get_result(conn)
                .await
                .map_err(DbError::name_taken("project", &new.name))
        })
        .await
    }

    /// Finds a project.
    pub async fn project_lookup(&self, silo_id: SiloId, key: &NameOrId) -> Result<Project, Error> {
        self.statement(async |conn| {
            let query = projects_in(silo_id).select(Project::as_select()).into_boxed();
            let found = by_name_or_id!(query, key, project).get_result(conn).await.optional()?;
            Ok(found.ok_or_else(|| Error::not_found("project", key))?)
        })
        .await
    }

    /// Lists projects.
    pub async fn project_list(
        &self,
        silo_id: SiloId,
        page: &NamedPage,
    ) -> Result<Vec<Project>, Error> {
        self.statement(async |conn| {
            let query = projects_in(silo_id).select(Project::as_select()).into_boxed();
            Ok(paginate_named!(query, page, project).load(conn).await?)
        })
        .await
    }

    /// Changes a project's name or description.
    pub async fn project_update(
        &self,
        old: &Project,
        update: &ProjectUpdate,
    ) -> Result<Project, Error> {
        self.statement(async |conn| {
            let updated = diesel::update(project::table.find(old.id))
                .filter(project::time_deleted.is_null())
                .set((
                    update.name.as_ref().map(|name| project::name.eq(name)),
                    update.description.as_ref().map(|text| project::description.eq(text)),
                    project::time_modified.eq(now),
                ))
                .returning(Project::as_returning())
                .get_result(conn)
                .await
                .optional()
                .map_err(DbError::name_taken(
                    "project",
                    update.name.as_ref().unwrap_or(&old.name),
                ))?;
            Ok(updated.ok_or_else(|| Error::not_found("project", &old.name))?)
        })
        .await
    }

    /// Deletes a project, unless it holds an instance.
    pub async fn project_delete(&self, doomed: &Project) -> Result<(), Error> {
        self.transaction(async |conn| {
            // This waits for every instance that is being created in it, and so comes first.
            diesel::update(project::table.find(doomed.id))
                .filter(project::time_deleted.is_null())
                .set(project::time_deleted.eq(now))
                .execute(conn)
                .await?;
            let occupant: Option<Name> = instance::table
                .filter(instance::project_id.eq(doomed.id))
                .filter(instance::time_deleted.is_null())
                .select(instance::name)
                .first(conn)
                .await
                .optional()?;
            occupant.map_or(Ok(()), |name| {
                let message = format!(
                    "cannot delete project \"{}\", which holds instance \"{name}\": delete its instances first",
                    doomed.name
                );
                Err(Error::new(ErrorKind::InvalidRequest, message).into())
            })
        })
        .await
    }
}
