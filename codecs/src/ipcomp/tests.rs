use super::reassembly::{MAX_DATAGRAMS, TIMEOUT};
use super::*;
use crate::Time;
use crate::packet::{Ip, ipv4, protocol, set_u16};

fn text(len: usize) -> Vec<u8> {
    b"pump 7: pressure nominal; ".iter().copied().cycle().take(len).collect()
}

fn noise(len: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(len as u64);
    (0..len).map(|_| random.u8(..)).collect()
}

fn v4_with(id: u16, flags_offset: u16, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let mut packet =
        [&[0x45, 0xbb, 0, 0, 0, 0, 0, 0, 9, protocol, 0, 0, 192, 0, 2, 1, 192, 0, 2, 2], payload].concat();
    set_u16(&mut packet, ipv4::TOTAL_LEN, 20 + payload.len() as u16);
    set_u16(&mut packet, ipv4::ID, id);
    set_u16(&mut packet, ipv4::FLAGS_OFFSET, flags_offset);
    ipv4::fill_checksum(&mut packet[..20]);
    packet
}

fn v4(protocol: u8, payload: &[u8]) -> Vec<u8> {
    v4_with(1, 0, protocol, payload)
}

fn v6(next_header: u8, payload: &[u8]) -> Vec<u8> {
    let [high, low] = (payload.len() as u16).to_be_bytes();
    [&[0x6b, 0xb0, 0, 1, high, low, next_header, 9][..], &[0x20; 32], payload].concat()
}

/// The part of `packet`'s payload in `range`, as a fragment.
fn fragment(packet: &[u8], id: u16, range: std::ops::Range<usize>) -> Vec<u8> {
    let offset = range.start as u16;
    match Ip::new(packet).unwrap() {
        Ip::V4(ip) => {
            let more = if range.end < ip.payload().len() { ipv4::MORE_FRAGMENTS } else { 0 };
            v4_with(id, more | (offset / 8), ip.protocol(), &ip.payload()[range])
        }
        Ip::V6(ip) => {
            let field = offset | u16::from(range.end < ip.payload().len());
            let header = [[ip.next_header(), 0], field.to_be_bytes(), [0, 0], id.to_be_bytes()].concat();
            v6(protocol::FRAGMENT, &[&header, &ip.payload()[range]].concat())
        }
    }
}

fn tunnels() -> [Tunnel; 2] {
    [("198.51.100.1", "198.51.100.2"), ("2001:db8::1", "2001:db8::2")]
        .map(|(from, to)| Tunnel::new(from.parse().unwrap(), to.parse().unwrap()).unwrap())
}

fn compress(tunnel: Option<Tunnel>, packet: &[u8]) -> Result<Vec<u8>, Error> {
    let mut out = vec![0xff; packet.len() + tunnel.map_or(0, Tunnel::header_len)];
    let len = Compressor::new(Cpi::DEFLATE, tunnel).compress(Time::ZERO, packet, &mut out)?;
    Ok(out[..len].to_vec())
}

fn feed(decompressor: &mut Decompressor, wire: &[u8]) -> Result<Option<Vec<u8>>, Error> {
    let mut out = [0xff; 1500];
    Ok(decompressor.decompress(Time::ZERO, wire, &mut out)?.map(|len| out[..len].to_vec()))
}

fn transport() -> Decompressor {
    Decompressor::new(Cpi::DEFLATE, Mode::Transport)
}

/// The packet on the wire, having checked that it comes back.
fn cross(tunnel: Option<Tunnel>, packet: &[u8]) -> Vec<u8> {
    let wire = compress(tunnel, packet).unwrap();
    let mode = if tunnel.is_some() { Mode::Tunnel } else { Mode::Transport };
    assert_eq!(feed(&mut Decompressor::new(Cpi::DEFLATE, mode), &wire), Ok(Some(packet.to_vec())));
    wire
}

fn protocol_of(packet: &[u8]) -> u8 {
    Ip::new(packet).unwrap().transport().protocol
}

#[test]
fn transport_mode_compresses_from_the_threshold_up() {
    for (make, header_len) in [(v4 as fn(u8, &[u8]) -> Vec<u8>, 20), (v6, 40)] {
        let short = make(protocol::UDP, &text(89));
        assert_eq!(cross(None, &short), short);
        let wire = cross(None, &make(protocol::UDP, &text(90)));
        assert_eq!(protocol_of(&wire), protocol::IPCOMP);
        assert_eq!(wire[header_len..][..4], [protocol::UDP, 0, 0, 2]);
    }
}

#[test]
fn an_ipcomp_packet_is_always_smaller() {
    let mut sizes = Vec::new();
    for zeros in 0..60 {
        let packet = v4(protocol::UDP, &[noise(200), vec![0; zeros]].concat());
        let wire = cross(None, &packet);
        assert!(wire == packet || wire.len() < packet.len());
        sizes.push(packet.len() - wire.len());
    }
    assert!(sizes.contains(&0) && sizes.contains(&1), "{sizes:?}");
}

