//! Every saga under every fault at every step, and sagas that change hands.

use crate::harness::disks::{MIB, attached, blank, created, importing};
use crate::harness::{GIB, Rack, Spec, eventually, refusal};
use crate::instances::start_point;
use musher_api::external::{Saga, SagaState};
use musher_sagas::SagaKind;
use musher_sagas::intercept::{Moment, Phase, Point, Verdict};
use oxide::ClientDisksExt;
use oxide::types::InstanceState::{self, Failed, Running, Stopped};
use strum::IntoEnumIterator;
use uuid::Uuid;

/// A way to set a saga off on the instance, disk or snapshot `web`.
#[derive(Clone, Copy, Debug)]
enum Scenario {
    Create,
    CreateAndStart,
    CreateWithDisks,
    Start,
    Restart,
    Update,
    Delete,
    Migrate,
    Disk,
    Snapshot,
    Finalize,
}

/// A new saga does not compile until it has a scenario here.
fn scenarios(kind: SagaKind) -> &'static [Scenario] {
    match kind {
        SagaKind::InstanceCreate => {
            &[Scenario::Create, Scenario::CreateAndStart, Scenario::CreateWithDisks]
        }
        SagaKind::InstanceMigrate => &[Scenario::Migrate],
        SagaKind::DiskCreate => &[Scenario::Disk],
        SagaKind::SnapshotCreate => &[Scenario::Snapshot, Scenario::Finalize],
        SagaKind::InstanceStart => &[Scenario::Start, Scenario::Restart],
        SagaKind::InstanceUpdate => &[Scenario::Update],
        SagaKind::InstanceDelete => &[Scenario::Delete],
    }
}

/// What becomes of the instance; `None` if it does not exist. A disk or snapshot that exists
/// counts as stopped.
struct Outcomes {
    done: Option<InstanceState>,
    undone: Option<InstanceState>,
    /// The step whose effect, once it has taken place, is not undone.
    point_of_no_return: Option<&'static str>,
}

impl Scenario {
    fn outcomes(self) -> Outcomes {
        let (done, undone, point_of_no_return) = match self {
            Self::Create | Self::Disk | Self::Snapshot | Self::Finalize => {
                (Some(Stopped), None, None)
            }
            Self::CreateAndStart | Self::CreateWithDisks => (Some(Running), None, Some("register")),
            Self::Start => (Some(Running), Some(Stopped), Some("register")),
            Self::Migrate => (Some(Running), Some(Running), Some("register")),
            Self::Restart => (Some(Running), Some(Failed), Some("register")),
            // If it fails, `instance_updater` runs it again.
            Self::Update => (Some(Failed), Some(Failed), None),
            Self::Delete => (None, Some(Stopped), Some("delete_record")),
        };
        Outcomes { done, undone, point_of_no_return }
    }

    /// Whether the saga halts before it has a row, and so is not resumed.
    fn is_unrecorded(self, cues: &[(Point, Verdict)]) -> bool {
        let [(Point { step, moment, .. }, Verdict::Halt)] = *cues else { return false };
        match self {
            Self::Start | Self::Restart => {
                step == "guard_vmm" || (step, moment) == ("place", Moment::Before)
            }
            other => matches!(other, Self::Update),
        }
    }

    /// Says whether its user was told of success, if it has a user.
    async fn set_off(self, rack: &Rack) -> Option<bool> {
        match self {
            Self::Create => Some(rack.try_create("web", |body| body.start(false)).await.is_ok()),
            Self::CreateAndStart => Some(rack.try_create("web", |body| body).await.is_ok()),
            Self::CreateWithDisks => {
                rack.disk_create("old", MIB, blank()).await.unwrap();
                let disks = vec![attached("old"), created("new", MIB, blank())];
                Some(rack.try_create("web", |body| body.disks(disks)).await.is_ok())
            }
            Self::Migrate => {
                Some(rack.migrate(rack.running("web").await, serde_json::json!({})).await.0 == 202)
            }
            Self::Disk => Some(rack.disk_create("web", MIB, blank()).await.is_ok()),
            Self::Snapshot => {
                rack.disk_create("old", MIB, blank()).await.unwrap();
                Some(rack.snapshot_create("web", "old").await.is_ok())
            }
            Self::Finalize => {
                rack.disk_create("old", MIB, importing()).await.unwrap();
                let finalize = rack.sdk.disk_finalize_import().project("demo").disk("old");
                Some(
                    finalize
                        .body_map(|body| body.snapshot_name(Some("web".parse().unwrap())))
                        .send()
                        .await
                        .is_ok(),
                )
            }
            Self::Start => Some(rack.start(rack.stopped("web").await).await.is_ok()),
            Self::Delete => Some(rack.delete(rack.stopped("web").await).await.is_ok()),
            Self::Update => {
                let id = rack.running("web").await;
                rack.sleds[0].act(id, "forget").await;
                refusal(rack.reboot(id).await);
                None
            }
            Self::Restart => {
                let id = rack.stopped("web").await;
                let fail = "state = 'failed', intent = 'running', restart_count = 9, time_restart_due = now()";
                rack.db.execute(&format!("UPDATE instance SET {fail} WHERE id = '{id}'")).await;
                rack.run_task("instance_reincarnation").await;
                None
            }
        }
    }

