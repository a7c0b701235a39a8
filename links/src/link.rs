//! The traits through which a worker runs a link.

use std::any::Any;
use std::net::IpAddr;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use ipnet::IpNet;
use slimwire_codecs::packet::{Ip, protocol};
use slimwire_codecs::{ContextInfo, Time};

use crate::{Class, Codec, Counters, Direction, Egress, Profile};

/// About as many ROHC contexts as a core's own cache holds. Beyond that, fetching them ahead repays a second pass.
pub const CACHED_CONTEXTS: usize = 4096;

/// One far end and how packets are carried there: the part that all workers share.
pub trait Link: Any + Send + Sync + 'static {
    /// The link's `type` in the config.
    fn kind(&self) -> &'static str;

    /// The far end's address, if it has just one. The link is down while there is no path to it, and restored
    /// packets may come from it as well as from the link's prefixes.
    fn peer(&self) -> Option<IpAddr> {
        None
    }

    /// The packets that come from the far end.
    fn claims(&self) -> Vec<IngressMatch> {
        Vec::new()
    }

    /// The link that this one wraps, if it only adds to another.
    fn inner(&self) -> Option<&dyn Link> {
        None
    }

    /// How many lanes it has, from 1 to 256.
    fn lanes(&self) -> usize {
        1
    }

    /// Makes a lane. It is called once for each, in order, and the lane is then woken at once.
    fn open(&self, setup: Setup) -> Box<dyn Lane>;

    /// The lane for a plain packet. A flow must keep to one.
    fn lane_for_packet(&self, _packet: Ip<'_>) -> usize {
        0
    }

    /// Like [`lane_for_packet`](Self::lane_for_packet), for several packets in one call.
    fn lanes_for_packets(&self, packets: &[Ip<'_>], lanes: &mut [u8]) {
        lanes.iter_mut().zip(packets).for_each(|(lane, &packet)| *lane = self.lane_for_packet(packet) as u8);
    }

    /// The lane for a plain packet that a scheduler has put in this class.
    fn lane_for_class(&self, _class: Class, packet: Ip<'_>) -> usize {
        self.lane_for_packet(packet)
    }

    /// The lane for a packet that matched a claim.
    fn lane_for_arrival(&self, _arrival: Ip<'_>) -> usize {
        0
    }

    /// Whether its lanes call [`Counters::plain`] for what they send, in place of their caller. A link that queues
    /// does, since a packet that it drops must not count as carried.
    fn counts_plain_packets(&self) -> bool {
        false
    }

    /// The compression policy, for the types that follow one.
    fn profile(&self) -> Option<&Profile> {
        None
    }

    /// Describes every setting but the [`profile`](Self::profile), for the types whose profile can change live.
    fn identity(&self) -> Option<String> {
        None
    }

    /// Whether this running link can take on the settings of `new`, and so keep its lanes and contexts. If so,
    /// each lane gets [`Lane::reconfigure`], claims come from `new`, and `self` goes on choosing lanes.
    fn can_reconfigure(&self, new: &dyn Link) -> bool {
        self.identity().is_some_and(|identity| Some(identity) == new.identity())
    }
}

impl dyn Link {
    /// This link or one that it wraps, if either has this type. Each type's module builds its accessor on this, so that
    /// the trait need not know the types.
    pub(crate) fn find<T: Link>(&self) -> Option<&T> {
        (self as &dyn Any).downcast_ref().or_else(|| self.inner()?.find())
    }
}

