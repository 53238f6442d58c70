//! The device flow, by which a client gets a token.

use crate::DataStore;
use crate::datastore::{Conn, DbResult, from_now};
use crate::token::{hold_actor, insert};
use diesel::dsl::now;
use diesel::prelude::*;
use diesel_async::RunQueryDsl;
use musher_api::external::DeviceAuthRequest;
use musher_common::{Error, Token, UserId};
use musher_db_model::tables::{access_token, device_request, silo_user};
use musher_db_model::{AccessToken, Actor, User};
use std::time::Duration;
use uuid::Uuid;

/// What a client's request for its token comes to.
#[derive(Clone, Debug)]
pub enum DeviceOutcome {
    Granted(User, AccessToken),
    /// Its user has not yet confirmed the code.
    Pending,
    Expired,
    Unknown,
}

async fn granted(conn: &mut Conn, token: &Token) -> DbResult<Option<DeviceOutcome>> {
    let owned = access_token::table
        .inner_join(silo_user::table.on(silo_user::id.eq(access_token::user_id)));
    let query = owned
        .filter(access_token::token_hash.eq(token.hash().0.to_vec()))
        .select((User::as_select(), AccessToken::as_select()));
    Ok(query
        .get_result(conn)
        .await
        .optional()?
        .map(|(user, token)| DeviceOutcome::Granted(user, token)))
}

impl DataStore {
    /// Records a client's wish for a token.
    pub async fn device_request_create(
        &self,
        device_code: &Token,
        user_code: &str,
        request: &DeviceAuthRequest,
        lifetime: Duration,
    ) -> Result<(), Error> {
        self.statement(async |conn| {
            let row = (
                device_request::id.eq(device_code.hash().0.to_vec()),
                device_request::user_code.eq(user_code),
                device_request::client_id.eq(request.client_id),
                device_request::token_secs
                    .eq(request.ttl_seconds.map(|secs| i64::from(secs.get()))),
                device_request::time_expires.eq(from_now(lifetime)),
            );
            Ok(diesel::insert_into(device_request::table)
                .values(row)
                .on_conflict(device_request::id)
                .do_nothing()
                .execute(conn)
                .await
                .map(drop)?)
        })
        .await
    }

    /// Lets the client that showed `user_code` have a token of this user's, unless someone else has.
    pub async fn device_request_confirm(
        &self,
        user_code: &str,
        actor: &Actor,
    ) -> Result<(), Error> {
        let user_id = actor.id;
        self.transaction(async |conn| {
            hold_actor(conn, actor).await?;
            let open = device_request::table
                .filter(
                    device_request::user_code
                        .eq(user_code)
                        .and(device_request::time_expires.gt(now)),
                )
                .filter(device_request::user_id.is_null().or(device_request::user_id.eq(user_id)));
            match diesel::update(open)
                .set(device_request::user_id.eq(user_id))
                .execute(conn)
                .await?
            {
                0 => Err(Error::not_found("code", user_code)
                    .with_note("it may have expired, or been used")
                    .into()),
                _ => Ok(()),
            }
        })
        .await
    }

    /// Makes `token` the confirming user's, once.
    pub async fn device_request_redeem(
        &self,
        device_code: &Token,
        client_id: Uuid,
        token: &Token,
    ) -> Result<DeviceOutcome, Error> {
        self.transaction(async |conn| {
            let request = device_request::table
                .find(device_code.hash().0.to_vec())
                .filter(device_request::client_id.eq(client_id));
            let columns = (
                device_request::user_id,
                device_request::token_secs,
                device_request::time_expires.gt(now),
            );
            match request
                .clone()
                .select(columns)
                .for_update()
                .get_result::<(Option<UserId>, Option<i64>, bool)>(conn)
                .await
                .optional()?
            {
                Some((_, _, false)) => return Ok(DeviceOutcome::Expired),
                Some((None, _, true)) => return Ok(DeviceOutcome::Pending),
                Some((Some(user_id), secs, true)) => {
                    diesel::delete(request).execute(conn).await?;
                    insert(
                        conn,
                        token,
                        user_id,
                        false,
                        secs.map(|secs| Duration::from_secs(secs.unsigned_abs())),
                    )
                    .await?;
                }
                // Perhaps this is a second attempt, after a commit whose reply was lost.
                None => {}
            }
            Ok(granted(conn, token).await?.unwrap_or(DeviceOutcome::Unknown))
        })
        .await
    }
}
