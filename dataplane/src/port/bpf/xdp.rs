//! Loads the XDP program, and keeps its maps. It leaves the interfaces when its descriptors close.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;

use aya::maps::{Array, IterableMap, MapData, XskMap};
use aya::programs::xdp::XdpLinkId;
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader, Pod};
use ipnet::IpNet;
use slimwire_links::IngressMatch;

use super::backlog::{Backlog, Backlogs};
use super::maps::{Heartbeat, SteeringMaps, Table, Trie, TrieKey, take_map};
use crate::error::os_error;
use crate::port::{Mac, VlanTags};

/// Their product is `MAX_SOCKETS`.
pub(crate) const MAX_PORTS: usize = 64;
pub(crate) const MAX_QUEUES: usize = 256;

const PROGRAM: &str = "slimwire";
/// The same, for a driver that spreads a frame over several buffers. It needs Linux 5.18.
const JUMBO_PROGRAM: &str = "slimwire_jumbo";

/// An interface whose frames the program may take: a port's NIC, or one of its VLANs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ingress {
    /// The NIC.
    pub(crate) device: u32,
    pub(crate) tags: VlanTags,
    pub(crate) interface: u32,
    pub(crate) mac: Mac,
    pub(crate) port: usize,
    pub(crate) queues: usize,
    /// Otherwise only the frames of far ends are taken.
    pub(crate) takes_plain: bool,
}

/// `struct interface_key`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
#[repr(C)]
struct InterfaceKey {
    device: u32,
    tags: VlanTags,
}

/// `struct interface`.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C)]
struct InterfaceValue {
    index: u32,
    first_socket: u32,
    queues: u32,
    mac: Mac,
    takes_plain: u16,
}

// SAFETY: it is plain numbers, and `repr(C)` lays them out without padding.
unsafe impl Pod for InterfaceKey {}
// SAFETY: as above.
unsafe impl Pod for InterfaceValue {}

pub(crate) struct Program {
    ebpf: Ebpf,
    has_jumbo_program: bool,
    pub(crate) steering: SteeringMaps,
    interfaces: Table<InterfaceKey, InterfaceValue>,
    sockets: XskMap<MapData>,
    backlogs: Arc<Backlogs>,
    claims: Trie<u32>,
    protected: Trie<u32>,
}

/// The program's attachment to one NIC.
pub(crate) struct Attachment {
    program: &'static str,
    link: XdpLinkId,
    /// Whether it runs in the driver.
    pub(crate) native: bool,
}

impl Program {
    pub(crate) fn load() -> io::Result<(Self, Heartbeat)> {
        let object = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/xdp.o"));
        let mut ebpf = EbpfLoader::new().btf(None).load(object).map_err(os_error)?;
        xdp(&mut ebpf, PROGRAM).load().map_err(os_error)?;
        let has_jumbo_program = xdp(&mut ebpf, JUMBO_PROGRAM).load().is_ok();
        let (steering, heartbeat) = SteeringMaps::take(&mut ebpf)?;
        let backlogs: Array<MapData, [u64; 8]> = take_map(&mut ebpf, "backlogs")?;
        let program = Self {
            has_jumbo_program,
            steering,
            interfaces: Table::take(&mut ebpf, "interfaces")?,
            sockets: take_map(&mut ebpf, "sockets")?,
            backlogs: Backlogs::map(backlogs.map().fd().as_fd(), MAX_PORTS * MAX_QUEUES)?,
            claims: Trie::take(&mut ebpf, "claims")?,
            protected: Trie::take(&mut ebpf, "protected")?,
            ebpf,
        };
        Ok((program, heartbeat))
    }

    /// Attaches in the driver, or in generic mode. Frames pass until the NIC is among the [`Ingress`] interfaces.
    pub(crate) fn attach(&mut self, device: u32, native: bool) -> io::Result<Attachment> {
        // Generic XDP makes each frame one buffer.
        let program = if native && self.has_jumbo_program { JUMBO_PROGRAM } else { PROGRAM };
        let mode = if native { XdpMode::Driver } else { XdpMode::Skb };
        let link = xdp(&mut self.ebpf, program).attach_to_if_index(device, mode).map_err(os_error)?;
        Ok(Attachment { program, link, native })
    }

    pub(crate) fn detach(&mut self, attachment: Attachment) {
        // It fails only if the interface is already gone.
        let _ = xdp(&mut self.ebpf, attachment.program).detach(attachment.link);
    }

    /// The counts for the socket that is about to be opened on a queue.
    pub(crate) fn new_backlog(&self, port: usize, queue: u32) -> Backlog {
        Backlog::new(self.backlogs.clone(), port * MAX_QUEUES + queue as usize)
    }

    pub(crate) fn set_socket(&mut self, port: usize, queue: u32, socket: BorrowedFd<'_>) -> io::Result<()> {
        self.sockets.set((port * MAX_QUEUES) as u32 + queue, socket.as_raw_fd(), 0).map_err(os_error)
    }

    pub(crate) fn set_interfaces(&mut self, wanted: impl Iterator<Item = Ingress>) -> io::Result<()> {
        self.interfaces.replace(wanted.map(|it| {
            let value = InterfaceValue {
                index: it.interface,
                first_socket: (it.port * MAX_QUEUES) as u32,
                queues: it.queues as u32,
                mac: it.mac,
                takes_plain: it.takes_plain.into(),
            };
            (InterfaceKey { device: it.device, tags: it.tags }, value)
        }))
    }

    pub(crate) fn set_claims(&mut self, wanted: impl Iterator<Item = IngressMatch>) -> io::Result<()> {
        let key = |claim: IngressMatch| TrieKey::with_port(claim.sender, claim.protocol, claim.port);
        self.claims.replace(wanted.map(|claim| (key(claim), claim.in_transit.into())))
    }

    /// Plain packets to these prefixes are left to the kernel, which applies its IPsec policies.
    pub(crate) fn set_protected(&mut self, wanted: impl Iterator<Item = IpNet>) -> io::Result<()> {
        self.protected.replace(wanted.map(|prefix| (TrieKey::of(prefix), 1)))
    }
}

/// Whether the XDP program with this id is slimwire's. `None` if this process may not ask.
pub(crate) fn is_ours(id: u32) -> Option<bool> {
    let program =
        aya::programs::loaded_programs().map_while(Result::ok).find(|program| program.id() == id)?;
    Some(program.name_as_str().is_some_and(|name| name.starts_with(PROGRAM)))
}

fn xdp<'a>(ebpf: &'a mut Ebpf, name: &str) -> &'a mut Xdp {
    ebpf.program_mut(name).and_then(|program| program.try_into().ok()).expect("xdp.c has this program")
}
