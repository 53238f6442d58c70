//! Sagas, and their passing from one Nexus to another.

use crate::datastore::{Conn, DbResult};
use crate::pagination::paginate_by_time;
use crate::sql::Sql;
use crate::{DataStore, Page, UpdateOutcome};
use diesel::dsl::{exists, not, now};
use diesel::prelude::*;
use diesel::sql_types::{BigInt, Jsonb, Nullable, Text, Uuid};
use diesel_async::RunQueryDsl;
use musher_api::external::EventKey;
use musher_common::{Error, ErrorKind, NexusId, SagaId};
use musher_db_model::tables::{nexus_lease, saga};
use musher_db_model::{NewSaga, Saga, SagaFence, SagaProgress, SagaState};
use std::sync::atomic::{AtomicBool, Ordering};

#[diesel::dsl::auto_type]
fn held_by(fence: SagaFence) -> _ {
    let (id, generation): (SagaId, musher_common::Generation) = (fence.id, fence.generation);
    saga::table.filter(saga::id.eq(id)).filter(saga::generation.eq(generation))
}

/// Records a saga. Returns false if it was there already.
pub(crate) async fn insert(conn: &mut Conn, new: &NewSaga) -> DbResult<bool> {
    Ok(diesel::insert_into(saga::table).values(new).on_conflict_do_nothing().execute(conn).await?
        == 1)
}

/// A Nexus's hold on a saga, whose row may be yet to be written.
pub struct SagaTenure {
    pub fence: SagaFence,
    /// The row of a saga that is recorded along with its first write, and not before.
    pub(crate) row: Option<NewSaga>,
    is_recorded: AtomicBool,
}

impl SagaTenure {
    /// `unwritten` is the saga's row, unless the database has that.
    pub fn new(fence: SagaFence, unwritten: Option<NewSaga>) -> Self {
        Self { fence, is_recorded: unwritten.is_none().into(), row: unwritten }
    }

    fn unwritten(&self) -> Option<&NewSaga> {
        self.row.as_ref().filter(|_| !self.is_recorded.load(Ordering::Relaxed))
    }

    pub(crate) fn note_recorded(&self) {
        self.is_recorded.store(true, Ordering::Relaxed);
    }
}

/// The common table expression `fence`, which has a row unless the saga has been adopted, and holds
/// off its adoption until the commit.
pub(crate) fn fence(tenure: Option<&SagaTenure>) -> Sql<'_> {
    let Some(tenure) = tenure else { return Sql::new("fence AS (SELECT 1)") };
    let sql = match tenure.unwritten() {
        None => Sql::new("fence AS (SELECT 1 FROM saga WHERE id = $id AND generation = $generation FOR UPDATE)"),
        Some(row) => Sql::new(
            "fence AS (
                 INSERT INTO saga (id, name, subject_id, params, steps, owner_id, request_id)
                 VALUES ($id, $name, $subject, $params, $steps, $owner, $request)
                 ON CONFLICT (id) DO UPDATE SET time_updated = now() WHERE saga.generation = $generation RETURNING 1)",
        )
        .bind::<Text, _>("name", row.name)
        .bind::<Uuid, _>("subject", row.subject_id)
        .bind::<Jsonb, _>("params", &row.params)
        .bind::<Jsonb, _>("steps", &row.steps)
        .bind::<Uuid, _>("owner", row.owner_id)
        .bind::<Nullable<Uuid>, _>("request", row.request_id),
    };
    sql.bind::<Uuid, _>("id", tenure.fence.id)
        .bind::<BigInt, _>("generation", tenure.fence.generation)
}

/// Fails if the saga has been adopted, and otherwise holds off its adoption until the commit.
pub(crate) async fn hold_fence(conn: &mut Conn, tenure: Option<&SagaTenure>) -> DbResult<()> {
    let Some(SagaTenure { fence: SagaFence { id, .. }, .. }) = tenure else { return Ok(()) };
    if Sql::new("WITH $fence SELECT 1 FROM fence")
        .part("fence", fence(tenure))
        .execute(conn)
        .await?
        == 0
    {
        let message = format!("saga {id} has passed to another owner, which will finish it");
        return Err(Error::new(ErrorKind::Unavailable, message).into());
    }
    Ok(())
}

