//! A sled's storage as a whole: its pools, its keys, and what it reports.

use crate::datastore::{Conn, DbResult};
use crate::pagination::paginate;
use crate::sled::lock;
use crate::{DataStore, Page, UpdateOutcome, dataset as datasets};
use diesel::dsl::now;
use diesel::prelude::*;
use diesel_async::RunQueryDsl;
use musher_api::storage::DatasetProperties;
use musher_common::{DatasetId, Epoch, Error, ErrorKind, PoolId, SledId};
use musher_db_model::tables::{dataset, pool, sled};
use musher_db_model::{
    Dataset, DatasetKind, Pool, PoolFacts, PooledDataset, Sled, SledStorage, StorageNews,
};

/// The datasets that a pool is given when it is adopted.
const STANDARD_DATASETS: [(&str, DatasetKind); 2] =
    [("disks", DatasetKind::Disks), ("images", DatasetKind::Images)];

/// Marks a change to the storage that a locked sled should have.
pub(crate) async fn raise_generation(conn: &mut Conn, locked: &Sled) -> DbResult<()> {
    let next = sled::storage_generation.eq(locked.storage_generation.next());
    diesel::update(sled::table.find(locked.id)).set(next).execute(conn).await?;
    Ok(())
}

/// One statement, so that the datasets are exactly those of the generation that comes with them.
pub(crate) async fn read(conn: &mut Conn, id: SledId) -> DbResult<SledStorage> {
    let rows: Vec<(Sled, Option<Pool>, Option<Dataset>)> = sled::table
        .left_join(pool::table.on(pool::sled_id.eq(sled::id)))
        .left_join(dataset::table.on(dataset::pool_id.eq(pool::id)))
        .filter(sled::id.eq(id))
        .select((Sled::as_select(), Option::<Pool>::as_select(), Option::<Dataset>::as_select()))
        .load(conn)
        .await?;
    let sled = rows.first().ok_or_else(|| Error::not_found("sled", id))?.0.clone();
    let mut storage = SledStorage { sled, pools: Vec::new(), datasets: Vec::new() };
    for (pool, dataset) in rows.into_iter().filter_map(|(_, pool, dataset)| Some((pool?, dataset)))
    {
        if storage.pools.iter().all(|known| known.id != pool.id) {
            storage.pools.push(pool.clone());
        }
        storage.datasets.extend(dataset.map(|dataset| PooledDataset { dataset, pool }));
    }
    storage.datasets.sort_by_key(|it| it.dataset.id);
    Ok(storage)
}

/// Returns false if the pool is another sled's.
pub(crate) async fn adopt(
    conn: &mut Conn,
    sled_id: SledId,
    id: PoolId,
    facts: &PoolFacts,
) -> DbResult<bool> {
    let insert = diesel::insert_into(pool::table).values((
        pool::id.eq(id),
        pool::sled_id.eq(sled_id),
        facts,
    ));
    if insert.on_conflict_do_nothing().execute(conn).await? == 0 {
        return Ok(false);
    }
    for (name, kind) in STANDARD_DATASETS {
        let (name, settings) =
            (name.parse().map_err(Error::internal)?, DatasetProperties::default().try_into()?);
        datasets::insert(conn, DatasetId::random(), id, &name, kind, settings).await?;
    }
    Ok(true)
}

impl DataStore {
    /// Reads a sled with its pools and datasets.
    pub async fn sled_storage(&self, id: SledId) -> Result<SledStorage, Error> {
        self.statement(async |conn| read(conn, id).await).await
    }

    /// Records what a sled reported, and adopts its new pools. It is stale if, since `seen`, the
    /// wanted storage has changed or the agent has restarted.
    pub async fn sled_storage_record(
        &self,
        seen: &Sled,
        news: &StorageNews,
    ) -> Result<UpdateOutcome, Error> {
        self.transaction(async |conn| {
            let locked = lock(conn, seen.id).await?;
            if locked.expunged
                || (locked.storage_generation, locked.time_registered)
                    != (seen.storage_generation, seen.time_registered)
            {
                return Ok(UpdateOutcome::Stale);
            }
            let mut errors = news.errors.clone().unwrap_or_else(|| locked.storage_errors.clone());
            let mut config_changed = !news.destroyed.is_empty();
            for (id, facts) in &news.new_pools {
                if adopt(conn, seen.id, *id, facts).await? {
                    config_changed = true;
                } else {
                    let error = format!(
                        "pool {} ({id}) belongs to another sled, and is not used",
                        facts.name
                    );
                    errors.retain(|known| *known != error);
                    errors.push(error);
                }
            }
            for (id, facts) in &news.changed_pools {
                diesel::update(pool::table.find(id))
                    .set((facts, pool::time_modified.eq(now)))
                    .execute(conn)
                    .await?;
            }
            for (id, state) in &news.changed_datasets {
                diesel::update(dataset::table.find(id)).set(state).execute(conn).await?;
            }
            diesel::delete(dataset::table.filter(dataset::id.eq_any(&news.destroyed)))
                .execute(conn)
                .await?;
            diesel::delete(pool::table.filter(pool::id.eq_any(&news.dropped_pools)))
                .execute(conn)
                .await?;
            let changes = (news.keys.as_ref(), sled::storage_errors.eq(errors));
            diesel::update(sled::table.find(seen.id)).set(changes).execute(conn).await?;
            if config_changed {
                raise_generation(conn, &locked).await?;
            }
            Ok(UpdateOutcome::Updated)
        })
        .await
    }

    /// Allots a sled the epoch after its present one, and returns it.
    pub async fn sled_key_rotate(&self, id: SledId) -> Result<Epoch, Error> {
        // Chosen outside the transaction, so that repeating that does not move it on again.
        let seen = self.sled_fetch(id).await?;
        let next = seen.next_key_epoch();
        let next =
            next.ok_or_else(|| Error::new(ErrorKind::Conflict, "the sled has used every epoch"))?;
        self.transaction(async |conn| {
            // Under the rack's lock, so that its next epoch is later than this one.
            let rack = crate::quorum::lock(conn, seen.rack_id).await?;
            let locked = lock(conn, id).await?;
            locked.require_in_service()?;
            if rack.involves(id) {
                let message = "its keys come from its rack's secret: `musher rack rotate-secret` changes that";
                return Err(Error::new(ErrorKind::Conflict, message).into());
            }
            if locked.wanted_key_epoch < next {
                diesel::update(sled::table.find(id))
                    .set(sled::wanted_key_epoch.eq(next))
                    .execute(conn)
                    .await?;
                raise_generation(conn, &locked).await?;
            }
            Ok(next)
        })
        .await
    }

    /// Reads a pool.
    pub async fn pool_fetch(&self, id: PoolId) -> Result<Pool, Error> {
        self.statement(async |conn| {
            let found = pool::table.find(id).select(Pool::as_select()).get_result(conn).await;
            Ok(found.optional()?.ok_or_else(|| Error::not_found("physical disk", id))?)
        })
        .await
    }

    /// Lists the pools of one sled, or of all.
    pub async fn pool_list(
        &self,
        sled_id: Option<SledId>,
        page: &Page<PoolId>,
    ) -> Result<Vec<Pool>, Error> {
        self.statement(async |conn| {
            let mut query = pool::table.select(Pool::as_select()).into_boxed();
            if let Some(sled_id) = sled_id {
                query = query.filter(pool::sled_id.eq(sled_id));
            }
            Ok(paginate!(query, page, pool::id).load(conn).await?)
        })
        .await
    }
}
