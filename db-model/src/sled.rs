//! Rows for racks and sleds.

use crate::tables::{rack, sled};
use crate::{KeyColumns, ProvisionPolicy, SledContact};
use chrono::{DateTime, Utc};
use diesel::prelude::*;
use musher_api::external;
use musher_common::{ByteCount, Epoch, Error, ErrorKind, Generation, RackId, SledId};

/// A group of sleds.
#[derive(Clone, Debug, Queryable, Selectable)]
#[diesel(table_name = rack)]
pub struct Rack {
    id: RackId,
    time_created: DateTime<Utc>,
    time_modified: DateTime<Utc>,
}

impl From<Rack> for external::Rack {
    fn from(Rack { id, time_created, time_modified }: Rack) -> Self {
        Self { id, time_created, time_modified }
    }
}

/// A host that runs instances.
#[derive(Clone, Debug, Queryable, Selectable)]
#[diesel(table_name = sled)]
pub struct Sled {
    pub id: SledId,
    pub rack_id: RackId,
    pub address: String,
    peer_address: String,
    pub(crate) serial: String,
    pub(crate) part: String,
    revision: i64,
    cpus: i64,
    memory_bytes: ByteCount,
    pub time_registered: DateTime<Utc>,
    pub(crate) reserved_cpus: i64,
    pub(crate) reserved_memory_bytes: ByteCount,
    provision_policy: ProvisionPolicy,
    pub(crate) draining: bool,
    pub expunged: bool,
    pub contact: SledContact,
    pub storage_generation: Generation,
    pub wanted_key_epoch: Epoch,
    #[diesel(embed)]
    pub(crate) keys: KeyColumns,
    pub storage_errors: Vec<String>,
    pub clock_set: bool,
    pub(crate) time_created: DateTime<Utc>,
    time_modified: DateTime<Utc>,
}

impl Sled {
    /// Fails if it is expunged.
    pub fn require_in_service(&self) -> Result<(), Error> {
        if self.expunged {
            return Err(Error::new(
                ErrorKind::Conflict,
                format!("sled {} is expunged, which cannot be undone", self.id),
            ));
        }
        Ok(())
    }

    /// Whether it was locked, or complained of its storage, when it was last asked.
    pub fn has_storage_trouble(&self) -> bool {
        self.keys.locked_cause.is_some() || !self.storage_errors.is_empty()
    }

    /// Where it listens for the other sleds of its rack, and serves them the time.
    pub(crate) fn peer_address(&self) -> Option<std::net::SocketAddr> {
        self.peer_address.parse().ok()
    }

    /// An epoch after both the one that is wanted and the one that it has, which is the later
    /// after a restore of the database.
    pub fn next_key_epoch(&self) -> Option<Epoch> {
        self.keys.key_epoch.max(Some(self.wanted_key_epoch))?.next()
    }
}

impl From<Sled> for external::Sled {
    fn from(sled: Sled) -> Self {
        // Both were registered as u32.
        let narrow = |number: i64| u32::try_from(number).unwrap_or(u32::MAX);
        let (policy, state) = match sled.expunged {
            true => (external::SledPolicy::Expunged, external::SledState::Decommissioned),
            false => (
                external::SledPolicy::InService { provision_policy: sled.provision_policy.into() },
                external::SledState::Active,
            ),
        };
        Self {
            id: sled.id,
            rack_id: sled.rack_id,
            baseboard: external::Baseboard {
                serial: sled.serial,
                part: sled.part,
                revision: narrow(sled.revision),
            },
            policy,
            state,
            slot: None,
            usable_hardware_threads: narrow(sled.cpus),
            usable_physical_ram: sled.memory_bytes,
            time_created: sled.time_created,
            time_modified: sled.time_modified,
        }
    }
}

#[cfg(test)]
impl Sled {
    /// One that answers, at 192.0.2.`number`.
    pub(crate) fn example(number: u8) -> Self {
        let time = DateTime::UNIX_EPOCH + chrono::TimeDelta::seconds(number.into());
        Self {
            id: uuid::Uuid::from_u128(number.into()).into(),
            rack_id: uuid::Uuid::nil().into(),
            address: format!("192.0.2.{number}:1"),
            peer_address: format!("192.0.2.{number}:2"),
            serial: format!("sled-{number}"),
            part: String::new(),
            revision: 0,
            cpus: 0,
            memory_bytes: ByteCount::ZERO,
            time_registered: time,
            reserved_cpus: 0,
            reserved_memory_bytes: ByteCount::ZERO,
            provision_policy: ProvisionPolicy::Provisionable,
            draining: false,
            expunged: false,
            contact: SledContact::Answering,
            storage_generation: Generation::FIRST,
            wanted_key_epoch: Epoch::FIRST,
            keys: KeyColumns { key_epoch: Some(Epoch::FIRST), locked_cause: None },
            storage_errors: Vec::new(),
            clock_set: true,
            time_created: time,
            time_modified: time,
        }
    }
}
