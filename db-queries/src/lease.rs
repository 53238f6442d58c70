//! The leases by which Nexuses own sagas, and show where they are.

use crate::DataStore;
use crate::datastore::from_now;
use diesel::dsl::now;
use diesel::prelude::*;
use diesel_async::RunQueryDsl;
use musher_common::{Error, NexusId};
use musher_db_model::tables::nexus_lease;
use std::net::SocketAddr;
use std::time::Duration;

impl DataStore {
    /// Makes a Nexus's lease last for `term` from now, by the database's clock.
    pub async fn lease_renew(&self, nexus_id: NexusId, term: Duration) -> Result<(), Error> {
        self.statement(async |conn| {
            let expires = nexus_lease::time_expires.eq(from_now(term));
            diesel::insert_into(nexus_lease::table)
                .values((nexus_lease::nexus_id.eq(nexus_id), expires))
                .on_conflict(nexus_lease::nexus_id)
                .do_update()
                .set(expires)
                .execute(conn)
                .await?;
            Ok(())
        })
        .await
    }

    /// The Nexuses whose leases have not run out.
    pub async fn nexuses_leased(&self) -> Result<Vec<NexusId>, Error> {
        self.statement(async |conn| {
            Ok(nexus_lease::table
                .filter(nexus_lease::time_expires.gt(now))
                .select(nexus_lease::nexus_id)
                .load(conn)
                .await?)
        })
        .await
    }

    /// Records where agents can reach a Nexus that has a lease.
    pub async fn nexus_advertise(&self, id: NexusId, address: SocketAddr) -> Result<(), Error> {
        self.statement(async |conn| {
            let change = nexus_lease::internal_address.eq(address.to_string());
            Ok(diesel::update(
                nexus_lease::table
                    .find(id)
                    .filter(nexus_lease::internal_address.is_distinct_from(address.to_string())),
            )
            .set(change)
            .execute(conn)
            .await
            .map(drop)?)
        })
        .await
    }

    /// Those addresses, of the Nexuses that are running.
    pub async fn nexus_addresses(&self) -> Result<Vec<SocketAddr>, Error> {
        let live = nexus_lease::table.filter(nexus_lease::time_expires.gt(now));
        let texts: Vec<Option<String>> = self
            .statement(async |conn| {
                Ok(live.select(nexus_lease::internal_address).load(conn).await?)
            })
            .await?;
        Ok(texts.into_iter().filter_map(|text| text?.parse().ok()).collect())
    }
}
