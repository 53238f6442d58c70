//! Times ensuring 200 unchanged ZFS datasets, beside asking about each in turn.

#![allow(clippy::unwrap_used, reason = "a benchmark that fails, stops")]

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../integration/harness/site.rs"]
mod site;
#[path = "../integration/harness/skip.rs"]
mod skip;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../integration/harness/zfs.rs"]
mod zfs;

use musher_sled_agent::storage::Zfs;
use musher_sled_agent::storage::backend::Observation;
use std::sync::Arc;
use std::time::Instant;

const DATASETS: usize = 200;
const ROUNDS: usize = 9;

async fn median_ms(mut work: impl AsyncFnMut()) -> f64 {
    let mut times = Vec::new();
    for _ in 0..ROUNDS {
        let began = Instant::now();
        work().await;
        times.push(began.elapsed());
    }
    times.sort();
    times[ROUNDS / 2].as_secs_f64() * 1000.0
}

#[tokio::main]
async fn main() {
    let Some(pool) = zfs::ZfsPool::start("the datasets benchmark") else { return };
    let mut site =
        site::Site::new(Arc::new(Zfs::new(pool.command())), Some(pool.mountpoint("pool"))).await;
    let names: Vec<_> = (0..DATASETS).map(|index| format!("d{index}")).collect();
    names.iter().for_each(|name| _ = site.want(name));
    site.send().await.assert_all_right();

    let ensure = median_ms(async || {
        let report = site.storage.ensure(site.config.clone()).await.unwrap();
        assert!(report.datasets.iter().all(|it| it.ready && it.repaired.is_empty()));
    })
    .await;
    let one_by_one = median_ms(async || {
        for name in &names {
            let survey = site.backend.survey(&[site.place(name)]).await;
            assert!(matches!(survey.observations[..], [Observation::Present(_)]));
        }
    })
    .await;

    if std::env::args().any(|arg| arg == "--json") {
        println!(
            "{}",
            serde_json::json!({"datasets": DATASETS, "ensure_ms": ensure, "one_by_one_ms": one_by_one})
        );
    } else {
        println!("{DATASETS} unchanged ZFS datasets, median of {ROUNDS}");
        println!("  ensuring them all     {ensure:8.1} ms");
        println!(
            "  one query for each    {one_by_one:8.1} ms   {:.1} times as long",
            one_by_one / ensure
        );
    }
}
