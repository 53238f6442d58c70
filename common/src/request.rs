//! The request on whose behalf a task is working, so that its ID can follow it through the logs.

use crate::RequestId;

/// Carries the ID to a sled, which logs it as `hdr_x_request_id`.
pub const HEADER: &str = "x-request-id";

tokio::task_local! {
    static CURRENT: Option<RequestId>;
}

/// `None` in a background task.
pub fn current() -> Option<RequestId> {
    CURRENT.try_with(|id| *id).ok().flatten()
}

/// Runs `work` for a request. A task that it spawns must be told again.
pub fn on_behalf_of<F: Future>(id: Option<RequestId>, work: F) -> impl Future<Output = F::Output> {
    CURRENT.scope(id, work)
}
