//! Raising the generations of a restored database past those that its sleds have seen since.

use crate::DataStore;
use crate::sql::Sql;
use diesel::prelude::*;
use diesel_async::RunQueryDsl;
use musher_common::{Error, Generation, InstanceId, VolumeId};
use musher_db_model::tables::{instance, volume};

/// A sled's is not known without sending it a configuration. The time in milliseconds is above any
/// count of changes, and above what an earlier recovery from the same backup chose.
const STORAGE: &str = "
    UPDATE sled SET storage_generation =
        GREATEST(storage_generation + 1, (extract(epoch FROM now()) * 1000)::INT8)";

impl DataStore {
    /// Has every sled accept the storage configuration that the database holds.
    pub async fn storage_overtake(&self) -> Result<(), Error> {
        self.statement(async |conn| Ok(Sql::new(STORAGE).execute(conn).await.map(drop)?)).await
    }

    /// Puts a volume past the generation that its sled has, if it is behind.
    pub async fn volume_overtake(&self, id: VolumeId, theirs: Generation) -> Result<(), Error> {
        self.statement(async |conn| {
            diesel::update(volume::table.find(id).filter(volume::generation.lt(theirs)))
                .set((
                    volume::generation.eq(theirs.next()),
                    volume::time_modified.eq(diesel::dsl::now),
                ))
                .execute(conn)
                .await?;
            Ok(())
        })
        .await
    }

    /// Has an instance's next migration be numbered above the one that its VMM last had a part in.
    pub async fn instance_overtake(&self, id: InstanceId, theirs: Generation) -> Result<(), Error> {
        self.statement(async |conn| {
            diesel::update(instance::table.find(id).filter(instance::generation.lt(theirs)))
                .set(instance::generation.eq(theirs.next()))
                .execute(conn)
                .await?;
            Ok(())
        })
        .await
    }
}
