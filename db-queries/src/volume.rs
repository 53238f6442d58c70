//! Volumes: their space, who may use them, and what their sleds say of them.

use crate::DataStore;
use crate::datastore::{Conn, DbError, DbResult};
use diesel::dsl::{exists, now};
use diesel::prelude::*;
use diesel_async::RunQueryDsl;
use musher_api::volume::{VolumeReport, VolumeStage};
use musher_common::{Error, SiloId, SledId, VolumeId};
use musher_db_model::tables::{dataset, image, pool, silo_quota, sled, snapshot, volume};
use musher_db_model::{
    Home, NewVolume, Quota, Volume, VolumeAccess, VolumeState, choose_home, storable,
};

/// Selects the rows of `$table` together with their volumes, as `Backed`.
macro_rules! backed {
    ($table:ident, $row:ident, $volume_id:ident) => {{
        use musher_db_model::tables::{volume, $table};
        $table::table
            .inner_join(volume::table.on(volume::id.eq($table::$volume_id)))
            .select((musher_db_model::$row::as_select(), musher_db_model::Volume::as_select()))
    }};
}
pub(crate) use backed;

/// The volumes that are still being copied from `id`.
#[diesel::dsl::auto_type]
fn copies_of(id: VolumeId) -> _ {
    let creating: VolumeState = VolumeState::Creating;
    volume::table
        .filter(volume::source_id.eq(id))
        .filter(volume::state.eq(creating))
        .filter(volume::time_deleted.is_null())
}

/// Takes the lock under which a silo's volumes come into use and go out of it.
pub(crate) async fn lock_silo(conn: &mut Conn, id: SiloId) -> DbResult<Quota> {
    Ok(silo_quota::table.find(id).select(Quota::as_select()).for_update().get_result(conn).await?)
}

async fn charge_quota(conn: &mut Conn, id: SiloId, bytes: i64) -> QueryResult<usize> {
    let used = silo_quota::used_storage_bytes;
    diesel::update(silo_quota::table.find(id)).set(used.eq(used + bytes)).execute(conn).await
}

/// Records a volume and charges it to a dataset and to `quota`, which is locked. A snapshot goes
/// `beside` its disk.
pub(crate) async fn insert(
    conn: &mut Conn,
    quota: &Quota,
    new: NewVolume,
    beside: Option<SledId>,
) -> DbResult<()> {
    let homes: Vec<Home> = dataset::table
        .inner_join(pool::table.on(pool::id.eq(dataset::pool_id)))
        .inner_join(sled::table.on(sled::id.eq(pool::sled_id)))
        .select(Home::as_select())
        .load(conn)
        .await?;
    let (home, bytes) =
        (choose_home(&homes, quota, new.size_bytes, beside)?, new.size_bytes.as_i64());
    // Under its sled's lock, the dataset is either destroyed or expunged already, or will see this volume.
    crate::sled::lock(conn, home.sled_id).await?;
    let row = dataset::table.find(home.id).filter(dataset::destroy.eq(false).and(dataset::ready));
    if diesel::update(row)
        .set(dataset::allotted_bytes.eq(dataset::allotted_bytes + bytes))
        .execute(conn)
        .await?
        == 0
    {
        return Err(DbError::LostRace);
    }
    charge_quota(conn, new.silo_id, bytes).await?;
    let place = (volume::sled_id.eq(home.sled_id), volume::dataset_id.eq(home.id));
    diesel::insert_into(volume::table).values((new, place)).execute(conn).await?;
    Ok(())
}

/// The change to `access`, under a new generation.
#[diesel::dsl::auto_type]
pub(crate) fn reopened(access: VolumeAccess) -> _ {
    let one: i64 = 1;
    (
        volume::access.eq(access),
        volume::generation.eq(volume::generation + one),
        volume::time_modified.eq(now),
    )
}

/// Serves a volume in another way, unless it is served so already.
pub(crate) async fn set_access(
    conn: &mut Conn,
    id: VolumeId,
    access: VolumeAccess,
) -> DbResult<()> {
    diesel::update(volume::table.find(id).filter(volume::access.ne(access)))
        .set(reopened(access))
        .execute(conn)
        .await?;
    Ok(())
}

/// Gives up a volume whose disk, snapshot or image was just deleted, unless another still has it.
pub(crate) async fn release(conn: &mut Conn, held: &Volume) -> DbResult<()> {
    lock_silo(conn, held.silo_id).await?;
    let by_snapshot = snapshot::table.find(held.id).filter(snapshot::time_deleted.is_null());
    let by_image =
        image::table.filter(image::volume_id.eq(held.id)).filter(image::time_deleted.is_null());
    if diesel::select(exists(by_snapshot).or(exists(by_image))).get_result(conn).await? {
        return Ok(());
    }
    let row = volume::table.find(held.id).filter(volume::doomed.eq(false));
    if diesel::update(row)
        .set((volume::doomed.eq(true), volume::time_modified.eq(now)))
        .execute(conn)
        .await?
        == 1
    {
        charge_quota(conn, held.silo_id, -held.size_bytes.as_i64()).await?;
    }
    Ok(())
}

/// Stops serving the snapshot that `copy` came from, once nothing else is being copied from it.
async fn close_source(conn: &mut Conn, copy: &Volume) -> DbResult<()> {
    match copy.source_id.filter(|_| !copy.is_snapshot) {
        Some(id) if !diesel::select(exists(copies_of(id))).get_result(conn).await? => {
            set_access(conn, id, VolumeAccess::Closed).await
        }
        Some(_) | None => Ok(()),
    }
}

