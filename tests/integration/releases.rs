//! What each release stored still opens.
//!
//! An archive in `tests/releases` holds a database's dump, and the folders of a Nexus and of three
//! sleds with their config files. Its keys and tokens protect nothing else. No archive is ever
//! changed or removed.

use crate::harness::disks::{MIB, attached, importing, of_image};
use crate::harness::logs::PASSWORD;
use crate::harness::processes::output_of;
use crate::harness::{
    Api, Database, GuestReaper, PATIENCE, eventually, guest_image, musher_binary,
};
use base64::prelude::{BASE64_STANDARD, Engine};
use musher_common::tls::Pinned;
use musher_common::{JoinToken, SledId, Token, config};
use musher_db_queries::DataStore;
use musher_sled_agent::Identity;
use oxide::types::InstanceState::{Running, Stopped};
use reqwest::Method;
use serde_json::{Value, json};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

const ARCHIVES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/releases");
/// Sleds store each other's addresses, so those are fixed, on a part of loopback that no other test uses.
const NETWORK: &str = "127.88.0";
const SLEDS: [&str; 3] = ["sled-1", "sled-2", "sled-3"];
/// Lists that hold nothing which a start changes.
const LISTS: [&str; 8] = [
    "/v1/projects",
    "/v1/users",
    "/v1/me/ssh-keys",
    "/v1/disks?project=demo",
    "/v1/snapshots?project=demo",
    "/v1/images?project=demo",
    "/v1/network-interfaces?project=demo&instance=web",
    "/musher/v1/instances/idle/events?project=demo",
];

fn disk_content() -> Vec<u8> {
    b"stored by musher".repeat(256)
}

/// The servers of a folder, as processes. Dropping it is a power cut.
struct Deployment {
    dir: PathBuf,
    servers: Vec<Child>,
    _guests: [GuestReaper; 3],
    /// Another run of the tests on this machine would want the same addresses.
    _turn: std::fs::File,
}

impl Drop for Deployment {
    fn drop(&mut self) {
        for server in &mut self.servers {
            let _ = server.kill().and_then(|()| server.wait());
        }
    }
}

impl Deployment {
    async fn start_nexus(dir: &Path, db: &Database, token: &str) -> (Self, Api) {
        let turn = std::fs::File::open(std::env::temp_dir()).unwrap();
        turn.lock().unwrap();
        let template = std::fs::read_to_string(dir.join("nexus.toml")).unwrap();
        std::fs::create_dir_all(dir.join("nexus")).unwrap();
        std::fs::write(dir.join("nexus/config.toml"), template.replace("DATABASE_URL", &db.url))
            .unwrap();
        let _guests = SLEDS.map(|name| GuestReaper(dir.join(name)));
        let mut this = Self { dir: dir.to_owned(), servers: Vec::new(), _guests, _turn: turn };
        this.serve("nexus", "nexus");
        let api = Api::new(&format!("http://{NETWORK}.10:12220"), token);
        eventually("Nexus answers", async || api.http.get(&api.url).send().await.is_ok()).await;
        (this, api)
    }

    fn serve(&mut self, command: &str, name: &str) {
        let log = std::fs::File::create(self.dir.join(format!("{name}.log"))).unwrap();
        let mut server = Command::new(musher_binary());
        server.args([command, "--config"]).arg(self.dir.join(name).join("config.toml"));
        self.servers.push(server.stderr(log).spawn().unwrap());
    }

    /// Starts the agents, and waits until each has its keys under `epoch`. Gives the rack's routes.
    async fn start_sleds(&mut self, api: &Api, epoch: u64) -> String {
        let before = api.items::<Value>("/v1/system/hardware/sleds").await;
        SLEDS.iter().for_each(|name| self.serve("sled-agent", name));
        for sled in &before {
            let id = sled["id"].as_str().unwrap();
            eventually("the sled has registered, and has its keys", async || {
                let now: Value = api.get(&format!("/v1/system/hardware/sleds/{id}")).await;
                let status: Value = api.get(&format!("/musher/v1/sleds/{id}/status")).await;
                let is_ready = |it: &Value| it["reported"] == true && it["ready"] == true;
                now["time_modified"] != sled["time_modified"]
                    && status["key_epoch"] == epoch
                    && status["datasets"]
                        .as_array()
                        .is_some_and(|all| all.len() == 2 && all.iter().all(is_ready))
            })
            .await;
        }
        format!("/musher/v1/racks/{}", before[0]["rack_id"].as_str().unwrap())
    }

