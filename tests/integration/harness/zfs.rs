//! A real ZFS pool on a file, served by zfs-fuse.
//!
//! The daemon runs in a mount namespace of its own, with its own socket and state. So tests run
//! in parallel, leave no mounts behind, and never meet the machine's own pools.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

const DAEMON: &str = r#"set -e
mount -t tmpfs none /run; mkdir /run/lock; mount -t tmpfs none /var/lib/zfs
zfs-fuse --no-daemon --no-kstat-mount -a 0 -e 0 >&2 & trap 'kill -KILL $!' EXIT
trap exit HUP INT TERM
for _ in $(seq 600); do zpool list >/dev/null 2>&1 && break; sleep 0.05; done
truncate -s 512M "$1/vdev"; zpool create -m none tank "$1/vdev" >&2
echo up; read -r _"#;

/// The pool `tank`. It lasts until this is dropped or the process ends.
pub(crate) struct ZfsPool {
    shell: Child,
    dir: tempfile::TempDir,
}

impl ZfsPool {
    /// `None`, having said why, on a machine that cannot run zfs-fuse.
    pub(crate) fn start(who: &str) -> Option<Self> {
        let works =
            |line: &str| Command::new("sh").args(["-c", line]).output().unwrap().status.success();
        let obstacle = [
            ("test -w /dev/fuse", "FUSE is absent, or closed to this user"),
            ("unshare --mount true", "making a mount namespace needs root"),
            ("command -v zfs-fuse", "zfs-fuse is not installed"),
        ]
        .into_iter()
        .find(|(check, _)| !works(check));
        if let Some((_, why)) = obstacle {
            super::skip::say_skipped(who, why);
            return None;
        }
        let dir = tempfile::tempdir().unwrap();
        let log = dir.path().join("daemon.log");
        let mut shell = Command::new("unshare");
        shell.args(["--mount", "sh", "-c", DAEMON, "daemon"]).arg(dir.path());
        shell
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(std::fs::File::create(&log).unwrap());
        let (mut shell, mut line) = (shell.spawn().unwrap(), String::new());
        BufReader::new(shell.stdout.take().unwrap()).read_line(&mut line).unwrap();
        assert_eq!(line, "up\n", "{}", std::fs::read_to_string(log).unwrap());
        Some(Self { shell, dir })
    }

    /// A mount point that leads to the same place from inside the namespace and from outside.
    pub(crate) fn mountpoint(&self, name: &str) -> PathBuf {
        Path::new(&format!("/proc/{}/root{}", self.shell.id(), self.dir.path().display()))
            .join(name)
    }

    /// How to run this pool's `zfs`: one at a time, because zfs-fuse announces a mount to its
    /// listener in two unlocked writes, and hangs for good when those of two mounts interleave.
    pub(crate) fn command(&self) -> Vec<String> {
        let (lock, pid) = (self.dir.path().join("lock"), self.shell.id().to_string());
        ["flock", lock.to_str().unwrap(), "nsenter", "--mount", "--target", &pid, "zfs"]
            .map(str::to_owned)
            .into()
    }

    /// Runs `zfs`, which must succeed, and returns what it printed.
    pub(crate) fn zfs(&self, line: &str) -> String {
        let command = self.command();
        let output =
            Command::new(&command[0]).args(&command[1..]).args(line.split(' ')).output().unwrap();
        assert!(output.status.success(), "zfs {line}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }
}

impl Drop for ZfsPool {
    fn drop(&mut self) {
        // This closes the shell's standard input first.
        self.shell.wait().unwrap();
    }
}

/// Records each run of a command.
pub(crate) struct CommandLog(tempfile::NamedTempFile);

impl CommandLog {
    /// The log, and `command` wrapped so that it writes there.
    pub(crate) fn around(command: Vec<String>) -> (Self, Vec<String>) {
        let file = tempfile::NamedTempFile::new().unwrap();
        let script = format!(r#"echo "$*" >> "$0"; exec {} "$@""#, command.join(" "));
        let wrapped =
            ["sh", "-c", &script, file.path().to_str().unwrap()].map(str::to_owned).into();
        (Self(file), wrapped)
    }

    /// The arguments of each run since the last call.
    pub(crate) fn take(&self) -> Vec<String> {
        let lines = std::fs::read_to_string(&self.0).unwrap().lines().map(str::to_owned).collect();
        self.0.as_file().set_len(0).unwrap();
        lines
    }
}
