//! Generation numbers, which order the writes to one object.

use crate::InvalidValue;
use crate::size::bigint_sql;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::fmt;

/// Counts the changes to an object. Of two versions, the one with the higher number is newer.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    JsonSchema,
    diesel::expression::AsExpression,
    diesel::deserialize::FromSqlRow,
)]
#[diesel(sql_type = diesel::sql_types::BigInt)]
#[serde(try_from = "u64")]
pub struct Generation(u64);

impl Generation {
    /// Before anything has been said of the object.
    pub const ZERO: Self = Self(0);
    /// The first version.
    pub const FIRST: Self = Self(1);
    const MAX: u64 = i64::MAX as u64;

    /// The following generation. It stops at the largest that the database can hold.
    #[must_use]
    pub const fn next(self) -> Self {
        if self.0 < Self::MAX { Self(self.0 + 1) } else { self }
    }
}

impl TryFrom<u64> for Generation {
    type Error = InvalidValue;
    fn try_from(number: u64) -> Result<Self, InvalidValue> {
        if number > Self::MAX {
            return Err(InvalidValue::new(format!("a generation is at most {}", Self::MAX)));
        }
        Ok(Self(number))
    }
}

impl From<Generation> for u64 {
    fn from(generation: Generation) -> u64 {
        generation.0
    }
}

impl fmt::Display for Generation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

bigint_sql!(Generation);
