//! VMMs.

use crate::datastore::{Conn, DbResult};
use crate::instance::clock_timestamp;
use crate::instance_state::lock_row;
use crate::sql::Sql;
use crate::{DataStore, UpdateOutcome, event, migration, placement};
use diesel::dsl::{exists, not, now};
use diesel::prelude::*;
use diesel::sql_types::Uuid;
use diesel_async::RunQueryDsl;
use musher_api::vmm::VmmReport;
use musher_common::{Error, InstanceId, SledId, VmmId};
use musher_db_model::tables::{instance, saga, vmm};
use musher_db_model::{
    EventKind, Instance, InstanceSnapshot, NewEvent, SagaState, Vmm, VmmBrief, VmmState,
};

/// How Nexus learnt that a sled has lost a VMM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LostVmm {
    /// It is missing from the sled's listing.
    NotListed,
    /// An order met `NO_SUCH_INSTANCE`.
    OrderRefused,
    /// The order was the first attempt at a stop, so the VMM was lost before anyone stopped it.
    BeforeStop,
}

pub(crate) async fn instances_on_sled(
    conn: &mut Conn,
    sled_id: SledId,
) -> DbResult<Vec<InstanceSnapshot>> {
    let id = vmm::id.nullable();
    let rows: Vec<(Instance, Vmm, _)> = vmm::table
        .inner_join(instance::table.on(instance::id.eq(vmm::instance_id)))
        .filter(vmm::sled_id.eq(sled_id).and(vmm::time_deleted.is_null()))
        .filter(id.eq(instance::active_vmm_id).or(id.eq(instance::target_vmm_id)))
        .select((Instance::as_select(), Vmm::as_select(), clock_timestamp()))
        .load(conn)
        .await?;
    Ok(rows
        .into_iter()
        .map(|(instance, vmm, at)| InstanceSnapshot { instance, vmm: Some(vmm), now: at })
        .collect())
}

impl DataStore {
    /// Reads a VMM, even a deleted one.
    pub async fn vmm_fetch(&self, id: VmmId) -> Result<Option<Vmm>, Error> {
        Ok(self.vmms_fetch(&[id]).await?.pop())
    }

    /// Reads those of the VMMs that exist, even deleted ones.
    pub async fn vmms_fetch(&self, ids: &[VmmId]) -> Result<Vec<Vmm>, Error> {
        self.statement(async |conn| {
            Ok(vmm::table.filter(vmm::id.eq_any(ids)).select(Vmm::as_select()).load(conn).await?)
        })
        .await
    }

    /// Applies a sled's report, if it is newer than the row and the VMM has not ended.
    pub async fn vmm_report(&self, seen: &Vmm, report: &VmmReport) -> Result<UpdateOutcome, Error> {
        // A row only moves forward, so what is stale against an old reading is stale now.
        if seen.state.is_terminal() || report.generation <= seen.generation {
            return Ok(UpdateOutcome::Stale);
        }
        if self.vmm_report_swiftly(seen.sled_id, None, seen.id, report).await?.is_some() {
            return Ok(UpdateOutcome::Updated);
        }
        let Some(part) = &report.migration else {
            // A transaction, so that a saga which has been adopted is told so.
            let find = diesel::select(exists(vmm::table.find(seen.id)));
            let is_there = self.transaction(async |conn| Ok(find.get_result(conn).await?)).await?;
            return Ok(if is_there { UpdateOutcome::Stale } else { UpdateOutcome::Gone });
        };
        let state = VmmState::from(report.state);
        let reason = report.reason.as_deref().map(musher_db_model::storable);
        self.instance_transaction(seen.instance_id, async |conn| {
            lock_row(conn, seen.instance_id).await?;
            let row = vmm::table.find(seen.id);
            let Some(before) =
                row.select(vmm::state).get_result::<VmmState>(conn).await.optional()?
            else {
                return Ok(UpdateOutcome::Gone);
            };
            let updated = diesel::update(row)
                .filter(vmm::generation.lt(report.generation))
                .filter(vmm::state.ne_all(VmmState::TERMINAL))
                .set((
                    vmm::generation.eq(report.generation),
                    vmm::state.eq(state),
                    vmm::reason.eq(&reason),
                    vmm::stop_ordered.eq(report.stop_ordered),
                    vmm::migration_number.eq(part.number),
                    vmm::time_state_updated.eq(clock_timestamp()),
                ))
                .execute(conn)
                .await?;
            if updated == 0 {
                return Ok(UpdateOutcome::Stale);
            }
            migration::apply_report(conn, seen, report.generation, part).await?;
            if (before, state) == (VmmState::Rebooting, VmmState::Running) {
                let running =
                    NewEvent::new(EventKind::Running, format!("running on sled {}", seen.sled_id));
                event::record(conn, seen.instance_id, &running).await?;
            }
            Ok(UpdateOutcome::Updated)
        })
        .await
    }

