//! Work on many objects at once, where a slow one must delay no other.

use crate::tally::Tally;
use musher_common::Error;
use std::collections::{HashMap, HashSet};
use std::hash::Hash;
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use tokio::sync::Semaphore;
use tokio::task::{self, JoinError, JoinSet};
use tokio::time::{Instant, timeout_at};

/// How long a run waits for its jobs. Slower ones go on, and a later run reports them.
const PATIENCE: Duration = Duration::from_millis(500);

/// Notes when the last of a run's jobs lets go of it.
struct Stopwatch(Arc<OnceLock<Instant>>);

impl Drop for Stopwatch {
    fn drop(&mut self) {
        let _ = self.0.set(Instant::now());
    }
}

/// A task's jobs: at most one for each key, and a bounded number at work.
pub(crate) struct Jobs<K> {
    running: JoinSet<Result<Tally, Error>>,
    keys: HashMap<task::Id, K>,
    workers: Arc<Semaphore>,
}

impl<K: Copy + Eq + Hash + Into<uuid::Uuid>> Jobs<K> {
    pub(crate) fn new(max_at_once: usize) -> Self {
        Self {
            running: JoinSet::new(),
            keys: HashMap::new(),
            workers: Arc::new(Semaphore::new(max_at_once)),
        }
    }

    /// Starts each job whose key has none running, and tallies the jobs that have ended.
    pub(crate) async fn run<F>(&mut self, jobs: impl IntoIterator<Item = (K, F)>) -> Tally
    where
        F: Future<Output = Result<Tally, Error>> + Send + 'static,
    {
        let mut tally = Tally::default();
        while let Some(ended) = self.running.try_join_next_with_id() {
            self.collect(ended, &mut tally);
        }
        let busy: HashSet<K> = self.keys.values().copied().collect();
        let stopwatch = Arc::new(Stopwatch(tally.finished.insert(Arc::default()).clone()));
        let mut started = HashSet::new();
        for (key, job) in jobs {
            if busy.contains(&key) {
                tally.skipped.push(key.into());
                continue;
            }
            let (workers, stopwatch) = (self.workers.clone(), stopwatch.clone());
            let handle = self.running.spawn(async move {
                let _stopwatch = stopwatch;
                let _permit = workers.acquire().await;
                job.await
            });
            self.keys.insert(handle.id(), key);
            started.insert(handle.id());
        }
        let deadline = Instant::now() + PATIENCE;
        while !started.is_empty()
            && let Ok(Some(ended)) = timeout_at(deadline, self.running.join_next_with_id()).await
        {
            started.remove(&self.collect(ended, &mut tally));
        }
        // A job left over from an earlier run stood in for one of this run's, so it counts too.
        tally.unfinished = (busy.len() + started.len()) as u64;
        tally
    }

    fn collect(
        &mut self,
        ended: Result<(task::Id, Result<Tally, Error>), JoinError>,
        tally: &mut Tally,
    ) -> task::Id {
        let (id, outcome) = ended.unwrap_or_else(|panic| (panic.id(), Err(Error::internal(panic))));
        self.keys.remove(&id);
        tally.absorb(outcome);
        id
    }
}
