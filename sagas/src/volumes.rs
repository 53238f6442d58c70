//! Bringing a volume's sled in line with its row. Sagas and `volume_reconciler` both do this,
//! and may do so at the same time.

use crate::Context;
use musher_api::volume::{SledExport, VolumeConfig, VolumeOrigin, VolumeReport, VolumeStage};
use musher_common::{Error, ErrorKind, Generation, SledId, VolumeId};
use musher_db_model::{Volume, VolumeState};
use std::time::Duration;
use tokio::time::Instant;

/// How long a request follows a copy, before it answers that the copy is under way. One more
/// call to the sled may follow, and Oxide's SDK gives up after 15 s.
const COPY_PATIENCE: Duration = Duration::from_secs(5);
/// How long a sled may take to serve a volume, or to begin a snapshot.
const SLED_PATIENCE: Duration = Duration::from_secs(20);

fn unfinished(stage: VolumeStage) -> VolumeReport {
    VolumeReport { stage, generation: Generation::ZERO, export: None, trouble: None }
}

impl Context {
    /// Sends a volume's sled what is wanted of it, and records the answer. The sled takes a few
    /// seconds over that if it is not done. `None` if the volume has been removed.
    pub async fn volume_sync(&self, id: VolumeId) -> Result<Option<VolumeReport>, Error> {
        match self.datastore.volume_fetch(id).await? {
            Some(volume) => self.sync(&volume, None).await.map(Some),
            None => Ok(None),
        }
    }

    /// `client` is a sled that is to use its export.
    async fn sync(&self, volume: &Volume, client: Option<SledId>) -> Result<VolumeReport, Error> {
        let origin = match (volume.state, volume.source_id) {
            (VolumeState::Faulted, _) => {
                return Ok(unfinished(VolumeStage::Failed {
                    reason: volume.fault.clone().unwrap_or_default(),
                }));
            }
            (VolumeState::Ready, _) => Ok(None),
            (VolumeState::Creating, None) => Ok(Some(VolumeOrigin::Blank)),
            (VolumeState::Creating, Some(source_id)) => {
                self.origin(volume, source_id).await?.map(Some)
            }
        };
        let report = match origin {
            Ok(origin) => {
                let config =
                    VolumeConfig { clients: client.into_iter().collect(), ..volume.config(origin) };
                self.sled(volume.sled_id).await?.volume_ensure(volume.id, &config).await?
            }
            Err(stage) => unfinished(stage),
        };
        self.datastore.volume_report(volume, &report).await?;
        if volume.state == VolumeState::Creating
            && matches!(report.stage, VolumeStage::Ready | VolumeStage::Failed { .. })
        {
            // A start may be waiting for it, and its source may now be closed or removed.
            self.wakeups.instance_reincarnation.wake();
            self.wakeups.volume_reconciler.wake();
            self.wakeups.volume_reaper.wake();
        }
        match &report.trouble {
            Some(trouble) => Err(Error::new(
                ErrorKind::SledFailed,
                format!("sled {} has trouble with volume {}: {trouble}", volume.sled_id, volume.id),
            )),
            None => Ok(report),
        }
    }

    /// Readies a copy's source. If that is not to be had, gives the stage at which it leaves the copy.
    async fn origin(
        &self,
        copy: &Volume,
        source_id: VolumeId,
    ) -> Result<Result<VolumeOrigin, VolumeStage>, Error> {
        // It is removed only once its copies are over, which this reading did not yet see.
        let Some(source) = self.datastore.volume_fetch(source_id).await? else {
            return Ok(Err(VolumeStage::Preparing));
        };
        let report = Box::pin(self.sync(&source, Some(copy.sled_id))).await?;
        Ok(match (report.stage, report.export) {
            (VolumeStage::Failed { reason }, _) => {
                Err(VolumeStage::Failed { reason: format!("its source is faulted: {reason}") })
            }
            (VolumeStage::Ready, _)
                if copy.is_snapshot && report.generation >= source.generation =>
            {
                Ok(VolumeOrigin::Snapshot { volume_id: source.id, dataset_id: source.dataset_id })
            }
            (VolumeStage::Ready, Some(export)) if !copy.is_snapshot => {
                Ok(VolumeOrigin::Copy { export: SledExport { sled_id: source.sled_id, export } })
            }
            (VolumeStage::Preparing | VolumeStage::Filling | VolumeStage::Ready, _) => {
                Err(VolumeStage::Preparing)
            }
        })
    }

    /// Has a new volume made, and follows that for a while. A snapshot is followed at least
    /// until its moment is fixed.
    pub(crate) async fn volume_make(&self, id: VolumeId) -> Result<(), Error> {
        let began = Instant::now();
        while let Some(volume) =
            self.datastore.volume_fetch(id).await?.filter(|volume| !volume.doomed)
        {
            match self.sync(&volume, None).await?.stage {
                VolumeStage::Failed { reason } => {
                    return Err(Error::new(
                        ErrorKind::SledFailed,
                        format!("the copy failed: {reason}"),
                    ));
                }
                VolumeStage::Preparing if volume.is_snapshot && began.elapsed() > SLED_PATIENCE => {
                    let message = "the snapshot did not begin in time: an earlier one of the disk is still being copied, or its sled is slow";
                    return Err(Error::new(ErrorKind::SledTimeout, message));
                }
                VolumeStage::Preparing if volume.is_snapshot => {}
                VolumeStage::Preparing | VolumeStage::Filling
                    if began.elapsed() < COPY_PATIENCE => {}
                VolumeStage::Preparing | VolumeStage::Filling | VolumeStage::Ready => break,
            }
        }
        Ok(())
    }

    /// Has a volume served to `client` under the generation at which it was read, which cuts off every
    /// earlier one.
    pub async fn volume_export(
        &self,
        volume: &Volume,
        client: SledId,
    ) -> Result<SledExport, Error> {
        let deadline = Instant::now() + SLED_PATIENCE;
        while Instant::now() < deadline {
            let report = self.sync(volume, Some(client)).await?;
            if let Some(export) =
                report.export.filter(|export| export.generation == volume.generation)
            {
                return Ok(SledExport { sled_id: volume.sled_id, export });
            }
            if report.generation >= volume.generation && report.stage == VolumeStage::Ready
                || volume.fault.is_some()
            {
                return Err(Error::new(
                    ErrorKind::Conflict,
                    format!("volume {} was closed meanwhile", volume.id),
                ));
            }
        }
        Err(Error::new(
            ErrorKind::SledTimeout,
            format!("sled {} did not serve volume {} in time", volume.sled_id, volume.id),
        ))
    }
}
