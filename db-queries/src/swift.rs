//! The usual steps of a start and a stop, each as one statement.
//!
//! Each is decided on a reading of the instance, and takes effect only if that still holds. If it
//! does not, or the case is unusual, nothing is changed and the caller's transaction deals with it.
//! Rows are locked in the schema's order, because each part depends on the one before.

use crate::datastore::DbError;
use crate::sql::Sql;
use crate::vmm::terminal_states;
use crate::{DataStore, placement, quota, saga};
use diesel::prelude::*;
use diesel::result::{DatabaseErrorKind, Error as DieselError};
use diesel::sql_types::{BigInt, Binary, Bool, Integer, Nullable, Text, Timestamptz, Uuid};
use diesel_async::RunQueryDsl;
use musher_api::vmm::VmmReport;
use musher_common::{Error, EventId, InstanceId, SledId, Token, VmmId};
use musher_db_model::placement::{Resources, START_FAILURE_MEMORY};
use musher_db_model::{
    InstanceSnapshot, InstanceState, InstanceStateType, NewEvent, RunState, Settlement, StartCause,
    StartPlan, VmmState, VmmStateType, storable,
};

/// Replaces the run state that was `seen`, if `condition` holds too.
fn change<'a>(seen: &InstanceSnapshot, run: &RunState, condition: Sql<'a>) -> Sql<'a> {
    Sql::new(
        "changed AS (
             UPDATE instance SET $run, generation = generation + 1
             WHERE id = $id AND generation = $generation AND $condition RETURNING id, project_id)",
    )
    .part("run", run.clone().as_changeset())
    .bind::<Uuid, _>("id", seen.instance.id)
    .bind::<BigInt, _>("generation", seen.instance.generation)
    .part("condition", condition)
}

/// Records an event if the instance was changed. `ending` is an expression, to end its message.
fn note<'a>(event: &'a NewEvent, ending: &'static str) -> Sql<'a> {
    Sql::new(
        "INSERT INTO instance_event (id, instance_id, kind, message)
         SELECT $id, id, $kind, $message || $ending FROM changed ON CONFLICT DO NOTHING RETURNING 1",
    )
    .bind::<Uuid, _>("id", event.id)
    .bind::<Text, _>("kind", <&str>::from(event.kind))
    .bind::<Text, _>("message", &event.message)
    .part("ending", Sql::new(ending))
}

/// Takes the least loaded of 16 sound sleds with room, from a random place in the order of IDs. It
/// prefers one that no other start has locked.
fn reserve<'a>(seen: &InstanceSnapshot, from: VmmId) -> Sql<'a> {
    let need = Resources::of(&seen.instance);
    let sized = |text| {
        Sql::new(text)
            .bind::<BigInt, _>("cpus", need.cpus)
            .bind::<BigInt, _>("memory", need.memory_bytes)
    };
    let fits = sized(
        "provision_policy = 'provisionable' AND locked_cause IS NULL AND clock_set AND contact = 'answering'
         AND (time_start_failed IS NULL OR time_start_failed <= $forgotten)
         AND cpus - reserved_cpus >= $cpus AND memory_bytes - reserved_memory_bytes >= $memory",
    );
    let load = sized(
        "GREATEST((reserved_cpus + $cpus)::FLOAT8 / cpus::FLOAT8,
             (reserved_memory_bytes + $memory)::FLOAT8 / memory_bytes::FLOAT8)",
    );
    sized(
        "sample AS (
             SELECT id, load FROM (
                 (SELECT id, $load AS load FROM sled WHERE id >= $from AND $fits ORDER BY id LIMIT 16) UNION ALL
                 (SELECT id, $load AS load FROM sled WHERE id < $from AND $fits ORDER BY id LIMIT 16)) AS around
             WHERE EXISTS (SELECT 1 FROM charged) LIMIT 16),
         reserved AS (
             UPDATE sled SET reserved_cpus = reserved_cpus + $cpus, reserved_memory_bytes = reserved_memory_bytes + $memory
             WHERE $fits AND id = COALESCE(
                 (SELECT id FROM sled WHERE id = ANY (ARRAY(SELECT id FROM sample))
                  ORDER BY $load, id LIMIT 1 FOR UPDATE SKIP LOCKED),
                 (SELECT id FROM sample ORDER BY load, id LIMIT 1))
             RETURNING id)",
    )
    .part("fits", fits.bind::<Timestamptz, _>("forgotten", seen.now - START_FAILURE_MEMORY))
    .part("load", load)
    .bind::<Uuid, _>("from", from)
}

