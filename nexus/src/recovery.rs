//! Bringing a restored database and its sleds back together. `docs/backup.md` has the procedure.

use crate::{StartError, Tuning};
use futures::StreamExt;
use musher_api::external::Holding;
use musher_api::quorum::QuorumOrders;
use musher_api::storage::StoredStorage;
use musher_api::vmm::{ListedVmm, ReportedState, VmmOrder};
use musher_api::volume::{ListedVolume, VolumeReport};
use musher_background_tasks::LEASE_TERM;
use musher_common::{Error, ErrorKind, Generation, SledId, VmmId, logging};
use musher_db_model::{VmmState, VolumeState};
use musher_db_queries::DataStore;
use musher_sagas::{Context, SledClient};
use serde::Serialize;
use std::collections::{BTreeSet, HashMap};
use std::net::SocketAddr;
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
    /// Sleds that are no longer where the database has them.
    pub addresses: HashMap<SledId, SocketAddr>,
    /// Whether to end the guests and delete the volumes that the database has never heard of.
    pub discard_unknown: bool,
}

/// One difference, and what became of it.
#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub kind: FindingKind,
    pub sled_id: SledId,
    /// An instance, a disk, a snapshot or an image; or else a volume that is none of those, or the sled.
    pub object_id: Uuid,
    pub message: String,
}

/// The kinds of difference.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum FindingKind {
    /// A known instance's guest was not as the database has it.
    GuestStopped,
    GuestUnknown,
    GuestDiscarded,
    VolumeUnknown,
    VolumeDiscarded,
    VolumeMissing,
    /// The work on this sled was not finished.
    SledFailed,
}

struct Survey {
    id: SledId,
    agent: SledClient,
    vmms: Vec<ListedVmm>,
    volumes: Vec<ListedVolume>,
    storage: StoredStorage,
    /// Those with which it shares its rack's secret.
    members: BTreeSet<SledId>,
}

impl Survey {
    fn finding(
        &self,
        kind: FindingKind,
        id: impl Into<Uuid>,
        message: impl Into<String>,
    ) -> Finding {
        Finding { kind, sled_id: self.id, object_id: id.into(), message: message.into() }
    }
}

/// Polls until `holds`, and says whether that came in time.
async fn within(
    patience: Duration,
    holds: impl AsyncFn() -> Result<bool, Error>,
) -> Result<bool, Error> {
    let deadline = Instant::now() + patience;
    while !holds().await? {
        if Instant::now() > deadline {
            return Ok(false);
        }
        tokio::time::sleep(POLL).await;
    }
    Ok(true)
}

impl Recovery {
    /// Nothing is changed unless every sled answers and no Nexus runs. It can be run again.
    pub async fn run(&self, database_url: &str) -> Result<Vec<Finding>, StartError> {
        let datastore = &DataStore::connect(database_url).await?;
        // A dump that was only just made holds leases that have yet to run out.
        if !within(LEASE_TERM * 2, async || Ok(datastore.nexuses_leased().await?.is_empty()))
            .await?
        {
            let message = "a Nexus is running on this database; stop every one first";
            return Err(Error::new(ErrorKind::Conflict, message).into());
        }
        let authority = Arc::new(datastore.authority().await?);
        let (context, _) =
            crate::context(datastore.clone(), &authority, &Tuning::default(), &logging::discard())?;
        let surveys = self.survey(&context).await?;
        datastore.sagas_abandon().await?;
        // One sled's failure must not hide what was done on the others.
        let mend = async |sled: Survey| {
            let mut findings = Vec::new();
            let work = async {
                datastore.storage_overtake(sled.id, &sled.storage).await?;
                findings.extend(self.mend_guests(datastore, &sled).await?);
                self.mend_volumes(datastore, &sled).await
            };
            let rest = work.await.unwrap_or_else(|error| {
                vec![sled.finding(FindingKind::SledFailed, sled.id, error.to_string())]
            });
            [findings, rest].concat()
        };
        Ok(futures::stream::iter(surveys).map(mend).buffered(MAX_SLEDS_AT_ONCE).concat().await)
    }

