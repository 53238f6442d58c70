//! A QEMU process, and the folder that it runs in.

use crate::detached;
use musher_common::files::{self, PidFile};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::str::FromStr;
use std::time::{Duration, Instant};
use tokio::process::Child;

const LOCK: &str = "qemu.pid";
const STDERR: &str = "qemu.log";
const LAST_WORDS_BYTES: u64 = 600;
const KILL_PATIENCE: Duration = Duration::from_secs(10);

/// The folder of one process: a guest, the disk server, its gateway, or a run of `qemu-img`.
#[derive(Clone, Debug)]
pub(super) struct ProcessDir(pub(super) PathBuf);

impl ProcessDir {
    /// The folders in `parent`, which are named by ID.
    pub(super) fn all_in<Id: FromStr>(parent: &Path) -> io::Result<Vec<(Id, Self)>> {
        fs::create_dir_all(parent).map_err(files::at(parent))?;
        let mut found = Vec::new();
        for entry in fs::read_dir(parent).map_err(files::at(parent))? {
            let entry = entry?;
            found.extend(
                entry
                    .file_name()
                    .to_str()
                    .and_then(|name| name.parse().ok())
                    .map(|id| (id, Self(entry.path()))),
            );
        }
        Ok(found)
    }

    /// Makes the folder. Only its owner may enter, since its sockets control the process.
    pub(super) fn create(&self) -> io::Result<()> {
        files::create_private_dir(&self.0)
    }

    pub(super) fn spawn(&self, program: &str, args: &[String]) -> io::Result<Child> {
        self.spawn_with_output(program.as_ref(), args, Stdio::null())
    }

    pub(super) fn spawn_with_output(
        &self,
        program: &std::ffi::OsStr,
        args: &[String],
        output: Stdio,
    ) -> io::Result<Child> {
        self.create()?;
        detached::command(program, &self.0.join(LOCK))?
            .args(args)
            .current_dir(&self.0)
            .stdout(output)
            .stderr(File::create(self.0.join(STDERR))?)
            .spawn()
    }

    pub(super) fn is_running(&self) -> bool {
        PidFile::is_held(&self.0.join(LOCK))
    }

    /// The end of what QEMU wrote to its standard error, on one line.
    pub(super) fn last_words(&self) -> Option<String> {
        let (mut file, mut bytes) = (File::open(self.0.join(STDERR)).ok()?, Vec::new());
        file.seek(SeekFrom::Start(file.metadata().ok()?.len().saturating_sub(LAST_WORDS_BYTES)))
            .ok()?;
        file.read_to_end(&mut bytes).ok()?;
        Some(String::from_utf8_lossy(&bytes).lines().collect::<Vec<_>>().join("; "))
            .filter(|words| !words.is_empty())
    }

    /// Connects to a socket in the folder, whose full path may be too long for a socket's address.
    pub(super) async fn connect(&self, socket: &str) -> io::Result<tokio::net::UnixStream> {
        let folder = File::open(&self.0)?;
        let fd = std::os::fd::AsRawFd::as_raw_fd(&folder);
        tokio::net::UnixStream::connect(Path::new(&format!("/proc/self/fd/{fd}")).join(socket))
            .await
    }

    pub(super) fn kill(&self) {
        if let Some(pid) = PidFile::holder(&self.0.join(LOCK)) {
            let _ = kill(Pid::from_raw(pid.cast_signed()), Signal::SIGKILL);
        }
    }

    /// Clears away a process that has failed, and says why it did.
    pub(super) async fn failure(&self, program: &str) -> io::Error {
        let error = io::Error::other(
            self.last_words().unwrap_or(format!("{program} ended without a word")),
        );
        self.destroy().await.err().unwrap_or(error)
    }

    /// Kills the process, waits until it is gone, and removes the folder.
    pub(super) async fn destroy(&self) -> io::Result<()> {
        let this = self.clone();
        tokio::task::spawn_blocking(move || this.destroy_blocking()).await?
    }

    pub(super) fn destroy_blocking(&self) -> io::Result<()> {
        let deadline = Instant::now() + KILL_PATIENCE;
        while self.is_running() {
            if Instant::now() > deadline {
                return Err(io::Error::other("QEMU has not ended, though it was killed"));
            }
            self.kill();
            std::thread::sleep(Duration::from_millis(5));
        }
        match fs::remove_dir_all(&self.0) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(files::at(&self.0)(error)),
            Ok(()) | Err(_) => Ok(()),
        }
    }
}
