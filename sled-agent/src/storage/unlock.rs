//! Decides whether the sled is unlocked, and brings its keyrings to the latest epoch.

use super::Directories;
use super::backend::Place;
use super::keyrings::{Keyrings, Site, Trouble};
use musher_common::{DiskIdentity, Epoch};
use musher_key_manager::{KeyError, Keyring, LocalSecretMaker, StorageKeyRequester};
use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;
use uuid::Uuid;

/// What became of one keyring.
pub(super) struct KeyOutcome {
    /// `None` if it cannot be used.
    pub(super) epoch: Option<Epoch>,
    pub(super) trouble: Option<String>,
}

impl KeyOutcome {
    pub(super) fn unusable(why: impl ToString) -> Self {
        Self { epoch: None, trouble: Some(why.to_string()) }
    }
}

/// The sled's secrets, and the proof that the latest is the one that the sled made.
///
/// The proof is an empty keyring in the state folder. It tells a wrong secret from a damaged
/// keyring, and does so even while every pool is away.
pub(super) struct Secrets {
    maker: LocalSecretMaker,
    state_folder: Keyrings,
    proof: Site,
}

impl Secrets {
    pub(super) fn new(
        state_dir: &Path,
        maker: LocalSecretMaker,
        requester: StorageKeyRequester,
    ) -> Self {
        let disk = DiskIdentity {
            vendor: "musher".to_owned(),
            model: "proof".to_owned(),
            serial: String::new(),
        };
        let place = Place { name: "the sled's own keyring".to_owned(), path: state_dir.to_owned() };
        Self {
            maker,
            state_folder: Keyrings { backend: Arc::new(Directories), requester },
            proof: Site { id: Uuid::nil(), pool: Uuid::nil(), place, disk, children: None },
        }
    }

    pub(super) fn exist(&self) -> bool {
        self.maker.latest_epoch().is_ok()
    }

    /// Makes the first secret, unless the sled has had one.
    pub(super) async fn make_first(&self) -> Result<(), KeyError> {
        match self.state_folder.open(&self.proof).await {
            Ok(None) => self.maker.advance_to(Epoch::FIRST),
            Ok(Some(_)) | Err(_) => Ok(()),
        }
    }

    /// Opens every keyring; a pool's root must come before its datasets. Only if the secrets are
    /// right does it write anything: a new secret, its proof, new keyrings, and the old ones
    /// rewrapped. Each write is whole and the old secrets stay, so a crash between any two leaves
    /// everything readable.
    ///
    /// Returns the oldest epoch in use, or why the sled is locked.
    pub(super) async fn unlock(
        &self,
        keyrings: &Keyrings,
        sites: &[Site],
        wanted: Option<Epoch>,
    ) -> Result<(Epoch, HashMap<Uuid, KeyOutcome>), String> {
        let proven = match self.state_folder.open(&self.proof).await {
            Ok(proof) => proof.map(|(_, epoch)| epoch),
            Err(Trouble::Local(_)) => None,
            Err(locked) => return Err(locked.to_string()),
        };
        let (mut opened, mut outcomes, mut closed_pools) =
            (Vec::new(), HashMap::new(), HashSet::new());
        for site in sites {
            let trouble = match keyrings.open(site).await {
                // It may be under another identity, which no new keyring should be bound to.
                _ if closed_pools.contains(&site.pool) => {
                    "its pool's keyring does not open".to_owned()
                }
                Ok(keyring) => {
                    opened.push((site, keyring.unzip()));
                    continue;
                }
                Err(Trouble::WrongKey(epoch, _)) if proven == Some(epoch) => {
                    closed_pools.extend((site.id == site.pool).then_some(site.pool));
                    "its keyring is damaged, or is that of another sled, disk or dataset".to_owned()
                }
                Err(Trouble::Local(why)) => why,
                Err(Trouble::WrongKey(_, cause) | Trouble::NoSecret(cause)) => return Err(cause),
            };
            outcomes.insert(site.id, KeyOutcome::unusable(trouble));
        }

        let before = self.maker.latest_epoch().map_err(|error| error.to_string())?;
        let advanced = self.maker.advance_to(wanted.unwrap_or(before));
        let setback = advanced.err().map(|error| format!("cannot move to a new epoch: {error}"));
        let latest = self.maker.latest_epoch().map_err(|error| error.to_string())?;
        if proven != Some(latest) {
            self.state_folder
                .store(&self.proof, &Keyring::default())
                .await
                .map_err(|error| error.to_string())?;
        }
        for (site, (keyring, epoch)) in opened {
            let mut outcome = KeyOutcome { epoch, trouble: setback.clone() };
            if epoch != Some(latest) {
                match keyrings.store(site, &keyring.unwrap_or_default()).await {
                    Ok(epoch) => outcome.epoch = Some(epoch),
                    Err(trouble) => outcome.trouble = Some(trouble.to_string()),
                }
            }
            outcomes.insert(site.id, outcome);
        }
        Ok((
            outcomes.values().filter_map(|outcome| outcome.epoch).min().unwrap_or(latest),
            outcomes,
        ))
    }
}
