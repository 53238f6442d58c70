//! Tokens and sessions.

use crate::datastore::{Conn, DbResult, from_now};
use crate::pagination::paginate;
use crate::sql::Sql;
use crate::user::ADMIN_ID;
use crate::{DataStore, Page, role};
use diesel::dsl::{exists, now};
use diesel::prelude::*;
use diesel::sql_types;
use diesel_async::RunQueryDsl;
use musher_common::{Error, SiloId, Token, TokenId, UserId};
use musher_db_model::tables::{access_token, role_assignment, silo, silo_user};
use musher_db_model::{AccessToken, Actor, AuditedCall, Role, User};
use std::time::Duration;

const RECORD_CALL: &str = "
    WITH recorded AS (
        INSERT INTO audit_entry (id, user_id, user_name, address, operation, path)
        SELECT $id, u.id, u.name, $address, $operation, $path FROM access_token t JOIN silo_user u ON u.id = t.user_id
        WHERE t.token_hash = $hash AND t.is_session = $is_session AND (t.time_expires IS NULL OR t.time_expires > now())
        ON CONFLICT DO NOTHING RETURNING 1)
    $select";

macro_rules! unexpired {
    () => {
        access_token::table
            .filter(access_token::time_expires.is_null().or(access_token::time_expires.gt(now)))
    };
}

pub(crate) async fn insert(
    conn: &mut Conn,
    token: &Token,
    user_id: UserId,
    is_session: bool,
    lifetime: Option<Duration>,
) -> DbResult<()> {
    diesel::insert_into(access_token::table)
        .values((
            access_token::id.eq(TokenId::random()),
            access_token::token_hash.eq(token.hash().0.to_vec()),
            access_token::user_id.eq(user_id),
            access_token::is_session.eq(is_session),
            lifetime.map(|lifetime| access_token::time_expires.eq(from_now(lifetime).nullable())),
        ))
        .on_conflict_do_nothing()
        .execute(conn)
        .await?;
    Ok(())
}

/// Fails if a token that a call came with has been revoked since. The caller holds a lock on its
/// user's row, which a reset of their password waits for.
pub(crate) async fn require_unrevoked(conn: &mut Conn, id: TokenId) -> DbResult<()> {
    match diesel::select(exists(access_token::table.find(id))).get_result(conn).await? {
        true => Ok(()),
        false => Err(Token::refusal().into()),
    }
}

/// The same, having taken that lock.
pub(crate) async fn hold_actor(conn: &mut Conn, actor: &Actor) -> DbResult<()> {
    silo_user::table.find(actor.id).select(silo_user::id).for_share().execute(conn).await?;
    require_unrevoked(conn, actor.token_id).await
}

impl DataStore {
    /// Makes `token` stand for the built-in administrator, who is made a fleet admin again if need be.
    pub async fn admin_token_add(&self, token: &Token) -> Result<TokenId, Error> {
        self.transaction(async |conn| {
            let silo_id: SiloId =
                silo_user::table.find(ADMIN_ID).select(silo_user::silo_id).get_result(conn).await?;
            role::grant(conn, *silo_id.as_uuid(), ADMIN_ID.into(), Role::Admin).await?;
            insert(conn, token, ADMIN_ID.into(), false, None).await?;
            let added =
                access_token::table.filter(access_token::token_hash.eq(token.hash().0.to_vec()));
            Ok(added.select(access_token::id).get_result(conn).await?)
        })
        .await
    }

    /// The user whom a token or, if `is_session`, a session's cookie stands for. Their `call`, if one is
    /// given, is put on record by the same statement.
    pub async fn actor_authenticate(
        &self,
        token: &Token,
        is_session: bool,
        call: Option<&AuditedCall>,
    ) -> Result<Actor, Error> {
        self.statement(async |conn| {
            let in_fleet = role_assignment::user_id
                .eq(silo_user::id)
                .and(role_assignment::resource_id.eq(silo::id));
            let hash = token.hash().0.to_vec();
            let query = unexpired!()
                .inner_join(silo_user::table.on(silo_user::id.eq(access_token::user_id)))
                .inner_join(silo::table.on(silo::id.eq(silo_user::silo_id)))
                .left_join(role_assignment::table.on(in_fleet))
                .filter(
                    access_token::token_hash
                        .eq(hash.clone())
                        .and(access_token::is_session.eq(is_session)),
                )
                .select((
                    User::as_select(),
                    silo::name,
                    role_assignment::role.nullable(),
                    access_token::id,
                ));
            let found = match call {
                None => query.get_result(conn).await,
                Some(call) => {
                    let sql = Sql::new(RECORD_CALL)
                        .bind::<sql_types::Binary, _>("hash", hash)
                        .bind::<sql_types::Bool, _>("is_session", is_session)
                        .bind::<sql_types::Uuid, _>("id", call.id)
                        .bind::<sql_types::Text, _>("address", &call.address)
                        .bind::<sql_types::Text, _>("operation", &call.operation)
                        .bind::<sql_types::Text, _>("path", &call.path);
                    sql.selecting(query).get_result(conn).await
                }
            };
            let (user, silo_name, fleet_role, token_id) =
                found.optional()?.ok_or_else(Token::refusal)?;
            Ok(Actor { user, silo_name, fleet_role, token_id })
        })
        .await
    }

    /// Begins a session, provided that the password which was checked is still the user's.
    pub async fn session_create(
        &self,
        user_id: UserId,
        checked_hash: &str,
        token: &Token,
        lifetime: Duration,
    ) -> Result<(), Error> {
        self.transaction(async |conn| {
            let unchanged =
                silo_user::table.find(user_id).filter(silo_user::password_hash.eq(checked_hash));
            if unchanged.select(silo_user::id).for_share().execute(conn).await? == 0 {
                return Err(Token::refusal().into());
            }
            insert(conn, token, user_id, true, Some(lifetime)).await
        })
        .await
    }

    /// Ends a session. A token is left alone.
    pub async fn session_delete(&self, id: TokenId) -> Result<(), Error> {
        let session = access_token::table.find(id).filter(access_token::is_session);
        self.statement(async |conn| Ok(diesel::delete(session).execute(conn).await.map(drop)?))
            .await
    }

    /// Lists a user's tokens that have not expired.
    pub async fn token_list(
        &self,
        user_id: UserId,
        page: &Page<TokenId>,
    ) -> Result<Vec<AccessToken>, Error> {
        self.statement(async |conn| {
            let own = unexpired!()
                .filter(access_token::user_id.eq(user_id).and(access_token::is_session.eq(false)));
            Ok(paginate!(own.select(AccessToken::as_select()).into_boxed(), page, access_token::id)
                .load(conn)
                .await?)
        })
        .await
    }

    /// Revokes one of a user's tokens.
    pub async fn token_delete(&self, user_id: UserId, id: TokenId) -> Result<(), Error> {
        let own = access_token::table.find(id).filter(access_token::user_id.eq(user_id));
        // Apart, so that a deletion which is repeated does not take its own work for absence.
        if !self
            .statement(async |conn| {
                Ok(diesel::select(exists(own)).get_result::<bool>(conn).await?)
            })
            .await?
        {
            return Err(Error::not_found("token", id));
        }
        self.statement(async |conn| Ok(diesel::delete(own).execute(conn).await.map(drop)?)).await
    }
}