    async fn survey(&self, context: &Context) -> Result<Vec<Survey>, Error> {
        let mut sleds = context.datastore.sleds_all().await?;
        let known: Vec<_> = sleds.iter().map(|sled| sled.id).collect();
        sleds.retain(|sled| !sled.expunged && !self.without.contains(&sled.id));
        let surveys = futures::stream::iter(sleds).map(async |mut sled| {
            sled.address = self.addresses.get(&sled.id).map_or(sled.address, SocketAddr::to_string);
            let (id, agent) = (sled.id, context.client_of(sled));
            // With no orders it only reports.
            let no_orders = QuorumOrders::default();
            let (vmms, volumes, storage, quorum) = tokio::try_join!(
                agent.vmm_list(),
                agent.volume_list(),
                agent.storage_view(),
                agent.quorum_ensure(&no_orders)
            )?;
            let members = quorum.latest_commit.map(|request| request.members).unwrap_or_default();
            Ok::<_, Error>(Survey { id, agent, vmms, volumes, storage, members })
        });
        let surveys: Vec<_> = surveys.buffered(MAX_SLEDS_AT_ONCE).collect().await;
        let failures: Vec<_> =
            surveys.iter().filter_map(|it| Some(it.as_ref().err()?.to_string())).collect();
        if failures.is_empty() {
            let surveys = surveys.into_iter().collect::<Result<Vec<_>, _>>()?;
            return self.require_all_accounted_for(&known, &surveys).map(|()| surveys);
        }
        let advice = "nothing was changed. Start each such agent; or give its new --address; or, if its host is off and will be expunged, add --without ID";
        Err(Error::new(ErrorKind::SledUnreachable, failures.join("; ")).with_note(advice))
    }

    /// A sled that joined after the backup may run guests that the database will take for lost.
    fn require_all_accounted_for(&self, known: &[SledId], surveys: &[Survey]) -> Result<(), Error> {
        let members: BTreeSet<_> = surveys.iter().flat_map(|sled| &sled.members).collect();
        let mut named = self.without.iter().chain(self.addresses.keys());
        if let Some(id) = named.find(|id| !known.contains(id) && !members.contains(id)) {
            return Err(Error::not_found("sled", id));
        }
        let newer =
            members.into_iter().filter(|id| !known.contains(id) && !self.without.contains(id));
        let flags: Vec<_> = newer.map(|id| format!("--without {id}")).collect();
        if flags.is_empty() {
            return Ok(());
        }
        let message = format!(
            "a sled joined after the backup, so nothing was changed. Turn each such host off, as docs/backup.md says, and add: {}",
            flags.join(" ")
        );
        Err(Error::new(ErrorKind::Conflict, message))
    }

    async fn mend_guests(
        &self,
        datastore: &DataStore,
        sled: &Survey,
    ) -> Result<Vec<Finding>, Error> {
        let linked = datastore.instances_on_sled(sled.id).await?;
        let linked: HashMap<_, _> =
            linked.into_iter().filter_map(|it| Some((it.vmm.as_ref()?.id, it))).collect();
        let (mut findings, mut to_end) = (Vec::new(), Vec::new());
        for listed @ ListedVmm { vmm_id, instance_id, report } in &sled.vmms {
            let (kind, message) = match linked.get(vmm_id) {
                // The database has missed a part of the migration, and could resume the wrong side.
                Some(known)
                    if known.instance.run.target_vmm_id.is_some()
                        || report.state == ReportedState::Migrating =>
                {
                    (
                        FindingKind::GuestStopped,
                        format!(
                            "\"{}\" was in a migration, and is now stopped",
                            known.instance.name
                        ),
                    )
                }
                Some(known) => {
                    // Its saga is gone, and the reaper would undo its start.
                    if let Some(vmm) =
                        known.vmm.as_ref().filter(|vmm| vmm.state == VmmState::Creating)
                    {
                        let _ = datastore.vmm_report(vmm, report).await?;
                    }
                    if let Some(migration) = &report.migration {
                        datastore.instance_overtake(*instance_id, migration.number).await?;
                    }
                    continue;
                }
                None if report.state.is_terminal() => {
                    to_end.push(listed);
                    continue;
                }
                None => match datastore.instance_fetch(*instance_id).await {
                    // Left running, it would be started a second time.
                    Ok(known) => (
                        FindingKind::GuestStopped,
                        format!(
                            "\"{}\" was started or moved after the backup, and is now stopped",
                            known.instance.name
                        ),
                    ),
                    Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                    Err(_) if self.discard_unknown => (
                        FindingKind::GuestDiscarded,
                        "it was created after the backup, and is now stopped".into(),
                    ),
                    Err(_) => (
                        FindingKind::GuestUnknown,
                        "it was created after the backup, and runs on unmanaged".into(),
                    ),
                },
            };
            to_end.extend((kind != FindingKind::GuestUnknown).then_some(listed));
            findings.push(sled.finding(kind, *instance_id, message));
        }
        end(sled, &to_end).await.map(|()| findings)
    }

