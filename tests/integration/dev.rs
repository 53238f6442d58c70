//! `musher dev`, with real processes and production's timings.

use crate::harness::{Api, DevRack, eventually, musher_binary, say_skipped};
use musher_api::external::{Dataset, SledStatus};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid, User, chown};
use oxide::ClientProjectsExt;
use oxide::types::InstanceAutoRestartPolicy::BestEffort;
use oxide::types::InstanceState::{Running, Stopped};
use serde_json::Value;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Stdio};

fn pid_of(server: &Value) -> Pid {
    Pid::from_raw(server["pid"].as_i64().unwrap().try_into().unwrap())
}

/// The rack's Nexuses, agents and PostgreSQL.
fn processes(rack: &DevRack, dir: &Path) -> Vec<Pid> {
    let postmaster = fs::read_to_string(dir.join("postgres/data/postmaster.pid")).unwrap();
    let servers =
        ["nexus", "sleds"].into_iter().flat_map(|kind| rack.file[kind].as_array().unwrap());
    servers
        .map(pid_of)
        .chain([Pid::from_raw(postmaster.lines().next().unwrap().parse().unwrap())])
        .collect()
}

async fn assert_ended(pids: &[Pid]) {
    // An orphan may linger as a zombie, which has no command line.
    let has_ended = |pid| fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default().is_empty();
    eventually("every process has ended", async || pids.iter().all(has_ended)).await;
}

async fn stop_and_start_again(binary: &Path, dir: &Path, user: Option<&User>) {
    let mut rack =
        DevRack::start(binary, dir, user, &["--sleds", "2", "--sled-memory", "8 gib"]).await;
    assert_eq!(fs::metadata(dir.join("rack.json")).unwrap().permissions().mode() & 0o777, 0o600);
    let api = rack.api(0);
    for sled in rack.file["sleds"].as_array().unwrap() {
        let status: SledStatus =
            api.get(&format!("/musher/v1/sleds/{}/status", sled["id"].as_str().unwrap())).await;
        let is_there = |it: &Dataset| {
            it.ready && Path::new(&it.path).starts_with(dir) && Path::new(&it.path).is_dir()
        };
        assert!(
            status.unlocked && status.datasets.len() == 2 && status.datasets.iter().all(is_there),
            "{status:?}"
        );
    }
    let project = api.project_create("demo").await.unwrap().id;
    let (running, stopped) = (api.running_with("web", BestEffort).await, api.stopped("idle").await);
    let (vmm, pids) = (api.placement(running).await.vmm_id, processes(&rack, dir));
    assert!(rack.stop(Signal::SIGINT).success(), "{}", rack.output());
    assert_ended(&pids).await;
    assert!(!dir.join("rack.json").exists());

    let again = DevRack::start(binary, dir, user, &[]).await;
    assert_eq!(again.file["token"], rack.file["token"]);
    let api = again.api(0);
    let sleds: Vec<Value> = api.items("/v1/system/hardware/sleds").await;
    assert!(
        sleds.len() == 2 && sleds.iter().all(|sled| sled["usable_physical_ram"] == 8_u64 << 30)
    );
    assert_eq!(api.sdk.project_view().project("demo").send().await.unwrap().id, project);
    // Its guest was stopped with the rack, so it comes back in a new VMM.
    eventually("it is restarted", async || {
        ![None, vmm].contains(&api.placement(running).await.vmm_id)
    })
    .await;
    api.wait(running, Running).await;
    assert_eq!((api.state(stopped).await, api.violations().await), (Stopped, vec![]));
}

