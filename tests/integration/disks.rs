//! Disks, snapshots and images. The contract runs on QEMU's volumes and on the simulator's.

use crate::harness::disks::*;
use crate::harness::{GIB, Rack, Spec, eventually, refusal};
use musher_api::client::outcome;
use musher_api::volume::VolumeOrigin;
use oxide::types::InstanceState::{Failed, Running, Starting, Stopped};
use oxide::types::{DiskSource, DiskState, SnapshotState};
use oxide::{
    ClientDisksExt, ClientImagesExt, ClientInstancesExt, ClientProjectsExt, ClientSnapshotsExt,
};
use reqwest::Method;
use serde_json::{Value, json};

async fn post(rack: &Rack, disk: &str, verb: &str, body: Value) -> (u16, String) {
    let (status, answer) = rack
        .send(Method::POST, &format!("/v1/disks/{disk}/{verb}?project=demo"), body.to_string())
        .await;
    (status, answer["message"].as_str().unwrap_or_default().to_owned())
}

/// One block of ones.
fn block_at(offset: u64) -> Value {
    json!({ "offset": offset, "base64_encoded_data": "////".repeat(170) + "//8=" })
}

async fn contract(mut rack: Rack) {
    rack.steer_to(0).await;
    let id = rack.disk_create("up", 4 * MIB, importing()).await.unwrap().id;
    for (verb, body, status, words) in [
        ("bulk-write", block_at(0), 400, "start its bulk writes"),
        ("bulk-write-start", json!({}), 204, ""),
        ("bulk-write", block_at(4 * MIB - 512), 204, ""),
        ("bulk-write", block_at(4 * MIB), 400, "beyond the disk's 4 MiB"),
        ("bulk-write", block_at(u64::MAX - 511), 400, "beyond"),
        ("bulk-write", block_at(7), 400, "multiple of the block size"),
        ("bulk-write", json!({ "offset": 0, "base64_encoded_data": "AAAA" }), 400, "whole blocks"),
        ("finalize", json!({}), 400, "stop its bulk writes"),
    ] {
        let answer = post(&rack, "up", verb, body).await;
        assert!(answer.0 == status && answer.1.contains(words), "{verb}: {answer:?}");
    }

    // An import goes on through a restart of the agent, and a late write does not outlast it.
    let writing = rack.datastore.volume_fetch(id.into()).await.unwrap().unwrap();
    rack.sleds[0].stop().await;
    rack.sleds[0].start().await;
    assert_eq!(post(&rack, "up", "bulk-write", block_at(0)).await.0, 204);
    assert_eq!(post(&rack, "up", "bulk-write-stop", json!({})).await.0, 204);
    assert_eq!(post(&rack, "up", "finalize", json!({ "snapshot_name": "first" })).await.0, 204);
    assert_eq!(post(&rack, "up", "bulk-write-start", json!({})).await.0, 400);
    for restart in [false, true] {
        if restart {
            rack.sleds[0].stop().await;
            rack.sleds[0].start().await;
        }
        let (client, sled_id) = (rack.sleds[0].client(), rack.sleds[0].id.as_uuid());
        let late = outcome(
            client.volume_write(sled_id, &id, writing.generation.into(), 0, vec![2; 512]).await,
        );
        assert!(late.unwrap_err().to_string().contains("409"));
        assert!(
            outcome(client.volume_ensure(sled_id, &id, &writing.config(None)).await)
                .unwrap_err()
                .to_string()
                .contains("409")
        );
    }

    // An image outlives its snapshot, and a disk its image, on another sled too.
    let snapshot = rack.snapshot_made("first").await;
    assert_eq!(
        (snapshot.state, snapshot.disk_id, *snapshot.size),
        (SnapshotState::Ready, id, 4 * MIB)
    );
    let image = rack.image_create("base", snapshot.id).await.unwrap();
    assert_eq!(rack.storage_used().await, 8 * MIB);
    rack.disk_delete("up").await.unwrap();
    rack.sdk.snapshot_delete().snapshot(snapshot.id).send().await.unwrap();
    assert_eq!(rack.storage_used().await, 4 * MIB);
    refusal(rack.disk_create("copy", MIB, of_image(image.id)).await)
        .assert_is(400, "less than the size of image \"base\", 4 MiB");
    rack.steer_to(1).await;
    rack.disk_create("copy", 6 * MIB, of_image(image.id)).await.unwrap();
    rack.sdk.image_delete().image(image.id).send().await.unwrap();
    let copy = rack.disk_made("copy").await;
    assert!(
        matches!(copy.state, DiskState::Detached) && copy.image_id == Some(image.id),
        "{copy:?}"
    );
    assert_eq!((rack.home_of(copy.id).await, rack.storage_used().await), (1, 6 * MIB));
    assert_sled_is_bare(&rack.sleds[0].config.state_dir).await;

    // A snapshot of a disk in use.
    let instance =
        rack.try_create("web", |body| body.disks(vec![attached("copy")])).await.unwrap().id;
    rack.wait(instance, Running).await;
    futures::future::join_all(["second", "third"].map(async |name| {
        rack.snapshot_create(name, "copy").await.unwrap();
        assert_eq!(rack.snapshot_made(name).await.state, SnapshotState::Ready);
    }))
    .await;
    rack.delete_everything().await;
    rack.assert_no_volumes().await;
}