    async fn mend_volumes(
        &self,
        datastore: &DataStore,
        sled: &Survey,
    ) -> Result<Vec<Finding>, Error> {
        let rows = datastore.volumes_on_sled(sled.id).await?;
        let mut rows: HashMap<_, _> = rows.into_iter().map(|row| (row.id, row)).collect();
        let mut findings = Vec::new();
        for ListedVolume { id, dataset_id, generation, stage } in &sled.volumes {
            let (kind, fate) = match rows.remove(id) {
                Some(row) => {
                    // A finished copy must not wait for a source that may be gone.
                    let made = VolumeReport {
                        stage: stage.clone(),
                        generation: Generation::ZERO,
                        export: None,
                        trouble: None,
                    };
                    datastore.volume_report(&row, &made).await?;
                    if row.generation < *generation {
                        datastore.volume_overtake(*id, *generation).await?;
                    }
                    continue;
                }
                None if self.discard_unknown => {
                    sled.agent.volume_remove(*id, *dataset_id).await?;
                    (FindingKind::VolumeDiscarded, "is now deleted")
                }
                None => (FindingKind::VolumeUnknown, "is kept but cannot be attached"),
            };
            findings.push(sled.finding(
                kind,
                *id,
                format!("it was created after the backup, and {fate}"),
            ));
        }
        for (volume_id, Holding { kind, id, name, .. }) in
            datastore.sled_holdings_by_volume(sled.id).await?
        {
            if volume_id
                .and_then(|id| rows.get(&id))
                .is_some_and(|it| it.state == VolumeState::Ready)
            {
                let message = format!(
                    "its sled has no record of {kind} \"{name}\"; if it was deleted after the backup, delete it again"
                );
                findings.push(sled.finding(FindingKind::VolumeMissing, id, message));
            }
        }
        Ok(findings)
    }
}

/// Has guests shut down, kills those that do not, and returns once nothing is left of them.
async fn end(sled: &Survey, vmms: &[&ListedVmm]) -> Result<(), Error> {
    let ids: Vec<VmmId> = vmms.iter().map(|vmm| vmm.vmm_id).collect();
    let left = async || {
        let listing = if ids.is_empty() { Vec::new() } else { sled.agent.vmm_list().await? };
        Ok::<_, Error>(Vec::from_iter(listing.into_iter().filter(|vmm| ids.contains(&vmm.vmm_id))))
    };
    for vmm in vmms {
        // One that is paused cannot shut down, and one that refuses is killed below.
        let is_paused = vmm.report.state == ReportedState::Migrating;
        let _ = sled
            .agent
            .vmm_order(vmm.vmm_id, if is_paused { VmmOrder::Kill } else { VmmOrder::Stop })
            .await;
    }
    within(END_PATIENCE, async || {
        Ok(left().await?.iter().all(|vmm| vmm.report.state.is_terminal()))
    })
    .await?;
    for id in &ids {
        sled.agent.vmm_remove(*id).await?;
    }
    if !within(END_PATIENCE, async || Ok(left().await?.is_empty())).await? {
        let message = format!("sled {} cannot end a guest; reboot it, and run this again", sled.id);
        return Err(Error::new(ErrorKind::SledFailed, message));
    }
    Ok(())
}
