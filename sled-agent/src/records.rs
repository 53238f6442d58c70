//! What the agent remembers of its VMMs across its own restarts: one small file each.

use musher_api::vmm::{MigrationReport, MigrationState, ReportedState, VmmOrder, VmmSpec};
use musher_common::files::{self, Survives};
use musher_common::{Generation, VmmId};
use serde::{Deserialize, Serialize};
use slog::Logger;
use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};

/// More changes than one VMM can go through in the life of one agent.
const GENERATIONS_PER_START: u64 = 1_000_000_000;

/// How a VMM ended.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Ending {
    pub(crate) state: ReportedState,
    pub(crate) reason: String,
}

/// A VMM's part in a migration.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Role {
    Source,
    Target,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Record {
    pub(crate) spec: VmmSpec,
    /// A guest may exist.
    pub(crate) launched: bool,
    /// An order that was accepted, and that the next agent must see through.
    pub(crate) owed: Option<VmmOrder>,
    pub(crate) ending: Option<Ending>,
    /// The latest that it has had a part in.
    pub(crate) migration: Option<(Role, MigrationReport)>,
}

impl Record {
    pub(crate) fn new(spec: VmmSpec) -> Self {
        let pending = |number| crate::migration::report(number, MigrationState::Pending);
        let migration = spec.incoming.map(|it| (Role::Target, pending(it.migration)));
        Self { spec, launched: false, owed: None, ending: None, migration }
    }
}

/// The records need not survive a power cut, since no guest does. So writing one does not wait
/// for the disk, except for the count of the agent's starts and a migration's hand-over.
pub(crate) struct Records {
    dir: PathBuf,
    adopted_generation: Generation,
    log: Logger,
}

impl Records {
    pub(crate) fn open(state_dir: &Path, log: &Logger) -> io::Result<Self> {
        let dir = state_dir.join("vmms");
        std::fs::create_dir_all(&dir).map_err(files::at(&dir))?;
        let path = state_dir.join("starts");
        let damaged = || {
            let advice = "expected the number of the agent's starts; write a number above the last";
            files::at(&path)(io::Error::new(io::ErrorKind::InvalidData, advice))
        };
        let earlier: u32 = match files::read_if_present(&path)? {
            Some(text) => String::from_utf8_lossy(&text).trim().parse().map_err(|_| damaged())?,
            None => 0,
        };
        let starts = u64::from(earlier) + 1;
        files::replace(&path, format!("{starts}\n").as_bytes(), Survives::PowerCut)?;
        let adopted_generation =
            (starts * GENERATIONS_PER_START).try_into().map_err(|_| damaged())?;
        Ok(Self { dir, adopted_generation, log: log.clone() })
    }

    /// The generation for VMMs taken over at this start: above any that an earlier agent used.
    pub(crate) fn adopted_generation(&self) -> Generation {
        self.adopted_generation
    }

    fn path(&self, id: VmmId) -> PathBuf {
        self.dir.join(id.to_string())
    }

    pub(crate) fn load(&self) -> io::Result<HashMap<VmmId, Record>> {
        let mut records = HashMap::new();
        for entry in std::fs::read_dir(&self.dir).map_err(files::at(&self.dir))? {
            let path = entry.map_err(files::at(&self.dir))?.path();
            let id = path.file_name().and_then(|name| name.to_str()?.parse().ok());
            match id.zip(files::latest_version(&path)?) {
                Some((id, record)) => drop(records.insert(id, record)),
                // Half-written. Nexus will find the VMM missing from the listing.
                None => {
                    slog::warn!(self.log, "discarding a damaged record"; "path" => %path.display());
                    files::remove_if_present(&path)?;
                }
            }
        }
        Ok(records)
    }

    pub(crate) fn save(&self, id: VmmId, record: &Record) -> io::Result<()> {
        self.save_to_survive(id, record, Survives::Crash)
    }

    pub(crate) fn save_to_survive(
        &self,
        id: VmmId,
        record: &Record,
        survives: Survives,
    ) -> io::Result<()> {
        files::add_version(&self.path(id), record, survives)
    }

    /// A record left behind by a failure is reported once more by the next agent, harmlessly.
    pub(crate) fn remove(&self, id: VmmId) {
        if let Err(error) = files::remove_if_present(&self.path(id)) {
            slog::warn!(self.log, "cannot remove a record"; "error" => %error);
        }
    }
}
