//! `musher dev`: a whole rack on this machine, as separate processes.

mod children;
mod plan;
pub(crate) mod ports;
pub(crate) mod postgres;
mod rack_file;
mod readiness;

pub(crate) use rack_file::RackFile;

use crate::output::shell_word;
use crate::servers::StopSignals;
use anyhow::{Context, Result, bail, ensure};
use children::Child;
use chrono::Utc;
use clap::value_parser;
use musher_common::files::{self, PidFile};
use musher_common::tls::Pinned;
use musher_common::{ByteCount, JoinToken, SledId};
use musher_db_queries::DataStore;
use musher_schema::{SCHEMA, Status};
use musher_sled_agent::qemu::{Accelerator, Qemu, QemuSettings};
use musher_sled_agent::{Config, Identity, JoinError, StateDir};
use plan::Plan;
use postgres::PrivatePostgres;
use rack_file::{NexusEntry, SledEntry};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use tokio::signal::unix::{SignalKind, signal};

const DATABASE: &str = "musher";
const READY_POLL: Duration = Duration::from_millis(25);
const READY_PATIENCE: Duration = Duration::from_secs(120);

/// A count or size that is left out keeps the value that it had the last time.
#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where the rack keeps its state [default: ~/.local/state/musher/dev]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// How many sleds [default: 3]
    #[arg(long, value_parser = value_parser!(u16).range(1..=256))]
    sleds: Option<u16>,
    /// How many Nexuses [default: 1]
    #[arg(long, value_parser = value_parser!(u16).range(1..=16))]
    nexus: Option<u16>,
    /// What runs the guests
    #[arg(long, value_enum, default_value_t = Backend::Sim)]
    backend: Backend,
    /// The first Nexus's port, which the others follow; 0 takes free ones
    #[arg(long, default_value_t = 12220)]
    port: u16,
    /// The vCPUs that guests may use on each sled [default: 64]
    #[arg(long, value_parser = value_parser!(u32).range(1..))]
    sled_cpus: Option<u32>,
    /// The memory that guests may use on each sled [default: 256GiB]
    #[arg(long)]
    sled_memory: Option<ByteCount>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Backend {
    /// Simulated guests, which use no resources
    Sim,
    /// Real guests
    Qemu,
}

pub(crate) fn default_dir() -> Result<PathBuf> {
    let state =
        std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|dir| dir.is_absolute());
    let state = state.or_else(|| Some(std::env::home_dir()?.join(".local/state")));
    Ok(state.context("there is no home folder: set XDG_STATE_HOME")?.join("musher/dev"))
}

/// Nobody may be reading, and that is no reason to leave the rack half stopped.
fn say(line: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{line}");
}

/// What to type to run this program.
fn own_name() -> String {
    let Ok(exe) = std::env::current_exe() else { return "musher".to_owned() };
    let path = std::env::var_os("PATH").unwrap_or_default();
    let on_path =
        std::env::split_paths(&path).find_map(|dir| dir.join("musher").canonicalize().ok());
    if on_path.as_ref() == Some(&exe) {
        "musher".to_owned()
    } else {
        shell_word(&exe.to_string_lossy())
    }
}

/// Probes once, for all the sleds.
async fn qemu_settings() -> Result<QemuSettings> {
    let settings = QemuSettings::default();
    let runs = [&settings.program, "qemu-img", "qemu-storage-daemon"]
        .iter()
        .all(|program| std::process::Command::new(program).arg("--version").output().is_ok());
    ensure!(
        runs && settings.firmware_code.exists(),
        "real guests need QEMU and its firmware: install qemu-system-x86, qemu-utils and ovmf"
    );
    let accelerator = match settings.probe_kvm().await {
        Ok(()) => Accelerator::Kvm,
        Err(why) => {
            say(format!("KVM does not work here ({why}), so guests are emulated and slow."));
            Accelerator::Tcg
        }
    };
    Ok(QemuSettings { accelerator: Some(accelerator), ..settings })
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let (mut stop, mut hangup) = (StopSignals::catch()?, signal(SignalKind::hangup())?);
    let dir = args.dir.clone().map_or_else(default_dir, Ok)?;
    std::fs::create_dir_all(&dir).map_err(files::at(&dir))?;
    let dir = dir.canonicalize()?;
    let _lock =
        PidFile::acquire(&dir.join("dev.pid")).context("cannot run a rack in this folder")?;

    let mut rack = Rack { plan: Plan::load(&dir)?, dir, postgres: None, children: Vec::new() };
    // A run that was killed leaves its processes behind.
    rack.stop()?;
    let _ports = rack.plan.revise(&args)?;
    let outcome = tokio::select! {
        biased;
        () = stop.received() => Ok(()),
        _ = hangup.recv() => Ok(()),
        failure = rack.run(args.backend) => failure,
    };
    say("Stopping the rack.");
    outcome.and(rack.stop())
}

