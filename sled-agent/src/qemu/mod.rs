//! Guests under QEMU. Each has a folder, which is all that the next agent needs to take it over.

mod command;
mod monitor;
mod process;

pub use command::{Accelerator, QemuSettings};

use crate::backend::{GuestStatus, GuestWatch, Hypervisor, HypervisorError};
use crate::console::Console;
use async_trait::async_trait;
use monitor::{Button, Monitor, Press};
use musher_api::vmm::VmmSpec;
use musher_common::{VmmId, files};
use parking_lot::Mutex;
use process::GuestDir;
use slog::Logger;
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};
use tokio::sync::{mpsc, oneshot, watch};
use tokio_util::task::AbortOnDropHandle;

const GUESTS_DIR: &str = "guests";

struct Guest {
    presses: mpsc::Sender<Press>,
    console: Arc<Console>,
    _monitor: AbortOnDropHandle<()>,
}

impl Drop for Guest {
    fn drop(&mut self) {
        self.console.close();
    }
}

/// The QEMU hypervisor. Dropping it leaves its guests running.
pub struct Qemu {
    settings: QemuSettings,
    accelerator: Accelerator,
    frozen_after: Duration,
    dir: PathBuf,
    guests: Mutex<HashMap<VmmId, Guest>>,
}

fn guest_dirs(dir: &Path) -> io::Result<Vec<(VmmId, GuestDir)>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(dir).map_err(files::at(dir))? {
        let entry = entry?;
        found.extend(
            entry
                .file_name()
                .to_str()
                .and_then(|name| name.parse().ok())
                .map(|id| (id, GuestDir(entry.path()))),
        );
    }
    Ok(found)
}

impl Qemu {
    /// A QEMU that answers nothing for `frozen_after` is given up on.
    pub async fn open(
        state_dir: &Path,
        settings: QemuSettings,
        frozen_after: Duration,
        log: &Logger,
    ) -> io::Result<Self> {
        let dir = state_dir.join(GUESTS_DIR);
        fs::create_dir_all(&dir).map_err(files::at(&dir))?;
        let accelerator = match settings.accelerator {
            Some(chosen) => chosen,
            None => match settings.probe_kvm().await {
                Ok(()) => Accelerator::Kvm,
                Err(why) => {
                    slog::warn!(log, "KVM does not work here, so guests are emulated and slow"; "why" => why);
                    Accelerator::Tcg
                }
            },
        };
        Ok(Self { settings, accelerator, frozen_after, dir, guests: Mutex::default() })
    }

    /// Kills every guest of a sled whose agent is not running.
    pub fn power_off(state_dir: &Path) -> io::Result<()> {
        let (_unused, dir) = (crate::StateDir::open(state_dir)?, state_dir.join(GUESTS_DIR));
        if !dir.exists() {
            return Ok(());
        }
        guest_dirs(&dir)?.iter().try_for_each(|(_, guest)| guest.destroy())
    }

    fn watch_over(
        &self,
        id: VmmId,
        dir: GuestDir,
        child: Option<tokio::process::Child>,
    ) -> io::Result<GuestWatch> {
        let (status, watch) = watch::channel(if child.is_some() {
            GuestStatus::Booting
        } else {
            GuestStatus::Running
        });
        let (console, typed) = Console::open(&dir.0.join(command::CONSOLE_LOG))?;
        let (presses, pressed) = mpsc::channel(1);
        let patience_beats = self.frozen_after.as_secs().try_into().unwrap_or(u32::MAX);
        let monitor = Monitor {
            dir,
            status,
            console: console.clone(),
            patience_beats,
            missed_beats: 0.into(),
        };
        let monitor = AbortOnDropHandle::new(tokio::spawn(monitor.run(child, pressed, typed)));
        self.guests.lock().insert(id, Guest { presses, console, _monitor: monitor });
        Ok(watch)
    }

    /// Returns once QEMU has the press. If QEMU goes away instead, the guest's status says so.
    async fn press(&self, id: VmmId, button: Button) -> Result<(), HypervisorError> {
        let presses = self.guests.lock().get(&id).map(|guest| guest.presses.clone());
        let presses = presses.ok_or_else(|| HypervisorError(format!("there is no guest {id}")))?;
        loop {
            let (done, is_done) = oneshot::channel();
            // A press that was cut off with its connection is made again.
            if presses.send((button, done)).await.is_err() || is_done.await.is_ok() {
                return Ok(());
            }
        }
    }
}

#[async_trait]
impl Hypervisor for Qemu {
    async fn survivors(&self) -> Result<Vec<(VmmId, GuestWatch)>, HypervisorError> {
        let mut survivors = Vec::new();
        for (id, dir) in guest_dirs(&self.dir)? {
            if dir.is_running() {
                survivors.push((id, self.watch_over(id, dir, None)?));
            } else {
                let words = dir.last_words().map(|words| format!(": {words}")).unwrap_or_default();
                let how = format!(
                    "QEMU was gone when the agent started, as after a reboot of the sled{words}"
                );
                survivors.push((id, watch::channel(GuestStatus::Died(how)).1));
            }
        }
        Ok(survivors)
    }

    async fn launch(&self, id: VmmId, spec: &VmmSpec) -> Result<GuestWatch, HypervisorError> {
        let (dir, vars) =
            (GuestDir::create(self.dir.join(id.to_string()))?, &self.settings.firmware_vars);
        fs::write(dir.0.join(command::FIRMWARE_VARS), fs::read(vars).map_err(files::at(vars))?)?;
        let child =
            dir.spawn(&self.settings.program, &self.settings.guest_args(self.accelerator, spec))?;
        Ok(self.watch_over(id, dir, Some(child))?)
    }

    async fn reset(&self, id: VmmId) -> Result<(), HypervisorError> {
        self.press(id, Button::Reset).await
    }

    async fn request_shutdown(&self, id: VmmId) -> Result<(), HypervisorError> {
        self.press(id, Button::Power).await
    }

    async fn destroy(&self, id: VmmId) -> Result<(), HypervisorError> {
        self.guests.lock().remove(&id);
        let dir = GuestDir(self.dir.join(id.to_string()));
        Ok(tokio::task::spawn_blocking(move || dir.destroy()).await.map_err(io::Error::from)??)
    }

    fn console(&self, id: VmmId) -> Option<Arc<Console>> {
        self.guests.lock().get(&id).map(|guest| guest.console.clone())
    }
}
