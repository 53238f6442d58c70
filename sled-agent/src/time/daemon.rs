//! The agent's chronyd, which outlives the agent. It is known by a lock that it holds.

use super::chrony::{self, Chrony};
use musher_common::files::{self, PidFile, Survives};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid, User};
use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::chown;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};
use tokio::process::Command;

const CONFIG: &str = "chrony.conf";
const LOCK: &str = "chronyd.lock";
const LOG: &str = "chronyd.log";
/// chronyd's working folder, and the only one that it can write to.
const RUN: &str = "run";
const OWN_PID_FILE: &str = "chronyd.pid";
/// chronyd and chronyc both run in [`RUN`]. Its real path may be too long for a socket's address,
/// or hold spaces, which a directive cannot.
const SOCKET: &str = "/proc/self/cwd/chronyd.sock";
const MAX_LOG_BYTES: u64 = 1 << 20;
const TERM_PATIENCE: Duration = Duration::from_secs(3);
const KILL_PATIENCE: Duration = Duration::from_secs(13);

/// Ends the chronyd of the keeper whose state is in `dir`, if it runs, and blocks until it is gone.
/// A keeper that is still at work starts another.
pub fn stop_chronyd(dir: &Path) -> io::Result<()> {
    let (lock, start) = (dir.join(LOCK), Instant::now());
    while PidFile::is_held(&lock) {
        if start.elapsed() > KILL_PATIENCE {
            return Err(files::at(&lock)(io::Error::other("chronyd cannot be ended")));
        }
        // Killed outright, it would leave the clock slewing.
        let signal =
            if start.elapsed() < TERM_PATIENCE { Signal::SIGTERM } else { Signal::SIGKILL };
        if let Some(pid) = PidFile::holder(&lock) {
            let _ = kill(Pid::from_raw(pid.cast_signed()), signal);
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}

/// The chronyd of one state folder.
#[derive(Clone, Debug)]
pub(crate) struct Daemon(pub(crate) PathBuf);

impl Daemon {
    /// Completes a rendered configuration. It notes `-x` too, so that all which needs a restart
    /// shows as a change to the file.
    pub(crate) fn complete(rendered: &str, adjust_clock: bool) -> String {
        let clock =
            if adjust_clock { "rtcsync" } else { "# Run with -x: the clock is left alone." };
        format!(
            "{rendered}{clock}\ncmdport 0\nbindcmdaddress {SOCKET}\n\
             pidfile {OWN_PID_FILE}\ndriftfile drift\n"
        )
    }

    pub(crate) fn is_running(&self) -> bool {
        PidFile::is_held(&self.0.join(LOCK))
    }

    pub(crate) fn read_config(&self) -> io::Result<String> {
        let bytes = files::read_if_present(&self.0.join(CONFIG))?.unwrap_or_default();
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    pub(crate) fn write_config(&self, text: &str) -> io::Result<()> {
        files::replace(&self.0.join(CONFIG), text.as_bytes(), Survives::Crash)
    }

    pub(crate) fn spawn(&self, chrony: &Chrony, adjust_clock: bool, step: bool) -> io::Result<()> {
        let (run, user) = (self.0.join(RUN), chronyd_user()?);
        files::create_private_dir(&run)?;
        // chronyd opens no command socket in a folder that is not its user's and its group's.
        chown(&run, Some(user.uid.as_raw()), Some(user.gid.as_raw())).map_err(files::at(&run))?;
        // After a reboot another process may have the ID, and chronyd would refuse to start.
        files::remove_if_present(&run.join(OWN_PID_FILE))?;
        let (lock_path, log_path) = (self.0.join(LOCK), self.0.join(LOG));
        files::remove_if_present(&lock_path)?;
        let log = OpenOptions::new().create(true).append(true).open(&log_path);
        let log = log.and_then(|log| log.set_len(0).map(|()| log)).map_err(files::at(&log_path))?;
        crate::detached::command(chrony.chronyd(), &lock_path)?
            .args((!adjust_clock).then_some("-x"))
            .args((!step).then_some("-R"))
            .args(["-d", "-U", "-u", &user.name, "-f", &format!("../{CONFIG}")])
            .current_dir(&run)
            .stdout(Stdio::null())
            .stderr(log)
            .spawn()
            .map(drop)
    }

    pub(crate) async fn stop(&self) -> io::Result<()> {
        let dir = self.0.clone();
        tokio::task::spawn_blocking(move || stop_chronyd(&dir)).await?
    }

    /// Runs chronyc's commands in order, up to the first that fails.
    pub(crate) async fn ask(&self, chrony: &Chrony, commands: &[&str]) -> io::Result<String> {
        let mut command = Command::new(chrony.chronyc());
        command.args(["-c", "-n", "-h", SOCKET, "-m"]).args(commands);
        chrony::run(command.current_dir(self.0.join(RUN))).await
    }

    /// The last line of chronyd's log, without its time.
    pub(crate) fn last_words(&self) -> String {
        let log = fs::read_to_string(self.0.join(LOG)).unwrap_or_default();
        let line = log.lines().last().unwrap_or("it left no word");
        let words = line.split_once("Z ").map_or(line, |(_, words)| words);
        let hint = "; an AppArmor or SELinux profile may keep it out of the agent's state folder";
        format!("{words}{}", if words.contains("Permission denied") { hint } else { "" })
    }

    /// Empties the log once it is large. It gains a line at every change of source.
    pub(crate) fn trim_log(&self) {
        let path = self.0.join(LOG);
        if fs::metadata(&path).is_ok_and(|log| log.len() > MAX_LOG_BYTES) {
            let _ = File::create(path);
        }
    }
}

/// chronyd reads packets from outside the rack, so it does not stay root.
fn chronyd_user() -> io::Result<User> {
    let own = Uid::effective();
    let unprivileged = (["_chrony", "chrony", "nobody"].into_iter())
        .filter(|_| own.is_root())
        .find_map(|name| User::from_name(name).ok().flatten());
    let nameless = || io::Error::other(format!("chronyd needs a name for the user with ID {own}"));
    unprivileged.or(User::from_uid(own)?).ok_or_else(nameless)
}
