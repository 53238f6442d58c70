//! A sled's pools, datasets and keys. `docs/storage.md` describes them.

pub mod backend;
mod directory;
mod ensure;
mod keyrings;
mod pass;
mod pools;
mod secrets;
mod settings;
mod unlock;
mod zfs;

pub use directory::Directories;
pub use pass::MAX_MENDS_AT_ONCE;
pub use settings::{PoolSettings, StorageKind, StorageSettings};
pub use zfs::Zfs;

use crate::StartError;
use crate::quorum::RackSecrets;
use backend::{StorageBackend, on_disk};
use keyrings::{Keyrings, Site};
use musher_api::storage::{KeyState, MAX_DATASETS, StorageConfig, StorageReport};
use musher_common::files::{self, Survives};
use musher_common::{DatasetId, Error, ErrorKind};
use musher_key_manager::{DataKey, KeyManager, Keyring, local_secrets};
use pools::Pools;
use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Mutex, MutexGuard, watch};
use uuid::Uuid;

/// How long a request waits for the one before it. Requests must not pile up behind a hung disk.
const TURN_TIMEOUT: Duration = Duration::from_secs(5);

/// Keeps a sled's storage as its configuration says.
pub struct Storage {
    keyrings: Keyrings,
    secrets: unlock::Secrets,
    config_file: PathBuf,
    held: Mutex<Held>,
    /// `None` until the first pass has ended.
    keys: watch::Sender<Option<KeyState>>,
}

/// What one request at a time may use.
struct Held {
    config: Option<StorageConfig>,
    pools: Pools,
    /// The datasets whose keyrings opened in the latest pass.
    open_sites: Vec<Site>,
}

impl Held {
    fn site(&self, dataset: DatasetId) -> Result<&Site, Error> {
        self.open_sites
            .iter()
            .find(|site| site.id == *dataset.as_uuid())
            .ok_or_else(|| not_ready(dataset))
    }
}

fn not_ready(dataset: DatasetId) -> Error {
    Error::new(ErrorKind::Unavailable, format!("dataset {dataset} is not ready to hold keys"))
}

fn failed(error: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::SledFailed, error)
}

fn validate(config: &StorageConfig) -> Result<(), Error> {
    let names: HashSet<_> =
        config.datasets.iter().map(|it| (it.pool_id, it.name.as_str())).collect();
    let count = config.datasets.len();
    if count > MAX_DATASETS
        || names.len() != count
        || !config.datasets.is_sorted_by(|a, b| a.id < b.id)
    {
        let rule =
            format!("expected at most {MAX_DATASETS}, in order of ID, with no ID or name twice");
        return Err(Error::invalid_value("datasets", rule));
    }
    Ok(())
}

impl Storage {
    /// The storage of a sled that is in no rack, and so has only its local secrets.
    pub fn open(
        state_dir: &Path,
        settings: &StorageSettings,
        backend: Arc<dyn StorageBackend>,
    ) -> Result<Self, StartError> {
        Self::in_rack(state_dir, settings, backend, None)
    }

    /// Loads what an earlier agent stored. It touches no pool until the first pass.
    pub(crate) fn in_rack(
        state_dir: &Path,
        settings: &StorageSettings,
        backend: Arc<dyn StorageBackend>,
        rack: Option<RackSecrets>,
    ) -> Result<Self, StartError> {
        let pools = Pools::open(state_dir, settings.plan(state_dir).map_err(StartError::Config)?)?;
        let config_file = state_dir.join("storage.json");
        let config = files::read_json(&config_file).map_err(|error| {
            StartError::Config(format!("{error}; delete it, and Nexus sends it again"))
        })?;
        let (local, maker) = local_secrets(&state_dir.join("secrets"));
        let sources = secrets::Sources { local: maker, rack };
        let requester = KeyManager::spawn(secrets::Retriever { sources: sources.clone(), local });
        Ok(Self {
            secrets: unlock::Secrets::new(state_dir, sources, requester.clone()),
            keyrings: Keyrings { backend, requester },
            config_file,
            held: Mutex::new(Held { config, pools, open_sites: Vec::new() }),
            keys: watch::Sender::new(None),
        })
    }

