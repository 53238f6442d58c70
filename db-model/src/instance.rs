//! Rows for instances and VMMs, and how users see them.

use crate::tables::{instance, vmm};
use crate::{AutoRestartPolicy, InstanceIntent, InstanceState, NewInterface, VmmState};
use chrono::{DateTime, Utc};
use diesel::prelude::*;
use musher_api::external::{self, InstanceDiskAttachment, InstanceState as Shown, MAX_DISKS};
use musher_common::{
    CpuCount, Description, DiskId, Error, Generation, Hostname, InstanceId, InstanceMemory, Name,
    NameOrId, ProjectId, SledId, UserId, VmmId,
};
use std::collections::BTreeSet;

/// An instance to record.
#[derive(Clone, Insertable)]
#[diesel(table_name = instance)]
pub struct NewInstance {
    pub id: InstanceId,
    pub project_id: ProjectId,
    pub name: Name,
    description: Description,
    hostname: Hostname,
    ncpus: CpuCount,
    memory_bytes: InstanceMemory,
    user_data: Vec<u8>,
    auto_restart_policy: Option<AutoRestartPolicy>,
}

impl NewInstance {
    /// The row for a request.
    pub fn new(id: InstanceId, project_id: ProjectId, request: &external::InstanceCreate) -> Self {
        Self {
            id,
            project_id,
            name: request.name.clone(),
            description: request.description.clone(),
            hostname: request.hostname.clone(),
            ncpus: request.ncpus,
            memory_bytes: request.memory,
            user_data: request.user_data.as_bytes().to_vec(),
            auto_restart_policy: request.auto_restart_policy.map(Into::into),
        }
    }
}

/// What is recorded together with a new instance.
#[derive(Clone, Debug)]
pub struct NewInstanceParts {
    pub user_id: UserId,
    /// In order of slot. A disk that is to be created gets the ID beside it.
    pub disks: Vec<(DiskId, InstanceDiskAttachment)>,
    pub boots_from_first_disk: bool,
    /// `None` means all of the user's.
    pub ssh_keys: Option<Vec<NameOrId>>,
    pub interface: Option<NewInterface>,
}

impl NewInstanceParts {
    /// Checks what can be checked without the database.
    pub fn new(user_id: UserId, request: external::InstanceCreate) -> Result<Self, Error> {
        let boot_name = request.boot_disk.as_ref().map(|disk| disk.name().clone());
        // Some clients list the boot disk among the others too.
        let others = request.disks.into_iter().filter(|disk| {
            !matches!(disk, InstanceDiskAttachment::Attach { name } if Some(name) == boot_name.as_ref())
        });
        let disks: Vec<_> = request.boot_disk.into_iter().chain(others).collect();
        if disks.len() > MAX_DISKS.into() {
            let rule = format!("an instance has at most {MAX_DISKS} disks, not {}", disks.len());
            return Err(Error::invalid_value("disks", rule));
        }
        let mut names = BTreeSet::new();
        if let Some(twice) =
            disks.iter().map(InstanceDiskAttachment::name).find(|name| !names.insert(*name))
        {
            return Err(Error::invalid_value("disks", format!("\"{twice}\" is given twice")));
        }
        Ok(Self {
            user_id,
            disks: disks.into_iter().map(|disk| (DiskId::random(), disk)).collect(),
            boots_from_first_disk: boot_name.is_some(),
            ssh_keys: request.ssh_public_keys,
            interface: NewInterface::new(request.network_interfaces)?,
        })
    }
}

/// An instance's row, without its user data.
#[derive(Clone, Debug, Queryable, Selectable)]
#[diesel(table_name = instance)]
pub struct Instance {
    pub id: InstanceId,
    pub project_id: ProjectId,
    pub name: Name,
    pub(crate) description: Description,
    pub hostname: Hostname,
    pub ncpus: CpuCount,
    pub memory_bytes: InstanceMemory,
    pub auto_restart_policy: Option<AutoRestartPolicy>,
    pub boot_disk_id: Option<DiskId>,
    pub time_created: DateTime<Utc>,
    pub time_modified: DateTime<Utc>,
    /// The generation of `run`.
    pub generation: Generation,
    #[diesel(embed)]
    pub run: RunState,
}

impl Instance {
    pub(crate) fn restarts_by_policy(&self) -> bool {
        match self.auto_restart_policy {
            None | Some(AutoRestartPolicy::BestEffort) => true,
            Some(AutoRestartPolicy::Never) => false,
        }
    }
}

/// The columns that change together, under the instance's generation.
#[derive(Clone, Debug, PartialEq, Eq, Queryable, Selectable, AsChangeset)]
#[diesel(table_name = instance, treat_none_as_null = true)]
pub struct RunState {
    pub state: InstanceState,
    pub intent: InstanceIntent,
    pub time_state_updated: DateTime<Utc>,
    pub active_vmm_id: Option<VmmId>,
    pub target_vmm_id: Option<VmmId>,
    pub restart_count: i32,
    pub time_last_auto_restarted: Option<DateTime<Utc>>,
    pub time_restart_due: Option<DateTime<Utc>>,
    pub time_deleted: Option<DateTime<Utc>>,
}

