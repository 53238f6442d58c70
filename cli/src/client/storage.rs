//! `musher dataset` and `musher physical-disk`.

use super::Api;
use super::choice;
use super::hardware::WhichSled;
use crate::output::{Output, Row, cells, fields, or_dash};
use anyhow::{Context, Result, ensure};
use musher_api::external::{Dataset, DatasetCreate, PhysicalDisk, Pool};
use musher_api::storage::{Compression, DatasetKind, DatasetProperties};
use musher_common::{ByteCount, DatasetId, DatasetName, InvalidValue, PoolId};

fn size_or_none(text: &str) -> Result<ByteCount, InvalidValue> {
    if text.trim().eq_ignore_ascii_case("none") { Ok(ByteCount::ZERO) } else { text.parse() }
}

#[derive(clap::Args)]
#[group(id = "properties", multiple = true)]
pub(crate) struct Properties {
    /// The most that it may hold, such as 500GiB, or none
    #[arg(long, value_parser = size_or_none)]
    quota: Option<ByteCount>,
    /// The space that is kept for it, or none
    #[arg(long, value_parser = size_or_none)]
    reservation: Option<ByteCount>,
    /// How it is compressed
    #[arg(long, value_parser = choice::<Compression>())]
    compression: Option<Compression>,
}

impl Properties {
    fn over(&self, old: DatasetProperties) -> DatasetProperties {
        DatasetProperties {
            quota: self.quota.or(old.quota),
            reservation: self.reservation.or(old.reservation),
            compression: self.compression.unwrap_or(old.compression),
        }
    }
}

#[derive(clap::Args)]
pub(crate) struct WhichDataset {
    /// Its ID or, with --sled, its name, such as pool0/disks
    dataset: String,
    /// The ID or serial of the sled that has it
    #[arg(long)]
    sled: Option<String>,
}

impl WhichDataset {
    async fn find(&self, api: &Api) -> Result<Dataset> {
        if let Ok(id) = self.dataset.parse::<DatasetId>() {
            return api.get(api.dataset_view(id.as_uuid()).await);
        }
        let sled =
            self.sled.clone().context("--sled is required when the dataset is given by name")?;
        let mut named = datasets_of(api, Some(sled)).await?;
        named.retain(|dataset| dataset.name == self.dataset);
        ensure!(named.len() <= 1, "several datasets are named {:?}: give an ID", self.dataset);
        named.pop().with_context(|| {
            format!("the sled has no dataset {:?}: see `musher dataset list`", self.dataset)
        })
    }
}

/// The datasets of one sled, or of all.
async fn datasets_of(api: &Api, sled: Option<String>) -> Result<Vec<Dataset>> {
    let sleds = match sled {
        Some(sled) => vec![WhichSled { sled }.find(api).await?],
        None => api.all(api.sled_list_stream(None, None)).await?,
    };
    let mut datasets = Vec::new();
    for sled in sleds {
        datasets.extend(api.all(api.dataset_list_stream(sled.id.as_uuid(), None, None)).await?);
    }
    datasets.sort_by(|a, b| (a.sled_id, &a.name).cmp(&(b.sled_id, &b.name)));
    Ok(datasets)
}

#[derive(clap::Subcommand)]
pub(crate) enum DatasetCommand {
    /// List datasets, and how they differ from what is wanted
    List {
        /// Only this sled's; its ID or serial
        #[arg(long)]
        sled: Option<String>,
    },
    /// Show a dataset
    View(WhichDataset),
    /// Add a dataset to a sled
    Create {
        /// A pool's name, then the dataset's, such as pool0/scratch
        name: DatasetName,
        /// The sled's ID or serial
        #[arg(long)]
        sled: String,
        /// What it is for
        #[arg(long, default_value = "general", value_parser = choice::<DatasetKind>())]
        kind: DatasetKind,
        #[command(flatten)]
        properties: Properties,
    },
    /// Change a dataset's properties
    #[command(mut_group("properties", |group| group.required(true)))]
    Update {
        #[command(flatten)]
        which: WhichDataset,
        #[command(flatten)]
        properties: Properties,
    },
    /// Destroy a dataset and all that it holds
    Destroy {
        #[command(flatten)]
        which: WhichDataset,
        /// Confirm that its data is to be lost
        #[arg(long)]
        yes: bool,
    },
}

