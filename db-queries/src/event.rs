//! Instances' histories.

use crate::datastore::{Conn, DbResult};
use crate::pagination::paginate_by_time;
use crate::{DataStore, Page};
use diesel::prelude::*;
use diesel_async::RunQueryDsl;
use musher_api::external::EventKey;
use musher_common::{Error, InstanceId};
use musher_db_model::tables::instance_event;
use musher_db_model::{Event, NewEvent};

/// Records an event. Returns false if it was there already.
pub(crate) async fn record(conn: &mut Conn, id: InstanceId, event: &NewEvent) -> DbResult<bool> {
    let inserted = diesel::insert_into(instance_event::table)
        .values((
            instance_event::id.eq(event.id),
            instance_event::instance_id.eq(id),
            instance_event::kind.eq(<&str>::from(event.kind)),
            instance_event::message.eq(&event.message),
        ))
        .on_conflict_do_nothing()
        .execute(conn)
        .await?;
    Ok(inserted == 1)
}

impl DataStore {
    /// Records an event that goes with no change of state.
    pub async fn event_record(&self, id: InstanceId, event: &NewEvent) -> Result<(), Error> {
        self.transaction(async |conn| record(conn, id, event).await.map(drop)).await
    }

    /// Lists an instance's events, oldest first.
    pub async fn event_list(
        &self,
        id: InstanceId,
        page: &Page<EventKey>,
    ) -> Result<Vec<Event>, Error> {
        self.statement(async |conn| {
            let query = instance_event::table
                .filter(instance_event::instance_id.eq(id))
                .select(Event::as_select())
                .into_boxed();
            let query = paginate_by_time!(
                query,
                page,
                instance_event::time,
                instance_event::id,
                asc,
                ge,
                gt
            );
            Ok(query.load(conn).await?)
        })
        .await
    }
}
