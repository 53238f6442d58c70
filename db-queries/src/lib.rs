//! Every query that Musher runs, as methods of [`DataStore`].
//!
//! Each method is correct under both read-committed and serializable isolation, and is safe
//! to call again after an error that left its outcome unknown.

mod changes;
mod check;
mod dataset;
mod datastore;
mod event;
mod instance;
mod instance_state;
mod pagination;
mod placement;
mod pool;
mod project;
mod saga;
mod silo;
mod sled;
mod storage;
mod vmm;

pub use datastore::{ConnectError, DEADLINE, DataStore, UpdateOutcome};
pub use pagination::{NamedPage, Page};
pub use vmm::LostVmm;
