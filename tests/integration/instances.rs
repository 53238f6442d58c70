//! An instance's life when nothing goes wrong.

use crate::harness::{GIB, Rack, Spec, eventually, refusal};
use futures::TryStreamExt;
use futures::future::join_all;
use musher_sagas::SagaKind;
use musher_sagas::intercept::{Moment, Phase, Point, Verdict};
use oxide::types::{self, InstanceAutoRestartPolicy as Policy, InstanceState::*};
use oxide::{
    ClientCurrentUserExt, ClientInstancesExt, ClientProjectsExt, ClientSystemHardwareExt,
    ClientSystemStatusExt,
};
use reqwest::Method;
use serde_json::{Value, json};
use uuid::Uuid;

pub(crate) fn start_point(step: &'static str, moment: Moment) -> Point {
    Point { saga: SagaKind::InstanceStart, step, phase: Phase::Action, moment }
}

async fn update(
    rack: &Rack,
    id: Uuid,
    ncpus: u16,
    policy: Option<Policy>,
) -> Result<oxide::ResponseValue<types::Instance>, oxide::Error<types::Error>> {
    let body =
        types::InstanceUpdate::builder().ncpus(ncpus).memory(GIB).auto_restart_policy(policy);
    let body = body.boot_disk(None).cpu_platform(None).enable_jumbo_frames(false);
    rack.sdk.instance_update().instance(id).body(body).send().await
}

#[tokio::test]
async fn the_sdk_takes_an_instance_through_its_whole_life() {
    for serializable in [false, true] {
        let rack = Rack::with(Spec { periodic: true, serializable, ..Spec::default() }).await;
        let config =
            oxide::ClientConfig::default().with_host_and_token(&rack.url, rack.token.expose());
        let sdk = oxide::Client::new_authenticated_config(&config).unwrap();
        assert_eq!(sdk.ping().send().await.unwrap().status, types::PingStatus::Ok);
        assert_eq!(sdk.current_user_view().send().await.unwrap().silo_name.as_str(), "default");

        let created =
            rack.try_create("web", |body| body.user_data("I2Nsb3VkLWNvbmZpZw==")).await.unwrap();
        let id = created.id;
        assert_eq!((*created.ncpus, *created.memory, created.hostname.as_str()), (2, GIB, "guest"));
        assert!(created.auto_restart_enabled && created.auto_restart_policy.is_none());
        assert_eq!(rack.db.count("instance WHERE user_data = '#cloud-config'").await, 1);
        assert_eq!(rack.db.count("saga WHERE params::TEXT LIKE '%I2Nsb3Vk%'").await, 0);
        rack.wait(id, Running).await;
        assert_eq!(
            sdk.instance_view().project("demo").instance("web").send().await.unwrap().id,
            id
        );
        assert_eq!((rack.provisioned().await, rack.sleds[0].guests().await), ((2, GIB), vec![id]));
        let on_sled =
            sdk.sled_instance_list().sled_id(*rack.sleds[0].id.as_uuid()).send().await.unwrap();
        let seen: Vec<_> =
            on_sled.items.iter().map(|it| (it.id, it.project_name.as_str(), it.state)).collect();
        assert_eq!(seen, [(id, "demo", Running)]);

        rack.reboot(id).await.unwrap();
        rack.wait(id, Running).await;
        rack.stop(id).await.unwrap();
        rack.wait(id, Stopped).await;
        rack.assert_nothing_held().await;
        assert_eq!(rack.placement(id).await.vmm_id, None);

        assert_eq!(*update(&rack, id, 4, None).await.unwrap().ncpus, 4);
        rack.start(id).await.unwrap();
        rack.wait(id, Running).await;
        assert_eq!(rack.provisioned().await, (4, GIB));
        rack.stop(id).await.unwrap();
        rack.wait(id, Stopped).await;
        let kinds: Vec<_> = rack.events(id).await.into_iter().map(|event| event.kind).collect();
        assert_eq!(kinds[..3], ["created", "starting", "running"]);
        assert_eq!(
            kinds[kinds.len() - 5..],
            ["updated", "starting", "running", "stop_requested", "stopped"]
        );

        rack.delete(id).await.unwrap();
        assert_eq!(refusal(sdk.instance_view().instance(id).send().await).code, "ObjectNotFound");
        assert!(sdk.instance_list().project("demo").send().await.unwrap().items.is_empty());
        sdk.project_delete().project("demo").send().await.unwrap();
        rack.assert_nothing_held().await;
    }
}