fn two_sleds() -> Spec {
    Spec { sleds: 2, periodic: true, ..Spec::default() }
}

#[tokio::test]
async fn simulated_volumes_keep_the_contract() {
    contract(Rack::with(two_sleds()).await).await;
}

#[tokio::test]
async fn qemu_volumes_keep_the_contract() {
    if let Some(rack) = Rack::real("qemu_volumes_keep_the_contract", two_sleds()).await {
        contract(rack).await;
    }
}

#[tokio::test]
async fn a_disk_is_attached_to_one_stopped_instance_at_a_time() {
    let rack = Rack::new().await;
    let (web, other) = (rack.stopped("web").await, rack.stopped("other").await);
    for index in 0..13 {
        rack.disk_create(&format!("d{index}"), MIB, blank()).await.unwrap();
    }
    let (to_web, to_other) = tokio::join!(rack.attach(web, "d0"), rack.attach(other, "d0"));
    assert!(to_web.is_ok() != to_other.is_ok());
    rack.detach(if to_web.is_ok() { web } else { other }, "d0").await.unwrap();
    for index in (0..12).chain([0]) {
        let disk = rack.attach(web, &format!("d{index}")).await.unwrap();
        assert!(matches!(disk.state, DiskState::Attached(id) if id == web));
    }
    refusal(rack.attach(web, "d12").await).assert_is(400, "at most 12 disks");
    refusal(rack.detach(other, "d1").await).assert_is(400, "another instance");
    refusal(rack.disk_delete("d1").await).assert_is(400, "detach it");

    let boot_from = async |disk: Option<&str>| {
        let body =
            json!({ "ncpus": 2, "memory": GIB, "auto_restart_policy": null, "boot_disk": disk });
        let (status, answer) =
            rack.send(Method::PUT, &format!("/v1/instances/{web}"), body.to_string()).await;
        (status, answer["boot_disk_id"].clone())
    };
    assert_eq!(boot_from(Some("d12")).await.0, 400);
    assert_eq!(boot_from(Some("d1")).await, (200, json!(rack.disk("d1").await.id)));
    refusal(rack.detach(web, "d1").await).assert_is(409, "boot disk");
    rack.start(web).await.unwrap();
    assert_eq!((boot_from(None).await.0, boot_from(Some("d1")).await.0), (409, 200));
    refusal(rack.detach(web, "d2").await).assert_is(400, "stop it");
    refusal(rack.attach(web, "d12").await).assert_is(400, "stop it");
    assert_eq!(rack.sdk.instance_disk_list().instance(web).send().await.unwrap().items.len(), 12);

    rack.discard(web).await;
    rack.discard(other).await;
    assert!(matches!(rack.disk("d1").await.state, DiskState::Detached));
    refusal(rack.sdk.project_delete().project("demo").send().await).assert_is(400, "holds disk");
    rack.delete_everything().await;
    rack.assert_no_volumes().await;
}

#[tokio::test]
async fn an_instance_that_cannot_be_created_leaves_its_disks_as_they_were() {
    let rack = Rack::new().await;
    rack.disk_create("old", MIB, blank()).await.unwrap();
    rack.disk_create("importing", MIB, importing()).await.unwrap();
    let new = || created("new", MIB, blank());
    for (disks, ncpus, status, words) in [
        (vec![new(), attached("old")], 254, 507, "no sled has room"),
        (vec![new(), attached("absent")], 1, 404, "disk \"absent\""),
        (vec![new(), attached("importing")], 1, 400, "finalize its import"),
        (vec![new(), created("old", MIB, blank())], 1, 400, "already exists"),
        (vec![attached("old"), attached("old")], 1, 400, "given twice"),
        (
            (0..13).map(|index| created(&format!("d{index}"), MIB, blank())).collect(),
            1,
            400,
            "at most 12",
        ),
    ] {
        refusal(rack.try_create("web", |body| body.ncpus(ncpus).disks(disks)).await)
            .assert_is(status, words);
        assert!(matches!(rack.disk("old").await.state, DiskState::Detached));
        assert_eq!(
            (rack.storage_used().await, rack.db.count("network_interface").await),
            (2 * MIB, 0)
        );
    }
    rack.delete_everything().await;
    rack.assert_no_volumes().await;
}

