use std::time::Duration;

use slimwire_codecs::packet::{Tcp, ipv4, ipv6, set_u16, tcp};

use super::*;
use crate::capture::{LinkType, Timed};
use crate::synthetic::{self, Hosts, TcpRole, Traffic, Voice};

const MICROSECOND: Duration = Duration::from_micros(1);

/// Five calls for four seconds, on a clock that starts at zero.
fn calls() -> Vec<Timed> {
    let packets = Traffic::new(1).add(5, Hosts::EXAMPLE, &Voice::default()).collect(Duration::from_secs(4));
    let start = packets[0].0;
    packets.into_iter().map(|(time, packet)| (Time::ZERO + time.since(start), packet)).collect()
}

fn repair_with(mut repairer: Repairer, link: LinkType, frames: &[Timed]) -> (Vec<Timed>, Repairs) {
    let mut packets = Vec::new();
    let mut keep = |packet: WirePacket<'_>| packets.push((packet.time, packet.ip.bytes().to_vec()));
    for (time, bytes) in frames {
        let today = *time + Duration::from_secs(1_700_000_000);
        let _ = repairer.push(&Frame::new(today, link, bytes), &mut keep);
    }
    let repairs = repairer.finish(&mut keep);
    (packets, repairs)
}

fn repair(link: LinkType, frames: &[Timed]) -> (Vec<Timed>, Repairs) {
    repair_with(Repairer::default(), link, frames)
}

/// Records each packet once for each of these link headers, a microsecond apart.
fn recorded(packets: &[Timed], headers: &[&[u8]]) -> Vec<Timed> {
    let copies = |(time, packet): &Timed| -> Vec<Timed> {
        (0..)
            .zip(headers)
            .map(|(index, header)| (*time + index * MICROSECOND, [header, &packet[..]].concat()))
            .collect()
    };
    packets.iter().flat_map(copies).collect()
}

fn cooked_v1(direction: u8) -> [u8; 16] {
    [0, direction, 0, 1, 0, 6, 2, 0, 0, 0, 0, 1, 0, 0, 8, 0]
}

fn cooked_v2(interface: u8) -> [u8; 20] {
    [8, 0, 0, 0, 0, 0, 0, interface, 0, 1, 0, 6, 2, 0, 0, 0, 0, 1, 0, 0]
}

#[test]
fn a_clean_capture_is_left_alone() {
    assert!(repair(LinkType::RAW, &calls()) == (calls(), Repairs::default()));
}

#[test]
fn records_are_sorted_across_many_windows() {
    let mut frames = calls();
    frames.chunks_mut(40).for_each(|block| block.rotate_left(13));
    let (packets, repairs) = repair_with(Repairer::with_window(100), LinkType::RAW, &frames);
    assert!(packets == calls());
    assert_eq!(repairs, Repairs { out_of_order: 25 * 13, ..Repairs::default() });
}

#[test]
fn disorder_beyond_the_window_is_reported_and_never_turns_the_clock_back() {
    let mut frames = calls();
    frames.rotate_left(500);
    let (packets, repairs) = repair_with(Repairer::with_window(100), LinkType::RAW, &frames);
    assert!(packets.len() == frames.len() && packets.is_sorted_by_key(|packet| packet.0));
    assert_eq!(repairs.clock_steps_back, 1);
}

#[test]
fn a_stray_timestamp_moves_nothing_else() {
    for (index, seconds) in [(0, 10), (400, 10), (400, 1_000_000), (999, 1_000_000)] {
        let mut frames = calls();
        frames[index].0 = frames[index].0 + Duration::from_secs(seconds);
        let (packets, repairs) = repair(LinkType::RAW, &frames);
        assert_eq!(repairs, Repairs { stray_timestamps: 1, ..Repairs::default() });
        assert!(packets.iter().map(|it| &it.1).eq(calls().iter().map(|it| &it.1)));
        assert!(packets[999].0.since(Time::ZERO) < Duration::from_secs(4));
    }
}