struct Rack {
    dir: PathBuf,
    plan: Plan,
    postgres: Option<PrivatePostgres>,
    /// The Nexuses, then the agents.
    children: Vec<Child>,
}

impl Rack {
    /// Returns only if the rack fails to come up.
    async fn run(&mut self, backend: Backend) -> Result<()> {
        say(format!("Starting a rack in {}", self.dir.display()));
        let qemu = match backend {
            Backend::Sim => None,
            Backend::Qemu => Some(qemu_settings().await?),
        };
        let (database_url, datastore) = self.start_database().await?;
        let sleds = self.plan.write_configs(&database_url, qemu.as_ref())?;
        let began = Utc::now();
        for dir in self.plan.nexus_dirs() {
            self.children.push(Child::spawn("nexus", &dir)?);
        }
        for (id, config) in sleds {
            self.join(&datastore, id, &config).await?;
            self.children.push(Child::spawn("sled-agent", &config.state_dir)?);
        }
        self.wait_until_ready(began).await?;
        let rack_file = self.rack_file(database_url, qemu.is_none());
        rack_file.write(&self.dir)?;
        self.greet(&rack_file);

        let mut child_ended = signal(SignalKind::child())?;
        loop {
            for child in &mut self.children {
                if let Some(status) = child.newly_exited() {
                    say(format!(
                        "{} has ended ({status}). To restart it: {}",
                        child.name,
                        child.restart_command()
                    ));
                }
            }
            if self.postgres.take_if(|postgres| postgres.has_exited()).is_some() {
                say(format!(
                    "PostgreSQL has ended; restart the rack to bring it back. Its log is {}",
                    self.dir.join("postgres.log").display()
                ));
            }
            child_ended.recv().await;
        }
    }

    fn require_children_alive(&mut self) -> Result<()> {
        for child in &mut self.children {
            if let Some(status) = child.newly_exited() {
                bail!("{} ended ({status}); {}", child.name, children::last_words(&child.log));
            }
        }
        Ok(())
    }

    /// Has a new sled join as any would, as soon as a Nexus answers.
    async fn join(&mut self, datastore: &DataStore, id: SledId, sled: &Config) -> Result<()> {
        if Identity::find(&sled.state_dir)?.is_some() {
            return Ok(());
        }
        let authority = Pinned(datastore.authority().await?.fingerprint());
        let token = JoinToken::random(authority, sled.nexus_addresses.clone());
        datastore.join_token_add(&token.secret(), None, READY_PATIENCE, None).await?;
        let deadline = Instant::now() + READY_PATIENCE;
        loop {
            match Identity::join(&sled.state_dir, &token, id, sled.first_registration()).await {
                Err(JoinError::Nexus(_, error))
                    if error.is_passing() && Instant::now() < deadline => {}
                outcome => return Ok(outcome.map(drop)?),
            }
            self.require_children_alive()?;
            tokio::time::sleep(READY_POLL).await;
        }
    }

