//! The web console, in Chromium and by the keyboard alone.

use crate::harness::browser::{Browser, ENTER, ESCAPE};
use crate::harness::disks::{MIB, attached, blank};
use crate::harness::logs::PASSWORD;
use crate::harness::{Api, GIB, Rack, Spec, eventually};
use oxide::types::InstanceState::{Running, Stopped};
use reqwest::Method;
use serde_json::{Value, json};

const MARKUP: &str = r#"<img src=x onerror="document.title='owned'"></td><b>&amp;"#;

/// Creates a user with a role in the fleet or, given `?project=…`, in that.
async fn user(rack: &Rack, name: &str, role: &str, place: &str) -> String {
    let (id, _) =
        crate::roles::user(rack, name, json!({ "mode": "password", "value": PASSWORD })).await;
    grant(rack, &id, role.into(), place).await;
    id
}

async fn grant(rack: &Rack, id: &str, role: Value, place: &str) {
    let (path, body) = (format!("/musher/v1/users/{id}/role{place}"), json!({ "role_name": role }));
    assert_eq!(rack.send(Method::PUT, &path, body.to_string()).await.0, 200);
}

async fn log_in(browser: &Browser, name: &str) {
    browser.shows("h1", "Log in").await;
    browser.fill("Name", name).await;
    browser.fill("Password", &format!("{PASSWORD}{ENTER}")).await;
    browser.shows("header", name).await;
}

#[tokio::test]
async fn an_instance_is_taken_through_its_life_by_keyboard() {
    let Some(browser) = Browser::start("an_instance_is_taken").await else { return };
    let rack = Rack::with(Spec { sleds: 2, periodic: true, ..Spec::default() }).await;
    user(&rack, "ops", "admin", "").await;
    rack.disk_create("seed", MIB, blank()).await.unwrap();
    rack.image_create("base", rack.snapshot_create("seed", "seed").await.unwrap().id)
        .await
        .unwrap();
    browser.open(&rack.url).await;
    browser.fill("Name", "ops").await;
    browser.fill("Password", &format!("not it{ENTER}")).await;
    browser.shows("form", "the name or the password is wrong").await;
    browser.screenshot("login").await;
    log_in(&browser, "ops").await;

    for control in ["Projects", "demo", "New instance"] {
        browser.activate(control).await;
    }
    browser.shows("dialog", "Boot from").await;
    browser.fill("Name", "web").await;
    browser.fill("vCPUs", &format!("200{ENTER}")).await;
    browser.shows("dialog", "short").await;
    browser.screenshot("create").await;
    browser.fill("vCPUs", &format!("3{ENTER}")).await;
    browser.shows("tbody", "web running 3 4 GiB").await;
    let id = rack.get::<oxide::types::Instance>("/v1/instances/web?project=demo").await.id;

    for (control, state) in [("Stop web", "stopped"), ("Start web", "running")] {
        browser.activate(control).await;
        browser.shows("tbody", &format!("web {state}")).await;
        assert_eq!(browser.focused().await, control, "a refresh has lost the focus");
    }
    browser.activate("Reboot web").await;
    browser.shows("#notices", "Rebooting web").await;
    rack.wait(id, Running).await;
    let source = rack.sled_of(id).await.id;
    // Or else a late answer could show it rebooting, just as the key is pressed.
    browser.reload().await;
    browser.activate("Migrate web").await;
    browser.activate("Migrate").await;
    eventually("it has moved", async || rack.sled_of(id).await.id != source).await;
    rack.wait(id, Running).await;

    // Someone else's change shows by itself.
    let other = rack.running("other").await;
    browser.shows("tbody", "other running").await;
    browser.screenshot("project").await;
    rack.sled_of(other).await.act(other, "crash").await;
    browser.shows("tbody", "other failed").await;
    browser.activate("other").await;
    browser.shows(".banner", &rack.event(other, "failed").await).await;
    browser.screenshot("failed").await;

    browser.activate("demo").await;
    browser.activate("web").await;
    browser.shows("main", "web-boot boot 1 MiB attached").await;
    browser.shows("dl", "Address 10.").await;
    for kind in ["created", "reboot requested", "migrated"] {
        browser.shows(".timeline", kind).await;
    }
    browser.activate("Connect").await;
    browser.shows("main", "Connected").await;
    browser.press(&format!("héllo{ENTER}")).await;
    browser.shows(".serial", "guest heard: héllo").await;
    browser.screenshot("instance").await;
    browser.press_with_control("]").await;
    assert_eq!(browser.focused().await, "Connect");

    browser.activate("Stop web").await;
    for key in [ESCAPE, ENTER] {
        browser.activate("Delete web").await;
        browser.shows("dialog", "cannot be undone").await;
        browser.press(key).await;
        eventually("it is called off", async || browser.text("dialog").await.is_empty()).await;
    }
    assert_eq!(rack.state(id).await, Stopped);
    browser.activate("Delete web").await;
    browser.activate("Delete").await;
    browser.shows("h1", "demo").await;
    assert_eq!(rack.items::<Value>("/v1/instances?project=demo").await.len(), 1);
    assert_eq!(browser.errors().await, [] as [Value; 0]);
}

