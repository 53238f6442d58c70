//! `docs/deploying.md`, followed on three hosts that are network namespaces.

use crate::harness::logs::{PASSWORD, assert_no_secret, assert_no_secret_in_files};
use crate::harness::namespace::{in_own_network, sh};
use crate::harness::processes::{children_of, signal};
use crate::harness::tls::TlsPostgres;
use crate::harness::{Api, GuestReaper, PATIENCE, eventually, guest_image, musher_binary};
use musher_api::external::{InstanceAccess, Sled, SledStatus};
use nix::sys::signal::Signal;
use oxide::types::InstanceState::Running;
use serde_json::Value;
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use tokio::process::{Child, Command};
use uuid::Uuid;

/// The fields are dropped in this order: the servers, their guests, then the rest.
struct Host {
    name: String,
    /// By the path of each unit's file.
    services: HashMap<PathBuf, Child>,
    _guests: GuestReaper,
    /// It holds the namespaces.
    keeper: Child,
    dir: tempfile::TempDir,
}

impl Host {
    /// A host with its address on `br0`, which is plugged into this namespace's bridge `switch`.
    async fn new(number: u8) -> Self {
        let (name, dir) = (format!("host{number}"), tempfile::tempdir().unwrap());
        let mut keeper = Command::new("unshare");
        keeper.args(["--net", "--uts", "sh", "-c", "echo; read -r _"]).kill_on_drop(true);
        let mut keeper = keeper.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        tokio::io::AsyncReadExt::read_u8(keeper.stdout.as_mut().unwrap()).await.unwrap();
        let pid = keeper.id().unwrap();
        sh(&format!("ip link add {name} up master switch type veth peer name eno1 netns {pid}"));
        std::fs::create_dir(dir.path().join("etc")).unwrap();
        let guests = GuestReaper(dir.path().join("state"));
        let host = Self { name, services: HashMap::new(), _guests: guests, keeper, dir };
        host.run(&format!(
            "echo host{number} >/proc/sys/kernel/hostname; ip link set lo up
             ip link add br0 up address 02:00:00:00:00:0{number} type bridge
             ip link set eno1 up master br0; ip address add 192.0.2.1{number}/24 dev br0"
        ))
        .await;
        host
    }

    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new("nsenter");
        command.args(["--net", "--uts", "--target", &self.keeper.id().unwrap().to_string()]);
        command.args(["sh", "-ec", line]).env_clear().stdin(Stdio::null()).kill_on_drop(true);
        let bin = musher_binary().parent().unwrap().display().to_string();
        command.env("PATH", format!("{bin}:{}", std::env::var("PATH").unwrap()));
        command.env("HOME", self.dir.path()).env("MUSHER_LOG", "debug");
        command
            .env("MUSHER_CONFIG_DIR", self.path("etc"))
            .env("MUSHER_STATE_DIR", self.path("state"));
        command
    }

    async fn try_run(&self, line: &str) -> (bool, String) {
        let output = self.command(line).output().await.unwrap();
        let [said, complained] =
            [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
        assert_no_secret(&complained);
        (output.status.success(), if output.status.success() { said } else { said + &complained })
    }

    async fn run(&self, line: &str) -> String {
        let (succeeded, said) = self.try_run(line).await;
        assert!(succeeded, "{}: {line}: {said}", self.name);
        said
    }

    /// Does what systemd does with a unit of `Type=notify`.
    async fn start(&mut self, unit: &Path) {
        let (text, socket) = (std::fs::read_to_string(unit).unwrap(), self.path("notify"));
        let line = text.lines().find_map(|line| line.strip_prefix("ExecStart=")).unwrap();
        let _ = std::fs::remove_file(&socket);
        let notices = tokio::net::UnixDatagram::bind(&socket).unwrap();
        let log = unit.with_extension("log");
        let mut command = self.command(&format!("exec {line} 2>>'{}'", log.display()));
        self.services
            .insert(unit.to_owned(), command.env("NOTIFY_SOCKET", socket).spawn().unwrap());
        let mut notice = [0; 7];
        let _ = tokio::time::timeout(PATIENCE, notices.recv(&mut notice)).await;
        assert_eq!(&notice, b"READY=1", "{}", std::fs::read_to_string(log).unwrap());
    }

    async fn stop(&mut self, unit: &Path) {
        let mut service = self.services.remove(unit).unwrap();
        let pid = service.id().unwrap();
        if !std::fs::read_to_string(unit).unwrap().contains("\nKillMode=process\n") {
            children_of(pid).into_iter().for_each(|child| signal(child, Signal::SIGKILL));
        }
        signal(pid, Signal::SIGTERM);
        assert!(service.wait().await.unwrap().success());
    }

    /// Runs a block of the page, and returns what its last command printed.
    async fn follow(&mut self, block: &str) -> String {
        let mut said = String::new();
        for line in block.replace("/etc/musher", self.path("etc").to_str().unwrap()).lines() {
            match line.strip_prefix("systemctl enable --now ") {
                Some(unit) => self.start(unit.as_ref()).await,
                None => said = self.run(line).await,
            }
        }
        said
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        assert_no_secret_in_files(self.dir.path());
    }
}

/// The page's blocks of commands: where each is to be run, and its lines.
fn blocks(replacements: &[(&str, String)]) -> Vec<(&'static str, String)> {
    let block = |rest: &'static str| {
        let (place, lines) = rest.split_once("```").unwrap().0.split_once('\n').unwrap();
        let lines = lines.replace("\\\n", "");
        (place, replacements.iter().fold(lines, |lines, (from, to)| lines.replace(from, to)))
    };
    include_str!("../../docs/deploying.md").split("```sh\n").skip(1).map(block).collect()
}

