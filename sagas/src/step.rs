//! One step of a saga, and how steno runs it.

use crate::Context;
use crate::intercept::{Interceptor, Moment, Phase, Point, Verdict};
use crate::journal::Journal;
use crate::sighting::Sighting;
use futures::FutureExt;
use futures::future::BoxFuture;
use musher_common::{Error, ErrorKind, RequestId, request, retry};
use musher_db_model::SagaState;
use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use steno::{ActionContext, ActionError, ActionName, ActionResult, UndoResult};

type Effect = Box<dyn Fn(StepContext) -> BoxFuture<'static, Result<(), Error>> + Send + Sync>;

/// What a step works with.
#[derive(Clone)]
pub(crate) struct StepContext {
    /// Its datastore is fenced, so the saga's former owners can write nothing.
    context: Context,
    kind: crate::SagaKind,
    request_id: Option<RequestId>,
    journal: Arc<Journal>,
    interceptor: Option<Arc<dyn Interceptor>>,
    pub(crate) seen: Sighting,
}

impl StepContext {
    pub(crate) fn new(
        context: &Context,
        kind: crate::SagaKind,
        request_id: Option<RequestId>,
        journal: Arc<Journal>,
        interceptor: Option<Arc<dyn Interceptor>>,
        seen: Sighting,
    ) -> Self {
        let log = context.log.new(slog::o!(
            "saga" => <&str>::from(kind),
            "saga_id" => journal.fence().id.to_string(),
            "req_id" => request_id.map(|id| id.to_string()),
        ));
        let context = Context { datastore: journal.datastore(), log, ..context.clone() };
        Self { context, kind, request_id, journal, interceptor, seen }
    }

    /// For an undo: why the saga is being undone.
    pub(crate) fn failure(&self) -> Error {
        self.journal.failure().unwrap_or_else(|| Error::internal("no step has failed"))
    }
}

impl std::ops::Deref for StepContext {
    type Target = Context;
    fn deref(&self) -> &Context {
        &self.context
    }
}

impl fmt::Debug for StepContext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.journal.fmt(f)
    }
}

/// A step has an action or an undo.
///
/// steno does not undo the action that failed, although it may have taken effect. So undos are
/// steps of their own, placed before the actions that they cover. An undo never calls a sled,
/// because steno gives up when one fails.
pub(crate) struct Step {
    pub(crate) name: &'static str,
    phase: Phase,
    effect: Effect,
}

impl Step {
    /// A step that does `effect` on the way forward.
    pub(crate) fn action<P, F>(
        name: &'static str,
        params: P,
        effect: fn(P, StepContext) -> F,
    ) -> Self
    where
        P: Copy + Send + Sync + 'static,
        F: Future<Output = Result<(), Error>> + Send + 'static,
    {
        Self { name, phase: Phase::Action, effect: Box::new(move |cx| effect(params, cx).boxed()) }
    }

    /// A step that does `effect` only if a later one fails.
    pub(crate) fn undo<P, F>(name: &'static str, params: P, effect: fn(P, StepContext) -> F) -> Self
    where
        P: Copy + Send + Sync + 'static,
        F: Future<Output = Result<(), Error>> + Send + 'static,
    {
        Self { phase: Phase::Undo, ..Self::action(name, params, effect) }
    }

    async fn run(&self, cx: &StepContext, phase: Phase) -> Result<(), Error> {
        // steno would wait for ever on an action that panicked.
        let work = AssertUnwindSafe(self.run_intercepted(cx, phase)).catch_unwind();
        let outcome = cx.journal.unless_halted(cx.journal.saving_if_slow(work)).await?;
        outcome.unwrap_or_else(|_| Err(Error::internal(format!("step {} panicked", self.name))))
    }

    async fn run_intercepted(&self, cx: &StepContext, phase: Phase) -> Result<(), Error> {
        let has_effect = phase == self.phase;
        if has_effect || phase == Phase::Undo {
            cx.journal.save_before_effect().await?;
        }
        loop {
            if self.ask(cx, phase, Moment::Before).await? == Verdict::Repeat {
                continue;
            }
            if has_effect {
                self.run_effect(cx).await?;
            }
            if self.ask(cx, phase, Moment::After).await? == Verdict::Proceed {
                return Ok(());
            }
        }
    }

    /// Waits out the database, without which the saga could not be undone either.
    async fn run_effect(&self, cx: &StepContext) -> Result<(), Error> {
        let mut waits = retry::LOCAL.waits();
        loop {
            match request::on_behalf_of(cx.request_id, (self.effect)(cx.clone())).await {
                Err(error) if error.kind() == ErrorKind::DatabaseUnavailable => {
                    cx.journal.stall(&mut waits).await
                }
                outcome => return outcome,
            }
        }
    }

    async fn ask(&self, cx: &StepContext, phase: Phase, moment: Moment) -> Result<Verdict, Error> {
        let Some(interceptor) = &cx.interceptor else { return Ok(Verdict::Proceed) };
        match interceptor.at(Point { saga: cx.kind, step: self.name, phase, moment }).await {
            verdict @ (Verdict::Proceed | Verdict::Repeat) => Ok(verdict),
            Verdict::Fail => Err(Error::internal(format!("step {} was made to fail", self.name))),
            Verdict::Panic => std::panic::resume_unwind(Box::new(())),
            Verdict::Halt => Err(cx.journal.halt()),
            Verdict::SaveAndHalt => {
                cx.journal.save(SagaState::Running, None).await?;
                Err(cx.journal.halt())
            }
        }
    }
}

impl fmt::Debug for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}

/// Tells steno the type of our steps' context.
#[derive(Debug)]
pub(crate) struct MusherSaga;

impl steno::SagaType for MusherSaga {
    type ExecContextType = StepContext;
}

impl steno::Action<MusherSaga> for Step {
    fn do_it(&self, steno: ActionContext<MusherSaga>) -> BoxFuture<'_, ActionResult> {
        Box::pin(async move {
            self.run(steno.user_data(), Phase::Action).await.map_err(ActionError::action_failed)?;
            Ok(Arc::new(serde_json::Value::Null))
        })
    }

    fn undo_it(&self, steno: ActionContext<MusherSaga>) -> BoxFuture<'_, UndoResult> {
        Box::pin(async move { Ok(self.run(steno.user_data(), Phase::Undo).await?) })
    }

    fn name(&self) -> ActionName {
        ActionName::new(self.name)
    }
}