impl DataStore {
    /// Records a saga that has not begun.
    pub async fn saga_create(&self, new: &NewSaga) -> Result<(), Error> {
        self.statement(async |conn| insert(conn, new).await.map(drop)).await
    }

    /// Saves a saga's log and state. It is stale if the saga has been adopted.
    pub async fn saga_save(
        &self,
        tenure: &SagaTenure,
        progress: &SagaProgress,
    ) -> Result<UpdateOutcome, Error> {
        if let Some(row) = tenure.unwritten() {
            self.saga_create(row).await?;
            tenure.note_recorded();
        }
        self.statement(async |conn| {
            let save = Sql::new("UPDATE saga SET $progress, time_updated = now() WHERE id = $id AND generation = $generation")
                .part("progress", progress.as_changeset())
                .bind::<Uuid, _>("id", tenure.fence.id)
                .bind::<BigInt, _>("generation", tenure.fence.generation);
            if save.execute(conn).await? == 1 {
                return Ok(UpdateOutcome::Updated);
            }
            let found = diesel::select(exists(saga::table.find(tenure.fence.id))).get_result(conn).await?;
            Ok(if found { UpdateOutcome::Stale } else { UpdateOutcome::Gone })
        })
        .await
    }

    /// The unfinished sagas, not among `except`, of `nexus_id` and of Nexuses without a lease.
    pub async fn sagas_adoptable(
        &self,
        nexus_id: NexusId,
        except: &[SagaId],
        limit: u32,
    ) -> Result<Vec<SagaFence>, Error> {
        self.statement(async |conn| {
            let leased = nexus_lease::table
                .filter(nexus_lease::nexus_id.eq(saga::owner_id))
                .filter(nexus_lease::time_expires.gt(now));
            let rows = saga::table
                .filter(saga::state.eq_any(SagaState::UNFINISHED))
                .filter(saga::id.ne_all(except))
                .filter(saga::owner_id.eq(nexus_id).or(not(exists(leased))))
                .select((saga::id, saga::generation))
                .limit(limit.into())
                .load(conn)
                .await?;
            Ok(rows.into_iter().map(|(id, generation)| SagaFence { id, generation }).collect())
        })
        .await
    }

    /// Takes a saga over and fences its former owner, unless it has finished or been taken.
    pub async fn saga_adopt(
        &self,
        seen: SagaFence,
        nexus_id: NexusId,
    ) -> Result<Option<Saga>, Error> {
        self.statement(async |conn| {
            Ok(diesel::update(held_by(seen))
                .filter(saga::state.eq_any(SagaState::UNFINISHED))
                .set((saga::owner_id.eq(nexus_id), saga::generation.eq(seen.generation.next())))
                .returning(Saga::as_returning())
                .get_result(conn)
                .await
                .optional()?)
        })
        .await
    }

    /// Lists sagas, newest first.
    pub async fn saga_list(
        &self,
        state: Option<SagaState>,
        page: &Page<EventKey>,
    ) -> Result<Vec<Saga>, Error> {
        self.endings_flush().await;
        let all = [SagaState::Running, SagaState::Unwinding, SagaState::Done, SagaState::Stuck];
        self.statement(async |conn| {
            // A query for each state, since the index is by that first.
            let mut sagas: Vec<Saga> = Vec::new();
            for state in all.into_iter().filter(|it| state.is_none_or(|wanted| wanted == *it)) {
                let query = saga::table
                    .filter(saga::state.eq(state))
                    .select(Saga::as_select())
                    .into_boxed();
                let query =
                    paginate_by_time!(query, page, saga::time_created, saga::id, desc, le, lt);
                sagas.extend(query.load(conn).await?);
            }
            sagas.sort_by_key(|saga| std::cmp::Reverse((saga.time_created, saga.id)));
            // One may have ended between two of the queries.
            sagas.dedup_by_key(|saga| saga.id);
            sagas.truncate(page.limit as usize);
            Ok(sagas)
        })
        .await
    }
}
