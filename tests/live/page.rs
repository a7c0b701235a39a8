//! The status page, in Chromium. With `SLIMWIRE_SCREENSHOTS` set to a folder, the test leaves pictures there.

use std::process::Stdio;
use std::{env, fs, thread};

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use slimwire_traffic::synthetic::Voice;
use tempfile::TempDir;

use crate::lab::*;
use crate::trunk::calls;

const HOSTILE_NAME: &str = r#"<img src=x onerror="document.title='run'">\"#;

/// Chromium behind ChromeDriver, in a namespace, from which nothing else can be reached.
struct Browser {
    namespace: Namespace,
    session: String,
    _driver: Process,
    folder: TempDir,
}

impl Browser {
    fn open(namespace: &Namespace) -> Self {
        namespace.sh("chromedriver --version");
        let folder = TempDir::new().unwrap();
        let mut driver = namespace.command("chromedriver");
        driver.args(["--port=9515", "--silent"]).env("TMPDIR", folder.path()).stdout(Stdio::null());
        let _driver = Process(driver.spawn().unwrap());
        let mut browser = Self { namespace: namespace.clone(), session: String::new(), _driver, folder };
        wait_for("ChromeDriver", || namespace.sh("ss -tln").contains(":9515"));
        // These tests run as root, for whom Chromium has no sandbox.
        let flags = "--headless --no-sandbox --disable-gpu --disable-quic --no-first-run --no-proxy-server \
                     --disable-background-networking --disable-component-update --disable-sync --hide-scrollbars";
        let options = json!({
            "goog:chromeOptions": { "args": flags.split(' ').collect::<Vec<_>>() },
            "goog:loggingPrefs": { "browser": "ALL" },
        });
        let session = browser.post("", json!({ "capabilities": { "alwaysMatch": options } }));
        browser.session = format!("/{}", session["sessionId"].as_str().unwrap());
        browser
    }

    fn call(&self, method: &str, path: &str, body: &Value) -> Value {
        let mut curl = self.namespace.command("curl");
        curl.args(["-sS", "--noproxy", "*", "--max-time", "120", "-X", method, "--json", &body.to_string()]);
        let answer = curl.arg(format!("127.0.0.1:9515/session{}{path}", self.session)).output().unwrap();
        serde_json::from_slice::<Value>(&answer.stdout).unwrap_or_default()["value"].take()
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        let answer = self.call("POST", path, &body);
        assert!(answer["error"].is_null(), "{path}: {answer}");
        answer
    }

    fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    fn text(&self, selector: &str) -> String {
        self.evaluate(&format!("document.querySelector({selector:?}).innerText")).as_str().unwrap().to_owned()
    }

    #[track_caller]
    fn wait_to_read(&self, selector: &str, words: &str) {
        wait_for(&format!("{selector} to say {words}"), || self.text(selector).contains(words));
    }

    /// Types into a field, and presses Enter.
    fn enter(&self, selector: &str, text: &str) {
        let found = self.post("/element", json!({ "using": "css selector", "value": selector }));
        let id = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        self.post(&format!("/element/{id}/value"), json!({ "text": format!("{text}\u{e007}") }));
    }

    /// Becomes a screen of this size and colour scheme, and checks that the page fits its width.
    fn view(&self, name: &str, [width, height]: [u32; 2], scheme: &str) {
        let devtools = |cmd, params| self.post("/goog/cdp/execute", json!({ "cmd": cmd, "params": params }));
        let screen = json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": false });
        devtools("Emulation.setDeviceMetricsOverride", screen);
        devtools(
            "Emulation.setEmulatedMedia",
            json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] }),
        );
        assert_eq!(self.evaluate("scrollTo(0, 0), document.documentElement.scrollWidth"), width);
        if let Ok(folder) = env::var("SLIMWIRE_SCREENSHOTS") {
            let encoded = self.folder.path().join("screenshot");
            fs::write(&encoded, devtools("Page.captureScreenshot", json!({}))["data"].as_str().unwrap())
                .unwrap();
            self.namespace.sh(&format!("base64 -d {encoded:?} > '{folder}/{name}.png'"));
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        self.call("DELETE", "", &json!({}));
    }
}

#[test]
fn the_page_shows_savings_to_anyone_and_flows_only_with_a_token() {
    let lab = Lab::new();
    let hostile = format!(
        "[links.{HOSTILE_NAME:?}]\ntype = 'trunk'\npeer = '198.51.100.9'\nprefixes = ['203.0.113.0/24']"
    );
    let (mut a, _b) =
        lab.start(&trunk_config(WAN_B[0], &SITE_B, &hostile), &trunk_config(WAN_A[0], &SITE_A, ""));
    let browser = Browser::open(&lab.router_a);
    browser.post("/url", json!({ "url": "http://127.0.0.1:9141/" }));
    browser.wait_to_read("#links-up", "1 of 2");
    browser.wait_to_read("#links", HOSTILE_NAME);
    assert_eq!(
        browser.evaluate("[document.title, document.querySelectorAll('main img').length]"),
        json!(["slimwire", 0])
    );

    let packets = calls(100, Voice::default(), 1000);
    thread::scope(|scope| {
        let saving = || browser.text("#saved-now").trim_end_matches('%').parse::<f64>().unwrap_or_default();
        let watching = scope.spawn(move || wait_for("a saving", || (30.0..70.0).contains(&saving())));
        while !watching.is_finished() {
            lab.play(&packets);
        }
    });
    let height = |shape| {
        browser.evaluate(&format!("document.querySelector('#{shape}').getBBox().height")).as_f64().unwrap()
    };
    assert!(height("wire-area") > 10.0 && height("plain-area") > height("wire-area"));
    assert!(!browser.text("body").contains(PHONE_B[0]));
    assert_eq!(browser.post("/se/log", json!({ "type": "browser" })), json!([]));

    browser.enter("#token", "guess");
    browser.wait_to_read("#contexts-note", "That token is wrong");
    browser.enter("#token", fs::read_to_string(a.config_path().with_file_name("token")).unwrap().trim());
    browser.wait_to_read("#contexts", PHONE_B[0]);

    let background = || browser.evaluate("getComputedStyle(document.body).backgroundColor");
    browser.view("desktop", [1100, 900], "light");
    let light = background();
    browser.view("phone", [360, 1100], "dark");
    assert_ne!(background(), light);

    browser.enter("#search", "FAR");
    wait_for("one link", || browser.evaluate("document.querySelectorAll('#links tbody tr').length") == 1);
    assert!(a.end(Signal::SIGTERM).success());
    browser.wait_to_read("#trouble", "does not answer");
}
