//! The servers' log: readable on a terminal, JSON lines elsewhere.

use slog::{Drain, Level, Logger};
use std::io::IsTerminal;

/// Logs to standard error. Dropping the guard writes out what is still queued.
///
/// `MUSHER_LOG` sets the level, `info` by default.
pub fn to_stderr(name: &'static str) -> (Logger, slog_async::AsyncGuard) {
    let level = std::env::var("MUSHER_LOG").ok().and_then(|level| level.parse().ok());
    // A full disk or a closed terminal must not take the server down, hence `ignore_res`.
    let queue = if std::io::stderr().is_terminal() {
        let decorator = slog_term::TermDecorator::new().stderr().build();
        let drain = slog_term::FullFormat::new(decorator).build().ignore_res();
        slog_async::Async::new(drain).chan_size(4096).build_with_guard()
    } else {
        let out = std::io::LineWriter::with_capacity(8192, std::io::stderr());
        let drain = slog_bunyan::with_name(name, out).build().ignore_res();
        slog_async::Async::new(drain).chan_size(4096).build_with_guard()
    };
    let (drain, guard) = queue;
    let drain = drain.filter_level(level.unwrap_or(Level::Info)).ignore_res();
    (Logger::root(drain, slog::o!()), guard)
}

/// A logger that writes nothing.
pub fn discard() -> Logger {
    Logger::root(slog::Discard, slog::o!())
}
