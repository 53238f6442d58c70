//! Checks of the host's own programs, devices and clock.

use super::{Findings, PATIENCE};
use musher_common::time::TimeMode;
use musher_sled_agent::qemu::{Accelerator, QemuSettings};
use std::time::SystemTime;

/// The first that has every option that the agent uses.
const OLDEST_QEMU: (u32, u32) = (7, 2);
const MAX_SKEW_SECS: i64 = 5;

/// What a program prints, if it can be run and succeeds.
pub(super) async fn output(program: &str, args: &[&str]) -> Option<String> {
    let run = tokio::process::Command::new(program).args(args).kill_on_drop(true).output();
    let output = tokio::time::timeout(PATIENCE, run).await.ok()?.ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).into_owned())
}

/// As in "QEMU emulator version 7.2.22 (Debian 1:7.2+dfsg-7)".
fn version_in(banner: &str) -> Option<(u32, u32)> {
    let mut numbers = banner.split_once("version ")?.1.split(|c: char| !c.is_ascii_digit());
    numbers.next()?.parse().ok().zip(numbers.next()?.parse().ok())
}

pub(super) async fn hypervisor(settings: &QemuSettings, findings: &mut Findings) {
    let before = findings.0.len();
    for (program, package) in [
        (settings.program.as_str(), "qemu-system-x86"),
        ("qemu-img", "qemu-utils"),
        ("qemu-storage-daemon", "qemu-system-common"),
    ] {
        let mend = format!("install {package}, of version 7.2 or later");
        match output(program, &["--version"]).await.as_deref().map(version_in) {
            None => findings.problem("tools", format!("{program} cannot be run"), mend),
            Some(Some((major, minor))) if (major, minor) < OLDEST_QEMU => {
                findings.problem("tools", format!("{program} is of version {major}.{minor}"), mend)
            }
            Some(_) => {}
        }
    }
    for firmware in [&settings.firmware_code, &settings.firmware_vars] {
        if let Err(error) = std::fs::File::open(firmware) {
            let mend = "install ovmf, or set backend.firmware_code and backend.firmware_vars";
            findings.problem("tools", format!("{}: {error}", firmware.display()), mend);
        }
    }
    if findings.0.len() > before {
        return;
    }
    findings.ok("tools", "QEMU, its disk tools and its firmware are installed");
    let mend =
        "turn virtualisation on in the host's firmware, and let the agent's user open /dev/kvm";
    match (settings.probe_kvm().await, settings.accelerator) {
        (Ok(()), Some(Accelerator::Tcg)) => findings.warning(
            "hypervisor",
            "KVM works, but guests are emulated and slow",
            "remove backend.accelerator from the config file",
        ),
        (Ok(()), _) => findings.ok("hypervisor", "KVM runs a guest"),
        (Err(why), Some(Accelerator::Kvm)) => {
            findings.problem("hypervisor", format!("KVM is asked for, and fails: {why}"), mend)
        }
        (Err(why), _) => findings.warning(
            "hypervisor",
            format!("KVM does not work, so guests are emulated and slow: {why}"),
            mend,
        ),
    }
}

pub(super) async fn bridge(name: &str, findings: &mut Findings) {
    if output("ip", &["-V"]).await.is_none() {
        return findings.problem("network", "ip cannot be run", "install iproute2");
    }
    let shown = output("ip", &["-json", "-details", "link", "show", "dev", name]).await;
    let link = shown.and_then(|text| serde_json::from_str::<serde_json::Value>(&text).ok());
    match link.as_ref().map(|links| &links[0]).filter(|it| it["linkinfo"]["info_kind"] == "bridge")
    {
        None => findings.problem(
            "network",
            format!("there is no bridge {name}"),
            "make it as docs/deploying.md shows, or correct backend.bridge",
        ),
        Some(link) if !link["flags"].as_array().is_some_and(|all| all.contains(&"UP".into())) => {
            findings.problem("network", format!("{name} is down"), format!("ip link set {name} up"))
        }
        Some(_) => findings.ok("network", format!("guests join the bridge {name}")),
    }
    if let Err(error) = std::fs::OpenOptions::new().read(true).write(true).open("/dev/net/tun") {
        findings.problem("network", format!("/dev/net/tun: {error}"), "modprobe tun, as root");
    }
}

/// `mode` is the agent's, if this host is a sled.
pub(super) async fn clock(mode: Option<TimeMode>, findings: &mut Findings) {
    if mode == Some(TimeMode::Manage) {
        return match musher_sled_agent::time::Chrony::detect().await {
            Ok(_) => {
                findings.ok("clock", "the agent runs chrony, whose state `musher time view` shows")
            }
            Err(error) => {
                findings.problem("clock", error, "install chrony, and disable its service")
            }
        };
    }
    let by_systemd = output("timedatectl", &["show", "--value", "-p", "NTPSynchronized"]).await;
    let by_chrony = async { output("chronyc", &["-n", "tracking"]).await };
    if by_systemd.is_some_and(|answer| answer.trim() == "yes")
        || by_chrony.await.is_some_and(|answer| !answer.contains("Not synchronised"))
    {
        findings.ok("clock", "a time service has synchronised it");
    } else {
        let message = "no time service says that it is synchronised";
        let mend = "install chrony, and let it reach an NTP server";
        match mode {
            Some(TimeMode::Observe) => {
                findings.problem("clock", format!("{message}, so the sled takes no work"), mend)
            }
            _ => findings.warning("clock", message, mend),
        }
    }
}

/// Compares the clock with the `Date` of an answer that has just come.
pub(super) fn skew(date: Option<&reqwest::header::HeaderValue>, findings: &mut Findings) {
    let theirs = date.and_then(|it| chrono::DateTime::parse_from_rfc2822(it.to_str().ok()?).ok());
    let ours = chrono::DateTime::<chrono::Utc>::from(SystemTime::now());
    match theirs.map(|theirs| ours.timestamp() - theirs.timestamp()) {
        Some(secs) if secs.abs() > MAX_SKEW_SECS => findings.problem(
            "clock",
            format!("it differs from Nexus's by {secs} s"),
            "have both hosts follow the same NTP servers",
        ),
        Some(_) => findings.ok("clock", format!("it is within {MAX_SKEW_SECS} s of Nexus's")),
        None => {}
    }
}

#[cfg(test)]
mod tests {
    use super::super::Verdict;
    use super::*;

    #[test]
    fn versions_and_dates_are_read() {
        assert_eq!(version_in("qemu-img version 10.0.2 (Debian 1:10.0.2+ds-2)"), Some((10, 0)));
        assert_eq!(version_in("no number"), None);
        for (ahead_secs, verdict) in
            [(0, Verdict::Ok), (600, Verdict::Problem), (-600, Verdict::Problem)]
        {
            let date = chrono::Utc::now() + chrono::TimeDelta::seconds(ahead_secs);
            let (date, mut findings) = (date.format("%a, %d %b %Y %T GMT"), Findings::default());
            skew(Some(&date.to_string().parse().unwrap()), &mut findings);
            assert!(findings.0[0].verdict == verdict);
        }
    }
}
