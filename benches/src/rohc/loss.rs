//! What a bare ROHC channel makes of a bad link, beside librohc on the same packets and the same impairments.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use anyhow::{Result, ensure};
use fastrand::Rng;
use slimwire_codecs::Time;
use slimwire_codecs::packet::{ipv4, protocol, udp};
use slimwire_codecs::rohc::{Compressor, Config, Decompressor};
use slimwire_traffic::synthetic::{Headers, Hosts, Voice};

use super::calls::Calls;
use super::ends::{Compress, Decompress, Outcome};
use super::librohc::{self, V1_RTP, V2_ESP, V2_UDP};
use crate::harness::Bench;

const FLOWS: usize = 20;
const LENGTH: Duration = Duration::from_secs(200);
const ROUND_TRIP: Duration = Duration::from_millis(600);

/// A packet, its time and the number of its flow.
type Sent = (Time, usize, Vec<u8>);

/// What the link does to each flow.
#[derive(Clone, Copy, Debug, Default)]
struct Impairments {
    /// The share of packets that are lost, and the least and the most that are lost in a row.
    loss: f64,
    burst: (usize, usize),
    /// Each packet is delayed by up to this many milliseconds, and one in 500 by up to a second, in order.
    jitter: u64,
    /// The share of packets that the next two or three of their flow overtake.
    reordering: f64,
}

pub(crate) fn loss(bench: &mut Bench) -> Result<()> {
    if bench.counts_instructions() {
        bench.report("losses", "left out: nothing in it is counted in instructions");
        return Ok(());
    }
    let library = librohc::installed()?;
    let mut config = Config::default();
    config.large_cids = true;

    let voice = Voice::default();
    let traffic = [
        ("steady calls", V1_RTP, calls(voice, false)),
        ("no UDP checksum", V1_RTP, calls(Voice { udp_checksum: false, ..voice }, false)),
        ("talk spurts", V1_RTP, calls(Voice { talk_spurts: true, ..voice }, false)),
        ("uneven IP-IDs", V1_RTP, calls(voice, true)),
        ("bursty UDP", V2_UDP, bursts(protocol::UDP)),
        ("bursty ESP", V2_ESP, bursts(protocol::ESP)),
    ];
    let jittery = Impairments { jitter: 15, ..Impairments::default() };
    let links = [
        ("5% loss, 1 or 2 in a row, jitter", Impairments { loss: 0.05, burst: (1, 2), ..jittery }),
        ("5% loss, 20 in a row", Impairments { loss: 0.05, burst: (20, 20), ..Impairments::default() }),
        ("5% loss, 1 to 40 in a row, jitter", Impairments { loss: 0.05, burst: (1, 40), ..jittery }),
        ("1% reordered, jitter", Impairments { reordering: 0.01, ..jittery }),
    ];
    for (round_trip, heading) in [(None, "no feedback"), (Some(ROUND_TRIP), "feedback after 600 ms")] {
        for (name, link) in links {
            bench.report(
                &format!("{name}; {heading}"),
                "wrong packets, and the share of arrivals that were discarded",
            );
            for (kind, profile, packets) in &traffic {
                let ours =
                    link.run(packets, Compressor::new(&config), Decompressor::new(&config), round_trip);
                let is_covered = link.burst.1 < config.repetitions.into() && link.reordering == 0.0;
                ensure!(
                    !is_covered || ours.wrong + ours.discarded == 0,
                    "{kind}: short losses cost other packets"
                );
                let mut figure = describe(ours);
                if let Some(library) = &library {
                    let compressor = librohc::Compressor::new(library, true, &[*profile])?;
                    let decompressor =
                        librohc::Decompressor::new(library, true, &[*profile], round_trip.is_some())?;
                    figure += &format!(
                        "; librohc {}",
                        describe(link.run(packets, compressor, decompressor, round_trip))
                    );
                }
                bench.report(&format!("  {kind}"), figure);
            }
        }
    }
    Ok(())
}

fn describe(Outcome { right, wrong, discarded, .. }: Outcome) -> String {
    format!("{wrong:>5} wrong, {:>5.2}%", 100.0 * discarded as f64 / (right + wrong + discarded) as f64)
}

fn calls(voice: Voice, uneven_ids: bool) -> Vec<Sent> {
    let mut packets = Vec::new();
    Calls { count: FLOWS, length: LENGTH, voice, uneven_ids }
        .for_each(|time, call, packet| packets.push((time, call, packet.clone())));
    packets
}

