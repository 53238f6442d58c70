//! Guests under QEMU. Each has a folder, which is all that the next agent needs to take it over.

mod command;
mod disk_server;
mod gateway;
mod links;
mod migration;
mod monitor;
mod nbd;
mod network;
mod process;
mod qmp;
mod seed;
mod volumes;

pub use command::{Accelerator, QemuSettings};
pub use gateway::{GATEWAY_COMMAND, serve_disks};
pub(crate) use volumes::QemuVolumes;

use crate::Identity;
use crate::backend::{GuestStatus, GuestWatch, Hypervisor, HypervisorError};
use crate::console::Console;
use async_trait::async_trait;
use monitor::{Button, Monitor, Press};
use musher_api::vmm::{SledAddress, VmmSpec};
use musher_common::{VmmId, files};
use network::Wiring;
use parking_lot::Mutex;
use process::ProcessDir;
use slog::Logger;
use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{fs, io};
use tokio::sync::{mpsc, oneshot, watch};
use tokio_util::task::AbortOnDropHandle;

const GUESTS_DIR: &str = "guests";

struct Guest {
    presses: mpsc::Sender<Press>,
    console: Arc<Console>,
    ssh_address: Arc<OnceLock<Option<SocketAddr>>>,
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
    identity: Identity,
    accelerator: Accelerator,
    /// Where incoming guests are listened for.
    host: IpAddr,
    frozen_after: Duration,
    dir: PathBuf,
    guests: Mutex<HashMap<VmmId, Guest>>,
}

/// A path as the value of one of QEMU's options, in which a doubled comma is read as one.
fn escaped(path: &Path) -> String {
    path.display().to_string().replace(',', ",,")
}

impl Qemu {
    /// A QEMU that answers nothing for `frozen_after` is given up on.
    pub async fn open(
        state_dir: &Path,
        identity: Identity,
        settings: QemuSettings,
        host: IpAddr,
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
        Ok(Self {
            settings,
            identity,
            accelerator,
            host,
            frozen_after,
            dir,
            guests: Mutex::default(),
        })
    }

    /// Kills every guest, and the disk server, of a sled whose agent is not running.
    pub fn power_off(state_dir: &Path) -> io::Result<()> {
        let _unused = crate::StateDir::lock(state_dir)?;
        for parent in [GUESTS_DIR, volumes::JOBS_DIR]
            .map(|name| state_dir.join(name))
            .iter()
            .filter(|dir| dir.exists())
        {
            ProcessDir::all_in::<uuid::Uuid>(parent)?
                .iter()
                .try_for_each(|(_, dir)| dir.destroy_blocking())?;
        }
        ProcessDir(state_dir.join(volumes::GATEWAY_DIR)).destroy_blocking()?;
        ProcessDir(state_dir.join(volumes::SERVER_DIR)).destroy_blocking()
    }

    fn watch_over(
        &self,
        id: VmmId,
        dir: ProcessDir,
        child: Option<tokio::process::Child>,
    ) -> io::Result<GuestWatch> {
        let (status, watch) = watch::channel(if child.is_some() {
            GuestStatus::Booting
        } else {
            GuestStatus::Unseen
        });
        let (console, typed) = Console::open(&dir.0.join(command::CONSOLE_LOG))?;
        let (presses, pressed) = mpsc::channel(1);
        let patience_beats = self.frozen_after.as_secs().try_into().unwrap_or(u32::MAX);
        let ssh_address = Arc::new(OnceLock::new());
        let monitor = Monitor {
            ssh_address: ssh_address.clone(),
            dir,
            identity: self.identity.clone(),
            status,
            console: console.clone(),
            patience_beats,
            missed_beats: 0.into(),
        };
        let monitor = AbortOnDropHandle::new(tokio::spawn(monitor.run(child, pressed, typed)));
        self.guests.lock().insert(id, Guest { presses, console, ssh_address, _monitor: monitor });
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
        for (id, dir) in ProcessDir::all_in(&self.dir)? {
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
        let (dir, vars) = (ProcessDir(self.dir.join(id.to_string())), &self.settings.firmware_vars);
        dir.create()?;
        fs::write(dir.0.join(command::FIRMWARE_VARS), fs::read(vars).map_err(files::at(vars))?)?;
        let (mut args, mut dns_servers) =
            (self.settings.guest_args(self.accelerator, &self.identity, spec), Vec::new());
        if let Some(interface) = &spec.interface {
            let wiring = Wiring::new(self.settings.bridge.as_deref(), id, interface);
            fs::write(
                dir.0.join(network::WIRING_FILE),
                serde_json::to_vec(&wiring).map_err(io::Error::from)?,
            )?;
            args.extend(command::interface_args(&wiring, interface));
            dns_servers = wiring.dns_servers(interface);
        }
        if let Some(incoming) = spec.incoming {
            args.extend(migration::incoming_args(&self.identity, self.host, incoming.from));
        }
        fs::write(dir.0.join(command::SEED), seed::build(spec, &dns_servers)?)?;
        let child = dir.spawn(&self.settings.program, &args)?;
        Ok(self.watch_over(id, dir, Some(child))?)
    }

    async fn reset(&self, id: VmmId) -> Result<(), HypervisorError> {
        self.press(id, Button::Reset).await
    }

    async fn request_shutdown(&self, id: VmmId) -> Result<(), HypervisorError> {
        self.press(id, Button::Power).await
    }

    async fn send(&self, id: VmmId, to: SledAddress) -> Result<(), HypervisorError> {
        self.press(id, Button::Send(to)).await
    }

    async fn cancel_send(&self, id: VmmId) -> Result<(), HypervisorError> {
        self.press(id, Button::CancelSend).await
    }

    async fn resume(&self, id: VmmId) -> Result<(), HypervisorError> {
        self.press(id, Button::Resume).await
    }

    async fn destroy(&self, id: VmmId) -> Result<(), HypervisorError> {
        self.guests.lock().remove(&id);
        Ok(ProcessDir(self.dir.join(id.to_string())).destroy().await?)
    }

    fn console(&self, id: VmmId) -> Option<Arc<Console>> {
        self.guests.lock().get(&id).map(|guest| guest.console.clone())
    }

    fn ssh_address(&self, id: VmmId) -> Option<SocketAddr> {
        self.guests.lock().get(&id)?.ssh_address.get().copied()?
    }
}
