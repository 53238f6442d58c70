//! Creating, finding, changing and deleting instances. `instance_state` has their run states.

use crate::datastore::DbError;
use crate::instance_state::{lock, write_run_state};
use crate::pagination::{by_name_or_id, paginate_named};
use crate::{DataStore, NamedPage, event, saga};
use diesel::dsl::{exists, not, now};
use diesel::prelude::*;
use diesel_async::RunQueryDsl;
use musher_api::external::InstanceUpdate;
use musher_common::{Error, ErrorKind, Generation, InstanceId, NameOrId, ProjectId, SiloId};
use musher_db_model::tables::{self, instance, project};
use musher_db_model::{
    AutoRestartPolicy, EventKind, InstanceSnapshot, InstanceState, NewEvent, NewInstance, NewSaga,
    SagaState,
};

/// Selects instances together with their active VMMs, as `InstanceSnapshot`s.
macro_rules! snapshots {
    () => {{
        use musher_db_model::tables::{instance, vmm};
        instance::table
            .left_join(vmm::table.on(vmm::id.nullable().eq(instance::active_vmm_id)))
            .select((
                musher_db_model::Instance::as_select(),
                Option::<musher_db_model::Vmm>::as_select(),
                $crate::instance::clock_timestamp(),
            ))
    }};
}
pub(crate) use snapshots;

diesel::define_sql_function! {
    /// The present time. `now()` is when the transaction began, perhaps before a wait for a lock.
    fn clock_timestamp() -> Timestamptz;
}

impl DataStore {
    /// Records an instance as `creating`, together with the saga that will see to it. That way
    /// the saga needs only the ID, and the user's data stays out of its parameters.
    pub async fn instance_create(&self, new: &NewInstance, saga: &NewSaga) -> Result<(), Error> {
        self.transaction(async |conn| {
            if !saga::insert(conn, saga).await? {
                return Ok(());
            }
            // The lock holds off the project's deletion.
            project::table
                .find(new.project_id)
                .filter(project::time_deleted.is_null())
                .select(project::id)
                .for_share()
                .get_result::<ProjectId>(conn)
                .await
                .optional()?
                .ok_or_else(|| Error::not_found("project", new.project_id))?;
            let insert = diesel::insert_into(instance::table).values(new);
            insert.execute(conn).await.map_err(DbError::name_taken("instance", &new.name))?;
            event::record(conn, new.id, &NewEvent::new(EventKind::Created, "created")).await?;
            Ok(())
        })
        .await
    }

    /// Takes an instance from `creating` to stopped.
    pub async fn instance_create_finish(&self, id: InstanceId) -> Result<(), Error> {
        self.instance_transaction(id, async |conn| {
            let snapshot = lock(conn, id).await?;
            if snapshot.instance.run.state == InstanceState::Creating {
                write_run_state(conn, &snapshot, &snapshot.stopped()).await?;
            }
            Ok(())
        })
        .await
    }

    /// Deletes an instance whose creation failed, unless someone has since made use of it.
    pub async fn instance_create_unwind(&self, id: InstanceId) -> Result<(), Error> {
        self.instance_transaction(id, async |conn| {
            let snapshot = lock(conn, id).await?;
            let unused = match snapshot.instance.run.state {
                InstanceState::Creating => true,
                InstanceState::NoVmm => snapshot.instance.generation == Generation::FIRST.next(),
                InstanceState::Vmm | InstanceState::Failed | InstanceState::Destroyed => false,
            };
            if unused {
                write_run_state(conn, &snapshot, &snapshot.destroyed()).await?;
            }
            Ok(())
        })
        .await
    }

    /// Reads an instance, even a deleted one.
    pub async fn instance_fetch(&self, id: InstanceId) -> Result<InstanceSnapshot, Error> {
        self.statement(async |conn| {
            let found = snapshots!().filter(instance::id.eq(id)).get_result(conn).await;
            Ok(found.optional()?.ok_or_else(|| Error::not_found("instance", id))?)
        })
        .await
    }

