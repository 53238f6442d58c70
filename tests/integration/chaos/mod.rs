//! Random operations under random faults, on real processes. `docs/failures.md` describes the run.
//!
//! The seed fixes what each client and the fault injector choose. How those interleave is left
//! to the machine, so a seed gives a like run and not the same one.

mod client;
mod faults;
mod wire;

use crate::harness::disks::assert_sled_is_bare;
use crate::harness::{Api, DevRack, musher_binary};
use client::Client;
use faults::Servers;
use musher_api::external::Check;
use musher_sled_agent_sim::{GuestView, SimHypervisor};
use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde_json::Value;
use std::collections::BTreeMap;
use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

const CLIENTS: u64 = 5;
const CONVERGENCE: Duration = Duration::from_secs(60);
const WATCH_PERIOD: Duration = Duration::from_millis(10);

/// How often each thing has happened.
#[derive(Clone, Default)]
struct Counts(Arc<Mutex<BTreeMap<String, u64>>>);

impl Counts {
    fn add(&self, what: impl ToString) {
        *self.0.lock().entry(what.to_string()).or_default() += 1;
    }

    fn total(&self) -> u64 {
        self.0.lock().values().sum()
    }
}

impl std::fmt::Display for Counts {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let each: Vec<_> =
            self.0.lock().iter().map(|(what, count)| format!("{what} {count}")).collect();
        write!(f, "{} ({})", self.total(), each.join(", "))
    }
}

/// Past the test runner, which swallows what a passing test prints.
fn say(line: String) {
    std::io::stderr().write_all(format!("chaos: {line}\n").as_bytes()).unwrap();
}

fn setting<T: std::str::FromStr>(name: &str, default: T) -> T {
    let parse =
        |text: String| text.parse().unwrap_or_else(|_| panic!("{name}: {text:?} is not a number"));
    std::env::var(name).map_or(default, parse)
}

fn guests(sleds: &[PathBuf]) -> Vec<GuestView> {
    sleds.iter().flat_map(|dir| SimHypervisor::observe(dir).unwrap()).collect()
}

/// Two VMMs of one instance that both execute. Sleds are read one after another, so a pair counts
/// only if a second look shows it too: then the two overlapped.
fn doubled(sleds: &[PathBuf]) -> Option<[GuestView; 2]> {
    let executing =
        || guests(sleds).into_iter().filter(|guest| guest.executing).collect::<Vec<_>>();
    let mut first = executing();
    first.sort_by_key(|guest| guest.instance_id);
    let pair = first.windows(2).find(|pair| pair[0].instance_id == pair[1].instance_id)?;
    let again = executing();
    pair.iter()
        .all(|it| again.iter().any(|guest| guest.vmm_id == it.vmm_id))
        .then(|| [pair[0].clone(), pair[1].clone()])
}

async fn watch_for_two_copies(sleds: &[PathBuf]) {
    loop {
        assert!(
            doubled(sleds).inspect(|pair| say(format!("{pair:?}"))).is_none(),
            "an instance runs twice"
        );
        tokio::time::sleep(WATCH_PERIOD).await;
    }
}

/// What is not yet as it should be.
async fn discrepancy(api: &Api, clients: &[Client], sleds: &[PathBuf]) -> Result<(), String> {
    let get = async |path: &str| match api.http.get(format!("{}{path}", api.url)).send().await {
        Ok(response) if response.status() == 200 => {
            response.json::<Value>().await.map_err(|error| error.to_string())
        }
        other => Err(format!("{path}: {other:?}")),
    };
    let list =
        async |path: &str| get(path).await.map(|page| page["items"].as_array().unwrap().clone());
    for state in ["running", "unwinding", "stuck"] {
        if let Some(saga) = list(&format!("/musher/v1/sagas?state={state}")).await?.first() {
            return Err(format!("a saga is not done: {saga}"));
        }
    }
    let mut objects = Vec::new();
    for kind in client::KINDS {
        objects.extend(list(&format!("/v1/{kind}?project=demo&limit=10000")).await?);
    }
    clients.iter().try_for_each(|client| client.compare(&objects))?;
    let mut running: Vec<_> = objects
        .iter()
        .filter(|it| it["run_state"] == "running")
        .map(|it| it["id"].as_str().unwrap().to_owned())
        .collect();
    let mut live: Vec<_> = guests(sleds)
        .iter()
        .map(|guest| {
            format!("{}{}", guest.instance_id, if guest.executing { "" } else { " paused" })
        })
        .collect();
    running.sort();
    live.sort();
    if running != live {
        return Err(format!("the running instances are {running:?}, but the sleds have {live:?}"));
    }
    let check: Check = serde_json::from_value(get("/musher/v1/check").await?).unwrap();
    if check.violations.is_empty() && check.unchecked_sleds.is_empty() {
        Ok(())
    } else {
        Err(format!("{check:?}"))
    }
}

