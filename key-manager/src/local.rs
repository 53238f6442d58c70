//! Random secrets that are local to the sled: a file of 32 bytes for each epoch.
//!
//! Earlier epochs are kept, so that a snapshot or a backup of a pool can still be read, until the
//! sled has moved to its rack's secret.

use crate::{KeyError, Secret, SecretRetriever, keys};
use async_trait::async_trait;
use musher_common::Epoch;
use musher_common::files::{self, Survives};
use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

/// Reads the secrets, afresh each time, so that one which is put back is found without a restart.
pub struct LocalSecretRetriever(PathBuf);

/// Adds and erases secrets, and cannot read them.
#[derive(Clone)]
pub struct LocalSecretMaker(PathBuf);

/// The two sides of the secrets in `dir`.
pub fn local_secrets(dir: &Path) -> (LocalSecretRetriever, LocalSecretMaker) {
    (LocalSecretRetriever(dir.to_owned()), LocalSecretMaker(dir.to_owned()))
}

fn unavailable(path: &Path) -> impl Fn(io::Error) -> KeyError {
    move |error| {
        KeyError::SecretUnavailable(match error.kind() {
            io::ErrorKind::NotFound => {
                format!("the sled's secret is missing from {}: put it back", path.display())
            }
            _ => format!("the sled's secret in {} cannot be used: {error}", path.display()),
        })
    }
}

fn latest_epoch(dir: &Path) -> io::Result<Epoch> {
    let mut latest = None;
    for entry in fs::read_dir(dir)? {
        let number = entry?.file_name().to_str().and_then(|name| name.parse::<u64>().ok());
        latest = latest.max(number.and_then(|number| Epoch::try_from(number).ok()));
    }
    latest.ok_or(io::ErrorKind::NotFound.into())
}

#[async_trait]
impl SecretRetriever for LocalSecretRetriever {
    async fn latest(&mut self) -> Result<Secret, KeyError> {
        self.at(latest_epoch(&self.0).map_err(unavailable(&self.0))?).await
    }

    async fn at(&mut self, epoch: Epoch) -> Result<Secret, KeyError> {
        let path = self.0.join(epoch.to_string());
        let read = |bytes: &mut [u8; 32]| {
            let mut file = File::open(&path)?;
            let metadata = file.metadata()?;
            if metadata.len() != 32 {
                return Err(io::Error::other(format!("it has {} bytes, not 32", metadata.len())));
            }
            // A copy from a backup may have come with a looser mode.
            if metadata.permissions().mode() & 0o077 != 0 {
                file.set_permissions(Permissions::from_mode(0o600))?;
            }
            file.read_exact(bytes)
        };
        Secret::read(epoch, read).map_err(unavailable(&path))
    }
}

impl LocalSecretMaker {
    /// The latest epoch that has a secret.
    pub fn latest_epoch(&self) -> Result<Epoch, KeyError> {
        latest_epoch(&self.0).map_err(unavailable(&self.0))
    }

    /// Makes a secret for `epoch`, unless there is one for it or for a later epoch.
    ///
    /// The caller must know that nothing was sealed under an earlier secret of that epoch.
    pub fn advance_to(&self, epoch: Epoch) -> Result<(), KeyError> {
        match latest_epoch(&self.0) {
            Ok(latest) if latest >= epoch => return Ok(()),
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                return Err(unavailable(&self.0)(error));
            }
            Ok(_) | Err(_) => {}
        }
        let secret = keys::random()?;
        let store = || {
            files::create_private_dir(&self.0)?;
            files::sync_folder_of(&self.0)?;
            files::replace(&self.0.join(epoch.to_string()), &secret[..], Survives::PowerCut)
        };
        store().map_err(KeyError::crypto)
    }

    /// Overwrites and removes every secret. Nothing may still be sealed under one.
    pub fn erase(&self) -> io::Result<()> {
        let erase = || {
            for entry in fs::read_dir(&self.0)? {
                let path = entry?.path();
                let mut file = File::options().write(true).open(&path)?;
                file.write_all(&[0; 32]).and_then(|()| file.sync_all())?;
                fs::remove_file(path)?;
            }
            fs::remove_dir(&self.0).and_then(|()| files::sync_folder_of(&self.0))
        };
        erase().map_err(files::at(&self.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::KeyManager;
    use musher_common::DiskIdentity;

    #[tokio::test]
    async fn each_epoch_has_its_own_private_secret_which_is_never_replaced() {
        let dir = tempfile::tempdir().unwrap();
        let (retriever, maker) = local_secrets(&dir.path().join("secrets"));
        let requester = KeyManager::spawn(retriever);
        let disk = DiskIdentity { vendor: "v".into(), model: "m".into(), serial: "s".into() };
        assert!(
            requester.latest(&disk).await.err().unwrap().to_string().contains("secret is missing")
        );

        let (ninth, tenth) = (9.try_into().unwrap(), 10.try_into().unwrap());
        maker.advance_to(ninth).unwrap();
        let old = requester.latest(&disk).await.unwrap();
        for epoch in [ninth, tenth, tenth, Epoch::FIRST] {
            maker.advance_to(epoch).unwrap();
        }
        let new = requester.latest(&disk).await.unwrap();
        assert!(new.epoch() == tenth && new.bytes != old.bytes);
        assert!(requester.at(ninth, &disk).await.unwrap().bytes == old.bytes);
        assert!(requester.at(Epoch::FIRST, &disk).await.is_err());

        let path = dir.path().join("secrets/10");
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        fs::write(&path, [0; 33]).unwrap();
        assert!(requester.latest(&disk).await.err().unwrap().to_string().contains("33 bytes"));
    }
}
