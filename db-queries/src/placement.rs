//! Giving an instance a VMM on a sled, with the capacity and quota that it needs.

use crate::datastore::{Conn, DbError, DbResult};
use crate::instance_state::{lock, write_run_state};
use crate::sql::Sql;
use crate::{DataStore, attachment, event, quota};
use diesel::prelude::*;
use diesel_async::RunQueryDsl;
use musher_common::{Error, ErrorKind, Name, SiloId, SledId, VmmId};
use musher_db_model::placement::{Candidate, Resources, choose_sled};
use musher_db_model::tables::{project, reservation, sled, vmm};
use musher_db_model::{
    Backed, Destination, EventKind, InstanceIntent, InstanceSnapshot, InstanceState, NewEvent,
    ProvisionPolicy, RunState, StartCause, StartPlan,
};

impl DataStore {
    /// Chooses a sled, reserves capacity, charges quota and links a `creating` VMM, all or none.
    ///
    /// No VMM is made if the instance turns out not to need one, or must wait for a disk. `seen`
    /// may be out of date.
    pub async fn instance_place(
        &self,
        seen: &InstanceSnapshot,
        vmm_id: VmmId,
        cause: StartCause,
    ) -> Result<(), Error> {
        if self.place_swiftly(seen, vmm_id, cause).await? {
            return Ok(());
        }
        let id = seen.instance.id;
        self.instance_transaction(id, async |conn| {
            let snapshot = lock(conn, id).await?;
            let done = diesel::select(diesel::dsl::exists(vmm::table.find(vmm_id)));
            if done.get_result(conn).await? {
                return Ok(());
            }
            let (run, event) = match snapshot.plan_start(cause)? {
                StartPlan::Nothing => return Ok(()),
                StartPlan::CancelStop => (
                    RunState { intent: InstanceIntent::Running, ..snapshot.instance.run.clone() },
                    NewEvent::new(EventKind::StopCancelled, "started before it had stopped"),
                ),
                StartPlan::Place(fallback) => {
                    let disks = attachment::disks_of(conn, id).await?;
                    if let Some(disk) = Backed::first_unfinished(&disks)? {
                        return await_disk(conn, &snapshot, &disk.row.name).await;
                    }
                    let sled_id = reserve(conn, &snapshot, vmm_id, None).await?;
                    attachment::grant(conn, &disks).await?;
                    diesel::insert_into(vmm::table)
                        .values((
                            vmm::id.eq(vmm_id),
                            vmm::instance_id.eq(id),
                            vmm::sled_id.eq(sled_id),
                            fallback,
                        ))
                        .execute(conn)
                        .await?;
                    let mut event = snapshot.placement_event(cause);
                    event.message += &sled_id.to_string();
                    (snapshot.placed(vmm_id, cause), event)
                }
            };
            write_run_state(conn, &snapshot, &run).await?;
            event::record(conn, id, &event).await?;
            Ok(())
        })
        .await
    }
}

/// Leaves the start to `instance_reincarnation`, for when the disk is made.
async fn await_disk(conn: &mut Conn, snapshot: &InstanceSnapshot, disk: &Name) -> DbResult<()> {
    let run = &snapshot.instance.run;
    if run.state != InstanceState::NoVmm || run.time_restart_due.is_none() {
        write_run_state(conn, snapshot, &snapshot.start_owed()).await?;
        let event = NewEvent::new(
            EventKind::Starting,
            format!("it will start once disk \"{disk}\" is made"),
        );
        event::record(conn, snapshot.instance.id, &event).await?;
    }
    Ok(())
}

#[diesel::dsl::auto_type]
fn provisionable() -> _ {
    let policy: ProvisionPolicy = ProvisionPolicy::Provisionable;
    sled::provision_policy.eq(policy).and(sled::locked_cause.is_null()).and(sled::clock_set)
}

/// The sleds that take new instances.
pub(crate) async fn candidates(conn: &mut Conn) -> DbResult<Vec<Candidate>> {
    Ok(sled::table.filter(provisionable()).select(Candidate::as_select()).load(conn).await?)
}

