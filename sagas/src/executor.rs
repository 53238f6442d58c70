//! Admits, starts, recovers and stops this Nexus's sagas.

use crate::intercept::Interceptor;
use crate::journal::{Journal, Logging};
use crate::sighting::Sighting;
use crate::step::StepContext;
use crate::{Context, Saga, SagaKind, run};
use musher_common::metrics::Timings;
use musher_common::{Error, ErrorKind, Generation, NexusId, RequestId, SagaId, request};
use musher_db_model::{NewSaga, SagaFence, SagaProgress, SagaState};
use musher_db_queries::SagaTenure;
use parking_lot::Mutex;
use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;
use steno::SagaNodeEvent;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// Beyond this many at once, new sagas are shed.
const MAX_RUNNING: usize = 512;

/// How long a caller waits for a saga. The saga itself goes on.
const WAIT_LIMIT: Duration = Duration::from_secs(30);

/// Runs sagas on behalf of one Nexus.
pub struct Executor {
    nexus_id: NexusId,
    context: Context,
    interceptor: Option<Arc<dyn Interceptor>>,
    running: Arc<Mutex<HashSet<SagaId>>>,
    tasks: TaskTracker,
    halt: CancellationToken,
    durations: Timings,
}

/// What one look for ownerless sagas found.
#[derive(Debug, Default)]
pub struct Recovery {
    pub resumed: Vec<SagaId>,
    /// Those now flagged as stuck, and why.
    pub stuck: Vec<(SagaId, String)>,
}

/// A saga's place among those running. It is taken before the saga's row is written, so that
/// recovery never takes a new saga for an abandoned one.
pub(crate) struct Slot {
    id: SagaId,
    running: Arc<Mutex<HashSet<SagaId>>>,
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.running.lock().remove(&self.id);
    }
}

impl Executor {
    /// An executor with no sagas. Only tests pass an interceptor.
    pub fn new(
        nexus_id: NexusId,
        context: Context,
        interceptor: Option<Arc<dyn Interceptor>>,
    ) -> Self {
        Self {
            nexus_id,
            durations: context.metrics.timings("saga_duration", "The time until a saga's end"),
            context,
            interceptor,
            running: Arc::default(),
            tasks: TaskTracker::new(),
            halt: CancellationToken::new(),
        }
    }

    /// The Nexus that owns this executor's sagas.
    pub fn nexus_id(&self) -> NexusId {
        self.nexus_id
    }

    /// What its sagas work with.
    pub fn context(&self) -> &Context {
        &self.context
    }

    /// How many sagas it is running.
    pub fn running(&self) -> usize {
        self.running.lock().len()
    }

    /// Runs a saga. If a step fails, this returns its error once the saga is undone.
    pub(crate) async fn run(&self, saga: Saga) -> Result<(), Error> {
        self.run_on(saga, Sighting::default()).await
    }

    /// The same, for a caller who has just read the saga's instance.
    pub(crate) async fn run_on(&self, saga: Saga, seen: Sighting) -> Result<(), Error> {
        let (slot, record) = self.prepare(saga)?;
        if saga.logging() != Logging::EachStep {
            return self.follow(saga, slot, Some(record), seen).await;
        }
        self.context.datastore.saga_create(&record).await?;
        self.follow(saga, slot, None, seen).await
    }

    /// Admits a saga, and gives the row that the caller must write before running it.
    pub(crate) fn prepare(&self, saga: Saga) -> Result<(Slot, NewSaga), Error> {
        let slot = self.admit(SagaId::random()).ok_or_else(|| {
            Error::new(ErrorKind::Unavailable, "too many operations are under way; try again")
        })?;
        let record = NewSaga {
            id: slot.id,
            name: SagaKind::from(saga).into(),
            subject_id: saga.subject_id(),
            params: serde_json::to_value(saga).map_err(Error::internal)?,
            steps: saga.step_names().into(),
            owner_id: self.nexus_id,
            request_id: request::current(),
        };
        Ok((slot, record))
    }

    pub(crate) async fn run_recorded(&self, saga: Saga, slot: Slot) -> Result<(), Error> {
        self.follow(saga, slot, None, Sighting::default()).await
    }

