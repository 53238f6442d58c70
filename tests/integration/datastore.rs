//! What the datastore promises beneath the API.

use crate::harness::{Database, Rack, eventually, refusal};
use crate::instances::start_point;
use musher_api::vmm::{ReportedState, VmmReport};
use musher_common::{ErrorKind, NexusId, SagaId, VmmId};
use musher_db_model::{NewSaga, SagaFence, StartCause};
use musher_db_queries::UpdateOutcome::{Gone, Stale, Updated};
use musher_db_queries::{LostVmm, SagaTenure};
use musher_sagas::intercept::{Moment, Verdict};
use oxide::types::InstanceState::{Failed, Running, Stopped, Stopping};
use serde_json::json;

/// A start of an instance that nothing has touched since it was created.
const FIRST_START: StartCause = StartCause::User(musher_common::Generation::FIRST.next());

#[tokio::test]
async fn generation_checked_updates_tell_updated_stale_and_gone_apart() {
    let rack = Rack::new().await;
    let (id, store) = (rack.running("web").await, &rack.datastore);
    let vmm = store.instance_fetch(id.into()).await.unwrap().vmm.unwrap();
    let report = |generation, state| VmmReport {
        generation,
        state,
        reason: None,
        stop_ordered: false,
        migration: None,
    };
    let newer = report(vmm.generation.next(), ReportedState::Rebooting);
    assert_eq!(store.vmm_report(&vmm, &newer).await, Ok(Updated));
    // `vmm` is now out of date, so it is the database that has to notice.
    assert_eq!(store.vmm_report(&vmm, &newer).await, Ok(Stale));
    assert_eq!(store.vmm_mark_lost(&vmm, LostVmm::NotListed).await, Ok(Updated));
    assert_eq!(store.vmm_mark_lost(&vmm, LostVmm::NotListed).await, Ok(Stale));
    let newest = report(newer.generation.next(), ReportedState::Running);
    assert_eq!(store.vmm_report(&vmm, &newest).await, Ok(Stale));
    assert_eq!(rack.state(id).await, Stopping);

    let seen = store.instance_fetch(id.into()).await.unwrap();
    let settlement = seen.settle(None).unwrap();
    let settle = async || store.instance_settle(&seen, &settlement).await.unwrap().0;
    assert_eq!(settle().await, Updated);
    assert_eq!(settle().await, Stale);
    assert_eq!((rack.state(id).await, rack.provisioned().await), (Failed, (0, 0)));
    rack.delete(id).await.unwrap();
    assert_eq!(settle().await, Gone);
    rack.db.execute("DELETE FROM vmm").await;
    assert_eq!(store.vmm_report(&vmm, &newest).await, Ok(Gone));
}

#[tokio::test]
async fn a_fenced_handle_writes_only_until_its_saga_is_adopted() {
    let rack = Rack::new().await;
    let (id, saga_id, owner_id) = (rack.stopped("web").await, SagaId::random(), NexusId::random());
    let saga = NewSaga {
        id: saga_id,
        name: "test",
        subject_id: id,
        params: json!({}),
        steps: json!([]),
        owner_id,
        request_id: None,
    };
    rack.datastore.saga_create(&saga).await.unwrap();
    let old = SagaFence { id: saga_id, generation: musher_common::Generation::FIRST };
    let adopted = rack.datastore.saga_adopt(old, rack.config.id).await.unwrap().unwrap();
    assert!(rack.datastore.saga_adopt(old, owner_id).await.unwrap().is_none());
    assert_eq!(
        rack.datastore.saga_save(&SagaTenure::new(old, None), &adopted.progress).await,
        Ok(Stale)
    );

    let seen = rack.datastore.instance_fetch(id.into()).await.unwrap();
    let place = async |fence, unwritten| {
        let store = rack.datastore.fenced(SagaTenure::new(fence, unwritten).into());
        store.instance_place(&seen, VmmId::random(), FIRST_START).await
    };
    for unwritten in [None, Some(saga)] {
        assert_eq!(place(old, unwritten).await.unwrap_err().kind(), ErrorKind::Unavailable);
    }
    assert_eq!(rack.state(id).await, Stopped);
    place(adopted.fence(), None).await.unwrap();
    assert_eq!(rack.db.count("vmm WHERE time_deleted IS NULL").await, 1);
}

