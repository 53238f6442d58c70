//! The client commands, run as their user runs them.

use crate::harness::{Rack, musher_binary};
use reqwest::Method;
use serde_json::{Value, json};

struct Said {
    succeeded: bool,
    stdout: String,
    stderr: String,
}

async fn run(rack: &Rack, token: &str, line: &str) -> Said {
    let mut command = tokio::process::Command::new(musher_binary());
    command.args(line.split(' ')).env("MUSHER_HOST", &rack.url).env("MUSHER_TOKEN", token);
    let output = command.output().await.unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Said {
        succeeded: output.status.success(),
        stdout: text(output.stdout),
        stderr: text(output.stderr),
    }
}

async fn musher(rack: &Rack, line: &str) -> Said {
    run(rack, rack.token.expose(), line).await
}

#[tokio::test]
async fn every_command_prints_a_table_or_json() {
    let rack = Rack::new().await;
    let rack_id = rack.sleds[0].config.rack_id;
    let changes = [
        ("project create lab --description a\u{1b}[2J\tb", r"a\u{1b}[2J\tb"),
        ("project update lab --name works", "works"),
        ("project delete works", "deleted project works"),
        ("instance create web --project demo --ncpus 2 --memory 2gib --no-start", "stopped"),
        (
            "instance update web --project demo --memory 4G --auto-restart-policy never",
            "2      4 GiB",
        ),
        ("instance start web --project demo --wait", "running"),
        ("instance reboot web --project demo --wait", "running"),
        ("instance stop web --project demo --wait", "stopped"),
        ("instance create db --project demo --wait", "running"),
        ("instance force-stop db --project demo --wait", "stopped"),
        ("instance delete db --project demo", "deleted instance db"),
        ("instance start web --project demo", "web"),
        ("dataset create pool0/logs --sled sled-0 --quota 2G", "cannot enforce quota"),
        (
            "dataset update pool0/logs --sled sled-0 --quota none --reservation 1G",
            "cannot enforce reservation\n",
        ),
        ("dataset create pool0/tmp --sled sled-0", "general"),
        ("dataset destroy pool0/tmp --sled sled-0 --yes", "being destroyed"),
        ("sled rotate-key sled-0", "epoch 2"),
        ("quota update --cpus 12 --memory 1TiB", "12     1 TiB"),
        (
            "sled set-provision-policy sled-0 non_provisionable",
            "is non_provisionable; it was provisionable",
        ),
    ];
    let views = [
        ("ping", "answers"),
        ("user view", "admin"),
        ("project list", "demo"),
        ("project view demo", "demo"),
        ("instance wait web --project demo --state running", "running"),
        ("instance list --project demo", "web   running"),
        ("instance view web --project demo", "restart policy:  never"),
        ("instance events web --project demo", "its guest shut down when asked"),
        ("instance placement web --project demo", &rack.sleds[0].id.to_string()),
        ("sled list", "sled-0"),
        ("sled view sled-0", "non_provisionable"),
        ("sled status sled-0", "4 GiB of 256 GiB"),
        ("sled instances sled-0", "demo     web"),
        ("dataset list", "pool0/images"),
        ("dataset view pool0/logs --sled sled-0", "reservation:  1 GiB"),
        ("physical-disk list --sled sled-0", &rack.sleds[0].id.to_string()),
        ("rack list", &rack_id.to_string()),
        (&format!("rack view {rack_id}"), &rack_id.to_string()),
        ("quota view", "1 TiB"),
        ("utilization view", "2 of 12"),
        ("admin tasks", "sleds_listed=1"),
        ("admin activate instance_updater", "activated"),
        ("admin sagas --state done", "instance_start"),
        ("admin instance web --project demo", "destroyed  "),
        ("admin check", "no violations"),
    ];
    for (line, expected) in changes.iter().chain(&views) {
        let said = musher(&rack, line).await;
        assert!(
            said.succeeded && said.stdout.contains(expected),
            "{line}:\n{}{}",
            said.stdout,
            said.stderr
        );
    }
    for (line, _) in views {
        let said = musher(&rack, &format!("{line} --json")).await;
        assert!(
            serde_json::from_str::<Value>(&said.stdout).is_ok(),
            "{line}:\n{}{}",
            said.stdout,
            said.stderr
        );
    }
    let minted = musher(&rack, &format!("admin token --database-url {}", rack.db.url)).await;
    assert!(run(&rack, &minted.stdout, "user view").await.succeeded);
}

#[tokio::test]
async fn a_failure_is_explained_on_standard_error_with_a_non_zero_status() {
    let rack = Rack::new().await;
    rack.running("web").await;
    rack.db.execute("UPDATE sled SET cpus = 1").await;
    for (line, expected) in [
        ("project create demo", "already exists: project \"demo\" (HTTP 400)"),
        ("instance view db --project demo", "not found: instance \"db\""),
        ("instance create db --project demo", "short of vCPUs by 2"),
        (
            "instance wait web --project demo --state stopped --timeout-secs 0",
            "still running, not stopped",
        ),
        ("sled view sled-9", "no sled has the ID or serial"),
        ("dataset destroy pool0/disks --sled sled-0", "add --yes"),
        ("admin check", "violations found: 1"),
    ] {
        let said = musher(&rack, line).await;
        assert!(!said.succeeded && said.stderr.contains(expected), "{line}: {}", said.stderr);
    }
    assert!(run(&rack, "wrong", "project list").await.stderr.contains("HTTP 401"));
}

#[tokio::test]
async fn start_with_wait_shows_each_state_and_why_it_failed() {
    let rack = Rack::new().await;
    let (sled, id) = (&rack.sleds[0], rack.running("web").await);
    rack.stop(id).await.unwrap();
    sled.control(Method::PUT, "stepping", json!({"manual": true})).await;
    for (action, succeeds, last_words) in
        [("step", true, "web: running after"), ("crash", false, "crashed (simulated)")]
    {
        rack.force_stop(id).await;
        rack.wait(id, oxide::types::InstanceState::Stopped).await;
        let (said, ()) =
            tokio::join!(musher(&rack, "instance start web --project demo --wait"), async {
                crate::harness::eventually("the guest boots", async || sled.guests().await == [id])
                    .await;
                sled.act(id, action).await;
            });
        assert!(
            said.succeeded == succeeds && said.stderr.contains(last_words),
            "{action}: {}",
            said.stderr
        );
    }
}