impl DataStore {
    /// Reads a volume, unless its sled has removed it.
    pub async fn volume_fetch(&self, id: VolumeId) -> Result<Option<Volume>, Error> {
        self.statement(async |conn| {
            let row = volume::table.find(id).filter(volume::time_deleted.is_null());
            Ok(row.select(Volume::as_select()).get_result(conn).await.optional()?)
        })
        .await
    }

    /// Records what a volume's sled said of it.
    pub async fn volume_report(&self, seen: &Volume, report: &VolumeReport) -> Result<(), Error> {
        let ending = match &report.stage {
            _ if seen.state != VolumeState::Creating => None,
            VolumeStage::Preparing | VolumeStage::Filling => None,
            VolumeStage::Ready => Some((VolumeState::Ready, None)),
            VolumeStage::Failed { reason } => Some((VolumeState::Faulted, Some(storable(reason)))),
        };
        if ending.is_none() && report.generation <= seen.applied_generation {
            return Ok(());
        }
        self.transaction(async |conn| {
            let row = volume::table.find(seen.id);
            if let Some((state, fault)) = &ending {
                lock_silo(conn, seen.silo_id).await?;
                diesel::update(row.filter(volume::state.eq(VolumeState::Creating)))
                    .set((volume::state.eq(state), volume::fault.eq(fault)))
                    .execute(conn)
                    .await?;
                close_source(conn, seen).await?;
            }
            diesel::update(row.filter(volume::applied_generation.lt(report.generation)))
                .set(volume::applied_generation.eq(report.generation))
                .execute(conn)
                .await?;
            Ok(())
        })
        .await
    }

    /// The volumes that are being made, or whose sleds lack their latest generation.
    pub async fn volumes_unsettled(
        &self,
        sled_id: SledId,
        limit: u32,
    ) -> Result<Vec<VolumeId>, Error> {
        self.statement(async |conn| {
            let query = unsettled_volumes!()
                .filter(volume::sled_id.eq(sled_id))
                .order(volume::time_created);
            Ok(query.select(volume::id).limit(limit.into()).load(conn).await?)
        })
        .await
    }

    /// The sleds that have unsettled volumes.
    pub async fn sleds_with_unsettled_volumes(&self) -> Result<Vec<SledId>, Error> {
        self.statement(async |conn| {
            Ok(unsettled_volumes!().select(volume::sled_id).distinct().load(conn).await?)
        })
        .await
    }

    /// A sled's volumes that it has not removed.
    pub async fn volumes_on_sled(&self, sled_id: SledId) -> Result<Vec<Volume>, Error> {
        self.statement(async |conn| {
            let query = volume::table
                .filter(volume::sled_id.eq(sled_id))
                .filter(volume::time_deleted.is_null());
            Ok(query.select(Volume::as_select()).load(conn).await?)
        })
        .await
    }

    /// Reads those of the volumes that exist, even deleted ones.
    pub async fn volumes_fetch(&self, ids: &[VolumeId]) -> Result<Vec<Volume>, Error> {
        self.statement(async |conn| {
            Ok(volume::table
                .filter(volume::id.eq_any(ids))
                .select(Volume::as_select())
                .load(conn)
                .await?)
        })
        .await
    }

    /// The sleds that have doomed volumes.
    pub async fn sleds_with_doomed_volumes(&self) -> Result<Vec<SledId>, Error> {
        self.statement(async |conn| {
            let doomed =
                volume::table.filter(volume::doomed).filter(volume::time_deleted.is_null());
            Ok(doomed.select(volume::sled_id).distinct().load(conn).await?)
        })
        .await
    }

    /// A sled's doomed volumes from which nothing is being copied.
    pub async fn volumes_to_remove(
        &self,
        sled_id: SledId,
        limit: u32,
    ) -> Result<Vec<Volume>, Error> {
        self.statement(async |conn| {
            let copy = diesel::alias!(volume as copy);
            let copies = copy
                .filter(copy.field(volume::source_id).eq(volume::id.nullable()))
                .filter(copy.field(volume::state).eq(VolumeState::Creating))
                .filter(copy.field(volume::time_deleted).is_null());
            Ok(volume::table
                .filter(volume::sled_id.eq(sled_id))
                .filter(volume::doomed.and(volume::time_deleted.is_null()))
                .filter(diesel::dsl::not(exists(copies)))
                .select(Volume::as_select())
                .limit(limit.into())
                .load(conn)
                .await?)
        })
        .await
    }

    /// Deletes a doomed volume that its sled has removed, and frees its space.
    pub async fn volume_reap(&self, removed: &Volume) -> Result<(), Error> {
        self.transaction(async |conn| {
            lock_silo(conn, removed.silo_id).await?;
            let row = volume::table.find(removed.id).filter(volume::time_deleted.is_null());
            if diesel::update(row).set(volume::time_deleted.eq(now)).execute(conn).await? == 1 {
                close_source(conn, removed).await?;
                diesel::update(dataset::table.find(removed.dataset_id))
                    .set(
                        dataset::allotted_bytes
                            .eq(dataset::allotted_bytes - removed.size_bytes.as_i64()),
                    )
                    .execute(conn)
                    .await?;
            }
            Ok(())
        })
        .await
    }
}

macro_rules! unsettled_volumes {
    () => {
        volume::table
            .filter(
                volume::state
                    .eq(VolumeState::Creating)
                    .or(volume::applied_generation.lt(volume::generation)),
            )
            .filter(volume::doomed.eq(false).and(volume::state.ne(VolumeState::Faulted)))
    };
}
use unsettled_volumes;
