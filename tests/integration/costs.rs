//! What the usual calls ask of the database: how many statements, and how many rows each reads.

use crate::harness::disks::{MIB, blank, created};
use crate::harness::{Database, Rack, RoundTrips, eventually};
use oxide::types::InstanceState::{Running, Stopped};
use serde_json::Value;

/// 20,000 running instances with their disks and history, on 200 sleds that nothing will call.
const CROWD: &str = "
    CREATE TEMP TABLE crowd AS SELECT n, gen_random_uuid() AS id, md5((n % 200)::TEXT)::UUID AS sled_id, p.id AS project_id, silo_id
        FROM generate_series(1, 20000) n, project p;
    INSERT INTO instance (id, project_id, name, description, hostname, ncpus, memory_bytes, user_data, state, intent, active_vmm_id)
        SELECT id, project_id, 'crowd' || n, '', 'guest', 1, 1 << 30, '', 'vmm', 'running', id FROM crowd;
    INSERT INTO vmm (id, instance_id, sled_id, state, unwind_to) SELECT id, id, sled_id, 'running', 'no_vmm' FROM crowd;
    INSERT INTO reservation SELECT id, sled_id, silo_id, 0, 1, 1 << 30 FROM crowd;
    INSERT INTO network_interface SELECT id, id, 'net0', '', n, 181403664 + n * 10 FROM crowd ON CONFLICT DO NOTHING;
    INSERT INTO volume (id, silo_id, sled_id, dataset_id, size_bytes, block_size, is_snapshot, state, applied_generation)
        SELECT id, silo_id, sled_id, sled_id, 1 << 20, 512, false, 'ready', 1 FROM crowd;
    INSERT INTO disk (id, project_id, name, description, read_only, instance_id, slot)
        SELECT id, project_id, 'crowd' || n, '', false, id, 0 FROM crowd;
    INSERT INTO instance_event (id, instance_id, kind, message) SELECT id, id, 'created', '' FROM crowd;
    INSERT INTO saga (id, name, subject_id, params, steps, owner_id, state) SELECT id, '', id, '{}', '[]', id, 'done' FROM crowd;
    INSERT INTO audit_entry (id, address, operation, path) SELECT id, '', '', '' FROM crowd;
    INSERT INTO access_token (id, token_hash, user_id, is_session) SELECT id, sha256(id::TEXT::BYTEA), id, false FROM crowd";

/// The most rows that one step of a plan has read.
fn most_rows_read(node: &Value) -> f64 {
    let count = |key: &str| node[key].as_f64().unwrap_or_default();
    let own = (count("Actual Rows") + count("Rows Removed by Filter")) * count("Actual Loops");
    // An ID that is sought in any index but the primary key costs all of that index. No count of
    // rows shows it, but the pages do, and each holds over 50.
    let is_astray = node["Index Name"].as_str().is_some_and(|name| !name.ends_with("_pkey"))
        && node["Index Cond"].as_str().is_some_and(|condition| condition.starts_with("(id = "));
    let pages = count("Shared Hit Blocks") + count("Shared Read Blocks");
    let own = if is_astray { own.max(pages * 50.0) } else { own };
    node["Plans"].as_array().into_iter().flatten().map(most_rows_read).fold(own, f64::max)
}

/// Each statement that `auto_explain` has logged, with that number.
fn explained() -> Vec<(String, f64)> {
    let log = Database::server_log();
    let parse =
        |text: &str| serde_json::Deserializer::from_str(text).into_iter::<Value>().next()?.ok();
    let plans = log.split(" plan:\n").skip(1).filter_map(parse);
    plans
        .map(|it| (it["Query Text"].as_str().unwrap().to_owned(), most_rows_read(&it["Plan"])))
        .collect()
}

#[tokio::test]
async fn among_many_instances_no_usual_call_or_task_scans_a_table() {
    let mut rack = Rack::new().await;
    for setting in [
        "session_preload_libraries = auto_explain",
        "auto_explain.log_min_duration = 0",
        "auto_explain.log_analyze = on",
        "auto_explain.log_buffers = on",
        "auto_explain.log_format = json",
    ] {
        rack.db.execute(&format!("ALTER DATABASE {} SET {setting}", rack.db.name)).await;
    }
    rack.restart_nexus().await;
    // The server settles on a statement's plan at its sixth run, and keeps it while the tables grow.
    // A session's first temporary table would have it forget every plan.
    rack.db.execute("CREATE TEMP TABLE first ()").await;
    let early = rack.stopped("early").await;
    for round in 0..14 {
        if round == 12 {
            rack.db.execute(CROWD).await;
        }
        rack.start(early).await.unwrap();
        rack.wait(early, Running).await;
        rack.stop(early).await.unwrap();
        rack.wait(early, Stopped).await;
    }
    rack.db.execute("ANALYZE").await;
    for round in 0..12 {
        let disk = created(&format!("data{round}"), MIB, blank());
        let id = rack.try_create("web", |body| body.disks(vec![disk])).await.unwrap().id;
        rack.wait(id, Running).await;
        rack.stop(id).await.unwrap();
        rack.wait(id, Stopped).await;
        rack.start(id).await.unwrap();
        rack.events(id).await;
        for path in [
            "/v1/instances/web?project=demo",
            "/v1/utilization",
            "/musher/v1/audit",
            "/musher/v1/sagas",
            "/v1/disks?project=demo",
        ] {
            rack.get::<Value>(path).await;
        }
        for order in ["name_ascending", "name_descending", "id_ascending"] {
            let page: Value =
                rack.get(&format!("/v1/instances?project=demo&sort_by={order}")).await;
            rack.get::<Value>(&format!(
                "/v1/instances?page_token={}",
                page["next_page"].as_str().unwrap()
            ))
            .await;
        }
        for task in rack.items::<Value>("/musher/v1/tasks").await {
            rack.activate(task["name"].as_str().unwrap()).await;
        }
        rack.discard(id).await;
    }
    let scan = "SELECT count(*) FROM vmm WHERE reason = 'none'";
    rack.db.connect().await.batch_execute(scan).await.unwrap();
    let mut scans: Vec<_> =
        explained().into_iter().filter(|(_, rows)| *rows > 2000.0).map(|(text, _)| text).collect();
    scans.sort();
    scans.dedup();
    assert_eq!(scans, [scan]);
    assert!(
        explained().iter().any(|(text, _)| text.contains("SKIP LOCKED")),
        "no start was explained"
    );
}

#[tokio::test]
async fn a_start_takes_at_most_twelve_round_trips_with_its_saga_and_its_audit() {
    let mut rack = Rack::new().await;
    let counter = RoundTrips::before(&rack.db.url).await;
    rack.config.database_url = counter.url.clone();
    rack.restart_nexus().await;
    let id = rack.stopped("web").await;
    let unfinished = "(SELECT 1 FROM saga WHERE state <> 'done' UNION ALL SELECT 1 FROM audit_entry WHERE outcome IS NULL
        UNION ALL SELECT 1 FROM vmm WHERE state <> 'running' AND time_deleted IS NULL) AS t";
    // Each connection first prepares its statements, and the lease is renewed now and then.
    eventually("a start has had the database to itself", async || {
        counter.take();
        rack.start(id).await.unwrap();
        eventually("all of it is stored", async || rack.db.count(unfinished).await == 0).await;
        let count = counter.take();
        rack.stop(id).await.unwrap();
        rack.wait(id, Stopped).await;
        rack.get::<Value>("/musher/v1/audit?limit=1").await;
        (1..=12).contains(&count)
    })
    .await;
}
