//! Stage 3: group a batch by lane, and give each lane its packets, on this worker or on the one that owns it.

use std::ops::Range;

use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;
use slimwire_links::{DropReason, prefetch};

use super::forwarder::Forwarder;
use super::lanes::{Lanes, MANY};
use super::shared::{LaneId, Task};
use crate::batch::{BATCH, Batch};
use crate::routing::{RunningLink, Tables};

/// The packets of a batch that belong to links.
#[derive(Default)]
pub(super) struct Routed<'a> {
    /// Packets to compress, with their TTLs decremented.
    plain: Batch<Ip<'a>>,
    /// Consecutive packets for one lane: the lane, and where they end in `plain`.
    runs: Batch<(LaneId, usize)>,
    /// Packets from the far ends of links.
    pub(super) arrivals: Batch<(LaneId, Ip<'a>)>,
}

impl<'a> Routed<'a> {
    /// Adds a plain packet whose lane is known.
    #[inline(always)]
    pub(super) fn add_plain(&mut self, lane: LaneId, packet: Ip<'a>) {
        self.plain.push(packet);
        match self.runs.last_mut() {
            Some((last, end)) if *last == lane => *end += 1,
            _ => self.runs.push((lane, self.plain.len())),
        }
    }

    /// Adds a plain packet whose lane [`choose_lanes`](Self::choose_lanes) will choose, and returns its position.
    #[inline(always)]
    pub(super) fn push(&mut self, packet: Ip<'a>) -> usize {
        let position = self.plain.len();
        self.plain.push(packet);
        position
    }

    /// Sorts the plain packets by their links, whose `slots` are given, and has each link choose its packets' lanes.
    pub(super) fn choose_lanes(&mut self, slots: &[u32; BATCH], tables: &Tables) {
        let slots = &slots[..self.plain.len()];
        let [first, rest @ ..] = slots else { return };
        if rest == &slots[..rest.len()] {
            return self.choose_lanes_of(*first, 0..slots.len(), tables);
        }
        let mut groups = Groups::new();
        slots.iter().enumerate().for_each(|(position, &slot)| groups.add(slot, 1 << position));
        if groups.groups.len() < slots.len() {
            let unsorted = self.plain.clone();
            let mut places = self.plain.iter_mut();
            for &(_, selection) in &groups.groups {
                members(selection).zip(&mut places).for_each(|(position, place)| *place = unsorted[position]);
            }
        }
        if groups.groups.len() >= MANY {
            let links = groups.groups.iter().filter_map(|&(slot, _)| tables.links.get(slot));
            links.clone().for_each(|link| prefetch(&link.opener));
            links.for_each(|link| prefetch(link.opener.as_ref()));
        }
        let mut end = 0;
        for &(slot, selection) in &groups.groups {
            let start = end;
            end += if selection.is_power_of_two() { 1 } else { selection.count_ones() as usize };
            self.choose_lanes_of(slot, start..end, tables);
        }
    }

    #[inline]
    fn choose_lanes_of(&mut self, slot: u32, positions: Range<usize>, tables: &Tables) {
        let link = tables.links.get(slot).expect("a verdict names only the links of its own tables");
        let (packets, mut end) = (&self.plain[positions.clone()], positions.start);
        if let &[packet] = packets {
            return self.runs.push((LaneId::new(link, link.opener.lane_for_packet(packet)), positions.end));
        }
        let lanes = &mut [0; BATCH][..packets.len()];
        link.opener.lanes_for_packets(packets, lanes);
        // Usually they are all alike, and comparing slices is quicker than finding runs.
        if let [first, rest @ ..] = &*lanes
            && rest == &lanes[..rest.len()]
        {
            return self.runs.push((LaneId::new(link, (*first).into()), positions.end));
        }
        for run in lanes.chunk_by(|one, next| one == next) {
            end += run.len();
            self.runs.push((LaneId::new(link, run[0].into()), end));
        }
    }

    /// Adds a packet from the far end of `link`.
    #[inline]
    pub(super) fn add_arrival(&mut self, link: &RunningLink, arrival: Ip<'a>) {
        self.arrivals.push((LaneId::new(link, link.opener.lane_for_arrival(arrival)), arrival));
    }
}

/// A set of a batch's packets, with a bit for each.
type Selection = u64;
const _: () = assert!(BATCH <= Selection::BITS as usize);

