//! The migrator, on a small schema with migrations of every awkward kind.

use crate::harness::{Database, eventually};
use futures::future::join_all;
use musher_schema::{Migration, Schema, SchemaError, Status};

const OLD: &str = "
    CREATE TYPE gait AS ENUM ('walk', 'run');
    CREATE TABLE dog (id INT8 PRIMARY KEY, gait gait NOT NULL, nickname TEXT);
    INSERT INTO dog VALUES (1, 'walk', 'Balto'), (2, 'run', 'Togo');
    CREATE TABLE db_metadata (singleton BOOL PRIMARY KEY, version INT8 NOT NULL, steps_done INT8 NOT NULL);
    INSERT INTO db_metadata VALUES (true, 1, 0);";

const KENNEL: Schema = Schema {
    dbinit: "
        BEGIN;
        CREATE TYPE gait AS ENUM ('walk', 'trot', 'run');
        CREATE TYPE post AS ENUM ('lead', 'wheel');
        CREATE TABLE dog (id INT8 PRIMARY KEY, gait gait NOT NULL, name TEXT NOT NULL, post post);
        CREATE INDEX dog_by_name ON dog (name);
        CREATE TABLE db_metadata (singleton BOOL PRIMARY KEY, version INT8 NOT NULL, steps_done INT8 NOT NULL);
        INSERT INTO db_metadata VALUES (true, 4, 0);
        COMMIT;",
    migrations: &[
        Migration {
            version: 2,
            steps: &[
                "ALTER TYPE gait ADD VALUE IF NOT EXISTS 'trot' BEFORE 'run'",
                "UPDATE dog SET gait = 'trot' WHERE gait = 'walk'",
            ],
        },
        // A slow upgrader that repeated the second step after the fourth would fail.
        Migration {
            version: 3,
            steps: &[
                "ALTER TABLE dog ADD COLUMN IF NOT EXISTS name TEXT",
                "UPDATE dog SET name = nickname",
                "ALTER TABLE dog ALTER COLUMN name SET NOT NULL",
                "ALTER TABLE dog DROP COLUMN IF EXISTS nickname",
            ],
        },
        Migration {
            version: 4,
            steps: &[
                "CREATE TYPE post AS ENUM ('lead', 'wheel')",
                "ALTER TABLE dog ADD COLUMN IF NOT EXISTS post post",
                "CREATE INDEX IF NOT EXISTS dog_by_name ON dog (name)",
            ],
        },
    ],
};

async fn old_database() -> Database {
    let db = Database::empty().await;
    db.execute(OLD).await;
    db
}

async fn assert_upgraded(db: &Database) {
    let fresh = Database::empty().await;
    KENNEL.init(&fresh.client).await.unwrap();
    assert_eq!(db.schema().await, fresh.schema().await);
    assert_eq!(
        db.lines("SELECT name || ' ' || gait FROM dog ORDER BY id").await,
        ["Balto trot", "Togo run"]
    );
}

/// Upgrades as if, at every step, an upgrader had died between the step and its record, on a
/// database whose DDL is not transactional.
pub(crate) async fn upgrade_with_each_step_twice(schema: &Schema, db: &mut Database) {
    for (index, migration) in schema.migrations.iter().enumerate() {
        for (done, step) in migration.steps.iter().enumerate() {
            db.execute(step).await;
            // The same schema, cut off after this step.
            let last = Migration { steps: &migration.steps[..=done], ..*migration };
            let migrations = [&schema.migrations[..index], &[last]].concat().leak();
            let rewind = format!(
                "UPDATE db_metadata SET version = {}, steps_done = {done}",
                migration.version - 1
            );
            db.execute(&rewind).await;
            Schema { migrations, ..*schema }.upgrade(&mut db.client).await.unwrap();
        }
    }
    schema.require_current(&db.client).await.unwrap();
}

#[tokio::test]
async fn an_upgrade_keeps_the_data_and_may_be_repeated() {
    let mut db = old_database().await;
    assert_eq!(
        KENNEL.status(&db.client).await.unwrap(),
        Status::Behind { version: 1, steps_done: 0, wanted: 4 }
    );
    for _ in 0..2 {
        KENNEL.upgrade(&mut db.client).await.unwrap();
        assert_upgraded(&db).await;
    }
}

#[tokio::test]
async fn a_step_whose_record_was_lost_is_run_again() {
    let mut db = old_database().await;
    upgrade_with_each_step_twice(&KENNEL, &mut db).await;
    assert_upgraded(&db).await;
}

#[tokio::test]
async fn an_upgrade_that_is_killed_half_way_is_refused_and_then_resumed() {
    let mut db = old_database().await;
    let (blocker, mut upgrader) = (db.connect().await, db.connect().await);
    blocker.batch_execute("BEGIN; LOCK TABLE dog").await.unwrap();
    let (killed, ()) = tokio::join!(KENNEL.upgrade(&mut upgrader), async {
        let blocked =
            "pg_stat_activity WHERE datname = current_database() AND wait_event = 'relation'";
        eventually("the second step waits", async || db.count(blocked).await == 1).await;
        db.execute(&format!("SELECT pg_terminate_backend(pid) FROM {blocked}")).await;
    });
    assert!(matches!(killed, Err(SchemaError::Step { version: 2, step: 2, .. })), "{killed:?}");
    blocker.batch_execute("ROLLBACK").await.unwrap();

    let refusal = KENNEL.require_current(&db.client).await.unwrap_err().to_string();
    assert!(refusal.contains("unfinished: run `musher schema upgrade"), "{refusal}");
    let old_build = Schema { dbinit: OLD, migrations: &[] };
    assert_eq!(
        old_build.status(&db.client).await.unwrap(),
        Status::Ahead { version: 2, wanted: 1 }
    );
    KENNEL.upgrade(&mut db.client).await.unwrap();
    assert_upgraded(&db).await;
}

#[tokio::test]
async fn a_step_that_fails_is_named_and_can_be_retried() {
    let mut db = old_database().await;
    db.execute("INSERT INTO dog VALUES (3, 'run', NULL)").await;
    let error = KENNEL.upgrade(&mut db.client).await.unwrap_err().to_string();
    assert!(
        error.contains("step 3 of the migration to version 3") && error.contains("null values"),
        "{error}"
    );
    db.execute("DELETE FROM dog WHERE id = 3").await;
    KENNEL.upgrade(&mut db.client).await.unwrap();
    assert_upgraded(&db).await;
}

#[tokio::test]
async fn racing_upgraders_and_initialisers_all_succeed() {
    for isolation in ["read committed", "serializable"] {
        let (old, empty) = (old_database().await, Database::empty().await);
        let connect = async |db: &Database| {
            let client = db.connect().await;
            client
                .batch_execute(&format!("SET default_transaction_isolation = '{isolation}'"))
                .await
                .unwrap();
            client
        };
        let mut upgraders = join_all((0..6).map(|_| connect(&old))).await;
        let initialisers = join_all((0..6).map(|_| connect(&empty))).await;
        let upgrades = join_all(upgraders.iter_mut().map(|client| KENNEL.upgrade(client))).await;
        let inits = join_all(initialisers.iter().map(|client| KENNEL.init(client))).await;
        upgrades.into_iter().chain(inits).for_each(Result::unwrap);
        assert_upgraded(&old).await;
        assert_eq!(empty.schema().await, old.schema().await);
    }
}
