//! Processes that outlive the agent. Each is known by a lock that it holds, and not by its ID,
//! which may be reused.

use musher_common::files;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::path::Path;
use tokio::process::Command;

/// Runs `program` in a group of its own. It inherits the new file `lock`, and a shell writes its ID
/// there before becoming it, so the agent may die at any point without losing track of it.
pub(crate) fn command(program: impl AsRef<OsStr>, lock: &Path) -> io::Result<Command> {
    let file = File::create_new(lock).map_err(files::at(lock))?;
    file.lock()?;
    let mut command = Command::new("/bin/sh");
    command.args(["-c", r#"echo $$ >&0 && exec "$0" "$@""#]).arg(program);
    command.stdin(file).process_group(0);
    Ok(command)
}
