//! `slimwire run`, in a namespace.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;

use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::{Namespace, Process, wait_for};
use crate::http;

/// The default, which is each namespace's own.
const API: &str = "127.0.0.1:9141";

pub(crate) const CURRENT_BINARY: &str = env!("CARGO_BIN_EXE_slimwire");

/// It is killed when dropped, and shows its log and counters if the test has failed.
pub(crate) struct Appliance {
    pub process: Process,
    namespace: Namespace,
    folder: TempDir,
    binary: PathBuf,
}

impl Appliance {
    /// Starts it, and waits until it is ready. `config` needs no `version`, and must have no `[api]`.
    pub(crate) fn start(namespace: &Namespace, config: &str) -> Self {
        Self::start_with(namespace, config, &[])
    }

    /// The same, with variables that only the daemon sees, and only until it is restarted.
    pub(crate) fn start_with(namespace: &Namespace, config: &str, environment: &[(&str, &str)]) -> Self {
        Self::start_as(Path::new(CURRENT_BINARY), namespace, config, environment)
    }

    /// Starts another build of slimwire.
    pub(crate) fn start_binary(binary: &Path, namespace: &Namespace, config: &str) -> Self {
        Self::start_as(binary, namespace, config, &[])
    }

    fn start_as(binary: &Path, namespace: &Namespace, config: &str, environment: &[(&str, &str)]) -> Self {
        let folder = TempDir::new().unwrap();
        let head = format!("version = 1\n\n[api]\ntoken_file = {:?}\n", folder.path().join("token"));
        fs::write(folder.path().join("slimwire.toml"), format!("{head}\n{config}")).unwrap();
        let process = launch(binary, namespace, &folder, environment);
        let mut appliance = Self { process, namespace: namespace.clone(), folder, binary: binary.to_owned() };
        appliance.wait_until_ready();
        appliance
    }

    /// Starts it again, after it has ended.
    pub(crate) fn restart(&mut self) {
        self.process = launch(&self.binary, &self.namespace, &self.folder, &[]);
        self.wait_until_ready();
    }

    /// Sends a signal, and waits for the end.
    pub(crate) fn end(&mut self, signal: Signal) -> ExitStatus {
        self.process.signal(signal);
        self.process.wait()
    }

    pub(crate) fn config_path(&self) -> PathBuf {
        self.folder.path().join("slimwire.toml")
    }

    pub(crate) fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    /// Makes a request with the token, and returns the status and body.
    pub(crate) fn request(&self, method: &str, path: &str, json: &str) -> io::Result<(u16, String)> {
        let token = fs::read_to_string(self.folder.path().join("token")).unwrap_or_default();
        let (line, token) = (format!("{method} {path}"), format!("Authorization: Bearer {}", token.trim()));
        let answer = self.namespace.enter(|| http::request(API.parse().unwrap(), &line, &[&token], json))?;
        Ok((answer.status, answer.text))
    }

    /// The series of `slimwire_NAME` that have all these labels.
    pub(crate) fn series(&self, name: &str, labels: &[(&str, &str)]) -> Vec<f64> {
        let (_, metrics) = self.request("GET", "/metrics", "").unwrap();
        let is_wanted = |series: &str| {
            series.split('{').next() == Some(&format!("slimwire_{name}"))
                && labels.iter().all(|(label, value)| series.contains(&format!("{label}=\"{value}\"")))
        };
        let samples = metrics.lines().filter_map(|line| line.rsplit_once(' '));
        samples.filter(|(series, _)| is_wanted(series)).map(|(_, value)| value.parse().unwrap()).collect()
    }

    /// The sum of [`series`](Self::series), which is zero if there are none.
    pub(crate) fn metric(&self, name: &str, labels: &[(&str, &str)]) -> u64 {
        self.series(name, labels).iter().sum::<f64>() as u64
    }

    /// Plain packets that links have carried in a direction, `tx` or `rx`.
    pub(crate) fn packets(&self, direction: &str) -> u64 {
        self.metric("link_packets_total", &[("direction", direction)])
    }

    pub(crate) fn drops(&self, reason: &str) -> u64 {
        self.metric("drops_total", &[("reason", reason)])
    }

    /// Every counted drop, with the frames for which the kernel found no room in a socket.
    pub(crate) fn all_drops(&self) -> u64 {
        let by_kernel = |reason| self.metric("port_kernel_drops_total", &[("reason", reason)]);
        self.metric("drops_total", &[]) + by_kernel("rx_dropped") + by_kernel("rx_ring_full")
    }

    /// The lines of the metrics that count any drop, to explain a failure.
    pub(crate) fn drop_series(&self) -> Vec<String> {
        let (_, metrics) = self.request("GET", "/metrics", "").unwrap();
        let is_drop = |line: &&str| line.contains("drops_total{") && !line.ends_with(" 0");
        metrics.lines().filter(is_drop).map(String::from).collect()
    }

    pub(crate) fn resident_bytes(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.0.id())).unwrap();
        let kilobytes = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"));
        kilobytes.unwrap().trim().parse::<u64>().unwrap() << 10
    }

    pub(crate) fn is_up(&self, link: &str) -> bool {
        self.metric("link_up", &[("link", link)]) == 1
    }

    #[track_caller]
    pub(crate) fn wait_until_up(&self, link: &str) {
        wait_for("the link to come up", || self.is_up(link));
    }

    fn wait_until_ready(&mut self) {
        wait_for("the appliance to be ready", || {
            assert_eq!(self.process.0.try_wait().unwrap(), None, "it has ended");
            matches!(self.request("GET", "/readyz", ""), Ok((200, _)))
        });
    }
}

fn launch(binary: &Path, namespace: &Namespace, folder: &TempDir, environment: &[(&str, &str)]) -> Process {
    let log = File::options().append(true).create(true).open(folder.path().join("log")).unwrap();
    let mut command = namespace.command("env");
    command.args(environment.iter().map(|(name, value)| format!("{name}={value}")));
    command.arg(binary);
    command.env("STATE_DIRECTORY", folder.path());
    Process(
        command
            .args(["run", "--config"])
            .arg(folder.path().join("slimwire.toml"))
            .stderr(log)
            .spawn()
            .unwrap(),
    )
}

impl Drop for Appliance {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("---- {}\n{}", self.namespace.name(), self.log());
            let (_, metrics) = self.request("GET", "/metrics", "").unwrap_or_default();
            metrics
                .lines()
                .filter(|line| line.starts_with("slimwire_") && !line.ends_with(" 0"))
                .for_each(|line| eprintln!("{line}"));
        }
    }
}