#[tokio::test]
async fn an_operator_sees_the_rack_and_its_troubles() {
    let Some(browser) = Browser::start("an_operator_sees").await else { return };
    let mut rack = Rack::with(Spec { sleds: 4, periodic: true, ..Spec::default() }).await;
    user(&rack, "ops", "collaborator", "").await;
    for (name, count, cpus) in [("db", 3, 16), ("web", 8, 4), ("worker", 9, 6), ("cache", 2, 2)] {
        for number in 1..=count {
            let memory = u64::from(cpus) * 3 * GIB;
            let made = rack
                .try_create(&format!("{name}-{number}"), |it| it.ncpus(cpus).memory(memory))
                .await;
            rack.wait(made.unwrap().id, Running).await;
        }
    }
    browser.open(&rack.url).await;
    log_in(&browser, "ops").await;
    browser.shows(".heading", "4 sleds, 22 instances").await;
    browser.shows(".totals", "CPU 138 of 256 Memory 414 GiB of 1 TiB Storage 0 of").await;
    for name in ["a", "b", "c", "d"] {
        let pool = &rack
            .get::<Value>(&format!("/musher/v1/sleds/{}/status", rack.sleds[0].id))
            .await["pools"][0];
        let size = pool["size"].as_u64().unwrap() / 5 / MIB * MIB;
        rack.disk_create(name, size.min(100 * GIB), blank()).await.unwrap();
    }
    let sled_2 = format!("[data-key='{}']", rack.sleds[2].id);
    assert_eq!(browser.text(&format!("{sled_2} .flags")).await, "reachable synchronised unlocked");
    assert_eq!(
        browser.text(&format!("{sled_2} .chip")).await.split(' ').count(),
        rack.sleds[2].guests().await.len()
    );

    rack.sleds[2].stop().await;
    rack.run_task("instance_watcher").await;
    browser.shows(&sled_2, "unreachable").await;
    browser.screenshot("rack").await;
    let (id, error) = (uuid::Uuid::new_v4(), MARKUP.replace('\'', "''"));
    rack.db
        .execute(&format!(
            "INSERT INTO saga (id, name, subject_id, params, steps, owner_id, state, error)
             VALUES ('{id}', 'disk_create', '{id}', '{{}}', '[]', '{id}', 'stuck', '{error}')"
        ))
        .await;
    rack.run_task("quorum_reconciler").await;
    for (controls, shown) in [
        (&["Quorum"][..], "sled-2 member no"),
        (&["Sagas", "stuck"], MARKUP),
        (&["Tasks", "Run pruner now"], "Running pruner"),
        (&["Alarms"], "Stuck saga disk_create"),
        (&["Check now"], "gave no listing, and was not checked"),
    ] {
        for control in controls {
            browser.activate(control).await;
        }
        browser.shows("body", shown).await;
        browser.screenshot(&controls[0].to_lowercase()).await;
    }
    browser
        .shows("main", &format!("instance_watcher sled {} cannot be reached", rack.sleds[2].id))
        .await;

    rack.stop_nexus().await;
    browser.shows("#trouble", "Nexus does not answer").await;
    rack.start_nexus().await;
    eventually("it recovers", async || browser.text("#trouble").await.is_empty()).await;
    assert_eq!(browser.errors().await, [] as [Value; 0]);
}