/// If any part finds nothing, the VMM has no sled, and that constraint undoes the whole.
const PLACE: &str = "
    WITH $fence, $change, charged AS ($charge), $reserve,
    held AS (
        INSERT INTO reservation (vmm_id, sled_id, silo_id, shard, cpus, memory_bytes)
        SELECT $vmm, id, (SELECT silo_id FROM charged), $shard, $cpus, $memory FROM reserved RETURNING 1),
    granted AS (
        UPDATE volume v SET generation = generation + 1, time_modified = now(),
            access = (CASE WHEN d.read_only THEN 'read_only' ELSE 'read_write' END)::volume_access
        FROM disk d WHERE d.instance_id = $id AND v.id = d.id AND EXISTS (SELECT 1 FROM reserved) RETURNING 1),
    noted AS ($note)
    INSERT INTO vmm (id, instance_id, sled_id, unwind_to, unwind_restart_count, unwind_restart_due)
    VALUES ($vmm, $id, (SELECT id FROM reserved), $unwind_to, $unwind_count, $unwind_due)";

/// Attaching a disk, or a change of size or policy, moves `time_modified`.
const READY: &str = "
    time_modified = $modified AND EXISTS (SELECT 1 FROM fence) AND NOT EXISTS (
        SELECT 1 FROM disk d JOIN volume v ON v.id = d.id WHERE d.instance_id = $id AND v.state <> 'ready')";

