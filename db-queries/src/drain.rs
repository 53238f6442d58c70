//! Emptying a sled of its instances.

use crate::datastore::{Conn, DbResult};
use crate::{DataStore, attachment, migration as migrations, placement, vmm as vmms};
use chrono::TimeDelta;
use diesel::dsl::{exists, not, now};
use diesel::prelude::*;
use diesel_async::RunQueryDsl;
use musher_api::external::InstanceState as Shown;
use musher_common::{Error, ErrorKind, InstanceId, SledId};
use musher_db_model::placement::plan_moves;
use musher_db_model::tables::{migration, silo_quota, sled, vmm};
use musher_db_model::{InstanceSnapshot, ProvisionPolicy, SledContact};

/// How long a drain leaves an instance alone after a migration of it has failed.
const RETRY_AFTER: TimeDelta = TimeDelta::seconds(10);

/// How a sled's drain stands.
pub struct DrainPlan {
    pub draining: bool,
    /// How many instances are on the sled, or on their way there.
    pub left: usize,
    pub leaving: usize,
    /// Those that can be moved now, the largest first.
    pub movable: Vec<InstanceSnapshot>,
    /// Why the rest cannot be: no room, a fault, or a migration that has failed or stalled.
    pub obstacles: Vec<Error>,
}

/// Whether an instance will need room elsewhere. One that is migrating has it already.
fn is_to_move(instance: &InstanceSnapshot) -> bool {
    matches!(instance.shown_state(), Shown::Starting | Shown::Running | Shown::Rebooting)
}

/// `ahead` are the instances that other drains have yet to move, and whose room is spoken for.
async fn plan(conn: &mut Conn, id: SledId, ahead: Vec<InstanceSnapshot>) -> DbResult<DrainPlan> {
    let found = sled::table
        .find(id)
        .select((sled::draining, sled::contact))
        .get_result(conn)
        .await
        .optional()?;
    let (draining, contact): (bool, SledContact) =
        found.ok_or_else(|| Error::not_found("sled", id))?;
    let mut instances = vmms::instances_on_sled(conn, id).await?;
    let mut plan = DrainPlan {
        draining,
        left: instances.len(),
        leaving: migrations::leaving(conn, id).await?,
        movable: Vec::new(),
        obstacles: Vec::new(),
    };
    if contact == SledContact::Unreachable && plan.left > 0 {
        let message = format!(
            "sled {id} cannot be reached, so nothing can migrate from it: bring it back, or expunge it"
        );
        plan.obstacles.push(Error::new(ErrorKind::SledUnreachable, message));
        return Ok(plan);
    }
    for snapshot in &instances {
        if let Some(stall) =
            migrations::read(conn, snapshot).await?.and_then(|it| snapshot.stall(&it))
        {
            let message = format!("instance \"{}\": {}", snapshot.instance.name, stall.message);
            plan.obstacles.push(Error::new(ErrorKind::Conflict, message));
        }
    }
    instances.retain(is_to_move);
    let Some(lately) = instances.first().map(|it| it.now - RETRY_AFTER) else { return Ok(plan) };
    let ids: Vec<_> = instances.iter().map(|it| it.instance.id).collect();
    let mut faults = attachment::unmovable(conn, &ids).await?;
    instances.retain(|it| {
        let Some(fault) = faults.remove(&it.instance.id) else { return true };
        plan.obstacles
            .push(Error::new(fault.kind(), format!("instance \"{}\": {fault}", it.instance.name)));
        false
    });
    let recent = migration::table
        .filter(migration::source_sled_id.eq(id))
        .filter(migration::time_finished.gt(lately));
    let failed: Vec<InstanceId> = recent.select(migration::instance_id).load(conn).await?;
    let mut candidates = placement::candidates(conn).await?;
    candidates.retain(|sled| sled.id != id);
    plan_moves(&mut candidates, ahead);
    for (snapshot, fit) in plan_moves(&mut candidates, instances) {
        let (name, id) = (&snapshot.instance.name, snapshot.instance.id);
        match fit {
            Err(error) => plan.obstacles.push(Error::new(
                error.kind(),
                format!("instance \"{name}\" fits nowhere else: {error}"),
            )),
            Ok(_) if failed.contains(&id) => {
                let message = format!(
                    "instance \"{name}\" did not migrate, and will be tried again; see `musher instance events {id}`"
                );
                plan.obstacles.push(Error::new(ErrorKind::Conflict, message));
            }
            Ok(_) if snapshot.migratable_vmm().is_ok() => plan.movable.push(snapshot),
            Ok(_) => {}
        }
    }
    Ok(plan)
}

impl DataStore {
    /// Closes a sled to new instances and marks it to be emptied, unless they could not all be
    /// moved.
    pub async fn drain_begin(&self, id: SledId) -> Result<(), Error> {
        self.transaction(async |conn| {
            // Placements take these locks too, so neither they nor another drain can take the room.
            silo_quota::table.select(silo_quota::cpus).for_update().execute(conn).await?;
            crate::sled::lock(conn, id).await?.require_in_service()?;
            let others =
                sled::table.filter(sled::draining).filter(sled::id.ne(id)).select(sled::id);
            let mut ahead = Vec::new();
            for other in others.load::<SledId>(conn).await? {
                ahead.extend(
                    vmms::instances_on_sled(conn, other).await?.into_iter().filter(is_to_move),
                );
            }
            let mut obstacles = plan(conn, id, ahead).await?.obstacles.into_iter();
            if let Some(lasting) = obstacles.find(|error| error.kind() != ErrorKind::Conflict) {
                return Err(lasting.with_note("nothing was moved").into());
            }
            let changes = (
                sled::draining.eq(true),
                sled::provision_policy.eq(ProvisionPolicy::NonProvisionable),
                sled::time_modified.eq(now),
            );
            diesel::update(sled::table.find(id)).set(changes).execute(conn).await?;
            Ok(())
        })
        .await
    }

    /// Works out how a sled's drain stands.
    pub async fn drain_plan(&self, id: SledId) -> Result<DrainPlan, Error> {
        self.statement(async |conn| plan(conn, id, Vec::new()).await).await
    }

    /// Ends a sled's drain, if it has no VMM left. It stays closed to new instances.
    pub async fn drain_finish(&self, id: SledId) -> Result<(), Error> {
        self.statement(async |conn| {
            let left = vmm::table.filter(vmm::sled_id.eq(id)).filter(vmm::time_deleted.is_null());
            diesel::update(sled::table.find(id).filter(not(exists(left))))
                .set(sled::draining.eq(false))
                .execute(conn)
                .await?;
            Ok(())
        })
        .await
    }

    /// The sleds that are being drained.
    pub async fn sleds_draining(&self) -> Result<Vec<SledId>, Error> {
        self.statement(async |conn| {
            Ok(sled::table.filter(sled::draining).select(sled::id).load(conn).await?)
        })
        .await
    }
}
