//! What a task's run, or a part of one, did.

use musher_common::Error;
use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use tokio::time::Instant;

const MAX_ERRORS: usize = 10;

/// Outcomes are named by literals, since each becomes a metric's label.
#[derive(Debug, Default)]
pub(crate) struct Tally {
    pub(crate) counts: BTreeMap<&'static str, u64>,
    /// The count `errors`, by kind.
    pub(crate) error_kinds: BTreeMap<&'static str, u64>,
    pub(crate) errors: Vec<String>,
    pub(crate) unfinished: u64,
    /// The objects that it left alone, since an earlier run was still at work on them.
    pub(crate) skipped: Vec<uuid::Uuid>,
    /// When the jobs that it started had all ended, if it started any.
    pub(crate) finished: Option<Arc<OnceLock<Instant>>>,
}

impl Tally {
    /// A tally of one outcome.
    pub(crate) fn one(outcome: &'static str) -> Self {
        let mut tally = Self::default();
        tally.count(outcome);
        tally
    }

    pub(crate) fn count(&mut self, outcome: &'static str) {
        self.add(outcome, 1);
    }

    pub(crate) fn add(&mut self, outcome: &'static str, count: u64) {
        if count > 0 {
            *self.counts.entry(outcome).or_default() += count;
        }
    }

    /// Notes something that the task found amiss, though its own work went well.
    pub(crate) fn error(&mut self, error: impl ToString) {
        self.error_of_kind("finding", error);
    }

    fn error_of_kind(&mut self, kind: &'static str, error: impl ToString) {
        self.count("errors");
        *self.error_kinds.entry(kind).or_default() += 1;
        if self.errors.len() < MAX_ERRORS {
            self.errors.push(error.to_string());
        }
    }

    pub(crate) fn absorb(&mut self, outcome: Result<Tally, Error>) {
        let other = match outcome {
            Err(error) => return self.error_of_kind(error.kind().into(), error),
            Ok(other) => other,
        };
        other.counts.into_iter().for_each(|(outcome, count)| self.add(outcome, count));
        for (kind, count) in other.error_kinds {
            *self.error_kinds.entry(kind).or_default() += count;
        }
        self.errors.extend(other.errors);
        self.errors.truncate(MAX_ERRORS);
        self.skipped.extend(other.skipped);
        self.unfinished += other.unfinished;
        self.finished = self.finished.take().or(other.finished);
    }
}