#[test]
fn duplicates_go_and_a_senders_own_repeats_stay() {
    let mut sent = calls();
    // A DTMF event's last packet goes three times at once, and a retransmission follows its original by 200 ms.
    let (event, again) = (sent[100].clone(), (sent[350].0 + 100 * MICROSECOND, sent[300].1.clone()));
    sent.insert(351, again);
    sent.splice(101..101, [10, 20].map(|micros| (event.0 + micros * MICROSECOND, event.1.clone())));
    let ethernet = |last_of_mac| [2, 0, 0, 0, 0, last_of_mac, 2, 0, 0, 0, 0, 1, 8, 0];
    let cases: [(LinkType, &[&[u8]]); _] = [
        (LinkType::LINUX_SLL2, &[&cooked_v2(1)]),
        (LinkType::LINUX_SLL2, &[&cooked_v2(1), &cooked_v2(2), &cooked_v2(3)]),
        (LinkType::LINUX_SLL, &[&cooked_v1(0)]),
        (LinkType::LINUX_SLL, &[&cooked_v1(0), &cooked_v1(0)]),
        (LinkType::LINUX_SLL, &[&cooked_v1(0), &cooked_v1(4), &cooked_v1(4)]),
        (LinkType::ETHERNET, &[&ethernet(2), &ethernet(2)]),
        (LinkType::ETHERNET, &[&ethernet(2), &ethernet(3)]),
    ];
    for (link, headers) in cases {
        let (packets, repairs) = repair(link, &recorded(&sent, headers));
        assert_eq!(repairs.duplicates as usize, sent.len() * (headers.len() - 1), "{headers:?}");
        assert!(packets == sent, "{headers:?}");
    }
}

#[test]
fn a_packet_counts_once_though_a_router_queued_and_translated_it() {
    for translated_field in [None, Some(ipv4::SOURCE), Some(ipv4::DESTINATION)] {
        let forwarded = calls().into_iter().map(|(time, mut packet)| {
            packet[ipv4::TTL] -= 1;
            translated_field
                .iter()
                .for_each(|field| packet[field.clone()].copy_from_slice(&[198, 51, 100, 1]));
            (time + Duration::from_millis(300), packet)
        });
        let mut frames = recorded(&calls(), &[&cooked_v2(1)]);
        frames.extend(recorded(&forwarded.collect::<Vec<_>>(), &[&cooked_v2(2)]));
        assert!(repair(LinkType::LINUX_SLL2, &frames).0 == calls());
    }
}

#[test]
fn a_wifi_retry_counts_only_if_the_first_attempt_was_missed() {
    let header = |flags| [&[0x08, flags][..], &[0; 22], &[0xaa, 0xaa, 3, 0, 0, 0, 8, 0]].concat();
    let (first, retry) = (header(0x01), header(0x09));
    for attempts in [[&first[..], &retry, &retry], [&retry, &retry, &retry]] {
        assert!(repair(LinkType::WIFI, &recorded(&calls(), &attempts)).0 == calls());
    }
}

fn download(hosts: Hosts) -> Vec<Vec<u8>> {
    let pattern =
        synthetic::Tcp { role: TcpRole::Encrypted, timestamps: false, interval: Duration::from_millis(1) };
    Traffic::new(1)
        .add(1, hosts, &pattern)
        .collect(Duration::from_millis(50))
        .into_iter()
        .map(|it| it.1)
        .collect()
}

fn tcp_of(packet: &[u8]) -> Tcp<'_> {
    Tcp::new(Ip::new(packet).unwrap().transport().bytes).unwrap()
}

