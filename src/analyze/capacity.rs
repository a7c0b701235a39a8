//! What a trunk does with more traffic than the capture had: it runs on copies of the capture's packets, each copy
//! between other addresses and at other times.

use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::packet::{Flow, Ip, checksum, get_u16, ipv4, ipv6, set_u16};
use slimwire_control::TrunkSettings;
use slimwire_links::Tunnels;

use super::batch::{Batch, Packet, Sample};
use super::direction::Direction;
use super::flows::Flows;
use super::kind::Kind;
use super::report::{BreakEven, MIN_SAVING_THAT_PAYS, Saving};
use super::simulation::{Carried, Simulation};

/// A call is copied from this many of its packets. The first third set up its context, and are not measured.
const CALL_PACKETS: usize = 75;
/// So many calls fill their bundles, and more cost the same each.
const MAX_CALLS: usize = 400;
const MULTIPLES: [usize; 9] = [2, 3, 5, 10, 20, 50, 100, 200, 500];
/// The most packets in a run of multiplied traffic, and the fewest that may stand for a longer capture.
const MAX_MULTIPLIED_PACKETS: usize = 30_000;
const MIN_PACKETS_PER_COPY: usize = 300;

/// A stretch of the sample's largest voice flow.
pub(super) struct Call {
    packets: Batch,
    /// The time between two packets while somebody talks.
    interval: Duration,
    /// Plain bytes a second in that stretch, and in the sample's average call with its silences.
    talking_rate: f64,
    mean_rate: f64,
}

impl Call {
    pub(super) fn find(sample: &Sample) -> Option<Self> {
        let mut flows = Flows::new(usize::MAX);
        sample
            .packets()
            .for_each(|it| flows.add(&it, Carried { len: it.ip.bytes().len(), is_deflated: false }));
        let totals = flows.finish();
        let &(flow, ..) = totals.top.iter().find(|(_, kind, _)| *kind == Kind::Voice)?;
        let stretch: Vec<_> = sample
            .packets()
            .filter(|it| Flow::of(Tunnels::ALL.inner(it.ip)) == flow)
            .take(CALL_PACKETS)
            .collect();
        let mut gaps: Vec<_> = stretch.windows(2).map(|pair| pair[1].time.since(pair[0].time)).collect();
        gaps.sort();
        let interval = *gaps.get(gaps.len() / 2).filter(|gap| !gap.is_zero())?;

        let mut packets = Batch::default();
        for (index, packet) in (0..).zip(&stretch) {
            packets.push(Packet {
                time: Time::ZERO + index * interval,
                direction: Direction::Outbound,
                ..*packet
            });
        }
        let bytes: usize = stretch.iter().map(|packet| packet.ip.bytes().len()).sum();
        Some(Self {
            packets,
            interval,
            talking_rate: bytes as f64 / stretch.len() as f64 / interval.as_secs_f64(),
            mean_rate: totals.kinds.get(&Kind::Voice)?.before as f64 / totals.voice_seconds,
        })
    }

    /// How many such calls fit in `rate` bits a second, by plain routing.
    pub(super) fn how_many_fit_plain(&self, rate: u64) -> u64 {
        (rate as f64 / 8.0 / self.mean_rate + 1e-6) as u64
    }

    /// The same on a trunk.
    pub(super) fn how_many_fit(&self, rate: u64, settings: &TrunkSettings, round_trip: Duration) -> u64 {
        const CLOSE_ENOUGH: f64 = 0.01;
        let room = rate as f64 / 8.0;
        let in_calls = |talkers: f64| (talkers * self.talking_rate / self.mean_rate + 1e-6) as u64;
        // The secant method, between the most talkers known to fit and the fewest known not to.
        let (mut fit, mut too_many, mut previous) = (0, MAX_CALLS + 1, (0.0, 0.0));
        let mut guess = 2.0 * room / self.talking_rate;
        while fit + 1 < too_many {
            let talkers = (guess.round() as usize).clamp(fit + 1, too_many - 1);
            let (count, used) = (talkers as f64, self.wire_rate(talkers, settings, round_trip));
            if (used / room - 1.0).abs() < CLOSE_ENOUGH || talkers == MAX_CALLS && used < room {
                return in_calls(count * room / used);
            }
            *(if used <= room { &mut fit } else { &mut too_many }) = talkers;
            guess = count + (room - used) * (count - previous.0) / (used - previous.1);
            previous = (count, used);
        }
        in_calls(fit as f64)
    }

