//! A sled's volumes: the files behind disks, snapshots and images. `docs/disks.md` describes them.
//!
//! Each volume has one task, its keeper, which alone acts on it. Requests change what is wanted
//! and wait for what the keeper reports.

pub mod backend;
mod keeper;

use crate::storage::Storage;
use crate::tombstones::Tombstones;
use backend::VolumeBackend;
use keeper::{Keeper, Record, Shared, Status, Wish};
use musher_api::volume::{
    Export, ListedVolume, VolumeAccess, VolumeConfig, VolumeReport, VolumeStage,
};
use musher_common::{DatasetId, Error, ErrorKind, Generation, SledId, VolumeId, files};
use parking_lot::Mutex;
use serde::Deserialize;
use std::collections::{BTreeSet, HashMap};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;
use tokio::task::JoinSet;

/// How long a request waits for its keeper. Nexus gives a call twice as long.
const PATIENCE: Duration = Duration::from_secs(4);

const RECORDS_DIR: &str = "volumes";

/// Whether the records in `state_dir` let a sled use the export of that name.
pub(crate) fn is_granted(state_dir: &Path, export: &str, sled: SledId) -> io::Result<bool> {
    /// Only what is needed, since the gateway may be of an earlier version than the agent.
    #[derive(Deserialize)]
    struct Grant {
        generation: Generation,
        clients: BTreeSet<SledId>,
    }
    #[derive(Deserialize)]
    struct Stored {
        config: Grant,
    }
    let Some((id, generation)) = Export::parse_name(export) else { return Ok(false) };
    let stored = files::read_json::<Stored>(&state_dir.join(RECORDS_DIR).join(id.to_string()))?;
    Ok(stored.is_some_and(|Stored { config }| {
        config.generation == generation && config.clients.contains(&sled)
    }))
}

struct Entry {
    wish: watch::Sender<Wish>,
    /// Closed once the volume is removed.
    status: watch::Receiver<Status>,
}

#[derive(Default)]
struct Table {
    entries: HashMap<VolumeId, Entry>,
    keepers: JoinSet<()>,
    tombstones: Tombstones<VolumeId>,
}

impl Table {
    fn entry(&mut self, id: VolumeId) -> Option<&Entry> {
        if self.entries.get(&id)?.status.has_changed().is_err() {
            self.entries.remove(&id);
        }
        self.entries.get(&id)
    }

    fn add(
        &mut self,
        shared: &Arc<Shared>,
        id: VolumeId,
        wish: Wish,
        record: Option<Record>,
    ) -> watch::Receiver<Status> {
        while self.keepers.try_join_next().is_some() {}
        let (wish, wishes) = watch::channel(wish);
        let (keeper, status) = Keeper::new(shared.clone(), id, record);
        self.keepers.spawn(keeper.run(wishes));
        self.entries.insert(id, Entry { wish, status: status.clone() });
        status
    }
}

/// Keeps a sled's volumes as Nexus wants them.
pub(crate) struct Volumes {
    shared: Arc<Shared>,
    table: Mutex<Table>,
}

fn conflict(id: VolumeId, why: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Conflict, format!("volume {id} {why}"))
}

impl Volumes {
    /// Takes up the volumes that an earlier agent left.
    pub(crate) fn open(
        state_dir: &Path,
        storage: Arc<Storage>,
        backend: Arc<dyn VolumeBackend>,
    ) -> io::Result<Self> {
        let shared = Arc::new(Shared { dir: state_dir.join(RECORDS_DIR), storage, backend });
        std::fs::create_dir_all(&shared.dir).map_err(files::at(&shared.dir))?;
        let mut table = Table::default();
        for entry in std::fs::read_dir(&shared.dir).map_err(files::at(&shared.dir))? {
            let path = entry?.path();
            let Some(id) = path.file_name().and_then(|name| name.to_str()?.parse().ok()) else {
                // The draft of a record that was never finished.
                files::remove_if_present(&path)?;
                continue;
            };
            let advise = |error| {
                io::Error::other(format!(
                    "{error}; delete it, and Nexus sends it again when it is needed"
                ))
            };
            if let Some(record) = files::read_json::<Record>(&path).map_err(advise)? {
                table.add(
                    &shared,
                    id,
                    Wish::Keep { config: record.config.clone(), round: 0 },
                    Some(record),
                );
            }
        }
        Ok(Self { shared, table: Mutex::new(table) })
    }

    pub(crate) fn list(&self) -> Vec<ListedVolume> {
        let mut table = self.table.lock();
        table.entries.retain(|_, entry| entry.status.has_changed().is_ok());
        let listed = |(id, entry): (&VolumeId, &Entry)| {
            let (dataset_id, generation) = match &*entry.wish.borrow() {
                Wish::Keep { config, .. } => (config.dataset_id, config.generation),
                Wish::Remove(dataset_id) => (*dataset_id, Generation::ZERO),
            };
            let stage = entry.status.borrow().report.stage.clone();
            ListedVolume { id: *id, dataset_id, generation, stage }
        };
        table.entries.iter().map(listed).collect()
    }

