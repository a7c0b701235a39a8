//! The nodes whose frames the radios hear: the way back to each, and what it can decompress.

use slimwire_codecs::Time;
use slimwire_codecs::lowpan::iphc::Savings;
use slimwire_codecs::lowpan::mac::Address;

use super::advertised::Advertised;
use super::network::Capabilities;
use super::radios::RadioId;
use super::table::{LastHeard, Lease, Leased, Table};

pub(super) const MAX_NODES: usize = 1 << 17;

/// A frame is a duplicate if it repeats one of this many, within this time. The longest datagram has fewer
/// fragments, and a sequence number takes more frames to wrap.
const RECENT_FRAMES: usize = 32;
const DUPLICATE_MILLIS: u32 = 2_000;

pub(super) type Nodes = Table<Address, Box<Node>>;

pub(super) struct Node {
    /// The radio that last heard it.
    pub radio: RadioId,
    /// The node that forwarded its last frame, if that had a mesh header.
    pub forwarder: Option<Address>,
    pub link_quality: u8,
    pub rssi: Option<i8>,
    pub last_heard: LastHeard,
    /// Whether it has ever registered an address. Such a node is never solicited for other addresses.
    pub registers: bool,
    pub uses_contexts: bool,
    /// Whether it has sent an RPL message, and so forwards the packets of other nodes.
    pub speaks_rpl: bool,
    /// The ABRO version of the last advertisement that was unicast to it.
    pub advertised_version: Option<u32>,
    pub lease: Lease,
    /// The hashes of its last frames, each with its time in milliseconds, newest first.
    recent: [(u32, u32); RECENT_FRAMES],
}

impl Leased for Box<Node> {
    fn lease(&self) -> Lease {
        self.lease
    }
}

impl Node {
    pub(super) fn new(now: Time, radio: RadioId) -> Box<Self> {
        let mut lease = Lease::default();
        lease.refresh(now);
        Box::new(Self {
            radio,
            forwarder: None,
            link_quality: 0,
            rssi: None,
            last_heard: LastHeard::at(now),
            registers: false,
            uses_contexts: false,
            speaks_rpl: false,
            advertised_version: None,
            lease,
            recent: [(0, 0); _],
        })
    }

    pub(super) fn has_just_sent(&self, now: Time, hash: u32) -> bool {
        self.recent
            .iter()
            .any(|&(other, at)| other == hash && millis(now).wrapping_sub(at) < DUPLICATE_MILLIS)
    }

    pub(super) fn remember_frame(&mut self, now: Time, hash: u32) {
        self.recent.rotate_right(1);
        self.recent[0] = (hash, millis(now));
    }

    /// If a node slept through the reassignment of a context, its packets would be restored with a wrong address.
    pub(super) fn may_misuse_context(&self, advertised: &Advertised, savings: Savings) -> bool {
        let reassigned_in = |(id, _)| advertised.contexts.get(&id)?.reassigned_in;
        savings
            .iter()
            .filter_map(reassigned_in)
            .any(|version| self.advertised_version.is_none_or(|it| it < version))
    }

    /// It may have slept through the advertisements that were broadcast.
    pub(super) fn needs_advertisement(&self, advertised: &Advertised) -> bool {
        self.uses_contexts && self.advertised_version != Some(advertised.version)
    }

    /// Linux neither registers, nor learns contexts from advertisements, nor decompresses extension headers.
    pub(super) fn capabilities(&self, advertised: &Advertised) -> Capabilities {
        let contexts = self.uses_contexts && !self.needs_advertisement(advertised);
        Capabilities { contexts, extension_headers: self.registers }
    }
}

fn millis(now: Time) -> u32 {
    now.since(Time::ZERO).as_millis() as u32
}
