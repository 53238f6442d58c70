//! One type for each kind of ID, so that they cannot be mixed up.

use crate::InvalidValue;
use diesel::pg::{Pg, PgValue};
use diesel::{deserialize, serialize, sql_types};
use schemars::{JsonSchema, SchemaGenerator, schema::Schema};
use serde::{Deserialize, Serialize};
use std::{fmt, str::FromStr};
use uuid::Uuid;

/// Takes the hyphenated form only, because 32 bare hex digits can be a name.
pub(crate) fn parse_uuid(text: &str) -> Result<Uuid, InvalidValue> {
    uuid::fmt::Hyphenated::from_str(text).map(Uuid::from).map_err(|_| {
        InvalidValue::new("an ID is a UUID: hex digits in groups of 8-4-4-4-12, joined by hyphens")
    })
}

macro_rules! typed_ids {
    ($($(#[$doc:meta])* $name:ident,)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[derive(diesel::expression::AsExpression, diesel::deserialize::FromSqlRow)]
        #[diesel(sql_type = sql_types::Uuid)]
        #[serde(try_from = "String")]
        pub struct $name(Uuid);

        impl $name {
            /// A new random ID.
            pub fn random() -> Self {
                Self(Uuid::new_v4())
            }

            /// The ID without its type, for generated clients.
            pub fn as_uuid(&self) -> &Uuid {
                &self.0
            }
        }

        impl From<$name> for Uuid {
            fn from(id: $name) -> Self {
                id.0
            }
        }

        impl From<Uuid> for $name {
            fn from(id: Uuid) -> Self {
                Self(id)
            }
        }

        impl From<$name> for crate::NameOrId {
            fn from(id: $name) -> Self {
                Self::Id(id.0)
            }
        }

        impl FromStr for $name {
            type Err = InvalidValue;
            fn from_str(text: &str) -> Result<Self, InvalidValue> {
                parse_uuid(text).map(Self)
            }
        }

        impl TryFrom<String> for $name {
            type Error = InvalidValue;
            fn try_from(text: String) -> Result<Self, InvalidValue> {
                text.parse()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(&self.0, f)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(&self.0, f)
            }
        }

        impl JsonSchema for $name {
            fn schema_name() -> String {
                stringify!($name).to_owned()
            }
            fn is_referenceable() -> bool {
                false
            }
            fn json_schema(generator: &mut SchemaGenerator) -> Schema {
                Uuid::json_schema(generator)
            }
        }

        impl serialize::ToSql<sql_types::Uuid, Pg> for $name {
            fn to_sql<'b>(&'b self, out: &mut serialize::Output<'b, '_, Pg>) -> serialize::Result {
                serialize::ToSql::<sql_types::Uuid, Pg>::to_sql(&self.0, out)
            }
        }

        impl deserialize::FromSql<sql_types::Uuid, Pg> for $name {
            fn from_sql(value: PgValue<'_>) -> deserialize::Result<Self> {
                <Uuid as deserialize::FromSql<sql_types::Uuid, Pg>>::from_sql(value).map(Self)
            }
        }
    )*};
}

typed_ids! {
    /// Identifies a dataset.
    DatasetId,
    /// Identifies a guest's disk.
    DiskId,
    /// Identifies an entry in an instance's history, or in the audit trail.
    EventId,
    /// Identifies an image.
    ImageId,
    /// Identifies an instance.
    InstanceId,
    /// Identifies an instance's network interface.
    InterfaceId,
    /// Identifies a Nexus, across its restarts.
    NexusId,
    /// Identifies a pool, and the physical disk that holds it.
    PoolId,
    /// Identifies a project.
    ProjectId,
    /// Identifies a rack.
    RackId,
    /// Identifies a call to one of the APIs.
    RequestId,
    /// Identifies one run of a saga.
    SagaId,
    /// Identifies a silo.
    SiloId,
    /// Identifies a sled.
    SledId,
    /// Identifies a snapshot.
    SnapshotId,
    /// Identifies a user's SSH public key.
    SshKeyId,
    /// Identifies a token or a session, and is no secret.
    TokenId,
    /// Identifies a user.
    UserId,
    /// Identifies one incarnation of an instance on one sled.
    VmmId,
    /// Identifies the file behind a disk, a snapshot or an image.
    VolumeId,
}

impl DiskId {
    /// The serial number that a guest sees. virtio allows 20 characters.
    pub fn serial(self) -> String {
        self.0.simple().to_string()[..20].to_owned()
    }
}

impl From<DiskId> for VolumeId {
    fn from(id: DiskId) -> Self {
        Self(id.0)
    }
}

impl From<SnapshotId> for VolumeId {
    fn from(id: SnapshotId) -> Self {
        Self(id.0)
    }
}
