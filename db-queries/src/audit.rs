//! The audit trail.

use crate::pagination::paginate_by_time;
use crate::{DataStore, Page};
use diesel::prelude::*;
use diesel_async::RunQueryDsl;
use musher_api::external::EventKey;
use musher_common::Error;
use musher_db_model::tables::audit_entry;
use musher_db_model::{AuditEntry, AuditedCall};

impl DataStore {
    /// Records a call, before it acts.
    pub async fn audit_begin(&self, call: &AuditedCall) -> Result<(), Error> {
        self.statement(async |conn| {
            Ok(diesel::insert_into(audit_entry::table)
                .values(call)
                .on_conflict_do_nothing()
                .execute(conn)
                .await
                .map(drop)?)
        })
        .await
    }

    /// Lists calls, newest first.
    pub async fn audit_list(&self, page: &Page<EventKey>) -> Result<Vec<AuditEntry>, Error> {
        self.endings_flush().await;
        self.statement(async |conn| {
            let query = audit_entry::table.select(AuditEntry::as_select()).into_boxed();
            let query =
                paginate_by_time!(query, page, audit_entry::time, audit_entry::id, desc, le, lt);
            Ok(query.load(conn).await?)
        })
        .await
    }
}