#[tokio::test]
async fn space_is_charged_to_the_quota_and_to_the_pool_and_never_overdrawn() {
    let rack = Rack::with(Spec { serializable: true, ..Spec::default() }).await;
    rack.db.execute(&format!("UPDATE silo_quota SET storage_bytes = {}", 10 * MIB)).await;
    let creates =
        (0..16).map(async |index| rack.disk_create(&format!("d{index}"), MIB, blank()).await);
    let (made, refused): (Vec<_>, Vec<_>) =
        futures::future::join_all(creates).await.into_iter().partition(Result::is_ok);
    assert_eq!(made.len(), 10);
    refused
        .into_iter()
        .for_each(|it| refusal(it).assert_is(507, "quota is short of storage by 1 MiB"));

    rack.db
        .execute(&format!(
            "UPDATE silo_quota SET storage_bytes = {GIB}; UPDATE pool SET size_bytes = {}",
            12 * MIB
        ))
        .await;
    refusal(rack.disk_create("big", 3 * MIB, blank()).await)
        .assert_is(507, "by 1 MiB (3 MiB needed, 2 MiB free)");
    let dataset = &rack.db.lines("SELECT id::TEXT FROM dataset WHERE allotted_bytes > 0").await[0];
    let (status, answer) =
        rack.send(Method::DELETE, &format!("/musher/v1/datasets/{dataset}"), "").await;
    assert!(
        status == 400 && answer["message"].as_str().unwrap().contains("holds disks"),
        "{answer}"
    );
    rack.delete_everything().await;
    rack.assert_no_volumes().await;
}

#[tokio::test]
async fn an_image_is_its_projects_or_the_whole_silos() {
    let rack = Rack::new().await;
    rack.project_create("other").await.unwrap();
    rack.disk_create("disk", MIB, blank()).await.unwrap();
    let snapshot_id = rack.snapshot_create("snap", "disk").await.unwrap().id;
    let own = rack.image_create("base", snapshot_id).await.unwrap().id;
    let body = json!({ "name": "base", "description": "", "os": "", "version": "", "source": { "type": "snapshot", "id": snapshot_id } });
    assert_eq!(rack.send(Method::POST, "/v1/images?project=other", body.to_string()).await.0, 404);
    assert_eq!(rack.send(Method::POST, "/v1/images", body.to_string()).await.0, 201);
    let shared = rack.sdk.image_view().image("base").send().await.unwrap();
    assert_eq!(
        (shared.project_id, rack.sdk.image_list().send().await.unwrap().items.len()),
        (None, 1)
    );
    let disk_in_other = async |source| {
        let backend = oxide::types::DiskBackend::Distributed(source);
        rack.sdk
            .disk_create()
            .project("other")
            .body_map(|body| body.name("d").description("").size(MIB).disk_backend(backend))
            .send()
            .await
    };
    for source in [of_image(own), DiskSource::Snapshot { snapshot_id, read_only: false }] {
        refusal(disk_in_other(source).await).assert_is(404, "not found");
    }
    disk_in_other(of_image(shared.id)).await.unwrap();
}

async fn hold_copies(rack: &Rack, sled: usize, manual: bool) {
    rack.sleds[sled].control(Method::PUT, "stepping", json!({ "manual": manual })).await;
}

#[tokio::test]
async fn a_long_copy_goes_on_after_its_request_and_a_restart_and_the_start_follows_it() {
    let mut rack = Rack::with(two_sleds()).await;
    rack.steer_to(0).await;
    rack.disk_create("disk", MIB, blank()).await.unwrap();
    hold_copies(&rack, 0, true).await;
    let snapshot = rack.snapshot_create("snap", "disk").await.unwrap();
    assert_eq!(snapshot.state, SnapshotState::Creating);
    let image = rack.image_create("base", snapshot.id).await.unwrap().id;
    rack.steer_to(1).await;
    let instance = rack
        .try_create("web", |body| body.boot_disk(created("boot", MIB, of_image(image))))
        .await
        .unwrap();
    assert!(
        instance.run_state == Starting
            && matches!(rack.disk("boot").await.state, DiskState::Creating)
    );

    refusal(rack.delete(instance.id).await).assert_is(400, "which is starting");

    // What is being copied from is kept until the copy is over.
    rack.disk_delete("disk").await.unwrap();
    rack.sdk.snapshot_delete().snapshot(snapshot.id).send().await.unwrap();
    rack.sdk.image_delete().image(image).send().await.unwrap();
    rack.run_task("volume_reaper").await;
    rack.restart_nexus().await;
    hold_copies(&rack, 0, false).await;
    rack.wait(instance.id, Running).await;
    assert_eq!(rack.view(instance.id).await.time_last_auto_restarted, None);
    assert_sled_is_bare(&rack.sleds[0].config.state_dir).await;
}

