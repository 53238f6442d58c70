//! One deployment at two sizes, with 100 running instances to a sled.

use crate::deployment::{Deployment, Sleds};
use crate::report::Target::AtMost;
use crate::report::{Report, Samples};
use rand::seq::IndexedRandom;
use serde_json::Value;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

const PER_SLED: usize = 100;
/// Several of each background task's periods.
const PASSES: usize = 9;
/// Calls are spread out, so that they meet the background tasks as often as a user's would.
const PAUSE: Duration = Duration::from_millis(10);

struct Timings {
    calls: [f64; 3],
    watcher_ms: f64,
}

/// Times the watcher's own periodic passes, with no user at work.
async fn watcher_ms(rack: &Deployment, report: &mut Report) -> f64 {
    let database = musher_schema::connect(&rack.database_url("musher")).await.unwrap();
    let versions = "SELECT count(*) FROM vmm WHERE age(xmin) <= age($1::TEXT::XID)";
    let marker: String =
        database.query_one("SELECT txid_current()::TEXT", &[]).await.unwrap().get(0);
    let (mut passes, began) = (BTreeMap::new(), Instant::now());
    // The first may have begun before the load ended.
    while passes.len() <= PASSES {
        assert!(began.elapsed() < crate::api::PATIENCE * 5, "the watcher never ends a pass");
        let tasks = rack.api.get("/musher/v1/tasks").await["items"].take();
        let run =
            &tasks.as_array().unwrap().iter().find(|it| it["name"] == "instance_watcher").unwrap()
                ["last_run"];
        passes.extend(run["number"].as_u64().zip(run["finished_ms"].as_f64()));
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    let written: i64 = database.query_one(versions, &[&marker]).await.unwrap().get(0);
    report
        .add(format!("VMMs written by idle passes, {} sleds", rack.sleds.len()), written as f64, "")
        .target(AtMost(0.0));
    Samples(passes.into_values().skip(1).collect()).median()
}

async fn time(
    rack: &mut Deployment,
    sleds: usize,
    ids: &mut Vec<String>,
    report: &mut Report,
) -> Timings {
    let began = Instant::now();
    rack.grow_to(sleds, Sleds::Hosted, None).await;
    eprintln!("bench:   {sleds} sleds are up, after {:.0?}", began.elapsed());
    let (api, count) = (&rack.api, sleds * PER_SLED - ids.len());
    ids.extend(api.create(&format!("of{sleds}-"), count, true).await);
    eprintln!("bench:   {} instances are made, after {:.0?}", ids.len(), began.elapsed());
    api.until("/v1/utilization", |it| it["provisioned"]["cpus"] == ids.len()).await;

    let (mut calls, mut page) = (<[Samples; 3]>::default(), Value::Null);
    for _ in 0..400 {
        let id = ids.choose(&mut rand::rng()).unwrap();
        api.stop(id).await;
        tokio::time::sleep(PAUSE).await;
        calls[0].time(api.start(id).await);
        let list = match page["next_page"].as_str() {
            Some(token) => format!("/v1/instances?page_token={token}"),
            None => "/v1/instances?project=demo".to_owned(),
        };
        let view = format!("/v1/instances/{}", ids.choose(&mut rand::rng()).unwrap());
        for (samples, path) in calls[1..].iter_mut().zip([view, list]) {
            tokio::time::sleep(PAUSE).await;
            let began = Instant::now();
            page = api.get(&path).await;
            samples.time(began.elapsed());
        }
    }
    Timings { calls: calls.map(Samples::median), watcher_ms: watcher_ms(rack, report).await }
}

pub(crate) async fn measure(report: &mut Report, shrink: usize) {
    let (mut rack, mut ids) = (Deployment::start().await, Vec::new());
    let small = time(&mut rack, 100 / shrink, &mut ids, report).await;
    report
        .add(format!("watcher pass, {} instances", ids.len()), small.watcher_ms, "ms")
        .target(AtMost(500.0));
    let large = time(&mut rack, 1000 / shrink, &mut ids, report).await;
    let (count, baseline) = (ids.len(), "at a tenth of the size");
    for (name, (small, large)) in
        ["start", "view", "list page"].into_iter().zip(small.calls.into_iter().zip(large.calls))
    {
        report
            .add(format!("{name}, {count} instances"), large, "ms")
            .against(baseline, small)
            .target(AtMost(1.5));
    }
    report
        .add(format!("watcher pass, {count} instances"), large.watcher_ms, "ms")
        .against(baseline, small.watcher_ms)
        .target(AtMost(12.0));
    report
        .add(format!("Nexus's peak memory, {count} instances"), rack.nexus_memory("VmHWM"), "MiB")
        .target(AtMost(200.0));
    rack.assert_sound().await;
}
