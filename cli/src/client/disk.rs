//! `musher disk`.

use super::Api;
use crate::output::{Output, Row, cells, fields, or_dash, spinner, time};
use anyhow::{Context, Result, ensure};
use musher_api::external::*;
use musher_common::{BlockSize, Description, DiskSize, Name, NameOrId};
use std::time::Duration;

const POLL: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
pub(crate) struct Which {
    /// Its ID or, with --project, its name
    #[arg(value_name = "NAME")]
    pub(super) key: NameOrId,
    /// The project that holds it
    #[arg(long)]
    pub(super) project: Option<NameOrId>,
}

#[derive(clap::Args)]
pub(crate) struct New {
    pub(super) name: Name,
    /// The project to create it in
    #[arg(long)]
    pub(super) project: NameOrId,
    /// Free text
    #[arg(long, default_value = "", hide_default_value = true)]
    pub(super) description: Description,
    /// Wait until its data has been copied
    #[arg(long)]
    pub(super) wait: bool,
}

#[derive(clap::Args)]
pub(crate) struct Attachment {
    #[command(flatten)]
    disk: Which,
    /// The instance, which must be stopped
    #[arg(long)]
    instance: NameOrId,
}

#[derive(clap::Subcommand)]
pub(crate) enum DiskCommand {
    /// List a project's disks, or an instance's
    List {
        /// Its name or ID
        #[arg(long, required_unless_present = "instance")]
        project: Option<NameOrId>,
        /// Only those of this instance
        #[arg(long)]
        instance: Option<NameOrId>,
    },
    /// Create a disk: blank, or from an image or a snapshot
    Create {
        #[command(flatten)]
        new: New,
        /// A multiple of 1 MiB [default: that of its source]
        #[arg(long, required_unless_present = "source")]
        size: Option<DiskSize>,
        /// Fill it from this image
        #[arg(long, group = "source")]
        image: Option<NameOrId>,
        /// Fill it from this snapshot
        #[arg(long, group = "source")]
        snapshot: Option<NameOrId>,
        /// Let no guest write to it
        #[arg(long, requires = "source")]
        read_only: bool,
        /// 512, 2048 or 4096, for a blank disk [default: 512]
        #[arg(long, conflicts_with = "source")]
        block_size: Option<BlockSize>,
    },
    /// Show a disk
    View(Which),
    /// Delete a disk that is not attached
    Delete(Which),
    /// Attach a disk to an instance
    Attach(Attachment),
    /// Detach a disk from an instance
    Detach(Attachment),
}

/// Something whose data takes time to copy.
pub(super) trait Copied {
    /// Whether the copy is over. It is an error if that failed.
    fn is_made(&self) -> Result<bool>;
}

pub(super) fn fault(fault: &Option<String>) -> String {
    or_dash(fault.as_deref().map(crate::output::printable))
}

impl Copied for Disk {
    fn is_made(&self) -> Result<bool> {
        ensure!(
            self.state != DiskState::Faulted,
            "disk {} is faulted: {}",
            self.name,
            fault(&self.fault)
        );
        Ok(self.state != DiskState::Creating)
    }
}

pub(super) async fn until_made<T: Copied>(
    mut it: T,
    view: impl AsyncFn() -> Result<T>,
) -> Result<T> {
    let _spinner = spinner("copying".to_owned())?;
    while !it.is_made()? {
        tokio::time::sleep(POLL).await;
        it = view().await?;
    }
    Ok(it)
}

impl DiskCommand {
    pub(super) async fn run(self, api: &Api, out: Output) -> Result<()> {
        match self {
            Self::List { project, instance: Some(instance) } => out.list(
                &api.all(api.instance_disk_list_stream(&instance, None, project.as_ref(), None))
                    .await?,
            ),
            Self::List { project, instance: None } => {
                out.list(&api.all(api.disk_list_stream(None, project.as_ref(), None)).await?)
            }
            Self::Create { new, size, image, snapshot, read_only, block_size } => {
                let (disk_source, least) = match (image, snapshot) {
                    (Some(key), _) => {
                        let image = super::image::find(api, &key, Some(&new.project)).await?;
                        (DiskSource::Image { image_id: image.id, read_only }, Some(image.size))
                    }
                    (None, Some(key)) => {
                        let snapshot =
                            api.get(api.snapshot_view(&key, Some(&new.project)).await)?;
                        (
                            DiskSource::Snapshot { snapshot_id: snapshot.id, read_only },
                            Some(snapshot.size),
                        )
                    }
                    (None, None) => (
                        DiskSource::Blank { block_size: block_size.unwrap_or(BlockSize::DISK) },
                        None,
                    ),
                };
                let (size, disk_backend) = (
                    size.or(least).context("give --size")?,
                    DiskBackend::Distributed { disk_source },
                );
                let request =
                    DiskCreate { name: new.name, description: new.description, size, disk_backend };
                let disk = api.get(api.disk_create(&new.project, &request).await)?;
                let id = disk.id.into();
                out.one(&if new.wait {
                    until_made(disk, async || api.get(api.disk_view(&id, None).await)).await?
                } else {
                    disk
                })
            }
            Self::View(Which { key, project }) => {
                let disk = api.get(api.disk_view(&key, project.as_ref()).await)?;
                out.either(&disk, || describe(&disk))
            }
            Self::Delete(Which { key, project }) => {
                api.get(api.disk_delete(&key, project.as_ref()).await)?;
                out.deleted("disk", &key)
            }
            Self::Attach(Attachment { disk: Which { key, project }, instance }) => out.one(
                &api.get(
                    api.instance_disk_attach(&instance, project.as_ref(), &DiskPath { disk: key })
                        .await,
                )?,
            ),
            Self::Detach(Attachment { disk: Which { key, project }, instance }) => out.one(
                &api.get(
                    api.instance_disk_detach(&instance, project.as_ref(), &DiskPath { disk: key })
                        .await,
                )?,
            ),
        }
    }
}

fn holder(disk: &Disk) -> String {
    or_dash(if let DiskState::Attached { instance } = disk.state { Some(instance) } else { None })
}

fn describe(disk: &Disk) -> Result<()> {
    fields(&[
        ("name", disk.name.to_string()),
        ("id", disk.id.to_string()),
        ("state", <&str>::from(disk.state).to_owned()),
        ("fault", fault(&disk.fault)),
        ("instance", holder(disk)),
        ("size", disk.size.to_string()),
        ("block size", disk.block_size.to_string()),
        ("read-only", disk.read_only.to_string()),
        ("in the guest", disk.device_path.clone()),
        ("from image", or_dash(disk.image_id)),
        ("from snapshot", or_dash(disk.snapshot_id)),
        ("created", time(disk.time_created)),
        ("description", disk.description.to_string()),
    ])
}

impl Row for Disk {
    const COLUMNS: &'static [&'static str] = &["name", "state", "size", "id", "instance"];

    fn cells(&self) -> Vec<String> {
        cells![self.name, <&str>::from(self.state), self.size, self.id, holder(self)]
    }
}
