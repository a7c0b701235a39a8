//! The fast paths for runs of packets, beside the general code.

use super::*;

/// Calls among other traffic. Now and then a TTL changes, and ECN may be turned on part of the way through.
fn mixture(seed: u64) -> Vec<Vec<u8>> {
    let (mut random, mut traffic) = (fastrand::Rng::with_seed(seed), Traffic::new(seed));
    traffic.add(random.usize(100..400), Hosts::EXAMPLE, &Voice::default());
    traffic.add(random.usize(..4), Hosts::EXAMPLE_V6, &Voice::default());
    traffic.add(random.usize(..2), Hosts::EXAMPLE, &Logs { interval: SECOND / 30 });
    let mut packets: Vec<_> = traffic.collect(SECOND / 3).into_iter().map(|(_, packet)| packet).collect();
    let marked_from = random.usize(..2 * packets.len());
    for (number, packet) in packets.iter_mut().enumerate().filter(|(_, it)| it[0] == ipv4::NO_OPTIONS) {
        packet[ipv4::TOS] |= if number >= marked_from { 2 } else { 0 };
        packet[ipv4::TTL] -= u8::from(random.u16(..500) == 0);
        ipv4::fill_checksum(&mut packet[..ipv4::HEADER_LEN]);
    }
    packets
}

#[test]
fn a_batch_is_sent_exactly_as_its_packets_would_be_one_by_one() {
    for (seed, mtu) in (0..).zip([576, 1280, 1500, 1500, 9000, 9000]) {
        let (packets, mut random) = (mixture(seed), fastrand::Rng::with_seed(seed));
        let mut ends = [(); 2].map(|()| (one_way(|settings| settings.lanes = 1, mtu), Vec::new()));
        let (mut rest, mut now) = (&packets[..], Time::ZERO);
        while let Some(batch) =
            rest.split_off(..random.usize(1..=64).min(rest.len())).filter(|it| !it.is_empty())
        {
            now = now + Duration::from_micros(random.u64(..300));
            let batch: Vec<_> = batch.iter().map(|packet| Ip::new(packet).unwrap()).collect();
            for ((end, frames), size) in ends.iter_mut().zip([batch.len(), 1]) {
                let mut sink = |_, event: Event<'_>| {
                    if let Event::Transmitted(frame) = event {
                        frames.push(frame.to_vec());
                    }
                };
                batch.chunks(size).for_each(|packets| end.send_batch(now, packets, &mut sink));
                if rest.is_empty() {
                    end.close(now, &mut sink);
                }
            }
        }
        let [(fast, frames), (general, expected)] = ends;
        assert!(frames == expected, "seed {seed}");
        assert_eq!(format!("{:?}", fast.totals()), format!("{:?}", general.totals()));

        let mut receiver = one_way(|settings| settings.lanes = 1, mtu);
        assert!(restore(&mut receiver, &frames) == packets, "seed {seed}");
        let rohc = |end: &Endpoint, direction| end.counters(0).codec_traffic(Codec::Rohc, direction);
        assert_eq!(rohc(&receiver, Direction::Rx), rohc(&general, Direction::Tx));
    }
}
