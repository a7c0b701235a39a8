//! The few questions that we ask a network driver.

use std::io;
use std::os::fd::AsRawFd;

use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};

const GET_FLAGS: u32 = 0x25;
const GET_GRO: u32 = 0x2b;
const GET_CHANNELS: u32 = 0x3c;
const FLAG_RX_VLAN: u32 = 1 << 8;
const FLAG_LRO: u32 = 1 << 15;

/// The number of receive queues. A driver that does not tell has one.
pub(crate) fn receive_queues(interface: &str) -> u32 {
    ask(interface, GET_CHANNELS).map_or(1, |[_, _, _, _, _, rx, _, _, combined]| (rx + combined).max(1))
}

/// The offloads that are on and change frames before XDP sees them, as `ethtool -K` names them.
pub(crate) fn harmful_offloads(interface: &str) -> Vec<&'static str> {
    let value = |command| ask(interface, command).map_or(0, |[_, value, ..]| value);
    let flags = value(GET_FLAGS);
    let offloads = [("rxvlan", flags & FLAG_RX_VLAN), ("lro", flags & FLAG_LRO), ("gro", value(GET_GRO))];
    offloads.into_iter().filter(|(_, on)| *on != 0).map(|(name, _)| name).collect()
}

/// A request that names an interface, and is otherwise zero.
pub(super) fn interface_request(interface: &str) -> libc::ifreq {
    // SAFETY: `ifreq` is plain data, for which zero is a valid value.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (place, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *place = byte as libc::c_char;
    }
    request
}

/// The words of `struct ethtool_channels`, which is the longest answer.
fn ask(interface: &str, command: u32) -> io::Result<[u32; 9]> {
    let socket = socket(AddressFamily::Inet, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)?;
    let mut words = [0; 9];
    words[0] = command;
    let mut request = interface_request(interface);
    request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
    // SAFETY: the request points at `words`, which outlives the call and holds any of our commands' answers.
    nix::errno::Errno::result(unsafe {
        libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request)
    })?;
    Ok(words)
}
