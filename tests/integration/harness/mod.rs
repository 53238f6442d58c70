//! What the tests are built from.

mod api;
pub(crate) mod browser;
mod database;
mod db_proxy;
mod dev_rack;
pub(crate) mod disks;
mod guest;
pub(crate) mod logs;
pub(crate) mod namespace;
pub(crate) mod processes;
mod quorum;
mod rack;
mod round_trips;
mod script;
mod site;
mod skip;
mod sled;
pub(crate) mod tls;
mod zfs;

pub(crate) use api::{Api, GIB, refusal};
pub(crate) use database::Database;
pub(crate) use db_proxy::{DbProxy, Mode};
pub(crate) use dev_rack::{DevRack, musher_binary};
pub(crate) use guest::{GuestReaper, guest_image, spec, test_guest};
pub(crate) use rack::{Rack, Spec};
pub(crate) use round_trips::RoundTrips;
pub(crate) use site::{Answer, Site};
pub(crate) use skip::say_skipped;
pub(crate) use sled::Sled;
pub(crate) use zfs::{CommandLog, ZfsPool};

use std::time::{Duration, Instant};

/// How long anything may take before it counts as never. No test relies on being this slow.
pub(crate) const PATIENCE: Duration = Duration::from_secs(90);

/// Waits until `condition` holds.
pub(crate) async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition().await {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}
