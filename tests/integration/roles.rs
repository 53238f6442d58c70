//! Who may call what.

use crate::harness::disks::{MIB, blank};
use crate::harness::{Api, PATIENCE, Rack, Spec, eventually};
use futures::StreamExt;
use musher_common::Token;
use reqwest::Method;
use serde_json::{Value, json};

/// Creates a user, and gives their ID and a client with a token of theirs.
pub(crate) async fn user(rack: &Rack, name: &str, password: Value) -> (String, Api) {
    let body = json!({ "external_id": name, "password": password }).to_string();
    let (status, made) = rack
        .send(Method::POST, "/v1/system/identity-providers/local/users?silo=default", body)
        .await;
    assert_eq!(status, 201, "{made}");
    let (id, token) = (made["id"].as_str().unwrap().to_owned(), Token::random());
    rack.datastore.admin_token_add(&token).await.unwrap();
    rack.db
        .execute(&format!(
            "UPDATE access_token SET user_id = '{id}' WHERE token_hash = sha256('{}')",
            token.expose()
        ))
        .await;
    (id, Api::new(&rack.url, token.expose()))
}

async fn user_with_role(rack: &Rack, name: &str, role: Option<(&str, &str)>) -> Api {
    let (id, api) = user(rack, name, json!({ "mode": "login_disallowed" })).await;
    if let Some((policy_path, role)) = role {
        let mut policy: Value = rack.get(policy_path).await;
        let assignment =
            json!({ "identity_type": "silo_user", "identity_id": id, "role_name": role });
        policy["role_assignments"].as_array_mut().unwrap().push(assignment);
        assert_eq!(rack.send(Method::PUT, policy_path, policy.to_string()).await.0, 200);
    }
    api
}

const PROJECT: &str = "/v1/projects/demo/policy";
const FLEET: &str = "/v1/system/policy";
/// Stands for any answer but 401, 403, 404 and 500.
const LET_IN: u16 = 0;

/// What these get: nobody, a stranger, a project's viewer, a fleet viewer, a project's collaborator,
/// a fleet collaborator, a project's owner.
const EXPECTED: &[([u16; 7], &str)] = &[
    ([LET_IN; 7], "ping login_local device_auth_request device_access_token device_auth_verify health readiness"),
    (
        [401, LET_IN, LET_IN, LET_IN, LET_IN, LET_IN, LET_IN],
        "logout device_auth_confirm current_user_view current_user_access_token_list current_user_ssh_key_list
         current_user_ssh_key_create project_list user_list utilization_view network_view",
    ),
    // These are given the administrator's token and key, and the administrator.
    ([401, 404, 404, 404, 404, 404, 404], "current_user_access_token_delete current_user_ssh_key_view current_user_ssh_key_delete"),
    (
        [401, 403, 403, 403, 403, 403, 403],
        "local_idp_user_create local_idp_user_delete local_idp_user_set_password system_policy_update audit_list
         join_token_issue join_tokens_revoke time_update",
    ),
    ([401, 403, 403, 403, 403, LET_IN, 403], "project_create network_update"),
    (
        [401, 404, LET_IN, LET_IN, LET_IN, LET_IN, LET_IN],
        "project_view project_policy_view instance_list instance_view instance_access_view instance_event_list
         instance_placement_view instance_record_view instance_wait instance_disk_list instance_serial_console
         instance_ssh_public_key_list instance_network_interface_list instance_network_interface_view
         current_user_role_view disk_list disk_view image_list image_view snapshot_list snapshot_view",
    ),
    (
        [401, 404, 403, 403, LET_IN, LET_IN, LET_IN],
        "instance_create instance_update instance_delete
         instance_start instance_stop instance_reboot instance_force_stop instance_disk_attach instance_disk_detach
         instance_serial_console_stream disk_create disk_delete disk_bulk_write_import disk_bulk_write_import_start
         disk_bulk_write_import_stop disk_finalize_import image_create image_delete snapshot_create snapshot_delete",
    ),
    ([401, 404, 403, 403, 403, 403, LET_IN], "project_update project_delete project_policy_update user_role_set"),
    ([401, 404, 403, 403, 403, LET_IN, 403], "instance_migrate"),
    (
        [401, 403, 403, LET_IN, 403, LET_IN, 403],
        "check saga_list task_list physical_disk_list rack_list sled_list system_policy_view time_view
         metrics scrape_target_list",
    ),
    (
        [401, 404, 404, LET_IN, 404, LET_IN, 404],
        "dataset_list dataset_view physical_disk_view rack_view silo_quotas_view sled_view sled_status_view
         sled_drain_view sled_holding_list sled_instance_list sled_physical_disk_list rack_membership_status
         rack_quorum_view rack_overview sled_metrics",
    ),
    (
        [401, 404, 404, 403, 404, LET_IN, 404],
        "dataset_create dataset_update silo_quotas_update sled_drain sled_key_rotate sled_set_provision_policy
         task_activate rack_secret_rotate",
    ),
    ([401, 404, 404, 403, 404, 403, 404], "dataset_destroy sled_expunge rack_membership_add_sleds rack_membership_abort"),
];

