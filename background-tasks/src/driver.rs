//! Runs each task on a period or a nudge, and keeps its last result.

use crate::share::Share;
use crate::tally::Tally;
use chrono::Utc;
use futures::FutureExt;
use musher_api::external::{Task as TaskView, TaskRun};
use musher_common::Error;
use musher_common::metrics::{Counters, Metrics, Timings};
use musher_sagas::{Concern, Wakeup};
use parking_lot::Mutex;
use slog::Logger;
use std::collections::{BTreeMap, HashSet};
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior};

const OWED_PAUSE: Duration = Duration::from_millis(250);

/// A reconciler. The driver never runs one twice at once.
pub(crate) trait Task: Send + 'static {
    const NAME: &'static str;
    const DESCRIPTION: &'static str;

    fn run(&mut self, share: &Share) -> impl Future<Output = Result<Tally, Error>> + Send;
}

#[derive(Clone)]
struct TaskMetrics {
    runs: Timings,
    outcomes: Counters,
    errors: Counters,
}

impl TaskMetrics {
    fn new(metrics: &Metrics) -> Self {
        Self {
            runs: metrics.timings("task_run", "The time that a background task's run took"),
            outcomes: metrics.counters("task_outcomes", "What background tasks found and did"),
            errors: metrics.counters("task_errors", "The errors that background tasks met"),
        }
    }

    fn count(&self, task: &str, tally: &Tally, took: Duration) {
        self.runs.observe(&[("task", task)], took);
        for (counters, counts) in
            [(&self.outcomes, &tally.counts), (&self.errors, &tally.error_kinds)]
        {
            for (kind, count) in counts {
                counters.add(&[("task", task), ("kind", kind)], *count);
            }
        }
    }
}

struct Record {
    view: TaskView,
    /// When the last run began, and when its jobs had all ended.
    span: Option<(Instant, Arc<OnceLock<Instant>>)>,
}

impl Record {
    fn view(&self) -> TaskView {
        let mut view = self.view.clone();
        if let Some((run, (started, finished))) = view.last_run.as_mut().zip(self.span.as_ref()) {
            run.finished_ms = finished.get().map(|finished| millis(*finished - *started));
        }
        view
    }
}

struct Entry {
    record: Arc<Mutex<Record>>,
    wakeup: Arc<Wakeup>,
}

/// The running tasks. Dropping it stops them.
pub struct Driver {
    entries: BTreeMap<&'static str, Entry>,
    loops: Mutex<JoinSet<()>>,
    share: watch::Receiver<Share>,
    metrics: TaskMetrics,
    log: Logger,
}

impl Driver {
    pub(crate) fn new(share: watch::Receiver<Share>, metrics: &Metrics, log: Logger) -> Self {
        let metrics = TaskMetrics::new(metrics);
        Self { entries: BTreeMap::new(), loops: Mutex::default(), share, metrics, log }
    }

    /// Runs `task` now, then every `period` and whenever it is woken. A periodic run covers this
    /// Nexus's share.
    pub(crate) fn add<T: Task>(&mut self, task: T, period: Duration, wakeup: Arc<Wakeup>) {
        let view = TaskView {
            name: T::NAME.to_owned(),
            description: T::DESCRIPTION.to_owned(),
            period_ms: millis(period),
            runs_started: 0,
            last_run: None,
        };
        let record = Arc::new(Mutex::new(Record { view, span: None }));
        // Tasks with one period would otherwise all call every sled at the same moment.
        let mut phase = Some(period * (self.entries.len() as u32 * 3 % 7 + 1) / 7);
        self.entries.insert(T::NAME, Entry { record: record.clone(), wakeup: wakeup.clone() });
        let log = self.log.new(slog::o!("task" => T::NAME));
        let mut runner = Runner { task, record, metrics: self.metrics.clone(), log };
        let shares = self.share.clone();
        self.loops.get_mut().spawn(async move {
            let mut timer = tokio::time::interval(period);
            timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
            // What it was woken for but had to skip, since the job at work may have missed the news.
            let mut owed = HashSet::new();
            loop {
                let concern = tokio::select! {
                    _ = timer.tick() => {
                        if let Some(phase) = phase.take() {
                            timer.reset_after(phase);
                        }
                        None
                    }
                    concern = wakeup.woken() => Some(concern),
                    () = tokio::time::sleep(OWED_PAUSE), if !owed.is_empty() => {
                        Some(Concern::Only(std::mem::take(&mut owed)))
                    }
                };
                let is_partial = matches!(concern, Some(Concern::Only(_)));
                let share = shares.borrow().clone();
                let share = concern.map_or(share.clone(), |concern| share.woken_for(concern));
                match is_partial {
                    true => {
                        let skipped = runner.run(&share).await.skipped;
                        owed.extend(skipped.into_iter().filter(|id| share.covers(id)));
                    }
                    false => runner.run_on_record(&share).await,
                }
            }
        });
    }

    /// Every task, in order of name.
    pub fn tasks(&self) -> Vec<TaskView> {
        self.entries.values().map(|entry| entry.record.lock().view()).collect()
    }

    /// Has a task run soon, and returns it as it was before.
    pub fn activate(&self, name: &str) -> Result<TaskView, Error> {
        let entry = self.entries.get(name).ok_or_else(|| Error::not_found("task", name))?;
        let before = entry.record.lock().view();
        entry.wakeup.wake();
        Ok(before)
    }

