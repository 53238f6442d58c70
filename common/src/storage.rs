//! What storage keys are derived for.

use crate::InvalidValue;
use crate::size::bigint_sql;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::num::NonZeroU32;

/// Tells one physical disk from every other.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct DiskIdentity {
    pub vendor: String,
    pub model: String,
    pub serial: String,
}

/// Numbers the secrets that keys are derived from, starting at 1.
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
pub struct Epoch(NonZeroU32);

impl Epoch {
    /// That of the first secret.
    pub const FIRST: Self = Self(NonZeroU32::MIN);

    /// The following epoch, if there is one.
    pub fn next(self) -> Option<Self> {
        self.0.checked_add(1).map(Self)
    }
}

impl TryFrom<u64> for Epoch {
    type Error = InvalidValue;
    fn try_from(number: u64) -> Result<Self, InvalidValue> {
        let epoch = u32::try_from(number).ok().and_then(NonZeroU32::new).map(Self);
        epoch.ok_or_else(|| InvalidValue::new(format!("an epoch is from 1 to {}", u32::MAX)))
    }
}

impl From<Epoch> for u64 {
    fn from(epoch: Epoch) -> u64 {
        epoch.0.get().into()
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

bigint_sql!(Epoch);
