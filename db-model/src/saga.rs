//! Rows for sagas.

use crate::SagaState;
use crate::tables::saga;
use chrono::{DateTime, Utc};
use diesel::prelude::*;
use musher_api::external;
use musher_common::{Generation, NexusId, RequestId, SagaId};
use uuid::Uuid;

/// A saga to record.
#[derive(Clone, Debug, Insertable)]
#[diesel(table_name = saga)]
pub struct NewSaga {
    pub id: SagaId,
    pub name: &'static str,
    pub subject_id: Uuid,
    pub params: serde_json::Value,
    pub steps: serde_json::Value,
    pub owner_id: NexusId,
    pub request_id: Option<RequestId>,
}

/// What changes in a saga's row as it runs.
#[derive(Clone, Debug, Queryable, Selectable, AsChangeset)]
#[diesel(table_name = saga)]
pub struct SagaProgress {
    pub state: SagaState,
    pub log: serde_json::Value,
    pub steps_done: i32,
    pub error: Option<String>,
}

/// A recorded saga.
#[derive(Clone, Debug, Queryable, Selectable)]
#[diesel(table_name = saga)]
pub struct Saga {
    pub id: SagaId,
    pub name: String,
    subject_id: Uuid,
    pub params: serde_json::Value,
    pub steps: serde_json::Value,
    owner_id: NexusId,
    pub request_id: Option<RequestId>,
    generation: Generation,
    #[diesel(embed)]
    pub progress: SagaProgress,
    pub time_created: DateTime<Utc>,
    time_updated: DateTime<Utc>,
}

/// The right to write on a saga's behalf. It ends when the saga is adopted.
#[derive(Clone, Copy, Debug)]
pub struct SagaFence {
    pub id: SagaId,
    pub generation: Generation,
}

impl Saga {
    /// The right that its owner held when this row was read.
    pub fn fence(&self) -> SagaFence {
        SagaFence { id: self.id, generation: self.generation }
    }
}

impl From<Saga> for external::Saga {
    fn from(saga: Saga) -> Self {
        Self {
            id: saga.id,
            name: saga.name,
            subject_id: saga.subject_id,
            state: saga.progress.state.into(),
            owner: saga.owner_id,
            request_id: saga.request_id,
            // A damaged row is what an operator most needs to see listed.
            steps: serde_json::from_value(saga.steps).unwrap_or_default(),
            steps_done: saga.progress.steps_done.unsigned_abs(),
            error: saga.progress.error,
            time_created: saga.time_created,
            time_updated: saga.time_updated,
        }
    }
}
