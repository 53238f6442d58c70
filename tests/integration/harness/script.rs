//! Tells sagas what to do at chosen points.

use async_trait::async_trait;
use musher_sagas::intercept::{Interceptor, Point, Verdict};
use parking_lot::Mutex;
use tokio::sync::oneshot;

struct Cue {
    point: Point,
    reached: oneshot::Sender<()>,
    verdict: oneshot::Receiver<Verdict>,
}

/// Cues, each of which acts on the first saga to reach its point.
#[derive(Default)]
pub(crate) struct Script(Mutex<Vec<Cue>>);

/// A saga that is, or will be, held at a point.
pub(crate) struct Pause {
    reached: oneshot::Receiver<()>,
    verdict: oneshot::Sender<Verdict>,
}

impl Pause {
    pub(crate) async fn reached(&mut self) {
        let reached = tokio::time::timeout(super::PATIENCE, &mut self.reached).await;
        reached.expect("no saga reached the point").unwrap();
    }

    pub(crate) fn release(self, verdict: Verdict) {
        let _ = self.verdict.send(verdict);
    }
}

impl Script {
    pub(crate) fn pause_at(&self, point: Point) -> Pause {
        let ((reached, has_reached), (decide, verdict)) = (oneshot::channel(), oneshot::channel());
        self.0.lock().push(Cue { point, reached, verdict });
        Pause { reached: has_reached, verdict: decide }
    }

    pub(crate) fn cue(&self, point: Point, verdict: Verdict) {
        self.pause_at(point).release(verdict);
    }

    /// The points of the cues that no saga has reached.
    pub(crate) fn unused(&self) -> Vec<Point> {
        self.0.lock().iter().map(|cue| cue.point).collect()
    }
}

#[async_trait]
impl Interceptor for Script {
    async fn at(&self, point: Point) -> Verdict {
        let cue = {
            let mut cues = self.0.lock();
            cues.iter().position(|cue| cue.point == point).map(|index| cues.remove(index))
        };
        let Some(cue) = cue else { return Verdict::Proceed };
        let _ = cue.reached.send(());
        cue.verdict.await.unwrap_or(Verdict::Proceed)
    }
}