async fn assert_reaches(api: &Api, from: Uuid, to: Uuid) {
    let access: InstanceAccess = api.get(&format!("/musher/v1/instances/{to}/access")).await;
    let (call, name) =
        (format!("nc -w 2 {} 22 </dev/null", access.ip.unwrap()), api.view(to).await.hostname);
    eventually("one guest reaches the other", async || api.run_in_guest(from, &call).await == name)
        .await;
}

#[tokio::test]
async fn three_hosts_set_up_from_the_docs_run_guests_through_a_migration_and_a_partition() {
    const NAME: &str =
        "hosts::three_hosts_set_up_from_the_docs_run_guests_through_a_migration_and_a_partition";
    let Some(image) = guest_image(NAME).filter(|_| in_own_network(NAME)) else { return };
    sh(
        "ip link add switch up address 02:00:00:00:00:05 type bridge; ip address add 192.0.2.5/24 dev switch",
    );
    let db = TlsPostgres::start("192.0.2.5").await;
    let mut hosts = [Host::new(1).await, Host::new(2).await, Host::new(3).await];
    std::fs::copy(&db.authority_file, hosts[0].path("etc/db-ca.pem")).unwrap();
    std::fs::write(hosts[0].path("password"), PASSWORD).unwrap();

    let mut tokens = Vec::new();
    for (place, block) in blocks(&[
        ("PASSWORD@192.0.2.5", format!("{}@192.0.2.5:{}", db.password.expose(), db.port)),
        ("musher init", "musher init --password-file ~/password".to_owned()),
        ("debian-12-genericcloud-amd64.qcow2", image.display().to_string()),
        ("1GiB", "256MiB".to_owned()),
    ]) {
        match place {
            "# on host1" => drop(hosts[0].follow(&block).await),
            "# on host1, once for each host" => {
                for _ in 0..3 {
                    tokens.push(hosts[0].follow(&block).await);
                }
            }
            "# on each host" => {
                let each = hosts.iter_mut().zip(&tokens);
                let steps = each.map(async |(host, token)| {
                    host.follow(&block.replace("TOKEN", token.trim())).await
                });
                for doctors_word in futures::future::join_all(steps).await {
                    assert!(doctors_word.contains("reach each other"), "{doctors_word}");
                }
            }
            _ => panic!("where is this to be run? {place}"),
        }
    }

    // Someone on another machine logs in.
    let authority = hosts[0].path("etc/ca.pem");
    let login = format!(
        "musher login --user admin --password-file {}",
        hosts[0].path("password").display()
    );
    for (flags, words) in
        [("https://192.0.2.11:12220", "not trusted"), ("http://192.0.2.11:12220", "loopback only")]
    {
        let (succeeded, said) = hosts[2].try_run(&format!("{login} --host {flags}")).await;
        assert!(!succeeded && said.contains(words), "{said}");
    }
    hosts[2]
        .run(&format!("{login} --host https://192.0.2.11:12220 --ca-file {}", authority.display()))
        .await;
    let saved: Value =
        musher_common::config::load(&hosts[2].path(".config/musher/login.toml")).unwrap();
    let trusted = std::fs::read(authority).unwrap();
    let api = Api::trusting("https://192.0.2.11:12220", saved["token"].as_str().unwrap(), &trusted);
    let mut ids = Vec::new();
    for name in ["web", "db"] {
        let id = api
            .get::<oxide::types::Instance>(&format!("/v1/instances/{name}?project=demo"))
            .await
            .id;
        api.console_shows(id, "guest is up").await;
        ids.push(id);
    }
    let (web, other, sleds) =
        (ids[0], ids[1], api.items::<Sled>("/v1/system/hardware/sleds").await);
    assert_reaches(&api, web, other).await;

    // `web` goes to a host that has no Nexus, and no guest.
    let taken = [api.placement(web).await.sled_id, api.placement(other).await.sled_id];
    let free = |sled: &&Sled| sled.baseboard.serial != "host1" && Some(sled.id) != taken[0];
    let target =
        sleds.iter().filter(free).min_by_key(|sled| taken.contains(&Some(sled.id))).unwrap();
    let (serial, mark) = (&target.baseboard.serial, "remembered");
    api.run_in_guest(web, &format!("mark={mark}")).await;
    hosts[2]
        .run(&format!("musher instance migrate web --project demo --sled {serial} --wait"))
        .await;
    let placement = api.placement(web).await;
    assert_eq!(placement.sled_id, Some(target.id));
    assert_reaches(&api, other, web).await;

    let host = hosts.iter_mut().find(|host| host.name == *serial).unwrap();
    let unit = host.path("etc/musher-sled-agent.service");
    host.stop(&unit).await;
    host.start(&unit).await;
    let is_reachable = async || {
        api.get::<SledStatus>(&format!("/musher/v1/sleds/{}/status", target.id)).await.reachable
    };
    eventually("the restarted agent answers", is_reachable).await;

    sh(&format!("ip link set {serial} nomaster"));
    let cut_off = eventually("the sled is shown unreachable", async || !is_reachable().await);
    let ((succeeded, said), ()) = tokio::join!(host.try_run("musher doctor"), cut_off);
    assert!(!succeeded && said.contains("mend: start it, let this host through"), "{said}");
    assert_eq!(api.state(web).await, Running);
    sh(&format!("ip link set {serial} master switch"));
    eventually("the sled is back", is_reachable).await;
    assert_reaches(&api, other, web).await;
    // It is the same guest as ever, and can read its disk.
    let read = "echo 3 >/proc/sys/vm/drop_caches; head -c 4096 /dev/vda >/dev/null && echo $mark";
    assert_eq!(api.run_in_guest(web, read).await, mark);
    assert_eq!(api.placement(web).await.vmm_id, placement.vmm_id);
    hosts[0].run("musher admin check").await;
}
