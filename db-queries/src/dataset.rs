//! The datasets that operators want. Every change raises its sled's storage generation.

use crate::datastore::{Conn, DbError, DbResult, refusal};
use crate::pagination::paginate;
use crate::sled::lock;
use crate::storage::{self, raise_generation};
use crate::{DataStore, Page};
use diesel::dsl::now;
use diesel::prelude::*;
use diesel_async::RunQueryDsl;
use musher_api::external::DatasetCreate;
use musher_api::storage::{DatasetProperties, MAX_DATASETS};
use musher_common::{DatasetId, DatasetName, Error, ErrorKind, PoolId, SledId};
use musher_db_model::tables::{dataset, pool, volume};
use musher_db_model::{DatasetKind, DatasetSettings, PooledDataset, Sled};

macro_rules! pooled {
    () => {
        dataset::table
            .inner_join(pool::table.on(pool::id.eq(dataset::pool_id)))
            .select(PooledDataset::as_select())
    };
}

pub(crate) async fn insert(
    conn: &mut Conn,
    id: DatasetId,
    pool_id: PoolId,
    name: &DatasetName,
    kind: DatasetKind,
    settings: DatasetSettings,
) -> QueryResult<usize> {
    let row = (
        dataset::id.eq(id),
        dataset::pool_id.eq(pool_id),
        dataset::name.eq(name),
        dataset::kind.eq(kind),
        settings,
    );
    diesel::insert_into(dataset::table).values(row).execute(conn).await
}

async fn fetch(conn: &mut Conn, id: DatasetId) -> DbResult<PooledDataset> {
    let found = pooled!().filter(dataset::id.eq(id)).get_result(conn).await;
    Ok(found.optional()?.ok_or_else(|| Error::not_found("dataset", id))?)
}

/// Locks a dataset's sled, and reads the dataset under that lock.
async fn lock_and_fetch(conn: &mut Conn, id: DatasetId) -> DbResult<(Sled, PooledDataset)> {
    let sled_id = fetch(conn, id).await?.pool.sled_id;
    Ok((lock(conn, sled_id).await?, fetch(conn, id).await?))
}

impl DataStore {
    /// Adds a dataset to those that a sled should have.
    pub async fn dataset_create(
        &self,
        sled_id: SledId,
        id: DatasetId,
        new: &DatasetCreate,
    ) -> Result<(), Error> {
        let settings = new.properties.try_into()?;
        let (pool_name, name) = new.name.split_first().ok_or_else(|| {
            Error::invalid_value(
                "name",
                "expected a pool's name, a slash and a name, such as pool0/scratch",
            )
        })?;
        self.transaction(async |conn| {
            let locked = lock(conn, sled_id).await?;
            locked.require_in_service()?;
            let storage = storage::read(conn, sled_id).await?;
            if storage.datasets.iter().any(|it| it.dataset.id == id) {
                return Ok(());
            }
            // A pool that was replaced leaves its name on a faulted row.
            let named = storage.pools.iter().filter(|pool| pool.facts.name.as_str() == pool_name);
            let pool = named.min_by_key(|pool| pool.facts.fault.is_some());
            let pool_id = pool.ok_or_else(|| Error::not_found("pool", pool_name))?.id;
            let mut siblings =
                storage.datasets.iter().map(|it| &it.dataset).filter(|it| it.pool_id == pool_id);
            if let Some(parent) = name.parent()
                && !siblings.any(|it| it.name == parent && !it.destroy)
            {
                return Err(refusal(format!("create its parent, \"{pool_name}/{parent}\", first")));
            }
            if storage.datasets.len() >= MAX_DATASETS {
                return Err(refusal(format!("a sled has at most {MAX_DATASETS} datasets")));
            }
            let inserted = insert(conn, id, pool_id, &name, new.kind.into(), settings).await;
            inserted.map_err(DbError::name_taken("dataset", &new.name))?;
            raise_generation(conn, &locked).await
        })
        .await
    }

    /// Reads a dataset.
    pub async fn dataset_fetch(&self, id: DatasetId) -> Result<PooledDataset, Error> {
        self.statement(async |conn| fetch(conn, id).await).await
    }

    /// Lists a sled's datasets.
    pub async fn dataset_list(
        &self,
        sled_id: SledId,
        page: &Page<DatasetId>,
    ) -> Result<Vec<PooledDataset>, Error> {
        self.statement(async |conn| {
            let query = pooled!().filter(pool::sled_id.eq(sled_id)).into_boxed();
            Ok(paginate!(query, page, dataset::id).load(conn).await?)
        })
        .await
    }

    /// Replaces a dataset's properties.
    pub async fn dataset_update(
        &self,
        id: DatasetId,
        properties: DatasetProperties,
    ) -> Result<PooledDataset, Error> {
        let settings = DatasetSettings::try_from(properties)?;
        self.transaction(async |conn| {
            let (locked, old) = lock_and_fetch(conn, id).await?;
            if old.dataset.destroy {
                let message = format!("dataset \"{}\" is being destroyed", old.full_name());
                return Err(Error::new(ErrorKind::Conflict, message).into());
            }
            if old.dataset.settings != settings {
                let changes =
                    (settings, dataset::reported.eq(false), dataset::time_modified.eq(now));
                diesel::update(dataset::table.find(id)).set(changes).execute(conn).await?;
                raise_generation(conn, &locked).await?;
            }
            fetch(conn, id).await
        })
        .await
    }

    /// Marks a dataset for its sled to destroy, unless it holds volumes or wanted children.
    pub async fn dataset_destroy(&self, id: DatasetId) -> Result<PooledDataset, Error> {
        self.transaction(async |conn| {
            let (locked, doomed) = lock_and_fetch(conn, id).await?;
            let is_child = |it: &&PooledDataset| {
                it.pool.id == doomed.pool.id
                    && it.dataset.name.parent().as_ref() == Some(&doomed.dataset.name)
            };
            let storage = storage::read(conn, locked.id).await?;
            if let Some(child) =
                storage.datasets.iter().filter(is_child).find(|it| !it.dataset.destroy)
            {
                return Err(refusal(format!(
                    "destroy its child, \"{}\", first",
                    child.full_name()
                )));
            }
            let in_use = volume::table
                .filter(volume::sled_id.eq(locked.id).and(volume::dataset_id.eq(id)))
                .filter(volume::time_deleted.is_null().and(volume::doomed.eq(false)));
            if let Some(held) =
                in_use.select(volume::id).first::<uuid::Uuid>(conn).await.optional()?
            {
                return Err(refusal(format!(
                    "it holds disks, snapshots or images, such as {held}: delete those first"
                )));
            }
            if !doomed.dataset.destroy {
                let changes = (
                    dataset::destroy.eq(true),
                    dataset::reported.eq(false),
                    dataset::time_modified.eq(now),
                );
                diesel::update(dataset::table.find(id)).set(changes).execute(conn).await?;
                raise_generation(conn, &locked).await?;
            }
            fetch(conn, id).await
        })
        .await
    }
}
