//! Racks and sleds.

use crate::datastore::{Conn, DbResult};
use crate::instance::clock_timestamp;
use crate::pagination::paginate;
use crate::{DataStore, Page};
use chrono::{DateTime, Utc};
use diesel::dsl::now;
use diesel::prelude::*;
use diesel_async::RunQueryDsl;
use musher_api::external::SledInstance;
use musher_api::internal::SledRegistration;
use musher_common::{Error, InstanceId, Name, RackId, SledId};
use musher_db_model::tables::{dataset, instance, pool, project, rack, silo, sled, vmm};
use musher_db_model::{Instance, InstanceSnapshot, ProvisionPolicy, Rack, Sled, SledContact, Vmm};

/// The columns that hold what an agent says of its sled.
macro_rules! facts {
    ($new:expr) => {
        (
            sled::address.eq($new.address.to_string()),
            sled::peer_address.eq($new.peer_address.to_string()),
            sled::clock_set.eq($new.clock_set),
            sled::serial.eq(&$new.baseboard.serial),
            sled::part.eq(&$new.baseboard.part),
            sled::revision.eq(i64::from($new.baseboard.revision)),
            sled::cpus.eq(i64::from($new.cpus)),
            sled::memory_bytes.eq($new.memory),
            musher_db_model::KeyColumns::from(&$new.keys),
        )
    };
}
pub(crate) use facts;

/// Locks a sled's row, which also guards its pools and datasets.
pub(crate) async fn lock(conn: &mut Conn, id: SledId) -> DbResult<Sled> {
    let found = sled::table.find(id).select(Sled::as_select()).for_update().get_result(conn).await;
    Ok(found.optional()?.ok_or_else(|| Error::not_found("sled", id))?)
}

pub(crate) fn require_storable(new: &SledRegistration) -> Result<(), Error> {
    for (field, text) in [("serial", &new.baseboard.serial), ("part", &new.baseboard.part)] {
        if text.len() > 255 || text.contains('\0') {
            return Err(Error::invalid_value(field, "expected at most 255 bytes, without NUL"));
        }
    }
    Ok(())
}

impl DataStore {
    /// Brings a sled's record up to date. What the operator set, and what is reserved on it, stay
    /// as they are.
    pub async fn sled_register(&self, id: SledId, new: &SledRegistration) -> Result<(), Error> {
        require_storable(new)?;
        self.transaction(async |conn| {
            let afresh = (
                sled::contact.eq(SledContact::Answering),
                sled::time_registered.eq(now),
                sled::time_start_failed.eq(None::<DateTime<Utc>>),
                sled::storage_errors.eq(Vec::<String>::new()),
                sled::time_modified.eq(now),
            );
            diesel::update(sled::table.find(id)).set((facts!(new), afresh)).execute(conn).await?;
            // The sled may have rebooted since its datasets were last reported.
            let pools = pool::table.filter(pool::sled_id.eq(id)).select(pool::id);
            let datasets = dataset::table.filter(dataset::pool_id.eq_any(pools));
            diesel::update(datasets).set(dataset::reported.eq(false)).execute(conn).await?;
            Ok(())
        })
        .await
    }

    /// Reads a sled.
    pub async fn sled_fetch(&self, id: SledId) -> Result<Sled, Error> {
        self.statement(async |conn| {
            let found = sled::table.find(id).select(Sled::as_select()).get_result(conn).await;
            Ok(found.optional()?.ok_or_else(|| Error::not_found("sled", id))?)
        })
        .await
    }

    /// Lists sleds.
    pub async fn sled_list(&self, page: &Page<SledId>) -> Result<Vec<Sled>, Error> {
        self.statement(async |conn| {
            let query = sled::table.select(Sled::as_select()).into_boxed();
            Ok(paginate!(query, page, sled::id).load(conn).await?)
        })
        .await
    }

    /// Some of the sleds that would take instances if they could be reached.
    pub async fn sleds_unreachable(&self, limit: u32) -> Result<Vec<Sled>, Error> {
        self.statement(async |conn| {
            let open =
                sled::table.filter(sled::provision_policy.eq(ProvisionPolicy::Provisionable));
            let query = open.filter(sled::contact.eq(SledContact::Unreachable)).limit(limit.into());
            Ok(query.select(Sled::as_select()).load(conn).await?)
        })
        .await
    }

    /// The sleds that are expunged.
    pub async fn sleds_expunged(&self) -> Result<Vec<Sled>, Error> {
        self.statement(async |conn| {
            Ok(sled::table.filter(sled::expunged).select(Sled::as_select()).load(conn).await?)
        })
        .await
    }