#[test]
fn an_offloaded_packet_is_cut_at_the_mtu_or_the_announced_mss() {
    for (hosts, length_field, header_len) in
        [(Hosts::EXAMPLE, ipv4::TOTAL_LEN, 20), (Hosts::EXAMPLE_V6, ipv6::PAYLOAD_LEN, 40)]
    {
        let mut large = download(hosts).pop().unwrap();
        large.truncate(header_len + tcp::HEADER_LEN);
        let data: Vec<u8> = (0..70_000).map(|index| (index % 251) as u8).collect();
        large.extend(&data);
        large[header_len + tcp::FLAGS] = tcp::ACK | tcp::PSH;
        set_u16(&mut large, length_field.clone(), 0);

        let mut syn = download(hosts.reversed()).pop().unwrap();
        syn.truncate(header_len + tcp::HEADER_LEN);
        syn.extend([1, 1, 1, 1, 2, 4, 0x05, 0x00]);
        let ports = [tcp_of(&large).destination_port(), tcp_of(&large).source_port()];
        syn[header_len..][..4].copy_from_slice(ports.map(u16::to_be_bytes).as_flattened());
        syn[header_len + tcp::OFFSET_RESERVED..][..2].copy_from_slice(&[0x70, tcp::SYN]);
        set_u16(&mut syn, length_field, if header_len == 20 { 48 } else { 28 });

        for (frames, size) in
            [(vec![large.clone()], MTU - header_len - 20), (vec![syn, large.clone()], 0x500)]
        {
            let frames: Vec<_> = frames.into_iter().map(|frame| (Time::ZERO, frame)).collect();
            let (packets, repairs) = repair(LinkType::RAW, &frames);
            assert_eq!((repairs.zero_lengths, repairs.oversize_packets), (1, 1));
            let segments = &packets[frames.len() - 1..];
            assert_eq!(segments.len(), data.len().div_ceil(size));
            for (index, ((_, packet), piece)) in segments.iter().zip(data.chunks(size)).enumerate() {
                let segment = tcp_of(packet);
                assert_eq!((Ip::new(packet).unwrap().total_len(), segment.payload()), (packet.len(), piece));
                assert_eq!(segment.sequence().wrapping_sub(tcp_of(&large).sequence()) as usize, index * size);
                assert_eq!(segment.flags() & tcp::PSH != 0, index + 1 == segments.len());
            }
            assert_eq!(repair(LinkType::RAW, segments).1, Repairs::default());
        }
    }
}

#[test]
fn unfinished_checksums_are_computed() {
    let mut frames = calls();
    for (index, (_, packet)) in frames.iter_mut().enumerate() {
        packet[if index % 2 == 0 { ipv4::CHECKSUM } else { 26..28 }].copy_from_slice(&[0x12, 0x34]);
    }
    let (packets, repairs) = repair(LinkType::RAW, &frames);
    assert!(packets == calls());
    assert_eq!(repairs, Repairs { checksums: 1000, ..Repairs::default() });
}

#[test]
fn damaged_and_cut_packets_never_panic_and_come_out_whole() {
    let mut random = fastrand::Rng::with_seed(1);
    let samples =
        [download(Hosts::EXAMPLE).remove(5), download(Hosts::EXAMPLE_V6).remove(5), calls().remove(0).1];
    let mut repairer = Repairer::with_window(50);
    let mut check = |packet: WirePacket<'_>| assert_eq!(packet.ip.total_len(), packet.ip.bytes().len());
    for mut packet in samples.into_iter().cycle().take(6000) {
        for _ in 0..4 {
            let at = random.usize(..56);
            packet[at..at + 2].fill(random.choice([0, 0, 2, 6, 17, 0x4f, 0xff]).unwrap());
        }
        packet.truncate(random.choice([20, 41, 60, 2000]).unwrap());
        let frame = Frame::new(Time::from_nanos(random.u64(..)), LinkType::RAW, &packet);
        let missing = random.choice([0, 1500, 70_000]).unwrap();
        let _ = repairer.push(&Frame { missing, ..frame }, &mut check);
    }
    assert!(repairer.finish(&mut check).oversize_packets > 0);
}