#[tokio::test]
async fn every_route_answers_each_kind_of_caller_as_expected() {
    let rack = Rack::with(Spec { sleds: 3, ..Spec::default() }).await;
    let (instance, disk) =
        (rack.stopped("web").await, rack.disk_create("data", MIB, blank()).await.unwrap().id);
    let snapshot = rack.snapshot_create("snap", "data").await.unwrap().id;
    let image = rack.image_create("base", snapshot).await.unwrap().id;
    let key = json!({ "name": "key", "description": "", "public_key": "ssh-ed25519 AAAAC3Nz" });
    assert_eq!(rack.send(Method::POST, "/v1/me/ssh-keys", key.to_string()).await.0, 201);
    let first =
        async |path: &str| rack.items::<Value>(path).await[0]["id"].as_str().unwrap().to_owned();
    let sled = rack.sleds[0].id;
    let variables = [
        ("{instance}", instance.to_string(), Some("web")),
        ("{disk}", disk.to_string(), Some("data")),
        ("{snapshot}", snapshot.to_string(), Some("snap")),
        ("{image}", image.to_string(), Some("base")),
        ("{interface}", first(&format!("/v1/network-interfaces?instance={instance}")).await, None),
        ("{project}", first("/v1/projects").await, None),
        ("{ssh_key}", first("/v1/me/ssh-keys").await, None),
        ("{token_id}", first("/v1/me/access-tokens").await, None),
        ("{user_id}", first("/v1/users").await, None),
        ("{sled_id}", sled.to_string(), None),
        ("{rack_id}", first("/v1/system/hardware/racks").await, None),
        ("{disk_id}", first("/v1/system/hardware/disks").await, None),
        ("{dataset_id}", first(&format!("/musher/v1/sleds/{sled}/datasets")).await, None),
        ("{silo}", "default".to_owned(), None),
        ("{silo_name}", "default".to_owned(), None),
        ("{name}", "pruner".to_owned(), None),
    ];
    let callers = [
        Api::anonymous(&rack.url),
        user_with_role(&rack, "stranger", None).await,
        user_with_role(&rack, "viewer", Some((PROJECT, "viewer"))).await,
        user_with_role(&rack, "operator", Some((FLEET, "viewer"))).await,
        user_with_role(&rack, "worker", Some((PROJECT, "collaborator"))).await,
        user_with_role(&rack, "manager", Some((FLEET, "collaborator"))).await,
        user_with_role(&rack, "owner", Some((PROJECT, "admin"))).await,
    ];
    assert!(callers[1].items::<Value>("/v1/projects").await.is_empty());
    assert_eq!(callers[2].items::<Value>("/v1/projects").await.len(), 1);

    let openapi: Value =
        serde_json::from_str(include_str!("../../api/openapi/external.json")).unwrap();
    let mut routes = Vec::new();
    for (path, operations) in openapi["paths"].as_object().unwrap() {
        routes.extend(
            operations
                .as_object()
                .unwrap()
                .iter()
                .map(|(method, operation)| (method, path, operation)),
        );
    }
    routes.sort_by_key(|(method, ..)| *method == "delete");
    let mut wrong = Vec::new();
    for (method, template, operation) in routes {
        let name = operation["operationId"].as_str().unwrap();
        let expected =
            EXPECTED.iter().find(|(_, names)| names.split_whitespace().any(|it| it == name));
        let (expected, _) = expected.unwrap_or_else(|| panic!("{name} has no expectation"));
        let takes = |key| {
            operation["parameters"]
                .as_array()
                .is_some_and(|all| all.iter().any(|it| it["name"] == key && it["in"] == "query"))
        };
        let path = |by_name: bool| {
            let mut path = format!("{template}?");
            let mut needs_project =
                (!template.contains('{') && !takes("instance")) || name == "user_role_set";
            for (variable, id, name) in
                variables.iter().filter(|(variable, ..)| template.contains(variable))
            {
                path = path.replace(variable, name.filter(|_| by_name).unwrap_or(id));
                needs_project |= by_name && name.is_some();
            }
            let queries = [
                (takes("project") && needs_project, "project=demo".to_owned()),
                (takes("instance") && !template.contains('{'), format!("instance={instance}")),
                (takes("silo"), "silo=default".to_owned()),
                (name == "instance_wait", "state=stopped&timeout_secs=0".to_owned()),
            ];
            path + &queries
                .into_iter()
                .filter_map(|(applies, query)| applies.then_some(query))
                .collect::<Vec<_>>()
                .join("&")
        };
        let mut was_deleted = false;
        for (index, (caller, expected)) in callers.iter().zip(expected).enumerate() {
            // What has been deleted by its ID has no name any more.
            let is_deleted = method == "delete" && *expected == LET_IN;
            if is_deleted && std::mem::replace(&mut was_deleted, true) {
                continue;
            }
            for path in [path(false), path(true)].into_iter().take(if is_deleted { 1 } else { 2 }) {
                let (status, answer) =
                    caller.send(method.to_uppercase().parse().unwrap(), &path, "{").await;
                if (if [401, 403, 404, 500].contains(&status) { status } else { LET_IN })
                    != *expected
                {
                    wrong.push(format!("caller {index}: {method} {path}: {status} {answer}"));
                }
            }
        }
        if expected[0] == 401 {
            let (method, forger) =
                (method.to_uppercase().parse().unwrap(), Api::new(&rack.url, "wrong"));
            // Its variables are bad too, which must not show.
            assert_eq!(forger.send(method, template, "{").await.1["error_code"], "Unauthorized");
        }
        if name == "instance_start" {
            rack.force_stop(instance).await;
            rack.wait(instance, oxide::types::InstanceState::Stopped).await;
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[tokio::test]
async fn the_fleet_keeps_an_administrator_and_each_changing_call_is_on_record() {
    let rack = Rack::new().await;
    let viewer = user_with_role(&rack, "viewer", Some((PROJECT, "viewer"))).await;
    assert_eq!(
        rack.send(Method::PUT, FLEET, json!({ "role_assignments": [] }).to_string()).await.0,
        400
    );
    let id = rack.stopped("web").await;
    viewer.start(id).await.unwrap_err();
    viewer.view(id).await;
    eventually("the outcomes are recorded", async || {
        rack.db.count("audit_entry WHERE outcome IS NULL").await == 0
    })
    .await;
    let entries = rack.items::<Value>("/musher/v1/audit?limit=3").await;
    let column = |key: &str| json!(entries.iter().map(|entry| &entry[key]).collect::<Vec<_>>());
    assert_eq!(
        column("operation"),
        json!(["instance_start", "instance_create", "system_policy_update"])
    );
    assert_eq!(column("outcome"), json!(["Forbidden", "succeeded", "InvalidRequest"]));
    assert_eq!((&entries[0]["user_name"], &entries[1]["object"]), (&json!("viewer"), &json!(id)));
}

#[tokio::test]
async fn an_open_console_ends_with_its_users_role_or_on_a_reset_of_their_password() {
    let rack = Rack::new().await;
    let id = rack.running("web").await;
    for name in ["demoted", "reset"] {
        let api = user_with_role(&rack, name, Some((PROJECT, "collaborator"))).await;
        let mut console = api.type_at(id, name).await;
        let user_id = api.get::<Value>("/v1/me").await["id"].as_str().unwrap().to_owned();
        let grant = format!("audit_entry WHERE object LIKE '%collaborator {user_id}%'");
        eventually("the grant is on record", async || rack.db.count(&grant).await == 1).await;
        let reset = format!(
            "/v1/system/identity-providers/local/users/{user_id}/set-password?silo=default"
        );
        let (status, _) = match name {
            "demoted" => rack.send(Method::PUT, PROJECT, r#"{"role_assignments": []}"#).await,
            _ => rack.send(Method::POST, &reset, r#"{"mode": "login_disallowed"}"#).await,
        };
        assert!(status < 300);
        let until_closed = async { while let Some(Ok(_)) = console.next().await {} };
        tokio::time::timeout(PATIENCE, until_closed).await.unwrap();
    }
}

#[tokio::test]
async fn roles_that_are_set_at_the_same_moment_all_count() {
    let rack = Rack::new().await;
    let mut paths = Vec::new();
    for number in 0..8 {
        let (id, _) =
            user(&rack, &format!("user{number}"), json!({ "mode": "login_disallowed" })).await;
        paths.push(format!("/musher/v1/users/{id}/role"));
    }
    let set = async |api: &Api, path: String, role: Value| {
        api.send(Method::PUT, &path, json!({ "role_name": role }).to_string()).await.0
    };
    let count =
        async || rack.get::<Value>(PROJECT).await["role_assignments"].as_array().unwrap().len();
    for (role, holders) in [(json!("viewer"), 9), (Value::Null, 1)] {
        let all = paths.iter().map(|path| set(&rack, format!("{path}?project=demo"), role.clone()));
        assert_eq!((futures::future::join_all(all).await, count().await), (vec![200; 8], holders));
    }
    // Without a project it is the fleet's, which is not a project owner's to give.
    let owner = user_with_role(&rack, "owner", Some((PROJECT, "admin"))).await;
    assert_eq!(set(&owner, paths[0].clone(), json!("admin")).await, 403);
    assert_eq!(rack.send(Method::PUT, &paths[0], "{}").await.0, 400);
}
