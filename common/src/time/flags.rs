//! Telling from the sleds' reports whose time may differ from the others'.

use super::*;
use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;

/// Where a sled's time comes from in the end. The earlier is the better.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TimeAuthority {
    /// Servers outside the rack, which count as one.
    Upstream,
    /// The clock of the sled with this address.
    Sled(IpAddr),
}

impl fmt::Display for TimeAuthority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Upstream => f.write_str("the upstream servers"),
            Self::Sled(address) => write!(f, "the clock of {address}"),
        }
    }
}

/// Why a sled's time may differ from the rack's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TimeFlag {
    #[error("it is not synchronised")]
    Unsynchronized,
    #[error("its time comes from {0}, which is not synchronised")]
    SourceUnsynchronized(IpAddr),
    #[error("its time comes from sleds that follow each other")]
    Loop,
    #[error("its time comes from {own}, and the rack's from {rack}")]
    OtherAuthority { own: TimeAuthority, rack: TimeAuthority },
    #[error("its clock is {} ms from its source's", .micros.unsigned_abs() / 1000)]
    Offset { micros: i64 },
}

/// What is wrong with each sled's time, in the order given. A sled in mode `off` is never flagged.
///
/// The rack's authority is the upstream if any sled's time comes from there, and otherwise the
/// sled with the most followers. Reports from different moments of a fail-over can raise a flag
/// that the next ones clear.
pub fn time_flags(sleds: &[(IpAddr, &TimeReport)]) -> Vec<Option<TimeFlag>> {
    let is_on = |report: &TimeReport| report.mode != TimeMode::Off;
    let known: BTreeMap<_, _> = sleds.iter().copied().filter(|sled| is_on(sled.1)).collect();
    let traced: Vec<_> =
        sleds.iter().map(|sled| is_on(sled.1).then(|| trace(*sled, &known))).collect();
    let mut followers = BTreeMap::<TimeAuthority, usize>::new();
    for authority in traced.iter().flatten().flatten() {
        *followers.entry(*authority).or_default() += 1;
    }
    let rack = followers.into_iter().min_by_key(|&(authority, count)| {
        (authority != TimeAuthority::Upstream, std::cmp::Reverse(count))
    });
    let flag = |(traced, (_, report)): (Option<_>, &(_, &TimeReport))| match (traced?, rack) {
        (Err(flag), _) => Some(flag),
        (Ok(own), Some((rack, _))) if own != rack => Some(TimeFlag::OtherAuthority { own, rack }),
        (Ok(_), _) => (report.offset_micros)
            .filter(|micros| micros.unsigned_abs() > MAX_OFFSET_MICROS)
            .map(|micros| TimeFlag::Offset { micros }),
    };
    traced.into_iter().zip(sleds).map(flag).collect()
}

fn trace<'a>(
    (mut address, mut report): (IpAddr, &'a TimeReport),
    known: &BTreeMap<IpAddr, &'a TimeReport>,
) -> Result<TimeAuthority, TimeFlag> {
    if !report.synchronized {
        return Err(TimeFlag::Unsynchronized);
    }
    for _ in 0..=known.len() {
        if report.authority {
            return Ok(TimeAuthority::Sled(address));
        }
        let Some((next, of_next)) = report.source.and_then(|next| known.get_key_value(&next))
        else {
            return Ok(TimeAuthority::Upstream);
        };
        (address, report) = (*next, of_next);
        if !report.synchronized {
            return Err(TimeFlag::SourceUnsynchronized(address));
        }
    }
    Err(TimeFlag::Loop)
}