const REPORT: &str = concat!("
    WITH $fence,
    owner AS (
        SELECT id FROM instance WHERE EXISTS (SELECT 1 FROM fence)
            AND id = (SELECT instance_id FROM vmm WHERE id = $vmm AND sled_id = $sled AND generation < $generation)
        FOR UPDATE),
    earlier AS (
        SELECT id, instance_id, state FROM vmm
        WHERE id = $vmm AND EXISTS (SELECT 1 FROM owner) AND generation < $generation
            AND state NOT IN ", terminal_states!(), "
        FOR UPDATE),
    noted AS (
        INSERT INTO instance_event (id, instance_id, kind, message)
        SELECT $event, instance_id, 'running', 'running on sled ' || $sled::TEXT FROM earlier
        WHERE $state = 'running' AND state <> 'running' RETURNING 1)
    UPDATE vmm SET generation = $generation, state = $state, reason = $reason, stop_ordered = $stop_ordered,
        migration_number = NULL, time_state_updated = clock_timestamp()
    WHERE id = (SELECT id FROM earlier) RETURNING instance_id");

const SETTLE: &str = "
    WITH $change, noted AS ($note),
    closed AS (
        UPDATE volume SET access = 'closed', generation = generation + 1, time_modified = now()
        WHERE access <> 'closed' AND id IN (SELECT id FROM disk WHERE instance_id = (SELECT id FROM changed)) RETURNING 1),
    $releasing
    UPDATE vmm SET time_deleted = now() WHERE id = $vmm AND EXISTS (SELECT 1 FROM changed)
    RETURNING EXISTS (SELECT 1 FROM closed)";

impl DataStore {
    /// Gives an instance a VMM, if that is straightforward. Says whether it has.
    pub(crate) async fn place_swiftly(
        &self,
        seen: &InstanceSnapshot,
        vmm_id: VmmId,
        cause: StartCause,
    ) -> Result<bool, Error> {
        let Ok(StartPlan::Place(fallback)) = seen.plan_start(cause) else { return Ok(false) };
        let (id, need) = (seen.instance.id, Resources::of(&seen.instance));
        let (run, event) = (seen.placed(vmm_id, cause), seen.placement_event(cause));
        let place = self.statement(async |conn| {
            let ready = Sql::new(READY)
                .bind::<Uuid, _>("id", id)
                .bind::<Timestamptz, _>("modified", seen.instance.time_modified);
            let silo = Sql::new(
                "(SELECT silo_id FROM project WHERE id = (SELECT project_id FROM changed))",
            );
            let sql = Sql::new(PLACE)
                .part("fence", saga::fence(self.tenure()))
                .part("change", change(seen, &run, ready))
                .part("charge", quota::charge_spare(silo, id, need))
                .part("reserve", reserve(seen, vmm_id))
                .part("note", note(&event, "(SELECT id::TEXT FROM reserved)"))
                .bind::<Uuid, _>("id", id)
                .bind::<Uuid, _>("vmm", vmm_id)
                .bind::<Integer, _>("shard", quota::shard_of(id))
                .bind::<BigInt, _>("cpus", need.cpus)
                .bind::<BigInt, _>("memory", need.memory_bytes)
                .bind::<InstanceStateType, _>("unwind_to", fallback.unwind_to)
                .bind::<Integer, _>("unwind_count", fallback.unwind_restart_count)
                .bind::<Nullable<Timestamptz>, _>("unwind_due", fallback.unwind_restart_due);
            match sql.execute(conn).await {
                Err(DieselError::DatabaseError(DatabaseErrorKind::NotNullViolation, _)) => {
                    Ok(false)
                }
                outcome => outcome.map(|_| true).map_err(DbError::from),
            }
        });
        let is_placed = place.await?;
        if is_placed {
            self.tenure().inspect(|tenure| tenure.note_recorded());
            self.changes.announce(id);
        }
        Ok(is_placed)
    }

    /// Applies a report that says nothing of a migration, if it is news of a VMM on this sled. Gives
    /// the VMM's instance if it has. A `credential` must be the sled's; an expunged one has no VMM
    /// that can change.
    pub async fn vmm_report_swiftly(
        &self,
        sled_id: SledId,
        credential: Option<&Token>,
        id: VmmId,
        report: &VmmReport,
    ) -> Result<Option<InstanceId>, Error> {
        if report.migration.is_some() {
            return Ok(None);
        }
        let apply = self.statement(async |conn| {
            let fence = match credential {
                None => saga::fence(self.tenure()),
                Some(token) => Sql::new("fence AS (SELECT 1 FROM sled_credential WHERE sled_id = $sled AND token_hash = $hash)")
                    .bind::<Uuid, _>("sled", sled_id)
                    .bind::<Binary, _>("hash", token.hash().0.to_vec()),
            };
            let sql = Sql::new(REPORT)
                .part("fence", fence)
                .bind::<Uuid, _>("vmm", id)
                .bind::<Uuid, _>("sled", sled_id)
                .bind::<Uuid, _>("event", EventId::random())
                .bind::<BigInt, _>("generation", report.generation)
                .bind::<VmmStateType, _>("state", VmmState::from(report.state))
                .bind::<Nullable<Text>, _>("reason", report.reason.as_deref().map(storable))
                .bind::<Bool, _>("stop_ordered", report.stop_ordered);
            Ok(sql.giving::<Uuid>().load::<InstanceId>(conn).await?.pop())
        });
        Ok(apply.await?.inspect(|instance_id| self.changes.announce(*instance_id)))
    }

    /// Stores a first wish to stop a VMM that its sled has. Gives the instance as that leaves it.
    pub(crate) async fn request_stop_swiftly(
        &self,
        seen: &InstanceSnapshot,
        run: RunState,
        event: &NewEvent,
    ) -> Result<Option<InstanceSnapshot>, Error> {
        if run == seen.instance.run || !seen.vmm.as_ref().is_some_and(|vmm| vmm.state.is_on_sled())
        {
            return Ok(None);
        }
        let store = self.statement(async |conn| {
            let sql =
                Sql::new("WITH $change $note").part("change", change(seen, &run, Sql::new("true")));
            Ok(sql.part("note", note(event, "''")).execute(conn).await? == 1)
        });
        Ok(store.await?.then(|| {
            self.changes.announce(seen.instance.id);
            let mut snapshot = seen.clone();
            (snapshot.instance.run, snapshot.instance.generation) =
                (run, seen.instance.generation.next());
            snapshot
        }))
    }

    /// Unlinks a lone VMM that its sled has ended. If it has, it says whether that closed any disk.
    pub(crate) async fn settle_swiftly(
        &self,
        seen: &InstanceSnapshot,
        settlement: &Settlement,
    ) -> Result<Option<bool>, Error> {
        let (Some(vmm), Some(event), None) =
            (&seen.vmm, &settlement.event, seen.instance.run.target_vmm_id)
        else {
            return Ok(None);
        };
        if ![VmmState::Destroyed, VmmState::Failed].contains(&vmm.state)
            || settlement.run.state == InstanceState::Destroyed
        {
            return Ok(None);
        }
        let settle = self.statement(async |conn| {
            let if_changed = Sql::new("(SELECT $vmm FROM changed)").bind::<Uuid, _>("vmm", vmm.id);
            let sql = Sql::new(SETTLE)
                .part("change", change(seen, &settlement.run, Sql::new("true")))
                .part("note", note(event, "''"))
                .part("releasing", placement::releasing(if_changed))
                .bind::<Uuid, _>("vmm", vmm.id);
            Ok(sql.giving::<Bool>().load::<bool>(conn).await?.pop())
        });
        Ok(settle.await?.inspect(|_| self.changes.announce(seen.instance.id)))
    }
}