/// Calls each lane once for all its plain packets, in their order, and once for each arrival.
pub(super) fn dispatch(now: Time, routed: &Routed<'_>, lanes: &mut Lanes, forwarder: &mut Forwarder) {
    let (mut groups, mut start) = (Groups::new(), 0);
    for &(id, end) in &routed.runs {
        match lanes.find(id) {
            Some(lane) => {
                groups.add(lane, (Selection::MAX >> (Selection::BITS as usize - (end - start))) << start)
            }
            None => hand_over(forwarder, id, Task::Send, &routed.plain[start..end]),
        }
        start = end;
    }
    if groups.groups.len() >= MANY {
        let first_of = |selection: Selection| &routed.plain[selection.trailing_zeros() as usize..][..1];
        lanes.prefetch(groups.groups.iter().map(|&(lane, selection)| (lane, first_of(selection))));
    }
    for &(lane, selection) in &groups.groups {
        let first = selection.trailing_zeros();
        let count = (selection >> first).trailing_ones();
        if first + count + selection.leading_zeros() == Selection::BITS {
            lanes.send(now, lane, &routed.plain[first as usize..][..count as usize], forwarder);
        } else {
            let mut packets = Batch::new();
            packets.extend(members(selection).map(|position| routed.plain[position]));
            lanes.send(now, lane, &packets, forwarder);
        }
    }
    if routed.arrivals.len() >= MANY {
        lanes.prefetch(routed.arrivals.iter().filter_map(|&(id, _)| Some((lanes.find(id)?, &[][..]))));
    }
    for &(id, arrival) in &routed.arrivals {
        match lanes.find(id) {
            Some(lane) => lanes.receive(now, lane, arrival, forwarder),
            None => hand_over(forwarder, id, Task::Receive, &[arrival]),
        }
    }
}

/// Passes packets to a lane that is not on this worker.
#[inline]
fn hand_over(Forwarder { tables, egress, .. }: &mut Forwarder, lane: LaneId, task: Task, packets: &[Ip<'_>]) {
    if egress.shared.owner(lane) == egress.me {
        // The link changed while the packets were on their way here.
        return egress.shared.counters.dropped_many(DropReason::LinkChanged, packets.len() as u64);
    }
    egress.hand_over(tables, lane, task, packets.iter().map(|packet| packet.bytes()));
}

fn members(mut selection: Selection) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let position = std::num::NonZero::new(selection)?.trailing_zeros();
        selection &= selection - 1;
        Some(position as usize)
    })
}

/// The packets of each link or lane that a batch has any for, by its slot or index.
struct Groups {
    groups: Batch<(u32, Selection)>,
    /// A hash table of positions in `groups`, with linear probing. It is never more than half full.
    positions: [u8; 2 * BATCH],
}

impl Groups {
    fn new() -> Self {
        Self { groups: Batch::new(), positions: [u8::MAX; 2 * BATCH] }
    }

    #[inline(always)]
    fn add(&mut self, key: u32, packets: Selection) {
        // A multiplicative hash, since the keys in use are often evenly spaced.
        let mut bucket = (key.wrapping_mul(0x9e37_79b9) >> 24) as usize;
        loop {
            let position = &mut self.positions[bucket % (2 * BATCH)];
            match self.groups.get_mut(usize::from(*position)) {
                Some((owner, selection)) if *owner == key => return *selection |= packets,
                Some(_) => bucket += 1,
                None => {
                    *position = self.groups.len() as u8;
                    return self.groups.push((key, packets));
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_lane_gets_one_group_with_its_packets_in_order() {
        let mut random = fastrand::Rng::with_seed(1);
        for lanes in (0..200).map(|round| 1 << (round % 16)) {
            let batch: Vec<u32> = (0..BATCH).map(|_| random.u32(..lanes)).collect();
            let mut groups = Groups::new();
            batch.iter().enumerate().for_each(|(position, &lane)| groups.add(lane, 1 << position));
            for &(lane, selection) in &groups.groups {
                assert!(members(selection).eq((0..BATCH).filter(|&position| batch[position] == lane)));
            }
            let grouped: u32 = groups.groups.iter().map(|(_, selection)| selection.count_ones()).sum();
            assert_eq!(grouped as usize, BATCH);
        }
    }
}
