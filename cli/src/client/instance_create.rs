//! `musher instance create`.

use super::Api;
use super::choice;
use super::instance::Waiting;
use anyhow::{Context, Result, anyhow};
use musher_api::external::*;
use musher_common::{CpuCount, Description, DiskSize, Hostname, InstanceMemory, Name, NameOrId};
use std::net::Ipv4Addr;
use std::path::PathBuf;

#[derive(clap::Args)]
pub(crate) struct Create {
    name: Name,
    /// The project to create it in
    #[arg(long)]
    pub(super) project: NameOrId,
    /// From 1 to 254
    #[arg(long, visible_alias = "cpus", default_value = "1")]
    ncpus: CpuCount,
    /// A multiple of 128 MiB
    #[arg(long, default_value = "1GiB")]
    memory: InstanceMemory,
    /// The guest's host name [default: NAME]
    #[arg(long)]
    hostname: Option<Hostname>,
    /// Free text
    #[arg(long, default_value = "", hide_default_value = true)]
    description: Description,
    /// Whether it is restarted after a failure [default: best_effort]
    #[arg(long, value_parser = choice::<InstanceAutoRestartPolicy>())]
    auto_restart_policy: Option<InstanceAutoRestartPolicy>,
    /// Boot from a new disk, NAME-boot, that is made from this image
    #[arg(long, conflicts_with = "boot_disk")]
    image: Option<NameOrId>,
    /// The size of that disk [default: the image's]
    #[arg(long, requires = "image")]
    disk_size: Option<DiskSize>,
    /// Boot from this disk
    #[arg(long, value_name = "DISK")]
    boot_disk: Option<Name>,
    /// Attach this disk too; may be repeated
    #[arg(long = "disk", value_name = "DISK")]
    disks: Vec<Name>,
    /// Give the guest this one of your SSH keys; may be repeated [default: all of them]
    #[arg(long = "ssh-key", value_name = "KEY")]
    ssh_keys: Vec<NameOrId>,
    /// The guest's address [default: any that is free]
    #[arg(long, conflicts_with = "no_network")]
    ip: Option<Ipv4Addr>,
    /// Give it no network interface
    #[arg(long)]
    no_network: bool,
    /// Up to 32 KiB for the guest's cloud-init
    #[arg(long, value_name = "FILE")]
    user_data: Option<PathBuf>,
    /// Leave it stopped
    #[arg(long)]
    pub(super) no_start: bool,
    #[command(flatten)]
    pub(super) waiting: Waiting,
}

impl Create {
    pub(super) async fn request(&self, api: &Api) -> Result<InstanceCreate> {
        let hostname = self.hostname.clone().map_or_else(|| self.name.as_str().parse(), Ok)?;
        let mut request = InstanceCreate::new(
            self.name.clone(),
            self.description.clone(),
            hostname,
            self.ncpus,
            self.memory,
        );
        request.start = !self.no_start;
        request.auto_restart_policy = self.auto_restart_policy;
        if let Some(path) = &self.user_data {
            let read = || std::fs::read(path)?.try_into().map_err(|rule: String| anyhow!(rule));
            request.user_data = read().with_context(|| path.display().to_string())?;
        }
        let attach = |name: &Name| InstanceDiskAttachment::Attach { name: name.clone() };
        request.disks = self.disks.iter().map(attach).collect();
        request.boot_disk = match &self.image {
            Some(image) => Some(InstanceDiskAttachment::Create(self.disk_from(api, image).await?)),
            None => self.boot_disk.as_ref().map(attach),
        };
        request.ssh_public_keys = Some(self.ssh_keys.clone()).filter(|keys| !keys.is_empty());
        request.network_interfaces = self.interfaces()?;
        Ok(request)
    }

    async fn disk_from(&self, api: &Api, image: &NameOrId) -> Result<DiskCreate> {
        let image = super::image::find(api, image, Some(&self.project)).await?;
        let name: Name = format!("{:.58}-boot", self.name).parse()?;
        if let Ok(old) = api.disk_view(&NameOrId::Name(name.clone()), Some(&self.project)).await
            && old.state == DiskState::Detached
        {
            anyhow::bail!(
                "already exists: disk \"{name}\"; boot from it with --boot-disk in place of --image, or delete it"
            );
        }
        Ok(DiskCreate {
            name,
            description: format!("the boot disk of instance {}", self.name).parse()?,
            size: self.disk_size.unwrap_or(image.size),
            disk_backend: DiskBackend::Distributed {
                disk_source: DiskSource::Image { image_id: image.id, read_only: false },
            },
        })
    }

    fn interfaces(&self) -> Result<InstanceNetworkInterfaceAttachment> {
        Ok(match self.ip {
            None if self.no_network => InstanceNetworkInterfaceAttachment::None,
            None => InstanceNetworkInterfaceAttachment::DefaultIpv4,
            Some(ip) => {
                InstanceNetworkInterfaceAttachment::Create(vec![InstanceNetworkInterfaceCreate {
                    name: "net0".parse()?,
                    description: "".parse()?,
                    vpc_name: "default".parse()?,
                    subnet_name: "default".parse()?,
                    ip_config: Some(PrivateIpStackCreate::V4(PrivateIpv4StackCreate {
                        ip: Ipv4Assignment::Explicit(ip),
                        transit_ips: Vec::new(),
                    })),
                }])
            }
        })
    }
}
