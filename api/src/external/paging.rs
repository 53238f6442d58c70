//! The parameters and keys of lists.

use chrono::{DateTime, Utc};
use musher_common::{EventId, Name, NameOrId};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// The orders of a list of named objects.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum NameOrIdSortMode {
    #[default]
    NameAscending,
    NameDescending,
    IdAscending,
}

/// The order of a list of objects without names.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum IdSortMode {
    IdAscending,
}

/// Parameters of a list that has none.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct PlainScan {}

/// Parameters of a list of objects without names.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct IdScan {
    pub sort_by: Option<IdSortMode>,
}

/// Parameters of a list of named objects.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct NamedScan {
    pub sort_by: Option<NameOrIdSortMode>,
}

/// Parameters of a list of the named objects in a project.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ProjectScan {
    pub project: NameOrId,
    pub sort_by: Option<NameOrIdSortMode>,
}

/// Parameters of a list whose project may be left out.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct OptionalProjectScan {
    pub project: Option<NameOrId>,
    pub sort_by: Option<NameOrIdSortMode>,
}

/// Parameters of a list of the named objects in an instance.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct InstanceScan {
    pub instance: NameOrId,
    pub project: Option<NameOrId>,
    pub sort_by: Option<NameOrIdSortMode>,
}

/// An object that is listed by name or by ID.
pub trait Named {
    /// Its place in a list.
    fn key(&self) -> NamedKey;
}

macro_rules! named {
    ($($name:ident),*) => {$(
        impl Named for super::$name {
            fn key(&self) -> NamedKey {
                NamedKey { name: self.name.clone(), id: *self.id.as_uuid() }
            }
        }
    )*};
}

named!(Disk, Image, Instance, InstanceNetworkInterface, Project, Snapshot, SshKey);

/// A place in a list of named objects, in any of its orders.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NamedKey {
    pub name: Name,
    pub id: Uuid,
}

/// A place in a list that is in order of time.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct EventKey {
    /// Nanoseconds span only the years 1677 to 2262, all of which the database accepts.
    #[serde(with = "chrono::serde::ts_nanoseconds")]
    pub time: DateTime<Utc>,
    pub id: EventId,
}
