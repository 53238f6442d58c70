//! Projects.

use crate::datastore::{Conn, DbError, DbResult, refusal};
use crate::pagination::{by_name_or_id, paginate_named};
use crate::{DataStore, NamedPage};
use diesel::dsl::now;
use diesel::prelude::*;
use diesel_async::RunQueryDsl;
use musher_api::external::{ProjectCreate, ProjectUpdate};
use musher_common::{Error, Name, NameOrId, ProjectId, SiloId};
use musher_db_model::tables::{disk, image, instance, project, role_assignment, snapshot};
use musher_db_model::{Actor, Project, Role, User};

#[diesel::dsl::auto_type]
fn projects_in(silo_id: SiloId) -> _ {
    project::table.filter(project::silo_id.eq(silo_id)).filter(project::time_deleted.is_null())
}

/// Holds off a project's deletion until the commit, and returns its silo.
pub(crate) async fn hold(conn: &mut Conn, id: ProjectId) -> DbResult<SiloId> {
    let row = project::table.find(id).filter(project::time_deleted.is_null());
    let found = row.select(project::silo_id).for_share().get_result(conn).await;
    Ok(found.optional()?.ok_or_else(|| Error::not_found("project", id))?)
}

/// The ID that stands for a project or, with none, for the whole silo.
pub(crate) fn or_silo(silo_id: SiloId, project_id: Option<ProjectId>) -> uuid::Uuid {
    project_id.map_or(silo_id.into(), Into::into)
}

/// Finds a row of `$table` by ID, or by name within a project. `$query` selects from that table.
macro_rules! lookup_in_project {
    ($datastore:expr, $query:expr, $table:ident, $silo_id:expr, $project_key:expr, $key:expr) => {{
        use musher_db_model::tables::project;
        use $crate::pagination::by_name_or_id;
        let noun = stringify!($table);
        if $project_key.is_none() && matches!($key, NameOrId::Name(_)) {
            return Err(Error::invalid_value(
                "project",
                format!("required when the {noun} is given by name"),
            ));
        }
        let found = $datastore.statement(async |conn| {
            let mut query = $query
                .inner_join(project::table.on(project::id.eq($table::project_id)))
                .filter(project::silo_id.eq($silo_id))
                .filter(project::time_deleted.is_null())
                .into_boxed();
            query = match $key {
                NameOrId::Name(_) => query.filter($table::time_deleted.is_null()),
                // Worded to fit no partial index. A plan that is made while the table is small
                // would take one of those, and read the whole project.
                NameOrId::Id(_) => {
                    query.filter($table::time_deleted.is_null().is_not_distinct_from(true))
                }
            };
            if let Some(project_key) = $project_key {
                query = by_name_or_id!(query, project_key, project);
            }
            Ok(by_name_or_id!(query, $key, $table).get_result(conn).await.optional()?)
        });
        let found = found.await?;
        // If it is the project that is missing, say that.
        if let (None, Some(project_key)) = (&found, $project_key) {
            $datastore.project_lookup($silo_id, project_key).await?;
        }
        found.ok_or_else(|| Error::not_found(noun, $key))
    }};
}
pub(crate) use lookup_in_project;

impl DataStore {
    /// Creates a project, and makes its creator its admin.
    pub async fn project_create(
        &self,
        creator: &User,
        id: ProjectId,
        new: &ProjectCreate,
    ) -> Result<(), Error> {
        self.transaction(async |conn| {
            let row = (
                project::id.eq(id),
                project::silo_id.eq(creator.silo_id),
                project::name.eq(&new.name),
                project::description.eq(&new.description),
            );
            let insert = diesel::insert_into(project::table)
                .values(row)
                .on_conflict(project::id)
                .do_nothing();
            match insert.execute(conn).await.map_err(DbError::name_taken("project", &new.name))? {
                0 => Ok(()),
                _ => crate::role::grant(conn, *id.as_uuid(), creator.id, Role::Admin).await,
            }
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

    /// Lists the projects that a user may see.
    pub async fn project_list(
        &self,
        actor: &Actor,
        page: &NamedPage,
    ) -> Result<Vec<Project>, Error> {
        self.statement(async |conn| {
            let mut query = projects_in(actor.silo_id).select(Project::as_select()).into_boxed();
            if actor.fleet_role.is_none() {
                let own = role_assignment::table.filter(role_assignment::user_id.eq(actor.id));
                query = query.filter(project::id.eq_any(own.select(role_assignment::resource_id)));
            }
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

    /// Deletes a project, unless it holds anything.
    pub async fn project_delete(&self, doomed: &Project) -> Result<(), Error> {
        self.transaction(async |conn| {
            // This waits for whatever is being created in it, and so comes first.
            diesel::update(project::table.find(doomed.id))
                .filter(project::time_deleted.is_null())
                .set(project::time_deleted.eq(now))
                .execute(conn)
                .await?;
            macro_rules! require_none {
                ($table:ident, $project_id:ident) => {
                    let held = $table::table.filter($table::$project_id.eq(doomed.id)).filter($table::time_deleted.is_null());
                    if let Some(name) = held.select($table::name).first::<Name>(conn).await.optional()? {
                        let (project, noun) = (&doomed.name, stringify!($table));
                        return Err(refusal(format!(
                            "cannot delete project \"{project}\", which holds {noun} \"{name}\": delete its {noun}s first"
                        )));
                    }
                };
            }
            require_none!(instance, project_id);
            require_none!(disk, project_id);
            require_none!(snapshot, project_id);
            require_none!(image, owner_id);
diesel::delete(role_assignment::table.filter(role_assignment::resource_id.eq(doomed.id))).execute(conn).await?;
            Ok(())
        })
        .await
    }
}
