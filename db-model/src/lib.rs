//! Musher's tables and rows, and the rules by which their states change.
//!
//! Nothing here does I/O: each rule is a function from rows to a decision.

mod disk;
mod enums;
mod event;
mod instance;
mod lifecycle;
mod migration;
mod network;
pub mod placement;
pub mod quorum;
mod saga;
mod silo;
mod sled;
mod storage;
pub mod tables;
pub mod time;
mod user;
mod volume;

pub use disk::{Backed, Disk, Image, NewDisk, Snapshot};
pub use enums::*;
pub use event::{Event, EventKind, NewEvent};
pub use instance::{
    Fallback, Instance, InstanceSnapshot, NewInstance, NewInstanceParts, RunState, StateGist, Vmm,
    VmmBrief,
};
pub use lifecycle::{Settlement, StartCause, StartPlan};
pub use migration::{Migration, Move};
pub use network::{Interface, Network, NewInterface, address_number};
pub use placement::Destination;
pub use saga::{NewSaga, Saga, SagaFence, SagaProgress};
pub use silo::{Project, Quota, SshKey};
pub use sled::{Rack, Sled};
pub use storage::{
    Dataset, DatasetSettings, DatasetState, KeyColumns, Pool, PoolFacts, PooledDataset,
    SledStorage, StorageNews,
};
pub use user::{AccessToken, Actor, AuditEntry, AuditedCall, User};
pub use volume::{Home, NewVolume, Volume, choose_home};

/// Makes a sled's words fit to store: the database takes no NUL, and a row should stay small.
pub fn storable(text: &str) -> String {
    text.chars().filter(|c| *c != '\0').take(2048).collect()
}
