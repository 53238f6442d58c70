//! Rows for live migrations.

use crate::tables::migration;
use crate::{MigrationState, Vmm};
use chrono::{DateTime, Utc};
use diesel::prelude::*;
use musher_common::Generation;

/// One attempt to move a guest, as its two sleds last reported it.
#[derive(Clone, Debug, Queryable, Selectable)]
#[diesel(table_name = migration)]
pub struct Migration {
    pub number: Generation,
    pub source_sled_id: musher_common::SledId,
    pub(crate) source_state: MigrationState,
    pub(crate) source_reason: Option<String>,
    pub(crate) time_source_updated: DateTime<Utc>,
    pub(crate) target_state: MigrationState,
    pub(crate) target_address: Option<String>,
    pub(crate) time_created: DateTime<Utc>,
    pub(crate) time_deadline: DateTime<Utc>,
}

/// A migration and its target, as they were at one moment.
#[derive(Clone, Debug, Queryable, Selectable)]
pub struct Move {
    #[diesel(embed)]
    pub migration: Migration,
    #[diesel(embed)]
    pub target: Vmm,
}
