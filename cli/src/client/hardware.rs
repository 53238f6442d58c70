//! `musher sled`.

use super::Api;
use super::choice;
use crate::output::{Output, Row, cells, fields, or_dash, printable, table, time};
use anyhow::{Result, bail};
use musher_api::external::{
    JoinTokenParams, RackQuorum, Sled, SledInstance, SledPolicy, SledProvisionPolicy,
    SledProvisionPolicyParams, SledStatus,
};
use musher_common::{ByteCount, RackId, SledId};
use std::io::{Write, stdout};

#[derive(clap::Args)]
pub(crate) struct WhichSled {
    /// Its ID or serial
    pub(super) sled: String,
}

impl WhichSled {
    pub(super) async fn find(&self, api: &Api) -> Result<Sled> {
        if let Ok(id) = self.sled.parse::<SledId>() {
            return api.get(api.sled_view(id.as_uuid()).await);
        }
        let mut sleds = api.all(api.sled_list_stream(None, None)).await?;
        sleds.retain(|sled| sled.baseboard.serial == self.sled);
        // A machine that is set up afresh keeps the serial of the sled that it was.
        let is_in_service = |sled: &Sled| !matches!(sled.policy, SledPolicy::Expunged);
        if sleds.iter().any(is_in_service) {
            sleds.retain(is_in_service);
        }
        match (sleds.pop(), sleds.is_empty()) {
            (Some(sled), true) => Ok(sled),
            (Some(_), false) => bail!("several sleds have the serial {:?}: give an ID", self.sled),
            (None, _) => {
                bail!("no sled has the ID or serial {:?}: see `musher sled list`", self.sled)
            }
        }
    }
}

#[derive(clap::Subcommand)]
pub(crate) enum SledCommand {
    /// List sleds
    List,
    /// Make a token with which one host can `musher join`
    JoinToken {
        /// How long it can be used [default: an hour]
        #[arg(long, value_name = "SECONDS")]
        ttl_secs: Option<u32>,
        /// The rack to join, or the ID of a new one [default: the oldest that has room]
        #[arg(long, value_name = "ID")]
        rack: Option<RackId>,
    },
    /// Revoke every join token that has not been used
    RevokeJoinTokens,
    /// Show a sled
    View(WhichSled),
    /// Show what Nexus last learnt of a sled
    Status(WhichSled),
    /// List the instances on a sled
    Instances(WhichSled),
    /// List what a sled runs and stores
    Holdings(WhichSled),
    /// Close a sled to new instances, and migrate away those that it has
    Drain {
        #[command(flatten)]
        sled: WhichSled,
        /// Return once the drain has begun
        #[arg(long)]
        no_wait: bool,
    },
    /// Give a sled up for good: its instances restart elsewhere, and its disks are lost
    Expunge {
        #[command(flatten)]
        sled: WhichSled,
        /// Do not ask
        #[arg(long)]
        yes: bool,
    },
    /// Have a sled that is in no trust quorum make a new secret, and wrap its storage keys under that
    RotateKey(WhichSled),
    /// Set whether a sled takes new instances
    SetProvisionPolicy {
        #[command(flatten)]
        sled: WhichSled,
        #[arg(value_parser = choice::<SledProvisionPolicy>())]
        policy: SledProvisionPolicy,
    },
}