    /// Stops every task where it is.
    pub async fn shutdown(&self) {
        let mut loops = std::mem::take(&mut *self.loops.lock());
        loops.shutdown().await;
    }
}

struct Runner<T> {
    task: T,
    record: Arc<Mutex<Record>>,
    metrics: TaskMetrics,
    log: Logger,
}

impl<T: Task> Runner<T> {
    async fn run(&mut self, share: &Share) -> Tally {
        let (started, mut tally) = (Instant::now(), Tally::default());
        let outcome = AssertUnwindSafe(self.task.run(share)).catch_unwind().await;
        tally.absorb(outcome.unwrap_or_else(|_| Err(Error::internal("the task panicked"))));
        self.metrics.count(T::NAME, &tally, started.elapsed());
        // A lasting fault is logged once, not on every run.
        let record = self.record.lock();
        let known = record.view.last_run.as_ref().map_or(&[][..], |run| &run.errors);
        for error in tally.errors.iter().filter(|error| !known.contains(error)) {
            slog::warn!(self.log, "task met an error"; "error" => error);
        }
        tally
    }

    /// Operators are shown only these runs: one for a single sled would hide the others' errors.
    async fn run_on_record(&mut self, share: &Share) {
        let number = {
            let view = &mut self.record.lock().view;
            view.runs_started += 1;
            view.runs_started
        };
        let (time_started, started) = (Utc::now(), Instant::now());
        let Tally { counts, errors, unfinished, finished, .. } = self.run(share).await;
        let Record { view, span } = &mut *self.record.lock();
        *span = Some((started, finished.unwrap_or_else(|| Arc::new(Instant::now().into()))));
        view.last_run = Some(TaskRun {
            number,
            time_started,
            elapsed_ms: millis(started.elapsed()),
            counts: counts
                .into_iter()
                .map(|(outcome, count)| (outcome.to_owned(), count))
                .collect(),
            errors,
            unfinished,
            finished_ms: None,
        });
    }
}

fn millis(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    struct PanicsOnce(bool);

    impl Task for PanicsOnce {
        const NAME: &'static str = "panics_once";
        const DESCRIPTION: &'static str = "";

        async fn run(&mut self, _: &Share) -> Result<Tally, Error> {
            assert!(std::mem::replace(&mut self.0, true), "the first run panics");
            Ok(Tally::one("fine"))
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_task_runs_at_once_on_a_nudge_and_on_its_period_even_after_a_panic() {
        let (_, share) = watch::channel(Share::among(musher_common::NexusId::random(), Vec::new()));
        let mut driver = Driver::new(share, &Metrics::default(), musher_common::logging::discard());
        driver.add(PanicsOnce(false), Duration::from_secs(60), Arc::default());
        let last_run_after = async |secs| {
            tokio::time::sleep(Duration::from_secs(secs)).await;
            driver.tasks().remove(0).last_run.unwrap()
        };
        assert_eq!(last_run_after(1).await.errors, ["the task panicked"]);
        assert_eq!(driver.activate("panics_once").unwrap().runs_started, 1);
        let nudged = last_run_after(1).await;
        assert_eq!((nudged.number, nudged.counts["fine"]), (2, 1));
        assert_eq!(last_run_after(7).await.number, 3);
        assert_eq!(last_run_after(58).await.number, 3);
        assert_eq!(last_run_after(2).await.number, 4);
        assert!(driver.activate("other").is_err());
    }

    /// Each job takes a minute.
    struct Slow(crate::jobs::Jobs<uuid::Uuid>, Vec<uuid::Uuid>, Arc<Mutex<Vec<uuid::Uuid>>>);

    impl Task for Slow {
        const NAME: &'static str = "slow";
        const DESCRIPTION: &'static str = "";

        async fn run(&mut self, share: &Share) -> Result<Tally, Error> {
            let job = |id, begun: Arc<Mutex<Vec<_>>>| async move {
                begun.lock().push(id);
                tokio::time::sleep(Duration::from_secs(60)).await;
                Ok(Tally::default())
            };
            let ids = share.of(self.1.clone(), |id| id).filter(|_| share.is_nudged());
            let jobs: Vec<_> = ids.map(|id| (id, job(id, self.2.clone()))).collect();
            Ok(self.0.run(jobs).await)
        }
    }

    #[tokio::test(start_paused = true)]
    async fn news_of_one_object_runs_only_its_job_and_again_if_that_was_at_work() {
        let (_, share) = watch::channel(Share::among(musher_common::NexusId::random(), Vec::new()));
        let mut driver = Driver::new(share, &Metrics::default(), musher_common::logging::discard());
        let (ids, begun) = ([(); 2].map(|()| uuid::Uuid::new_v4()), Arc::default());
        let (wakeup, jobs) = (Arc::new(Wakeup::default()), crate::jobs::Jobs::new(8));
        let task = Slow(jobs, ids.into(), Arc::clone(&begun));
        driver.add(task, Duration::from_secs(86_400), wakeup.clone());
        for _ in 0..3 {
            wakeup.wake_for(&ids[0]);
            tokio::time::sleep(Duration::from_secs(5)).await;
        }
        tokio::time::sleep(Duration::from_secs(300)).await;
        assert_eq!((begun.lock().clone(), driver.tasks()[0].runs_started), (vec![ids[0]; 2], 1));
    }
}
