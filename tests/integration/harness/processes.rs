//! Signals for the processes that a test has started.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// A process that has ended meanwhile is no error.
pub(crate) fn signal(pid: u32, signal: Signal) {
    let _ = kill(Pid::from_raw(pid.cast_signed()), signal);
}

pub(crate) fn children_of(parent: u32) -> Vec<u32> {
    let child = |entry: std::fs::DirEntry| {
        let stat = std::fs::read_to_string(entry.path().join("stat")).ok()?;
        let is_child = stat.rsplit_once(") ")?.1.split(' ').nth(1)? == parent.to_string();
        entry.file_name().to_str()?.parse().ok().filter(|_| is_child)
    };
    std::fs::read_dir("/proc").unwrap().flatten().filter_map(child).collect()
}

/// Stops processes until it is dropped, which a failing test does too.
pub(crate) struct Frozen(Vec<u32>);

impl Frozen {
    /// A process and its children.
    pub(crate) fn family(pid: u32) -> Self {
        signal(pid, Signal::SIGSTOP);
        let mut pids = children_of(pid);
        pids.iter().for_each(|pid| signal(*pid, Signal::SIGSTOP));
        pids.push(pid);
        Self(pids)
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        self.0.iter().for_each(|pid| signal(*pid, Signal::SIGCONT));
    }
}

/// Runs a command, which must succeed, and returns what it printed.
#[track_caller]
pub(crate) fn output_of(command: &mut std::process::Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}
