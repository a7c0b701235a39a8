//! A daemon without ports, in a scratch folder.

use std::fs::{self, File};
use std::io;
use std::net::SocketAddr;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU8, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};

use crate::http::{self, Answer};
use crate::support::Scratch;

pub(crate) const TOKEN: &str = "s3cret-t0ken";
pub(crate) const BRANCH: &str = r#"
# The branch office.
[links.branch]
type = "trunk"
peer = "198.51.100.2" # their router
prefixes = ["192.0.2.128/25"]
"#;

pub(crate) struct Daemon {
    pub scratch: Scratch,
    pub address: SocketAddr,
    process: Option<Child>,
}

impl Daemon {
    /// Writes the token and the config, whose `[api]` table `rest` continues.
    pub(crate) fn prepare(rest: &str) -> Self {
        // A loopback address of its own, so that it keeps its port over a restart whatever else runs.
        static STARTED: AtomicU8 = AtomicU8::new(1);
        let [_, _, high, low] = std::process::id().to_be_bytes();
        let address =
            SocketAddr::from(([127, high | 0x80, low, STARTED.fetch_add(1, Ordering::Relaxed)], 9141));
        let daemon = Self { scratch: Scratch::new(), address, process: None };
        daemon.write("token", TOKEN);
        let api = format!("[api]\nlisten = \"{address}\"\ntoken_file = \"token\"");
        daemon.write("config.toml", format!("[dataplane]\nports = [\"lan0\"]\n\n{api}\n{rest}"));
        daemon
    }

    pub(crate) fn with(rest: &str) -> Self {
        let mut daemon = Self::prepare(rest);
        daemon.start();
        daemon
    }

    pub(crate) fn start(&mut self) {
        self.start_as(self.command());
    }

    pub(crate) fn command(&self) -> Command {
        self.scratch.command("run --no-ports --config config.toml")
    }

    pub(crate) fn start_as(&mut self, mut command: Command) {
        let mut process = command.stderr(File::create(self.scratch.path("log")).unwrap()).spawn().unwrap();
        let started = || process.try_wait().unwrap().is_some() || self.read("log").contains("ready with");
        eventually("the daemon starts", started);
        self.process = Some(process);
        assert!(self.read("log").contains("ready with"), "{}", self.read("log"));
    }

    pub(crate) fn start_with_stderr(&mut self, stderr: impl Into<Stdio>) {
        self.process = Some(self.command().stderr(stderr).spawn().unwrap());
        eventually("the daemon answers", || self.try_send("GET status", &[], "").is_ok());
    }

    pub(crate) fn pid(&self) -> Pid {
        Pid::from_raw(self.process.as_ref().unwrap().id() as i32)
    }

    pub(crate) fn stop(&mut self, signal: Signal) -> ExitStatus {
        kill(self.pid(), signal).unwrap();
        self.process.take().unwrap().wait().unwrap()
    }

    pub(crate) fn read(&self, file: &str) -> String {
        fs::read_to_string(self.scratch.path(file)).unwrap()
    }

    pub(crate) fn write(&self, file: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.scratch.path(file), contents).unwrap();
    }

    /// A request such as `GET links`, under `/api/v1/` and with the token.
    pub(crate) fn try_send(&self, line: &str, headers: &[&str], body: &str) -> io::Result<Answer> {
        let token = format!("Authorization: Bearer {TOKEN}");
        http::request(self.address, &line.replacen(' ', " /api/v1/", 1), &[headers, &[&token]].concat(), body)
    }

    pub(crate) fn ask(&self, line: &str) -> Answer {
        self.try_send(line, &[], "").unwrap()
    }

    pub(crate) fn send(&self, line: &str, body: &Value) -> Answer {
        self.try_send(line, &[], &body.to_string()).unwrap()
    }

    /// A GET without a token.
    pub(crate) fn fetch(&self, path: &str) -> Answer {
        http::request(self.address, &format!("GET {path}"), &[], "").unwrap()
    }

    /// Runs a client command that must succeed.
    #[track_caller]
    pub(crate) fn cli(&self, arguments: &str) -> String {
        self.scratch.run(&format!("{arguments} --config config.toml")).stdout
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if self.process.is_some() {
            self.stop(Signal::SIGKILL);
        }
    }
}

impl Answer {
    pub(crate) fn header(&self, name: &str) -> &str {
        let value = self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
        value.unwrap_or_else(|| panic!("no {name} in {}", self.head))
    }

    /// Checks a problem document's status, its field if any, and some words of its detail.
    #[track_caller]
    pub(crate) fn expect_problem(&self, status: u16, field: &str, words: &str) {
        let problem = self.expect(status);
        assert_eq!(self.header("content-type"), "application/problem+json");
        assert_eq!(problem["status"], status);
        assert_eq!(problem["field"].as_str().unwrap_or_default(), field, "{problem}");
        crate::support::assert_says(problem["detail"].as_str().unwrap(), words);
    }
}

/// A trunk with a peer and a prefix of its own, in the ranges that are kept for benchmarks and documents.
pub(crate) fn trunk(number: u16) -> Value {
    let [high, low] = number.to_be_bytes();
    json!({ "type": "trunk", "peer": format!("198.18.{high}.{low}"), "prefixes": [format!("2001:db8:{number:x}::/64")] })
}

#[track_caller]
pub(crate) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        sleep(Duration::from_millis(10));
    }
}