/// An independent compression channel, owned by one worker. No method may block or allocate in steady state.
pub trait Lane: Any + Send + 'static {
    /// Carries a plain IP packet to the far end. Its TTL has already fallen.
    fn send(&mut self, now: Time, packet: &[u8], out: &mut dyn Output);

    /// Carries several checked packets, in order.
    fn send_batch(&mut self, now: Time, packets: &[Ip<'_>], out: &mut dyn Output) {
        packets.iter().for_each(|packet| self.send(now, packet.bytes(), out));
    }

    /// Starts to load the memory that `packets`, or a call without any, will need, and says whether there is more.
    ///
    /// A worker with many lanes calls this for a whole batch of them with `depth` 0, then 1, and so on. Each call
    /// reads only what those before it have loaded.
    fn prefetch(&self, _depth: usize, _packets: &[Ip<'_>]) -> bool {
        false
    }

    /// Sends the open bundle now, without waiting for `hold`.
    fn flush(&mut self, _now: Time, _out: &mut dyn Output) {}

    /// The wire bytes that [`flush`](Self::flush) would send.
    fn pending_len(&self) -> usize {
        0
    }

    /// Keeps wire packets to this length where the link type can, by splitting longer ones.
    fn set_frame_limit(&mut self, _len: usize) {}

    /// Asks for [`Output::report_path`] this often while the lane sends, where the far end can tell.
    fn set_report_interval(&mut self, _interval: Option<Duration>) {}

    /// Takes an ICMP error about a wire packet of this link. It goes to the first lane, and is not authenticated.
    fn path_error(&mut self, _now: Time, _error: PathError, _out: &mut dyn Output) {}

    /// Takes a whole IP packet that matched a claim. Its TTL has not fallen.
    fn receive(&mut self, now: Time, arrival: Ip<'_>, out: &mut dyn Output);

    /// Does what is due. It is called at the [`deadline`](Self::deadline), after the lane's waker was used,
    /// and possibly at other times.
    fn wake(&mut self, now: Time, out: &mut dyn Output);

    /// When to be woken next, or [`Time::NEVER`]. After `wake` it must lie in the future.
    fn deadline(&self) -> Time;

    /// Takes on new settings: see [`Link::can_reconfigure`].
    fn reconfigure(&mut self, _now: Time, _new: &dyn Link, _out: &mut dyn Output) {}

    /// Sends whatever still waits, just before the lane is dropped.
    fn close(&mut self, _now: Time, _out: &mut dyn Output) {}

    /// Up to `limit` contexts of one table, in order, from the id `from` on.
    fn contexts(&self, _table: Table, _from: u32, _limit: usize) -> Vec<ContextInfo> {
        Vec::new()
    }

    /// Forgets a context, and says whether it was there.
    fn remove_context(&mut self, _table: Table, _id: u32) -> bool {
        false
    }

    /// Forgets every context that traffic can rebuild.
    fn flush_contexts(&mut self) {}
}

/// Where a lane's work goes.
pub trait Output {
    /// Puts a whole IP packet on the wire, by the kernel's routes but never through a link, and
    /// counts its bytes. A UDP datagram longer than the path's MTU leaves in fragments; any
    /// other such packet is dropped and counted.
    fn transmit(&mut self, packet: &[u8]);

    /// Like [`transmit`](Self::transmit), but if it is dropped, so is each of the plain packets that it `carried`.
    fn transmit_bundle(&mut self, packet: &[u8], _carried: u16) {
        self.transmit(packet);
    }

    /// Counts a restored packet, checks its source, lowers its TTL in place and routes it.
    fn deliver(&mut self, packet: &mut [u8]);

    /// Like [`deliver`](Self::deliver), for several packets that lie in `bytes`.
    fn deliver_batch(&mut self, bytes: &mut [u8], packets: &[Restored]) {
        packets.iter().for_each(|packet| self.deliver(&mut bytes[packet.range()]));
    }

    /// How a plain packet would reach an address behind this link without the link, if [`bypass`](Self::bypass)
    /// can send it that way.
    fn plain_route(&mut self, to: IpAddr) -> Option<PlainRoute>;

    /// Sends a packet as it is, by its [`plain_route`](Self::plain_route), and counts its bytes as wire bytes.
    fn bypass(&mut self, packet: &[u8]) {
        self.transmit(packet);
    }

    /// Whether this router forwards plain packets from the link's prefixes that arrive from the peer's direction
    /// while the link is up. A strict reverse-path filter does not, nor a firewall that sees only part of a flow.
    fn accepts_plain(&mut self) -> bool;

    /// Passes on one measurement of the round trip to the peer.
    fn report_round_trip(&mut self, _round_trip: Duration) {}

    /// Passes on what an acknowledgement has shown of the path.
    fn report_path(&mut self, _report: PathReport) {}

    /// Gives a packet to the kernel, unchecked and uncounted, as if it had come in on the link: for the errors
    /// of [`icmp`], and for packets that must not be routed.
    fn give_to_host(&mut self, packet: &[u8]);

    /// The way to an address by the kernel's routes, if there is one and the host has the link's `local`.
    fn path(&mut self, to: IpAddr) -> Option<Path>;

    /// What the interface towards an address means for shaping.
    fn egress(&mut self, _to: IpAddr) -> Egress {
        Egress::default()
    }

    /// Says whether the far end can be reached. A link is down, and gets no plain packets, until a lane says so.
    fn set_up(&mut self, up: bool);

    /// The lane's counters.
    fn counters(&self) -> &Counters;
}

/// What a new lane is given.
pub struct Setup {
    /// The link's name, for the log.
    pub name: Arc<str>,
    pub lane: usize,
    /// Randomness for keyed hashes and identifiers.
    pub seed: u64,
    /// Has the lane woken soon, from any thread.
    pub waker: Waker,
    /// Counters for one I/O thread of the link's own, since the lane's have their one writer already.
    pub thread_counters: Arc<Counters>,
}

/// How packets reach an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Path {
    /// The source address to use.
    pub source: IpAddr,
    /// The longest IP packet that it takes.
    pub mtu: usize,
}

/// Where a restored packet lies in a buffer.
#[derive(Clone, Copy, Debug)]
pub struct Restored {
    pub start: u32,
    pub end: u32,
    /// A codec has just written its IP header, so its length field and checksum need no check.
    pub is_checked: bool,
}

impl Restored {
    #[inline]
    pub fn range(self) -> std::ops::Range<usize> {
        self.start as usize..self.end as usize
    }
}

/// The kernel's own route to an address behind a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PlainRoute {
    /// The link's prefix that holds the address.
    pub prefix: IpNet,
    /// Whether the route's gateway is the link's peer.
    pub is_via_peer: bool,
    pub mtu: usize,
}