    async fn follow(
        &self,
        saga: Saga,
        slot: Slot,
        unwritten: Option<NewSaga>,
        seen: Sighting,
    ) -> Result<(), Error> {
        let fence = SagaFence { id: slot.id, generation: Generation::FIRST };
        let (tenure, request_id) = (SagaTenure::new(fence, unwritten), request::current());
        let (running, stalled) = self.spawn(saga, tenure, request_id, Vec::new(), slot, seen);
        let why = tokio::select! {
            joined = running => return joined.map_err(Error::internal)?,
            () = stalled.cancelled() => "is waiting for the database",
            () = tokio::time::sleep(WAIT_LIMIT) => "is taking long",
        };
        Err(Error::new(
            ErrorKind::Unavailable,
            format!("saga {} {why}; it will be finished or undone", fence.id),
        ))
    }

    fn admit(&self, id: SagaId) -> Option<Slot> {
        let mut running = self.running.lock();
        let admitted = !self.tasks.is_closed() && running.len() < MAX_RUNNING && running.insert(id);
        admitted.then(|| Slot { id, running: self.running.clone() })
    }

    /// The token says that the saga has had to wait for the database.
    fn spawn(
        &self,
        saga: Saga,
        tenure: SagaTenure,
        request_id: Option<RequestId>,
        events: Vec<SagaNodeEvent>,
        slot: Slot,
        seen: Sighting,
    ) -> (oneshot::Receiver<Result<(), Error>>, CancellationToken) {
        let (datastore, halt) = (self.context.datastore.clone(), self.halt.child_token());
        let journal = Arc::new(Journal::new(datastore, tenure, saga, events, halt));
        let cx = StepContext::new(
            &self.context,
            saga.into(),
            request_id,
            journal.clone(),
            self.interceptor.clone(),
            seen,
        );
        let (stalled, (caller, outcome)) = (journal.stalled(), oneshot::channel());
        let durations = self.durations.clone();
        self.tasks.spawn(async move {
            let _slot = slot;
            run::run(saga, cx, journal, &durations, caller).await
        });
        (outcome, stalled)
    }

    /// Adopts and resumes the sagas that nobody is running: this Nexus's from before a restart,
    /// and those of Nexuses whose lease has run out. It does not wait for them.
    pub async fn recover(&self) -> Result<Recovery, Error> {
        let datastore = &self.context.datastore;
        let running: Vec<_> = self.running.lock().iter().copied().collect();
        let mut recovery = Recovery::default();
        for seen in
            datastore.sagas_adoptable(self.nexus_id, &running, MAX_RUNNING as u32 / 2).await?
        {
            let Some(slot) = self.admit(seen.id) else { continue };
            let Some(row) = datastore.saga_adopt(seen, self.nexus_id).await? else { continue };
            match decode(&row) {
                Ok((saga, events)) => {
                    drop(self.spawn(
                        saga,
                        SagaTenure::new(row.fence(), None),
                        row.request_id,
                        events,
                        slot,
                        Sighting::default(),
                    ));
                    recovery.resumed.push(row.id);
                }
                Err(problem) => {
                    let (fence, why) = (row.fence(), format!("cannot be resumed: {problem}"));
                    let flag = SagaProgress {
                        state: SagaState::Stuck,
                        error: Some(why.clone()),
                        ..row.progress
                    };
                    let _ = datastore.saga_save(&SagaTenure::new(fence, None), &flag).await?;
                    recovery.stuck.push((fence.id, why));
                }
            }
        }
        Ok(recovery)
    }

    /// Refuses new sagas, gives those running `grace` to finish, and leaves the rest to recovery.
    pub async fn shutdown(&self, grace: Duration) {
        self.tasks.close();
        let _ = tokio::time::timeout(grace, self.tasks.wait()).await;
        self.halt.cancel();
        self.tasks.wait().await;
    }
}

fn decode(row: &musher_db_model::Saga) -> Result<(Saga, Vec<SagaNodeEvent>), String> {
    let saga: Saga = serde_json::from_value(row.params.clone())
        .map_err(|error| format!("its parameters are unreadable: {error}"))?;
    if row.steps != serde_json::Value::from(saga.step_names()) {
        return Err(format!("it was begun with the steps {}, which this version lacks", row.steps));
    }
    let events = serde_json::from_value(row.progress.log.clone())
        .map_err(|error| format!("its log is unreadable: {error}"))?;
    Ok((saga, events))
}
