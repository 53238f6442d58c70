//! Bringing a restored database and its sleds back together. `docs/backup.md` has the procedure.
//!
//! Each sled is asked before the database is, so this is also safe while a Nexus runs.

use crate::{StartError, Tuning};
use futures::{StreamExt, TryStreamExt};
use musher_api::vmm::{ListedVmm, VmmOrder};
use musher_api::volume::ListedVolume;
use musher_common::{Error, ErrorKind, SledId, VmmId, logging};
use musher_db_model::{Volume, VolumeState};
use musher_db_queries::DataStore;
use musher_sagas::{Context, SledClient};
use serde::Serialize;
use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;
use uuid::Uuid;

const MAX_SLEDS_AT_ONCE: usize = 64;
/// Longer than an agent gives a guest to shut down.
const END_PATIENCE: Duration = Duration::from_secs(40);
const POLL: Duration = Duration::from_millis(100);

/// What to do about the differences between a database and its sleds.
#[derive(Clone, Debug, Default)]
pub struct Recovery {
    /// Sleds that are off, and are not to be asked.
    pub without: Vec<SledId>,
    /// Whether to end the guests and delete the volumes that the database has never heard of.
    pub discard_unknown: bool,
}

/// One difference, and what became of it.
#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub kind: FindingKind,
    pub sled_id: SledId,
    /// The instance or the volume.
    pub object_id: Uuid,
    pub message: String,
}

/// The kinds of difference.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum FindingKind {
    /// A known instance was started or moved after the backup.
    GuestStopped,
    GuestUnknown,
    GuestDiscarded,
    VolumeUnknown,
    VolumeDiscarded,
    VolumeMissing,
}

struct Survey {
    id: SledId,
    agent: SledClient,
    /// The database's, from before the sled was asked.
    expected: Vec<Volume>,
    vmms: Vec<ListedVmm>,
    volumes: Vec<ListedVolume>,
}

impl Recovery {
    /// Nothing is changed unless every sled answers. It can be run again.
    pub async fn run(&self, database_url: &str) -> Result<Vec<Finding>, StartError> {
        let datastore = DataStore::connect(database_url).await?;
        let authority = Arc::new(datastore.authority().await?);
        let (context, _) =
            crate::context(datastore, &authority, &Tuning::default(), &logging::discard())?;
        let surveys = self.survey(&context).await?;
        context.datastore.storage_overtake().await?;
        let mend = async |survey: Survey| {
            let guests = self.mend_guests(&context.datastore, &survey).await?;
            Ok::<_, Error>([guests, self.mend_volumes(&context.datastore, &survey).await?].concat())
        };
        Ok(futures::stream::iter(surveys)
            .map(mend)
            .buffered(MAX_SLEDS_AT_ONCE)
            .try_concat()
            .await?)
    }

    async fn survey(&self, context: &Context) -> Result<Vec<Survey>, Error> {
        let mut sleds = context.datastore.sleds_all().await?;
        if let Some(id) = self.without.iter().find(|id| sleds.iter().all(|it| it.id != **id)) {
            return Err(Error::not_found("sled", id));
        }
        sleds.retain(|sled| !sled.expunged && !self.without.contains(&sled.id));
        let surveys = futures::stream::iter(sleds).map(async |sled| {
            let (id, expected) = (sled.id, context.datastore.volumes_on_sled(sled.id).await?);
            let agent = context.client_of(sled);
            let (vmms, volumes) = tokio::try_join!(agent.vmm_list(), agent.volume_list())?;
            Ok::<_, Error>(Survey { id, agent, expected, vmms, volumes })
        });
        let surveys: Vec<_> = surveys.buffered(MAX_SLEDS_AT_ONCE).collect().await;
        let failures: Vec<_> = surveys.iter().filter_map(|it| it.as_ref().err()).collect();
        if failures.is_empty() {
            return surveys.into_iter().collect();
        }
        let failures: Vec<_> = failures.into_iter().map(Error::to_string).collect();
        let advice = "nothing was changed. Start each such agent or, if its host is off and will be expunged, add --without ID";
        Err(Error::new(ErrorKind::SledUnreachable, failures.join("; ")).with_note(advice))
    }

