//! The slow path's device. It goes, and its routes with it, when its descriptor closes.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use super::ethtool::interface_request;

pub(crate) const DEVICE: &str = "/dev/net/tun";

const SYSCTLS: [(&str, &str, &str); 4] = [
    // The kernel takes the higher of this and `all`, and 2 is loose: it must accept any packet that we pass it.
    ("ipv4", "rp_filter", "2"),
    // The ICMP errors of links come from our own addresses.
    ("ipv4", "accept_local", "1"),
    ("ipv4", "send_redirects", "0"),
    // No link-local address, and so no chatter.
    ("ipv6", "addr_gen_mode", "1"),
];

/// Makes the device. Each read or write is one IP packet, and never blocks.
pub(crate) fn create(name: &str) -> io::Result<File> {
    let device = OpenOptions::new().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(DEVICE)?;
    let mut request = interface_request(name);
    request.ifr_ifru.ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI | libc::IFF_TUN_EXCL) as libc::c_short;
    // SAFETY: TUNSETIFF takes an `ifreq`, which outlives the call.
    nix::errno::Errno::result(unsafe { libc::ioctl(device.as_raw_fd(), libc::TUNSETIFF, &mut request) })?;
    for (family, key, value) in SYSCTLS {
        match fs::write(format!("/proc/sys/net/{family}/conf/{name}/{key}"), value) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                tracing::warn!(
                    "cannot set net.{family}.conf.{name}.{key} to {value}: {error}; set it yourself"
                );
            }
            _ => {}
        }
    }
    Ok(device)
}