    async fn turn(&self) -> Result<MutexGuard<'_, Held>, Error> {
        let busy = |_| {
            Error::new(ErrorKind::Unavailable, "its storage is still busy with an earlier request")
        };
        tokio::time::timeout(TURN_TIMEOUT, self.held.lock()).await.map_err(busy)
    }

    /// Brings the storage in line with the stored configuration.
    pub async fn refresh(&self) -> StorageReport {
        self.run_pass(&mut *self.held.lock().await).await
    }

    pub(crate) async fn stored(&self) -> Result<musher_api::storage::StoredStorage, Error> {
        let mut held = self.turn().await?;
        let report = self.run_pass(&mut held).await;
        Ok(musher_api::storage::StoredStorage { config: held.config.clone(), report })
    }

    /// Stores `config` and brings the storage in line with it, unless the stored one contradicts it.
    pub async fn ensure(&self, config: StorageConfig) -> Result<StorageReport, Error> {
        validate(&config)?;
        let mut held = self.turn().await?;
        if held.config.as_ref() != Some(&config) {
            if let Some(stored) =
                held.config.as_ref().filter(|stored| stored.generation >= config.generation)
            {
                let how = if stored.generation == config.generation {
                    "other content for"
                } else {
                    "something later than"
                };
                let message = format!(
                    "the sled has generation {}, which is {how} generation {}",
                    stored.generation, config.generation
                );
                // The refusal may last, and the storage must be looked after meanwhile.
                self.run_pass(&mut held).await;
                return Err(Error::new(ErrorKind::Conflict, message));
            }
            let bytes = serde_json::to_vec(&config).map_err(Error::internal)?;
            on_disk(&self.config_file, move |path| {
                files::replace(path, &bytes, Survives::PowerCut)
            })
            .await
            .map_err(failed)?;
            held.config = Some(config);
        }
        Ok(self.run_pass(&mut held).await)
    }

    async fn run_pass(&self, held: &mut Held) -> StorageReport {
        let report = self.pass(held).await;
        self.keys.send_replace(Some(report.keys.clone()));
        report
    }

    /// Fails, with the cause, while the sled is locked. It waits only for the very first pass.
    pub(crate) async fn require_unlocked(&self) -> Result<(), Error> {
        let mut changes = self.keys.subscribe();
        let known = tokio::time::timeout(TURN_TIMEOUT, changes.wait_for(Option::is_some)).await;
        let cause = match known.ok().and_then(|keys| keys.ok()?.clone()) {
            Some(KeyState::Unlocked { .. }) => return Ok(()),
            Some(KeyState::Locked { cause }) => cause,
            None => "its storage is not open yet".to_owned(),
        };
        Err(Error::new(ErrorKind::Unavailable, format!("the sled is locked: {cause}")))
    }

    async fn open_keyring<'a>(
        &self,
        held: &'a Held,
        dataset: DatasetId,
    ) -> Result<(&'a Site, Keyring), Error> {
        let site = held.site(dataset)?;
        Ok((
            site,
            self.keyrings.open(site).await.map_err(failed)?.ok_or_else(|| not_ready(dataset))?.0,
        ))
    }

    /// Gives a new object in `dataset` a random key, which is on disk before this returns.
    /// Repeating it gives the same key.
    pub async fn key_create(&self, dataset: DatasetId, object: Uuid) -> Result<DataKey, Error> {
        let held = self.turn().await?;
        let (site, mut keyring) = self.open_keyring(&held, dataset).await?;
        let key = keyring.add(object).map_err(failed)?;
        self.keyrings.store(site, &keyring).await.map_err(failed)?;
        Ok(key)
    }

    /// The key of an object that exists. This never makes one.
    pub async fn key(&self, dataset: DatasetId, object: Uuid) -> Result<DataKey, Error> {
        let held = self.turn().await?;
        let (_, keyring) = self.open_keyring(&held, dataset).await?;
        keyring.get(object).ok_or_else(|| Error::not_found("the key of", object))
    }

    /// Forgets an object's key, if it has one.
    pub(crate) async fn key_remove(&self, dataset: DatasetId, object: Uuid) -> Result<(), Error> {
        let held = self.turn().await?;
        let (site, mut keyring) = self.open_keyring(&held, dataset).await?;
        if keyring.remove(object) {
            self.keyrings.store(site, &keyring).await.map_err(failed)?;
        }
        Ok(())
    }

    /// Where a dataset that holds keys is mounted, provided that it is ready.
    pub(crate) async fn folder(&self, dataset: DatasetId) -> Result<PathBuf, Error> {
        self.require_unlocked().await?;
        Ok(self.turn().await?.site(dataset)?.place.path.clone())
    }

    /// False if a dataset is destroyed, or is about to be.
    pub(crate) async fn wants(&self, dataset: DatasetId) -> Result<bool, Error> {
        let held = self.turn().await?;
        Ok(held
            .config
            .as_ref()
            .is_none_or(|config| config.datasets.iter().any(|it| it.id == dataset && !it.destroy)))
    }
}
