//! Saying that a test could not be run here.

use std::io::Write;

/// Writes past the test runner, which swallows what a passing test prints with `eprintln`.
pub(crate) fn say_skipped(who: &str, why: &str) {
    std::io::stderr().write_all(format!("SKIPPED {who}: {why}\n").as_bytes()).unwrap();
}