#[tokio::test]
async fn it_obeys_roles_shows_text_as_text_and_refuses_other_sites() {
    let Some(browser) = Browser::start("it_obeys_roles").await else { return };
    let rack = Rack::new().await;
    rack.project_create("secret").await.unwrap();
    rack.disk_create("data", MIB, blank()).await.unwrap();
    let made =
        rack.try_create("web", |it| it.description(MARKUP).disks(vec![attached("data")])).await;
    let id = made.unwrap().id;
    rack.wait(id, Running).await;
    rack.type_at(id, MARKUP).await;
    let guest = user(&rack, "guest", "viewer", "?project=demo").await;

    // A link to a page leads there, by way of the login.
    browser.open(&format!("{}/#/instance/{id}", rack.url)).await;
    log_in(&browser, "guest").await;
    browser.shows("dl", MARKUP).await;
    browser.shows(".serial", MARKUP).await;
    assert_eq!(
        browser.run("return document.querySelector('main img, main b')", json!([])).await,
        Value::Null
    );
    assert_eq!(browser.controls().await, ["Musher", "Projects", "Log out", "demo"]);
    for (page, shown) in [
        ("rack", "needs the role viewer in the fleet"),
        ("project/secret", "not found: project"),
        ("constructor", "No such page"),
        ("projects", "Projects Name Description Created demo"),
    ] {
        browser.open(&format!("{}/#/{page}", rack.url)).await;
        browser.shows("main", shown).await;
    }
    assert!(!browser.text("main").await.contains("secret"));
    grant(&rack, &guest, "collaborator".into(), "?project=demo").await;
    browser.activate("demo").await;
    browser.tab_to("Reboot web").await;
    assert!(!browser.controls().await.contains(&"Migrate web".to_owned()));
    assert_eq!(browser.errors().await, [] as [Value; 0]);

    // Another port of the host is the same site, so the browser sends the cookie.
    let attempts = "const [base, id] = arguments;
        const stop = fetch(`${base}/v1/instances/${id}/reboot`, { method: 'POST', mode: 'no-cors', credentials: 'include' });
        const socket = new WebSocket(`${base.replace('http', 'ws')}/v1/instances/${id}/serial-console/stream`);
        const outcome = new Promise((done) => { socket.onopen = socket.onerror = (event) => done(event.type) });
        return stop.then(() => outcome)";
    let reboots = async || rack.db.count("instance_event WHERE kind = 'reboot_requested'").await;
    for (page, outcome, count) in [
        (format!("{}/sim/vmms", rack.sleds[0].sim().url), "error", 0),
        (rack.url.clone(), "open", 1),
    ] {
        browser.open(&page).await;
        assert_eq!(browser.run(attempts, json!([rack.url, id])).await, outcome);
        assert_eq!(reboots().await, count);
    }
    let page = Api::anonymous(&rack.url).http.get(&rack.url).send().await.unwrap();
    let policy = page.headers()["content-security-policy"].to_str().unwrap();
    assert!(policy.starts_with("default-src 'none'") && policy.contains("frame-ancestors 'none'"));

    rack.db.execute("DELETE FROM access_token WHERE is_session").await;
    log_in(&browser, "guest").await;
    browser.activate("Log out").await;
    browser.shows("h1", "Log in").await;
    assert_eq!(rack.db.count("access_token WHERE is_session").await, 0);
}

#[tokio::test]
async fn a_clients_code_is_confirmed_on_its_page_and_the_screen_follows_a_guests_controls() {
    let Some(browser) = Browser::start("a_clients_code").await else { return };
    let rack = Rack::with(Spec { sleds: 0, ..Spec::default() }).await;
    user(&rack, "ops", "viewer", "").await;
    let client = uuid::Uuid::new_v4().to_string();
    let post = async |path: &str, form: &[(&str, &str)]| -> Value {
        let request = Api::anonymous(&rack.url).http.post(format!("{}{path}", rack.url));
        request.form(form).send().await.unwrap().json().await.unwrap()
    };
    let codes = post("/device/auth", &[("client_id", &client)]).await;
    let code = |name: &str| codes[name].as_str().unwrap();
    browser.open(code("verification_uri")).await;
    browser.fill("Name", "ops").await;
    browser.fill("Password", PASSWORD).await;
    browser
        .fill("The code that your terminal shows", &format!("{}{ENTER}", code("user_code")))
        .await;
    browser.shows("main", "Confirmed").await;
    let grant_type = musher_api::external::DEVICE_GRANT_TYPE;
    let form =
        [("client_id", &*client), ("grant_type", grant_type), ("device_code", code("device_code"))];
    assert_eq!(post("/device/token", &form).await["token_type"], "Bearer");
    assert_eq!(rack.db.count("access_token WHERE is_session").await, 0);

    // Byte by byte, since a message may end anywhere.
    let draw = "return import('/assets/screen.js').then(({ Screen }) => {
        const screen = new Screen();
        for (const byte of new TextEncoder().encode(arguments[0])) screen.write(Uint8Array.of(byte));
        return screen.parts().join('').trimEnd();
    })";
    for (written, drawn) in [
        ("a\r\nbé\tc", "a\nbé      c"),
        ("progress 10\rdone\x1b[K", "done"),
        ("lx\x08 \x08s", "ls"),
        ("\x1b[1;31mred\x1b[0m\x1b]0;title\x07\x1b(B\x1b[6n\x00!", "red!"),
        ("one\r\ntwo\x1b[1;2HX", "oXe\ntwo"),
        ("old\x1b[2J\x1b[Hnew", "old\nnew"),
        ("abc\x1b[2D\x1b[P\x1b[2@", "a  c"),
        ("\x1b[999999999999;0Hx", &format!("{}x", "\n".repeat(24))),
    ] {
        assert_eq!(browser.run(draw, json!([written])).await, drawn, "{written:?}");
    }
    assert_eq!(browser.errors().await, [] as [Value; 0]);
}
