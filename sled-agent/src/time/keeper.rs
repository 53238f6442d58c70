//! The task that keeps a sled's time, and the handle to it.

use super::TimeSettings;
use super::daemon::Daemon;
use super::manage::Manager;
use super::observe::observe;
use musher_common::files::{self, Survives};
use musher_common::time::{MAX_OFFSET_MICROS, TimeConfig, TimeMode, TimeReport};
use musher_common::{Error, ErrorKind, Generation};
use slog::{Logger, info, warn};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};
use tokio::sync::{Mutex, watch};
use tokio::task::JoinHandle;

const WANTED: &str = "wanted.json";
/// Holds the ID of the last boot in which the clock was set.
const SET_IN_BOOT: &str = "set-in-boot";
const BOOT_ID: &str = "/proc/sys/kernel/random/boot_id";
const ROUND: Duration = Duration::from_secs(1);
/// Once the clock is set, nothing waits on an observer.
const IDLE_ROUND: Duration = Duration::from_secs(5);
const ENSURE_PATIENCE: Duration = Duration::from_secs(3);

/// Keeps a sled's time. Dropping it ends its task and leaves chronyd for the next one to adopt.
pub struct TimeKeeper {
    dir: PathBuf,
    wanted: Arc<Mutex<watch::Sender<Option<TimeConfig>>>>,
    rounds: watch::Receiver<Round>,
    task: JoinHandle<()>,
}

struct Round {
    /// The generation that the round worked towards.
    tried: Generation,
    report: TimeReport,
}

impl TimeKeeper {
    /// Starts the task, which takes up the configuration that is stored in `dir`. The folder is
    /// the keeper's alone, and `address` is the one by which other sleds know this one.
    pub fn start(
        dir: &Path,
        address: IpAddr,
        settings: TimeSettings,
        log: Logger,
    ) -> io::Result<Self> {
        let dir = std::path::absolute(dir)?;
        files::create_private_dir(&dir)?;
        let stored = files::read_json(&dir.join(WANTED)).unwrap_or_else(|error| {
            warn!(log, "waiting for Nexus to send the time's configuration"; "error" => %error);
            None
        });
        let is_set = settings.mode != TimeMode::Off && was_set_in_this_boot(&dir)?;
        let report = TimeReport { synchronized_once: is_set, ..TimeReport::unknown(settings.mode) };
        let (publish, rounds) = watch::channel(Round { tried: Generation::ZERO, report });
        let (wanted, orders) = watch::channel(stored);
        let manager = Manager::new(&dir, address, settings.clone(), log.clone());
        let task = Task { dir: dir.clone(), settings, manager, is_set, log };
        let task = tokio::spawn(task.run(orders, publish));
        Ok(Self { dir, wanted: Arc::new(Mutex::new(wanted)), rounds, task })
    }

    /// Stores the configuration unless a newer one is known, and waits up to three seconds for it
    /// to be tried. A failure to apply it is the report's trouble, and the keeper goes on trying.
    ///
    /// Other contents under the stored generation are a conflict.
    pub async fn ensure(&self, config: TimeConfig) -> Result<TimeReport, Error> {
        let generation = config.generation;
        let wanted = Arc::clone(&self.wanted).lock_owned().await;
        let is_new = match &*wanted.borrow() {
            Some(known) if known.generation == generation && *known != config => {
                let message =
                    format!("the sled has another time configuration of generation {generation}");
                return Err(Error::new(ErrorKind::Conflict, message));
            }
            known => known.as_ref().is_none_or(|known| known.generation < generation),
        };
        if is_new {
            let path = self.dir.join(WANTED);
            // The lock goes along, so that a caller who gives up cannot reorder two writes.
            let store = move || {
                files::replace(&path, &serde_json::to_vec(&config)?, Survives::PowerCut)?;
                wanted.send_replace(Some(config));
                io::Result::Ok(())
            };
            let stored = tokio::task::spawn_blocking(store).await.map_err(Error::internal)?;
            stored.map_err(Error::internal)?;
        } else {
            drop(wanted);
        }
        let mut rounds = self.rounds.clone();
        let tried = rounds.wait_for(|round| round.tried >= generation);
        let _ = tokio::time::timeout(ENSURE_PATIENCE, tried).await;
        Ok(self.report())
    }

    /// What the last round found.
    pub fn report(&self) -> TimeReport {
        self.rounds.borrow().report.clone()
    }

    /// Calls `changed` whenever the clock becomes set, takes another source, or meets trouble.
    pub(crate) async fn on_each_change(&self, changed: impl Fn()) {
        let gist = |it: &TimeReport| {
            (it.synchronized_once, it.synchronized, it.source, it.stratum, it.trouble.is_some())
        };
        let (mut rounds, mut known) = (self.rounds.clone(), gist(&self.report()));
        while rounds.changed().await.is_ok() {
            let now = gist(&self.report());
            if std::mem::replace(&mut known, now) != now {
                changed();
            }
        }
    }

