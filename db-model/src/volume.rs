//! Volumes, and where a new one goes.

use crate::placement::no_room;
use crate::tables::{dataset, pool, sled, volume};
use crate::{DatasetKind, ProvisionPolicy, Quota, SledContact, VolumeAccess, VolumeState};
use diesel::prelude::*;
use musher_api::volume::{VolumeConfig, VolumeOrigin};
use musher_common::{
    BlockSize, ByteCount, DatasetId, DiskSize, Error, Generation, PoolId, SiloId, SledId, VolumeId,
};
use std::collections::HashMap;

/// A volume to record.
#[derive(Clone, Copy, Debug, Insertable)]
#[diesel(table_name = volume)]
pub struct NewVolume {
    pub id: VolumeId,
    pub silo_id: SiloId,
    pub size_bytes: DiskSize,
    pub block_size: BlockSize,
    pub is_snapshot: bool,
    pub source_id: Option<VolumeId>,
}

/// One file on a sled.
#[derive(Clone, Debug, Queryable, Selectable)]
#[diesel(table_name = volume)]
pub struct Volume {
    pub id: VolumeId,
    pub silo_id: SiloId,
    pub sled_id: SledId,
    pub dataset_id: DatasetId,
    pub size_bytes: DiskSize,
    pub block_size: BlockSize,
    pub is_snapshot: bool,
    pub source_id: Option<VolumeId>,
    pub state: VolumeState,
    pub fault: Option<String>,
    pub generation: Generation,
    pub(crate) access: VolumeAccess,
    pub applied_generation: Generation,
    pub doomed: bool,
    pub time_deleted: Option<chrono::DateTime<chrono::Utc>>,
}

impl Volume {
    /// What its sled is sent.
    pub fn config(&self, origin: Option<VolumeOrigin>) -> VolumeConfig {
        VolumeConfig {
            dataset_id: self.dataset_id,
            size: self.size_bytes,
            origin,
            generation: self.generation,
            access: self.access.into(),
            clients: Default::default(),
        }
    }

    /// Fails if it is faulted. `owner` says whose it is, as in `disk "a"`.
    pub fn require_sound(&self, owner: impl std::fmt::Display) -> Result<(), Error> {
        let Some(fault) = &self.fault else { return Ok(()) };
        Err(Error::new(
            musher_common::ErrorKind::InvalidRequest,
            format!("{owner} is faulted: {fault}"),
        ))
    }
}

/// A dataset, as a place for volumes.
#[derive(Clone, Debug, Queryable, Selectable)]
#[diesel(table_name = dataset)]
pub struct Home {
    pub id: DatasetId,
    pool_id: PoolId,
    kind: DatasetKind,
    ready: bool,
    destroy: bool,
    quota_bytes: Option<i64>,
    allotted_bytes: i64,
    #[diesel(select_expression = pool::size_bytes)]
    pool_bytes: i64,
    #[diesel(select_expression = sled::id)]
    pub sled_id: SledId,
    #[diesel(select_expression = sled::contact)]
    contact: SledContact,
    #[diesel(select_expression = sled::provision_policy)]
    provision_policy: ProvisionPolicy,
    #[diesel(select_expression = sled::clock_set)]
    clock_set: bool,
}

fn short_by(need: i64, free: i64) -> String {
    let size = ByteCount::saturating;
    format!(
        "short of storage by {} ({} needed, {} free)",
        size(need.saturating_sub(free)),
        size(need),
        size(free)
    )
}