#[test]
fn tunnels_carry_either_version_and_small_packets_as_plain_ip_in_ip() {
    for tunnel in tunnels() {
        for (make, inner) in [(v4 as fn(u8, &[u8]) -> Vec<u8>, protocol::IPV4), (v6, protocol::IPV6)] {
            for (payload, outer) in [(text(8), inner), (text(900), protocol::IPCOMP), (noise(900), inner)] {
                let wire = cross(Some(tunnel), &make(protocol::UDP, &payload));
                assert_eq!(protocol_of(&wire), outer);
                assert_eq!(Ip::new(&wire).unwrap().traffic_class(), 0xb8);
            }
        }
    }
}

#[test]
fn the_header_follows_the_extensions_that_routers_read() {
    use protocol::{DESTINATION_OPTIONS, HOP_BY_HOP, IPCOMP, ROUTING, UDP};
    let chain = [DESTINATION_OPTIONS, ROUTING, DESTINATION_OPTIONS, UDP].map(extension).concat();
    let wire = cross(None, &v6(HOP_BY_HOP, &[chain, text(300)].concat()));
    assert_eq!(wire[40..64], [DESTINATION_OPTIONS, ROUTING, IPCOMP].map(extension).concat());
    assert_eq!(wire[64..68], [DESTINATION_OPTIONS, 0, 0, 2]);
}

#[test]
fn fragments_and_damaged_headers_cross_as_they_are() {
    let mut wrong_checksum = v4(protocol::UDP, &text(300));
    wrong_checksum[ipv4::TTL] += 1;
    let padded = [v6(protocol::UDP, &text(300)), vec![0]].concat();
    let [first, last] = [v4, v6].map(|make| make(protocol::UDP, &text(600)));
    for packet in
        [wrong_checksum, padded, fragment(&first, 1, 0..304), fragment(&last, 1, 304..600), text(200)]
    {
        assert_eq!(cross(None, &packet), packet);
    }
}

#[test]
fn a_packet_that_the_far_end_would_inflate_is_refused() {
    let once = cross(None, &v4(protocol::UDP, &text(300)));
    assert_eq!(compress(None, &once), Err(Error::AlreadyCompressed));
    assert_eq!(compress(None, &fragment(&once, 1, 0..8)), Err(Error::AlreadyCompressed));
    cross(Some(tunnels()[0]), &once);
}

#[test]
fn bad_input_is_named() {
    let wire = cross(None, &v4(protocol::UDP, &text(300)));
    let refused = |payload: &[u8]| feed(&mut transport(), &v4(protocol::IPCOMP, payload)).unwrap_err();
    assert_eq!(refused(&wire[20..23]), Error::BadHeader);
    let other_cpi = v4(protocol::IPCOMP, &[&[protocol::IPV4, 0, 1, 2], &wire[24..]].concat());
    assert_eq!(feed(&mut Decompressor::new(Cpi::DEFLATE, Mode::Tunnel), &other_cpi), Err(Error::UnknownCpi));
    assert_eq!(refused(&wire[20..wire.len() - 2]), Error::BadDeflate);
    assert_eq!(refused(&compress(None, &v4(protocol::UDP, &[0; 1481])).unwrap()[20..]), Error::TooBig);
    assert_eq!(feed(&mut Decompressor::new(Cpi::DEFLATE, Mode::Tunnel), &wire), Err(Error::NotTunnelled));
}

#[test]
fn settings_are_checked() {
    assert_eq!([0, 2, 3, 255, 256].map(|cpi| Cpi::try_from(cpi).is_ok()), [false, true, false, false, true]);
    assert_eq!([0, 1, 12, 13].map(|level| Level::try_from(level).is_ok()), [true, true, true, false]);
    for len in [1400, 9000] {
        let [least, usual, most] =
            [0, 1, 12].map(|level| deflate(level.try_into().unwrap(), &text(len), &mut [0; 9000]).unwrap());
        assert!(least >= usual && usual + 2 >= most, "{len} bytes: {least}, {usual}, {most}");
    }
}

#[test]
fn fragments_are_reassembled_in_any_order_and_with_repeats() {
    for make in [v4, v6] {
        let packet = make(protocol::UDP, &[noise(300), text(900)].concat());
        let wire = cross(None, &packet);
        let (end, mut decompressor) = (Ip::new(&wire).unwrap().transport().bytes.len(), transport());
        for range in [200..end, 0..96, 0..96] {
            assert_eq!(feed(&mut decompressor, &fragment(&wire, 1, range)), Ok(None));
        }
        assert_eq!(feed(&mut decompressor, &fragment(&wire, 1, 96..200)), Ok(Some(packet)));
        assert_eq!(decompressor.deadline(), Time::NEVER);
    }
}

/// An empty IPv6 extension header.
fn extension(next_header: u8) -> Vec<u8> {
    vec![next_header, 0, 1, 4, 0, 0, 0, 0]
}

