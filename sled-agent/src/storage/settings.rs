//! The `[storage]` part of an agent's config file.

use super::backend::{Place, StorageBackend};
use super::{Directories, Zfs};
use musher_common::{DiskIdentity, Name};
use serde::{Deserialize, Serialize};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// Which backend holds the datasets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum StorageKind {
    #[default]
    Directory,
    Zfs,
    Sim,
}

/// A sled's storage.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct StorageSettings {
    pub kind: StorageKind,
    /// How to run `zfs`.
    pub zfs_command: Vec<String>,
    /// With none, there is one, named `pool0`.
    pub pools: Vec<PoolSettings>,
}

impl Default for StorageSettings {
    fn default() -> Self {
        Self {
            kind: StorageKind::default(),
            zfs_command: vec!["zfs".to_owned()],
            pools: Vec::new(),
        }
    }
}

/// One pool.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PoolSettings {
    pub name: Name,
    /// Where its datasets appear; `pools/NAME` in the state folder by default.
    pub path: Option<PathBuf>,
    /// The ZFS dataset that Musher creates to hold its own, such as `tank/musher`.
    pub zfs_dataset: Option<String>,
    /// The physical disk. By default it is looked up when the pool is first used.
    pub disk: Option<DiskIdentity>,
}

/// A pool's settings, checked and with the defaults filled in.
#[derive(Clone, Debug)]
pub(super) struct PoolPlan {
    pub(super) name: Name,
    pub(super) root: Place,
    pub(super) disk: Option<DiskIdentity>,
}

fn is_zfs_child(name: &str) -> bool {
    let is_part = |part: &str| {
        !part.is_empty() && part.chars().all(|c| c.is_ascii_alphanumeric() || "_-.:".contains(c))
    };
    name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.contains('/')
        && name.split('/').all(is_part)
}

impl StorageSettings {
    /// The backend that these settings ask for, unless that is the simulator's.
    pub fn host_backend(&self) -> Option<Arc<dyn StorageBackend>> {
        match self.kind {
            StorageKind::Directory => Some(Arc::new(Directories)),
            StorageKind::Zfs => Some(Arc::new(Zfs::new(self.zfs_command.clone()))),
            StorageKind::Sim => None,
        }
    }

    pub(super) fn plan(&self, state_dir: &Path) -> Result<Vec<PoolPlan>, String> {
        let name = "pool0".parse().map_err(|error| format!("{error}"))?;
        let default = [PoolSettings { name, path: None, zfs_dataset: None, disk: None }];
        let mut plans: Vec<PoolPlan> = Vec::new();
        for pool in if self.pools.is_empty() { &default[..] } else { &self.pools } {
            let refuse = |rule: &str| format!("storage.pools: {}: {rule}", pool.name);
            let path = pool
                .path
                .clone()
                .unwrap_or_else(|| state_dir.join("pools").join(pool.name.as_str()));
            let path =
                std::path::absolute(path).map_err(|error| refuse(&format!("path: {error}")))?;
            // It has to come back unchanged in a line of `zfs get`, and in JSON.
            if path.to_str().is_none_or(|text| text.contains(char::is_control)) {
                return Err(refuse("path: expected UTF-8 without control characters"));
            }
            let name = match (self.kind, &pool.zfs_dataset) {
                (StorageKind::Zfs, Some(dataset)) if is_zfs_child(dataset) => dataset.clone(),
                (StorageKind::Zfs, _) => {
                    return Err(refuse(
                        "zfs_dataset: expected a dataset for Musher to create, such as tank/musher",
                    ));
                }
                (StorageKind::Directory | StorageKind::Sim, None) => pool.name.to_string(),
                (StorageKind::Directory | StorageKind::Sim, Some(_)) => {
                    return Err(refuse("zfs_dataset: this needs kind = \"zfs\""));
                }
            };
            let nested = |a: &Path, b: &Path| a.starts_with(b) || b.starts_with(a);
            let overlaps = |other: &&PoolPlan| {
                other.name == pool.name
                    || nested(&other.root.path, &path)
                    || nested(other.root.name.as_ref(), name.as_ref())
            };
            if let Some(other) = plans.iter().find(overlaps) {
                return Err(refuse(&format!(
                    "its name, path or dataset overlaps that of {}",
                    other.name
                )));
            }
            let root = Place { name, path: path.components().collect() };
            plans.push(PoolPlan { name: pool.name.clone(), root, disk: pool.disk.clone() });
        }
        Ok(plans)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plan(
        kind: StorageKind,
        pools: &[(&str, &str, Option<&str>)],
    ) -> Result<Vec<PoolPlan>, String> {
        let pool = |(name, path, dataset): &(&str, &str, Option<&str>)| PoolSettings {
            name: name.parse().unwrap(),
            path: Some(path.into()),
            zfs_dataset: dataset.map(str::to_owned),
            disk: None,
        };
        StorageSettings { kind, pools: pools.iter().map(pool).collect(), ..Default::default() }
            .plan(Path::new("/state"))
    }

    #[test]
    fn pools_that_overlap_or_cannot_be_named_to_zfs_are_refused() {
        use StorageKind::{Directory, Zfs};
        assert_eq!(plan(Directory, &[]).unwrap()[0].root.path, Path::new("/state/pools/pool0"));
        assert_eq!(
            plan(Zfs, &[("a", "/a/", Some("t/a")), ("b", "/ab", Some("t/ab"))]).unwrap().len(),
            2
        );
        for (kind, pools, rule) in [
            (Directory, &[("a", "/a", None), ("a", "/b", None)][..], "overlaps"),
            (Directory, &[("a", "/a", None), ("b", "/a/b", None)], "overlaps"),
            (Directory, &[("a", "/a\tb", None)], "control characters"),
            (Directory, &[("a", "/a", Some("t/a"))], "needs kind"),
            (Zfs, &[("a", "/a", Some("t/a")), ("b", "/b", Some("t/a/b"))], "overlaps"),
            (Zfs, &[("a", "/a", Some("-r/a"))], "such as tank/musher"),
            (Zfs, &[("a", "/a", Some("tank"))], "such as tank/musher"),
            (Zfs, &[], "such as tank/musher"),
        ] {
            assert!(plan(kind, pools).unwrap_err().contains(rule), "{pools:?}");
        }
    }
}