    /// Hands `config` to the volume's keeper, and gives the round in which that will see it.
    fn wish(
        &self,
        id: VolumeId,
        mut config: VolumeConfig,
    ) -> Result<(watch::Receiver<Status>, u64), Error> {
        let mut table = self.table.lock();
        if table.tombstones.contains(&id) {
            return Err(conflict(id, "was removed"));
        }
        let Some(entry) = table.entry(id) else {
            return Ok((table.add(&self.shared, id, Wish::Keep { config, round: 1 }, None), 1));
        };
        let Wish::Keep { config: old, round } = entry.wish.borrow().clone() else {
            return Err(conflict(id, "is being removed"));
        };
        if old.generation > config.generation
            || (old.generation == config.generation && old.access != config.access)
        {
            return Err(conflict(
                id,
                format!(
                    "has generation {}, which contradicts {}",
                    old.generation, config.generation
                ),
            ));
        }
        if old.generation == config.generation {
            config.clients.extend(old.clients);
        }
        entry.wish.send_replace(Wish::Keep { config, round: round + 1 });
        Ok((entry.status.clone(), round + 1))
    }

    pub(crate) async fn ensure(
        &self,
        id: VolumeId,
        config: VolumeConfig,
    ) -> Result<VolumeReport, Error> {
        let has_clients = !config.clients.is_empty();
        let (mut status, round) = self.wish(id, config)?;
        let is_settled = |now: &Status| {
            now.round >= round
                && (now.report.stage != VolumeStage::Filling || now.report.trouble.is_some())
        };
        if let Ok(Err(_)) = tokio::time::timeout(PATIENCE, status.wait_for(is_settled)).await {
            return Err(conflict(id, "was removed"));
        }
        let Status { round: reached, report } = status.borrow().clone();
        if has_clients && (reached < round || report.trouble.is_some()) {
            // They may not be on record yet, and would then be turned away.
            let trouble = report.trouble.filter(|_| reached >= round);
            return Ok(VolumeReport {
                generation: Generation::ZERO,
                export: None,
                trouble,
                ..report
            });
        }
        // Trouble from before this request may be over.
        Ok(VolumeReport { trouble: report.trouble.filter(|_| reached >= round), ..report })
    }

    pub(crate) async fn remove(&self, id: VolumeId, dataset_id: DatasetId) -> Result<(), Error> {
        let mut status = {
            let mut table = self.table.lock();
            table.tombstones.add(id);
            match table.entry(id) {
                Some(entry) => {
                    entry.wish.send_replace(Wish::Remove(dataset_id));
                    entry.status.clone()
                }
                None => table.add(&self.shared, id, Wish::Remove(dataset_id), None),
            }
        };
        if tokio::time::timeout(PATIENCE, status.wait_for(|_| false)).await.is_ok() {
            return Ok(());
        }
        let why = status.borrow().report.trouble.clone().unwrap_or("it is taking long".to_owned());
        Err(Error::new(ErrorKind::Unavailable, format!("volume {id} is not removed yet: {why}")))
    }

    /// Writes to a volume, provided that `generation` is the one that has it open.
    pub(crate) async fn write(
        &self,
        id: VolumeId,
        generation: u64,
        offset: u64,
        data: &[u8],
    ) -> Result<(), Error> {
        let is_open = |config: &VolumeConfig| {
            u64::from(config.generation) == generation && config.access == VolumeAccess::ReadWrite
        };
        let status = self.table.lock().entry(id).and_then(|entry| {
            matches!(&*entry.wish.borrow(), Wish::Keep { config, .. } if is_open(config))
                .then(|| entry.status.clone())
        });
        let mut status = status
            .ok_or_else(|| conflict(id, format!("is not open to generation {generation}")))?;
        // Its export is being made again if the agent or the server has just restarted.
        let export_of = |now: &Status| {
            now.report.export.filter(|export| u64::from(export.generation) == generation)
        };
        let _ =
            tokio::time::timeout(PATIENCE, status.wait_for(|now| export_of(now).is_some())).await;
        let export = export_of(&status.borrow());
        let export = export.ok_or_else(|| {
            Error::new(ErrorKind::Unavailable, format!("volume {id} is not being served"))
        })?;
        let written = self.shared.backend.write(&export, offset, data).await;
        written.map_err(|error| {
            Error::new(ErrorKind::SledFailed, format!("cannot write to volume {id}: {error}"))
        })
    }

    /// Stops every keeper. What is served stays so, for the next agent.
    pub(crate) async fn shutdown(&self) {
        let mut keepers = std::mem::take(&mut self.table.lock().keepers);
        keepers.shutdown().await;
    }
}
