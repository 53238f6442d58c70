//! Bringing a restored database up to what its sleds have seen since. No Nexus may be running.

use crate::sql::Sql;
use crate::{DataStore, dataset as datasets, sled as sleds, storage};
use diesel::prelude::*;
use diesel_async::RunQueryDsl;
use musher_api::storage::StoredStorage;
use musher_common::{Error, Generation, InstanceId, SledId, VolumeId};
use musher_db_model::DatasetSettings;
use musher_db_model::tables::{dataset, instance, sled, volume};

/// An instance that was being created may have been in use ever since, so it must outlive its start.
const ABANDON: &str = "
    WITH spared AS (
        UPDATE vmm SET unwind_to = 'no_vmm'
        WHERE state = 'creating' AND unwind_to = 'destroyed' AND time_deleted IS NULL RETURNING 1)
    UPDATE saga SET state = 'done', generation = generation + 1, time_updated = now(),
        error = 'it was under way at a backup, and was left as it stood when that was restored'
    WHERE state IN ('running', 'unwinding')";

impl DataStore {
    /// Ends every unfinished saga without undoing it. Each has most likely succeeded since, and to
    /// resume it could only fail, and delete what it made.
    pub async fn sagas_abandon(&self) -> Result<(), Error> {
        self.statement(async |conn| Ok(Sql::new(ABANDON).execute(conn).await.map(drop)?)).await?;
        for id in self.instances_orphaned(u32::MAX).await? {
            self.instance_create_finish(id).await?;
        }
        Ok(())
    }

    /// Takes in the pools and datasets that a sled was given since, under the IDs that it has for
    /// them, and passes its generation.
    pub async fn storage_overtake(&self, id: SledId, theirs: &StoredStorage) -> Result<(), Error> {
        let Some(config) = &theirs.config else { return Ok(()) };
        self.transaction(async |conn| {
            let generation = sleds::lock(conn, id).await?.storage_generation.max(config.generation);
            for (pool_id, facts) in storage::read(conn, id).await?.news(&theirs.report).new_pools {
                storage::adopt(conn, id, pool_id, &facts).await?;
            }
            let ours = storage::read(conn, id).await?;
            for new in config.datasets.iter().filter(|it| !it.destroy) {
                let known = ours.datasets.iter().map(|it| &it.dataset);
                if known.clone().any(|it| it.id == new.id)
                    || ours.pools.iter().all(|it| it.id != new.pool_id)
                {
                    continue;
                }
                let (kind, settings) =
                    (new.kind.into(), DatasetSettings::try_from(new.properties)?);
                let Some(old) =
                    known.clone().find(|it| (it.pool_id, &it.name) == (new.pool_id, &new.name))
                else {
                    datasets::insert(conn, new.id, new.pool_id, &new.name, kind, settings).await?;
                    continue;
                };
                diesel::update(dataset::table.find(old.id))
                    .set((
                        dataset::id.eq(new.id),
                        dataset::kind.eq(kind),
                        dataset::destroy.eq(false),
                        settings,
                    ))
                    .execute(conn)
                    .await?;
                diesel::update(
                    volume::table.filter(volume::sled_id.eq(id).and(volume::dataset_id.eq(old.id))),
                )
                .set(volume::dataset_id.eq(new.id))
                .execute(conn)
                .await?;
            }
            let passed = sled::storage_generation.eq(generation.next());
            Ok(diesel::update(sled::table.find(id)).set(passed).execute(conn).await.map(drop)?)
        })
        .await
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
            diesel::update(instance::table.find(id).filter(instance::generation.le(theirs)))
                .set(instance::generation.eq(theirs.next()))
                .execute(conn)
                .await?;
            Ok(())
        })
        .await
    }
}
