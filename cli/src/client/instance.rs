//! `musher instance`.

use super::instance_create::Create;
use super::{Api, choice};
use crate::output::{Output, Row, cells, fields, or_dash, printable, spinner, time};
use anyhow::{Result, bail};
use musher_api::external::*;
use musher_common::{CpuCount, InstanceMemory, NameOrId};
use std::io::Write;
use std::time::Instant;

#[derive(clap::Args)]
pub(crate) struct Target {
    /// Its ID or, with --project, its name
    pub(super) instance: NameOrId,
    /// The project that holds it
    #[arg(long)]
    pub(super) project: Option<NameOrId>,
}

#[derive(clap::Args)]
pub(crate) struct Waiting {
    /// Show progress until it is done
    #[arg(long)]
    wait: bool,
    /// Give up waiting after this long
    #[arg(long, default_value_t = 120, value_name = "SECONDS")]
    timeout_secs: u32,
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("change").required(true).multiple(true))]
pub(crate) struct Update {
    #[command(flatten)]
    target: Target,
    /// From 1 to 254
    #[arg(long, visible_alias = "cpus", group = "change")]
    ncpus: Option<CpuCount>,
    /// A multiple of 128 MiB
    #[arg(long, group = "change")]
    memory: Option<InstanceMemory>,
    /// Boot from this one of its disks
    #[arg(long, group = "change", value_name = "DISK")]
    boot_disk: Option<NameOrId>,
    /// Let the firmware try each of its disks
    #[arg(long, group = "change", conflicts_with = "boot_disk")]
    no_boot_disk: bool,
    /// Whether it is restarted after a failure
    #[arg(long, group = "change", value_parser = choice::<InstanceAutoRestartPolicy>())]
    auto_restart_policy: Option<InstanceAutoRestartPolicy>,
}

#[derive(clap::Args)]
pub(crate) struct Change {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    waiting: Waiting,
}

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List a project's instances
    List {
        /// Its name or ID
        #[arg(long)]
        project: NameOrId,
    },
    /// Create an instance and start it
    Create(Box<Create>),
    /// Show an instance, and how to reach its guest
    View(Target),
    /// Change an instance's restart policy or, while it is stopped, its size or boot disk
    Update(Update),
    /// Delete a stopped or failed instance; its disks are kept
    Delete(Target),
    /// Start an instance
    Start(Change),
    /// Ask the guest to shut down, and kill it after 30 seconds
    Stop(Change),
    /// Kill the guest now
    ForceStop(Change),
    /// Reset the guest
    Reboot(Change),
    /// Move a running instance to another sled, without stopping it
    Migrate {
        #[command(flatten)]
        change: Change,
        /// Its ID or serial [default: the least loaded]
        #[arg(long)]
        sled: Option<String>,
    },
    /// Connect to the guest's serial console
    Console(super::console::Args),
    /// Wait until an instance is in a state
    Wait {
        #[command(flatten)]
        target: Target,
        /// The state to wait for
        #[arg(long, value_parser = choice::<InstanceState>())]
        state: InstanceState,
        /// Give up after this long
        #[arg(long, default_value_t = 120, value_name = "SECONDS")]
        timeout_secs: u32,
    },
    /// Show what has happened to an instance, and why
    Events(Target),
    /// Show which sled runs an instance
    Placement(Target),
}