/// Picks the dataset with the most room, among `homes`, which are all of their pools' datasets.
/// A snapshot goes to its disk's sled, `beside`, even if that takes nothing else.
pub fn choose_home<'a>(
    homes: &'a [Home],
    quota: &Quota,
    size: DiskSize,
    beside: Option<SledId>,
) -> Result<&'a Home, Error> {
    let (need, unused_quota) =
        (size.as_i64(), quota.storage_bytes.as_i64() - quota.used_storage_bytes.as_i64());
    if need > unused_quota {
        let short = short_by(need, unused_quota);
        return Err(no_room(format!(
            "the silo's quota is {short}; delete something or raise the quota"
        )));
    }
    let mut allotted: HashMap<PoolId, i64> = HashMap::new();
    for home in homes {
        *allotted.entry(home.pool_id).or_default() += home.allotted_bytes;
    }
    let free = |home: &Home| {
        let in_pool = home.pool_bytes - allotted[&home.pool_id];
        home.quota_bytes.map_or(in_pool, |quota| in_pool.min(quota - home.allotted_bytes))
    };
    let suitable =
        homes.iter().filter(|home| home.ready && !home.destroy).filter(|home| match beside {
            Some(sled_id) => home.sled_id == sled_id && home.kind == DatasetKind::Images,
            None => {
                home.kind == DatasetKind::Disks
                    && home.provision_policy == ProvisionPolicy::Provisionable
                    && home.clock_set
            }
        });
    let best = suitable.min_by_key(|home| {
        let fits = free(home) >= need;
        (!fits, fits.then_some(home.contact), -free(home), home.id)
    });
    let scope = beside
        .map_or("of a provisionable sled".to_owned(), |id| format!("of the disk's sled, {id},"));
    match best {
        Some(home) if free(home) >= need => Ok(home),
        Some(home) => Err(no_room(format!(
            "no pool {scope} has room: the emptiest is {}",
            short_by(need, free(home))
        ))),
        None => Err(no_room(format!(
            "no dataset {scope} is ready, so the rack is {}",
            short_by(need, 0)
        ))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GIB: i64 = 1 << 30;

    fn home(pool_gib: i64, allotted_gib: i64) -> Home {
        Home {
            id: DatasetId::random(),
            pool_id: PoolId::random(),
            kind: DatasetKind::Disks,
            ready: true,
            destroy: false,
            quota_bytes: None,
            allotted_bytes: allotted_gib * GIB,
            pool_bytes: pool_gib * GIB,
            sled_id: SledId::random(),
            contact: SledContact::Answering,
            provision_policy: ProvisionPolicy::Provisionable,
            clock_set: true,
        }
    }

    fn choose(homes: &[Home], beside: Option<SledId>) -> Result<DatasetId, Error> {
        let (none, plenty) = (ByteCount::ZERO, ByteCount::saturating(i64::MAX));
        let quota = Quota {
            silo_id: SiloId::random(),
            cpus: 0,
            memory_bytes: none,
            storage_bytes: plenty,
            used_storage_bytes: none,
        };
        choose_home(homes, &quota, "4GiB".parse().unwrap(), beside).map(|home| home.id)
    }

    #[test]
    fn a_disk_goes_to_the_emptiest_dataset_that_can_take_it() {
        let (tight, roomy) = (home(10, 6), home(100, 0));
        assert_eq!(choose(&[tight.clone(), roomy.clone()], None), Ok(roomy.id));
        for passed_over in [
            Home { ready: false, ..roomy.clone() },
            Home { destroy: true, ..roomy.clone() },
            Home { kind: DatasetKind::Images, ..roomy.clone() },
            Home { quota_bytes: Some(3 * GIB), ..roomy.clone() },
            Home { contact: SledContact::Unreachable, ..roomy.clone() },
            Home { provision_policy: ProvisionPolicy::NonProvisionable, ..roomy.clone() },
        ] {
            assert_eq!(
                choose(&[passed_over.clone(), tight.clone()], None),
                Ok(tight.id),
                "{passed_over:?}"
            );
        }
    }

    #[test]
    fn a_snapshot_stays_on_its_sled_whose_datasets_share_their_pool() {
        let disks = home(10, 7);
        let images = Home { kind: DatasetKind::Images, allotted_bytes: 0, ..disks.clone() };
        let elsewhere = Home { kind: DatasetKind::Images, ..home(100, 0) };
        let refusal = choose(&[disks.clone(), images, elsewhere], Some(disks.sled_id))
            .unwrap_err()
            .to_string();
        assert!(
            refusal.ends_with("short of storage by 1 GiB (4 GiB needed, 3 GiB free)"),
            "{refusal}"
        );
    }
}
