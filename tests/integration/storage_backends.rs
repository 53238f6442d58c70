//! One suite for the three storage backends, and what only a real filesystem can show.

use crate::harness::{Answer, CommandLog, Site, ZfsPool};
use musher_api::storage::{Compression, DatasetKind, DatasetProperties, KeyState};
use musher_common::ErrorKind;
use musher_sled_agent::storage::backend::{Change, Observation, Observed, Place};
use musher_sled_agent::storage::{Directories, PoolSettings, Zfs};
use musher_sled_agent_sim::SimStorage;
use std::fs;
use std::sync::Arc;
use uuid::Uuid;

fn properties(quota: &str, reservation: &str, compression: Compression) -> DatasetProperties {
    DatasetProperties {
        quota: quota.parse().ok(),
        reservation: reservation.parse().ok(),
        compression,
    }
}

async fn look(site: &Site, name: &str) -> Option<Observed> {
    match site.backend.survey(&[site.place(name)]).await.observations.remove(0) {
        Observation::Present(observed) => Some(observed),
        Observation::Missing => None,
        Observation::Unknown(why) => panic!("{name}: {why}"),
    }
}

#[track_caller]
fn assert_blocked(answer: &Answer, name: &str, words: &str) {
    let dataset = answer.of(name);
    assert!(
        !dataset.ready && !dataset.destroyed && dataset.drift.concat().contains(words),
        "{name}: {dataset:?}"
    );
}

/// What every backend must do. `unmount` is for those that mount.
async fn suite(mut site: Site, unmount: Option<&dyn Fn(&Place)>) {
    let (backend, enforces) = (site.backend.clone(), site.backend.enforces_properties());

    // Parents are made first, whatever the order of the IDs, and then nothing more is done.
    for name in ["a/b/c", "a/b", "a", "keyed/child"] {
        site.want(name);
    }
    site.want("keyed").kind = DatasetKind::Disks;
    site.want("a").properties = properties("64M", "8M", Compression::Gzip);
    let answer = site.send().await;
    answer.assert_all_right();
    assert_eq!(
        (answer.of("a/b/c").repaired.len(), answer.of("keyed").key_epoch),
        (1, Some(site.config.key_epoch))
    );
    let again = site.send().await;
    assert!(
        again.report.datasets.iter().all(|it| it.ready && it.repaired.is_empty()),
        "{again:#?}"
    );
    let pool = &again.report.pools[0];
    assert!(pool.enforces_properties == enforces && pool.size.unwrap().as_i64() > 64 << 20);
    assert_eq!(look(&site, "a/b").await.unwrap().id, Some(*site.want("a/b").id.as_uuid()));

    // Properties follow the configuration, up and down, and drift is repaired.
    for wanted in [
        ("128M", "96M", Compression::On),
        ("16M", "4M", Compression::On),
        ("0", "0", Compression::Off),
    ] {
        let wanted = properties(wanted.0, wanted.1, wanted.2);
        site.want("a").properties = wanted;
        site.send().await.assert_all_right();
        let (seen, wanted) = (look(&site, "a").await.unwrap(), wanted.normalized());
        let expected = if enforces {
            (wanted.quota, wanted.reservation, Some(wanted.compression))
        } else {
            (None, None, None)
        };
        assert_eq!((seen.quota, seen.reservation, seen.compression), expected);
    }
    if enforces {
        backend.change(&site.place("a/b"), Change::Quota("32M".parse().ok())).await.unwrap();
        assert_eq!(site.send().await.of("a/b").repaired, ["unset its quota"]);

        // What cannot be repaired is shown for as long as it lasts, and holds up nothing else.
        site.want("a").properties = properties("", "1P", Compression::Gzip);
        for _ in 0..2 {
            let answer = site.send().await;
            assert!(
                answer.of("a").drift.concat().starts_with("cannot set its reservation to 1 PiB")
            );
            assert!(answer.of("a").ready && answer.of("a/b").ready);
        }
        assert_eq!(look(&site, "a").await.unwrap().compression, Some(Compression::Gzip));
        site.want("a").properties.reservation = None;

        let elsewhere =
            Place { path: site.root.path.with_file_name("elsewhere"), ..site.place("a/b/c") };
        backend.change(&elsewhere, Change::Mountpoint).await.unwrap();
        assert_eq!(site.send().await.of("a/b/c").repaired, ["move its mount point", "mount it"]);
    }
    if let Some(unmount) = unmount {
        unmount(&site.place("a/b/c"));
        assert_eq!(site.send().await.of("a/b/c").repaired, ["mount it"]);
        assert!(look(&site, "a/b/c").await.unwrap().mounted);
    }

    // A deleted dataset comes back, even with no word from Nexus.
    backend.destroy(&site.place("a/b/c")).await.unwrap();
    site.restart();
    site.storage.refresh().await;
    assert!(look(&site, "a/b/c").await.is_some());

    // One with our name and another ID is never touched, not even when ours is to be destroyed.
    let theirs = Uuid::new_v4();
    backend.create(&site.place("taken"), theirs, None).await.unwrap();
    site.want("taken").properties = properties("8M", "", Compression::Off);
    site.want("taken/child");
    let answer = site.send().await;
    assert_blocked(&answer, "taken", &format!("has another ID, {theirs}"));
    assert_blocked(&answer, "taken/child", "its parent is not ready");
    assert!(answer.of("a").ready && look(&site, "taken/child").await.is_none());
    site.want("taken").destroy = true;
    assert!(site.send().await.of("taken").destroyed);
    let untouched = look(&site, "taken").await.unwrap();
    assert_eq!((untouched.id, untouched.quota), (Some(theirs), None));

    // Leaving a dataset out destroys nothing, and neither does destroying its parent.
    site.config
        .datasets
        .retain(|it| !it.name.as_str().starts_with("taken") && it.name.as_str() != "keyed/child");
    site.want("keyed").destroy = true;
    assert_blocked(&site.send().await, "keyed", "cannot destroy it");
    assert!(look(&site, "keyed/child").await.is_some());
    site.want("keyed").destroy = false;
    for name in ["a", "a/b", "a/b/c"] {
        site.want(name).destroy = true;
    }
    site.send().await.assert_all_right();
    assert!(look(&site, "a").await.is_none());

    // The stored generation holds across a restart.
    site.restart();
    let (mut older, mut other) = (site.config.clone(), site.config.clone());
    older.generation = musher_common::Generation::FIRST;
    other.datasets.pop();
    for (config, words) in [(older, "later than generation 1"), (other, "other content")] {
        let error = site.storage.ensure(config).await.unwrap_err();
        assert!(
            error.kind() == ErrorKind::Conflict && error.to_string().contains(words),
            "{error}"
        );
    }
    assert!(matches!(
        site.storage.ensure(site.config.clone()).await.unwrap().keys,
        KeyState::Unlocked { .. }
    ));
}