    /// The first bytes of a disk that a guest has, as its sled serves them.
    async fn read(&self, api: &Api, db: &Database, disk: &str) -> Vec<u8> {
        let id = api.disk(disk).await.id;
        let volume = DataStore::connect(&db.url)
            .await
            .unwrap()
            .volume_fetch(id.into())
            .await
            .unwrap()
            .unwrap();
        let sled: Value = api.get(&format!("/v1/system/hardware/sleds/{}", volume.sled_id)).await;
        let server =
            self.dir.join(sled["baseboard"]["serial"].as_str().unwrap()).join("disk-server");
        let (volume_id, generation) = (volume.id, volume.generation);
        let export =
            musher_api::volume::Export { server: ([0; 4], 0).into(), volume_id, generation };
        let (from, copy) =
            (format!("nbd+unix:///{}?socket=nbd.sock", export.name()), self.dir.join("copy"));
        output_of(
            Command::new("qemu-img")
                .args(["convert", "-f", "raw", &from])
                .arg(&copy)
                .current_dir(server),
        );
        std::fs::read(copy).unwrap()[..disk_content().len()].to_vec()
    }
}

async fn rotate_secret(api: &Api, rack: &str, epoch: u64) {
    let has_settled_at = async |epoch: u64| {
        let quorum: Value = api.get(&format!("{rack}/quorum")).await;
        quorum["settled"] == true && quorum["committed"]["epoch"] == epoch
    };
    eventually("the rack has settled", async || has_settled_at(epoch - 1).await).await;
    assert_eq!(api.send(Method::POST, &format!("{rack}/rotate-secret"), "").await.0, 202);
    eventually("the rack has a new secret", async || has_settled_at(epoch).await).await;
}

/// A later release may add fields, but keeps those that there were.
fn holds_all_of(now: &Value, then: &Value) -> bool {
    match (now, then) {
        (Value::Object(now), Value::Object(then)) => {
            then.iter().all(|(key, value)| now.get(key).is_some_and(|it| holds_all_of(it, value)))
        }
        (Value::Array(now), Value::Array(then)) => {
            now.len() == then.len()
                && now.iter().zip(then).all(|(now, then)| holds_all_of(now, then))
        }
        _ => now == then,
    }
}

async fn open(archive: &Path) {
    let (dir, db) = (tempfile::tempdir().unwrap(), Database::empty().await);
    output_of(Command::new("tar").arg("-xf").arg(archive).arg("--no-same-owner").current_dir(&dir));
    let read = |name: &str| std::fs::read_to_string(dir.path().join(name)).unwrap();
    db.connect().await.batch_execute(&read("database.sql")).await.unwrap();
    output_of(Command::new(musher_binary()).args(["schema", "upgrade", "--database-url", &db.url]));
    let facts: Value = serde_json::from_str(&read("facts.json")).unwrap();
    let (mut deployment, api) =
        Deployment::start_nexus(dir.path(), &db, facts["token"].as_str().unwrap()).await;
    for (path, then) in facts["answers"].as_object().unwrap() {
        let now: Value = api.get(path).await;
        assert!(holds_all_of(&now, then), "{path} was {then:#}, and is {now:#}");
    }
    let login = json!({ "username": "ops", "password": PASSWORD }).to_string();
    assert_eq!(
        Api::anonymous(&api.url).send(Method::POST, "/v1/login/default/local", login).await.0,
        204
    );

    // The guest went with the power, and comes back by its policy.
    let rack = deployment.start_sleds(&api, 3).await;
    let web = api.get::<oxide::types::Instance>("/v1/instances/web?project=demo").await.id;
    eventually("the guest is restarted", async || {
        api.events(web).await.iter().any(|it| it.kind == "restarting")
    })
    .await;
    api.wait(web, Running).await;
    assert_eq!(deployment.read(&api, &db, "data").await, disk_content());

    rotate_secret(&api, &rack, 4).await;
    let image = api.get::<oxide::types::Image>("/v1/images/base?project=demo").await.id;
    api.disk_create("copy", MIB, of_image(image)).await.unwrap();
    let idle = api.get::<oxide::types::Instance>("/v1/instances/idle?project=demo").await;
    assert_eq!(idle.run_state, Stopped);
    api.attach(idle.id, "copy").await.unwrap();
    api.start(idle.id).await.unwrap();
    api.wait(idle.id, Running).await;
    assert_eq!(deployment.read(&api, &db, "copy").await, disk_content());
    assert_eq!(api.violations().await, Vec::<String>::new());
}

#[tokio::test]
async fn what_each_release_stored_opens_whole() {
    let archives: Vec<_> =
        std::fs::read_dir(ARCHIVES).unwrap().map(|it| it.unwrap().path()).collect();
    assert!(archives.contains(&own_archive()), "run ./x record-release for this version");
    if guest_image("what_each_release_stored").is_some() {
        for archive in archives {
            open(&archive).await;
        }
    }
}

fn own_archive() -> PathBuf {
    Path::new(ARCHIVES).join(concat!(env!("CARGO_PKG_VERSION"), ".tar.gz"))
}

