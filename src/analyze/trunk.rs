//! Both ends of a trunk on the default profile, joined by a perfect wire in virtual time.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;
use slimwire_dataplane::{self as dataplane, Codec};
use slimwire_links::offline::{Endpoint, Event, Sink};
use slimwire_links::{Link, Path, trunk};

use super::batch::{Packet, START};

pub(super) const MTU: usize = 1500;
const ADDRESSES: [Ipv4Addr; 2] = [Ipv4Addr::new(198, 51, 100, 1), Ipv4Addr::new(198, 51, 100, 2)];
/// More than fit in a bundle. The oldest beyond this many will not come any more.
const MOST_AWAITED: usize = 2048;

/// What the trunk made of one packet.
#[derive(Clone, Copy)]
pub(super) struct Carried {
    pub(super) lane: usize,
    /// Without any framing.
    pub(super) len: usize,
    pub(super) is_deflated: bool,
}

/// What crossed in one direction.
#[derive(Clone, Copy, Default)]
pub(super) struct OneWay {
    pub(super) packets: u64,
    pub(super) plain_bytes: u64,
    /// From the outer IP header on.
    pub(super) wire_bytes: u64,
    /// The part of them in frames that carried no packet: keepalives and feedback.
    pub(super) upkeep_bytes: u64,
    pub(super) bundles: u64,
    pub(super) deflate_saved: u64,
    pub(super) restored: u64,
}

pub(super) type Totals = [OneWay; 2];

/// The packets of one lane that were sent and have not arrived. A lane keeps their order.
#[derive(Default)]
struct Awaited {
    packets: VecDeque<Vec<u8>>,
    spare: Vec<Vec<u8>>,
    /// What the lane's counters said after its last packet: bytes saved in all, and by DEFLATE.
    saved: (u64, u64),
}

impl Awaited {
    #[inline]
    fn push(&mut self, packet: &[u8]) {
        let given_up = if self.packets.len() >= MOST_AWAITED { self.packets.pop_front() } else { None };
        let mut copy = given_up.or_else(|| self.spare.pop()).unwrap_or_default();
        copy.clear();
        copy.extend_from_slice(packet);
        self.packets.push_back(copy);
    }

    /// Whether `packet` was awaited. If so, those before it are awaited no more.
    #[inline]
    fn take(&mut self, packet: &[u8]) -> bool {
        let place = self.packets.iter().position(|awaited| awaited == packet);
        for _ in place.map_or(0..0, |place| 0..place + 1) {
            self.spare.extend(self.packets.pop_front());
        }
        place.is_some()
    }
}

pub(super) struct Trunk {
    /// Tells the lane of a frame, as the ends do.
    link: trunk::Trunk,
    /// These three are by the direction in which an end sends.
    ends: [Endpoint; 2],
    awaited: [Vec<Awaited>; 2],
    totals: Totals,
    wire: VecDeque<(usize, Time, Vec<u8>)>,
    end: Time,
    hold: Duration,
}

impl Trunk {
    pub(super) fn new(hold: Duration) -> Self {
        let link_from = |side: usize| {
            let mut settings = trunk::Settings::new(IpAddr::V4(ADDRESSES[1 - side]));
            settings.profile.hold = slimwire_links::Hold::Fixed(hold);
            trunk::Trunk::new(settings)
        };
        let end = |side| {
            Endpoint::new(link_from(side), Path { source: ADDRESSES[side].into(), mtu: MTU }, side as u64)
        };
        let link = link_from(0);
        let awaited = [(); 2].map(|()| (0..link.lanes()).map(|_| Awaited::default()).collect());
        let (ends, totals, wire) = ([0, 1].map(end), Totals::default(), VecDeque::new());
        let mut trunk = Self { link, ends, awaited, totals, wire, end: START, hold };
        trunk.run_until(START);
        trunk.totals = Totals::default();
        trunk
    }

    #[inline]
    pub(super) fn carry(&mut self, packet: &Packet<'_>) -> Carried {
        let (side, bytes) = (packet.direction as usize, packet.ip.bytes());
        let lane = self.ends[side].lane_for(bytes);
        self.run_until(packet.time);
        self.end = packet.time;
        self.awaited[side][lane].push(bytes);
        self.ends[side].send(packet.time, bytes, &mut onto(&mut self.wire, side));
        self.deliver();

        let counters = self.ends[side].counters(lane);
        let saved_by = |codec| {
            let traffic = counters.codec_traffic(codec, dataplane::Direction::Tx);
            traffic.plain_bytes.wrapping_sub(traffic.wire_bytes)
        };
        let by_deflate = saved_by(Codec::Ipcomp);
        let in_all = by_deflate.wrapping_add(saved_by(Codec::Rohc)).wrapping_add(saved_by(Codec::Vj));
        let before = std::mem::replace(&mut self.awaited[side][lane].saved, (in_all, by_deflate));
        let totals = &mut self.totals[side];
        totals.packets += 1;
        totals.plain_bytes += bytes.len() as u64;
        totals.deflate_saved += by_deflate - before.1;
        let len = bytes.len().wrapping_sub(in_all.wrapping_sub(before.0) as usize);
        Carried { lane, len, is_deflated: by_deflate > before.1 }
    }

    pub(super) fn finish(mut self) -> Totals {
        self.run_until(self.end + self.hold);
        self.totals
    }

    #[inline]
    fn run_until(&mut self, now: Time) {
        loop {
            let side = usize::from(self.ends[1].deadline() < self.ends[0].deadline());
            let due = self.ends[side].deadline();
            if due > now {
                return;
            }
            self.ends[side].wake(due, &mut onto(&mut self.wire, side));
            self.deliver();
        }
    }

    /// Hands each frame on the wire to the other end, and so too whatever that sends in answer.
    #[inline]
    fn deliver(&mut self) {
        while let Some((side, time, frame)) = self.wire.pop_front() {
            let lane = Ip::new(&frame).map_or(0, |arrival| self.link.lane_for_arrival(arrival));
            let (awaited, totals) = (&mut self.awaited[side][lane], &mut self.totals[side]);
            let (restored_before, may_carry) = (totals.restored, !awaited.packets.is_empty());
            self.ends[1 - side].receive(time, &frame, &mut |time, event: Event<'_>| match event {
                Event::Delivered(packet) => totals.restored += u64::from(awaited.take(packet)),
                _ => onto(&mut self.wire, 1 - side)(time, event),
            });
            totals.wire_bytes += frame.len() as u64;
            // The first part of a split packet restores nothing yet, but fills its frame.
            if totals.restored > restored_before || may_carry && frame.len() > MTU / 2 {
                totals.bundles += 1;
            } else {
                totals.upkeep_bytes += frame.len() as u64;
            }
        }
    }
}

fn onto(wire: &mut VecDeque<(usize, Time, Vec<u8>)>, side: usize) -> impl Sink {
    move |time, event: Event<'_>| {
        if let Event::Transmitted(frame) = event {
            wire.push_back((side, time, frame.to_vec()));
        }
    }
}