    async fn start_database(&mut self) -> Result<(String, DataStore)> {
        let postgres = self.postgres.insert(PrivatePostgres::start(
            &self.plan.postgres_dir(),
            self.plan.database_port.context("the database has no port")?,
            &self.plan.database_password,
            &["max_connections = 400"],
            &self.dir.join("postgres.log"),
        )?);
        let server = musher_schema::connect(&postgres.url("postgres")).await?;
        if server
            .query_opt("SELECT 1 FROM pg_database WHERE datname = $1", &[&DATABASE])
            .await?
            .is_none()
        {
            server.batch_execute(&format!("CREATE DATABASE {DATABASE}")).await?;
        }
        let url = postgres.url(DATABASE);
        let mut client = musher_schema::connect(&url).await?;
        match SCHEMA.status(&client).await? {
            Status::Empty => SCHEMA.init(&client).await?,
            Status::Behind { .. } | Status::Current { .. } | Status::Ahead { .. } => {
                SCHEMA.upgrade(&mut client).await?
            }
        }
        let datastore = DataStore::connect(&url).await?;
        datastore.admin_token_add(&self.plan.admin_token).await?;
        Ok((url, datastore))
    }

    fn rack_file(&self, database_url: String, simulated: bool) -> RackFile {
        let (nexuses, agents) = self.children.split_at(self.plan.nexuses.len());
        let nexus = self.plan.nexuses.iter().zip(nexuses).map(|(nexus, child)| NexusEntry {
            id: nexus.id,
            url: nexus.user_url(),
            pid: child.pid(),
            config: child.config.clone(),
        });
        let sleds = self.plan.sleds.iter().zip(agents).map(|(sled, child)| SledEntry {
            id: sled.id,
            pid: child.pid(),
            config: child.config.clone(),
            sim_url: simulated.then(|| sled.user_url()),
        });
        RackFile {
            token: self.plan.admin_token.clone(),
            database_url,
            nexus: nexus.collect(),
            sleds: sleds.collect(),
        }
    }

    fn greet(&self, rack: &RackFile) {
        let urls: Vec<_> = rack.nexus.iter().map(|nexus| nexus.url.as_str()).collect();
        let path = RackFile::path(&self.dir);
        let guests =
            if rack.sleds.iter().any(|sled| sled.sim_url.is_some()) { "simulated" } else { "real" };
        say(format!("The rack is up. Ctrl-C stops it.\n  API:    {}", urls.join(" ")));
        say(format!(
            "  Sleds:  {}, with {guests} guests\n  Token:  in {}",
            rack.sleds.len(),
            path.display()
        ));
        say("\nIn another terminal, try:");
        let is_default = |dir: &Path| {
            default_dir().ok().and_then(|it| it.canonicalize().ok()).as_deref() == Some(dir)
        };
        if !is_default(&self.dir) {
            // The token itself stays out of terminals and captured logs.
            let token = format!(
                "$(grep -o 'musher-[0-9a-f]\\{{64\\}}' {} | head -1)",
                shell_word(&path.to_string_lossy())
            );
            say(format!("  export MUSHER_HOST={} MUSHER_TOKEN={token}", urls.join(",")));
        }
        let musher = own_name();
        say(format!(
            "  {musher} project create demo\n  {musher} instance create web --project demo --wait"
        ));
        say(format!(
            "\nThe web console is at the API's address. Log in as admin, after:\n  {musher} user set-password admin"
        ));
    }

    /// Stops the Nexuses first, so that they do not see their sleds fail.
    fn stop(&mut self) -> Result<()> {
        let removed = files::remove_if_present(&RackFile::path(&self.dir));
        children::stop_holders(
            &self.plan.nexus_dirs().map(|dir| Plan::nexus_pid_file(&dir)).collect::<Vec<_>>(),
        );
        children::stop_holders(
            &self.plan.sled_dirs().map(|dir| StateDir::pid_file(&dir)).collect::<Vec<_>>(),
        );
        self.children.clear();
        self.postgres = None;
        PrivatePostgres::stop_stray(&self.plan.postgres_dir());
        for dir in self.plan.sled_dirs() {
            musher_sled_agent_sim::power_off(&dir)?;
            Qemu::power_off(&dir)?;
        }
        Ok(removed?)
    }
}
