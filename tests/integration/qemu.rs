//! Instances under real QEMU, through the API.

use crate::harness::{DevRack, Rack, Spec, eventually, musher_binary, test_guest};
use musher_common::files::PidFile;
use musher_sled_agent::Backend;
use musher_sled_agent::qemu::QemuSettings;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use oxide::types::InstanceAutoRestartPolicy::{BestEffort, Never};
use oxide::types::InstanceState::{Failed, Running, Stopped};
use std::fs;
use std::path::Path;
use std::time::Duration;
use uuid::Uuid;

async fn qemu_rack(settings: QemuSettings, spec: Spec) -> Rack {
    let mut rack = Rack::with(spec).await;
    rack.sleds[0].stop().await;
    rack.sleds[0].config.backend = Backend::Qemu(settings);
    rack.sleds[0].start().await;
    rack
}

/// The one QEMU of the sled whose state is in `state_dir`.
fn qemu_of(state_dir: &Path) -> Pid {
    let guests: Vec<_> = fs::read_dir(state_dir.join("guests"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    let [guest] = &guests[..] else { panic!("{guests:?}") };
    Pid::from_raw(PidFile::holder(&guest.join("qemu.pid")).unwrap().cast_signed())
}

async fn assert_nothing_left(state_dir: &Path, pid: Pid) {
    assert_eq!(fs::read_dir(state_dir.join("guests")).unwrap().count(), 0);
    eventually("QEMU is gone", async || {
        fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default().is_empty()
    })
    .await;
}

#[tokio::test]
async fn a_real_guest_boots_in_a_sandbox_and_shuts_down_when_asked() {
    let Some(settings) = test_guest("a_real_guest_boots") else { return };
    let rack = qemu_rack(settings, Spec::default()).await;
    let (id, state_dir) = (rack.running("web").await, &rack.sleds[0].config.state_dir);
    rack.console_shows(id, "guest is up").await;
    let pid = qemu_of(state_dir);
    assert!(fs::read_to_string(format!("/proc/{pid}/status")).unwrap().contains("Seccomp:\t2"));
    let command_line = fs::read_to_string(format!("/proc/{pid}/cmdline")).unwrap();
    assert!(
        command_line.contains("-smp\x002\0-m\x001024M") && !command_line.contains("\0web"),
        "{command_line}"
    );

    // The kill deadline never comes in this rack.
    rack.stop(id).await.unwrap();
    rack.wait(id, Stopped).await;
    assert_eq!(rack.event(id, "stopped").await, "its guest shut down when asked");
    assert_nothing_left(state_dir, pid).await;
}

#[tokio::test]
async fn a_killed_qemu_is_replaced_and_a_frozen_one_can_be_force_stopped() {
    let Some(settings) = test_guest("a_killed_qemu_is_replaced") else { return };
    let rack = qemu_rack(settings, Spec::default()).await;
    let (id, state_dir) =
        (rack.running_with("web", BestEffort).await, &rack.sleds[0].config.state_dir);
    let first = rack.placement(id).await.vmm_id;
    // No task runs on a timer in this rack, so nothing here waits for a poll.
    kill(qemu_of(state_dir), Signal::SIGKILL).unwrap();
    eventually("it has a new VMM", async || {
        ![None, first].contains(&rack.placement(id).await.vmm_id)
    })
    .await;
    rack.wait(id, Running).await;
    assert!(rack.event(id, "failed").await.contains("QEMU ended with signal: 9"));

    let pid = qemu_of(state_dir);
    kill(pid, Signal::SIGSTOP).unwrap();
    assert_eq!(rack.force_stop(id).await, 202);
    rack.wait(id, Stopped).await;
    assert_nothing_left(state_dir, pid).await;
}

#[tokio::test]
async fn a_frozen_or_unstartable_qemu_fails_its_instance_with_the_reason() {
    let Some(settings) = test_guest("a_frozen_or_unstartable_qemu") else { return };
    let fails_with = async |rack: &Rack, id: Uuid, words: &str| {
        rack.wait(id, Failed).await;
        let why = rack.event(id, "failed").await;
        assert!(why.contains(words), "{why}");
        assert_eq!(fs::read_dir(rack.sleds[0].config.state_dir.join("guests")).unwrap().count(), 0);
    };
    for (settings, words) in [
        (
            QemuSettings {
                extra_args: vec!["-device".into(), "absent".into()],
                ..settings.clone()
            },
            "'absent' is not a valid device",
        ),
        (
            QemuSettings { program: "no-such-qemu".into(), ..settings.clone() },
            "no-such-qemu: not found",
        ),
        (
            QemuSettings { firmware_vars: "/absent.fd".into(), ..settings.clone() },
            "/absent.fd: No such file",
        ),
    ] {
        let rack = qemu_rack(settings, Spec::default()).await;
        let id = rack.try_create("web", |body| body.auto_restart_policy(Never)).await.unwrap().id;
        fails_with(&rack, id, words).await;
    }
    let rack =
        qemu_rack(settings, Spec { frozen_after: Duration::from_secs(5), ..Spec::default() }).await;
    let id = rack.running("web").await;
    kill(qemu_of(&rack.sleds[0].config.state_dir), Signal::SIGSTOP).unwrap();
    fails_with(&rack, id, "QEMU stopped answering").await;
}

#[tokio::test]
async fn a_process_that_merely_has_a_lost_guests_id_is_neither_adopted_nor_killed() {
    let Some(settings) = test_guest("a_process_that_merely_has_a_lost_guests_id") else { return };
    let mut rack = qemu_rack(settings, Spec::default()).await;
    let (id, state_dir) = (rack.running("web").await, rack.sleds[0].config.state_dir.clone());
    let lock =
        state_dir.join(format!("guests/{}/qemu.pid", rack.placement(id).await.vmm_id.unwrap()));
    rack.sleds[0].stop().await;
    kill(qemu_of(&state_dir), Signal::SIGKILL).unwrap();
    eventually("QEMU is gone", async || !PidFile::is_held(&lock)).await;
    let mut stranger =
        tokio::process::Command::new("sleep").arg("600").kill_on_drop(true).spawn().unwrap();
    fs::write(&lock, format!("{}\n", stranger.id().unwrap())).unwrap();

    rack.sleds[0].start().await;
    rack.wait(id, Failed).await;
    assert!(
        rack.event(id, "failed").await.contains("reboot of the sled")
            && stranger.try_wait().unwrap().is_none()
    );
}

#[tokio::test]
async fn in_a_dev_rack_a_guest_outlives_its_killed_agent_and_ends_with_the_rack() {
    if test_guest("in_a_dev_rack_a_guest_outlives_its_killed_agent").is_none() {
        return;
    }
    let dir = tempfile::tempdir().unwrap();
    let mut rack =
        DevRack::start(&musher_binary(), dir.path(), None, &["--backend", "qemu", "--sleds", "1"])
            .await;
    let (api, sled, state_dir) =
        (rack.api(0), rack.file["sleds"][0].clone(), dir.path().join("sled-0"));
    assert!(sled["sim_url"].is_null());
    api.project_create("demo").await.unwrap();
    let id = api.running("web").await;
    let (pid, vmm) = (qemu_of(&state_dir), api.placement(id).await.vmm_id);

    kill(Pid::from_raw(sled["pid"].as_i64().unwrap().try_into().unwrap()), Signal::SIGKILL)
        .unwrap();
    let mut agent = std::process::Command::new(musher_binary());
    agent
        .args(["sled-agent", "--config", sled["config"].as_str().unwrap()])
        .stderr(std::process::Stdio::null());
    let mut agent = agent.spawn().unwrap();
    // With no disk, the firmware ends up in its shell.
    api.console_shows(id, "UEFI Interactive Shell").await;
    assert_eq!(
        (api.state(id).await, api.placement(id).await.vmm_id, qemu_of(&state_dir)),
        (Running, vmm, pid)
    );

    assert!(rack.stop(Signal::SIGTERM).success() && agent.wait().unwrap().success());
    assert_nothing_left(&state_dir, pid).await;
}