impl Command {
    pub(super) async fn run(self, api: &Api, out: Output) -> Result<()> {
        use InstanceState::{Running, Stopped};
        let (answer, waiting, goal) = match self {
            Self::List { project } => {
                return out
                    .list(&api.all(api.instance_list_stream(None, Some(&project), None)).await?);
            }
            Self::View(target) => {
                let instance = target.view(api).await?;
                let id = instance.id.into();
                let disks = api.all(api.instance_disk_list_stream(&id, None, None, None)).await?;
                // The rest is worth seeing even while its sled is away.
                let access = api.get(api.instance_access_view(&id, None).await).ok();
                let view = View { instance, disks, access };
                return out.either(&view, || describe(&view));
            }
            Self::Migrate { change, sled } => return out.one(&change.migrate(api, sled).await?),
            Self::Console(console) => return console.run(api).await,
            Self::Update(update) => return out.one(&update.send(api).await?),
            Self::Delete(Target { instance, project }) => {
                api.get(api.instance_delete(&instance, project.as_ref()).await)?;
                return out.deleted("instance", &instance);
            }
            Self::Wait { target, state, timeout_secs } => {
                return out
                    .one(&wait(api, target.view(api).await?, state, &[], timeout_secs).await?);
            }
            Self::Events(Target { instance, project }) => {
                return out.list(
                    &api.all(api.instance_event_list_stream(&instance, None, project.as_ref()))
                        .await?,
                );
            }
            Self::Placement(Target { instance, project }) => {
                return out.one(
                    &api.get(api.instance_placement_view(&instance, project.as_ref()).await)?,
                );
            }
            Self::Create(create) => {
                let goal = if create.no_start { Stopped } else { Running };
                (
                    api.instance_create(&create.project, &create.request(api).await?).await,
                    create.waiting,
                    goal,
                )
            }
            Self::Start(Change { target: it, waiting }) => {
                (api.instance_start(&it.instance, it.project.as_ref()).await, waiting, Running)
            }
            Self::Reboot(Change { target: it, waiting }) => {
                (api.instance_reboot(&it.instance, it.project.as_ref()).await, waiting, Running)
            }
            Self::Stop(Change { target: it, waiting }) => {
                (api.instance_stop(&it.instance, it.project.as_ref()).await, waiting, Stopped)
            }
            Self::ForceStop(Change { target: it, waiting }) => {
                (api.instance_force_stop(&it.instance, it.project.as_ref()).await, waiting, Stopped)
            }
        };
        let mut instance = api.get(answer)?;
        if waiting.wait {
            instance =
                wait(api, instance, goal, &[Stopped, InstanceState::Failed], waiting.timeout_secs)
                    .await?;
        }
        out.one(&instance)
    }
}

impl Target {
    async fn view(&self, api: &Api) -> Result<Instance> {
        api.get(api.instance_view(&self.instance, self.project.as_ref()).await)
    }
}

impl Change {
    async fn migrate(self, api: &Api, sled: Option<String>) -> Result<Instance> {
        let sled_id = match sled {
            Some(sled) => Some(super::hardware::WhichSled { sled }.find(api).await?.id),
            None => None,
        };
        let Target { instance, project } = &self.target;
        let instance = api.get(
            api.instance_migrate(instance, project.as_ref(), &InstanceMigrate { sled_id }).await,
        )?;
        if !self.waiting.wait {
            return Ok(instance);
        }
        let dead_ends = [InstanceState::Stopped, InstanceState::Failed];
        let instance =
            wait(api, instance, InstanceState::Running, &dead_ends, self.waiting.timeout_secs)
                .await?;
        // It is running either way.
        let events =
            api.all(api.instance_event_list_stream(&instance.id.into(), None, None)).await?;
        match events.iter().rfind(|event| {
            ["migrated", "migration_failed", "failed"].contains(&event.kind.as_str())
        }) {
            Some(last) if last.kind != "migrated" => {
                bail!("{} {}", instance.name, printable(&last.message))
            }
            Some(_) | None => Ok(instance),
        }
    }
}

impl Update {
    async fn send(self, api: &Api) -> Result<Instance> {
        let old = self.target.view(api).await?;
        let update = InstanceUpdate {
            ncpus: self.ncpus.unwrap_or(old.ncpus),
            memory: self.memory.unwrap_or(old.memory),
            auto_restart_policy: self.auto_restart_policy.or(old.auto_restart_policy),
            boot_disk: self
                .boot_disk
                .or(old.boot_disk_id.map(Into::into))
                .filter(|_| !self.no_boot_disk),
            cpu_platform: None,
            enable_jumbo_frames: false,
            multicast_groups: None,
        };
        api.get(api.instance_update(&old.id.into(), None, &update).await)
    }
}

