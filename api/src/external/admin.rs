//! What operators see of the control plane's own workings.

use super::Instance;
use chrono::{DateTime, Utc};
use musher_common::{Generation, NexusId, RequestId, SagaId, SledId, VmmId};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// The answer to a ping.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Ping {
    pub status: PingStatus,
}

/// A server that answers at all is `ok`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum PingStatus {
    Ok,
}

/// Something to scrape, in the form of Prometheus's HTTP service discovery.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ScrapeTarget {
    pub targets: Vec<String>,
    pub labels: std::collections::BTreeMap<String, String>,
}

/// Names one of the web console's files.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct AssetPath {
    pub name: String,
}

/// Names a background task.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct TaskPath {
    pub name: String,
}

/// A background task of the Nexus that answers.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Task {
    pub name: String,
    pub description: String,
    pub period_ms: u64,
    /// How many runs have begun since this Nexus started.
    pub runs_started: u64,
    /// The latest run that has ended.
    pub last_run: Option<TaskRun>,
}

/// One run of a background task.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct TaskRun {
    /// Counts from 1.
    pub number: u64,
    pub time_started: DateTime<Utc>,
    pub elapsed_ms: u64,
    /// How often each outcome came about. The names depend on the task.
    pub counts: std::collections::BTreeMap<String, u64>,
    /// What went wrong, cut short if there was much.
    pub errors: Vec<String>,
    /// How many slow jobs went on after the run. A later run reports their outcomes.
    pub unfinished: u64,
    /// How long it took until those had ended too; null while any goes on.
    pub finished_ms: Option<u64>,
}

/// Which sagas to list.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct SagaScan {
    pub state: Option<SagaState>,
}

/// How far a saga has come.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Serialize,
    Deserialize,
    JsonSchema,
    strum::Display,
    strum::EnumString,
    strum::VariantNames,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum SagaState {
    Running,
    /// A step failed, and the earlier ones are being undone.
    Unwinding,
    /// It succeeded or, if it has an error, was undone.
    Done,
    /// It can be neither finished nor undone.
    Stuck,
}

/// An operation of several steps that is either finished or undone.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Saga {
    pub id: SagaId,
    pub name: String,
    /// The object that it works on.
    pub subject_id: Uuid,
    pub state: SagaState,
    /// The Nexus that runs it.
    pub owner: NexusId,
    /// The request that began it; null if a background task did.
    pub request_id: Option<RequestId>,
    pub steps: Vec<String>,
    /// How many of the steps are done and not undone.
    pub steps_done: u32,
    pub error: Option<String>,
    pub time_created: DateTime<Utc>,
    pub time_updated: DateTime<Utc>,
}

/// An instance as the database holds it.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct InstanceRecord {
    pub instance: Instance,
    pub state: String,
    pub intent: String,
    pub generation: Generation,
    pub active_vmm_id: Option<VmmId>,
    pub target_vmm_id: Option<VmmId>,
    /// Automatic starts since it last ran steadily.
    pub restart_count: u32,
    /// Its latest VMMs, at most 20, newest first.
    pub vmms: Vec<VmmRecord>,
}

/// A VMM as the database holds it.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct VmmRecord {
    pub id: VmmId,
    pub sled_id: SledId,
    pub state: String,
    pub generation: Generation,
    pub reason: Option<String>,
    pub time_created: DateTime<Utc>,
    pub time_deleted: Option<DateTime<Utc>>,
}

/// The result of comparing the tables with each other and with the sleds.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Check {
    pub violations: Vec<Violation>,
    /// The sleds that gave no listing, and so were not compared.
    pub unchecked_sleds: Vec<SledId>,
}

/// Something that should never be so.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Violation {
    /// The rule that is broken.
    pub kind: String,
    /// The object that breaks it.
    pub object_id: Uuid,
    pub message: String,
}