    async fn mend_guests(
        &self,
        datastore: &DataStore,
        sled: &Survey,
    ) -> Result<Vec<Finding>, Error> {
        let ids: Vec<_> = sled.vmms.iter().map(|vmm| vmm.vmm_id).collect();
        let known: HashSet<_> = datastore.vmms_fetch(&ids).await?.iter().map(|it| it.id).collect();
        let (mut findings, mut to_end) = (Vec::new(), Vec::new());
        for ListedVmm { vmm_id, instance_id, report } in &sled.vmms {
            if known.contains(vmm_id) {
                if let Some(migration) = &report.migration {
                    datastore.instance_overtake(*instance_id, migration.number).await?;
                }
                continue;
            }
            let (kind, message) = match datastore.instance_fetch(*instance_id).await {
                _ if report.state.is_terminal() => {
                    to_end.push(*vmm_id);
                    continue;
                }
                // Left running, it would be started a second time.
                Ok(known) => (
                    FindingKind::GuestStopped,
                    format!(
                        "\"{}\" was started or moved after the backup, and is now shut down",
                        known.instance.name
                    ),
                ),
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                Err(_) if self.discard_unknown => (
                    FindingKind::GuestDiscarded,
                    "it was created after the backup, and is now shut down".to_owned(),
                ),
                Err(_) => (
                    FindingKind::GuestUnknown,
                    "it was created after the backup, and runs on unmanaged".to_owned(),
                ),
            };
            to_end.extend((kind != FindingKind::GuestUnknown).then_some(vmm_id));
            findings.push(Finding {
                kind,
                sled_id: sled.id,
                object_id: *instance_id.as_uuid(),
                message,
            });
        }
        end(sled, &to_end).await.map(|()| findings)
    }

    async fn mend_volumes(
        &self,
        datastore: &DataStore,
        sled: &Survey,
    ) -> Result<Vec<Finding>, Error> {
        let (ids, mut findings) = (Vec::from_iter(sled.volumes.iter().map(|it| it.id)), Vec::new());
        let mut note = |kind, id: &Uuid, message: String| {
            findings.push(Finding { kind, sled_id: sled.id, object_id: *id, message });
        };
        let rows = datastore.volumes_fetch(&ids).await?;
        for ListedVolume { id, dataset_id, generation } in &sled.volumes {
            match rows.iter().find(|row| row.id == *id) {
                Some(row) if row.generation >= *generation => {}
                Some(_) => datastore.volume_overtake(*id, *generation).await?,
                None if self.discard_unknown => {
                    sled.agent.volume_remove(*id, *dataset_id).await?;
                    let message = "it was created after the backup, and is now deleted";
                    note(FindingKind::VolumeDiscarded, id.as_uuid(), message.to_owned());
                }
                None => {
                    let message =
                        "it was created after the backup, and is kept but cannot be attached";
                    note(FindingKind::VolumeUnknown, id.as_uuid(), message.to_owned());
                }
            }
        }
        let lacking = sled
            .expected
            .iter()
            .filter(|it| it.state == VolumeState::Ready && !ids.contains(&it.id));
        let lacking = datastore.volumes_fetch(&Vec::from_iter(lacking.map(|it| it.id))).await?;
        for volume in lacking.iter().filter(|volume| !volume.doomed) {
            let noun = if volume.is_snapshot { "snapshot or image" } else { "disk" };
            let message = format!("this {noun} was deleted after the backup; delete it again");
            note(FindingKind::VolumeMissing, volume.id.as_uuid(), message);
        }
        Ok(findings)
    }
}

/// Has guests shut down, kills those that do not, and returns once nothing is left of them.
async fn end(sled: &Survey, ids: &[VmmId]) -> Result<(), Error> {
    let none_left_within = async |counts: fn(&ListedVmm) -> bool| {
        let deadline = Instant::now() + END_PATIENCE;
        while !ids.is_empty()
            && sled
                .agent
                .vmm_list()
                .await?
                .iter()
                .any(|vmm| ids.contains(&vmm.vmm_id) && counts(vmm))
        {
            if Instant::now() > deadline {
                return Ok(false);
            }
            tokio::time::sleep(POLL).await;
        }
        Ok::<_, Error>(true)
    };
    for id in ids {
        // One that refuses is killed below.
        let _ = sled.agent.vmm_order(*id, VmmOrder::Stop).await;
    }
    none_left_within(|vmm| !vmm.report.state.is_terminal()).await?;
    for id in ids {
        sled.agent.vmm_remove(*id).await?;
    }
    if !none_left_within(|_| true).await? {
        let message = format!("sled {} cannot end a guest; reboot it, and run this again", sled.id);
        return Err(Error::new(ErrorKind::SledFailed, message));
    }
    Ok(())
}