    /// Fails a VMM that its sled has lost.
    ///
    /// `seen` must have been read before the sled was asked. If it was still `creating` then,
    /// the sled's ignorance proves nothing, and nothing is changed.
    pub async fn vmm_mark_lost(&self, seen: &Vmm, how: LostVmm) -> Result<UpdateOutcome, Error> {
        if !seen.state.is_on_sled() {
            return Ok(UpdateOutcome::Stale);
        }
        let reason = match how {
            LostVmm::NotListed => "the sled no longer lists its VMM",
            LostVmm::OrderRefused => "the sled no longer knew its VMM when given an order",
            LostVmm::BeforeStop => "the sled no longer knew its VMM when told to stop it",
        };
        self.instance_transaction(seen.instance_id, async |conn| {
            lock_row(conn, seen.instance_id).await?;
            let updated = diesel::update(vmm::table.find(seen.id))
                .filter(vmm::state.ne_all(VmmState::TERMINAL))
                .set((
                    vmm::state.eq(VmmState::Failed),
                    vmm::reason.eq(reason),
                    vmm::lost_before_stop.eq(how == LostVmm::BeforeStop),
                    vmm::time_state_updated.eq(clock_timestamp()),
                ))
                .execute(conn)
                .await?;
            Ok(if updated == 1 { UpdateOutcome::Updated } else { UpdateOutcome::Stale })
        })
        .await
    }

    /// The instances that link a VMM on a sled. Each comes with that VMM, even if it is its target.
    pub async fn instances_on_sled(&self, sled_id: SledId) -> Result<Vec<InstanceSnapshot>, Error> {
        self.statement(async |conn| instances_on_sled(conn, sled_id).await).await
    }

    /// The gist of each VMM that a sled has not been seen to end.
    pub async fn vmm_briefs(&self, sled_id: SledId) -> Result<Vec<VmmBrief>, Error> {
        self.statement(async |conn| {
            let live = vmm::table.filter(vmm::sled_id.eq(sled_id).and(vmm::time_deleted.is_null()));
            Ok(live.select((vmm::id, vmm::generation, vmm::state)).load(conn).await?)
        })
        .await
    }

    /// The VMMs whose users have asked for a stop.
    pub async fn vmms_unwanted(&self) -> Result<Vec<VmmId>, Error> {
        // Written out, since a bound intent would not fit the partial index.
        let unwanted = "SELECT active_vmm_id FROM instance WHERE active_vmm_id IS NOT NULL AND intent <> 'running'";
        self.statement(async |conn| Ok(Sql::new(unwanted).giving::<Uuid>().load(conn).await?)).await
    }

    /// An instance's latest VMMs, newest first.
    pub async fn vmms_of_instance(&self, id: InstanceId, limit: u32) -> Result<Vec<Vmm>, Error> {
        self.statement(async |conn| {
            let query = vmm::table.filter(vmm::instance_id.eq(id)).order(vmm::time_created.desc());
            Ok(query.limit(limit.into()).select(Vmm::as_select()).load(conn).await?)
        })
        .await
    }

    /// VMMs that are still `creating` although no saga is working on their instance.
    pub async fn vmms_orphaned(&self, limit: u32) -> Result<Vec<Vmm>, Error> {
        self.statement(async |conn| {
            let attended = saga::table
                .filter(saga::state.eq_any(SagaState::UNFINISHED))
                .filter(saga::subject_id.eq(vmm::instance_id));
            let orphans = vmm::table
                .filter(vmm::time_deleted.is_null())
                .filter(vmm::state.eq(VmmState::Creating))
                .filter(not(exists(attended)));
            Ok(orphans.select(Vmm::as_select()).limit(limit.into()).load(conn).await?)
        })
        .await
    }

    /// Up to `limit` of a sled's VMMs that have ended and are unlinked, but are not yet deleted.
    pub async fn vmms_abandoned(&self, sled_id: SledId, limit: u32) -> Result<Vec<Vmm>, Error> {
        self.statement(async |conn| {
            let query = abandoned_vmms!().filter(vmm::sled_id.eq(sled_id));
            Ok(query.select(Vmm::as_select()).limit(limit.into()).load(conn).await?)
        })
        .await
    }

    /// The sleds that have abandoned VMMs.
    pub async fn sleds_with_abandoned_vmms(&self) -> Result<Vec<SledId>, Error> {
        self.statement(async |conn| {
            Ok(abandoned_vmms!().select(vmm::sled_id).distinct().load(conn).await?)
        })
        .await
    }

    /// Deletes an abandoned VMM that its sled has removed, and frees whatever it still held.
    pub async fn vmm_reap(&self, abandoned: &Vmm) -> Result<(), Error> {
        self.transaction(async |conn| {
            lock_row(conn, abandoned.instance_id).await?;
            let row = vmm::table.find(abandoned.id).filter(vmm::time_deleted.is_null());
            diesel::update(row).set(vmm::time_deleted.eq(now)).execute(conn).await?;
            placement::release(conn, abandoned.id).await
        })
        .await
    }
}

macro_rules! abandoned_vmms {
    () => {
        vmm::table
            .inner_join(instance::table.on(instance::id.eq(vmm::instance_id)))
            .filter(vmm::time_deleted.is_null())
            .filter(vmm::state.eq_any(VmmState::TERMINAL))
            .filter(instance::active_vmm_id.is_distinct_from(vmm::id.nullable()))
            .filter(instance::target_vmm_id.is_distinct_from(vmm::id.nullable()))
    };
}
use abandoned_vmms;

/// [`VmmState::TERMINAL`], for statements that are written out.
macro_rules! terminal_states {
    () => {
        "('failed', 'destroyed', 'saga_unwound', 'retired')"
    };
}
pub(crate) use terminal_states;

#[cfg(test)]
mod tests {
    #[test]
    fn statements_list_every_terminal_state() {
        let mut listed: Vec<_> = terminal_states!().split('\'').skip(1).step_by(2).collect();
        let mut states = super::VmmState::TERMINAL.map(|state| state.to_string());
        listed.sort_unstable();
        states.sort();
        assert_eq!(listed, states);
    }
}