    /// Fails, with the cause, until the clock is fit for new work.
    pub(crate) fn require_set(&self) -> Result<(), Error> {
        let report = self.report();
        if report.allows_work() {
            return Ok(());
        }
        let why = report.trouble.map(|why| format!(": {why}")).unwrap_or_default();
        Err(Error::new(ErrorKind::Unavailable, format!("the sled's clock is not set yet{why}")))
    }

    /// Ends the task and then chronyd, which an agent that merely restarts should not do.
    pub async fn shut_down(&self) -> io::Result<()> {
        self.task.abort();
        let mut rounds = self.rounds.clone();
        while rounds.changed().await.is_ok() {}
        Daemon(self.dir.clone()).stop().await
    }
}

impl Drop for TimeKeeper {
    fn drop(&mut self) {
        self.task.abort();
    }
}

struct Task {
    dir: PathBuf,
    settings: TimeSettings,
    manager: Manager,
    is_set: bool,
    log: Logger,
}

impl Task {
    async fn run(
        mut self,
        mut orders: watch::Receiver<Option<TimeConfig>>,
        publish: watch::Sender<Round>,
    ) {
        let mode = self.settings.mode;
        // One that an earlier mode left would serve the rack with nobody to steer it.
        if mode != TimeMode::Manage
            && let Err(error) = Daemon(self.dir.clone()).stop().await
        {
            warn!(self.log, "cannot stop the agent's chronyd"; "error" => %error);
        }
        loop {
            let config = orders.borrow_and_update().clone();
            let tried = config.as_ref().map_or(Generation::ZERO, |config| config.generation);
            let mut report = self.round(config.as_ref()).await.unwrap_or_else(|error| TimeReport {
                trouble: Some(error.to_string()),
                ..TimeReport::unknown(mode)
            });
            report.generation =
                if mode == TimeMode::Manage { self.manager.applied() } else { tried };
            self.note_setting(&mut report);
            let last = publish.send_replace(Round { tried, report: report.clone() }).report;
            if (last.source, last.authority, &last.trouble)
                != (report.source, report.authority, &report.trouble)
            {
                info!(self.log, "the sled's time has changed state"; "source" => ?report.source,
                    "authority" => report.authority, "trouble" => report.trouble);
            }
            let is_idle = mode == TimeMode::Off || (mode == TimeMode::Observe && self.is_set);
            let pause = if is_idle { IDLE_ROUND } else { ROUND };
            if let Ok(Err(_)) = tokio::time::timeout(pause, orders.changed()).await {
                return;
            }
        }
    }

    async fn round(&mut self, config: Option<&TimeConfig>) -> io::Result<TimeReport> {
        match (self.settings.mode, config) {
            (TimeMode::Manage, Some(config)) => self.manager.round(config, self.is_set).await,
            (TimeMode::Manage, None) => Err(io::Error::other("Nexus has not given it a role yet")),
            (TimeMode::Observe, _) => observe(self.settings.chrony_socket.as_deref()).await,
            (TimeMode::Off, _) => Ok(TimeReport::unknown(TimeMode::Off)),
        }
    }

    fn note_setting(&mut self, report: &mut TimeReport) {
        // Serving its own clock sets nothing.
        if !self.is_set && report.synchronized && !report.authority {
            match report.offset_micros.map(i64::unsigned_abs) {
                Some(micros) if micros > MAX_OFFSET_MICROS => {
                    let secs = micros as f64 / 1e6;
                    report.trouble = Some(format!("its clock is {secs:.1} s from its source's"));
                }
                Some(_) | None => {
                    self.is_set = true;
                    if let Err(error) = note_set_in_this_boot(&self.dir) {
                        warn!(self.log, "cannot note that the clock is set"; "error" => %error);
                    }
                }
            }
        }
        if !self.is_set && report.authority {
            report.trouble = Some("it serves its own clock, which nothing has set".to_owned());
        }
        report.synchronized_once = self.is_set;
    }
}

fn boot_id() -> io::Result<Vec<u8>> {
    fs::read(BOOT_ID).map_err(files::at(Path::new(BOOT_ID)))
}

fn was_set_in_this_boot(dir: &Path) -> io::Result<bool> {
    Ok(files::read_if_present(&dir.join(SET_IN_BOOT))? == Some(boot_id()?))
}

fn note_set_in_this_boot(dir: &Path) -> io::Result<()> {
    files::replace(&dir.join(SET_IN_BOOT), &boot_id()?, Survives::Crash)
}
