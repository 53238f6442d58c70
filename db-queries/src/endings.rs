//! Writes that nobody waits for: the outcomes of calls, and the ends of sagas that could safely be
//! run again. Many share one commit.

use crate::sql::Sql;
use crate::{DataStore, SagaTenure};
use diesel::sql_types::{Array, Jsonb, Nullable, Text, Uuid};
use diesel_async::RunQueryDsl;
use musher_common::Error;
use musher_db_model::{AuditedCall, NewSaga};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use tokio::sync::oneshot;

/// How long the first of a batch waits for company.
const LINGER: Duration = Duration::from_millis(10);

/// A saga that another Nexus has adopted is left to that one. The calls' rows exist, but an `UPDATE`
/// that was planned while they were few would go on scanning them all.
const WRITE: &str = "
    WITH done AS (
        INSERT INTO saga (id, name, subject_id, params, steps, owner_id, request_id, state, steps_done)
        SELECT s.*, 'done', jsonb_array_length(s.steps)
        FROM unnest($sagas, $names, $subjects, $params, $steps, $owners, $requests)
            AS s (id, name, subject_id, params, steps, owner_id, request_id)
        ON CONFLICT (id) DO UPDATE SET state = 'done', steps_done = excluded.steps_done, time_updated = now()
        WHERE saga.generation = excluded.generation RETURNING 1)
    INSERT INTO audit_entry (id, address, operation, path, outcome, object)
    SELECT * FROM unnest($calls, $addresses, $operations, $paths, $outcomes, $objects)
    ON CONFLICT (id) DO UPDATE SET outcome = excluded.outcome, object = excluded.object";

#[derive(Default)]
struct Batch {
    calls: Vec<(AuditedCall, String, Option<String>)>,
    sagas: Vec<NewSaga>,
    waiters: Vec<oneshot::Sender<Result<(), Error>>>,
}

#[derive(Default)]
pub(crate) struct Endings {
    next: Mutex<Batch>,
    writing: tokio::sync::Mutex<()>,
}

impl Endings {
    fn next(&self) -> MutexGuard<'_, Batch> {
        self.next.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn column<'a, T, V>(rows: &'a [T], cell: impl Fn(&'a T) -> V) -> Vec<V> {
    rows.iter().map(cell).collect()
}

/// Tells how a write went. It is made whether or not this is awaited.
pub struct Queued(oneshot::Receiver<Result<(), Error>>);

impl Queued {
    /// Waits for the commit.
    pub async fn written(self) -> Result<(), Error> {
        self.0.await.map_err(Error::internal)?
    }
}

impl DataStore {
    fn queue(&self, add: impl FnOnce(&mut Batch)) -> Queued {
        let ((waiter, outcome), mut batch) = (oneshot::channel(), self.endings.next());
        if batch.waiters.is_empty() {
            let this = self.clone();
            tokio::spawn(async move {
                tokio::time::sleep(LINGER).await;
                this.endings_write().await;
            });
        }
        add(&mut batch);
        batch.waiters.push(waiter);
        Queued(outcome)
    }

    /// Records what came of a call.
    pub fn audit_end(&self, call: AuditedCall, outcome: String, object: Option<String>) -> Queued {
        self.queue(|batch| batch.calls.push((call, outcome, object)))
    }

    /// Records that a saga has succeeded, if it is one that began without its row.
    pub fn saga_succeed(&self, tenure: &SagaTenure) -> Option<Queued> {
        tenure.row.clone().map(|row| self.queue(|batch| batch.sagas.push(row)))
    }

    /// Returns once everything that is queued has been tried.
    pub async fn endings_flush(&self) {
        let this = self.clone();
        // A task, so that a caller who gives up loses nobody's write.
        let _ = tokio::spawn(async move { this.endings_write().await }).await;
    }

    async fn endings_write(&self) {
        let _turn = self.endings.writing.lock().await;
        let Batch { calls, sagas, waiters } = std::mem::take(&mut *self.endings.next());
        if waiters.is_empty() {
            return;
        }
        let write = self.statement(async |conn| {
            let sql = Sql::new(WRITE)
                .bind::<Array<Uuid>, _>("sagas", column(&sagas, |it| it.id))
                .bind::<Array<Text>, _>("names", column(&sagas, |it| it.name))
                .bind::<Array<Uuid>, _>("subjects", column(&sagas, |it| it.subject_id))
                .bind::<Array<Jsonb>, _>("params", column(&sagas, |it| &it.params))
                .bind::<Array<Jsonb>, _>("steps", column(&sagas, |it| &it.steps))
                .bind::<Array<Uuid>, _>("owners", column(&sagas, |it| it.owner_id))
                .bind::<Array<Nullable<Uuid>>, _>("requests", column(&sagas, |it| it.request_id))
                .bind::<Array<Uuid>, _>("calls", column(&calls, |it| it.0.id))
                .bind::<Array<Text>, _>("addresses", column(&calls, |it| &it.0.address))
                .bind::<Array<Text>, _>("operations", column(&calls, |it| &it.0.operation))
                .bind::<Array<Text>, _>("paths", column(&calls, |it| &it.0.path))
                .bind::<Array<Text>, _>("outcomes", column(&calls, |it| &it.1))
                .bind::<Array<Nullable<Text>>, _>("objects", column(&calls, |it| it.2.as_deref()));
            Ok(sql.execute(conn).await.map(drop)?)
        });
        let outcome = write.await;
        waiters.into_iter().for_each(|waiter| drop(waiter.send(outcome.clone())));
    }
}
