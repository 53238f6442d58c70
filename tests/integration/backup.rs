//! The procedure of `docs/backup.md`, with that page's own commands.

use crate::harness::disks::{MIB, attached, blank, created};
use crate::harness::{Database, Rack, Spec, eventually, musher_binary};
use musher_sagas::SagaKind::{InstanceCreate, InstanceMigrate};
use musher_sagas::intercept::{Moment, Phase, Point, Verdict};
use oxide::types::InstanceAutoRestartPolicy::BestEffort;
use oxide::types::InstanceState::{Running, Stopped};
use reqwest::Method;
use serde_json::{Value, json};
use std::path::Path;
use uuid::Uuid;

/// Runs the page's command that begins with `start`, and gives what it printed or its complaint.
async fn documented(start: &str, more: &str, dir: &Path, url: &str) -> Result<String, String> {
    let line = include_str!("../../docs/backup.md").lines().find(|line| line.starts_with(start));
    let path = format!(
        "{}:{}",
        musher_binary().parent().unwrap().display(),
        std::env::var("PATH").unwrap()
    );
    let mut shell = tokio::process::Command::new("sh");
    shell.arg("-c").arg(format!("{} {more}", line.unwrap())).current_dir(dir);
    let output = shell.env("MUSHER_DATABASE_URL", url).env("PATH", path).output().await.unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

async fn restore(rack: &mut Rack, dir: &Path) {
    rack.stop_nexus().await;
    rack.db = Database::empty().await;
    rack.config.database_url = rack.db.url.clone();
    for command in ["pg_restore", "musher schema upgrade"] {
        documented(command, "", dir, &rack.db.url).await.unwrap();
    }
}

async fn recover(rack: &Rack, flags: &str, mut expected: Vec<(&str, Uuid)>) {
    let flags = format!("--json {flags}");
    let found =
        documented("musher admin recover", &flags, "/".as_ref(), &rack.db.url).await.unwrap();
    let found: Vec<Value> = serde_json::from_str(&found).unwrap();
    let id_of = |it: &Value| it["object_id"].as_str().unwrap().parse().unwrap();
    let mut found: Vec<_> =
        found.iter().map(|it| (it["kind"].as_str().unwrap(), id_of(it))).collect();
    found.sort();
    expected.sort();
    assert_eq!(found, expected);
}

fn copies(rack: &Rack, id: Uuid) -> usize {
    rack.sleds.iter().flat_map(|sled| sled.executing()).filter(|guest| *guest == id).count()
}

#[tokio::test]
async fn a_restore_returns_each_instance_to_its_state_and_kills_no_newer_one_unasked() {
    let mut rack = Rack::with(Spec { sleds: 3, periodic: true, ..Spec::default() }).await;
    let dir = tempfile::tempdir().unwrap();
    let run = async |start: &str, more: &str, db: &Database| {
        documented(start, more, dir.path(), &db.url).await
    };
    for name in ["data", "doomed"] {
        rack.disk_create(name, MIB, blank()).await.unwrap();
    }
    let cycled =
        rack.try_create("cycled", |body| body.disks(vec![attached("data")])).await.unwrap().id;
    rack.wait(cycled, Running).await;
    let (steady, moved) =
        (rack.running("steady").await, rack.running_with("moved", BestEffort).await);
    let (idle, steady_vmm) = (rack.stopped("idle").await, rack.placement(steady).await.vmm_id);
    rack.sagas_finished().await;
    run("pg_dump", "", &rack.db).await.unwrap();

    // All of this is lost.
    rack.stop(cycled).await.unwrap();
    rack.wait(cycled, Stopped).await;
    for id in [cycled, idle] {
        rack.start(id).await.unwrap();
        rack.wait(id, Running).await;
    }
    rack.migrated(moved).await;
    let (newer, new_disk) =
        (rack.running("newer").await, rack.disk_create("new", MIB, blank()).await.unwrap().id);
    let doomed = rack.disk_made("doomed").await.id;
    rack.disk_delete("doomed").await.unwrap();
    rack.run_task("volume_reaper").await;
    rack.run_task("abandoned_vmm_reaper").await;
    let datasets = format!("/musher/v1/sleds/{}/datasets", rack.sleds[0].id);
    let dataset =
        |name: &str| json!({ "name": format!("pool0/{name}"), "kind": "general" }).to_string();
    for name in ["lost", "lost-too"] {
        assert_eq!(rack.send(Method::POST, &datasets, dataset(name)).await.0, 201);
    }
    rack.run_task("dataset_reconciler").await;
    let rack_id = rack.items::<Value>("/v1/system/hardware/racks").await[0]["id"].take();
    let rotate = format!("/musher/v1/racks/{}/rotate-secret", rack_id.as_str().unwrap());
    assert_eq!(rack.send(Method::POST, &rotate, "").await.0, 202);
    rack.quorum_settled().await;

    let refusal = run("musher admin recover", "", &rack.db).await.unwrap_err();
    assert!(refusal.contains("a Nexus is running"), "{refusal}");
    restore(&mut rack, dir.path()).await;
    rack.sleds[1].stop().await;
    let refusal = run("musher admin recover", "", &rack.db).await.unwrap_err();
    assert!(
        refusal.contains(&rack.sleds[1].id.to_string()) && refusal.contains("--without"),
        "{refusal}"
    );
    assert_eq!([cycled, moved, idle].map(|id| copies(&rack, id)), [1; 3]);
    rack.sleds[1].start_unregistered().await;

    let mut expected = Vec::from([cycled, moved, idle].map(|id| ("guest_stopped", id)));
    expected.extend([
        ("guest_unknown", newer),
        ("volume_unknown", new_disk),
        ("volume_missing", doomed),
    ]);
    recover(&rack, "", expected).await;
    assert_eq!([cycled, moved, idle, steady, newer].map(|id| copies(&rack, id)), [0, 0, 0, 1, 1]);

    rack.start_nexus().await;
    rack.sleds[1].stop().await;
    rack.sleds[1].start().await;
    for id in [cycled, moved] {
        eventually("it runs again", async || {
            copies(&rack, id) == 1 && rack.state(id).await == Running
        })
        .await;
    }
    assert_eq!(
        (rack.state(idle).await, rack.placement(steady).await.vmm_id),
        (Stopped, steady_vmm)
    );
    rack.disk_delete("doomed").await.unwrap();
    rack.run_task("instance_watcher").await;
    let mut violations = rack.violations().await;
    violations.sort();
    assert_eq!(
        (violations, copies(&rack, newer)),
        (vec!["vmm_unknown".to_owned(), "volume_unknown".to_owned()], 1)
    );

    let expected = vec![("guest_discarded", newer), ("volume_discarded", new_disk)];
    rack.stop_nexus().await;
    recover(&rack, "--discard-unknown", expected).await;
    rack.start_nexus().await;
    assert_eq!([cycled, moved, idle, steady, newer].map(|id| copies(&rack, id)), [1, 1, 0, 1, 0]);

    // Whatever has a generation takes changes again.
    assert_eq!(rack.send(Method::POST, &datasets, dataset("later")).await.0, 201);
    eventually("the dataset is made", async || {
        rack.items::<Value>(&datasets).await.iter().all(|it| it["ready"] == true)
    })
    .await;
    rack.run_task("quorum_reconciler").await;
    rack.quorum_settled().await;
    assert_eq!(rack.send(Method::POST, &rotate, "").await.1["version"], 4);
    rack.migrated(steady).await;
    rack.delete_everything().await;
    rack.assert_nothing_held().await;
}

#[tokio::test]
async fn what_a_backup_or_the_databases_end_caught_half_done_loses_no_disk_and_sticks_nowhere() {
    let mut rack = Rack::with(Spec { sleds: 2, periodic: true, ..Spec::default() }).await;
    let dir = tempfile::tempdir().unwrap();
    rack.steer_to(0).await;
    let mut ids = Vec::new();
    for name in ["caught", "under-way", "stayed"] {
        ids.push(rack.running_with(name, BestEffort).await);
    }
    let [caught, under_way, stayed] = ids.try_into().unwrap();
    let (mut pauses, mut calls) = (Vec::new(), tokio::task::JoinSet::new());
    let before = |saga, step| Point { saga, step, phase: Phase::Action, moment: Moment::Before };
    for step in ["make_disks", "place", "register"] {
        let (api, name) = ((*rack).clone(), step.replace('_', "-"));
        pauses.push(rack.script.pause_at(before(InstanceCreate, step)));
        calls.spawn(async move {
            let made = api.try_create(&name, |body| body.disks(vec![created(&name, MIB, blank())]));
            api.wait(made.await.unwrap().id, Running).await;
        });
        pauses.last_mut().unwrap().reached().await;
    }
    rack.db.execute("UPDATE sled SET provision_policy = 'provisionable'").await;
    let api = (*rack).clone();
    pauses.push(rack.script.pause_at(before(InstanceMigrate, "register")));
    calls.spawn(async move { api.migrated(caught).await });
    pauses.last_mut().unwrap().reached().await;
    documented("pg_dump", "", dir.path(), &rack.db.url).await.unwrap();
    pauses.into_iter().for_each(|pause| pause.release(Verdict::Proceed));
    calls.join_all().await;
    rack.run_task("abandoned_vmm_reaper").await;
    let named = async |name: &str| {
        rack.get::<oxide::types::Instance>(&format!("/v1/instances/{name}?project=demo")).await.id
    };
    let (unmade, unplaced, placed) =
        (named("make-disks").await, named("place").await, named("register").await);
    let placed_vmm = rack.placement(placed).await.vmm_id;

    // One migration fails, and another is sending when the database goes.
    rack.sleds[0].control(Method::PUT, "stepping", json!({ "manual": true })).await;
    for id in [stayed, under_way] {
        assert_eq!(rack.migrate(id, json!({})).await.0, 202);
        let sending =
            format!("migration WHERE instance_id = '{id}' AND source_state = 'in_progress'");
        eventually("it is being sent", async || rack.db.count(&sending).await == 1).await;
    }
    rack.sleds[1].act(stayed, "crash").await;
    rack.wait(stayed, Running).await;
    rack.run_task("abandoned_vmm_reaper").await;
    restore(&mut rack, dir.path()).await;

    // As if the second sled had since reported its pool, and moved.
    let second = &rack.sleds[1];
    rack.db
        .execute(&format!(
            "DELETE FROM dataset WHERE pool_id IN (SELECT id FROM pool WHERE sled_id = '{0}');
             DELETE FROM pool WHERE sled_id = '{0}'; UPDATE sled SET address = 'lost' WHERE id = '{0}'",
            second.id
        ))
        .await;
    let stopped = [unmade, unplaced, caught, under_way, under_way].map(|id| ("guest_stopped", id));
    recover(&rack, &format!("--address {}={}", second.id, second.config.address), stopped.into())
        .await;
    rack.sleds[0].control(Method::PUT, "stepping", json!({ "manual": false })).await;
    rack.start_nexus().await;
    rack.sleds[1].stop().await;
    rack.sleds[1].start().await;

    for id in [unmade, unplaced] {
        assert_eq!(rack.state(id).await, Stopped);
        rack.start(id).await.unwrap();
    }
    for id in [unmade, unplaced, placed, caught, under_way, stayed] {
        eventually("it runs", async || {
            assert!(copies(&rack, id) <= 1);
            copies(&rack, id) == 1 && rack.state(id).await == Running
        })
        .await;
    }
    assert_eq!(rack.placement(placed).await.vmm_id, placed_vmm);
    assert_eq!(rack.items::<Value>("/v1/disks?project=demo").await.len(), 3);
    rack.migrated(stayed).await;
    let datasets = format!("/musher/v1/sleds/{}/datasets", rack.sleds[1].id);
    eventually("the pool is in use", async || {
        rack.items::<Value>(&datasets).await.iter().filter(|it| it["ready"] == true).count() == 2
    })
    .await;
    rack.delete_everything().await;
    rack.assert_nothing_held().await;
}

#[tokio::test]
async fn a_sled_that_joined_after_the_backup_must_be_accounted_for_and_then_leaves_the_quorum() {
    let mut rack = Rack::with(Spec { sleds: 3, periodic: true, ..Spec::default() }).await;
    let dir = tempfile::tempdir().unwrap();
    documented("pg_dump", "", dir.path(), &rack.db.url).await.unwrap();
    rack.join_sled().await.start().await;
    rack.quorum_settled().await;
    restore(&mut rack, dir.path()).await;
    let flag = format!("--without {}", rack.sleds[3].id);
    let refusal =
        documented("musher admin recover", "", dir.path(), &rack.db.url).await.unwrap_err();
    assert!(refusal.contains(&flag), "{refusal}");

    rack.sleds.pop().unwrap().stop().await;
    recover(&rack, &flag, Vec::new()).await;
    rack.start_nexus().await;
    let rack_id = rack.items::<Value>("/v1/system/hardware/racks").await[0]["id"].take();
    let path = format!("/musher/v1/racks/{}", rack_id.as_str().unwrap());
    let has_members = async |count: usize| {
        let quorum: Value = rack.get(&format!("{path}/quorum")).await;
        quorum["committed"]["members"].as_array().unwrap().len() == count
    };
    eventually("the sleds' epoch is taken over", async || has_members(4).await).await;
    assert_eq!(rack.send(Method::POST, &format!("{path}/rotate-secret"), "").await.0, 202);
    eventually("it is no member", async || has_members(3).await).await;
}
