//! The certificate authority, and how sleds join and prove who they are.

use crate::DataStore;
use crate::datastore::{Conn, DbResult, from_now};
use crate::sled::{facts, require_storable};
use chrono::{DateTime, Utc};
use diesel::dsl::{count_star, now};
use diesel::prelude::*;
use diesel_async::RunQueryDsl;
use musher_api::external::MAX_SLEDS_PER_RACK;
use musher_api::internal::JoinRequest;
use musher_common::tls::{Authority, PrivateKey};
use musher_common::{Error, ErrorKind, RackId, SledId, Token, UserId};
use musher_db_model::tables::{
    audit_entry, authority, join_token, rack, silo_user, sled, sled_credential,
};
use musher_db_model::{Actor, SledContact};
use std::net::IpAddr;
use std::time::Duration;

/// The sled that a credential stands for.
#[derive(Queryable)]
pub struct KnownSled {
    pub id: SledId,
    pub rack_id: RackId,
    pub expunged: bool,
    /// What its certificates certify.
    pub public_key: Vec<u8>,
}

/// `wanted`, or else the oldest rack that has room, or else a new one.
async fn rack_with_room(conn: &mut Conn, wanted: Option<RackId>) -> DbResult<RackId> {
    let in_service = sled::table.filter(sled::expunged.eq(false)).group_by(sled::rack_id);
    let full = in_service.having(count_star().ge(MAX_SLEDS_PER_RACK as i64));
    let full: Vec<RackId> = full.select(sled::rack_id).load(conn).await?;
    let open = rack::table.filter(rack::id.ne_all(&full)).order((rack::time_created, rack::id));
    let id = match wanted {
        Some(id) if full.contains(&id) => {
            let message = format!("rack {id} has {MAX_SLEDS_PER_RACK} sleds, which is the most");
            return Err(Error::new(ErrorKind::Conflict, message).into());
        }
        Some(id) => id,
        None => open.select(rack::id).first(conn).await.optional()?.unwrap_or_else(RackId::random),
    };
    let add = diesel::insert_into(rack::table).values(rack::id.eq(id));
    add.on_conflict_do_nothing().execute(conn).await?;
    Ok(id)
}

async fn audit_join(
    conn: &mut Conn,
    token_id: &[u8],
    sled_id: SledId,
    from: IpAddr,
) -> DbResult<()> {
    let user_id: Option<UserId> =
        join_token::table.find(token_id).select(join_token::user_id).get_result(conn).await?;
    let user = silo_user::table.filter(silo_user::id.nullable().eq(user_id));
    let user_name: Option<String> =
        user.select(silo_user::name).get_result(conn).await.optional()?;
    let entry = (
        audit_entry::id.eq(sled_id),
        audit_entry::user_id.eq(user_id),
        audit_entry::user_name.eq(user_name),
        audit_entry::address.eq(from.to_string()),
        audit_entry::operation.eq("sled_join"),
        audit_entry::path.eq("/join"),
        audit_entry::object.eq(sled_id.to_string()),
        audit_entry::outcome.eq("succeeded"),
    );
    Ok(diesel::insert_into(audit_entry::table).values(entry).execute(conn).await.map(drop)?)
}

impl DataStore {
    /// The deployment's certificate authority, which is made if there is none yet.
    pub async fn authority(&self) -> Result<Authority, Error> {
        let new = Authority::generate().map_err(Error::internal)?;
        let row = (
            authority::singleton.eq(true),
            authority::certificate.eq(new.certificate().to_vec()),
            authority::private_key.eq(new.expose_key_pem()),
        );
        let (certificate, key): (Vec<u8>, String) = self
            .transaction(async |conn| {
                let add = diesel::insert_into(authority::table).values(row.clone());
                add.on_conflict_do_nothing().execute(conn).await?;
                let stored = (authority::certificate, authority::private_key);
                Ok(authority::table.select(stored).get_result(conn).await?)
            })
            .await?;
        PrivateKey::from_pem(&key)
            .and_then(|key| Authority::new(certificate.into(), key))
            .map_err(|error| Error::internal(format!("the authority is damaged: {error}")))
    }

