//! Serving an API, and timing its requests.

use dropshot::{ApiDescription, ApiDescriptionBuildErrors, HttpError, HttpServer, ServerContext};
use hyper::{Method, StatusCode, Uri};
use musher_common::metrics::{Counters, Metrics, Timings};
use musher_common::{Error, error_chain, request};
use slog::{Drain, KV, Logger, OwnedKVList, Record};
use std::net::SocketAddr;
use std::panic::AssertUnwindSafe;
use std::time::Duration;

/// An answer whose body is not JSON of a known shape.
pub type RawResponse = Result<hyper::Response<dropshot::Body>, HttpError>;

/// Such an answer, which is not to be cached.
pub fn raw_response(
    status: StatusCode,
    content_type: &str,
    body: impl Into<dropshot::Body>,
) -> RawResponse {
    let response = hyper::Response::builder()
        .status(status)
        .header("content-type", content_type)
        .header("x-content-type-options", "nosniff")
        .header("cache-control", "no-store");
    Ok(response.body(body.into()).map_err(Error::internal)?)
}

/// The answer to a scrape.
pub fn metrics_response(text: String) -> RawResponse {
    raw_response(StatusCode::OK, musher_common::metrics::CONTENT_TYPE, text)
}

/// A server could not start.
#[derive(Debug, thiserror::Error)]
#[error("cannot serve on {address}: {problem}")]
pub struct ServeError {
    address: SocketAddr,
    problem: String,
}

/// The figures of a process's requests, to all of its APIs.
#[derive(Clone)]
pub struct RequestMetrics {
    durations: Timings,
    shed: Counters,
}

impl RequestMetrics {
    /// Adds them to `metrics`.
    pub fn new(metrics: &Metrics) -> Self {
        Self {
            durations: metrics.timings("request_duration", "The time until a request's answer"),
            shed: metrics.counters("requests_shed", "Requests that were answered with 503"),
        }
    }
}

/// Where and how an API is served.
pub struct Site<'a> {
    /// What logs and metrics call it.
    pub name: &'static str,
    pub address: SocketAddr,
    /// Without it, the address must be on loopback.
    pub tls: Option<rustls::ServerConfig>,
    pub metrics: Option<RequestMetrics>,
    pub log: &'a Logger,
}

impl Site<'_> {
    /// A handler runs to its end even if its client goes away, so none is left half-done.
    pub fn serve<C: ServerContext>(
        self,
        describe: fn() -> Result<ApiDescription<C>, ApiDescriptionBuildErrors>,
        context: C,
    ) -> Result<HttpServer<C>, ServeError> {
        let Self { name, address, tls, metrics, log } = self;
        let failed =
            |error: &dyn std::error::Error| ServeError { address, problem: error_chain(error) };
        if tls.is_none() && !address.ip().is_loopback() {
            let problem = "plain HTTP is for loopback only".to_owned();
            return Err(ServeError { address, problem });
        }
        let mut log = log.new(slog::o!("api" => name));
        if let Some(metrics) = metrics {
            metrics.shed.add(&[("api", name)], 0);
            let router = describe().map_err(|error| failed(&error))?.into_router();
            let operation_of = move |method: &Method, uri: &Uri| {
                Some(
                    router
                        .lookup_route(method, uri.path().into(), None)
                        .ok()?
                        .endpoint
                        .operation_id,
                )
            };
            let meter = AssertUnwindSafe(Meter { api: name, metrics, operation_of });
            log = Logger::root(Metered { meter, log }, slog::o!());
        }
        let config = dropshot::ConfigDropshot {
            bind_address: address,
            default_request_body_max_bytes: crate::BODY_MAX_BYTES,
            default_handler_task_mode: dropshot::HandlerTaskMode::Detached,
            log_headers: vec![request::HEADER.to_owned()],
            ..Default::default()
        };
        dropshot::ServerBuilder::new(describe().map_err(|error| failed(&error))?, context, log)
            .config(config)
            .tls(tls.map(dropshot::ConfigTls::Dynamic))
            .start()
            .map_err(|error| failed(&error))
    }
}

/// Dropshot has no middleware. Its log record is the one thing that sees every request end.
struct Metered<F> {
    meter: AssertUnwindSafe<Meter<F>>,
    log: Logger,
}

impl<F: Fn(&Method, &Uri) -> Option<String>> Drain for Metered<F> {
    type Ok = ();
    type Err = slog::Never;

    fn log(&self, record: &Record<'_>, context: &OwnedKVList) -> Result<(), slog::Never> {
        if record.msg().as_str() == Some("request completed") {
            let mut done = Completed::default();
            let _ = record.kv().serialize(record, &mut done);
            let _ = context.serialize(record, &mut done);
            self.meter.count(done);
        }
        Drain::log(&self.log, record, context)
    }
}

struct Meter<F> {
    api: &'static str,
    metrics: RequestMetrics,
    operation_of: F,
}

impl<F: Fn(&Method, &Uri) -> Option<String>> Meter<F> {
    fn count(&self, Completed { method, uri, status, latency_us }: Completed) {
        let operation =
            method.zip(uri).and_then(|(method, uri)| (self.operation_of)(&method, &uri));
        let (api, operation) = (("api", self.api), operation.as_deref().unwrap_or("unknown"));
        let labels = [api, ("operation", operation), ("status", &format!("{}xx", status / 100))];
        self.metrics.durations.observe(&labels, Duration::from_micros(latency_us));
        if status == StatusCode::SERVICE_UNAVAILABLE {
            self.metrics.shed.add(&[api], 1);
        }
    }
}

#[derive(Default)]
struct Completed {
    method: Option<Method>,
    uri: Option<Uri>,
    status: u16,
    latency_us: u64,
}

impl slog::Serializer for Completed {
    fn emit_arguments(&mut self, key: slog::Key, value: &std::fmt::Arguments<'_>) -> slog::Result {
        match key.as_ref() {
            "method" => self.method = value.to_string().parse().ok(),
            "uri" => self.uri = value.to_string().parse().ok(),
            "response_code" => self.status = value.to_string().parse().unwrap_or_default(),
            "latency_us" => self.latency_us = value.to_string().parse().unwrap_or_default(),
            _ => {}
        }
        Ok(())
    }
}
