//! Running the binary in a scratch folder.

use std::path::PathBuf;
use std::process::{Command, Output};

use slimwire_traffic::capture::{self, LinkType, Timed};
use tempfile::TempDir;

/// A folder that is the working directory of the commands run in it, and is removed afterwards.
pub(crate) struct Scratch(TempDir);

/// What a command printed.
pub(crate) struct Printed {
    pub stdout: String,
    pub stderr: String,
}

impl Scratch {
    pub(crate) fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// `slimwire` with these arguments, which are split at spaces.
    pub(crate) fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_slimwire"));
        command.env("STATE_DIRECTORY", self.0.path());
        command.current_dir(self.0.path()).args(arguments.split_whitespace());
        command
    }

    /// Runs a command that must succeed.
    #[track_caller]
    pub(crate) fn run(&self, arguments: &str) -> Printed {
        expect_exit(0, self.command(arguments).output().unwrap())
    }

    /// Runs a command that must fail with an error of its own, and gives that.
    #[track_caller]
    pub(crate) fn fail(&self, arguments: &str) -> String {
        expect_exit(1, self.command(arguments).output().unwrap()).stderr
    }

    pub(crate) fn save(&self, name: &str, link: LinkType, frames: &[Timed]) {
        capture::save(self.path(name), link, frames).unwrap();
    }

    pub(crate) fn ip_packets(&self, name: &str) -> Vec<Timed> {
        capture::ip_packets(self.path(name)).unwrap()
    }
}

#[track_caller]
pub(crate) fn expect_exit(code: i32, output: Output) -> Printed {
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    let printed = Printed { stdout: text(&output.stdout), stderr: text(&output.stderr) };
    assert_eq!(output.status.code(), Some(code), "{}{}", printed.stdout, printed.stderr);
    printed
}

#[track_caller]
pub(crate) fn assert_says(text: &str, words: &str) {
    assert!(text.contains(words), "expected {words:?} in:\n{text}");
}

/// Checks that slimwire restores what Linux compressed, and compresses the same packets about as well.
#[track_caller]
pub(crate) fn assert_matches_linux(recording: &str, flags: &str) {
    let scratch = Scratch::new();
    let folder = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests/data/linux").join(recording);
    std::os::unix::fs::symlink(folder, scratch.path("linux")).unwrap();
    let packets = |name| scratch.ip_packets(name).into_iter().map(|(_, packet)| packet).collect::<Vec<_>>();
    scratch.run(&format!("compress {flags} linux/ip.pcap ours"));
    for wire in ["linux/wire.pcap", "ours"] {
        scratch.run(&format!("decompress {flags} {wire} restored"));
        assert_eq!(packets("restored"), packets("linux/ip.pcap"), "from {wire}");
    }
    let size = |name| scratch.path(name).metadata().unwrap().len();
    assert!(size("ours") * 100 <= size("linux/wire.pcap") * 102);
}