    /// Lets one sled join with `secret` within `term`, and says until when that is.
    pub async fn join_token_add(
        &self,
        secret: &Token,
        rack_id: Option<RackId>,
        term: Duration,
        by: Option<&Actor>,
    ) -> Result<DateTime<Utc>, Error> {
        let id = secret.hash().0.to_vec();
        self.transaction(async |conn| {
            if let Some(actor) = by {
                crate::token::hold_actor(conn, actor).await?;
            }
            let row = (
                join_token::id.eq(&id),
                join_token::user_id.eq(by.map(|actor| actor.id)),
                join_token::rack_id.eq(rack_id),
                join_token::time_expires.eq(from_now(term)),
            );
            let add = diesel::insert_into(join_token::table).values(row);
            add.on_conflict_do_nothing().execute(conn).await?;
            Ok(join_token::table
                .find(&id)
                .select(join_token::time_expires)
                .get_result(conn)
                .await?)
        })
        .await
    }

    /// Revokes every join token that has not been used.
    pub async fn join_tokens_revoke(&self) -> Result<(), Error> {
        let unused = join_token::table.filter(join_token::sled_id.is_null());
        self.statement(async |conn| Ok(diesel::delete(unused).execute(conn).await.map(drop)?)).await
    }

    /// Spends a join token on a new sled, and gives that sled's rack. The same sled may repeat this.
    ///
    /// The audit trail puts the join down to whoever made the token.
    pub async fn sled_join(
        &self,
        secret: &Token,
        request: &JoinRequest,
        from: IpAddr,
    ) -> Result<RackId, Error> {
        let JoinRequest { sled_id, credential, public_key, registration } = request;
        let (token_id, credential) = (secret.hash().0.to_vec(), credential.hash().0.to_vec());
        require_storable(registration)?;
        self.transaction(async |conn| {
            let token = join_token::table.find(&token_id);
            let open = token.filter(join_token::time_expires.gt(now));
            let open = open.select((join_token::rack_id, join_token::sled_id)).for_update();
            let found: Option<(Option<RackId>, Option<SledId>)> =
                open.get_result(conn).await.optional()?;
            let (wanted, _) = found.filter(|(_, user)| user.is_none_or(|id| id == *sled_id)).ok_or(
                Error::new(
                    ErrorKind::Unauthorized,
                    "the join token has expired or been used; `musher sled join-token` makes another",
                ),
            )?;
            diesel::update(token).set(join_token::sled_id.eq(sled_id)).execute(conn).await?;
            // Joins take turns, so that no rack gets too many.
            authority::table.select(authority::singleton).for_update().execute(conn).await?;
            let earlier = sled::table
                .inner_join(sled_credential::table.on(sled_credential::sled_id.eq(sled::id)))
                .filter(sled::id.eq(sled_id))
                .select((sled::rack_id, sled::expunged, sled_credential::token_hash, sled_credential::public_key));
            match earlier.get_result::<(RackId, bool, Vec<u8>, Vec<u8>)>(conn).await.optional()? {
                Some((rack_id, false, hash, key)) if (&hash, &key) == (&credential, public_key) => {
                    return Ok(rack_id);
                }
                Some(_) => {
                    let message = format!(
                        "sled {sled_id} is expunged, or is another host: join with an empty state folder"
                    );
                    return Err(Error::new(ErrorKind::Conflict, message).into());
                }
                None => {}
            }
            let rack_id = rack_with_room(conn, wanted).await?;
            let row = (
                sled::id.eq(sled_id),
                sled::rack_id.eq(rack_id),
                sled::contact.eq(SledContact::Unreachable),
                facts!(registration),
            );
            diesel::insert_into(sled::table).values(row).execute(conn).await?;
            let row = (
                sled_credential::sled_id.eq(sled_id),
                sled_credential::token_hash.eq(&credential),
                sled_credential::public_key.eq(public_key),
            );
            diesel::insert_into(sled_credential::table).values(row).execute(conn).await?;
            audit_join(conn, &token_id, *sled_id, from).await?;
            Ok(rack_id)
        })
        .await
    }

    /// The sled that has this credential.
    pub async fn sled_authenticate(&self, credential: &Token) -> Result<KnownSled, Error> {
        self.statement(async |conn| {
            let found = sled_credential::table
                .inner_join(sled::table.on(sled::id.eq(sled_credential::sled_id)))
                .filter(sled_credential::token_hash.eq(credential.hash().0.to_vec()))
                .select((sled::id, sled::rack_id, sled::expunged, sled_credential::public_key));
            Ok(found.get_result(conn).await.optional()?.ok_or_else(Token::refusal)?)
        })
        .await
    }
}