/// Waits for `goal`, showing each state on standard error. Any of `dead_ends` is a failure.
async fn wait(
    api: &Api,
    mut instance: Instance,
    goal: InstanceState,
    dead_ends: &[InstanceState],
    timeout_secs: u32,
) -> Result<Instance> {
    let (id, began) = (instance.id.into(), Instant::now());
    let spinner = spinner(format!("waiting for {} to be {goal}", instance.name))?;
    let mut shown = None;
    loop {
        let (name, state) = (&instance.name, instance.run_state);
        if shown.replace(state) != Some(state) {
            let line = format!("{name}: {state} after {:.1} s", began.elapsed().as_secs_f32());
            let _ = spinner.suspend(|| writeln!(std::io::stderr(), "{line}"));
        }
        if state == goal {
            return Ok(instance);
        }
        if dead_ends.contains(&state) {
            let events = api.all(api.instance_event_list_stream(&id, None, None)).await?;
            bail!(
                "{name} is {state}, not {goal}: {}",
                or_dash(events.last().map(|last| printable(&last.message)))
            );
        }
        if began.elapsed().as_secs() >= timeout_secs.into() {
            bail!("{name} is still {state}, not {goal}, after {timeout_secs} s");
        }
        // Short polls, so that the states on the way show up too.
        InstanceWait { instance, .. } =
            api.get(api.instance_wait(&id, None, &goal, Some(1)).await)?;
    }
}

#[derive(serde::Serialize)]
struct View {
    #[serde(flatten)]
    instance: Instance,
    disks: Vec<Disk>,
    access: Option<InstanceAccess>,
}

fn describe(View { instance, disks, access }: &View) -> Result<()> {
    let disk = |disk: &Disk| {
        let role = if Some(disk.id) == instance.boot_disk_id { ", boot" } else { "" };
        format!("{} ({}{role})", disk.name, disk.size)
    };
    let ssh = access.and_then(|access| access.ssh).map(|to| match to.port() {
        22 => format!("ssh USER@{}", to.ip()),
        port => format!("ssh -p {port} USER@{}", to.ip()),
    });
    let policy = instance.auto_restart_policy.unwrap_or(InstanceAutoRestartPolicy::BestEffort);
    fields(&[
        ("name", instance.name.to_string()),
        ("id", instance.id.to_string()),
        (
            "state",
            format!("{} since {}", instance.run_state, time(instance.time_run_state_updated)),
        ),
        ("vCPUs", instance.ncpus.to_string()),
        ("memory", instance.memory.to_string()),
        ("hostname", instance.hostname.to_string()),
        ("disks", disks.iter().map(disk).collect::<Vec<_>>().join(", ")),
        ("address", or_dash(access.and_then(|access| access.ip))),
        ("log in", or_dash(ssh)),
        ("restart policy", policy.to_string()),
        ("last restarted", or_dash(instance.time_last_auto_restarted.map(time))),
        ("next restart", or_dash(instance.auto_restart_cooldown_expiration.map(time))),
        ("created", time(instance.time_created)),
        ("description", instance.description.to_string()),
    ])
}

impl Row for Instance {
    const COLUMNS: &'static [&'static str] = &["name", "state", "vcpus", "memory", "id"];

    fn cells(&self) -> Vec<String> {
        cells![self.name, self.run_state, self.ncpus, self.memory, self.id]
    }
}

impl Row for InstanceEvent {
    const COLUMNS: &'static [&'static str] = &["time", "kind", "message"];

    fn cells(&self) -> Vec<String> {
        cells![time(self.time), self.kind, self.message]
    }
}

impl Row for InstancePlacement {
    const COLUMNS: &'static [&'static str] = &["sled", "vmm"];

    fn cells(&self) -> Vec<String> {
        cells![or_dash(self.sled_id), or_dash(self.vmm_id)]
    }
}