#[tokio::test]
async fn a_snapshot_whose_copy_is_lost_is_faulted_and_so_is_what_was_to_come_of_it() {
    let rack = Rack::with(Spec { periodic: true, ..Spec::default() }).await;
    rack.disk_create("disk", MIB, blank()).await.unwrap();
    hold_copies(&rack, 0, true).await;
    let snapshot_id = rack.snapshot_create("snap", "disk").await.unwrap().id;
    let source = || DiskSource::Snapshot { snapshot_id, read_only: false };
    let instance = rack
        .try_create("web", |body| body.disks(vec![created("copy", MIB, source())]))
        .await
        .unwrap()
        .id;
    rack.sleds[0].control(Method::POST, "reboot", Value::Null).await;
    assert_eq!(rack.snapshot_made("snap").await.state, SnapshotState::Faulted);
    assert!(matches!(rack.disk_made("copy").await.state, DiskState::Faulted));
    rack.wait(instance, Failed).await;
    assert!(
        rack.event(instance, "start_failed")
            .await
            .contains("disk \"copy\" is faulted: its source is faulted")
    );
    refusal(rack.disk_create("another", MIB, source()).await)
        .assert_is(400, "faulted: the disk server stopped");
    rack.delete_everything().await;
    rack.assert_no_volumes().await;
}

#[tokio::test]
async fn a_sled_that_is_away_fails_what_needs_it_and_is_cleared_up_when_it_is_back() {
    let mut rack = Rack::with(Spec { sleds: 2, ..Spec::default() }).await;
    rack.steer_to(0).await;
    let instance = rack
        .try_create("web", |body| body.start(false).disks(vec![created("data", MIB, blank())]))
        .await
        .unwrap()
        .id;
    rack.sleds[0].stop().await;
    refusal(rack.disk_create("new", MIB, blank()).await).assert_is(502, "cannot be reached");
    refusal(rack.snapshot_create("snap", "data").await).assert_is(502, "cannot be reached");
    rack.steer_to(1).await;
    refusal(rack.start(instance).await).assert_is(502, "that sled holds disk \"data\"");
    assert_eq!((rack.state(instance).await, rack.storage_used().await), (Stopped, MIB));
    rack.delete_everything().await;
    rack.sleds[0].start().await;
    rack.run_task("volume_reaper").await;
    rack.assert_no_volumes().await;
}

#[tokio::test]
async fn a_volume_that_a_late_request_makes_again_is_removed_and_an_unknown_one_is_only_reported() {
    let mut rack = Rack::new().await;
    let id = rack.disk_create("disk", MIB, blank()).await.unwrap().id;
    let config = rack
        .datastore
        .volume_fetch(id.into())
        .await
        .unwrap()
        .unwrap()
        .config(Some(VolumeOrigin::Blank));
    rack.disk_delete("disk").await.unwrap();
    rack.assert_no_volumes().await;
    let late = rack.sleds[0].client().volume_ensure(rack.sleds[0].id.as_uuid(), &id, &config).await;
    assert!(outcome(late).unwrap_err().to_string().contains("was removed"));
    // A new agent does not know that.
    rack.sleds[0].stop().await;
    rack.sleds[0].start().await;
    let (sled, stranger) = (&rack.sleds[0], uuid::Uuid::new_v4());
    for id in [id, stranger] {
        sled.client().volume_ensure(sled.id.as_uuid(), &id, &config).await.unwrap();
    }
    eventually("only the stranger is left", async || {
        rack.activate("volume_watcher").await;
        let listed = sled.client().volume_list(sled.id.as_uuid()).await.unwrap();
        listed.iter().map(|volume| *volume.id.as_uuid()).eq([stranger])
    })
    .await;
    assert_eq!(rack.violations().await, ["volume_unknown"]);
}

#[tokio::test]
async fn a_frozen_disk_server_is_replaced() {
    let spec = Spec { frozen_after: std::time::Duration::from_secs(5), ..Spec::default() };
    let Some(rack) = Rack::real("a_frozen_disk_server_is_replaced", spec).await else { return };
    rack.disk_create("up", MIB, importing()).await.unwrap();
    assert_eq!(
        (
            post(&rack, "up", "bulk-write-start", json!({})).await.0,
            post(&rack, "up", "bulk-write", block_at(0)).await.0
        ),
        (204, 204)
    );
    let holder = || {
        musher_common::files::PidFile::holder(
            &rack.sleds[0].config.state_dir.join("disk-server/qemu.pid"),
        )
    };
    let frozen = holder().unwrap();
    crate::harness::processes::signal(frozen, nix::sys::signal::Signal::SIGSTOP);
    eventually("there is another", async || holder().is_some_and(|pid| pid != frozen)).await;
    eventually("it takes writes", async || {
        post(&rack, "up", "bulk-write", block_at(0)).await.0 == 204
    })
    .await;
}
