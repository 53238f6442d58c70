//! Checks of a host that is a sled.

use super::nexus::is_listening;
use super::{Findings, PATIENCE, host};
use musher_api::client::{self, CallError};
use musher_common::ByteCount;
use musher_sled_agent::{Backend, Config, Identity};
use std::net::SocketAddr;
use std::path::Path;
use std::time::SystemTime;

const LOW_SPACE_BYTES: u64 = 1 << 30;

fn folder(name: &str, path: &Path, findings: &mut Findings) {
    // The agent makes what is missing of it.
    let base = path.ancestors().find(|it| it.exists()).unwrap_or(path);
    let usable = nix::unistd::access(base, nix::unistd::AccessFlags::W_OK)
        .and_then(|()| if base.is_dir() { Ok(()) } else { Err(nix::errno::Errno::ENOTDIR) })
        .and_then(|()| nix::sys::statvfs::statvfs(base));
    let place = format!("{name}, at {}", path.display());
    match usable.map(|it| it.blocks_available() * it.fragment_size()) {
        Err(error) => findings.problem(
            "pools",
            format!("{place}, cannot be written: {}", error.desc()),
            "mount its disk for writing, or correct its path; run this as the agent's user",
        ),
        Ok(free) if free < LOW_SPACE_BYTES => findings.warning(
            "pools",
            format!("{place}, has {} MiB free", free >> 20),
            "free some space: a guest whose disk cannot grow fails",
        ),
        Ok(free) => findings.ok("pools", format!("{place}, has {} GiB free", free >> 30)),
    }
}

async fn pools(config: &Config, findings: &mut Findings) {
    if config.storage.pools.is_empty() {
        folder("the default pool", &config.state_dir, findings);
    }
    for pool in &config.storage.pools {
        let Some(dataset) = &pool.zfs_dataset else {
            folder(pool.name.as_str(), pool.path.as_ref().unwrap_or(&config.state_dir), findings);
            continue;
        };
        let zpool = dataset.split('/').next().unwrap_or_default();
        match host::output("zpool", &["list", "-H", "-o", "health", zpool]).await {
            Some(health) if health.trim() == "ONLINE" => {
                findings.ok("pools", format!("{zpool} is online"))
            }
            Some(health) => findings.problem(
                "pools",
                format!("{zpool} is {}", health.trim()),
                format!("do what `zpool status {zpool}` says"),
            ),
            None => findings.problem(
                "pools",
                format!("zpool cannot be run, or does not know {zpool}"),
                format!("install zfsutils-linux, then zpool import {zpool}"),
            ),
        }
    }
}

fn remedy(error: &CallError) -> &'static str {
    match error {
        CallError::Refused { status, .. } if status.as_u16() == 403 => {
            "it is expunged: set this host up afresh, as docs/operating.md says"
        }
        CallError::Refused { status, .. } if status.as_u16() == 401 => {
            "see that Nexus has the right database, and not a backup from before this sled joined"
        }
        CallError::Refused { .. } | CallError::Garbled(_) => {
            "check the log and the version of that Nexus"
        }
        CallError::Unreachable(why) if why.to_lowercase().contains("expired") => {
            "see that the clocks of both hosts are set"
        }
        CallError::Unreachable(_) | CallError::TimedOut => {
            "start it, let this host through any firewall, or correct nexus_addresses"
        }
    }
}

/// Sleds that Nexus reaches, and that this one needs in order to unlock.
async fn others(peers: &[SocketAddr], findings: &mut Findings) {
    let answers = futures::future::join_all(peers.iter().map(|peer| is_listening(*peer))).await;
    for (peer, _) in peers.iter().zip(&answers).filter(|(_, answers)| !**answers) {
        let mend = "let the sleds through to each other, on the ports that docs/deploying.md lists";
        findings.problem("reachability", format!("the sled at {peer} cannot be reached"), mend);
    }
    if !peers.is_empty() && !answers.contains(&false) {
        findings.ok("reachability", format!("it reaches its rack's {} other sleds", peers.len()));
    }
}

async fn nexuses(config: &Config, identity: &Identity, findings: &mut Findings) {
    let (mut date, mut peers) = (None, Vec::new());
    for address in &config.nexus_addresses {
        let answer = match identity.nexus(*address, PATIENCE) {
            Ok(nexus) => nexus.sled_probe(identity.sled_id.as_uuid()).await,
            Err(error) => return findings.problem("identity", error, "restore it from a backup"),
        };
        date = date.or(answer.as_ref().ok().and_then(|it| it.headers().get("date").cloned()));
        peers = answer.as_ref().map_or(peers, |probe| probe.peers.clone());
        match client::outcome(answer).map(|probe| probe.trouble) {
            Ok(None) => findings.ok(
                "reachability",
                format!("this sled and the Nexus at {address} reach each other"),
            ),
            Ok(Some(trouble)) => findings.problem(
                "reachability",
                format!("the Nexus at {address} answers, but says that {trouble}"),
                format!(
                    "start the agent, and let that Nexus through any firewall to {}",
                    config.address
                ),
            ),
            Err(error) => findings.problem(
                "reachability",
                format!("the Nexus at {address} {error}"),
                remedy(&error),
            ),
        }
    }
    others(&peers, findings).await;
    host::skew(date.as_ref(), findings);
}

pub(super) async fn examine(path: &Path, findings: &mut Findings) {
    let config = match crate::servers::sled_config(path) {
        Ok(config) => config,
        Err(error) => return findings.problem("agent", format!("{error:#}"), "correct the file"),
    };
    if let Backend::Qemu(settings) = &config.backend {
        host::hypervisor(settings, findings).await;
        match &settings.bridge {
            Some(name) => host::bridge(name, findings).await,
            None => findings.warning(
                "network",
                "guests cannot reach each other, and can reach this host's loopback",
                "make a bridge, and set backend.bridge",
            ),
        }
        let total = crate::setup::join::host_memory_bytes().map(ByteCount::saturating);
        if total.is_some_and(|total| total < config.memory) {
            let message =
                format!("guests may use {}, which is more than the host has", config.memory);
            findings.warning("memory", message, "lower memory in the config file");
        }
    }
    pools(&config, findings).await;
    match is_listening(config.address).await {
        true => findings.ok("agent", format!("it listens on {}", config.address)),
        false => findings.problem(
            "agent",
            format!("nothing listens on {}", config.address),
            "systemctl start musher-sled-agent; if that fails, journalctl -u musher-sled-agent says why",
        ),
    }
    let identity = match Identity::load(&config.state_dir) {
        Ok(identity) => identity,
        Err(error) => {
            return findings.problem(
                "identity",
                error,
                "run this as the agent's user, on a host that has joined",
            );
        }
    };
    match identity.keychain.expiry().and_then(|end| end.duration_since(SystemTime::now()).ok()) {
        Some(left) => findings.ok(
            "identity",
            format!(
                "sled {}, certified for {} more days",
                identity.sled_id,
                left.as_secs() / 86_400
            ),
        ),
        None => findings.problem(
            "identity",
            "its certificate has expired",
            "check the clock; the agent renews it as soon as it reaches Nexus",
        ),
    }
    nexuses(&config, &identity, findings).await;
}
