//! One sled's storage, with no agent around it. The test stands in for Nexus.

use musher_api::storage::{
    DatasetConfig, DatasetKind, DatasetProperties, DatasetReport, StorageConfig, StorageReport,
};
use musher_common::{DatasetId, Epoch, Generation, PoolId};
use musher_sled_agent::storage::backend::{Place, StorageBackend};
use musher_sled_agent::storage::{PoolSettings, Storage, StorageKind, StorageSettings};
use std::path::PathBuf;
use std::sync::Arc;

pub(crate) struct Site {
    pub(crate) storage: Storage,
    pub(crate) backend: Arc<dyn StorageBackend>,
    pub(crate) settings: StorageSettings,
    pub(crate) config: StorageConfig,
    pub(crate) pool_id: PoolId,
    pub(crate) state_dir: tempfile::TempDir,
    pub(crate) root: Place,
}

impl Site {
    /// A sled with the one pool `pool0`, in its state folder or at `zfs_mountpoint`.
    pub(crate) async fn new(
        backend: Arc<dyn StorageBackend>,
        zfs_mountpoint: Option<PathBuf>,
    ) -> Self {
        let state_dir = tempfile::tempdir().unwrap();
        let zfs_dataset = zfs_mountpoint.as_ref().map(|_| "tank/musher".to_owned());
        let kind = if zfs_dataset.is_some() { StorageKind::Zfs } else { StorageKind::Directory };
        let root = Place {
            name: zfs_dataset.clone().unwrap_or("pool0".to_owned()),
            path: zfs_mountpoint.unwrap_or(state_dir.path().join("pool")),
        };
        let pool = PoolSettings {
            name: "pool0".parse().unwrap(),
            path: Some(root.path.clone()),
            zfs_dataset,
            disk: None,
        };
        let settings = StorageSettings { kind, pools: vec![pool], ..StorageSettings::default() };
        let storage = Storage::open(state_dir.path(), &settings, backend.clone()).unwrap();
        let report = storage.refresh().await;
        let pool_id = report.pools.first().unwrap_or_else(|| panic!("{report:?}")).id;
        let config = StorageConfig {
            generation: Generation::ZERO,
            key_epoch: Epoch::FIRST,
            datasets: Vec::new(),
        };
        Self { storage, backend, settings, config, pool_id, state_dir, root }
    }

    /// Forgets everything that is not on disk, as a restart of the agent does.
    pub(crate) fn restart(&mut self) {
        self.storage =
            Storage::open(self.state_dir.path(), &self.settings, self.backend.clone()).unwrap();
    }

    pub(crate) fn place(&self, name: &str) -> Place {
        Place { name: format!("{}/{name}", self.root.name), path: self.root.path.join(name) }
    }

    /// The wanted dataset of this name, which is added if it is new.
    pub(crate) fn want(&mut self, name: &str) -> &mut DatasetConfig {
        let datasets = &mut self.config.datasets;
        if datasets.iter().all(|it| it.name.as_str() != name) {
            datasets.push(DatasetConfig {
                id: DatasetId::random(),
                pool_id: self.pool_id,
                name: name.parse().unwrap(),
                kind: DatasetKind::General,
                properties: DatasetProperties::default(),
                destroy: false,
            });
            datasets.sort_by_key(|it| it.id);
        }
        datasets.iter_mut().find(|it| it.name.as_str() == name).unwrap()
    }

    /// Sends what is wanted, under a new generation.
    pub(crate) async fn send(&mut self) -> Answer {
        self.config.generation = self.config.generation.next();
        Answer {
            report: self.storage.ensure(self.config.clone()).await.unwrap(),
            sent: self.config.clone(),
        }
    }
}

/// A report, whose datasets can be looked up by name.
#[derive(Debug)]
pub(crate) struct Answer {
    pub(crate) report: StorageReport,
    sent: StorageConfig,
}

impl Answer {
    pub(crate) fn of(&self, name: &str) -> &DatasetReport {
        let id = self.sent.datasets.iter().find(|it| it.name.as_str() == name).unwrap().id;
        self.report.datasets.iter().find(|it| it.id == id).unwrap()
    }

    #[track_caller]
    pub(crate) fn assert_all_right(&self) {
        let right = |it: &DatasetReport| (it.ready || it.destroyed) && it.drift.is_empty();
        assert!(
            self.report.datasets.iter().all(right) && self.report.complaints.is_empty(),
            "{:#?}",
            self.report
        );
        assert_eq!(self.report.datasets.len(), self.sent.datasets.len());
    }
}