#[tokio::test]
async fn each_passing_state_allows_what_it_should() {
    let rack = Rack::new().await;
    let (sled, id) = (&rack.sleds[0], rack.stopped("web").await);
    sled.control(Method::PUT, "stepping", json!({"manual": true})).await;
    let guest_is = async |state: &str| {
        let is = async || sled.sim().get::<Value>("/sim/vmms").await[0]["state"] == state;
        eventually("the guest has its order", is).await;
    };
    assert_eq!(rack.stop(id).await.unwrap().run_state, Stopped);
    refusal(rack.reboot(id).await).assert_is(409, "is stopped");

    assert_eq!(rack.start(id).await.unwrap().run_state, Starting);
    assert_eq!(rack.start(id).await.unwrap().run_state, Starting);
    guest_is("starting").await;
    sled.act(id, "step").await;
    rack.wait(id, Running).await;
    assert_eq!(rack.start(id).await.unwrap().run_state, Running);
    refusal(rack.delete(id).await).assert_is(400, "is running");
    assert_eq!(refusal(update(&rack, id, 4, None).await).code, "Conflict");
    assert!(!update(&rack, id, 2, Some(Policy::Never)).await.unwrap().auto_restart_enabled);

    assert_eq!(rack.reboot(id).await.unwrap().run_state, Rebooting);
    guest_is("rebooting").await;
    sled.act(id, "step").await;
    rack.wait(id, Running).await;

    assert_eq!(rack.stop(id).await.unwrap().run_state, Stopping);
    assert_eq!(rack.stop(id).await.unwrap().run_state, Stopping);
    refusal(rack.start(id).await).assert_is(409, "is stopping");
    refusal(rack.delete(id).await).assert_is(400, "is stopping");
    guest_is("stopping").await;
    sled.act(id, "step").await;
    rack.wait(id, Stopped).await;
    assert_eq!(rack.db.count("vmm").await, 1);
    rack.assert_nothing_held().await;
}

#[tokio::test]
async fn a_name_is_unique_in_its_project_until_the_instance_is_deleted() {
    let rack = Rack::new().await;
    let attempts = join_all((0..8).map(|_| rack.try_create("web", |body| body.start(false)))).await;
    let (mut won, lost): (Vec<_>, Vec<_>) = attempts.into_iter().partition(Result::is_ok);
    assert_eq!(won.len(), 1);
    assert!(lost.into_iter().all(|attempt| refusal(attempt).code == "ObjectAlreadyExists"));
    let id = won.remove(0).unwrap().id;

    rack.project_create("other").await.unwrap();
    let view = |project: &str| rack.sdk.instance_view().project(project.to_owned());
    refusal(view("other").instance("web").send().await).assert_is(404, "instance \"web\"");
    refusal(view("other").instance(id).send().await).assert_is(404, "instance");
    refusal(view("absent").instance("web").send().await).assert_is(404, "project \"absent\"");
    rack.delete(id).await.unwrap();
    assert_ne!(rack.stopped("web").await, id);
}

#[tokio::test]
async fn an_instance_that_cannot_start_is_not_created() {
    let rack = Rack::new().await;
    refusal(rack.try_create("web", |body| body.ncpus(65)).await).assert_is(507, "vCPUs by 1");
    rack.sleds[0].faults(json!({"error_status": 500})).await;
    refusal(rack.try_create("web", |body| body).await).assert_is(500, "answered 500");
    assert_eq!(rack.db.count("instance WHERE time_deleted IS NULL").await, 0);
    rack.sleds[0].faults(json!({})).await;
    rack.assert_nothing_held().await;
    rack.running("web").await;
}

#[tokio::test]
async fn concurrent_starts_of_one_instance_all_succeed_with_one_vmm() {
    let rack = Rack::with(Spec { sleds: 3, ..Spec::default() }).await;
    let id = rack.stopped("web").await;
    for answer in join_all((0..16).map(|_| rack.start(id))).await {
        assert!(matches!(answer.unwrap().run_state, Starting | Running));
    }
    rack.wait(id, Running).await;
    assert_eq!((rack.db.count("vmm").await, rack.provisioned().await), (1, (2, GIB)));
}

