//! Runs one saga on steno, from wherever its log has got to.

use crate::journal::Journal;
use crate::step::{MusherSaga, StepContext};
use crate::{Saga, SagaKind};
use musher_common::metrics::Timings;
use musher_common::{Error, logging};
use musher_db_model::SagaState;
use musher_db_queries::Queued;
use std::sync::Arc;
use std::time::Instant;
use steno::{ActionRegistry, DagBuilder, Node, SagaDag, SagaName, SagaResult};
use tokio::sync::oneshot;

/// Runs the saga to its end, saves how it ended, and tells its `caller`, who gets the failed step's
/// error if any failed.
pub(crate) async fn run(
    saga: Saga,
    cx: StepContext,
    journal: Arc<Journal>,
    durations: &Timings,
    caller: oneshot::Sender<Result<(), Error>>,
) {
    let (began, log) = (Instant::now(), cx.log.clone());
    let outcome = finish(saga, cx, &journal).await;
    let (name, error) = (SagaKind::from(saga).into(), outcome.as_ref().err());
    let ending = if error.is_some() { "failed" } else { "succeeded" };
    durations.observe(&[("saga", name), ("outcome", ending)], began.elapsed());
    slog::info!(log, "saga {ending}"; "error" => error.map(Error::to_string));
    let _ = caller.send(outcome.as_ref().map(drop).map_err(Error::clone));
    if let Ok(Some(queued)) = outcome
        && queued.written().await.is_err()
    {
        // Should this fail too, recovery runs the saga again.
        let _ = journal.save(SagaState::Done, None).await;
    }
}

async fn finish(
    saga: Saga,
    cx: StepContext,
    journal: &Arc<Journal>,
) -> Result<Option<Queued>, Error> {
    let log = cx.log.clone();
    // A task of its own, because steno panics on some damaged logs.
    let driven = tokio::spawn(drive(saga, cx, journal.clone())).await;
    let stuck = match driven.map_err(anyhow::Error::from).flatten().map(|result| result.kind) {
        Ok(Ok(_)) => None,
        Ok(Err(failed)) => failed.undo_failure.map(|(step, error)| {
            let cause = journal.failure().map(|error| error.to_string()).unwrap_or_default();
            format!("{cause}; then step {step:?} could not be undone: {error}")
        }),
        Err(error) => Some(format!("cannot be resumed: {error:#}")),
    };
    if let Some(why) = stuck {
        journal.save(SagaState::Stuck, Some(why.clone())).await?;
        slog::error!(log, "saga is stuck"; "error" => &why);
        return Err(Error::internal(why));
    }
    let failure = journal.failure();
    if failure.is_none()
        && let Some(queued) = journal.succeed_later()
    {
        return Ok(Some(queued));
    }
    journal.save(SagaState::Done, failure.as_ref().map(Error::to_string)).await?;
    failure.map_or(Ok(None), Err)
}

async fn drive(saga: Saga, cx: StepContext, journal: Arc<Journal>) -> anyhow::Result<SagaResult> {
    let mut registry = ActionRegistry::<MusherSaga>::new();
    let mut builder = DagBuilder::new(SagaName::new(SagaKind::from(saga).into()));
    for step in saga.steps() {
        builder.append(Node::action(step.name, step.name, &step));
        registry.register(Arc::new(step));
    }
    let dag = serde_json::to_value(SagaDag::new(builder.build()?, serde_json::Value::Null))?;

    // A coordinator for each saga, because steno never frees a finished one.
    let coordinator = steno::sec(logging::discard(), journal.clone());
    let id = journal.fence().id.to_string().parse()?;
    let done = coordinator
        .saga_resume(id, Arc::new(cx), dag, Arc::new(registry), journal.events())
        .await?;
    coordinator.saga_start(id).await?;
    let result = done.await;
    coordinator.shutdown().await;
    Ok(result)
}
