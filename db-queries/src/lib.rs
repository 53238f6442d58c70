//! Every query that Musher runs, as methods of [`DataStore`].
//!
//! Each method is correct under both read-committed and serializable isolation, and is safe
//! to call again after an error that left its outcome unknown. At worst, a login is counted twice.

mod attachment;
mod audit;
mod census;
mod changes;
mod check;
mod dataset;
mod datastore;
mod device;
mod disk;
mod drain;
mod endings;
mod event;
mod expunge;
mod guest;
mod idempotency;
mod image;
mod instance;
mod instance_state;
mod join;
mod lease;
mod migration;
mod network;
mod pagination;
mod pause;
mod placement;
mod pool;
mod project;
mod prune;
mod quorum;
mod quota;
mod recovery;
mod role;
mod saga;
mod silo;
mod sled;
mod snapshot;
mod sql;
mod ssh_key;
mod storage;
mod swift;
mod throttle;
mod time;
mod token;
mod user;
mod vmm;
mod volume;

pub use datastore::{DEADLINE, DataStore, PoolLoad, UpdateOutcome};
pub use device::DeviceOutcome;
pub use drain::DrainPlan;
pub use endings::Queued;
pub use guest::GuestParts;
pub use idempotency::Claim;
pub use join::KnownSled;
pub use migration::DRAIN_CONCURRENCY;
pub use pagination::{NamedPage, Page};
pub use prune::{PRUNE_BATCH, Prunable, Retention};
pub use saga::SagaTenure;
pub use vmm::LostVmm;