#[tokio::test]
async fn a_transaction_that_loses_a_deadlock_is_run_again() {
    let rack = Rack::new().await;
    let (id, rival) = (rack.stopped("web").await, rack.db.connect().await);
    // The rival locks in the wrong order, and never gives way.
    rival
        .batch_execute("SET deadlock_timeout = '1h'; BEGIN; SELECT 1 FROM quota_shard FOR UPDATE")
        .await
        .unwrap();
    rack.db.execute(&format!("ALTER DATABASE {} SET deadlock_timeout = '2s'", rack.db.name)).await;
    let store = musher_db_queries::DataStore::connect(&rack.db.url).await.unwrap();
    let seen = store.instance_fetch(id.into()).await.unwrap();
    let (placed, ()) =
        tokio::join!(store.instance_place(&seen, VmmId::random(), FIRST_START), async {
            let blocked =
                "pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
            eventually("the placement waits", async || rack.db.count(blocked).await == 1).await;
            // This returns only once the placement has been aborted and has let go of the instance.
            rival.batch_execute("SELECT 1 FROM instance FOR UPDATE; COMMIT").await.unwrap();
        });
    placed.unwrap();
    assert_eq!(rack.db.count("reservation").await, 1);
}

#[tokio::test]
async fn while_the_database_is_away_requests_get_503_and_sagas_wait() {
    let rack = Rack::new().await;
    let id = rack.stopped("web").await;
    let allow = |yes: bool| format!("ALTER DATABASE {} ALLOW_CONNECTIONS {yes}", rack.db.name);
    let mut pause = rack.script.pause_at(start_point("place", Moment::Before));
    let (start, ()) = tokio::join!(rack.start(id), async {
        pause.reached().await;
        Database::administer(&allow(false)).await;
        let others = "datname = current_database() AND pid <> pg_backend_pid()";
        rack.db
            .execute(&format!(
                "SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE {others}"
            ))
            .await;
        pause.release(Verdict::Proceed);
        refusal(rack.project_create("lab").await).assert_is(503, "the database is unavailable");
    });
    refusal(start).assert_is(503, "waiting for the database");
    Database::administer(&allow(true)).await;
    eventually("it is back", async || rack.project_create("lab").await.is_ok()).await;
    rack.wait(id, Running).await;
}

#[tokio::test]
async fn a_start_that_was_decided_before_a_resize_or_an_attachment_takes_them_in() {
    use crate::harness::disks::{MIB, blank};
    let rack = Rack::new().await;
    rack.disk_create("data", MIB, blank()).await.unwrap();
    let (resized, attached) = (rack.stopped("resized").await, rack.stopped("attached").await);
    let fetch = async |id: uuid::Uuid| rack.datastore.instance_fetch(id.into()).await.unwrap();
    let seen = [fetch(resized).await, fetch(attached).await];
    let size = json!({ "ncpus": 5, "memory": 1 << 30, "boot_disk": null, "auto_restart_policy": null, "cpu_platform": null });
    let (status, answer) = rack
        .send(reqwest::Method::PUT, &format!("/v1/instances/{resized}"), size.to_string())
        .await;
    assert_eq!(status, 200, "{answer}");
    rack.attach(attached, "data").await.unwrap();
    for seen in &seen {
        rack.datastore.instance_place(seen, VmmId::random(), FIRST_START).await.unwrap();
    }
    assert_eq!(
        (rack.provisioned().await.0, rack.db.count("volume WHERE access = 'read_write'").await),
        (7, 1)
    );
}