/// One incarnation of an instance.
#[derive(Clone, Debug, Queryable, Selectable)]
#[diesel(table_name = vmm)]
pub struct Vmm {
    pub id: VmmId,
    pub instance_id: InstanceId,
    pub sled_id: SledId,
    pub generation: Generation,
    pub state: VmmState,
    pub(crate) time_state_updated: DateTime<Utc>,
    pub(crate) reason: Option<String>,
    pub(crate) stop_ordered: bool,
    pub(crate) lost_before_stop: bool,
    pub(crate) expunged: bool,
    /// Until when it stays linked, because its expunged sled may still be running it.
    pub(crate) time_held_until: Option<DateTime<Utc>>,
    pub migration_number: Option<Generation>,
    #[diesel(embed)]
    pub(crate) fallback: Fallback,
    pub(crate) time_created: DateTime<Utc>,
    pub time_deleted: Option<DateTime<Utc>>,
}

impl Vmm {
    /// The row after its sled's first report.
    #[must_use]
    pub fn reported(self, state: VmmState, generation: Generation) -> Self {
        Self { state, generation, ..self }
    }
}

/// What a listing is compared with, to find the few VMMs that need a closer look.
#[derive(Clone, Debug, Queryable)]
pub struct VmmBrief {
    pub id: VmmId,
    pub(crate) generation: Generation,
    pub state: VmmState,
}

impl VmmBrief {
    /// Whether it runs, and its sled's `generation` for it is no news.
    pub fn is_steady_at(&self, generation: Generation) -> bool {
        self.state == VmmState::Running && generation <= self.generation
    }
}

/// What an instance goes back to if a VMM's start is undone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Queryable, Selectable, Insertable)]
#[diesel(table_name = vmm)]
pub struct Fallback {
    pub unwind_to: InstanceState,
    pub unwind_restart_count: i32,
    pub unwind_restart_due: Option<DateTime<Utc>>,
}

impl From<Vmm> for external::VmmRecord {
    fn from(vmm: Vmm) -> Self {
        Self {
            id: vmm.id,
            sled_id: vmm.sled_id,
            state: vmm.state.to_string(),
            generation: vmm.generation,
            reason: vmm.reason,
            time_created: vmm.time_created,
            time_deleted: vmm.time_deleted,
        }
    }
}

/// An instance and its active VMM, as they were at one moment.
#[derive(Clone, Debug, Queryable)]
pub struct InstanceSnapshot {
    pub instance: Instance,
    pub vmm: Option<Vmm>,
    /// That moment, by the database's clock.
    pub now: DateTime<Utc>,
}

impl InstanceSnapshot {
    /// The state that users see.
    pub fn shown_state(&self) -> Shown {
        let run = &self.instance.run;
        let (is_owed, is_moving) = (run.time_restart_due.is_some(), run.target_vmm_id.is_some());
        let vmm = self.vmm.as_ref().map(|vmm| vmm.state);
        StateGist { state: run.state, is_owed, is_moving, vmm }.shown()
    }
}

/// All that decides which state users see.
#[derive(Clone, Copy, Debug)]
pub struct StateGist {
    pub state: InstanceState,
    /// It has no VMM, but should have one.
    pub is_owed: bool,
    pub is_moving: bool,
    pub vmm: Option<VmmState>,
}

impl StateGist {
    /// That state.
    pub fn shown(self) -> Shown {
        match (self.state, self.vmm) {
            (InstanceState::Creating, _) => Shown::Creating,
            // It is owed a start, so "stopped" would end its user's wait too soon.
            (InstanceState::NoVmm, _) if self.is_owed => Shown::Starting,
            (InstanceState::NoVmm, _) => Shown::Stopped,
            (InstanceState::Failed, _) | (InstanceState::Vmm, None) => Shown::Failed,
            (InstanceState::Destroyed, _) => Shown::Destroyed,
            (InstanceState::Vmm, Some(_)) if self.is_moving => Shown::Migrating,
            (InstanceState::Vmm, Some(state)) => match state {
                VmmState::Creating | VmmState::Starting => Shown::Starting,
                VmmState::Running => Shown::Running,
                VmmState::Rebooting => Shown::Rebooting,
                VmmState::Migrating => Shown::Migrating,
                // Until it is unlinked, it can be neither started nor deleted.
                VmmState::Stopping
                | VmmState::Stopped
                | VmmState::Failed
                | VmmState::Destroyed
                | VmmState::Retired => Shown::Stopping,
                VmmState::SagaUnwound => Shown::Stopped,
            },
        }
    }
}

impl From<InstanceSnapshot> for external::Instance {
    fn from(snapshot: InstanceSnapshot) -> Self {
        let run_state = snapshot.shown_state();
        let InstanceSnapshot { instance, vmm, now } = snapshot;
        let auto_restart_enabled = instance.restarts_by_policy();
        let run = instance.run;
        let vmm_time = vmm.map(|vmm| vmm.time_state_updated);
        Self {
            id: instance.id,
            project_id: instance.project_id,
            name: instance.name,
            description: instance.description,
            hostname: instance.hostname,
            ncpus: instance.ncpus,
            memory: instance.memory_bytes,
            run_state,
            time_run_state_updated: run.time_state_updated.max(vmm_time.unwrap_or_default()),
            auto_restart_policy: instance.auto_restart_policy.map(Into::into),
            auto_restart_enabled,
            auto_restart_cooldown_expiration: run
                .time_restart_due
                .filter(|due| auto_restart_enabled && *due > now),
            time_last_auto_restarted: run.time_last_auto_restarted,
            boot_disk_id: instance.boot_disk_id,
            enable_jumbo_frames: false,
            time_created: instance.time_created,
            time_modified: instance.time_modified,
        }
    }
}
