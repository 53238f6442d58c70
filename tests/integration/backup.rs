//! The procedure of `docs/backup.md`, with that page's own commands.

use crate::harness::disks::{MIB, attached, blank};
use crate::harness::{Database, Rack, Spec, eventually, musher_binary};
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

    rack.stop_nexus().await;
    rack.db = Database::empty().await;
    rack.config.database_url = rack.db.url.clone();
    for command in ["pg_restore", "musher schema upgrade"] {
        run(command, "", &rack.db).await.unwrap();
    }
    rack.sleds[1].stop().await;
    let refusal = run("musher admin recover", "", &rack.db).await.unwrap_err();
    assert!(
        refusal.contains(&rack.sleds[1].id.to_string()) && refusal.contains("--without"),
        "{refusal}"
    );
    assert_eq!([cycled, moved, idle].map(|id| copies(&rack, id)), [1; 3]);
    rack.sleds[1].start_unregistered().await;

    let recover = async |rack: &Rack, flag: &str, mut expected: Vec<(&str, Uuid)>| {
        let found = run("musher admin recover", &format!("--json {flag}"), &rack.db).await.unwrap();
        let found: Vec<Value> = serde_json::from_str(&found).unwrap();
        let pair = |it: &Value| {
            (
                it["kind"].as_str().unwrap().to_owned(),
                it["object_id"].as_str().unwrap().parse().unwrap(),
            )
        };
        let mut found: Vec<(String, Uuid)> = found.iter().map(pair).collect();
        found.sort();
        expected.sort();
        assert_eq!(Vec::from_iter(found.iter().map(|(kind, id)| (&**kind, *id))), expected);
    };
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
    recover(&rack, "--discard-unknown", expected).await;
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
