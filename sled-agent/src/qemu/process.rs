//! A QEMU process, known by a lock that it holds and not by its ID, which may be reused.

use musher_common::files::{self, PidFile};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};
use tokio::process::{Child, Command};

const LOCK: &str = "qemu.pid";
const STDERR: &str = "qemu.log";
const LAST_WORDS_BYTES: u64 = 600;
const KILL_PATIENCE: Duration = Duration::from_secs(10);

/// One guest's folder.
#[derive(Clone, Debug)]
pub(super) struct GuestDir(pub(super) PathBuf);

impl GuestDir {
    /// Makes the folder. Only its owner may enter, since its sockets control the guest.
    pub(super) fn create(path: PathBuf) -> io::Result<Self> {
        fs::DirBuilder::new().mode(0o700).create(&path).map_err(files::at(&path))?;
        Ok(Self(path))
    }

    /// Starts the process in a group of its own. It inherits the lock, and a shell writes its ID
    /// there before becoming it, so the agent may die at any point without losing track of it.
    pub(super) fn spawn(&self, program: &str, args: &[String]) -> io::Result<Child> {
        let lock = File::create_new(self.0.join(LOCK))?;
        lock.lock()?;
        let mut command = Command::new("/bin/sh");
        command
            .args(["-c", r#"echo $$ >&0 && exec "$0" "$@""#, program])
            .args(args)
            .current_dir(&self.0);
        command
            .stdin(lock)
            .stdout(Stdio::null())
            .stderr(File::create(self.0.join(STDERR))?)
            .process_group(0)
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

    /// Kills the process, waits until it is gone, and removes the folder. This blocks.
    pub(super) fn destroy(&self) -> io::Result<()> {
        let deadline = Instant::now() + KILL_PATIENCE;
        while self.is_running() {
            if Instant::now() > deadline {
                return Err(io::Error::other("QEMU has not ended, though it was killed"));
            }
            if let Some(pid) = PidFile::holder(&self.0.join(LOCK)) {
                let _ = kill(Pid::from_raw(pid.cast_signed()), Signal::SIGKILL);
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        match fs::remove_dir_all(&self.0) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(files::at(&self.0)(error)),
            Ok(()) | Err(_) => Ok(()),
        }
    }
}
