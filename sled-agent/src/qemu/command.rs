//! QEMU's command line, and the choice between KVM and emulation.

use musher_api::vmm::VmmSpec;
use serde::{Deserialize, Serialize};
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};

const PROBE_TIMEOUT: Duration = Duration::from_secs(10);

/// The files in a guest's folder, which is QEMU's working folder.
pub(super) const CONSOLE_LOG: &str = "console.log";
pub(super) const CONSOLE_SOCKET: &str = "console.sock";
pub(super) const FIRMWARE_VARS: &str = "vars.fd";
pub(super) const QMP_SOCKET: &str = "qmp.sock";

/// What executes the guest's instructions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Accelerator {
    /// The host's processor.
    Kvm,
    /// Emulation, which works anywhere and is many times slower.
    Tcg,
}

/// The QEMU backend's part of an agent's config file.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct QemuSettings {
    /// If this is left out, a probe decides.
    pub accelerator: Option<Accelerator>,
    pub program: String,
    /// The UEFI firmware.
    pub firmware_code: PathBuf,
    /// The firmware's variables as each guest first finds them.
    pub firmware_vars: PathBuf,
    /// Added to every guest's command line.
    pub extra_args: Vec<String>,
}

impl Default for QemuSettings {
    fn default() -> Self {
        Self {
            accelerator: None,
            program: "qemu-system-x86_64".to_owned(),
            firmware_code: "/usr/share/OVMF/OVMF_CODE_4M.fd".into(),
            firmware_vars: "/usr/share/OVMF/OVMF_VARS_4M.fd".into(),
            extra_args: Vec::new(),
        }
    }
}

fn flash(path: &std::path::Path, options: &str) -> [String; 2] {
    // Within an option's value, QEMU reads a doubled comma as one.
    let file = path.display().to_string().replace(',', ",,");
    ["-drive".to_owned(), format!("if=pflash,format=raw,{options}file={file}")]
}

impl QemuSettings {
    fn machine_args(&self, accelerator: Accelerator) -> Vec<String> {
        let accelerator = match accelerator {
            Accelerator::Kvm => "kvm",
            Accelerator::Tcg => "tcg",
        };
        let words = format!(
            "-machine q35 -accel {accelerator} -cpu max -nodefaults -no-user-config -display none \
             -sandbox on,obsolete=deny,elevateprivileges=deny,spawn=deny,resourcecontrol=deny"
        );
        words
            .split(' ')
            .map(str::to_owned)
            .chain(flash(&self.firmware_code, "readonly=on,"))
            .collect()
    }

    /// Of what users supply, only numbers and an ID go in.
    pub(super) fn guest_args(&self, accelerator: Accelerator, spec: &VmmSpec) -> Vec<String> {
        let (id, ncpus, mebibytes) = (spec.instance_id, spec.ncpus, u64::from(spec.memory) >> 20);
        // With -no-shutdown, a guest that powers off while no agent runs is still there to be asked.
        let words = format!(
            "-uuid {id} -smp {ncpus} -m {mebibytes}M -no-shutdown -device virtio-rng-pci \
             -qmp unix:{QMP_SOCKET},server=on,wait=off -serial chardev:console \
             -chardev socket,id=console,path={CONSOLE_SOCKET},server=on,wait=off,logfile={CONSOLE_LOG},logappend=on"
        );
        let mut args = self.machine_args(accelerator);
        args.extend(flash(FIRMWARE_VARS.as_ref(), ""));
        args.extend(words.split(' ').map(str::to_owned).chain(self.extra_args.iter().cloned()));
        args
    }

    /// Says why KVM cannot be used, if it cannot.
    ///
    /// The probe boots the real firmware until it writes to its console. On some nested hosts
    /// `/dev/kvm` opens and runs a few instructions, yet fails on the firmware's.
    pub async fn probe_kvm(&self) -> Result<(), String> {
        let mut command = tokio::process::Command::new(&self.program);
        command
            .args(self.machine_args(Accelerator::Kvm))
            .args(flash(&self.firmware_vars, "readonly=on,"));
        command.args(["-m", "128M", "-serial", "stdio"]).kill_on_drop(true);
        let spawned =
            command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut probe = spawned.map_err(|error| format!("cannot run {}: {error}", self.program))?;
        let (Some(mut console), Some(stderr)) = (probe.stdout.take(), probe.stderr.take()) else {
            return Err("the probe has no output".to_owned());
        };
        let complaint = async {
            let mut lines = BufReader::new(stderr).lines();
            loop {
                match lines.next_line().await {
                    Ok(Some(line)) if line.contains("warning") => {}
                    Ok(Some(line)) => return line,
                    Ok(None) | Err(_) => return "the probe ended without a word".to_owned(),
                }
            }
        };
        tokio::select! {
            Ok(_) = console.read_u8() => Ok(()),
            why = complaint => Err(why),
            () = tokio::time::sleep(PROBE_TIMEOUT) => Err(format!("the firmware did not boot within {PROBE_TIMEOUT:?}")),
        }
    }
}
