//! The silo: credentials and quota.

use crate::DataStore;
use crate::pagination::by_name_or_id;
use diesel::prelude::*;
use diesel_async::RunQueryDsl;
use musher_api::external::SiloQuotasUpdate;
use musher_common::{Error, NameOrId, SiloId, Token, UserId};
use musher_db_model::tables::{access_token, silo, silo_quota, silo_user};
use musher_db_model::{Actor, Quota};
use uuid::Uuid;

/// The built-in administrator, whom `dbinit.sql` creates.
const ADMIN_ID: Uuid = uuid::uuid!("6d757368-6572-4000-8000-000000000002");

impl DataStore {
    /// Makes `token` stand for the built-in administrator.
    pub async fn admin_token_add(&self, token: &Token) -> Result<(), Error> {
        let hash = token.hash();
        self.statement(async |conn| {
            diesel::insert_into(access_token::table)
                .values((
                    access_token::id.eq(Uuid::new_v4()),
                    access_token::token_hash.eq(&hash.0[..]),
                    access_token::user_id.eq(UserId::from(ADMIN_ID)),
                ))
                .on_conflict_do_nothing()
                .execute(conn)
                .await?;
            Ok(())
        })
        .await
    }

    /// The user whom `token` stands for.
    pub async fn actor_authenticate(&self, token: &Token) -> Result<Actor, Error> {
        let hash = token.hash();
        self.statement(async |conn| {
            let actor = access_token::table
                .inner_join(silo_user::table.on(silo_user::id.eq(access_token::user_id)))
                .inner_join(silo::table.on(silo::id.eq(silo_user::silo_id)))
                .filter(access_token::token_hash.eq(&hash.0[..]))
                .select(Actor::as_select())
                .get_result(conn)
                .await;
            Ok(actor.optional()?.ok_or_else(Token::refusal)?)
        })
        .await
    }

    /// Finds a silo.
    pub async fn silo_lookup(&self, key: &NameOrId) -> Result<SiloId, Error> {
        self.statement(async |conn| {
            let query = by_name_or_id!(silo::table.select(silo::id).into_boxed(), key, silo);
            let id = query.get_result(conn).await.optional()?;
            Ok(id.ok_or_else(|| Error::not_found("silo", key))?)
        })
        .await
    }

    /// A silo's quota and use.
    pub async fn quota_fetch(&self, id: SiloId) -> Result<Quota, Error> {
        self.statement(async |conn| {
            Ok(silo_quota::table.find(id).select(Quota::as_select()).get_result(conn).await?)
        })
        .await
    }

    /// Changes a quota. What already runs is not affected.
    pub async fn quota_update(
        &self,
        id: SiloId,
        update: &SiloQuotasUpdate,
    ) -> Result<Quota, Error> {
        if update.cpus.is_some_and(i64::is_negative) {
            return Err(Error::invalid_value("cpus", "a quota cannot be negative"));
        }
        self.statement(async |conn| {
            let changes = (
                // Keeps the statement whole when nothing else is set.
                silo_quota::used_cpus.eq(silo_quota::used_cpus),
                update.cpus.map(|cpus| silo_quota::cpus.eq(cpus)),
                update.memory.map(|bytes| silo_quota::memory_bytes.eq(bytes)),
                update.storage.map(|bytes| silo_quota::storage_bytes.eq(bytes)),
            );
            let update = diesel::update(silo_quota::table.find(id)).set(changes);
            Ok(update.returning(Quota::as_returning()).get_result(conn).await?)
        })
        .await
    }
}
