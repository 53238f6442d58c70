//! Projects.

use chrono::{DateTime, Utc};
use musher_common::{Description, Name, NameOrId, ProjectId};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Names a project.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct ProjectPath {
    pub project: NameOrId,
}

/// A group of instances.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Project {
    pub id: ProjectId,
    pub name: Name,
    pub description: Description,
    pub time_created: DateTime<Utc>,
    pub time_modified: DateTime<Utc>,
}

/// A project to create.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ProjectCreate {
    pub name: Name,
    pub description: Description,
}

/// Changes to a project. What is left out stays as it is.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ProjectUpdate {
    pub name: Option<Name>,
    pub description: Option<Description>,
}