    /// The bytes a second that so many calls take on a trunk, once their contexts are set up.
    fn wire_rate(&self, talkers: usize, settings: &TrunkSettings, round_trip: Duration) -> f64 {
        let packets: Vec<_> = self.packets.packets().collect();
        let (first, last) = (packets.len() / 3, packets.len() - 1);
        let mut simulation = Simulation::new(settings, round_trip);
        // Each interval holds one packet of every call. These are the wire bytes as each interval begins.
        let (mut marks, mut carried) = (Vec::new(), 0);
        let delayed = |time: Time, phase: Duration| time + phase;
        for_each_copy(&packets, talkers, self.interval, delayed, |packet| {
            if carried % talkers == 0 {
                marks.push(simulation.wire_bytes()[Direction::Outbound as usize]);
            }
            simulation.carry(packet);
            carried += 1;
        });
        (marks[last] - marks[first]).max(1) as f64 / ((last - first) as f64 * self.interval.as_secs_f64())
    }
}

/// The least multiple of the sample's traffic on which a trunk would pay. If none does, the largest that was tried.
pub(super) fn break_even(
    sample: &Sample,
    settings: &TrunkSettings,
    round_trip: Duration,
) -> Result<BreakEven, usize> {
    let mut tried = 1;
    let all: Vec<_> = sample.packets().take(MAX_MULTIPLIED_PACKETS).collect();
    for multiple in MULTIPLES {
        let packets = &all[..all.len().min(MAX_MULTIPLIED_PACKETS / multiple)];
        let span = packets.last().map_or(Duration::ZERO, |last| last.time.since(Time::ZERO));
        if packets.len() < all.len().min(MIN_PACKETS_PER_COPY) || span.is_zero() {
            break;
        }
        // Each copy starts at a point of its own, and wraps round at the end.
        let period = span + span / packets.len() as u32;
        let rotated =
            |time: Time, phase| Time::from_nanos((time + phase).as_nanos() % period.as_nanos() as u64);
        let mut simulation = Simulation::new(settings, round_trip);
        for_each_copy(packets, multiple, period, rotated, |packet| _ = simulation.carry(packet));
        let saving = Saving::of(&simulation.finish());
        if saving.saved_percent >= MIN_SAVING_THAT_PAYS {
            let per_second = |amount: u64| (10.0 * amount as f64 / period.as_secs_f64()).round() / 10.0;
            return Ok(BreakEven {
                multiple,
                hold_ms: settings.trunk().profile.hold.at(round_trip).as_micros() as f64 / 1e3,
                packets_per_second: per_second(saving.packets),
                bits_per_second: per_second(8 * saving.bytes_before),
                saved_percent: saving.saved_percent,
            });
        }
        tried = multiple;
    }
    Err(tried)
}

/// Visits `count` copies of the packets in order of time. `shift` moves a copy by its phase, which is below `spread`.
fn for_each_copy(
    packets: &[Packet<'_>],
    count: usize,
    spread: Duration,
    shift: impl Fn(Time, Duration) -> Time,
    mut visit: impl FnMut(&Packet<'_>),
) {
    let mut random = fastrand::Rng::with_seed(0);
    let mut schedule = Vec::with_capacity(count * packets.len());
    for copy in 0..count as u16 {
        let phase = Duration::from_nanos(random.u64(..spread.as_nanos() as u64));
        schedule.extend(packets.iter().map(|packet| (shift(packet.time, phase), copy, packet)));
    }
    schedule.sort_by_key(|&(time, ..)| time);
    let mut bytes = Vec::new();
    for (time, copy, packet) in schedule {
        packet.ip.bytes().clone_into(&mut bytes);
        let outer_len = Tunnels::ALL.open(packet.ip).map_or(0, |opened| opened.outer_len);
        readdress(&mut bytes[outer_len..], copy);
        if let Some(ip) = Ip::new(&bytes) {
            visit(&Packet { time, ip, ..*packet });
        }
    }
}

/// Moves a packet to other hosts. What is added to one address is taken from the other, so every checksum stays valid.
fn readdress(packet: &mut [u8], copy: u16) {
    let (source, destination) = match packet[0] >> 4 {
        4 => (ipv4::SOURCE.start, ipv4::DESTINATION.start),
        _ => (ipv6::SOURCE.start + 4, ipv6::DESTINATION.start + 4),
    };
    for (start, (from, to)) in [(source, (0, copy)), (destination, (copy, 0))] {
        // An incremental checksum update is an addition in one's complement.
        set_u16(packet, start..start + 2, checksum::update(get_u16(packet, start..start + 2), from, to));
    }
}
