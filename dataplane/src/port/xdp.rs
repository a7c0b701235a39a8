//! Loads the XDP program, and keeps its maps. It leaves the interfaces when its descriptors close.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsRawFd, BorrowedFd};

use aya::maps::lpm_trie::{Key, LpmTrie};
use aya::maps::{HashMap as BpfHashMap, MapData, XskMap};
use aya::programs::xdp::XdpLinkId;
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader, Pod};
use foldhash::HashMap;
use ipnet::IpNet;

use super::{MAX_FRAME, Mac};
use crate::error::os_error;
use slimwire_links::IngressMatch;

/// The sizes of the `ports` and `sockets` maps.
pub(crate) const MAX_PORTS: usize = 64;
pub(crate) const MAX_QUEUES: usize = 256;

/// What the program does with packets to a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Destination {
    Kernel,
    Link,
    ThisRouter,
}

/// `struct port`.
#[derive(Clone, Copy)]
#[repr(C)]
struct PortEntry {
    first_socket: u32,
    queues: u32,
    max_frame: u16,
    mac: Mac,
}

// SAFETY: it is plain numbers, and `repr(C)` lays them out without padding.
unsafe impl Pod for PortEntry {}

/// `struct key`, after its length: version, protocol, port and address.
type KeyBytes = [u8; 20];
const ADDRESS_START: usize = 4;

pub(crate) struct Program {
    ebpf: Ebpf,
    ports: BpfHashMap<MapData, u32, PortEntry>,
    sockets: XskMap<MapData>,
    destinations: Trie,
    claims: Trie,
}

/// The program's hold on one interface.
pub(crate) struct Attachment {
    link: XdpLinkId,
    interface: u32,
    pub(crate) native: bool,
}

impl Program {
    pub(crate) fn load() -> io::Result<Self> {
        let object = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/xdp.o"));
        let mut ebpf = EbpfLoader::new().btf(None).load(object).map_err(os_error)?;
        xdp(&mut ebpf).load().map_err(os_error)?;
        let mut map = |name| ebpf.take_map(name).expect("xdp.c has this map");
        Ok(Self {
            ports: map("ports").try_into().map_err(os_error)?,
            sockets: map("sockets").try_into().map_err(os_error)?,
            destinations: Trie::new(map("destinations").try_into().map_err(os_error)?),
            claims: Trie::new(map("claims").try_into().map_err(os_error)?),
            ebpf,
        })
    }

    /// Attaches in the driver if it can, and else in generic mode. Frames pass until [`Self::serve`].
    pub(crate) fn attach(&mut self, interface: u32) -> io::Result<Attachment> {
        let program = xdp(&mut self.ebpf);
        let mut attach = |mode, native| {
            let link = program.attach_to_if_index(interface, mode).map_err(os_error)?;
            Ok(Attachment { link, interface, native })
        };
        attach(XdpMode::Driver, true).or_else(|_: io::Error| attach(XdpMode::Skb, false))
    }

    pub(crate) fn detach(&mut self, attachment: Attachment) {
        // Either fails only if the interface is already gone.
        let _ = self.ports.remove(&attachment.interface);
        let _ = xdp(&mut self.ebpf).detach(attachment.link);
    }

    /// Sends a port's frames for `mac` to its sockets, which are in the order of its queues.
    pub(crate) fn serve(
        &mut self,
        port: usize,
        interface: u32,
        mac: Mac,
        sockets: &[BorrowedFd],
    ) -> io::Result<()> {
        let first_socket = (port * MAX_QUEUES) as u32;
        for (index, socket) in (first_socket..).zip(sockets) {
            self.sockets.set(index, socket.as_raw_fd(), 0).map_err(os_error)?;
        }
        let entry =
            PortEntry { first_socket, queues: sockets.len() as u32, max_frame: MAX_FRAME as u16, mac };
        self.ports.insert(interface, entry, 0).map_err(os_error)
    }

    pub(crate) fn set_destinations(&mut self, wanted: &HashMap<IpNet, Destination>) -> io::Result<()> {
        self.destinations
            .replace(wanted.iter().map(|(&prefix, &action)| (Entry::new(prefix, 0, 0), action as u8)))
    }

    pub(crate) fn set_claims(&mut self, wanted: impl Iterator<Item = IngressMatch>) -> io::Result<()> {
        let entry = |claim: IngressMatch| {
            (Entry::new(claim.sender, claim.protocol, claim.port), claim.in_transit.into())
        };
        self.claims.replace(wanted.map(entry))
    }
}

fn xdp(ebpf: &mut Ebpf) -> &mut Xdp {
    ebpf.program_mut("slimwire").and_then(|program| program.try_into().ok()).expect("xdp.c has this program")
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Entry {
    bits: u32,
    bytes: KeyBytes,
}

impl Entry {
    fn new(prefix: IpNet, protocol: u8, port: u16) -> Self {
        let mut bytes = KeyBytes::default();
        let (head, address) = bytes.split_at_mut(ADDRESS_START);
        match prefix.network() {
            IpAddr::V4(network) => address[..4].copy_from_slice(&network.octets()),
            IpAddr::V6(network) => address.copy_from_slice(&network.octets()),
        }
        let [port_high, port_low] = port.to_be_bytes();
        head.copy_from_slice(&[if prefix.addr().is_ipv4() { 4 } else { 6 }, protocol, port_high, port_low]);
        Self { bits: 8 * ADDRESS_START as u32 + u32::from(prefix.prefix_len()), bytes }
    }

    fn key(self) -> Key<KeyBytes> {
        Key::new(self.bits, self.bytes)
    }
}

/// A trie in the kernel, and a copy of it that makes a change cost only its difference.
struct Trie {
    map: LpmTrie<MapData, KeyBytes, u8>,
    copy: HashMap<Entry, u8>,
}

impl Trie {
    fn new(map: LpmTrie<MapData, KeyBytes, u8>) -> Self {
        Self { map, copy: HashMap::default() }
    }

    fn replace(&mut self, wanted: impl Iterator<Item = (Entry, u8)>) -> io::Result<()> {
        let wanted: HashMap<_, _> = wanted.collect();
        let mut new: Vec<_> =
            wanted.iter().filter(|(entry, value)| self.copy.get(entry) != Some(value)).collect();
        // Exceptions go in before the prefixes that they are exceptions to, and come out after them.
        new.sort_unstable_by_key(|(entry, _)| std::cmp::Reverse(entry.bits));
        for (&entry, &value) in new {
            self.map.insert(&entry.key(), value, 0).map_err(os_error)?;
            self.copy.insert(entry, value);
        }
        let mut old: Vec<_> = self.copy.keys().filter(|entry| !wanted.contains_key(entry)).copied().collect();
        old.sort_unstable_by_key(|entry| entry.bits);
        for entry in old {
            self.map.remove(&entry.key()).map_err(os_error)?;
            self.copy.remove(&entry);
        }
        Ok(())
    }
}