    /// Runs the saga with `cues`, and checks that it comes to `expected` and leaks nothing.
    async fn play(
        self,
        rack: &mut Rack,
        cues: &[(Point, Verdict)],
        expected: Option<InstanceState>,
    ) {
        eprintln!("{self:?} with {cues:?}");
        cues.iter().for_each(|(point, verdict)| rack.script.cue(*point, *verdict));
        let undisturbed = cues.iter().all(|(_, verdict)| *verdict == Verdict::Repeat);
        assert!(self.set_off(rack).await.is_none_or(|succeeded| succeeded == undisturbed));
        if cues.iter().any(|(_, verdict)| matches!(verdict, Verdict::Halt | Verdict::SaveAndHalt)) {
            let unfinished = "saga WHERE state IN ('running', 'unwinding')";
            let recorded = i64::from(!self.is_unrecorded(cues));
            eventually("no earlier saga is left", async || {
                rack.db.count(unfinished).await == recorded
            })
            .await;
            rack.restart_nexus().await;
        }
        rack.sagas_finished().await;
        assert_eq!(rack.script.unused(), []);
        // A saga that nothing made fail must get there by itself, with no task to cover for it.
        if cues.iter().any(|(_, verdict)| matches!(verdict, Verdict::Fail | Verdict::Panic)) {
            rack.run_task("instance_watcher").await;
            rack.run_task("instance_updater").await;
        }
        // The record is written with the saga, and no undo precedes the first step. In every other
        // case the reaper must not run yet, or it would cover for an undo that does not work.
        if matches!(cues, [(Point { step: "guard_record", .. }, Verdict::Fail | Verdict::Panic)]) {
            rack.run_task("abandoned_vmm_reaper").await;
        }

        let kind = match self {
            Self::Disk => "disks",
            Self::Snapshot | Self::Finalize => "snapshots",
            _ => "instances",
        };
        let found =
            rack.send(reqwest::Method::GET, &format!("/v1/{kind}/web?project=demo"), "").await.1;
        let found: Option<Uuid> = found["id"].as_str().map(|id| id.parse().unwrap());
        if kind != "instances" {
            // With no undo before it, a failure of the first step leaves the volume to be made anyway.
            let is_covered = !matches!(
                cues,
                [(Point { step: "guard_record", .. }, Verdict::Fail | Verdict::Panic)]
            );
            assert_eq!(found.is_some(), expected.is_some() || !is_covered);
            assert!(
                !is_covered
                    || rack.db.count("volume WHERE state <> 'ready' AND NOT doomed").await == 0
            );
            rack.delete_everything().await;
            return rack.assert_no_volumes().await;
        }
        if let Self::CreateWithDisks = self {
            assert_eq!(rack.storage_used().await, if expected.is_some() { 2 * MIB } else { MIB });
        }
        assert_eq!(found.is_some(), expected.is_some());
        if let Some((id, state)) = found.zip(expected) {
            rack.wait(id, state).await;
            let running = usize::from(state == Running);
            assert_eq!(rack.provisioned().await, (2 * running as i64, GIB * running as u64));
            assert_eq!(rack.sleds.iter().flat_map(|sled| sled.executing()).count(), running);
            rack.discard(id).await;
        }
        rack.assert_nothing_held().await;
        rack.delete_everything().await;
        rack.assert_no_volumes().await;
    }
}