    /// Finds an instance by ID, or by name within a project.
    pub async fn instance_lookup(
        &self,
        silo_id: SiloId,
        project_key: Option<&NameOrId>,
        key: &NameOrId,
    ) -> Result<InstanceSnapshot, Error> {
        if project_key.is_none() && matches!(key, NameOrId::Name(_)) {
            return Err(Error::invalid_value(
                "project",
                "required when the instance is given by name",
            ));
        }
        let found = self.statement(async |conn| {
            let mut query = snapshots!()
                .inner_join(project::table.on(project::id.eq(instance::project_id)))
                .filter(project::silo_id.eq(silo_id))
                .filter(project::time_deleted.is_null())
                .filter(instance::time_deleted.is_null())
                .into_boxed();
            if let Some(project_key) = project_key {
                query = by_name_or_id!(query, project_key, project);
            }
            Ok(by_name_or_id!(query, key, instance).get_result(conn).await.optional()?)
        });
        if let Some(snapshot) = found.await? {
            return Ok(snapshot);
        }
        // If it is the project that is missing, say that.
        if let Some(project_key) = project_key {
            self.project_lookup(silo_id, project_key).await?;
        }
        Err(Error::not_found("instance", key))
    }

    /// Lists a project's instances.
    pub async fn instance_list(
        &self,
        project_id: ProjectId,
        page: &NamedPage,
    ) -> Result<Vec<InstanceSnapshot>, Error> {
        self.statement(async |conn| {
            let query = snapshots!()
                .filter(instance::project_id.eq(project_id))
                .filter(instance::time_deleted.is_null())
                .into_boxed();
            Ok(paginate_named!(query, page, instance).load(conn).await?)
        })
        .await
    }

    /// Changes an instance's restart policy and, while it has no VMM, its size.
    pub async fn instance_reconfigure(
        &self,
        id: InstanceId,
        update: &InstanceUpdate,
    ) -> Result<(), Error> {
        let policy = update.auto_restart_policy.map(AutoRestartPolicy::from);
        self.transaction(async |conn| {
            let snapshot = lock(conn, id).await?;
            let old = &snapshot.instance;
            let resized = (old.ncpus, old.memory_bytes) != (update.ncpus, update.memory);
            if resized || old.run.state == InstanceState::Destroyed {
                snapshot.require_at_rest("resize", ErrorKind::Conflict)?;
            } else if old.auto_restart_policy == policy {
                return Ok(());
            }
            diesel::update(instance::table.find(id))
                .set((
                    instance::ncpus.eq(update.ncpus),
                    instance::memory_bytes.eq(update.memory),
                    instance::auto_restart_policy.eq(policy),
                    instance::time_modified.eq(now),
                ))
                .execute(conn)
                .await?;
            let message = format!(
                "now has {} vCPUs, {} and restart policy {}",
                update.ncpus,
                update.memory,
                policy.unwrap_or(AutoRestartPolicy::BestEffort)
            );
            event::record(conn, id, &NewEvent::new(EventKind::Updated, message)).await?;
            Ok(())
        })
        .await
    }

    /// Deletes an instance that is stopped or failed, and still at the generation `seen`.
    pub async fn instance_delete(&self, id: InstanceId, seen: Generation) -> Result<(), Error> {
        self.instance_transaction(id, async |conn| {
            let snapshot = lock(conn, id).await?;
            if snapshot.instance.run.state != InstanceState::Destroyed {
                snapshot.require_at_rest("delete", ErrorKind::InvalidRequest)?;
                snapshot.require_unchanged_since(seen)?;
                write_run_state(conn, &snapshot, &snapshot.destroyed()).await?;
                event::record(conn, id, &NewEvent::new(EventKind::Deleted, "deleted")).await?;
            }
            Ok(())
        })
        .await
    }

    /// Instances that are still `creating` although no saga is working on them.
    pub async fn instances_orphaned(&self, limit: u32) -> Result<Vec<InstanceId>, Error> {
        self.statement(async |conn| {
            let attended = tables::saga::table
                .filter(tables::saga::state.eq_any(SagaState::UNFINISHED))
                .filter(tables::saga::subject_id.eq(instance::id));
            let orphans = instance::table
                .filter(instance::state.eq(InstanceState::Creating))
                .filter(not(exists(attended)));
            Ok(orphans.select(instance::id).limit(limit.into()).load(conn).await?)
        })
        .await
    }
}