    /// A rack's sleds that are in service.
    pub async fn sleds_of_rack(&self, id: RackId) -> Result<Vec<SledId>, Error> {
        self.statement(async |conn| {
            let query = sled::table.filter(sled::rack_id.eq(id)).filter(sled::expunged.eq(false));
            Ok(query.select(sled::id).load(conn).await?)
        })
        .await
    }

    /// Every sled.
    pub async fn sleds_all(&self) -> Result<Vec<Sled>, Error> {
        self.sled_list(&Page { after: None, limit: u32::MAX }).await
    }

    /// Sets whether a sled takes new instances, and returns what was set before. A change calls
    /// off its drain.
    pub async fn sled_set_provision_policy(
        &self,
        id: SledId,
        policy: ProvisionPolicy,
    ) -> Result<ProvisionPolicy, Error> {
        self.transaction(async |conn| {
            let row = sled::table.find(id);
            lock(conn, id).await?.require_in_service()?;
            let old = row.select(sled::provision_policy).get_result(conn).await?;
            if old != policy {
                let changes = (
                    sled::provision_policy.eq(policy),
                    sled::draining.eq(false),
                    sled::time_modified.eq(now),
                );
                diesel::update(row).set(changes).execute(conn).await?;
            }
            Ok(old)
        })
        .await
    }

    /// Records how a call to `seen` went, unless that is no news or its agent has since restarted.
    pub async fn sled_record_contact(
        &self,
        seen: &Sled,
        contact: SledContact,
    ) -> Result<(), Error> {
        if contact == seen.contact {
            return Ok(());
        }
        self.transaction(async |conn| {
            let row =
                sled::table.find(seen.id).filter(sled::time_registered.eq(seen.time_registered));
            diesel::update(row).set(sled::contact.eq(contact)).execute(conn).await?;
            Ok(())
        })
        .await
    }

    /// Records that a sled has just failed to register a VMM.
    pub async fn sled_record_start_failure(&self, id: SledId) -> Result<(), Error> {
        self.transaction(async |conn| {
            diesel::update(sled::table.find(id))
                .set(sled::time_start_failed.eq(now))
                .execute(conn)
                .await?;
            Ok(())
        })
        .await
    }

    /// Lists the instances whose active VMM is on a sled.
    pub async fn sled_instance_list(
        &self,
        id: SledId,
        page: &Page<InstanceId>,
    ) -> Result<Vec<SledInstance>, Error> {
        let rows: Vec<(InstanceSnapshot, Name, Name)> = self
            .statement(async |conn| {
                let query = vmm::table
                    .inner_join(instance::table.on(instance::id.eq(vmm::instance_id)))
                    .inner_join(project::table.on(project::id.eq(instance::project_id)))
                    .inner_join(silo::table.on(silo::id.eq(project::silo_id)))
                    .filter(vmm::sled_id.eq(id))
                    .filter(vmm::time_deleted.is_null())
                    .filter(vmm::id.nullable().eq(instance::active_vmm_id))
                    .select((
                        Instance::as_select(),
                        Vmm::as_select(),
                        clock_timestamp(),
                        project::name,
                        silo::name,
                    ))
                    .into_boxed();
                let rows = paginate!(query, page, vmm::instance_id).load(conn).await?;
                let nest = |(instance, vmm, at, project, silo)| {
                    (InstanceSnapshot { instance, vmm: Some(vmm), now: at }, project, silo)
                };
                Ok(rows.into_iter().map(nest).collect())
            })
            .await?;
        let view = |(snapshot, project_name, silo_name): (InstanceSnapshot, _, _)| SledInstance {
            state: snapshot.shown_state(),
            id: snapshot.instance.id,
            name: snapshot.instance.name,
            project_name,
            silo_name,
            active_sled_id: id,
            migration_id: snapshot.instance.run.target_vmm_id.map(|id| *id.as_uuid()),
            ncpus: snapshot.instance.ncpus.as_i64(),
            memory: snapshot.instance.memory_bytes.as_i64(),
            time_created: snapshot.instance.time_created,
            time_modified: snapshot.instance.time_modified,
        };
        Ok(rows.into_iter().map(view).collect())
    }

    /// Reads a rack.
    pub async fn rack_fetch(&self, id: RackId) -> Result<Rack, Error> {
        self.statement(async |conn| {
            let found = rack::table.find(id).select(Rack::as_select()).get_result(conn).await;
            Ok(found.optional()?.ok_or_else(|| Error::not_found("rack", id))?)
        })
        .await
    }

    /// Lists racks.
    pub async fn rack_list(&self, page: &Page<RackId>) -> Result<Vec<Rack>, Error> {
        self.statement(async |conn| {
            let query = rack::table.select(Rack::as_select()).into_boxed();
            Ok(paginate!(query, page, rack::id).load(conn).await?)
        })
        .await
    }
}
