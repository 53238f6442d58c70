//! Datasets and keys across the rack: the API, the reconciler and the agents together.

use crate::harness::{Api, Rack, Sled, Spec, ZfsPool, eventually, refusal};
use futures::TryStreamExt;
use musher_api::external::{Dataset, SledStatus};
use musher_sled_agent::storage::{PoolSettings, StorageKind, StorageSettings};
use oxide::ClientSystemHardwareExt;
use oxide::types::InstanceState::Running;
use reqwest::Method;
use serde_json::{Value, json};
use std::fs;
use std::path::Path;

async fn status(rack: &Api, sled: &Sled) -> SledStatus {
    rack.get(&format!("/musher/v1/sleds/{}/status", sled.id)).await
}

async fn reconciled(rack: &Rack, sled: &Sled) -> SledStatus {
    rack.run_task("dataset_reconciler").await;
    status(rack, sled).await
}

async fn try_create(rack: &Rack, sled: &Sled, body: Value) -> (u16, Value) {
    rack.send(Method::POST, &format!("/musher/v1/sleds/{}/datasets", sled.id), body.to_string())
        .await
}

async fn create(rack: &Rack, sled: &Sled, name: &str, properties: Value) -> Dataset {
    let (code, body) =
        try_create(rack, sled, json!({"name": name, "kind": "general", "properties": properties}))
            .await;
    assert_eq!(code, 201, "{body}");
    serde_json::from_value(body).unwrap()
}

fn url(dataset: &Dataset) -> String {
    format!("/musher/v1/datasets/{}", dataset.id)
}

#[tokio::test]
async fn a_new_sleds_disk_is_adopted_and_given_its_datasets() {
    let rack = Rack::with(Spec { sleds: 2, ..Spec::default() }).await;
    let disks: Vec<_> =
        rack.sdk.physical_disk_list().limit(1).stream().try_collect().await.unwrap();
    assert_eq!(disks.len(), 2);
    for sled in &rack.sleds {
        let own = rack
            .sdk
            .sled_physical_disk_list()
            .sled_id(*sled.id.as_uuid())
            .send()
            .await
            .unwrap()
            .into_inner()
            .items;
        let viewed = rack.sdk.physical_disk_view().disk_id(own[0].id).send().await.unwrap();
        assert!(
            own.len() == 1
                && viewed.sled_id == Some(*sled.id.as_uuid())
                && !viewed.serial.is_empty()
        );

        let status = reconciled(&rack, sled).await;
        assert!(
            status.unlocked
                && status.key_epoch.map(u64::from) == Some(1)
                && status.pools[0].size.as_i64() > 0
        );
        let names: Vec<_> = status.datasets.iter().map(|it| it.name.as_str()).collect();
        assert_eq!(names, ["pool0/disks", "pool0/images"]);
        for dataset in status.datasets {
            assert!(
                dataset.ready && dataset.drift.is_empty() && dataset.key_epoch == status.key_epoch
            );
            assert!(
                Path::new(&dataset.path).is_dir()
                    && Path::new(&dataset.path).starts_with(&sled.config.state_dir)
            );
        }
    }
    assert_eq!(
        refusal(rack.sdk.physical_disk_view().disk_id(uuid::Uuid::new_v4()).send().await).status,
        404
    );

    // A run that finds nothing new writes nothing.
    let versions = "SELECT xmin::TEXT FROM sled UNION ALL SELECT xmin::TEXT FROM pool UNION ALL SELECT xmin::TEXT FROM dataset";
    let before = rack.db.lines(versions).await;
    assert_eq!(rack.run_task("dataset_reconciler").await.counts["datasets_right"], 4);
    assert_eq!(rack.db.lines(versions).await, before);
}

