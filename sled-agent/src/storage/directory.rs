//! Datasets as plain directories, each with a file that holds its ID.

use super::backend::{
    Change, Observation, Observed, Place, StorageBackend, Survey, contents_of, on_disk,
};
use async_trait::async_trait;
use musher_api::storage::DatasetProperties;
use musher_common::ByteCount;
use musher_common::files::{self, Survives};
use std::os::unix::fs::DirBuilderExt;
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
        Ok(None) if !path.try_exists()? || contents_of(path)?.is_empty() => {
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

fn destroy(path: &Path) -> io::Result<()> {
    if let Some(child) =
        contents_of(path)?.iter().find(|name| path.join(name).join(ID_FILE).exists())
    {
        return Err(io::Error::other(format!("it holds another dataset, {child}")));
    }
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
            fs::DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(path)
                .map_err(files::at(path))?;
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
