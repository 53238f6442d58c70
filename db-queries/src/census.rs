//! Counts over the whole deployment, for metrics.

use crate::DataStore;
use crate::sql::Sql;
use diesel::dsl::count_star;
use diesel::prelude::*;
use diesel::sql_types::{BigInt, Bool, Nullable};
use diesel_async::RunQueryDsl;
use musher_api::external;
use musher_common::Error;
use musher_db_model::tables::saga;
use musher_db_model::{InstanceStateType, SagaState, StateGist, VmmStateType};

const INSTANCES: &str = "
    SELECT i.state, i.time_restart_due IS NOT NULL, i.target_vmm_id IS NOT NULL, v.state, count(*)
    FROM instance i LEFT JOIN vmm v ON v.id = i.active_vmm_id AND v.time_deleted IS NULL
    WHERE i.time_deleted IS NULL GROUP BY 1, 2, 3, 4";

impl DataStore {
    /// How many instances are in each state. A state may come more than once.
    pub async fn instance_census(&self) -> Result<Vec<(external::InstanceState, i64)>, Error> {
        self.statement(async |conn| {
            type Row = (InstanceStateType, Bool, Bool, Nullable<VmmStateType>, BigInt);
            let rows: Vec<(_, _, _, _, _)> = Sql::new(INSTANCES).giving::<Row>().load(conn).await?;
            let shown = |(state, is_owed, is_moving, vmm, count)| {
                (StateGist { state, is_owed, is_moving, vmm }.shown(), count)
            };
            Ok(rows.into_iter().map(shown).collect())
        })
        .await
    }

    /// How many sagas are in each state but `done`.
    pub async fn saga_census(&self) -> Result<Vec<(external::SagaState, i64)>, Error> {
        self.statement(async |conn| {
            let mut counts = Vec::new();
            for state in [SagaState::Running, SagaState::Unwinding, SagaState::Stuck] {
                let count = saga::table.filter(saga::state.eq(state)).select(count_star());
                counts.push((state.into(), count.get_result(conn).await?));
            }
            Ok(counts)
        })
        .await
    }

    /// Fails unless the database answers.
    pub async fn ping(&self) -> Result<(), Error> {
        self.statement(async |conn| Ok(Sql::new("SELECT 1").execute(conn).await.map(drop)?)).await
    }
}
