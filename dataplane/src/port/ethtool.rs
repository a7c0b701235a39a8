//! The few things that we ask of a network driver. The structures are those of `linux/ethtool.h`, as 32-bit words.

use std::io;
use std::os::fd::AsRawFd;

use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};

const GET_DRIVER: u32 = 0x03;
const GET_RINGS: u32 = 0x10;
const GET_STRINGS: u32 = 0x1b;
const GET_FLOW_HASH: u32 = 0x29;
const GET_STRING_COUNT: u32 = 0x37;
const GET_FEATURES: u32 = 0x3a;
const SET_FEATURES: u32 = 0x3b;
const GET_CHANNELS: u32 = 0x3c;

/// The string set that names the features.
const FEATURE_NAMES: u32 = 4;
/// A name takes this many words.
const NAME_WORDS: usize = 8;
/// The offloads that remove a frame's VLAN tag before XDP sees it.
const VLAN_STRIPPING: [&str; 2] = ["rx-vlan-hw-parse", "rx-vlan-stag-hw-parse"];

/// The number of receive queues. A driver that does not tell has one.
pub(crate) fn receive_queues(interface: &str) -> u32 {
    let channels = ask(interface, &[GET_CHANNELS], 9);
    channels.map_or(1, |words| (words[5] + words[8]).max(1))
}

/// The number of descriptors in each of the NIC's receive rings.
pub(crate) fn receive_ring_len(interface: &str) -> Option<u32> {
    ask(interface, &[GET_RINGS], 9).ok().map(|words| words[5])
}

pub(crate) fn driver(interface: &str) -> Option<String> {
    ask(interface, &[GET_DRIVER], 49).ok().map(|words| text(&words[1..=NAME_WORDS]))
}

/// Whether the NIC is known to choose a UDP packet's queue by its addresses alone.
pub(crate) fn ignores_udp_ports(interface: &str) -> bool {
    const UDP_V4_FLOW: u32 = 2;
    const BY_SOURCE_PORT: u32 = 1 << 6;
    let answer = ask(interface, &[GET_FLOW_HASH, UDP_V4_FLOW], 64);
    answer.is_ok_and(|words| (words[2] | words[3]) & BY_SOURCE_PORT == 0)
}

/// An offload, by its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Feature(usize);

/// The offloads that are on and strip VLAN tags.
pub(crate) fn vlan_stripping(interface: &str) -> io::Result<Vec<Feature>> {
    let count = feature_count(interface)?;
    let names = ask(interface, &[GET_STRINGS, FEATURE_NAMES, count as u32], 3 + count * NAME_WORDS)?;
    let blocks = count.div_ceil(32);
    // Each block has the available, requested, active and fixed bits of 32 features.
    let states = ask(interface, &[GET_FEATURES, blocks as u32], 2 + 4 * blocks)?;
    let is_active = |number: usize| states[2 + 4 * (number / 32) + 2] >> (number % 32) & 1 == 1;
    let names = names[3..].chunks(NAME_WORDS).map(text).enumerate();
    let stripping =
        names.filter(|(number, name)| VLAN_STRIPPING.contains(&name.as_str()) && is_active(*number));
    Ok(stripping.map(|(number, _)| Feature(number)).collect())
}

/// Asks the driver to switch offloads on or off. It may ignore that.
pub(crate) fn set_features(interface: &str, features: &[Feature], on: bool) -> io::Result<()> {
    let blocks = feature_count(interface)?.div_ceil(32);
    // Each block has the bits to change, and their values.
    let mut request = [vec![SET_FEATURES, blocks as u32], vec![0; 2 * blocks]].concat();
    for &Feature(number) in features {
        request[2 + 2 * (number / 32)] |= 1 << (number % 32);
        request[3 + 2 * (number / 32)] |= u32::from(on) << (number % 32);
    }
    ask(interface, &request, request.len()).map(drop)
}

fn feature_count(interface: &str) -> io::Result<usize> {
    let mask = (1u64 << FEATURE_NAMES).to_ne_bytes();
    let [first, second] = [0, 1].map(|half| u32::from_ne_bytes(mask.as_chunks().0[half]));
    Ok(ask(interface, &[GET_STRING_COUNT, 0, first, second], 5)?[4] as usize)
}

fn text(words: &[u32]) -> String {
    words.iter().flat_map(|word| word.to_ne_bytes()).take_while(|&byte| byte != 0).map(char::from).collect()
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

/// Sends a command that starts with `start`, and whose answer takes up to `len` words.
fn ask(interface: &str, start: &[u32], len: usize) -> io::Result<Vec<u32>> {
    let socket = socket(AddressFamily::Inet, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)?;
    let mut words = start.to_vec();
    words.resize(len, 0);
    let mut request = interface_request(interface);
    request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
    // SAFETY: the request points at `words`, which outlives the call, and each caller gives its answer's length.
    nix::errno::Errno::result(unsafe {
        libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request)
    })?;
    Ok(words)
}