#[tokio::test]
async fn a_rack_that_is_stopped_and_started_loses_nothing_as_an_ordinary_user() {
    let home = tempfile::tempdir().unwrap();
    let (mut binary, user) = (
        musher_binary(),
        Uid::effective().is_root().then(|| User::from_name("nobody").unwrap().unwrap()),
    );
    if let Some(user) = &user {
        // The checkout may be closed to that user. `cp`, because a child forked by another test
        // could keep a descriptor of ours open, and the copy would then be too busy to run.
        assert!(Command::new("cp").arg(&binary).arg(home.path()).status().unwrap().success());
        binary = home.path().join("musher");
        chown(home.path(), Some(user.uid), Some(user.gid)).unwrap();
    }
    stop_and_start_again(&binary, &home.path().join("my rack's"), user.as_ref()).await;
}

#[tokio::test]
async fn a_rack_that_is_stopped_and_started_loses_nothing_as_root_in_a_closed_home() {
    if !Uid::effective().is_root() {
        return say_skipped("the dev rack as root", "the tests are not running as root");
    }
    let home =
        tempfile::Builder::new().permissions(Permissions::from_mode(0o700)).tempdir().unwrap();
    stop_and_start_again(&musher_binary(), &home.path().join("rack"), None).await;
    assert_eq!(fs::metadata(&home).unwrap().permissions().mode() & 0o777, 0o700);
}

#[tokio::test]
async fn killed_children_come_back_from_their_config_files_and_stop_with_the_rack() {
    let dir = tempfile::tempdir().unwrap();
    let mut rack =
        DevRack::start(&musher_binary(), dir.path(), None, &["--sleds", "1", "--nexus", "2"]).await;
    rack.api(0).project_create("demo").await.unwrap();
    let id = rack.api(1).running("web").await;
    let vmm = rack.api(1).placement(id).await.vmm_id;

    let mut replacements = Vec::new();
    for (command, server, name) in [
        ("nexus", &rack.file["nexus"][0], "nexus-0"),
        ("sled-agent", &rack.file["sleds"][0], "sled-0"),
    ] {
        kill(pid_of(server), Signal::SIGKILL).unwrap();
        eventually("dev says so", async || rack.output().contains(&format!("{name} has ended")))
            .await;
        let mut replacement = Command::new(musher_binary());
        replacement
            .args([command, "--config", server["config"].as_str().unwrap()])
            .stderr(Stdio::null());
        replacements.push(replacement.spawn().unwrap());
    }
    let (api, sim) =
        (rack.api(0), Api::new(rack.file["sleds"][0]["sim_url"].as_str().unwrap(), "none"));
    for url in [format!("{}/v1/ping", api.url), format!("{}/sim/vmms", sim.url)] {
        eventually("it is back on its port", async || api.http.get(&url).send().await.is_ok())
            .await;
    }
    assert_eq!(sim.get::<Value>("/sim/vmms").await[0]["vmm_id"], serde_json::json!(vmm));
    api.stop(id).await.unwrap();
    api.wait(id, Stopped).await;

    assert!(rack.stop(Signal::SIGTERM).success());
    assert!(replacements.iter_mut().all(|child| child.wait().unwrap().success()));
}

#[tokio::test]
async fn a_folder_holds_one_rack_and_a_killed_one_is_cleared_away() {
    let dir = tempfile::tempdir().unwrap();
    let complaint = |flags: &[&str]| {
        let mut dev = Command::new(musher_binary());
        let output =
            dev.args(["dev", "--port", "0", "--dir"]).arg(dir.path()).args(flags).output().unwrap();
        assert!(!output.status.success());
        String::from_utf8(output.stderr).unwrap()
    };
    let mut rack = DevRack::start(&musher_binary(), dir.path(), None, &["--sleds", "2"]).await;
    assert!(complaint(&[]).contains("in use by process"));
    rack.api(0).project_create("demo").await.unwrap();
    let orphans = processes(&rack, dir.path());
    rack.stop(Signal::SIGKILL);

    assert!(complaint(&["--sleds", "1"]).contains("has 2 sleds"));
    assert_ended(&orphans).await;
    let again = DevRack::start(&musher_binary(), dir.path(), None, &[]).await;
    again.api(0).running("web").await;
}
