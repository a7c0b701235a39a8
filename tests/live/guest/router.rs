//! A guest that runs slimwire itself, on emulated NICs.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tempfile::TempDir;

use super::{Guest, image, qemu};
use crate::lab::CURRENT_BINARY;

/// How long a guest may take to boot under KVM. On some hosts `/dev/kvm` opens, but cannot run a stock kernel.
const KVM_PATIENCE: Duration = Duration::from_secs(8);

/// A NIC: QEMU's device with its options, the host's TAP device, and the MAC address.
pub(crate) type Nic<'a> = (&'a str, &'a str, &'a str);

impl Guest {
    /// Boots with slimwire and ethtool on the path, and with NICs whose drivers are not loaded yet.
    /// `kernel` is `stable` or `backports`.
    pub(crate) fn boot_router(namespace: &str, kernel: &str, nics: &[Nic<'_>]) -> Self {
        let (image, folder) = (image(kernel), TempDir::new().unwrap());
        let initramfs = with_slimwire(&image, folder.path());
        let command = |accelerator: &str| {
            let unpacked = image.join("qemu/usr");
            let program = Some(unpacked.join("bin/qemu-system-x86_64")).filter(|it| it.exists());
            let mut command = qemu(namespace, program.as_deref(), &image, &initramfs);
            if program.is_some() {
                let libraries =
                    format!("{0}/lib/x86_64-linux-gnu:{0}/../lib/x86_64-linux-gnu", unpacked.display());
                command.env("LD_LIBRARY_PATH", libraries).arg("-L").arg(unpacked.join("share/seabios"));
            }
            command.args([
                "-machine",
                "q35",
                "-accel",
                accelerator,
                "-cpu",
                "max",
                "-smp",
                "1",
                "-m",
                "1024",
            ]);
            for (n, (device, tap, mac)) in (1..).zip(nics) {
                let bus = if device.starts_with("e1000") { "pcie.0".into() } else { format!("port{n}") };
                command.args(["-device", &format!("pcie-root-port,id=port{n},chassis={n}")]);
                command.args(["-netdev", &format!("tap,id=net{n},ifname={tap},script=no,downscript=no")]);
                command.args(["-device", &format!("{device},netdev=net{n},bus={bus},mac={mac},romfile=")]);
            }
            command
        };
        static KVM_FAILED: AtomicBool = AtomicBool::new(false);
        if Path::new("/dev/kvm").exists() && !KVM_FAILED.load(Relaxed) {
            let guest = Self::spawn(command("kvm"));
            let mut lines = std::iter::from_fn(|| guest.console.recv_timeout(KVM_PATIENCE).ok());
            if lines.any(|line| line.starts_with("@exit")) {
                return guest;
            }
            KVM_FAILED.store(true, Relaxed);
        }
        let mut guest = Self::spawn(command("tcg"));
        guest.answer("boot");
        guest
    }
}

/// The image's initramfs, followed by a second archive with the binary and its libraries.
fn with_slimwire(image: &Path, folder: &Path) -> PathBuf {
    let script = r#"mkdir -p root/usr/bin root/lib; strip -o root/usr/bin/slimwire "$1"
        cp -L $(ldd "$1" | grep -o '/[^ ]*') root/lib/
        cp "$2/initramfs" initramfs; cd root; find . | "$2/busybox" cpio -o -H newc >> ../initramfs"#;
    let mut shell = Command::new("sh");
    let built =
        shell.args(["-ec", script, "sh", CURRENT_BINARY]).arg(image).current_dir(folder).output().unwrap();
    assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
    folder.join("initramfs")
}
