//! Datasets as plain directories, each with a file that holds its ID.

use super::backend::{Change, Observation, Observed, Place, StorageBackend, Survey, on_disk};
use async_trait::async_trait;
use musher_api::storage::DatasetProperties;
use musher_common::ByteCount;
use musher_common::files::{self, Survives};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{fs, io};
use uuid::Uuid;

const ID_FILE: &str = ".musher-id";

/// The backend that needs nothing of the host. It enforces no properties.
pub struct Directories;

fn observe(path: &Path) -> io::Result<Observation> {
    let id = match files::read_if_present(&path.join(ID_FILE)) {
        Ok(Some(text)) => Uuid::try_parse_ascii(text.trim_ascii()).ok(),
        // An empty directory is what a crash in `create` leaves, or a filesystem made for us.
        Ok(None) if !path.try_exists()? || is_unused(path)? => {
            return Ok(Observation::Missing);
        }
        Ok(None) => None,
        Err(error) => return Err(error),
    };
    let filesystem = nix::sys::statvfs::statvfs(path)?;
    let bytes = u128::from(filesystem.blocks()) * u128::from(filesystem.fragment_size());
    Ok(Observation::Present(Observed {
        id,
        quota: None,
        reservation: None,
        compression: None,
        mountpoint: path.to_owned(),
        mounted: true,
        size: ByteCount::saturating(bytes.try_into().unwrap_or(i64::MAX)),
    }))
}

fn is_unused(path: &Path) -> io::Result<bool> {
    for entry in fs::read_dir(path)? {
        let name = entry?.file_name();
        if name != "lost+found" && name != *Path::new(ID_FILE).with_added_extension("new") {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Fails if another dataset or filesystem lies anywhere below `path`.
fn require_nothing_nested(path: &Path) -> io::Result<()> {
    let (device, mut folders) = (path.metadata()?.dev(), vec![path.to_owned()]);
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            if entry.file_type()?.is_dir() {
                if entry.metadata()?.dev() != device || entry.path().join(ID_FILE).try_exists()? {
                    let nested = entry.path();
                    return Err(io::Error::other(format!(
                        "it holds another dataset or filesystem, {}",
                        nested.display()
                    )));
                }
                folders.push(entry.path());
            }
        }
    }
    Ok(())
}

fn destroy(path: &Path) -> io::Result<()> {
    require_nothing_nested(path)?;
    // The ID goes last, so that what a crash leaves is still known to be ours.
    for entry in fs::read_dir(path)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            fs::remove_dir_all(entry.path())?;
        } else if entry.file_name() != ID_FILE {
            fs::remove_file(entry.path())?;
        }
    }
    fs::remove_file(path.join(ID_FILE))?;
    fs::remove_dir(path)?;
    files::sync_folder_of(path)
}

#[async_trait]
impl StorageBackend for Directories {
    fn name(&self) -> &'static str {
        "directory"
    }

    fn enforces_properties(&self) -> bool {
        false
    }

    async fn survey(&self, places: &[Place]) -> Survey {
        let mut survey = Survey::default();
        for place in places {
            let observed = on_disk(&place.path, observe).await;
            survey
                .observations
                .push(observed.unwrap_or_else(|error| Observation::Unknown(error.to_string())));
        }
        survey
    }

    async fn create(
        &self,
        place: &Place,
        id: Uuid,
        _: Option<DatasetProperties>,
    ) -> io::Result<()> {
        on_disk(&place.path, move |path| {
            files::create_private_dir(path)?;
            files::sync_folder_of(path)?;
            files::replace(&path.join(ID_FILE), format!("{id}\n").as_bytes(), Survives::PowerCut)
        })
        .await
    }

    async fn change(&self, _: &Place, _: Change) -> io::Result<()> {
        Err(io::Error::new(io::ErrorKind::Unsupported, "a directory has no such property"))
    }

    async fn destroy(&self, place: &Place) -> io::Result<()> {
        on_disk(&place.path, destroy).await
    }
}
