//! Musher's three APIs: their wire types, their Dropshot traits and their clients.
//!
//! The files in `openapi/` are generated from the traits, and the clients from those files.

pub mod client;
pub mod external;
pub mod extract;
pub mod internal;
pub mod quorum;
mod server;
pub mod sled;
pub mod storage;
pub mod vmm;
pub mod volume;

pub use server::{RawResponse, RequestMetrics, ServeError, Site, metrics_response, raw_response};

/// The largest request body that the servers read, unless a route says otherwise.
pub(crate) const BODY_MAX_BYTES: usize = 128 * 1024;

/// The header with which a creating call can safely be repeated.
pub const IDEMPOTENCY_KEY: &str = "idempotency-key";