impl SledCommand {
    pub(super) async fn run(self, api: &Api, out: Output) -> Result<()> {
        match self {
            Self::List => {
                let mut sleds = api.all(api.sled_list_stream(None, None)).await?;
                sleds.sort_by_key(|sled| {
                    (sled.baseboard.serial.len(), sled.baseboard.serial.clone())
                });
                out.list(&sleds)
            }
            Self::JoinToken { ttl_secs, rack: rack_id } => {
                let grant =
                    api.get(api.join_token_issue(&JoinTokenParams { ttl_secs, rack_id }).await)?;
                out.either(&grant, || {
                    // The token alone goes to standard output, so that it can be piped.
                    let until = time(grant.time_expires);
                    writeln!(
                        std::io::stderr(),
                        "Before {until}, run this on one host: musher join TOKEN"
                    )?;
                    Ok(writeln!(stdout(), "{}", printable(&grant.token))?)
                })
            }
            Self::RevokeJoinTokens => {
                api.get(api.join_tokens_revoke().await)?;
                out.message(&serde_json::json!({}), "revoked every unused join token")
            }
            Self::View(which) => out.one(&which.find(api).await?),
            Self::Status(which) => {
                let sled = which.find(api).await?;
                let status = api.get(api.sled_status_view(sled.id.as_uuid()).await)?;
                let quorum = api.get(api.rack_quorum_view(sled.rack_id.as_uuid()).await)?;
                out.either(&status, || describe(&sled, &status, &quorum))
            }
            Self::Instances(which) => {
                let id = which.find(api).await?.id;
                out.list(&api.all(api.sled_instance_list_stream(id.as_uuid(), None, None)).await?)
            }
            Self::Holdings(which) => out.list(
                &api.get(api.sled_holding_list(which.find(api).await?.id.as_uuid()).await)?.items,
            ),
            Self::Drain { sled, no_wait } => {
                super::sled_removal::drain(api, out, &sled.find(api).await?, no_wait).await
            }
            Self::Expunge { sled, yes } => {
                super::sled_removal::expunge(api, out, &sled.find(api).await?, yes).await
            }
            Self::RotateKey(which) => {
                let rotation =
                    api.get(api.sled_key_rotate(which.find(api).await?.id.as_uuid()).await)?;
                out.message(
                    &rotation,
                    format!(
                        "moving to epoch {}; `musher sled status` shows when it has",
                        rotation.key_epoch
                    ),
                )
            }
            Self::SetProvisionPolicy { sled, policy } => {
                let (id, params) =
                    (sled.find(api).await?.id, SledProvisionPolicyParams { state: policy });
                let change = api.get(api.sled_set_provision_policy(id.as_uuid(), &params).await)?;
                out.message(
                    &change,
                    format!("sled {id} is {}; it was {}", change.new_state, change.old_state),
                )
            }
        }
    }
}

fn describe(sled: &Sled, status: &SledStatus, quorum: &RackQuorum) -> Result<()> {
    let secret = match quorum.committed.as_ref().filter(|it| it.members.contains(&sled.id)) {
        Some(_) => format!("its rack's: {}", quorum.summary),
        None => "a local one, since it is in no trust quorum".to_owned(),
    };
    fields(&[
        ("reachable", status.reachable.to_string()),
        ("healthy", status.healthy.to_string()),
        ("draining", status.draining.to_string()),
        ("agent started", time(status.time_registered)),
        ("vCPUs in use", format!("{} of {}", status.reserved_cpus, sled.usable_hardware_threads)),
        ("memory in use", format!("{} of {}", status.reserved_memory, sled.usable_physical_ram)),
        ("time synced", status.time_synced.to_string()),
        ("time", or_dash(status.time.as_ref().map(super::time::summary))),
        (
            "unlocked",
            status
                .locked_cause
                .as_ref()
                .map_or("true".to_owned(), |cause| format!("false: {cause}")),
        ),
        ("secret", secret),
        ("key epoch", or_dash(status.key_epoch)),
        ("storage errors", status.storage_errors.join("; ")),
    ])?;
    writeln!(stdout())?;
    table(&status.pools)?;
    writeln!(stdout())?;
    table(&status.datasets)
}

impl Row for Sled {
    const COLUMNS: &'static [&'static str] = &["serial", "id", "vcpus", "memory", "policy"];

    fn cells(&self) -> Vec<String> {
        let policy = match self.policy {
            SledPolicy::InService { provision_policy } => provision_policy.to_string(),
            SledPolicy::Expunged => "expunged".to_owned(),
        };
        cells![
            self.baseboard.serial,
            self.id,
            self.usable_hardware_threads,
            self.usable_physical_ram,
            policy
        ]
    }
}

impl Row for SledInstance {
    const COLUMNS: &'static [&'static str] = &["project", "name", "state", "vcpus", "memory", "id"];

    fn cells(&self) -> Vec<String> {
        cells![
            self.project_name,
            self.name,
            self.state,
            self.ncpus,
            ByteCount::saturating(self.memory),
            self.id
        ]
    }
}