/// Runs each step twice; fails each before and after its effect, with every undo run twice; and
/// restarts the executor at each point of each action and each undo.
async fn put_through_its_paces(saga: SagaKind, scenario: Scenario) {
    use {Moment::*, Phase::*};
    let sleds = if saga == SagaKind::InstanceMigrate { 2 } else { 1 };
    let (mut rack, outcomes) =
        (Rack::with(Spec { sleds, ..Spec::default() }).await, scenario.outcomes());
    scenario.play(&mut rack, &[], outcomes.done).await;
    let listed = rack
        .items::<Saga>("/musher/v1/sagas")
        .await
        .into_iter()
        .find(|it| it.name == <&str>::from(saga));
    let steps: Vec<&'static str> =
        listed.unwrap().steps.into_iter().map(|step| &*step.leak()).collect();
    let at = |step, phase, moment| Point { saga, step, phase, moment };
    let twice = |steps: &[&'static str], phase| -> Vec<_> {
        steps.iter().map(|step| (at(*step, phase, After), Verdict::Repeat)).collect()
    };
    scenario.play(&mut rack, &twice(&steps, Action), outcomes.done).await;

    let no_return = steps.iter().position(|step| Some(*step) == outcomes.point_of_no_return);
    for (index, step) in steps.iter().enumerate() {
        for (moment, verdict) in
            [(Before, Verdict::Fail), (After, Verdict::Fail), (Before, Verdict::Panic)]
        {
            let too_late = no_return.is_some_and(|last| (index, moment == After) > (last, false));
            let cues =
                [twice(&steps[..index], Undo), vec![(at(step, Action, moment), verdict)]].concat();
            scenario
                .play(&mut rack, &cues, if too_late { outcomes.done } else { outcomes.undone })
                .await;
        }
        for moment in [Before, After] {
            let cues = [(at(step, Action, moment), Verdict::Halt)];
            // A restart that is due, and an update, are found again by their tasks.
            let is_lost = matches!(scenario, Scenario::Start) && scenario.is_unrecorded(&cues);
            scenario
                .play(&mut rack, &cues, if is_lost { outcomes.undone } else { outcomes.done })
                .await;
            if matches!(saga, SagaKind::InstanceStart | SagaKind::InstanceUpdate) {
                scenario.play(&mut rack, &[(cues[0].0, Verdict::SaveAndHalt)], outcomes.done).await;
            }
        }
    }

    let last = no_return.unwrap_or(steps.len() - 1);
    let fail = (at(steps[last], Action, Before), Verdict::Fail);
    for step in &steps[..last] {
        for moment in [Before, After] {
            let cues = [fail, (at(step, Undo, moment), Verdict::Halt)];
            scenario.play(&mut rack, &cues, outcomes.undone).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_saga_survives_every_fault_at_every_step() {
    let all = SagaKind::iter()
        .flat_map(|kind| scenarios(kind).iter().map(move |scenario| (kind, *scenario)));
    futures::future::join_all(all.map(|(kind, scenario)| put_through_its_paces(kind, scenario)))
        .await;
}

async fn halted_start(rack: &Rack, name: &str) -> Uuid {
    let id = rack.stopped(name).await;
    rack.script.cue(start_point("register", Moment::Before), Verdict::SaveAndHalt);
    refusal(rack.start(id).await).assert_is(503, "interrupted");
    id
}

#[tokio::test]
async fn a_saga_that_cannot_be_resumed_is_flagged_and_holds_up_no_other() {
    let mut rack = Rack::new().await;
    let mut damaged = Vec::new();
    for (index, damage) in [
        "params = '{\"saga\": \"from_the_future\"}'",
        "steps = '[\"renamed\"]'",
        "log = '7'",
        "log = log || log",
        "log = log - 0 - 0",
    ]
    .iter()
    .enumerate()
    {
        let id = halted_start(&rack, &format!("damaged-{index}")).await;
        rack.db
            .execute(&format!(
                "UPDATE saga SET {damage} WHERE subject_id = '{id}' AND state = 'running'"
            ))
            .await;
        damaged.push(id);
    }
    let sound = halted_start(&rack, "sound").await;
    let running: Vec<Saga> = rack.items("/musher/v1/sagas?state=running").await;
    let listed = running.iter().find(|saga| saga.subject_id == sound).unwrap();
    assert_eq!((running.len(), listed.owner, listed.steps_done), (6, rack.config.id, 2));

    rack.restart_nexus().await;
    rack.wait(sound, Running).await;
    rack.sagas_finished().await;
    let stuck: Vec<Saga> = rack.items("/musher/v1/sagas?state=stuck").await;
    assert_eq!(stuck.len(), 5);
    assert!(
        stuck.iter().all(|saga| saga.error.as_ref().unwrap().contains("cannot be resumed")),
        "{stuck:#?}"
    );

    // Nor are their instances left stuck.
    rack.run_task("abandoned_vmm_reaper").await;
    assert_eq!((rack.provisioned().await, rack.violations().await), ((2, GIB), vec![]));
    for id in damaged {
        assert!(rack.event(id, "start_failed").await.contains("stuck"));
        rack.start(id).await.unwrap();
        rack.wait(id, Running).await;
    }
}

#[tokio::test]
async fn a_saga_that_is_resumed_late_does_not_undo_what_its_user_has_asked_since() {
    let rack = Rack::new().await;
    let delete_point =
        Point { saga: SagaKind::InstanceDelete, ..start_point("delete_record", Moment::Before) };
    let (started, deleted) = (rack.stopped("started").await, rack.stopped("deleted").await);
    rack.script.cue(start_point("place", Moment::Before), Verdict::SaveAndHalt);
    refusal(rack.start(started).await).assert_is(503, "interrupted");
    rack.stop(started).await.unwrap();
    rack.script.cue(delete_point, Verdict::Halt);
    refusal(rack.delete(deleted).await).assert_is(503, "interrupted");
    rack.start(deleted).await.unwrap();
    rack.force_stop(deleted).await;
    rack.wait(deleted, Stopped).await;

    assert_eq!(rack.run_task("saga_recovery").await.counts["resumed"], 2);
    rack.assert_nothing_held().await;
    assert_eq!((rack.state(started).await, rack.state(deleted).await), (Stopped, Stopped));
}

#[tokio::test]
async fn a_create_whose_undo_fails_is_flagged_and_its_name_is_freed() {
    let rack = Rack::new().await;
    for (step, phase) in [("finish", Phase::Action), ("guard_record", Phase::Undo)] {
        rack.script.cue(
            Point { saga: SagaKind::InstanceCreate, step, phase, moment: Moment::Before },
            Verdict::Fail,
        );
    }
    assert_eq!(refusal(rack.try_create("web", |body| body.start(false)).await).status, 500);
    let saga = rack.items::<Saga>("/musher/v1/sagas").await.remove(0);
    assert!(saga.state == SagaState::Stuck && saga.error.unwrap().contains("could not be undone"));
    rack.run_task("abandoned_vmm_reaper").await;
    rack.stopped("web").await;
}

#[tokio::test]
async fn a_saga_is_adopted_only_once_its_lease_ends_and_its_former_owner_is_fenced() {
    let rack = Rack::new().await;
    let (_server, second) = rack.another_nexus().await;
    let id = rack.stopped("web").await;
    let mut pause = rack.script.pause_at(start_point("place", Moment::Before));
    let (first_answer, ()) = tokio::join!(rack.start(id), async {
        pause.reached().await;
        assert!(second.run_task("saga_recovery").await.counts.is_empty());
        eventually("the saga is adopted", async || {
            rack.datastore.lease_renew(rack.config.id, std::time::Duration::ZERO).await.unwrap();
            second.run_task("saga_recovery").await;
            rack.db.count(&format!("saga WHERE owner_id <> '{}'", rack.config.id)).await == 1
        })
        .await;
        second.wait(id, Running).await;
        rack.sagas_finished().await;
        pause.release(Verdict::Proceed);
    });
    refusal(first_answer).assert_is(503, "interrupted");
    assert_eq!(rack.db.count("saga WHERE error IS NOT NULL OR state <> 'done'").await, 0);
    assert_eq!((rack.state(id).await, rack.db.count("vmm").await), (Running, 1));
}

#[tokio::test]
async fn sagas_are_listed_newest_first_whatever_their_states_and_across_pages() {
    let rack = Rack::new().await;
    let mut ids = Vec::new();
    for name in ["a", "b", "c", "d", "e"] {
        ids.insert(0, rack.stopped(name).await);
    }
    rack.db
        .execute(&format!("UPDATE saga SET state = 'stuck' WHERE subject_id = '{}'", ids[2]))
        .await;
    let (mut listed, mut query) = (Vec::new(), String::new());
    loop {
        let page: dropshot::ResultsPage<Saga> =
            rack.get(&format!("/musher/v1/sagas?limit=2{query}")).await;
        listed.extend(page.items.iter().map(|saga| saga.subject_id));
        let Some(token) = page.next_page else { break };
        query = format!("&page_token={token}");
    }
    assert_eq!(listed, ids);
}