fn write_configs(dir: &Path) {
    let (id, ages) = (uuid::Uuid::new_v4(), ["sagas", "deleted", "events", "audit"]);
    // A century, so that nothing is pruned when it is opened.
    let retention = ages.map(|key| format!("{key}_secs = 3155760000\n")).concat();
    let nexus = format!(
        "id = '{id}'\ndatabase_url = 'DATABASE_URL'\nexternal_address = '{NETWORK}.10:12220'\n\
         internal_address = '{NETWORK}.10:12320'\n[retention]\n{retention}"
    );
    std::fs::write(dir.join("nexus.toml"), nexus).unwrap();
    for (number, name) in (1..).zip(SLEDS) {
        let sled = format!(
            "serial = '{name}'\naddress = '{NETWORK}.{number}:12345'\nnexus_addresses = ['{NETWORK}.10:12320']\n\
             state_dir = '.'\ncpus = 4\nmemory = '4 GiB'\n[backend]\nkind = 'qemu'\naccelerator = 'tcg'\n\
             [time]\nmode = 'off'\n[[storage.pools]]\nname = 'pool0'\n\
             disk = {{ vendor = 'musher', model = 'test', serial = '{name}' }}\n"
        );
        std::fs::create_dir(dir.join(name)).unwrap();
        std::fs::write(dir.join(name).join("config.toml"), sled).unwrap();
    }
}

async fn fill(api: &Api) {
    let post = async |path: &str, body: Value| {
        let (status, answer) = api.send(Method::POST, path, body.to_string()).await;
        assert!(status < 300, "{path}: {answer}");
    };
    api.project_create("demo").await.unwrap();
    let user =
        json!({ "external_id": "ops", "password": { "mode": "password", "value": PASSWORD } });
    post("/v1/system/identity-providers/local/users?silo=default", user).await;
    post(
        "/v1/me/ssh-keys",
        json!({ "name": "key", "description": "", "public_key": "ssh-ed25519 AAAAC3Nz" }),
    )
    .await;
    api.disk_create("data", MIB, importing()).await.unwrap();
    api.disk_made("data").await;
    for (verb, body) in [
        ("bulk-write-start", json!({})),
        (
            "bulk-write",
            json!({ "offset": 0, "base64_encoded_data": BASE64_STANDARD.encode(disk_content()) }),
        ),
        ("bulk-write-stop", json!({})),
        ("finalize", json!({ "snapshot_name": "first" })),
    ] {
        post(&format!("/v1/disks/data/{verb}?project=demo"), body).await;
    }
    api.image_create("base", api.snapshot_made("first").await.id).await.unwrap();
    api.stopped("idle").await;
    let web = api.try_create("web", |body| body.disks(vec![attached("data")])).await.unwrap().id;
    api.wait(web, Running).await;
}

#[tokio::test]
#[ignore = "./x record-release runs it"]
async fn record() {
    assert!(!own_archive().exists(), "this version is recorded, and that must stay as it is");
    let (dir, db, token) = (tempfile::tempdir().unwrap(), Database::new().await, Token::random());
    let datastore = DataStore::connect(&db.url).await.unwrap();
    datastore.admin_token_add(&token).await.unwrap();
    write_configs(dir.path());
    let (mut deployment, api) = Deployment::start_nexus(dir.path(), &db, token.expose()).await;
    for home in SLEDS.map(|name| dir.path().join(name)) {
        let sled: musher_sled_agent::Config = config::load(&home.join("config.toml")).unwrap();
        let authority = Pinned(datastore.authority().await.unwrap().fingerprint());
        let token = JoinToken::random(authority, sled.nexus_addresses.clone());
        datastore.join_token_add(&token.secret(), None, PATIENCE, None).await.unwrap();
        Identity::join(&home, &token, SledId::random(), sled.first_registration()).await.unwrap();
    }
    // The sleds' local secrets were epoch 1.
    let rack = deployment.start_sleds(&api, 2).await;
    fill(&api).await;
    rotate_secret(&api, &rack, 3).await;
    let mut answers = serde_json::Map::new();
    for path in LISTS {
        answers.insert(path.to_owned(), api.get(path).await);
    }
    drop(deployment);

    let dump = output_of(Command::new("pg_dump").args([
        "--inserts",
        "--no-owner",
        "--no-privileges",
        &db.url,
    ]));
    // Those lines are for psql, and only for a recent one.
    let dump: String = dump.split_inclusive('\n').filter(|line| !line.starts_with('\\')).collect();
    let facts = json!({ "token": token, "answers": answers }).to_string();
    for (name, text) in [("database.sql", dump), ("facts.json", facts)] {
        std::fs::write(dir.path().join(name), text).unwrap();
    }
    let mut tar = Command::new("tar");
    tar.args(["--numeric-owner", "--sparse", "-czf"]).arg(own_archive());
    output_of(tar.args(["database.sql", "facts.json", "nexus.toml"]).args(SLEDS).current_dir(&dir));
}