/// Flows that send 5 to 60 packets 10 ms apart, and then pause for up to 1.5 s.
fn bursts(protocol: u8) -> Vec<Sent> {
    const PORT: u16 = 5001;
    const SPI: u32 = 0x1000;
    let (mut random, mut packets) = (Rng::with_seed(1), Vec::new());
    for flow in 0..FLOWS {
        let (mut headers, mut time, mut sequence) = (Headers::new(Hosts::EXAMPLE, flow, 1), Time::ZERO, 0u32);
        while time < Time::ZERO + LENGTH {
            time = time + Duration::from_millis(random.u64(..1500));
            for _ in 0..random.u8(5..=60) {
                (time, sequence) = (time + Duration::from_millis(10), sequence + 1);
                let mut packet = Vec::new();
                headers.begin(&mut packet, udp::HEADER_LEN + 24);
                headers.finish_udp(&mut packet, PORT);
                if protocol == protocol::ESP {
                    let (ip, esp) = packet.split_at_mut(ipv4::HEADER_LEN);
                    esp[..8]
                        .copy_from_slice([SPI + flow as u32, sequence].map(u32::to_be_bytes).as_flattened());
                    ip[ipv4::PROTOCOL] = protocol;
                    ipv4::fill_checksum(ip);
                }
                packets.push((time, flow, packet));
            }
        }
    }
    packets.sort();
    packets
}

impl Impairments {
    /// When each packet arrives, if it does.
    fn arrivals(self, packets: &[Sent]) -> Vec<Option<Time>> {
        let mut random = Rng::with_seed(1);
        let (mut still_to_lose, mut may_lose, mut last_arrival) =
            ([0; FLOWS], [false; FLOWS], [Time::ZERO; FLOWS]);
        // For each flow, the packet that is being overtaken, and how many more must pass it.
        let mut overtaken: [Option<(usize, u8)>; FLOWS] = [None; FLOWS];
        let mut arrivals = vec![None; packets.len()];
        for (number, &(time, flow, _)) in packets.iter().enumerate() {
            let (least, most) = self.burst;
            if may_lose[flow] && random.f64() * (least + most) as f64 / 2.0 < self.loss {
                still_to_lose[flow] = random.usize(least..=most);
            }
            // At least one packet arrives between two bursts.
            may_lose[flow] = still_to_lose[flow] == 0;
            if still_to_lose[flow] > 0 {
                still_to_lose[flow] -= 1;
                continue;
            }
            let longest_delay = if self.jitter > 0 && random.u16(..500) == 0 { 1000 } else { self.jitter };
            let arrival =
                last_arrival[flow].max(time + Duration::from_micros(random.u64(..=longest_delay * 1000)));
            (arrivals[number], last_arrival[flow]) = (Some(arrival), arrival + Duration::from_micros(2));
            overtaken[flow] = match overtaken[flow] {
                Some((late, left)) => {
                    arrivals[late] = Some(arrival + Duration::from_micros(1));
                    (left > 1).then(|| (late, left - 1))
                }
                None => (random.f64() < self.reordering).then(|| (number, random.u8(2..=3))),
            };
        }
        arrivals
    }

    fn run(
        self,
        packets: &[Sent],
        mut compressor: impl Compress,
        mut decompressor: impl Decompress,
        round_trip: Option<Duration>,
    ) -> Outcome {
        let (mut outcome, mut buffer) = (Outcome::default(), [0; 4096]);
        let mut in_flight: BinaryHeap<Reverse<(Time, usize, Vec<u8>)>> = BinaryHeap::new();
        let mut feedback: VecDeque<(Time, Vec<u8>)> = VecDeque::new();
        for (number, ((now, _, packet), arrival)) in packets.iter().zip(self.arrivals(packets)).enumerate() {
            while let Some((_, elements)) = feedback.pop_front_if(|(due, _)| *due <= *now) {
                compressor.feedback(*now, &elements);
            }
            let len = compressor.compress(*now, packet, &mut buffer).unwrap_or(0);
            in_flight.extend(arrival.map(|arrival| Reverse((arrival, number, buffer[..len].to_vec()))));

            let until = packets.get(number + 1).map_or(Time::NEVER, |next| next.0);
            while in_flight.peek().is_some_and(|Reverse((arrival, ..))| *arrival <= until)
                && let Some(Reverse((arrival, number, rohc))) = in_flight.pop()
            {
                match decompressor.decompress(arrival, &rohc, &mut buffer) {
                    None | Some(0) => outcome.discarded += 1,
                    Some(len) if buffer[..len] == packets[number].2 => outcome.right += 1,
                    Some(_) => outcome.wrong += 1,
                }
                let elements = decompressor.take_feedback(arrival);
                if let Some(round_trip) = round_trip.filter(|_| !elements.is_empty()) {
                    feedback.push_back((arrival + round_trip, elements));
                }
            }
        }
        outcome
    }
}
