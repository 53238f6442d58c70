//! `musher snapshot`.

use super::Api;
use super::disk::{Copied, New, Which, fault, until_made};
use crate::output::{Output, Row, cells, time};
use anyhow::{Result, ensure};
use musher_api::external::*;
use musher_common::NameOrId;

#[derive(clap::Subcommand)]
pub(crate) enum SnapshotCommand {
    /// List a project's snapshots
    List {
        /// Its name or ID
        #[arg(long)]
        project: NameOrId,
    },
    /// Take a snapshot of a disk, even one in use
    Create {
        #[command(flatten)]
        new: New,
        /// Its name or ID
        #[arg(long)]
        disk: NameOrId,
    },
    /// Show a snapshot
    View(Which),
    /// Delete a snapshot
    Delete(Which),
}

impl Copied for Snapshot {
    fn is_made(&self) -> Result<bool> {
        ensure!(
            self.state != SnapshotState::Faulted,
            "snapshot {} is faulted: {}",
            self.name,
            fault(&self.fault)
        );
        Ok(self.state != SnapshotState::Creating)
    }
}

impl SnapshotCommand {
    pub(super) async fn run(self, api: &Api, out: Output) -> Result<()> {
        match self {
            Self::List { project } => {
                out.list(&api.all(api.snapshot_list_stream(None, Some(&project), None)).await?)
            }
            Self::Create { new: New { name, project, description, wait }, disk } => {
                let snapshot = api.get(
                    api.snapshot_create(&project, &SnapshotCreate { name, description, disk })
                        .await,
                )?;
                let id = snapshot.id.into();
                out.one(&if wait {
                    until_made(snapshot, async || api.get(api.snapshot_view(&id, None).await))
                        .await?
                } else {
                    snapshot
                })
            }
            Self::View(Which { key, project }) => {
                out.one(&api.get(api.snapshot_view(&key, project.as_ref()).await)?)
            }
            Self::Delete(Which { key, project }) => {
                api.get(api.snapshot_delete(&key, project.as_ref()).await)?;
                out.deleted("snapshot", &key)
            }
        }
    }
}

impl Row for Snapshot {
    const COLUMNS: &'static [&'static str] =
        &["name", "state", "size", "id", "taken", "disk", "fault"];

    fn cells(&self) -> Vec<String> {
        cells![
            self.name,
            self.state,
            self.size,
            self.id,
            time(self.time_created),
            self.disk_id,
            fault(&self.fault)
        ]
    }
}
