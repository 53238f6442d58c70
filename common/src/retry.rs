//! Retry policies, named for their use.

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};
use std::time::Duration;

/// How long to wait between tries.
#[derive(Clone, Copy, Debug)]
pub struct Policy {
    first_wait: Duration,
    factor: f32,
    cap: Duration,
}

/// For something on the same host, and for the database.
pub const LOCAL: Policy =
    Policy { first_wait: Duration::from_millis(50), factor: 2.0, cap: Duration::from_secs(1) };

/// For another service, which we may be overloading.
pub const INTERNAL_SERVICE: Policy =
    Policy { first_wait: Duration::from_millis(250), factor: 2.0, cap: Duration::from_secs(180) };

/// For news that the rack needs: a sled's registration, or a failure.
pub const INTERNAL_SERVICE_AGGRESSIVE: Policy =
    Policy { first_wait: Duration::from_millis(100), factor: 1.2, cap: Duration::from_secs(180) };

/// For a transaction that lost a race, where the winner needs only milliseconds.
pub const CONTENTION: Policy =
    Policy { first_wait: Duration::from_millis(2), factor: 2.0, cap: Duration::from_millis(100) };

impl Policy {
    /// Begins a series of waits.
    pub fn waits(self) -> Waits {
        let series = ExponentialBuilder::new()
            .with_min_delay(self.first_wait)
            .with_factor(self.factor)
            .with_max_delay(self.cap)
            .without_max_times()
            .build();
        Waits { series, cap: self.cap }
    }
}

/// An endless series of waits.
#[derive(Debug)]
pub struct Waits {
    series: ExponentialBackoff,
    cap: Duration,
}

impl Waits {
    /// Sleeps for the next wait in the series.
    pub async fn sleep(&mut self) {
        tokio::time::sleep(self.next_wait()).await;
    }

    /// Jitter only shortens a wait, so the cap is a real bound.
    fn next_wait(&mut self) -> Duration {
        self.series.next().unwrap_or(self.cap).mul_f64(rand::random_range(0.5..=1.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_grow_to_the_cap_and_are_jittered() {
        for policy in [LOCAL, INTERNAL_SERVICE, INTERNAL_SERVICE_AGGRESSIVE, CONTENTION] {
            let mut waits = policy.waits();
            let series: Vec<_> = (0..200).map(|_| waits.next_wait()).collect();
            assert!((policy.first_wait / 2..=policy.first_wait).contains(&series[0]));
            let late = &series[100..];
            assert!(late.iter().all(|wait| (policy.cap / 2..=policy.cap).contains(wait)));
            assert!(late.iter().any(|wait| *wait != late[0]));
        }
    }
}