async fn zfs_site(pool: &ZfsPool) -> (Site, CommandLog) {
    let (log, command) = CommandLog::around(pool.command());
    (Site::new(Arc::new(Zfs::new(command)), Some(pool.mountpoint("pool"))).await, log)
}

#[tokio::test]
async fn directories_pass_the_suite() {
    suite(Site::new(Arc::new(Directories), None).await, None).await;
}

#[tokio::test]
async fn the_simulator_passes_the_suite() {
    let dir = tempfile::tempdir().unwrap();
    let sim = Arc::new(SimStorage::open(dir.path()).unwrap());
    suite(Site::new(sim.clone(), None).await, Some(&|place| sim.unmount(place).unwrap())).await;
}

#[tokio::test]
async fn zfs_passes_the_suite() {
    let Some(pool) = ZfsPool::start("zfs_passes_the_suite") else { return };
    suite(
        zfs_site(&pool).await.0,
        Some(&|place| drop(pool.zfs(&format!("unmount {}", place.name)))),
    )
    .await;
}

#[tokio::test]
async fn ensuring_200_unchanged_zfs_datasets_runs_one_process() {
    let Some(pool) = ZfsPool::start("ensuring_200_unchanged_zfs_datasets_runs_one_process") else {
        return;
    };
    let (mut site, log) = zfs_site(&pool).await;
    for index in 0..200 {
        site.want(&format!("d{index}")).properties =
            properties(["", "8M"][index % 2], "", Compression::On);
    }
    log.take();
    site.send().await.assert_all_right();
    assert_eq!(log.take().len(), 201, "one look, and one create each");
    pool.zfs("create tank/musher/d0/not-ours");

    site.send().await.assert_all_right();
    let [get] = &log.take()[..] else { panic!("expected exactly one process") };
    let (options, names) = get.split_once(" tank/musher ").unwrap();
    assert!(
        options.starts_with("get -Hp -o ") && !options.contains(" -r") && !options.contains(" -d"),
        "{options}"
    );
    assert_eq!(names.split(' ').count(), 200);

    pool.zfs("set compression=lzjb tank/musher/d7");
    site.send().await.assert_all_right();
    assert_eq!(log.take()[1..], ["set compression=on tank/musher/d7"]);
}

