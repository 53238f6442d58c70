//! Rows for the silo and what it holds directly: quota, projects and SSH keys.

use crate::tables::{project, silo_quota, ssh_key};
use chrono::{DateTime, Utc};
use diesel::prelude::*;
use musher_api::external;
use musher_common::{
    ByteCount, Description, Name, ProjectId, SiloId, SshKeyId, SshPublicKey, UserId,
};

/// What a silo may use, and the storage that it does use.
#[derive(Clone, Debug, Queryable, Selectable)]
#[diesel(table_name = silo_quota)]
pub struct Quota {
    pub(crate) silo_id: SiloId,
    pub(crate) cpus: i64,
    pub(crate) memory_bytes: ByteCount,
    pub(crate) storage_bytes: ByteCount,
    pub(crate) used_storage_bytes: ByteCount,
}

impl From<Quota> for external::SiloQuotas {
    fn from(quota: Quota) -> Self {
        Self {
            silo_id: quota.silo_id,
            cpus: quota.cpus,
            memory: quota.memory_bytes,
            storage: quota.storage_bytes,
        }
    }
}

impl Quota {
    /// `used` is what the silo's VMMs hold.
    pub fn utilization(self, used: crate::placement::Resources) -> external::Utilization {
        external::Utilization {
            provisioned: external::VirtualResourceCounts {
                cpus: used.cpus,
                memory: ByteCount::saturating(used.memory_bytes),
                storage: self.used_storage_bytes,
            },
            capacity: external::VirtualResourceCounts {
                cpus: self.cpus,
                memory: self.memory_bytes,
                storage: self.storage_bytes,
            },
        }
    }
}

/// A group of instances.
#[derive(Clone, Debug, Queryable, Selectable)]
#[diesel(table_name = project)]
pub struct Project {
    pub id: ProjectId,
    pub name: Name,
    description: Description,
    time_created: DateTime<Utc>,
    time_modified: DateTime<Utc>,
}

impl From<Project> for external::Project {
    fn from(Project { id, name, description, time_created, time_modified }: Project) -> Self {
        Self { id, name, description, time_created, time_modified }
    }
}

/// A user's SSH public key.
#[derive(Clone, Debug, Queryable, Selectable)]
#[diesel(table_name = ssh_key)]
pub struct SshKey {
    pub id: SshKeyId,
    user_id: UserId,
    name: Name,
    description: Description,
    pub(crate) public_key: SshPublicKey,
    time_created: DateTime<Utc>,
}

impl From<SshKey> for external::SshKey {
    fn from(SshKey { id, user_id, name, description, public_key, time_created }: SshKey) -> Self {
        Self {
            id,
            silo_user_id: user_id,
            name,
            description,
            public_key,
            time_created,
            time_modified: time_created,
        }
    }
}