impl DatasetCommand {
    pub(super) async fn run(self, api: &Api, out: Output) -> Result<()> {
        let answer = match self {
            Self::List { sled } => return out.list(&datasets_of(api, sled).await?),
            Self::View(which) => {
                let dataset = which.find(api).await?;
                return out.either(&dataset, || describe(&dataset));
            }
            Self::Create { name, sled, kind, properties } => {
                let request = DatasetCreate {
                    name,
                    kind,
                    properties: properties.over(DatasetProperties::default()),
                };
                api.dataset_create(WhichSled { sled }.find(api).await?.id.as_uuid(), &request).await
            }
            Self::Update { which, properties } => {
                let old = which.find(api).await?;
                api.dataset_update(old.id.as_uuid(), &properties.over(old.properties)).await
            }
            Self::Destroy { which, yes } => {
                let doomed = which.find(api).await?;
                ensure!(
                    yes,
                    "this destroys everything in {} on sled {}: add --yes to do so",
                    doomed.path,
                    doomed.sled_id
                );
                api.dataset_destroy(doomed.id.as_uuid()).await
            }
        };
        out.one(&api.get(answer)?)
    }
}

fn notes(dataset: &Dataset) -> String {
    let destroying = dataset.destroying.then(|| "being destroyed".to_owned());
    let unenforced = Some(dataset.unenforced.join(" and ")).filter(|names| !names.is_empty());
    let unenforced = unenforced.map(|names| format!("its pool cannot enforce {names}"));
    destroying
        .into_iter()
        .chain(dataset.drift.clone())
        .chain(unenforced)
        .collect::<Vec<_>>()
        .join("; ")
}

fn describe(dataset: &Dataset) -> Result<()> {
    fields(&[
        ("name", dataset.name.clone()),
        ("id", dataset.id.to_string()),
        ("sled", dataset.sled_id.to_string()),
        ("kind", dataset.kind.to_string()),
        ("path", dataset.path.clone()),
        ("ready", dataset.ready.to_string()),
        ("allotted", dataset.allotted.to_string()),
        ("quota", or_dash(dataset.properties.quota)),
        ("reservation", or_dash(dataset.properties.reservation)),
        ("compression", dataset.properties.compression.to_string()),
        ("key epoch", or_dash(dataset.key_epoch)),
        ("notes", notes(dataset)),
    ])
}

#[derive(clap::Subcommand)]
pub(crate) enum PhysicalDiskCommand {
    /// List physical disks
    List {
        /// Only this sled's; its ID or serial
        #[arg(long)]
        sled: Option<String>,
    },
    /// Show a physical disk
    View { id: PoolId },
}

impl PhysicalDiskCommand {
    pub(super) async fn run(self, api: &Api, out: Output) -> Result<()> {
        match self {
            Self::List { sled: None } => {
                out.list(&api.all(api.physical_disk_list_stream(None, None)).await?)
            }
            Self::List { sled: Some(sled) } => {
                let id = WhichSled { sled }.find(api).await?.id;
                out.list(
                    &api.all(api.sled_physical_disk_list_stream(id.as_uuid(), None, None)).await?,
                )
            }
            Self::View { id } => out.one(&api.get(api.physical_disk_view(id.as_uuid()).await)?),
        }
    }
}

impl Row for Dataset {
    const COLUMNS: &'static [&'static str] =
        &["sled", "name", "kind", "ready", "quota", "reservation", "compression", "notes"];

    fn cells(&self) -> Vec<String> {
        let DatasetProperties { quota, reservation, compression } = self.properties;
        cells![
            self.sled_id,
            self.name,
            self.kind,
            self.ready,
            or_dash(quota),
            or_dash(reservation),
            compression,
            notes(self)
        ]
    }
}

impl Row for Pool {
    const COLUMNS: &'static [&'static str] = &["pool", "backend", "size", "path", "fault"];

    fn cells(&self) -> Vec<String> {
        let size = format!("{:.1} GiB", self.size.as_i64() as f64 / f64::from(1 << 30));
        cells![self.name, self.backend, size, self.path, or_dash(self.fault.as_ref())]
    }
}

impl Row for PhysicalDisk {
    const COLUMNS: &'static [&'static str] = &["id", "sled", "vendor", "model", "serial"];

    fn cells(&self) -> Vec<String> {
        cells![self.id, self.sled_id, self.vendor, self.model, self.serial]
    }
}
