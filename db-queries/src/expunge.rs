//! Giving a sled up for good, and what would go with it.

use crate::instance::clock_timestamp;
use crate::{DataStore, event};
use chrono::{DateTime, TimeDelta, Utc};
use diesel::dsl::now;
use diesel::prelude::*;
use diesel::sql_types::{Nullable, Text, Uuid};
use diesel_async::RunQueryDsl;
use musher_api::external::Holding;
use musher_common::{Error, InstanceId, Name, SledId, VmmId, VolumeId};
use musher_db_model::tables::{dataset, disk, pool, sled, vmm, volume};
use musher_db_model::{EventKind, NewEvent, ProvisionPolicy, SledContact, VmmState, VolumeState};

const HOLDINGS: &str = "
    SELECT 'instance' AS kind, i.id, i.name, p.name AS project, NULL AS instance, NULL::UUID AS volume_id
    FROM vmm v JOIN instance i ON i.id = v.instance_id AND v.id IN (i.active_vmm_id, i.target_vmm_id) JOIN project p ON p.id = i.project_id
    WHERE v.sled_id = $1 AND v.time_deleted IS NULL
    UNION ALL
    SELECT 'disk', d.id, d.name, p.name, i.name, v.id
    FROM volume v JOIN disk d ON d.id = v.id JOIN project p ON p.id = d.project_id LEFT JOIN instance i ON i.id = d.instance_id
    WHERE v.sled_id = $1 AND v.time_deleted IS NULL AND d.time_deleted IS NULL
    UNION ALL
    SELECT 'snapshot', s.id, s.name, p.name, NULL, v.id
    FROM volume v JOIN snapshot s ON s.id = v.id JOIN project p ON p.id = s.project_id
    WHERE v.sled_id = $1 AND v.time_deleted IS NULL AND s.time_deleted IS NULL
    UNION ALL
    SELECT 'image', m.id, m.name, p.name, NULL, v.id
    FROM volume v JOIN image m ON m.volume_id = v.id LEFT JOIN project p ON p.id = m.owner_id
    WHERE v.sled_id = $1 AND v.time_deleted IS NULL AND m.time_deleted IS NULL
    ORDER BY 1, 4, 3";

#[derive(QueryableByName)]
struct HoldingRow {
    #[diesel(sql_type = Text)]
    kind: String,
    #[diesel(sql_type = Uuid)]
    id: uuid::Uuid,
    #[diesel(sql_type = Text)]
    name: Name,
    #[diesel(sql_type = Nullable<Text>)]
    project: Option<Name>,
    #[diesel(sql_type = Nullable<Text>)]
    instance: Option<Name>,
    #[diesel(sql_type = Nullable<Uuid>)]
    volume_id: Option<VolumeId>,
}

impl DataStore {
    /// The instances that a sled runs or is receiving, and the disks, snapshots and images that it
    /// stores.
    pub async fn sled_holdings(&self, id: SledId) -> Result<Vec<Holding>, Error> {
        Ok(self.sled_holdings_by_volume(id).await?.into_iter().map(|(_, it)| it).collect())
    }

    /// The same, each with its volume unless it is an instance.
    pub async fn sled_holdings_by_volume(
        &self,
        id: SledId,
    ) -> Result<Vec<(Option<VolumeId>, Holding)>, Error> {
        let query = diesel::sql_query(HOLDINGS).bind::<Uuid, _>(id);
        let rows: Vec<HoldingRow> =
            self.statement(async |conn| Ok(query.clone().load(conn).await?)).await?;
        let holding = |HoldingRow { kind, id, name, project, instance, volume_id }| {
            Ok((
                volume_id,
                Holding {
                    kind: kind.parse().map_err(Error::internal)?,
                    id,
                    name,
                    project,
                    instance,
                },
            ))
        };
        rows.into_iter().map(holding).collect()
    }

    /// Lets the instances of an expunged sled go on without it.
    pub async fn sled_release_vmms(&self, id: SledId) -> Result<(), Error> {
        self.statement(async |conn| {
            let held = vmm::table.filter(vmm::sled_id.eq(id)).filter(vmm::time_deleted.is_null());
            diesel::update(held)
                .set(vmm::time_held_until.eq(None::<DateTime<Utc>>))
                .execute(conn)
                .await?;
            Ok(())
        })
        .await
    }

    /// Takes a sled out of service for good, fails its VMMs and faults its volumes.
    ///
    /// Unless the sled is unreachable, its VMMs stay linked for `hold` or until they are released,
    /// so that they can be killed before their instances run elsewhere. Returns those.
    pub async fn sled_expunge(&self, id: SledId, hold: TimeDelta) -> Result<Vec<VmmId>, Error> {
        let why = format!("sled {id} was expunged");
        self.transaction(async |conn| {
            // Whatever is being placed on the sled commits before this, or sees it.
            let locked = crate::sled::lock(conn, id).await?;
            let live = vmm::table.filter(vmm::sled_id.eq(id)).filter(vmm::time_deleted.is_null());
            let held = live.filter(vmm::time_held_until.is_not_null()).select(vmm::id);
            if locked.expunged {
                return Ok(held.load(conn).await?);
            }
            let time: DateTime<Utc> = diesel::select(clock_timestamp()).get_result(conn).await?;
            let held_until = (locked.contact != SledContact::Unreachable).then_some(time + hold);
            let closed = (
                sled::provision_policy.eq(ProvisionPolicy::NonProvisionable),
                sled::draining.eq(false),
            );
            diesel::update(sled::table.find(id))
                .set((sled::expunged.eq(true), closed, sled::time_modified.eq(now)))
                .execute(conn)
                .await?;
            diesel::update(live)
                .filter(vmm::state.ne_all(VmmState::TERMINAL))
                .set((
                    vmm::state.eq(VmmState::Failed),
                    vmm::reason.eq(&why),
                    vmm::expunged.eq(true),
                    vmm::time_held_until.eq(held_until),
                    vmm::time_state_updated.eq(clock_timestamp()),
                ))
                .execute(conn)
                .await?;
            diesel::update(
                volume::table.filter(volume::sled_id.eq(id)).filter(volume::time_deleted.is_null()),
            )
            .set((volume::state.eq(VolumeState::Faulted), volume::fault.eq(&why)))
            .execute(conn)
            .await?;
            let pools = pool::table.filter(pool::sled_id.eq(id));
            diesel::update(pools)
                .set((pool::expunged.eq(true), pool::fault.eq(&why)))
                .execute(conn)
                .await?;
            diesel::update(dataset::table.filter(dataset::pool_id.eq_any(pools.select(pool::id))))
                .set(dataset::ready.eq(false))
                .execute(conn)
                .await?;
            let lost: Vec<(Option<InstanceId>, Name)> = disk::table
                .inner_join(volume::table.on(volume::id.eq(disk::id)))
                .filter(volume::sled_id.eq(id).and(volume::time_deleted.is_null()))
                .select((disk::instance_id, disk::name))
                .load(conn)
                .await?;
            for (instance_id, name) in lost {
                let Some(instance_id) = instance_id else { continue };
                let message = format!("its disk \"{name}\" was lost: {why}");
                event::record(conn, instance_id, &NewEvent::new(EventKind::DiskLost, message))
                    .await?;
            }
            Ok(held.load(conn).await?)
        })
        .await
    }
}
