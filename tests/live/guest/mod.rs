//! Stock Linux under QEMU, as a peer for the protocols that the host's kernel may lack.

mod echo;
mod router;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

pub(crate) use echo::Echo;

/// The host's end of the guest's `eth0`. Both ends start down, and without addresses.
pub(crate) const TAP: &str = "guest0";

/// Emulation on a busy machine is slow.
const PATIENCE: Duration = Duration::from_secs(180);

/// A running guest, with busybox, ip, iwpan, pppd, pppstats, slattach, socat and tc. It stops when dropped.
pub(crate) struct Guest {
    qemu: Child,
    console: Receiver<String>,
    /// The host's end of each `pty` serial line.
    pub ptys: Vec<String>,
}

impl Guest {
    /// Boots in a network namespace that the test made, and loads `modules`.
    ///
    /// `serial_lines` become `/dev/ttyS1` to `/dev/ttyS3`. Each is a value for QEMU's `-serial`, such as `pty`.
    pub(crate) fn boot(namespace: &str, modules: &str, serial_lines: &[&str]) -> Self {
        let image = image("stable");
        let mut command = qemu(namespace, None, &image, &image.join("initramfs"));
        command
            .args("-accel tcg -smp 1 -m 256".split(' '))
            .args(serial_lines.iter().flat_map(|line| ["-serial", line]))
            .args(["-netdev", &format!("tap,id=net,ifname={TAP},script=no,downscript=no,vnet_hdr=off")])
            .args(["-device", "virtio-net-pci,netdev=net,romfile="]);
        let mut guest = Self::spawn(command);
        let (_, banner) = guest.answer("boot");
        guest.ptys = banner.split(' ').filter(|word| word.starts_with("/dev/pts/")).map(Into::into).collect();
        guest.run(&format!("modprobe -a {modules}"));
        guest
    }

    fn spawn(mut command: Command) -> Self {
        let (printed, printer) = std::io::pipe().unwrap();
        let qemu = command
            .stdin(Stdio::piped())
            .stdout(printer.try_clone().unwrap())
            .stderr(printer)
            .spawn()
            .unwrap();
        let (lines, console) = mpsc::channel();
        thread::spawn(move || {
            let mut printed = BufReader::new(printed).split(b'\n').map_while(Result::ok);
            printed.try_for_each(|line| lines.send(String::from_utf8_lossy(&line).into_owned()))
        });
        Self { qemu, console, ptys: Vec::new() }
    }

    /// Runs one line of shell, which must succeed, and gives what it printed. End it with `&` for a server.
    #[track_caller]
    pub(crate) fn run(&mut self, command: &str) -> String {
        let (succeeded, printed) = self.attempt(command);
        assert!(succeeded, "in the guest, `{command}` failed:\n{printed}");
        printed
    }

    /// Runs one line of shell again and again until it succeeds, and gives what it printed.
    #[track_caller]
    pub(crate) fn wait_until(&mut self, command: &str) -> String {
        let start = Instant::now();
        loop {
            let (succeeded, printed) = self.attempt(command);
            if succeeded {
                return printed;
            }
            assert!(start.elapsed() < PATIENCE / 3, "in the guest, `{command}` never succeeded:\n{printed}");
            thread::sleep(Duration::from_millis(100));
        }
    }

    #[track_caller]
    fn attempt(&mut self, command: &str) -> (bool, String) {
        assert!(!command.contains('\n'));
        writeln!(self.qemu.stdin.as_mut().unwrap(), "{command}").unwrap();
        self.answer(command)
    }

    #[track_caller]
    fn answer(&mut self, command: &str) -> (bool, String) {
        let (start, mut printed) = (Instant::now(), String::new());
        while let Ok(line) = self.console.recv_timeout(PATIENCE.saturating_sub(start.elapsed())) {
            match line.strip_prefix("@exit ") {
                Some(status) => return (status == "0", printed.trim().to_owned()),
                None => printed.extend([&line, "\n"]),
            }
        }
        panic!("the guest did not finish `{command}`:\n{printed}");
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        let _ = self.qemu.kill();
        let _ = self.qemu.wait();
    }
}

/// Runs `program`, or else the host's QEMU, with the guest's console on its standard input and output.
fn qemu(namespace: &str, program: Option<&Path>, image: &Path, initramfs: &Path) -> Command {
    // The timer check fails at random when the emulator is kept waiting.
    let options = "console=ttyS0 quiet loglevel=1 panic=-1 no_timer_check mitigations=off cryptomgr.notests";
    let mut command = Command::new("setpriv");
    command
        .args(["--pdeathsig", "KILL", "ip", "netns", "exec", namespace])
        .arg(program.unwrap_or(Path::new("qemu-system-x86_64")))
        .args("-nodefaults -display none -no-reboot -serial stdio".split(' '))
        .args(["-append", options, "-kernel"])
        .arg(image.join("kernel"))
        .arg("-initrd")
        .arg(initramfs);
    command
}

/// The folder with the kernel and initramfs, which are downloaded once for each version of the recipe.
/// `kernel` is `stable` or `backports`.
fn image(kernel: &str) -> PathBuf {
    let mut recipe = DefaultHasher::new();
    (include_str!("build-image"), include_str!("fetch-backports"), include_str!("init"), kernel)
        .hash(&mut recipe);
    let cache = env::var_os("XDG_CACHE_HOME").map(PathBuf::from);
    let cache =
        cache.or_else(|| Some(env::home_dir()?.join(".cache"))).unwrap_or(env!("CARGO_TARGET_TMPDIR").into());
    let folder = cache.join(format!("slimwire/guest-{:016x}", recipe.finish()));
    fs::create_dir_all(&folder).unwrap();
    let lock = fs::File::create(folder.join("lock")).unwrap();
    lock.lock().unwrap();
    if !folder.join("initramfs").exists() {
        let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/live/guest/build-image");
        let built = Command::new(script).arg(&folder).arg(kernel).output().unwrap();
        assert!(built.status.success(), "cannot build the guest: {}", String::from_utf8_lossy(&built.stderr));
    }
    folder
}
