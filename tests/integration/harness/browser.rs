//! Headless Chromium, driven over WebDriver, and by the keyboard only.

use super::{Api, PATIENCE, eventually, say_skipped};
use base64::prelude::{BASE64_STANDARD, Engine};
use musher::Port;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use reqwest::Method;
use serde_json::{Value, json};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Instant;

pub(crate) const TAB: &str = "\u{e004}";
pub(crate) const ENTER: &str = "\u{e007}";
pub(crate) const ESCAPE: &str = "\u{e00c}";
const CONTROL: &str = "\u{e009}";

/// What a screen reader would call an element.
const NAME_OF: &str = "const nameOf = (it) => (it.ariaLabel ?? it.labels?.[0]?.firstChild.data ?? it.textContent).trim();";

pub(crate) struct Browser {
    driver: Child,
    api: Api,
    session: String,
    _port: Port,
    _profile: tempfile::TempDir,
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = killpg(Pid::from_raw(self.driver.id().cast_signed()), Signal::SIGKILL);
        let _ = self.driver.wait();
    }
}

impl Browser {
    /// `None`, having said so, if there is no chromedriver.
    pub(crate) async fn start(who: &str) -> Option<Self> {
        let (port, profile) = (Port::any(None).unwrap(), tempfile::tempdir().unwrap());
        let mut driver = Command::new("chromedriver");
        driver.arg(format!("--port={}", port.address().port())).process_group(0);
        driver.env("HOME", profile.path()).env("TMPDIR", profile.path());
        let Ok(driver) = driver.stdout(Stdio::null()).stderr(Stdio::null()).spawn() else {
            say_skipped(who, "no chromedriver, which ./x test installs on Debian");
            return None;
        };
        let api = Api::anonymous(&format!("http://{}", port.address()));
        let mut this = Self { driver, api, session: String::new(), _port: port, _profile: profile };
        let address = this._port.address();
        eventually("chromedriver listens", async || std::net::TcpStream::connect(address).is_ok())
            .await;
        let mut args = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--disable-dev-shm-usage",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--no-first-run",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            "--window-size=1280,1000",
        ];
        // Chromium refuses to run as root with it.
        args.extend(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
        let wanted = json!({ "goog:chromeOptions": { "args": args }, "goog:loggingPrefs": { "browser": "SEVERE" } });
        let made = this.post("", json!({ "capabilities": { "alwaysMatch": wanted } })).await;
        this.session = format!("/{}", made["sessionId"].as_str().unwrap());
        Some(this)
    }

    async fn post(&self, path: &str, body: Value) -> Value {
        let path = format!("/session{}{path}", self.session);
        let (status, mut answer) = self.api.send(Method::POST, &path, body.to_string()).await;
        assert_eq!(status, 200, "{path}: {}", answer["value"]["message"]);
        answer["value"].take()
    }

    pub(crate) async fn open(&self, url: &str) {
        self.post("/url", json!({ "url": url })).await;
    }

    pub(crate) async fn reload(&self) {
        self.post("/refresh", json!({})).await;
    }

    /// Runs a function's body in the page. It may return a promise.
    pub(crate) async fn run(&self, script: &str, args: Value) -> Value {
        self.post("/execute/sync", json!({ "script": script, "args": args })).await
    }

    /// The text of what `selector` finds, with single spaces between its words.
    pub(crate) async fn text(&self, selector: &str) -> String {
        let script = "return [...document.querySelectorAll(arguments[0])].map((it) => it.innerText).join(' ')";
        let text = self.run(script, json!([selector])).await;
        text.as_str().unwrap().split_whitespace().collect::<Vec<_>>().join(" ")
    }

    pub(crate) async fn shows(&self, selector: &str, words: &str) {
        let began = Instant::now();
        while !self.text(selector).await.contains(words) {
            if began.elapsed() > PATIENCE {
                let (page, errors) = (self.text("body").await, self.errors().await);
                panic!("{selector} never showed {words:?}, in: {page}\n{errors:#?}");
            }
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        }
    }

    pub(crate) async fn press(&self, keys: &str) {
        let strokes = keys.chars().flat_map(|key| [("keyDown", key), ("keyUp", key)]);
        self.strike(strokes.map(|(kind, key)| json!({ "type": kind, "value": key })).collect())
            .await;
    }

    pub(crate) async fn press_with_control(&self, key: &str) {
        let strokes = [("keyDown", CONTROL), ("keyDown", key), ("keyUp", key), ("keyUp", CONTROL)];
        self.strike(strokes.map(|(kind, key)| json!({ "type": kind, "value": key })).into()).await;
    }

    async fn strike(&self, actions: Vec<Value>) {
        self.post(
            "/actions",
            json!({ "actions": [{ "type": "key", "id": "keys", "actions": actions }] }),
        )
        .await;
    }

    /// The names of the controls that can be used just now.
    pub(crate) async fn controls(&self) -> Vec<String> {
        let script = format!(
            "{NAME_OF} const within = document.querySelector('dialog') ?? document;
             return [...within.querySelectorAll('a, button:not([aria-disabled]), input, select')]
                 .filter((it) => it.checkVisibility()).map(nameOf)"
        );
        serde_json::from_value(self.run(&script, json!([])).await).unwrap()
    }

    pub(crate) async fn focused(&self) -> Value {
        self.run(&format!("{NAME_OF} return nameOf(document.activeElement)"), json!([])).await
    }

    /// Waits for a control, and presses Tab until it has the focus.
    pub(crate) async fn tab_to(&self, name: &str) {
        let offered = async || self.controls().await.iter().any(|it| it == name);
        eventually(&format!("{name:?} is offered"), offered).await;
        for _ in 0..100 {
            if self.focused().await == name {
                return;
            }
            self.press(TAB).await;
        }
        panic!("the keyboard cannot reach {name:?}");
    }

    pub(crate) async fn activate(&self, name: &str) {
        self.tab_to(name).await;
        self.press(ENTER).await;
    }

    pub(crate) async fn fill(&self, name: &str, text: &str) {
        self.tab_to(name).await;
        self.press_with_control("a").await;
        self.press(text).await;
    }

    /// Uncaught errors and breaches of the page's policy. The API's refusals are not among them.
    pub(crate) async fn errors(&self) -> Vec<Value> {
        let Value::Array(mut all) = self.post("/se/log", json!({ "type": "browser" })).await else {
            panic!("no log")
        };
        all.retain(|entry| entry["source"] != "network");
        all
    }

    /// Saves a picture in the folder that `MUSHER_SCREENSHOTS` names, if it is set.
    pub(crate) async fn screenshot(&self, name: &str) {
        let Some(dir) = std::env::var_os("MUSHER_SCREENSHOTS") else { return };
        let answer: Value = self.api.get(&format!("/session{}/screenshot", self.session)).await;
        let png = BASE64_STANDARD.decode(answer["value"].as_str().unwrap()).unwrap();
        std::fs::write(std::path::Path::new(&dir).join(format!("{name}.png")), png).unwrap();
    }
}