#[tokio::test]
async fn a_start_is_not_acknowledged_on_the_strength_of_one_that_is_then_undone() {
    let rack = Rack::new().await;
    let id = rack.stopped("web").await;
    let mut second_to_place = rack.script.pause_at(start_point("place", Moment::Before));
    let mut first_to_register = rack.script.pause_at(start_point("register", Moment::Before));
    let (second, ()) = tokio::join!(rack.start(id), async {
        second_to_place.reached().await;
        let (first, ()) = tokio::join!(rack.start(id), async {
            first_to_register.reached().await;
            second_to_place.release(Verdict::Proceed);
            let lost = "saga WHERE name = 'instance_start' AND state = 'done'";
            eventually("the second has met the first", async || rack.db.count(lost).await == 1)
                .await;
            first_to_register.release(Verdict::Fail);
        });
        assert_eq!(refusal(first).status, 500);
    });
    second.unwrap();
    rack.wait(id, Running).await;
}

#[tokio::test]
async fn a_stop_overtakes_a_start_at_any_point() {
    let rack = Rack::new().await;
    let id = rack.stopped("web").await;
    for step in ["register", "boot"] {
        let mut pause = rack.script.pause_at(start_point(step, Moment::Before));
        let (start, ()) = tokio::join!(rack.start(id), async {
            pause.reached().await;
            rack.stop(id).await.unwrap();
            rack.wait(id, Stopped).await;
            pause.release(Verdict::Proceed);
        });
        assert_eq!(start.unwrap().run_state, Stopped);
        assert_eq!(rack.event(id, "stopped").await, "stopped before it had booted");
        rack.assert_nothing_held().await;
    }
}

#[tokio::test]
async fn wait_answers_when_the_state_comes_the_time_ends_or_the_instance_goes() {
    let rack = Rack::new().await;
    let id = rack.stopped("web").await;
    let wait = async |query: &str| {
        rack.send(Method::GET, &format!("/musher/v1/instances/web/wait?project=demo&{query}"), "")
            .await
    };
    let (status, answer) = wait("state=running&timeout_secs=0").await;
    assert_eq!((status, &answer["reached"]), (200, &json!(false)));
    assert_eq!(answer["instance"]["run_state"], "stopped");
    let ((_, answer), _) = tokio::join!(wait("state=running&timeout_secs=80"), rack.start(id));
    assert_eq!(answer["reached"], true);
    let ((status, _), ()) = tokio::join!(wait("state=failed&timeout_secs=80"), rack.discard(id));
    assert_eq!(status, 404);
}

#[tokio::test]
async fn instances_and_events_come_in_pages() {
    let rack = Rack::new().await;
    let ids = [rack.running("c").await, rack.running("a").await, rack.running("b").await];
    let list = rack
        .sdk
        .instance_list()
        .project("demo")
        .limit(2)
        .sort_by(types::NameOrIdSortMode::NameDescending);
    let names: Vec<_> = list.stream().map_ok(|it| it.name.to_string()).try_collect().await.unwrap();
    assert_eq!(names, ["c", "b", "a"]);
    let list = rack.sdk.sled_instance_list().sled_id(*rack.sleds[0].id.as_uuid()).limit(1);
    let on_sled: Vec<_> = list.stream().map_ok(|it| it.id).try_collect().await.unwrap();
    assert!(on_sled.is_sorted() && on_sled.len() == 3 && ids.iter().all(|id| on_sled.contains(id)));

    // Events at the very same time are still told apart.
    rack.db.execute("UPDATE instance_event SET time = now()").await;
    let (mut query, mut paged) = ("project=demo".to_owned(), Vec::new());
    loop {
        let page: Value = rack.get(&format!("/musher/v1/instances/c/events?limit=1&{query}")).await;
        paged.extend(page["items"].as_array().unwrap().iter().map(|event| event["id"].clone()));
        let Some(token) = page["next_page"].as_str() else { break };
        query = format!("page_token={token}");
    }
    let whole: Vec<_> = rack.events(ids[0]).await.iter().map(|event| json!(event.id)).collect();
    assert_eq!((paged.len(), paged), (3, whole));
}
