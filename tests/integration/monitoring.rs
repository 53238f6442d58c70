//! Metrics, health and readiness, and following a request through the logs.

use crate::harness::{Api, Database, DevRack, Rack, Spec, eventually, musher_binary};
use musher::Port;
use oxide::types::InstanceState::Failed;
use reqwest::Method;
use serde_json::{Value, json};
use std::collections::BTreeMap;

/// Each series's value, by its name and labels without the quotes.
async fn scrape(api: &Api, path: &str) -> BTreeMap<String, f64> {
    let answer = api.http.get(format!("{}{path}", api.url)).send().await.unwrap();
    assert_eq!(answer.headers()["content-type"], musher_common::metrics::CONTENT_TYPE);
    let text = answer.text().await.unwrap();
    assert!(text.ends_with("\n# EOF\n"), "{text}");
    let series = text.lines().filter(|line| !line.starts_with('#')).map(|line| {
        let (name, value) = line.rsplit_once(' ').unwrap();
        (name.strip_prefix("musher_").unwrap().replace('"', ""), value.parse().unwrap())
    });
    series.collect()
}

#[track_caller]
fn assert_figures(all: &BTreeMap<String, f64>, expected: &[(&str, u32)]) {
    for (name, value) in expected {
        assert_eq!(all.get(*name), Some(&f64::from(*value)), "{name} in {all:#?}");
    }
}

#[tokio::test]
async fn nexus_and_its_agents_count_what_happens_under_labels_that_no_user_can_choose() {
    let mut rack = Rack::with(Spec { sleds: 2, ..Spec::default() }).await;
    rack.steer_to(0).await;
    let [lost, refused, _] =
        [rack.running("a").await, rack.running("b").await, rack.running("c").await];
    rack.stopped("d").await;
    rack.try_create("huge", |body| body.ncpus(200)).await.unwrap_err();
    rack.sleds[0].act(refused, "forget").await;
    assert_eq!(crate::harness::refusal(rack.stop(refused).await).status, 503);
    rack.sleds[0].act(lost, "forget").await;
    rack.sleds[1].stop().await;
    rack.activate("instance_watcher").await;
    rack.wait(lost, Failed).await;
    rack.sagas_finished().await;
    rack.run_task("instance_watcher").await;
    for path in ["/v1/instances/xyzzy?project=xyzzy", "/xyzzy", "/assets/xyzzy"] {
        assert_eq!(rack.send(Method::GET, path, "").await.0, 404);
    }
    assert_eq!(rack.send("XYZZY".parse().unwrap(), "/v1/ping", "").await.0, 405);

    let nexus = scrape(&rack, "/metrics").await;
    assert_figures(
        &nexus,
        &[
            (
                "request_duration_seconds_count{api=external,operation=instance_create,status=2xx}",
                4,
            ),
            (
                "request_duration_seconds_count{api=external,operation=instance_create,status=5xx}",
                1,
            ),
            ("request_duration_seconds_count{api=external,operation=unknown,status=4xx}", 2),
            ("request_duration_seconds_count{api=internal,operation=sled_register,status=2xx}", 2),
            ("requests_shed_total{api=external}", 1),
            ("saga_duration_seconds_count{saga=instance_create,outcome=succeeded}", 4),
            ("saga_duration_seconds_count{saga=instance_create,outcome=failed}", 1),
            ("task_outcomes_total{task=instance_watcher,kind=vmms_lost}", 1),
            ("instances{state=running}", 1),
            ("instances{state=failed}", 2),
            ("instances{state=stopped}", 1),
            ("instances{state=migrating}", 0),
            ("sleds{state=unreachable}", 1),
            ("sagas{state=stuck}", 0),
            ("queue_depth{queue=long_polls}", 0),
        ],
    );
    for positive in [
        "task_errors_total{task=instance_watcher,kind=sled_unreachable}",
        "task_run_seconds_count{task=pruner}",
        "request_duration_seconds_sum{api=external,operation=instance_create,status=2xx}",
        "database_connections{state=free}",
    ] {
        assert!(nexus[positive] > 0.0, "{positive}");
    }
    assert!(!nexus.keys().any(|name| name.to_lowercase().contains("xyzzy")));
    tokio::select! {
        () = rack.wait(lost, oxide::types::InstanceState::Running) => panic!("it was restarted"),
        () = eventually("the waiter is counted", async || {
            scrape(&rack, "/metrics").await["queue_depth{queue=long_polls}"] == 1.0
        }) => {}
    }

    let targets: Vec<Value> = rack.get("/musher/v1/scrape-targets").await;
    let target = targets.iter().find(|it| it["labels"]["serial"] == "sled-0").unwrap();
    assert_eq!((targets.len(), &target["targets"]), (2, &json!([rack.config.external_address])));
    assert_figures(
        &scrape(&rack, target["labels"]["__metrics_path__"].as_str().unwrap()).await,
        &[
            ("request_duration_seconds_count{api=sled,operation=vmm_register,status=2xx}", 3),
            ("vmms{state=running}", 1),
            ("vmms{state=failed}", 0),
            ("queue_depth{queue=orders}", 0),
            ("unlocked", 1),
        ],
    );
    let silent = format!("/musher/v1/sleds/{}/metrics", rack.sleds[1].id);
    assert_eq!(rack.send(Method::GET, &silent, "").await.0, 502);
}

