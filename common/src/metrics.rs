//! Figures for Prometheus.
//!
//! A label's values must come from a fixed set, and never from a user or a sled.

use crate::Error;
use parking_lot::Mutex;
use prometheus_client::encoding::text;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;
use std::sync::Arc;
use std::time::Duration;

/// The media type of what [`Metrics::render`] gives.
pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

const BUCKET_SECS: [f64; 12] =
    [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1., 2.5, 10., 30.];

type Labels = Vec<(&'static str, String)>;

fn owned(labels: &[(&'static str, &str)]) -> Labels {
    labels.iter().map(|(name, value)| (*name, (*value).to_owned())).collect()
}

fn registry() -> Registry {
    Registry::with_prefix("musher")
}

/// What one server has counted and timed since it started.
#[derive(Clone)]
pub struct Metrics(Arc<Mutex<Registry>>);

impl Default for Metrics {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(registry())))
    }
}

impl Metrics {
    /// Adds the counters `musher_NAME_total`.
    pub fn counters(&self, name: &str, help: &str) -> Counters {
        let family = Family::default();
        self.0.lock().register(name, help, family.clone());
        Counters(family)
    }

    /// Adds the histograms `musher_NAME_seconds`.
    pub fn timings(&self, name: &str, help: &str) -> Timings {
        let family = Family::new_with_constructor((|| Histogram::new(BUCKET_SECS)) as fn() -> _);
        self.0.lock().register(format!("{name}_seconds"), help, family.clone());
        Timings(family)
    }

    /// The answer to a scrape.
    pub fn render(&self, readings: &Readings) -> Result<String, Error> {
        let mut out = String::new();
        text::encode_registry(&mut out, &self.0.lock()).map_err(Error::internal)?;
        text::encode(&mut out, &readings.0).map_err(Error::internal)?;
        Ok(out)
    }
}

/// A counter for each set of labels.
#[derive(Clone)]
pub struct Counters(Family<Labels, Counter>);

impl Counters {
    /// Adds to one of them.
    pub fn add(&self, labels: &[(&'static str, &str)], count: u64) {
        self.0.get_or_create(&owned(labels)).inc_by(count);
    }
}

/// A histogram for each set of labels.
#[derive(Clone)]
pub struct Timings(Family<Labels, Histogram>);

impl Timings {
    /// Adds to one of them.
    pub fn observe(&self, labels: &[(&'static str, &str)], took: Duration) {
        self.0.get_or_create(&owned(labels)).observe(took.as_secs_f64());
    }
}

/// Gauges, which are read afresh for each scrape.
pub struct Readings(Registry);

impl Default for Readings {
    fn default() -> Self {
        Self(registry())
    }
}

fn level(value: impl TryInto<i64>) -> i64 {
    value.try_into().unwrap_or(i64::MAX)
}

impl Readings {
    /// Adds `musher_NAME`.
    pub fn one(&mut self, name: &str, help: &str, value: impl TryInto<i64>) {
        let gauge: Gauge = Gauge::default();
        gauge.set(level(value));
        self.0.register(name, help, gauge);
    }

    /// Adds `musher_NAME` for each value of `label`. Counts under one value are summed.
    pub fn by(
        &mut self,
        name: &str,
        help: &str,
        label: &'static str,
        counts: impl IntoIterator<Item = (impl ToString, impl TryInto<i64>)>,
    ) {
        let family = Family::<Labels, Gauge>::default();
        for (value, count) in counts {
            family.get_or_create(&vec![(label, value.to_string())]).inc_by(level(count));
        }
        self.0.register(name, help, family);
    }
}
