//! `musher join`.

use super::unit::Unit;
use super::{ConfigDir, SLED_FILE};
use crate::output::{Output, shell_word};
use anyhow::{Context, Result, ensure};
use musher_common::files::{self, Survives};
use musher_common::time::TimeMode;
use musher_common::{ByteCount, JoinToken, SledId, config};
use musher_sled_agent::qemu::QemuSettings;
use musher_sled_agent::time::{TimeSettings, host_has_time_service};
use musher_sled_agent::{Backend, Config, Identity};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::path::PathBuf;

const GIB: i64 = 1 << 30;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// What `musher sled join-token` printed
    #[arg(required_unless_present = "token_file", conflicts_with = "token_file")]
    token: Option<String>,
    /// Read the token from this file, or /dev/stdin
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The address that Nexus and other sleds connect to [default: the one that leads to Nexus]
    #[arg(long, value_name = "IP")]
    address: Option<IpAddr>,
    /// The agent's port. It uses the next one too
    #[arg(long, default_value_t = 12345, value_parser = clap::value_parser!(u16).range(1..65535))]
    port: u16,
    /// The bridge that guests join; without one, they cannot reach each other
    #[arg(long)]
    bridge: Option<String>,
    /// How people tell this sled from the others [default: its host name]
    #[arg(long)]
    serial: Option<String>,
    /// The vCPUs that guests may use [default: one for each hardware thread]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    cpus: Option<u32>,
    /// The memory that guests may use [default: all but a tenth, or but 1GiB if that is more]
    #[arg(long)]
    memory: Option<ByteCount>,
    /// What the agent does about the clock: run chrony, watch the host's time service, or nothing
    /// [default: observe, or off if the host has no time service]
    #[arg(long, value_name = "MODE", value_parser = crate::client::choice::<TimeMode>())]
    time: Option<TimeMode>,
    /// Where the sled keeps its identity, its keys and its guests' disks
    #[arg(long, value_name = "DIR", env = "MUSHER_STATE_DIR", default_value = "/var/lib/musher")]
    state_dir: PathBuf,
    #[command(flatten)]
    dir: ConfigDir,
}

/// Sends nothing: connecting a UDP socket only picks its route.
fn address_towards(nexus: SocketAddr) -> std::io::Result<IpAddr> {
    let any = if nexus.is_ipv4() {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        IpAddr::from(Ipv6Addr::UNSPECIFIED)
    };
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect(nexus)?;
    Ok(socket.local_addr()?.ip())
}

pub(super) fn host_memory_bytes() -> Option<i64> {
    let facts = std::fs::read_to_string("/proc/meminfo").ok()?;
    let total = facts.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
    total.trim().strip_suffix(" kB")?.parse::<i64>().ok()?.checked_mul(1024)
}

fn guests_memory() -> Option<ByteCount> {
    let total = host_memory_bytes()?;
    let left = total - GIB.max(total / 10);
    (left >= GIB / 8).then(|| ByteCount::saturating(left - left % (GIB / 8)))
}

impl Args {
    async fn config(&self, token: &JoinToken) -> Result<Config> {
        let mode = match self.time {
            Some(mode) => mode,
            None if host_has_time_service().await => TimeMode::Observe,
            None => TimeMode::Off,
        };
        let routed = || token.nexuses.iter().find_map(|nexus| address_towards(*nexus).ok());
        let ip = self.address.or_else(routed).with_context(|| {
            format!("this host has no route to Nexus, which is at {:?}", token.nexuses)
        })?;
        super::require_own(ip)?;
        let threads = || u32::try_from(std::thread::available_parallelism().ok()?.get()).ok();
        Ok(Config {
            serial: self.serial.clone().or_else(super::host_name).context("give --serial")?,
            address: SocketAddr::new(ip, self.port),
            advertised_address: None,
            health_address: None,
            peer_port: None,
            time: TimeSettings { mode, ..TimeSettings::default() },
            nexus_addresses: token.nexuses.clone(),
            state_dir: std::path::absolute(&self.state_dir)?,
            cpus: self.cpus.or_else(threads).context("give --cpus")?,
            memory: self.memory.or_else(guests_memory).context("give --memory")?,
            backend: Backend::Qemu(QemuSettings {
                bridge: self.bridge.clone(),
                ..Default::default()
            }),
            storage: Default::default(),
        })
    }

    pub(crate) async fn run(self, out: Output) -> Result<()> {
        // Parsed here, since clap's error would quote it.
        let token: JoinToken = match &self.token_file {
            Some(path) => config::read_text(path)?.parse().context(path.display().to_string())?,
            None => self.token.as_deref().unwrap_or_default().parse()?,
        };
        let (config, config_file) =
            (self.config(&token).await?, self.dir.prepare()?.join(SLED_FILE));
        ensure!(
            !config_file.exists(),
            "{} exists, so this host is a sled already; docs/operating.md says how to set one up afresh",
            config_file.display()
        );
        let (text, unit) = (toml::to_string(&config)?, Unit::SledAgent.write(&config_file)?);
        let identity = Identity::join(
            &config.state_dir,
            &token,
            SledId::random(),
            config.first_registration(),
        )
        .await;
        let Identity { sled_id, rack_id, .. } = identity.context("cannot join")?;
        files::replace(&config_file, text.as_bytes(), Survives::PowerCut)?;

        let Config { serial, address, cpus, memory, .. } = &config;
        let time = match (config.time.mode, self.time) {
            (TimeMode::Manage, _) => {
                "from chrony, which the agent runs; `musher time set` names its upstreams"
            }
            (TimeMode::Observe, _) => "from the host's own time service",
            (TimeMode::Off, Some(_)) => "taken on trust",
            (TimeMode::Off, None) => {
                "taken on trust, since the host has no time service: see docs/time.md"
            }
        };
        let text = format!(
            "Joined as sled {serial} ({sled_id}), of rack {rack_id}.\n  \
             Address:  {address}\n  Guests:   {cpus} vCPUs and {memory}\n  Time:     {time}\n  Config:   {}\n\n\
             Next:\n  systemctl enable --now {}\n  musher doctor",
            config_file.display(),
            shell_word(&unit.to_string_lossy())
        );
        let facts = serde_json::json!({ "sled_id": sled_id, "rack_id": rack_id, "config": config_file, "unit": unit });
        out.message(&facts, text)
    }
}
