//! A Debian machine to install the package on: a network namespace, with files and processes of its own.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use tempfile::TempDir;

use crate::lab::{Namespace, Process, wait_for};

/// The name and contents of the package, built once from the binary under test.
static PACKAGE: LazyLock<(String, Vec<u8>)> = LazyLock::new(|| {
    let folder = TempDir::new().unwrap();
    let mut build = Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("deploy/debian/build"));
    build.arg(env!("CARGO_BIN_EXE_slimwire")).arg(folder.path()).env("CARGO", env!("CARGO"));
    let output = build.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let package = fs::read_dir(&folder).unwrap().next().unwrap().unwrap();
    (package.file_name().into_string().unwrap(), fs::read(package.path()).unwrap())
});

/// All that runs on it ends when it is dropped.
pub(crate) struct Machine {
    first_process: Process,
    home: TempDir,
}

impl Machine {
    /// Its working directory holds the package.
    pub(crate) fn boot(network: &Namespace) -> Self {
        let home = TempDir::new().unwrap();
        fs::write(home.path().join(&PACKAGE.0), &PACKAGE.1).unwrap();
        let mut boot = network.command("unshare");
        boot.args(["--mount", "--pid", "--mount-proc", "--kill-child"]);
        boot.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/live/machine/boot")).arg(home.path());
        let mut first_process = Process(boot.spawn().unwrap());
        wait_for("the machine to boot", || {
            assert_eq!(first_process.0.try_wait().unwrap(), None, "this test needs overlayfs");
            home.path().join("booted").exists()
        });
        Self { first_process, home }
    }

    /// With the package installed.
    pub(crate) fn installed(network: &Namespace) -> Self {
        let machine = Self::boot(network);
        machine.sh("dpkg -i slimwire_*.deb");
        machine
    }

    /// Runs a script that must succeed, and returns what it printed on both outputs.
    #[track_caller]
    pub(crate) fn sh(&self, script: &str) -> String {
        self.try_sh(script).unwrap_or_else(|printed| panic!("`{script}` failed:\n{printed}"))
    }

    pub(crate) fn try_sh(&self, script: &str) -> Result<String, String> {
        // A file, since what the script leaves running would keep a pipe open.
        let printed = tempfile::NamedTempFile::new().unwrap();
        let namespaces = format!("/proc/{}/ns", self.first_process.0.id());
        let status = Command::new("nsenter")
            .args(
                ["mount=mnt", "net=net", "pid=pid_for_children"]
                    .map(|it| format!("--{}", it.replace('=', &format!("={namespaces}/")))),
            )
            .args(["timeout", "--foreground", "120", "sh", "-ec"])
            .arg(format!("cd {:?}\n{script}", self.home.path()))
            .env_clear()
            .envs([("PATH", "/usr/sbin:/usr/bin:/sbin:/bin"), ("LANG", "C.UTF-8")])
            .stdin(Stdio::null())
            .stdout(printed.as_file().try_clone().unwrap())
            .stderr(printed.as_file().try_clone().unwrap())
            .status();
        let printed = fs::read_to_string(printed).unwrap();
        if status.unwrap().success() { Ok(printed) } else { Err(printed) }
    }

    #[track_caller]
    pub(crate) fn wait_until_up(&self, link: &str) {
        let state = format!("slimwire links show {link} --json");
        wait_for("the link to come up", || self.sh(&state).contains(r#""state": "up""#));
    }
}