async fn converge(api: &Api, clients: &[Client], sleds: &[PathBuf], since: Instant) {
    while let Err(discrepancy) = discrepancy(api, clients, sleds).await {
        assert!(
            since.elapsed() < CONVERGENCE,
            "no convergence within {CONVERGENCE:?}: {discrepancy}"
        );
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn random_operations_under_random_faults_lose_nothing_and_converge() {
    let (seed, minutes) =
        (setting("MUSHER_CHAOS_SEED", 1_u64), setting("MUSHER_CHAOS_MINUTES", 0.25));
    // It is kept if the run fails.
    let dir = tempfile::Builder::new().prefix("musher-chaos-").tempdir().unwrap().keep();
    say(format!("seed {seed}, for {minutes} minutes, in {}", dir.display()));
    let mut rack =
        DevRack::start(&musher_binary(), &dir, None, &["--nexus", "3", "--sleds", "3"]).await;
    let (apis, sleds) = (
        [0, 1, 2].map(|index| rack.api(index)),
        [0, 1, 2].map(|index| dir.join(format!("sled-{index}"))),
    );
    apis[0].project_create("demo").await.unwrap();
    let (operations, faults, messages) = (Counts::default(), Counts::default(), Counts::default());
    let rng = |stream: u64| StdRng::seed_from_u64(seed ^ stream << 56);
    let servers = Servers::take_over(&rack, &dir, rng(0), &messages).await;
    let mut clients: Vec<_> = (0..CLIENTS)
        .map(|index| Client::new(index, rng(index + 2), &apis, &servers.sims(), &operations))
        .collect();

    let run = async {
        let end = Instant::now() + Duration::from_secs_f64(minutes * 60.0);
        let work =
            futures::future::join_all(clients.iter_mut().map(|client| client.work_until(end)));
        let ((), _) = tokio::join!(servers.inflict_until(end, rng(1), &faults), work);
        converge(&apis[0], &clients, &sleds, end).await;
        say(format!(
            "seed {seed}: converged {:.1} s after the last fault",
            end.elapsed().as_secs_f32()
        ));

        // Whatever is left must still be usable, and must go without a trace.
        apis[0].delete_everything().await;
        converge(&apis[0], &[], &sleds, Instant::now()).await;
        for sled in &sleds {
            assert_sled_is_bare(sled).await;
        }
        assert_eq!((apis[0].provisioned().await, apis[0].storage_used().await), ((0, 0), 0));
    };
    tokio::select! {
        () = run => {}
        () = watch_for_two_copies(&sleds) => {}
    }
    say(format!("seed {seed}: operations {operations}"));
    say(format!("seed {seed}: faults {faults}"));
    say(format!("seed {seed}: messages {messages}"));
    assert!(operations.total() > 0 && faults.total() > 0);
    assert!(rack.stop(nix::sys::signal::Signal::SIGTERM).success());
    std::fs::remove_dir_all(dir).unwrap();
    say(format!("seed {seed}: no violation"));
}

#[test]
fn the_watcher_sees_a_second_copy_unless_that_is_paused() {
    let (dirs, instance) = ([(); 2].map(|()| tempfile::tempdir().unwrap()), uuid::Uuid::new_v4());
    for (other, is_seen) in [("sent", false), ("running", true)] {
        for (dir, state) in dirs.iter().zip(["running", other]) {
            let guest = serde_json::json!({ "vmm_id": uuid::Uuid::new_v4(), "instance_id": instance, "state": state, "hung": false });
            std::fs::create_dir_all(dir.path().join("sim-guests")).unwrap();
            std::fs::write(dir.path().join("sim-guests/guest"), guest.to_string()).unwrap();
        }
        assert_eq!(doubled(&dirs.each_ref().map(|dir| dir.path().to_owned())).is_some(), is_seen);
    }
}

#[tokio::test]
async fn a_simulator_that_was_killed_while_saving_its_guests_takes_them_over() {
    let dir = tempfile::tempdir().unwrap();
    let saved = dir.path().join("sim-guests");
    std::fs::create_dir(&saved).unwrap();
    for id in std::iter::repeat_with(uuid::Uuid::new_v4).take(32) {
        let guest = serde_json::json!({ "vmm_id": id, "instance_id": id, "state": "running", "hung": false });
        std::fs::write(saved.join(id.to_string()), guest.to_string()).unwrap();
        std::fs::write(saved.join(format!("{id}.new")), "{").unwrap();
    }
    SimHypervisor::open(dir.path(), std::net::Ipv4Addr::LOCALHOST.into()).unwrap();
    assert_eq!(guests(&[dir.path().to_owned()]).len(), 32);
}
