//! Files that processes keep their state in.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

/// What a write must survive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Survives {
    /// The end of the process. After a power cut the file may be as it was, or empty.
    Crash,
    /// A power cut, at the price of waiting for the disk.
    PowerCut,
}

/// Names the path in an I/O error.
pub fn at(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

/// Makes a folder, and any above it, that only its owner may enter.
pub fn create_private_dir(path: &Path) -> io::Result<()> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(at(path))
}

/// Replaces a file whole, so that no reader sees a part of it. Only its owner can read it.
pub fn replace(path: &Path, contents: &[u8], survives: Survives) -> io::Result<()> {
    let draft = path.with_added_extension("new");
    let write = || {
        let mut file =
            OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        file.write_all(contents)?;
        if survives == Survives::PowerCut {
            file.sync_all()?;
        }
        fs::rename(&draft, path)?;
        if survives == Survives::PowerCut { sync_folder_of(path) } else { Ok(()) }
    };
    write().map_err(at(path))
}

/// A file of versions is begun afresh once it is this long.
const VERSIONS_MAX_BYTES: u64 = 16 * 1024;

/// Adds a version to a file of JSON lines, of which the last whole one counts. For what changes
/// often this is far cheaper than `replace`, which makes a new file each time.
pub fn add_version(
    path: &Path,
    value: &impl serde::Serialize,
    survives: Survives,
) -> io::Result<()> {
    // The break comes first, so that it also ends a line that was cut short.
    let mut line = vec![b'\n'];
    serde_json::to_writer(&mut line, value)?;
    if survives == Survives::Crash {
        let mut file = OpenOptions::new()
            .append(true)
            .create(true)
            .mode(0o600)
            .open(path)
            .map_err(at(path))?;
        if file.metadata().map_err(at(path))?.len() < VERSIONS_MAX_BYTES {
            return file.write_all(&line).map_err(at(path));
        }
    }
    replace(path, &line, survives)
}

/// The last whole version in such a file. `None` if it has none, or does not exist.
pub fn latest_version<T: serde::de::DeserializeOwned>(path: &Path) -> io::Result<Option<T>> {
    let bytes = read_if_present(path)?.unwrap_or_default();
    Ok(bytes.rsplit(|byte| *byte == b'\n').find_map(|line| serde_json::from_slice(line).ok()))
}

/// Makes the creation, renaming or removal of `path` survive a power cut.
pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(path.parent().unwrap_or(path).join("."))?.sync_all()
}

/// Reads a file that may not exist.
pub fn read_if_present(path: &Path) -> io::Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some).map_err(at(path)),
    }
}

/// Reads a JSON file that may not exist.
pub fn read_json<T: serde::de::DeserializeOwned>(path: &Path) -> io::Result<Option<T>> {
    let damaged =
        |error| io::Error::new(io::ErrorKind::InvalidData, format!("it is damaged: {error}"));
    let parsed = read_if_present(path)?.map(|bytes| serde_json::from_slice(&bytes));
    parsed.transpose().map_err(damaged).map_err(at(path))
}

/// Removes a file that may not exist.
pub fn remove_if_present(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        other => other.map_err(at(path)),
    }
}

/// A locked file that names the process which holds it. The lock ends with the process, so the
/// ID is never taken for that of a later one.
#[derive(Debug)]
pub struct PidFile(File);

impl PidFile {
    /// Takes the lock, or fails naming the process that has it.
    pub fn acquire(path: &Path) -> io::Result<Self> {
        let open = OpenOptions::new().write(true).create(true).truncate(false).open(path);
        let mut file = open.map_err(at(path))?;
        // A process that was just killed takes a moment to let go, and `holder` locks briefly.
        for _ in 0..50 {
            match file.try_lock() {
                Ok(()) => {
                    file.set_len(0)
                        .and_then(|()| writeln!(file, "{}", std::process::id()))
                        .map_err(at(path))?;
                    return Ok(Self(file));
                }
                Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(20)),
                Err(TryLockError::Error(error)) => return Err(at(path)(error)),
            }
        }
        let holder =
            Self::holder(path).map_or("another process".to_owned(), |pid| format!("process {pid}"));
        Err(at(path)(io::Error::new(io::ErrorKind::ResourceBusy, format!("in use by {holder}"))))
    }

    /// Whether a process may hold the lock. Only proof that none does gives false.
    pub fn is_held(path: &Path) -> bool {
        match File::open(path) {
            Ok(file) => file.try_lock_shared().is_err(),
            Err(error) => error.kind() != io::ErrorKind::NotFound,
        }
    }

    /// The process that holds the lock, if one does and has written its ID.
    pub fn holder(path: &Path) -> Option<u32> {
        let text = Self::is_held(path).then(|| fs::read_to_string(path))?.ok()?;
        // To `kill`, 0 and negative numbers mean whole groups of processes.
        text.strip_suffix('\n')?.parse().ok().filter(|pid| (1..=i32::MAX as u32).contains(pid))
    }
}

impl Drop for PidFile {
    /// Closing is not enough while a child that is being forked shares the descriptor.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pid_file_has_one_holder_and_names_it_only_while_held() {
        let dir = tempfile::tempdir().unwrap();
        let (path, pid) = (dir.path().join("pid"), std::process::id());
        let held = PidFile::acquire(&path).unwrap();
        assert_eq!(PidFile::holder(&path), Some(pid));
        let refusal = PidFile::acquire(&path).unwrap_err().to_string();
        assert!(refusal.ends_with(&format!("in use by process {pid}")), "{refusal}");
        drop(held);
        assert_eq!(PidFile::holder(&path), None);
    }

    #[test]
    fn the_last_whole_version_counts_and_the_file_stays_small() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("versions");
        let latest = || latest_version::<[u32; 1]>(&path).unwrap();
        assert_eq!(latest(), None);
        add_version(&path, &[1], Survives::Crash).unwrap();
        File::options().append(true).open(&path).unwrap().write_all(b"\n[2").unwrap();
        assert_eq!(latest(), Some([1]));
        for number in 3..5000 {
            add_version(&path, &[number], Survives::Crash).unwrap();
        }
        assert_eq!(latest(), Some([4999]));
        assert!(fs::metadata(&path).unwrap().len() <= VERSIONS_MAX_BYTES + 8);
    }
}
