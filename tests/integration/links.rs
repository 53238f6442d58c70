//! TLS on each link, and what each party's credentials are good for.

use crate::harness::disks::{MIB, blank};
use crate::harness::tls::{TlsPostgres, keychain, lone_identity, rack_http, write_site};
use crate::harness::{Api, PATIENCE, Rack, Spec, eventually};
use musher_api::client::outcome;
use musher_api::vmm::{ReportedState, VmmReport};
use musher_common::tls::{self, Authority, Party};
use musher_common::{Generation, Token};
use musher_nexus::ExternalTls;
use musher_schema::SchemaError;
use musher_sled_agent::{Backend, Identity};
use oxide::types::InstanceState::Running;
use serde_json::{Value, json};
use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::Command;

/// The handshake fails.
const SHUT: u16 = 1;
/// Any answer but 401, 403, 500, or a 404 for the sled itself.
const LET_IN: u16 = 0;

/// What these get on a sled's routes: nobody, a user, another deployment's Nexus, another sled, an
/// expunged sled, the sled itself, Nexus.
const EXPECTED: &[([u16; 7], &str)] = &[
    ([401, 401, 401, 404, 403, LET_IN, 401], "sled_register vmm_report certificate_renew sled_probe sled_news"),
    ([401; 7], "sled_join"),
    (
        [SHUT, SHUT, SHUT, SHUT, SHUT, SHUT, LET_IN],
        "vmm_list vmm_register vmm_order vmm_remove console_read console_stream console_inherit ssh_address_view
         storage_view storage_ensure volume_list volume_ensure volume_remove volume_write sleds_shut_out quorum_ensure time_ensure",
    ),
];