#[tokio::test]
async fn a_server_that_is_alive_is_ready_only_while_it_can_work() {
    let mut rack = Rack::with(Spec { sleds: 0, ..Spec::default() }).await;
    let probe = async |url: &str| {
        let status = async |path| Api::anonymous(url).send(Method::GET, path, "").await.0;
        [status("/healthz").await, status("/readyz").await]
    };
    let port = Port::any(None).unwrap();
    let (url, sled) = (format!("http://{}", port.address()), rack.join_sled().await);
    sled.config.health_address = Some(port.address());
    let agent = sled.start_unregistered().await;
    assert_eq!(probe(&url).await, [200, 503]);
    agent.register().await.unwrap();
    assert_eq!([probe(&url).await, probe(&rack.url).await], [[200, 200]; 2]);

    let name = &rack.db.name;
    Database::administer(&format!("ALTER DATABASE {name} ALLOW_CONNECTIONS false")).await;
    let sessions = format!("pg_stat_activity WHERE datname = '{name}'");
    Database::administer(&format!("SELECT pg_terminate_backend(pid) FROM {sessions}")).await;
    eventually("it is not ready", async || probe(&rack.url).await == [200, 503]).await;
    Database::administer(&format!("ALTER DATABASE {name} ALLOW_CONNECTIONS true")).await;
    eventually("it is ready again", async || probe(&rack.url).await == [200, 200]).await;
}

#[tokio::test]
async fn a_requests_id_is_in_its_saga_and_in_the_logs_of_nexus_and_the_sled() {
    let dir = tempfile::tempdir().unwrap();
    let rack = DevRack::start(&musher_binary(), dir.path(), None, &["--sleds", "1"]).await;
    let api = rack.api(0);
    api.project_create("demo").await.unwrap();
    let started = api.start(api.stopped("web").await).await.unwrap();
    let id = started.headers()["x-request-id"].to_str().unwrap();
    assert!(
        rack.musher(&["api", "GET", "/metrics"])
            .await
            .contains("\nmusher_sleds{state=\"answering\"} 1\n")
    );
    let sagas = api.items::<Value>("/musher/v1/sagas").await;
    let saga = sagas.iter().find(|saga| saga["request_id"] == id).unwrap();
    assert_eq!(saga["name"], "instance_start");
    for (server, key, (field, value)) in [
        ("nexus-0", "req_id", ("response_code", json!(202))),
        ("nexus-0", "req_id", ("saga_id", saga["id"].clone())),
        ("sled-0", "hdr_x_request_id", ("method", json!("PUT"))),
        ("sled-0", "hdr_x_request_id", ("method", json!("POST"))),
    ] {
        eventually(&format!("{server} has logged it with {field}"), async || {
            let log = std::fs::read_to_string(dir.path().join(server).join("log")).unwrap();
            let whole = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
            let mut records = whole.map(|line| serde_json::from_str::<Value>(line).unwrap());
            records.any(|record| record[key] == id && record[field] == value)
        })
        .await;
    }
}
