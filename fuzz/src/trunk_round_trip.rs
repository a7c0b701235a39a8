//! Any packets over a trunk whose bundles are lost, delayed and repeated. None may come out wrong or twice,
//! and where the link did no harm none may be missing.

use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::rohc::Profiles;
use slimwire_links::trunk::{Framing, Settings, Trunk};
use slimwire_links::{Path, Tunnels};
use slimwire_traffic::synthetic::Hosts;

use crate::samples::{self, Packets};
use crate::script::{START, pick};
use crate::{End, flows};

const LOST: u8 = 1;
const DELAYED: u8 = 2;
const REPEATED: u8 = 3;
const UNANSWERED: u8 = 4;
/// Longer silences only cost the fuzzer keepalives.
const LONGEST_SILENCE: Duration = Duration::from_secs(70);
const LONGEST_RUN: Duration = Duration::from_secs(200);

pub(crate) const NARROW: u8 = 2;
pub(crate) const NO_DEFLATE: u8 = 8;
pub(crate) const NO_HISTORY: u8 = 0x20;
pub(crate) const TUNNELS: u8 = 0x40;
pub(crate) const FRAMING_1: u8 = 0x80;

pub(crate) fn hosts(settings: u8) -> Hosts {
    pick(settings >> 2, [Hosts::EXAMPLE, Hosts::EXAMPLE_V6])
}

pub(crate) fn mtu(settings: u8) -> usize {
    if settings & NARROW == 0 { 1500 } else { 576 }
}

pub(crate) fn ends(bits: u8) -> [End; 2] {
    [(hosts(bits), 1), (hosts(bits).reversed(), 2)].map(|(hosts, seed)| {
        let mut settings = Settings::new(hosts.destination);
        // Without ROHC, TCP goes through VJ.
        settings.profile.rohc = pick(bits, [Profiles::ALL, Profiles::NONE]);
        settings.profile.ipcomp = bits & NO_DEFLATE == 0;
        settings.profile.max_contexts = pick(bits >> 4, [settings.profile.max_contexts, 1]);
        settings.lanes = pick(bits >> 5, [2, 1, 3, 2]);
        settings.profile.history =
            pick(bits >> 4, [slimwire_links::MAX_HISTORY, slimwire_links::MAX_HISTORY, 0, 1024]);
        settings.profile.tunnels = if bits & TUNNELS == 0 { Tunnels::NONE } else { Tunnels::ALL };
        settings.framing = (bits & FRAMING_1 != 0).then_some(Framing::V1);
        End::new(Trunk::new(settings), Path { source: hosts.source, mtu: mtu(bits) }, seed)
    })
}

pub(crate) struct Pair {
    pub near: End,
    pub far: End,
    pub now: Time,
    /// All that `near` has transmitted.
    pub forward: Packets,
    delayed: Packets,
}

impl Pair {
    /// Two ends that are up.
    pub(crate) fn new(settings: u8) -> Self {
        let [near, far] = ends(settings);
        let mut pair = Self { near, far, now: START, forward: Vec::new(), delayed: Vec::new() };
        (0..4).for_each(|_| pair.settle());
        assert!(pair.near.endpoint.is_up() && pair.far.endpoint.is_up());
        pair
    }

    /// Lets open bundles leave and arrive.
    pub(crate) fn settle(&mut self) {
        self.run_until(self.now + Duration::from_millis(25), 0);
    }

    /// Runs both ends' timers, and carries what they transmit.
    fn run_until(&mut self, end: Time, fate: u8) {
        loop {
            self.now = self.near.endpoint.deadline().min(self.far.endpoint.deadline()).clamp(self.now, end);
            self.near.wake(self.now);
            self.far.wake(self.now);
            self.exchange(fate);
            if self.now == end {
                return;
            }
        }
    }

    fn exchange(&mut self, fate: u8) {
        for bundle in self.near.take_transmitted() {
            match fate {
                LOST => {}
                DELAYED => self.delayed.push(bundle.clone()),
                _ => {
                    self.far.receive(self.now, &bundle);
                    self.delayed.drain(..).for_each(|late| self.far.receive(self.now, &late));
                    self.delayed.extend((fate == REPEATED).then(|| bundle.clone()));
                }
            }
            self.forward.push(bundle);
        }
        for answer in self.far.take_transmitted().iter().filter(|_| fate != UNANSWERED) {
            self.near.receive(self.now, answer);
        }
    }
}

pub fn run(input: &[u8]) -> usize {
    let (settings, packets) = flows::read(input);
    let (mut pair, mut last_time, mut sent, mut is_harmed) = (Pair::new(settings), START, Vec::new(), false);
    for flows::Packet { time, fate, bytes } in packets {
        pair.run_until(pair.now + time.since(last_time).min(LONGEST_SILENCE), fate);
        pair.near.send(pair.now, &bytes);
        (last_time, is_harmed) = (time, is_harmed || [LOST, DELAYED, UNANSWERED].contains(&fate));
        sent.push(bytes);
        if pair.now.since(START) > LONGEST_RUN {
            break;
        }
    }
    // Long enough for a reorder buffer to give up.
    pair.run_until(pair.now + Duration::from_millis(250), 0);
    assert!(pair.forward.iter().all(|bundle| bundle.len() <= mtu(settings)));
    for packet in &pair.far.delivered {
        let Some(place) = sent.iter().position(|sent| sent == packet) else { panic!("wrong: {packet:02x?}") };
        sent.remove(place);
    }
    assert!(is_harmed || sent.is_empty(), "lost {:02x?}: {:?}", sent[0], pair.far.endpoint.totals().drops);
    pair.far.delivered.len()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let without_rohc = samples::usual().into_iter().map(|packets| flows::write(1, &packets));
    samples::all()
        .iter()
        .zip([0, 0, FRAMING_1].into_iter().cycle())
        .map(|(packets, bits)| flows::write(bits, packets))
        .chain(without_rohc)
        .collect()
}