/// What an ICMP error says of the path to the peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PathError {
    Unreachable,
    /// A router cannot pass packets longer than this.
    TooBig(usize),
}

/// What the far end has measured of one bundle, and of its lane until then.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PathReport {
    pub round_trip: Duration,
    /// When the bundle left, by our clock.
    pub sent_at: Time,
    /// The lane's wire bytes up to and including that bundle. This and the next two wrap around.
    pub sent_bytes: u32,
    /// When it arrived, in microseconds by the far end's clock, whose offset from ours is unknown.
    pub arrival_micros: u32,
    /// The wire bytes that the far end had then received on this lane.
    pub received_bytes: u32,
}

/// A kind of packet that belongs to a link. Where claims overlap, the longest `sender` wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct IngressMatch {
    pub sender: IpNet,
    /// The protocol after any IPv6 options, routing and fragment headers.
    pub protocol: u8,
    /// Our UDP port; zero for other protocols.
    pub port: u16,
    /// Whether it takes packets to any address, fragments as they are. Otherwise it takes only packets to this
    /// router, and the kernel reassembles those that come in fragments.
    pub in_transit: bool,
}

impl IngressMatch {
    /// UDP from `sender` to a port of this router.
    pub fn udp(sender: IpAddr, port: u16) -> Self {
        Self { sender: sender.into(), protocol: protocol::UDP, port, in_transit: false }
    }

    /// Another protocol, from `sender` to this router.
    pub fn tunnel(sender: IpAddr, protocol: u8) -> Self {
        Self { sender: sender.into(), protocol, port: 0, in_transit: false }
    }

    /// A protocol from any of `senders`, to anyone.
    pub fn transit(senders: IpNet, protocol: u8) -> Self {
        Self { sender: senders, protocol, port: 0, in_transit: true }
    }
}

/// One of a lane's context tables: a compressor's (`Tx`) or a decompressor's (`Rx`).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Table {
    pub codec: Codec,
    pub direction: Direction,
}

/// The first `len` bytes of a buffer that grows to hold them.
pub(crate) fn grown(buffer: &mut Vec<u8>, len: usize) -> &mut [u8] {
    buffer.resize(len.max(buffer.len()), 0);
    &mut buffer[..len]
}
