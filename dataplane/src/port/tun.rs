//! TUN and TAP devices. Each goes, and its routes with it, when its last descriptor closes.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use nix::errno::Errno;

use super::ethtool::interface_request;

pub(crate) const DEVICE: &str = "/dev/net/tun";

/// Makes a TUN device. Each read or write is one IP packet, and never blocks.
pub(crate) fn create(name: &str) -> io::Result<File> {
    open(name, libc::IFF_TUN | libc::IFF_TUN_EXCL)
}

/// Makes a TAP device, and returns its queues. Each read or write is one Ethernet frame, and never blocks.
pub(crate) fn create_tap(name: &str, queues: usize) -> io::Result<Vec<File>> {
    let flags =
        |queue| libc::IFF_TAP | libc::IFF_MULTI_QUEUE | if queue == 0 { libc::IFF_TUN_EXCL } else { 0 };
    (0..queues).map(|queue| open(name, flags(queue))).collect()
}

fn open(name: &str, flags: i32) -> io::Result<File> {
    let device = OpenOptions::new().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(DEVICE)?;
    let mut request = interface_request(name);
    request.ifr_ifru.ifru_flags = (flags | libc::IFF_NO_PI) as libc::c_short;
    // SAFETY: TUNSETIFF takes an `ifreq`, which outlives the call.
    Errno::result(unsafe { libc::ioctl(device.as_raw_fd(), libc::TUNSETIFF, &mut request) })?;
    Ok(device)
}

pub(crate) fn set_carrier(device: &File, has_carrier: bool) -> io::Result<()> {
    let value = libc::c_int::from(has_carrier);
    // SAFETY: TUNSETCARRIER reads an `int`, which outlives the call.
    Errno::result(unsafe { libc::ioctl(device.as_raw_fd(), libc::TUNSETCARRIER, &value) })?;
    Ok(())
}

/// Sets `net.FAMILY.conf.NAME.KEY`, or logs why it cannot.
pub(crate) fn set_sysctl(name: &str, family: &str, key: &str, value: &str) {
    match fs::write(format!("/proc/sys/net/{family}/conf/{name}/{key}"), value) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            tracing::warn!("cannot set net.{family}.conf.{name}.{key} to {value}: {error}; set it yourself");
        }
        _ => {}
    }
}
