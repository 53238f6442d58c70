//! Simulated volumes. They keep no data, but are made, served, fenced and removed as real ones are.

use async_trait::async_trait;
use musher_api::volume::{Export, SledExport};
use musher_common::files::{self, Survives};
use musher_common::{DiskSize, Generation, VolumeId};
use musher_sled_agent::volumes::backend::{CopyStatus, Unlocked, VolumeBackend};
use serde::{Deserialize, Serialize};
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use tokio::sync::watch;

#[derive(Serialize, Deserialize)]
struct Volume {
    size: DiskSize,
    /// Its export's generation, and whether that is writable.
    export: Option<(Generation, bool)>,
    is_being_copied_to: bool,
}

/// The simulated volume backend. Each volume is a small file, so that it outlives the agent.
pub(crate) struct SimVolumes {
    dir: PathBuf,
    /// No copy ends while this is set.
    held: watch::Sender<bool>,
    interruptions: watch::Sender<()>,
}

fn export_of(volume_id: VolumeId, generation: Generation) -> Export {
    Export { server: SocketAddr::from((Ipv4Addr::LOCALHOST, 0)), volume_id, generation }
}

impl SimVolumes {
    /// Takes over the volumes in `state_dir`.
    pub(crate) fn open(state_dir: &Path) -> io::Result<Self> {
        let dir = state_dir.join("sim-volumes");
        std::fs::create_dir_all(&dir).map_err(files::at(&dir))?;
        Ok(Self { dir, held: watch::Sender::new(false), interruptions: watch::Sender::new(()) })
    }

    pub(crate) fn hold_copies(&self, held: bool) {
        self.held.send_replace(held);
    }

    /// Loses every export and every copy, as a reboot of the sled would.
    pub(crate) fn interrupt(&self) -> io::Result<()> {
        for entry in std::fs::read_dir(&self.dir)? {
            if let Some(id) = entry?.file_name().to_str().and_then(|name| name.parse().ok()) {
                self.save(
                    id,
                    &Volume { export: None, is_being_copied_to: false, ..self.get(id)? },
                )?;
            }
        }
        self.interruptions.send_replace(());
        Ok(())
    }

    fn find(&self, id: VolumeId) -> io::Result<Option<Volume>> {
        files::read_json(&self.dir.join(id.to_string()))
    }

    fn get(&self, id: VolumeId) -> io::Result<Volume> {
        self.find(id)?.ok_or_else(|| io::Error::other(format!("{id}: No such file or directory")))
    }

    fn save(&self, id: VolumeId, volume: &Volume) -> io::Result<()> {
        files::replace(
            &self.dir.join(id.to_string()),
            &serde_json::to_vec(volume)?,
            Survives::Crash,
        )
    }
}

#[async_trait]
impl VolumeBackend for SimVolumes {
    async fn create(
        &self,
        volume: &Unlocked,
        size: DiskSize,
        source: Option<&SledExport>,
    ) -> io::Result<()> {
        if self.find(volume.id)?.is_some() {
            return Ok(());
        }
        if source.is_some() {
            let _ = self.held.subscribe().wait_for(|held| !held).await;
        }
        self.save(volume.id, &Volume { size, export: None, is_being_copied_to: false })
    }

    async fn withdraw(&self, id: VolumeId, keep: Option<Generation>) -> io::Result<Option<Export>> {
        match self.find(id)? {
            Some(Volume { export: Some((generation, _)), .. }) if Some(generation) == keep => {
                Ok(Some(export_of(id, generation)))
            }
            Some(volume @ Volume { export: Some(_), .. }) => {
                self.save(id, &Volume { export: None, ..volume }).map(|()| None)
            }
            Some(_) | None => Ok(None),
        }
    }

    async fn serve(
        &self,
        volume: &Unlocked,
        generation: Generation,
        writable: bool,
    ) -> io::Result<Export> {
        self.save(
            volume.id,
            &Volume { export: Some((generation, writable)), ..self.get(volume.id)? },
        )?;
        Ok(export_of(volume.id, generation))
    }

    async fn write(&self, export: &Export, offset: u64, data: &[u8]) -> io::Result<()> {
        let volume = self.get(export.volume_id)?;
        let fits = offset.saturating_add(data.len() as u64) <= volume.size.into();
        if fits && volume.export == Some((export.generation, true)) {
            Ok(())
        } else {
            Err(io::Error::other("the write is refused"))
        }
    }

    async fn snapshot_begin(&self, source: &Unlocked, target: &Unlocked) -> io::Result<()> {
        self.get(source.id)?;
        self.save(target.id, &Volume { is_being_copied_to: true, ..self.get(target.id)? })
    }

    async fn snapshot_status(&self, target: VolumeId) -> io::Result<CopyStatus> {
        match self.find(target)?.filter(|volume| volume.is_being_copied_to) {
            None => Ok(CopyStatus::Lost("the disk server stopped during the copy".to_owned())),
            Some(_) if *self.held.borrow() => Ok(CopyStatus::Running),
            Some(volume) => self
                .save(target, &Volume { is_being_copied_to: false, ..volume })
                .map(|()| CopyStatus::Done),
        }
    }

    async fn remove(&self, id: VolumeId, _: Option<&Path>) -> io::Result<()> {
        files::remove_if_present(&self.dir.join(id.to_string()))
    }

    fn interruptions(&self) -> watch::Receiver<()> {
        self.interruptions.subscribe()
    }
}
