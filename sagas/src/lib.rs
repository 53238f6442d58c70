//! Musher's sagas and their executor.
//!
//! A saga is a short list of steps. Its log is in the database, so whatever happens to the
//! Nexus that began it, it is either finished or undone. Every step may run more than once.

mod context;
mod disk_create;
mod executor;
mod instance_create;
mod instance_delete;
mod instance_migrate;
mod instance_start;
mod instance_update;
pub mod intercept;
mod journal;
mod new_vmm;
mod orders;
mod run;
mod sighting;
mod sled_client;
mod snapshot_create;
mod step;
mod volumes;
mod wakeups;

pub use context::Context;
pub(crate) use disk_create::DiskCreate;
pub use executor::{Executor, Recovery};
pub(crate) use instance_create::InstanceCreate;
pub(crate) use instance_delete::InstanceDelete;
pub(crate) use instance_migrate::InstanceMigrate;
pub(crate) use instance_start::InstanceStart;
pub(crate) use instance_update::InstanceUpdate;
pub use orders::Delivery;
pub use sled_client::SledClient;
pub(crate) use snapshot_create::SnapshotCreate;
pub use wakeups::{Concern, Wakeup, Wakeups};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// A saga and its parameters. These are stored and logged, so they hold only IDs.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, strum::EnumDiscriminants)]
#[serde(rename_all = "snake_case", tag = "saga")]
#[strum_discriminants(
    name(SagaKind),
    vis(pub),
    doc = "Which saga something is.",
    derive(strum::EnumIter, strum::IntoStaticStr),
    strum(serialize_all = "snake_case")
)]
pub(crate) enum Saga {
    InstanceCreate(InstanceCreate),
    InstanceStart(InstanceStart),
    InstanceUpdate(InstanceUpdate),
    InstanceDelete(InstanceDelete),
    InstanceMigrate(InstanceMigrate),
    DiskCreate(DiskCreate),
    SnapshotCreate(SnapshotCreate),
}

impl Saga {
    fn steps(self) -> Vec<step::Step> {
        match self {
            Self::InstanceCreate(saga) => saga.steps(),
            Self::InstanceStart(saga) => saga.steps(),
            Self::InstanceUpdate(saga) => saga.steps(),
            Self::InstanceDelete(saga) => saga.steps(),
            Self::InstanceMigrate(saga) => saga.steps(),
            Self::DiskCreate(saga) => saga.steps(),
            Self::SnapshotCreate(saga) => saga.steps(),
        }
    }

    fn logging(self) -> journal::Logging {
        match self {
            Self::InstanceStart(_) => journal::Logging::IfSlow,
            Self::InstanceUpdate(_) => journal::Logging::Afterwards,
            Self::InstanceCreate(_)
            | Self::InstanceDelete(_)
            | Self::InstanceMigrate(_)
            | Self::DiskCreate(_)
            | Self::SnapshotCreate(_) => journal::Logging::EachStep,
        }
    }

    /// The names of its steps, in order.
    pub(crate) fn step_names(self) -> Vec<&'static str> {
        self.steps().iter().map(|step| step.name).collect()
    }

    fn subject_id(self) -> Uuid {
        match self {
            Self::InstanceCreate(InstanceCreate { instance_id, .. })
            | Self::InstanceStart(InstanceStart { instance_id, .. })
            | Self::InstanceUpdate(InstanceUpdate { instance_id })
            | Self::InstanceMigrate(InstanceMigrate { instance_id, .. })
            | Self::InstanceDelete(InstanceDelete { instance_id, .. }) => *instance_id.as_uuid(),
            Self::DiskCreate(saga) => *saga.disk_id.as_uuid(),
            Self::SnapshotCreate(saga) => *saga.snapshot_id.as_uuid(),
        }
    }
}
