//! Opens, makes and rewraps the keyrings in a sled's datasets.

use super::backend::{Place, StorageBackend};
use musher_common::{DiskIdentity, Epoch};
use musher_key_manager::{KeyError, Keyring, SealedKeyring, StorageKeyRequester};
use std::sync::Arc;
use uuid::Uuid;

/// A mounted dataset that holds a keyring.
#[derive(Clone, Debug)]
pub(super) struct Site {
    pub(super) id: Uuid,
    pub(super) pool: Uuid,
    pub(super) place: Place,
    pub(super) disk: DiskIdentity,
    /// Its child datasets, which are not data of its own. `None` for a pool's root, which holds
    /// no data: its keyring is empty, and serves only to prove the disk's key.
    pub(super) children: Option<Vec<String>>,
}

/// Why a keyring cannot be used.
#[derive(Debug, thiserror::Error)]
pub(super) enum Trouble {
    #[error("{0}")]
    NoSecret(String),
    /// Either the secret of this epoch is wrong, or the keyring is.
    #[error("{1}")]
    WrongKey(Epoch, String),
    /// This concerns one dataset only.
    #[error("{0}")]
    Local(String),
}

pub(super) struct Keyrings {
    pub(super) backend: Arc<dyn StorageBackend>,
    pub(super) requester: StorageKeyRequester,
}

impl Site {
    fn trouble(&self, error: KeyError) -> Trouble {
        match error {
            KeyError::WrongKey(epoch) => {
                Trouble::WrongKey(epoch, format!("cannot open {}: {error}", self.place.name))
            }
            KeyError::SecretUnavailable(_) | KeyError::Stopped => {
                Trouble::NoSecret(error.to_string())
            }
            KeyError::Damaged(_) | KeyError::Crypto(_) => Trouble::Local(error.to_string()),
        }
    }
}

impl Keyrings {
    /// A site's keyring and its epoch. `None` if it has none and holds nothing that needs one.
    pub(super) async fn open(&self, site: &Site) -> Result<Option<(Keyring, Epoch)>, Trouble> {
        let unreadable = |error| Trouble::Local(format!("cannot read its keyring: {error}"));
        let Some(bytes) = self.backend.keyring_read(&site.place).await.map_err(unreadable)? else {
            let Some(children) = &site.children else { return Ok(None) };
            let contents = self.backend.contents(&site.place).await.map_err(unreadable)?;
            return match contents.iter().find(|name| !children.contains(name)) {
                None => Ok(None),
                Some(name) => Err(Trouble::Local(format!(
                    "it holds data, such as {name:?}, but its keyring is missing"
                ))),
            };
        };
        let opened = async {
            let sealed = SealedKeyring::parse(&bytes)?;
            let key = self.requester.at(sealed.epoch(), &site.disk).await?;
            Ok(Some((sealed.open(site.id, &key)?, sealed.epoch())))
        };
        opened.await.map_err(|error| site.trouble(error))
    }

    /// Stores a keyring under the latest epoch, and returns that.
    pub(super) async fn store(&self, site: &Site, keyring: &Keyring) -> Result<Epoch, Trouble> {
        let sealed = async {
            let key = self.requester.latest(&site.disk).await?;
            Ok((keyring.seal(site.id, &key)?.to_bytes()?, key.epoch()))
        };
        let (bytes, epoch) = sealed.await.map_err(|error| site.trouble(error))?;
        let written = self.backend.keyring_write(&site.place, bytes).await;
        written.map_err(|error| {
            Trouble::Local(format!("cannot write its keyring of epoch {epoch}: {error}"))
        })?;
        Ok(epoch)
    }
}