/// Reserves room for a VMM. One that takes over from another sled, `leaving`, is not charged to
/// the quota.
pub(crate) async fn reserve(
    conn: &mut Conn,
    snapshot: &InstanceSnapshot,
    vmm_id: VmmId,
    leaving: Option<(SledId, Destination)>,
) -> DbResult<SledId> {
    let (instance, need) = (&snapshot.instance, Resources::of(&snapshot.instance));
    let silo_id: SiloId =
        project::table.find(instance.project_id).select(project::silo_id).get_result(conn).await?;
    match leaving {
        None => quota::charge(conn, silo_id, instance.id, need).await?,
        // Migrations take turns, so that each sees what the last has reserved.
        Some(_) => _ = crate::volume::lock_silo(conn, silo_id).await?,
    }
    let mut candidates = candidates(conn).await?;
    match leaving {
        None => {}
        Some((_, Destination::Sled(wanted))) => {
            candidates.retain(|sled| sled.id == wanted);
            if candidates.is_empty() {
                crate::sled::lock(conn, wanted).await?.require_in_service()?;
                return Err(Error::new(
                    ErrorKind::Conflict,
                    format!(
                        "sled {wanted} takes no instances: it is not provisionable, is locked, or has not set its clock"
                    ),
                )
                .into());
            }
        }
        Some((source, Destination::Any | Destination::Drain)) => {
            candidates.retain(|sled| sled.id != source)
        }
    }
    let sled_id = choose_sled(&candidates, need, snapshot.now)?;

    // The sleds were read without a lock, so the choice is checked again as it is written.
    let reserved = diesel::update(sled::table.find(sled_id))
        .filter(provisionable())
        .filter((sled::cpus - sled::reserved_cpus).ge(need.cpus))
        .filter((sled::memory_bytes - sled::reserved_memory_bytes).ge(need.memory_bytes))
        .set((
            sled::reserved_cpus.eq(sled::reserved_cpus + need.cpus),
            sled::reserved_memory_bytes.eq(sled::reserved_memory_bytes + need.memory_bytes),
        ))
        .execute(conn)
        .await?;
    if reserved == 0 {
        return Err(DbError::LostRace);
    }
    diesel::insert_into(reservation::table)
        .values((
            reservation::vmm_id.eq(vmm_id),
            reservation::sled_id.eq(sled_id),
            reservation::silo_id.eq(leaving.is_none().then_some(silo_id)),
            reservation::shard.eq(quota::shard_of(instance.id)),
            reservation::cpus.eq(need.cpus),
            reservation::memory_bytes.eq(need.memory_bytes),
        ))
        .execute(conn)
        .await?;
    Ok(sled_id)
}

/// Moves the charge to the quota from a migration's source to its target.
pub(crate) async fn hand_over(conn: &mut Conn, source: VmmId, target: VmmId) -> DbResult<()> {
    let silo_id: Option<SiloId> =
        reservation::table.find(source).select(reservation::silo_id).get_result(conn).await?;
    for (id, silo_id) in [(source, None), (target, silo_id)] {
        diesel::update(reservation::table.find(id))
            .set(reservation::silo_id.eq(silo_id))
            .execute(conn)
            .await?;
    }
    Ok(())
}

/// Common table expressions that give back what a VMM holds, if it still holds anything.
/// `vmm` is an expression.
pub(crate) fn releasing<'a>(vmm: Sql<'a>) -> Sql<'a> {
    // The count makes the shard's lock come before the sled's.
    Sql::new(
        "released AS (DELETE FROM reservation WHERE vmm_id = $vmm RETURNING sled_id, silo_id, shard, cpus, memory_bytes),
         refunded AS (
             UPDATE quota_shard q SET used_cpus = used_cpus - r.cpus, spare_cpus = spare_cpus + r.cpus,
                 used_memory_bytes = used_memory_bytes - r.memory_bytes,
                 spare_memory_bytes = spare_memory_bytes + r.memory_bytes
             FROM released r WHERE q.silo_id = r.silo_id AND q.shard = r.shard RETURNING 1),
         freed AS (
             UPDATE sled s SET reserved_cpus = reserved_cpus - r.cpus,
                 reserved_memory_bytes = reserved_memory_bytes - r.memory_bytes
             FROM released r WHERE s.id = r.sled_id AND (SELECT count(*) FROM refunded) >= 0 RETURNING 1)",
    )
    .part("vmm", vmm)
}

pub(crate) async fn release(conn: &mut Conn, vmm_id: VmmId) -> DbResult<()> {
    let releasing = releasing(Sql::new("$id").bind::<diesel::sql_types::Uuid, _>("id", vmm_id));
    Ok(Sql::new("WITH $releasing SELECT 1")
        .part("releasing", releasing)
        .execute(conn)
        .await
        .map(drop)?)
}