/// The three fragments of `packet`, in every order.
fn fragment_orders(packet: &[u8]) -> [[Vec<u8>; 3]; 6] {
    let end = packet.len() - if packet[0] >> 4 == 4 { 20 } else { 40 };
    let ranges = [0..32, 32..64, 64..end];
    [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]]
        .map(|order| order.map(|index| fragment(packet, 7, ranges[index].clone())))
}

#[test]
fn what_is_not_ours_crosses_transport_mode_unchanged_whole_or_in_fragments() {
    let foreign = [vec![protocol::TCP, 0, 0x40, 0], noise(200)].concat();
    let packets = [
        v4(protocol::IPCOMP, &foreign),
        v6(protocol::IPCOMP, &foreign),
        v6(protocol::DESTINATION_OPTIONS, &[extension(protocol::IPCOMP), foreign].concat()),
        v6(protocol::DESTINATION_OPTIONS, &[extension(protocol::UDP), noise(200)].concat()),
    ];
    for packet in packets {
        assert_eq!(cross(None, &packet), packet);
        for mut fragments in fragment_orders(&packet) {
            let (mut decompressor, mut delivered) = (transport(), Vec::new());
            for fragment in &fragments {
                delivered.extend(feed(&mut decompressor, &compress(None, fragment).unwrap()).unwrap());
                delivered.extend(std::iter::from_fn(|| decompressor.take_released()));
            }
            delivered.sort();
            fragments.sort();
            assert_eq!(delivered, fragments);
            assert_eq!(decompressor.expire(Time::NEVER), 0);
        }
    }
}

#[test]
fn the_header_is_found_behind_extension_headers_that_follow_a_fragment_header() {
    use protocol::{DESTINATION_OPTIONS, IPCOMP, ROUTING, UDP};
    let payload = [noise(100), text(500)].concat();
    let compressed = cross(None, &v6(UDP, &payload)).split_off(40);
    for (first, middle) in [(DESTINATION_OPTIONS, vec![]), (ROUTING, extension(DESTINATION_OPTIONS))] {
        let plain = v6(first, &[&middle[..], &extension(UDP), &payload].concat());
        for fragments in fragment_orders(&v6(first, &[&middle[..], &extension(IPCOMP), &compressed].concat()))
        {
            let mut decompressor = transport();
            let restored = fragments.each_ref().map(|fragment| feed(&mut decompressor, fragment).unwrap());
            assert_eq!(restored, [None, None, Some(plain.clone())]);
            // The far end would inflate it, so a compressor must not let it through.
            assert_eq!(fragments.iter().filter(|fragment| compress(None, fragment).is_err()).count(), 1);
        }
    }
}

#[test]
fn reassembly_refuses_overlaps_and_is_bounded() {
    let (wire, mut decompressor) =
        (v4(protocol::IPCOMP, &[vec![protocol::UDP, 0, 0, 2], noise(4000)].concat()), transport());
    assert_eq!(feed(&mut decompressor, &fragment(&wire, 1, 0..96)), Ok(None));
    assert_eq!(feed(&mut decompressor, &fragment(&wire, 1, 88..104)), Err(Error::BadFragment));
    assert_eq!(feed(&mut decompressor, &fragment(&wire, 1, 3000..4000)), Err(Error::TooBig));
    for id in 0..100 {
        assert_eq!(feed(&mut decompressor, &fragment(&wire, id, 0..96)), Ok(None));
    }
    // It takes no other's place.
    assert_eq!(feed(&mut decompressor, &fragment(&wire, 100, 3000..4000)), Err(Error::TooBig));
    assert_eq!(decompressor.expire(Time::ZERO), 100 - MAX_DATAGRAMS);
    assert_eq!(decompressor.deadline(), Time::ZERO + TIMEOUT);
    assert_eq!(decompressor.expire(Time::ZERO + TIMEOUT), MAX_DATAGRAMS);
}

#[test]
fn damaged_packets_never_panic_and_what_is_compressed_comes_back() {
    let mut random = fastrand::Rng::with_seed(1);
    let options = [&[protocol::UDP, 0, 1, 4, 0, 0, 0, 0][..], &text(200)].concat();
    let plain = [v4(protocol::UDP, &text(200)), v6(protocol::HOP_BY_HOP, &options)];
    let mut seeds = plain.to_vec();
    for packet in &plain {
        let wire = cross(None, packet);
        seeds.extend([fragment(&wire, 1, 0..16), fragment(&wire, 1, 16..32), wire]);
        seeds.extend(tunnels().map(|tunnel| cross(Some(tunnel), packet)));
    }
    let mut decompressors = [transport(), Decompressor::new(Cpi::DEFLATE, Mode::Tunnel)];
    for _ in 0..5000 {
        let mut packet = random.choice(&seeds).unwrap().clone();
        let place = random.usize(..packet.len().min(60));
        packet[place] = random.u8(..) >> random.u8(..8);
        if random.u8(..8) == 0 {
            packet.truncate(random.usize(..packet.len()));
        }
        let _ = feed(&mut decompressors[random.usize(..2)], &packet);
        if Ip::new(&packet).is_none_or(|ip| ip.transport().protocol != protocol::IPCOMP) {
            cross(None, &packet);
        }
    }
}