#[tokio::test]
async fn an_overfull_zfs_dataset_is_mended_without_setting_its_quota_again() {
    let Some(pool) = ZfsPool::start("an_overfull_zfs_dataset_is_mended") else { return };
    let (mut site, _log) = zfs_site(&pool).await;
    site.want("full").properties = properties("200K", "", Compression::Off);
    site.send().await.assert_all_right();
    // ZFS lets the last allocation cross the quota, and a child's own blocks are enough.
    pool.zfs("create -o mountpoint=none tank/musher/full/child");
    let same_quota =
        site.backend.change(&site.place("full"), Change::Quota("200K".parse().ok())).await;
    assert!(same_quota.unwrap_err().to_string().contains("less than current used"));

    site.want("full").properties.compression = Compression::On;
    let answer = site.send().await;
    answer.assert_all_right();
    assert_eq!(answer.of("full").repaired, ["set its compression to on"]);
}

#[tokio::test]
async fn zfs_datasets_that_are_not_ours_or_cannot_be_mounted_spoil_no_others() {
    let Some(pool) = ZfsPool::start("zfs_datasets_that_are_not_ours_or_cannot_be_mounted") else {
        return;
    };
    let (mut site, _log) = zfs_site(&pool).await;
    site.want("fine");
    site.want("blocked").kind = DatasetKind::Disks;
    site.send().await.assert_all_right();
    // It inherits the pool's ID, which must not pass for one of its own.
    pool.zfs("create tank/musher/by-hand");
    site.want("by-hand");
    pool.zfs("unmount tank/musher/blocked");
    let stray = site.place("blocked").path.join("stray");
    fs::write(&stray, "kept").unwrap();
    let (path, zfs_dataset) = (Some(pool.mountpoint("second")), Some("absent/musher".to_owned()));
    site.settings.pools.push(PoolSettings {
        name: "second".parse().unwrap(),
        path,
        zfs_dataset,
        disk: None,
    });
    site.restart();

    let answer = site.send().await;
    assert_blocked(&answer, "by-hand", "was not made by Musher");
    assert_blocked(&answer, "blocked", "cannot mount it");
    assert!(
        answer.of("fine").ready
            && answer.report.complaints[0].starts_with("pool second: cannot create it")
    );
    assert_eq!(
        fs::read_dir(site.place("blocked").path).unwrap().count(),
        1,
        "no keyring beneath the mount"
    );
    fs::remove_file(stray).unwrap();
    assert!(site.send().await.of("blocked").ready);
}

#[tokio::test]
async fn a_directory_with_someone_elses_files_is_left_alone() {
    let mut site = Site::new(Arc::new(Directories), None).await;
    let theirs = site.place("theirs").path.join("notes");
    fs::create_dir_all(site.place("empty").path).unwrap();
    fs::create_dir_all(theirs.parent().unwrap()).unwrap();
    fs::write(&theirs, "kept").unwrap();
    site.want("empty");
    site.want("theirs");
    let answer = site.send().await;
    assert!(answer.of("empty").ready);
    assert_blocked(&answer, "theirs", "was not made by Musher");

    // Destroying a dataset follows no link out of it.
    std::os::unix::fs::symlink(theirs.parent().unwrap(), site.place("empty").path.join("link"))
        .unwrap();
    site.want("empty").destroy = true;
    site.want("theirs").destroy = true;
    let nested = site.place("empty").path.join("deep/down");
    site.backend
        .create(&Place { name: String::new(), path: nested.clone() }, Uuid::new_v4(), None)
        .await
        .unwrap();
    assert_blocked(&site.send().await, "empty", "holds another dataset");
    fs::remove_dir_all(nested).unwrap();
    assert_blocked(&site.send().await, "theirs", "was not made by Musher");
    assert!(!site.place("empty").path.exists() && fs::read(theirs).unwrap() == b"kept");
}

#[tokio::test]
async fn a_pool_whose_disk_is_not_mounted_is_not_made_again() {
    let mut site = Site::new(Arc::new(Directories), None).await;
    site.want("disks").kind = DatasetKind::Disks;
    site.send().await.assert_all_right();
    let (root, away) = (site.root.path.clone(), site.root.path.with_file_name("away"));
    fs::rename(&root, &away).unwrap();
    fs::create_dir(&root).unwrap();
    site.restart();
    assert_blocked(&site.send().await, "disks", "mount or import its disk");
    fs::remove_dir(&root).expect("nothing was written there");
    fs::rename(&away, &root).unwrap();
    site.send().await.assert_all_right();
}
