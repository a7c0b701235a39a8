//! A browser under WebDriver.

use std::process::Stdio;
use std::time::{Duration, Instant};
use std::{env, fs};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::lab::*;

/// Chromium behind ChromeDriver, in a namespace, from which nothing else can be reached.
pub(crate) struct Browser {
    namespace: Namespace,
    session: String,
    _driver: Process,
    folder: TempDir,
}

impl Browser {
    pub(crate) fn open(namespace: &Namespace) -> Self {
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
    pub(crate) fn post(&self, path: &str, body: Value) -> Value {
        let answer = self.call("POST", path, &body);
        assert!(answer["error"].is_null(), "{path}: {answer}");
        answer
    }

    pub(crate) fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    pub(crate) fn text(&self, selector: &str) -> String {
        self.evaluate(&format!("document.querySelector({selector:?})?.innerText ?? ''"))
            .as_str()
            .unwrap()
            .to_owned()
    }

    #[track_caller]
    pub(crate) fn wait_to_read(&self, selector: &str, words: &str) {
        let started = Instant::now();
        while !self.text(selector).contains(words) {
            assert!(started.elapsed() < PATIENCE, "{selector} never said {words:?}:\n{}", self.text("body"));
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    /// Opens the status page at this fragment.
    pub(crate) fn visit(&self, fragment: &str) {
        self.post("/url", json!({ "url": format!("http://127.0.0.1:9141/#{fragment}") }));
    }

    /// Types into a field, and presses Enter.
    pub(crate) fn enter(&self, selector: &str, text: &str) {
        self.post(&format!("{}/value", self.element(selector)), json!({ "text": format!("{text}\u{e007}") }));
    }

    pub(crate) fn click(&self, selector: &str) {
        self.post(&format!("{}/click", self.element(selector)), json!({}));
    }

    fn element(&self, selector: &str) -> String {
        let found = self.post("/element", json!({ "using": "css selector", "value": selector }));
        format!("/element/{}", found.as_object().unwrap().values().next().unwrap().as_str().unwrap())
    }

    pub(crate) fn devtools(&self, command: &str, parameters: Value) -> Value {
        self.post("/goog/cdp/execute", json!({ "cmd": command, "params": parameters }))
    }

    /// Becomes a screen of this size and colour scheme, and checks that the page fits its width. With
    /// `SLIMWIRE_SCREENSHOTS` set to a folder, it leaves a picture there.
    pub(crate) fn view(&self, name: &str, [width, height]: [u32; 2], scheme: &str) {
        let devtools = |command, parameters| self.devtools(command, parameters);
        let screen = json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": false });
        devtools("Emulation.setDeviceMetricsOverride", screen);
        devtools(
            "Emulation.setEmulatedMedia",
            json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] }),
        );
        assert_eq!(self.evaluate("scrollTo(0, 0), document.documentElement.scrollWidth"), width);
        if let Ok(folder) = env::var("SLIMWIRE_SCREENSHOTS") {
            let encoded = self.folder.path().join("screenshot");
            fs::write(
                &encoded,
                devtools("Page.captureScreenshot", json!({ "captureBeyondViewport": true }))["data"]
                    .as_str()
                    .unwrap(),
            )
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