#[tokio::test]
async fn every_route_within_the_rack_answers_each_kind_of_caller_as_expected() {
    let rack = Rack::with(Spec { sleds: 3, ..Spec::default() }).await;
    assert_eq!(rack.sled_post(2, "expunge").await.0, 202);
    let (sled, theirs) = (&rack.sleds[0], Arc::new(Authority::generate().unwrap()));
    let as_sled = |index: usize| {
        let Identity { keychain, credential, .. } = rack.sleds[index].identity();
        (Some(keychain), Some(credential))
    };
    let callers = [
        (None, None),
        (None, Some(rack.token.clone())),
        (Some(keychain(&theirs, Party::Nexus)), Some(Token::random())),
        as_sled(1),
        as_sled(2),
        as_sled(0),
        (Some(keychain(&rack.authority, Party::Nexus)), None),
    ]
    .map(|(own, token)| rack_http(&rack.authority, own, token.as_ref()));
    let join = json!({
        "sled_id": sled.id, "credential": "a", "public_key": vec![4; 65],
        "registration": sled.config.first_registration(),
    });
    let mut wrong = Vec::new();
    for (openapi, url) in [
        (
            include_str!("../../api/openapi/internal.json"),
            Party::Nexus.url(rack.config.internal_address),
        ),
        (
            include_str!("../../api/openapi/sled.json"),
            Party::Sled(sled.id).url(sled.config.address),
        ),
    ] {
        for (template, operations) in
            serde_json::from_str::<Value>(openapi).unwrap()["paths"].as_object().unwrap()
        {
            let other = uuid::Uuid::new_v4().to_string();
            let path = template.replace("{sled_id}", &sled.id.to_string());
            let path = path.replace("{vmm_id}", &other).replace("{volume_id}", &other);
            for (method, operation) in operations.as_object().unwrap() {
                let name = operation["operationId"].as_str().unwrap();
                let expected = EXPECTED
                    .iter()
                    .find(|(_, names)| names.split_whitespace().any(|it| it == name));
                let (expected, _) = expected.unwrap_or_else(|| panic!("{name} has no expectation"));
                for (index, (caller, expected)) in callers.iter().zip(expected).enumerate() {
                    let request = caller
                        .request(method.to_uppercase().parse().unwrap(), format!("{url}{path}"));
                    let body = if name == "sled_join" { join.to_string() } else { "{".to_owned() };
                    let got = match request.body(body).send().await {
                        Err(_) => SHUT,
                        Ok(answer) => {
                            match (answer.status().as_u16(), answer.text().await.unwrap()) {
                                (status @ (401 | 403 | 500), _) => status,
                                (404, text) if text.contains("not found: sled") => 404,
                                _ => LET_IN,
                            }
                        }
                    };
                    wrong.extend(
                        (got != *expected).then(|| format!("caller {index}: {name}: {got}")),
                    );
                }
            }
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");

    // Nor is a sled's credential any good as a user's, or anything in the clear.
    let as_user = Api::new(&rack.url, sled.identity().credential.expose());
    assert_eq!(as_user.send(reqwest::Method::GET, "/v1/projects", "").await.0, 401);
    for address in [rack.config.internal_address, sled.config.address] {
        assert!(rack.http.get(format!("http://{address}/")).send().await.is_err());
    }
}

#[tokio::test]
async fn a_sled_can_neither_speak_of_anothers_vmm_nor_answer_for_another() {
    let mut rack = Rack::with(Spec { sleds: 2, ..Spec::default() }).await;
    rack.steer_to(0).await;
    let id = rack.running("web").await;
    let (vmm, generation) =
        (rack.placement(id).await.vmm_id.unwrap(), Generation::try_from(1 << 60).unwrap());
    let lie = VmmReport {
        generation,
        state: ReportedState::Failed,
        reason: None,
        stop_ordered: false,
        migration: None,
    };
    for named in &rack.sleds {
        let answer = outcome(
            rack.sleds[1].uplink().vmm_report(named.id.as_uuid(), vmm.as_uuid(), &lie).await,
        );
        assert!(answer.unwrap_err().to_string().contains("404"));
    }

    // The other takes its address, where a listing without the VMM would fail the instance.
    for sled in &mut rack.sleds {
        sled.stop().await;
    }
    rack.sleds[1].config.address = rack.sleds[0].config.address;
    rack.sleds[1].start().await;
    let errors = rack.activate("instance_watcher").await.errors;
    let is_refused = |errors: &[String]| errors.iter().any(|it| it.contains("not valid for name"));
    assert!(
        is_refused(&errors) || is_refused(&rack.run_task("instance_watcher").await.errors),
        "{errors:?}"
    );
    assert_eq!(rack.state(id).await, Running);
}

async fn expiry_shown_by(url: &str, http: reqwest::ClientBuilder) -> SystemTime {
    let answer = http.tls_info(true).no_proxy().build().unwrap().get(url).send().await.unwrap();
    let shown = answer.extensions().get::<reqwest::tls::TlsInfo>().unwrap().peer_certificate();
    tls::expiry(&shown.unwrap().into()).unwrap()
}

#[tokio::test]
async fn every_certificate_is_renewed_even_that_of_a_sled_which_was_off_when_it_expired() {
    let spec = Spec { sleds: 2, certificate_lifetime: Duration::from_secs(4), ..Spec::default() };
    let mut rack = Rack::with(spec).await;
    rack.config.tls = Some(ExternalTls::default());
    rack.restart_nexus().await;
    rack.sleds[1].stop().await;
    let authority = reqwest::Certificate::from_der(rack.authority.certificate()).unwrap();
    let users = || reqwest::Client::builder().tls_certs_only([authority.clone()]);
    let sleds_expiry = |index: usize| rack.sleds[index].identity().keychain.expiry().unwrap();
    let last = expiry_shown_by(&rack.url, users()).await.max(sleds_expiry(0)).max(sleds_expiry(1));
    eventually("the first certificates have expired", async || {
        SystemTime::now() > last + Duration::from_secs(1)
    })
    .await;
    assert!(expiry_shown_by(&rack.url, users()).await > last);
    eventually("the running agent has renewed its own", async || sleds_expiry(0) > last).await;
    assert!(rack.sleds[1].client().vmm_list(rack.sleds[1].id.as_uuid()).await.is_err());

    // New connections in both directions, with Nexus's own renewed in between.
    rack.sleds[1].start().await;
    let (uplink, id) = (rack.sleds[1].uplink(), rack.sleds[1].id);
    eventually("Nexus and the sled reach each other", async || {
        uplink.sled_probe(id.as_uuid()).await.is_ok_and(|probe| probe.trouble.is_none())
    })
    .await;
}

#[tokio::test]
async fn users_are_shown_the_operators_certificate_as_it_is_now() {
    let (mut rack, dir) = (Rack::new().await, tempfile::tempdir().unwrap());
    let (stem, [old, new]) =
        (dir.path().join("site"), [(); 2].map(|()| Authority::generate().unwrap()));
    write_site(&old, "127.0.0.1", &stem);
    let (certificate_file, key_file) =
        (Some(stem.with_extension("crt")), Some(stem.with_extension("key")));
    rack.config.tls = Some(ExternalTls { names: Vec::new(), certificate_file, key_file });
    rack.restart_nexus().await;
    let trusting = |it: &Authority| {
        Api::trusting(&rack.url, rack.token.expose(), tls::to_pem(it.certificate()).as_bytes())
    };
    let api = trusting(&old);
    let id = api.running("web").await;
    api.type_at(id, "over TLS\n").await;
    api.console_shows(id, "over TLS").await;
    write_site(&new, "127.0.0.1", &stem);
    assert_eq!(trusting(&new).state(id).await, Running);
    assert!(trusting(&old).http.get(&rack.url).send().await.is_err());
}

#[test]
fn plain_http_is_refused_off_loopback_before_anything_listens() {
    let (address, log) = ("192.0.2.1:80".parse().unwrap(), &musher_common::logging::discard());
    let site = musher_api::Site { name: "test", address, tls: None, metrics: None, log };
    let refusal = site.serve(|| Ok(dropshot::ApiDescription::new()), ()).err().unwrap();
    assert!(refusal.to_string().ends_with("for loopback only"), "{refusal}");
}

#[tokio::test]
async fn sslmode_means_what_it_does_to_libpq() {
    let (db, dir) = (TlsPostgres::start("127.0.0.1").await, tempfile::tempdir().unwrap());
    let (right, wrong) = (db.authority_file.display(), dir.path().join("other.pem"));
    std::fs::write(&wrong, tls::to_pem(Authority::generate().unwrap().certificate())).unwrap();
    let wrong = wrong.display();
    for (host, query, refusal) in [
        ("127.0.0.1", "sslmode=disable".to_owned(), Some("no encryption")),
        ("127.0.0.1", "sslmode=prefer".to_owned(), None),
        ("127.0.0.1", "sslmode=require&channel_binding=require".to_owned(), None),
        ("127.0.0.1", format!("sslmode=require&sslrootcert={wrong}"), Some("UnknownIssuer")),
        ("localhost", format!("sslmode=verify-ca&sslrootcert={right}"), None),
        (
            "localhost",
            format!("sslmode=verify-full&sslrootcert={right}"),
            Some("not valid for name"),
        ),
        ("127.0.0.1", format!("sslmode=verify-full&sslrootcert={right}"), None),
        ("127.0.0.1", format!("sslmode=verify-full&sslrootcert={wrong}"), Some("UnknownIssuer")),
        ("127.0.0.1", "sslmode=verify-full".to_owned(), Some("UnknownIssuer")),
    ] {
        match (musher_schema::connect(&db.url(host, &query)).await, refusal) {
            (Ok(_), None) => {}
            // Not `Away`, for which Nexus would wait.
            (Err(SchemaError::Connect(why)), Some(words)) if why.contains(words) => {}
            (outcome, _) => panic!("{host} {query}: {:?}", outcome.err()),
        }
    }
    let plain = crate::harness::Database::empty().await;
    let refusal =
        musher_schema::connect(&format!("{}?sslmode=require", plain.url)).await.err().unwrap();
    assert!(refusal.to_string().contains("does not support TLS"), "{refusal}");
}

/// A sled's own `qemu-io`, on an export of `rack`'s first sled.
struct DiskUser(tokio::process::Child, BufReader<tokio::process::ChildStdout>);

impl DiskUser {
    fn connect(rack: &Rack, who: Option<&Identity>, export: &str) -> Self {
        let Backend::Qemu(settings) = &rack.sleds[0].config.backend else {
            panic!("a simulated sled")
        };
        let (mut command, port) = (Command::new("qemu-io"), settings.disk_port);
        let mut options = format!("driver=nbd,host=127.0.0.1,port={port},export={export}");
        if let Some(who) = who {
            let dir = who.qemu_dir().display();
            command.arg(format!("--object=tls-creds-x509,id=tls,endpoint=client,dir={dir}"));
            options += &format!(",tls-creds=tls,tls-hostname={}", Party::Sled(rack.sleds[0].id));
        }
        command.args(["--image-opts", &options]).kill_on_drop(true);
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let answers = BufReader::new(child.stdout.take().unwrap());
        Self(child, answers)
    }

    async fn can_write(&mut self) -> bool {
        let _ = self.0.stdin.as_mut().unwrap().write_all(b"write 0 512\n").await;
        let mut said = String::new();
        while !said.contains("wrote") && !said.contains("failed") {
            if tokio::time::timeout(PATIENCE, self.1.read_line(&mut said)).await.unwrap().unwrap()
                == 0
            {
                break;
            }
        }
        said.contains("wrote")
    }
}

#[tokio::test]
async fn a_disk_is_served_only_to_a_sled_that_was_granted_it_and_is_in_service() {
    let Some(mut rack) =
        Rack::real("a_disk_is_served_only", Spec { sleds: 3, ..Spec::default() }).await
    else {
        return;
    };
    let mut exports = Vec::new();
    for (name, sled) in [("theirs", 2), ("ours", 1)] {
        rack.steer_to(0).await;
        let disk = rack.disk_create(name, MIB, blank()).await.unwrap().id;
        let instance = rack
            .try_create(name, |body| body.start(false).ncpus(1).memory(128 * MIB))
            .await
            .unwrap()
            .id;
        rack.disk_made(name).await;
        rack.attach(instance, name).await.unwrap();
        rack.steer_to(sled).await;
        rack.start(instance).await.unwrap();
        let generation =
            rack.datastore.volume_fetch(disk.into()).await.unwrap().unwrap().generation;
        exports.push(format!("v{disk}.{generation}"));
    }
    let (theirs, ours, holder) = (&exports[0], &exports[1], rack.sleds[1].identity());
    let dir = tempfile::tempdir().unwrap();
    let foreigner = lone_identity(&Authority::generate().unwrap(), dir.path());
    std::fs::copy(holder.qemu_dir().join("ca-cert.pem"), foreigner.qemu_dir().join("ca-cert.pem"))
        .unwrap();
    for (who, export) in [(Some(&holder), theirs), (None, ours), (Some(&foreigner), ours)] {
        assert!(!DiskUser::connect(&rack, who, export).can_write().await);
    }
    let mut user = DiskUser::connect(&rack, Some(&holder), ours);
    assert!(user.can_write().await);

    // The gateway outlives the agent, which replaces it if it dies.
    rack.sleds[0].stop().await;
    assert!(user.can_write().await);
    rack.sleds[0].start().await;
    let lock = rack.sleds[0].config.state_dir.join("disk-gateway/qemu.pid");
    let gateway = musher_common::files::PidFile::holder(&lock);
    crate::harness::processes::signal(gateway.unwrap(), nix::sys::signal::SIGKILL);
    eventually("there is a new gateway", async || {
        musher_common::files::PidFile::holder(&lock).is_some_and(|pid| Some(pid) != gateway)
    })
    .await;

    // A migration's source keeps its grant, so only its being expunged shuts it out.
    let instance = rack.get::<oxide::types::Instance>("/v1/instances/ours?project=demo").await.id;
    rack.wait(instance, Running).await;
    rack.steer_to(2).await;
    assert_eq!(rack.migrate(instance, json!({})).await.0, 202);
    eventually("it has moved", async || rack.sled_of(instance).await.id == rack.sleds[2].id).await;
    let mut user = DiskUser::connect(&rack, Some(&holder), ours);
    assert!(user.can_write().await);
    assert_eq!(rack.sled_post(1, "expunge").await.0, 202);
    eventually("its connection is cut", async || !user.can_write().await).await;
    assert!(!DiskUser::connect(&rack, Some(&holder), ours).can_write().await);
    assert!(DiskUser::connect(&rack, Some(&rack.sleds[2].identity()), ours).can_write().await);
}
