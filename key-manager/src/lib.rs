//! The keys of a sled's storage.
//!
//! A [`SecretRetriever`] supplies a secret for each epoch. The key manager derives from it a key
//! for each physical disk, and that wraps the keys in the [`Keyring`] of each dataset there.

mod keyring;
mod keys;
mod local;
mod manager;

pub use keyring::{Keyring, SealedKeyring};
pub use keys::{DataKey, DiskKey, Secret};
pub use local::{LocalSecretMaker, LocalSecretRetriever, local_secrets};
pub use manager::{KeyManager, SecretRetriever, StorageKeyRequester};

use musher_common::Epoch;

/// Why a key cannot be had. No message holds anything secret.
#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error("{0}")]
    SecretUnavailable(String),
    #[error(
        "the secret of epoch {0}, or the disk's identity, is not the one that it was sealed with"
    )]
    WrongKey(Epoch),
    #[error("its keyring is damaged: {0}")]
    Damaged(String),
    #[error("cannot make a key: {0}")]
    Crypto(String),
    #[error("the key manager has stopped")]
    Stopped,
}

impl KeyError {
    fn crypto(error: impl ToString) -> Self {
        Self::Crypto(error.to_string())
    }
}
