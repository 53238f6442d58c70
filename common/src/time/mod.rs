//! The rack's time: what Nexus wants of a sled, what the sled reports, and whether sleds agree.

mod flags;
mod hosts;

pub use flags::{TimeAuthority, TimeFlag, time_flags};
pub use hosts::{NtpClients, NtpHost};

use crate::{Generation, InvalidValue};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::net::IpAddr;
use std::{fmt, str::FromStr};

/// A clock further than this from its source's is not set, and its sled is flagged.
pub const MAX_OFFSET_MICROS: u64 = 250_000;

/// A sled's part in keeping the rack's time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum TimeRole {
    /// Follows the upstream servers and serves the rack.
    Boundary,
    /// Follows the boundaries.
    Internal,
}

impl FromStr for TimeRole {
    type Err = InvalidValue;
    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match text {
            "boundary" => Ok(Self::Boundary),
            "internal" => Ok(Self::Internal),
            _ => Err(InvalidValue::new("a role is \"boundary\" or \"internal\"")),
        }
    }
}

impl fmt::Display for TimeRole {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Boundary => "boundary",
            Self::Internal => "internal",
        })
    }
}

/// What Nexus wants of a sled's time service.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct TimeConfig {
    /// Rises whenever another field changes.
    pub generation: Generation,
    pub role: TimeRole,
    /// The servers outside the rack. An internal sled ignores them.
    pub upstreams: Vec<NtpHost>,
    /// Every boundary sled, which may include this one. All serve on the same port.
    pub boundaries: Vec<IpAddr>,
    /// Who may ask a boundary for the time, besides the other boundaries.
    pub clients: Vec<NtpClients>,
}

/// What a sled's agent does about the time.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Serialize,
    Deserialize,
    JsonSchema,
    strum::Display,
    strum::EnumString,
    strum::VariantNames,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum TimeMode {
    /// It configures and runs chrony.
    Manage,
    /// It reads the state of the host's own time service.
    Observe,
    /// Nothing: the clock is taken on trust.
    Off,
}

/// The state of a sled's clock.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct TimeReport {
    pub mode: TimeMode,
    /// The configuration in force, or zero. Outside `manage`, the last one received.
    pub generation: Generation,
    /// Whether the clock has been set since the host booted.
    pub synchronized_once: bool,
    /// Whether it follows a source that answers, or is the authority.
    pub synchronized: bool,
    /// Whether the sled has no source, and serves its own clock as the rack's time.
    pub authority: bool,
    /// The server that it follows.
    pub source: Option<IpAddr>,
    /// How many servers away from a reference clock it is.
    pub stratum: Option<u8>,
    /// How far the clock is ahead of its source's.
    pub offset_micros: Option<i64>,
    /// What is wrong, for an operator to read.
    pub trouble: Option<String>,
}

impl TimeReport {
    /// The report of a sled that knows nothing of its clock.
    pub fn unknown(mode: TimeMode) -> Self {
        Self {
            mode,
            generation: Generation::ZERO,
            synchronized_once: false,
            synchronized: false,
            authority: false,
            source: None,
            stratum: None,
            offset_micros: None,
            trouble: None,
        }
    }

    /// Whether the clock is fit for new work. Losing its source later does not change that.
    pub fn allows_work(&self) -> bool {
        self.mode == TimeMode::Off || self.synchronized_once
    }
}