#[tokio::test]
async fn an_operator_creates_changes_and_destroys_a_dataset() {
    let rack = Rack::new().await;
    let sled = &rack.sleds[0];
    let first = u64::from(status(&rack, sled).await.storage_generation);
    let parent =
        create(&rack, sled, "pool0/scratch", json!({"quota": 1 << 30, "reservation": 0})).await;
    assert!(
        !parent.ready && parent.unenforced == ["quota"] && parent.properties.reservation.is_none()
    );
    let child = create(&rack, sled, "pool0/scratch/tmp", json!({})).await;
    // The reconciler has no timer in this rack, so each change has to nudge it.
    eventually("it is ready", async || rack.get::<Dataset>(&url(&parent)).await.ready).await;
    assert!(reconciled(&rack, sled).await.datasets.iter().all(|it| it.ready));

    for _ in 0..2 {
        let (code, changed) =
            rack.send(Method::PUT, &url(&parent), r#"{"compression": "on"}"#).await;
        assert_eq!((code, &changed["unenforced"]), (200, &json!(["compression"])));
    }
    assert_eq!(u64::from(status(&rack, sled).await.storage_generation), first + 3);

    fs::write(Path::new(&child.path).join("file"), "data").unwrap();
    let (code, refused) = rack.send(Method::DELETE, &url(&parent), "").await;
    assert!(code == 400 && refused["message"].as_str().unwrap().contains("pool0/scratch/tmp"));
    for dataset in [&child, &parent] {
        let (code, doomed) = rack.send(Method::DELETE, &url(dataset), "").await;
        assert_eq!((code, &doomed["destroying"]), (202, &json!(true)));
    }
    assert_eq!(reconciled(&rack, sled).await.datasets.len(), 2);
    assert!(!Path::new(&parent.path).exists());
    assert_eq!(rack.send(Method::GET, &url(&parent), "").await.0, 404);
    create(&rack, sled, "pool0/scratch", json!({})).await;
}

#[tokio::test]
async fn a_bad_dataset_is_refused_and_changes_nothing() {
    let rack = Rack::new().await;
    let sled = &rack.sleds[0];
    let before = status(&rack, sled).await.storage_generation;
    let named = |name: &str| json!({"name": name, "kind": "general"});
    let with =
        |properties: Value| json!({"name": "pool0/a", "kind": "general", "properties": properties});
    for (body, code, words) in [
        (named("pool0"), 400, "name: expected a pool's name"),
        (named("pool0/../a"), 400, "name: a name begins"),
        (named("pool0/-r"), 400, "name: a name begins"),
        (named("pool0/a\0"), 400, "name: a name holds only"),
        (named("pool0/disks"), 400, "already exists"),
        (named("pool0/a/b"), 400, "create its parent, \"pool0/a\""),
        (named("pool9/a"), 404, "pool \"pool9\""),
        (json!({"name": "pool0/a", "kind": "swap"}), 400, "kind: unknown variant"),
        (json!({"name": "pool0/a", "kind": "general", "quota": 1}), 400, "unknown field `quota`"),
        (with(json!({"quota": -1})), 400, "properties.quota"),
        (with(json!({"quota": u64::MAX})), 400, "below 2^63"),
        (with(json!({"quota": 1024, "reservation": 2048})), 400, "reservation: 2 KiB is above"),
        (with(json!({"compression": "on quota=1"})), 400, "properties.compression"),
    ] {
        let (got, answer) = try_create(&rack, sled, body.clone()).await;
        assert!(
            got == code && answer["message"].as_str().unwrap().contains(words),
            "{body}: {got} {answer}"
        );
    }
    assert_eq!(status(&rack, sled).await.storage_generation, before);
}

#[tokio::test]
async fn a_sled_takes_as_many_datasets_as_the_limit_says_and_no_more() {
    let rack = Rack::new().await;
    rack.db
        .execute(
            "INSERT INTO dataset (id, pool_id, name, kind, quota_bytes, reservation_bytes, compression)
             SELECT gen_random_uuid(), id, rpad('d' || n || '-', 120, 'x'), 'general', 9e18, 9e18, 'gzip'
             FROM pool, generate_series(1, 997) n",
        )
        .await;
    create(&rack, &rack.sleds[0], "pool0/last", json!({})).await;
    let (code, answer) =
        try_create(&rack, &rack.sleds[0], json!({"name": "pool0/more", "kind": "general"})).await;
    assert!(code == 400 && answer["message"].as_str().unwrap().contains("at most 1000"));
    // Not `run_task`, which waits for a run to outlast its job: this job may outlast every run.
    eventually("all are ready", async || rack.db.count("dataset WHERE ready").await == 1000).await;
}

#[tokio::test]
async fn a_deleted_dataset_comes_back_by_itself_though_another_sled_is_silent() {
    let rack = Rack::with(Spec { sleds: 2, periodic: true, ..Spec::default() }).await;
    let tasks: Vec<musher_api::external::Task> = rack.items("/musher/v1/tasks").await;
    assert_eq!(
        tasks.iter().find(|task| task.name == "dataset_reconciler").unwrap().period_ms,
        5000
    );
    // Calls to sleds never time out in this rack, so waiting for the silent one would hang.
    rack.sleds[0].faults(json!({"delay_ms": 3_600_000})).await;
    let pending = create(&rack, &rack.sleds[0], "pool0/pending", json!({})).await;
    // With the nudge from that spent, only the timer is left.
    let before = rack.activate("dataset_reconciler").await.number;
    let dataset = status(&rack, &rack.sleds[1]).await.datasets.remove(0);
    // One step, so that no pass sees it half-removed.
    fs::rename(&dataset.path, rack.sleds[1].config.state_dir.join("deleted")).unwrap();
    eventually("it is back", async || Path::new(&dataset.path).join(".musher-keyring").exists())
        .await;
    let tasks: Vec<musher_api::external::Task> = rack.items("/musher/v1/tasks").await;
    let runs = tasks.iter().find(|task| task.name == "dataset_reconciler").unwrap().runs_started;
    assert!(runs <= before + 3, "three periods are 15 s");

    assert_eq!(rack.get::<Dataset>(&url(&pending)).await.drift, ["awaiting its sled's report"]);
    rack.sleds[0].faults(json!({})).await;
    eventually("it is ready", async || rack.get::<Dataset>(&url(&pending)).await.ready).await;
}

#[tokio::test]
async fn drift_is_shown_until_it_is_repaired() {
    let rack = Rack::new().await;
    let sled = &rack.sleds[0];
    let path = status(&rack, sled).await.datasets.remove(0).path;
    let id_file = Path::new(&path).join(".musher-id");
    let ours = fs::read(&id_file).unwrap();
    fs::write(&id_file, uuid::Uuid::new_v4().to_string()).unwrap();
    for _ in 0..2 {
        let [disks, images] = &reconciled(&rack, sled).await.datasets[..] else { panic!() };
        assert!(!disks.ready && disks.drift[0].contains("has another ID") && images.ready);
    }
    fs::write(&id_file, ours).unwrap();
    assert!(
        reconciled(&rack, sled).await.datasets.iter().all(|it| it.ready && it.drift.is_empty())
    );

    // As after a restore of the database from a backup.
    rack.db.execute("UPDATE sled SET storage_generation = 1").await;
    fs::remove_dir_all(&path).unwrap();
    let status = reconciled(&rack, sled).await;
    assert!(Path::new(&path).exists() && status.datasets.iter().all(|it| !it.reported));
    assert!(
        status.healthy && status.storage_errors[0].contains("later than generation 1"),
        "{status:?}"
    );
}

#[tokio::test]
async fn a_locked_sled_says_why_and_takes_no_work_until_its_secret_is_back() {
    let mut rack = Rack::new().await;
    let (running, idle) = (rack.running("web").await, rack.stopped("idle").await);
    let (secret, away) = (
        rack.sleds[0].config.state_dir.join("secrets"),
        rack.sleds[0].config.state_dir.join("away"),
    );
    rack.sleds[0].stop().await;
    fs::rename(&secret, &away).unwrap();
    rack.sleds[0].start().await;
    let sled = &rack.sleds[0];
    refusal(rack.start(idle).await).assert_is(507, "unlocked");
    let locked = reconciled(&rack, sled).await;
    assert!(
        !locked.unlocked
            && locked.key_epoch.is_none()
            && locked.locked_cause.unwrap().contains("secret is missing")
    );
    assert!(locked.datasets.iter().all(|it| !it.ready) && !secret.exists());
    assert_eq!(rack.state(running).await, Running);

    // The agent refuses by itself too, in case Nexus has not heard yet.
    rack.db.execute("UPDATE sled SET locked_cause = NULL").await;
    refusal(rack.start(idle).await).assert_is(503, "the sled is locked");

    fs::rename(&away, &secret).unwrap();
    assert!(reconciled(&rack, sled).await.unlocked);
    rack.start(idle).await.unwrap();
}

#[tokio::test]
async fn rotating_a_sleds_key_moves_all_of_it_to_the_next_epoch() {
    let rack = Rack::new().await;
    let sled = &rack.sleds[0];
    let (code, rotation) =
        rack.send(Method::POST, &format!("/musher/v1/sleds/{}/rotate-key", sled.id), "").await;
    assert_eq!((code, rotation), (202, json!({"key_epoch": 2})));
    let status = reconciled(&rack, sled).await;
    assert!(
        status.key_epoch.map(u64::from) == Some(2)
            && status.datasets.iter().all(|it| it.key_epoch == status.key_epoch)
    );

    // As after a restore of the database from a backup.
    rack.db.execute("UPDATE sled SET wanted_key_epoch = 1").await;
    let rotation =
        rack.send(Method::POST, &format!("/musher/v1/sleds/{}/rotate-key", sled.id), "").await.1;
    assert_eq!(rotation, json!({"key_epoch": 3}));
}

#[tokio::test]
async fn a_pool_that_moves_to_another_sled_is_not_adopted_twice() {
    let mut rack = Rack::with(Spec { sleds: 2, ..Spec::default() }).await;
    let path = Some(rack.sleds[0].config.state_dir.join("pools/pool0"));
    rack.sleds[0].stop().await;
    rack.sleds[1].stop().await;
    rack.sleds[1].config.storage.pools =
        vec![PoolSettings { name: "moved".parse().unwrap(), path, zfs_dataset: None, disk: None }];
    rack.sleds[1].start().await;
    let status = reconciled(&rack, &rack.sleds[1]).await;
    assert!(
        status.unlocked && status.storage_errors.concat().contains("belongs to another sled"),
        "{status:?}"
    );
    assert_eq!(status.pools[0].fault.as_deref(), Some("its sled no longer reports it"));
    assert_eq!(rack.db.count("pool").await, 2);

    // The pool that it no longer has goes from the records with its last dataset.
    for dataset in &status.datasets {
        assert_eq!(rack.send(Method::DELETE, &url(dataset), "").await.0, 202);
    }
    eventually("the pool is forgotten", async || {
        reconciled(&rack, &rack.sleds[1]).await.pools.is_empty()
    })
    .await;
}

#[tokio::test]
async fn an_agent_on_zfs_or_the_simulator_applies_what_the_operator_asks() {
    let zfs = ZfsPool::start("an_agent_on_zfs_applies_what_the_operator_asks");
    let on_zfs = zfs.as_ref().map(|zfs| StorageSettings {
        kind: StorageKind::Zfs,
        zfs_command: zfs.command(),
        pools: vec![PoolSettings {
            name: "fast".parse().unwrap(),
            path: Some(zfs.mountpoint("fast")),
            zfs_dataset: Some("tank/musher".to_owned()),
            disk: None,
        }],
    });
    let pools = vec![PoolSettings {
        name: "fast".parse().unwrap(),
        path: None,
        zfs_dataset: None,
        disk: None,
    }];
    for storage in on_zfs.into_iter().chain([StorageSettings {
        kind: StorageKind::Sim,
        pools,
        ..Default::default()
    }]) {
        let mut rack = Rack::new().await;
        rack.sleds[0].stop().await;
        rack.sleds[0].config.storage = storage;
        rack.sleds[0].start().await;
        reconciled(&rack, &rack.sleds[0]).await;
        let dataset = create(
            &rack,
            &rack.sleds[0],
            "fast/logs",
            json!({"quota": 8 << 20, "compression": "gzip"}),
        )
        .await;
        let status = reconciled(&rack, &rack.sleds[0]).await;
        let right = |it: &&Dataset| it.name.starts_with("fast/") && it.ready && it.drift.is_empty();
        assert!(
            status.datasets.iter().filter(right).count() == 3 && dataset.unenforced.is_empty(),
            "{status:#?}"
        );
    }
    if let Some(zfs) = zfs {
        assert_eq!(
            zfs.zfs("get -Hp -o value quota,compression tank/musher/logs"),
            "8388608\ngzip\n"
        );
    }
}
