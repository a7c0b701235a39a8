use super::*;
use crate::Time;
use crate::packet::{ipv4, set_u16, set_u32, tcp};

/// One direction of a connection, whose fields a test changes between segments.
#[derive(Clone, Default)]
struct Sender {
    port: u16,
    id: u16,
    tos: u8,
    sequence: u32,
    ack: u32,
    reserved: u8,
    flags: u8,
    window: u16,
    urgent: u16,
    ip_options: Vec<u8>,
    tcp_options: Vec<u8>,
}

impl Sender {
    fn new(port: u16) -> Self {
        Self { port, flags: tcp::ACK, sequence: u32::MAX - 2, window: 1000, ..Self::default() }
    }

    fn send(&mut self, data: &[u8]) -> Vec<u8> {
        let mut ip = [&[0; 12][..], &[192, 0, 2, 1, 192, 0, 2, 2], &self.ip_options].concat();
        let mut header = [&[0; 20][..], &self.tcp_options].concat();
        let len = ip.len() + header.len() + data.len();
        ip[ipv4::VERSION_IHL] = 0x40 | (ip.len() / 4) as u8;
        (ip[ipv4::TOS], ip[ipv4::TTL], ip[ipv4::PROTOCOL]) = (self.tos, 64, 6);
        set_u16(&mut ip, ipv4::TOTAL_LEN, len as u16);
        set_u16(&mut ip, ipv4::ID, self.id);
        ipv4::fill_checksum(&mut ip);
        set_u16(&mut header, tcp::SOURCE_PORT, self.port);
        set_u32(&mut header, tcp::SEQUENCE, self.sequence);
        set_u32(&mut header, tcp::ACKNOWLEDGEMENT, self.ack);
        header[tcp::OFFSET_RESERVED] = (header.len() as u8) << 2 | self.reserved;
        header[tcp::FLAGS] = self.flags;
        set_u16(&mut header, tcp::WINDOW, self.window);
        set_u16(&mut header, tcp::CHECKSUM, 0xc1c2);
        set_u16(&mut header, tcp::URGENT_POINTER, self.urgent);
        self.id = self.id.wrapping_add(1);
        self.sequence = self.sequence.wrapping_add(data.len() as u32);
        [&ip, &header, data].concat()
    }
}

struct Line {
    compressor: Compressor,
    decompressor: Decompressor,
}

impl Line {
    fn new(slots: usize) -> Self {
        Self { compressor: Compressor::new(slots, true), decompressor: Decompressor::new(slots) }
    }

    fn compress(&mut self, packet: &[u8]) -> (Kind, Vec<u8>) {
        let mut wire = vec![0; packet.len()];
        let (kind, len) = self.compressor.compress(Time::ZERO, packet, &mut wire).unwrap();
        (kind, wire[..len].to_vec())
    }

    fn restore(&mut self, (kind, wire): &(Kind, Vec<u8>)) -> Result<Vec<u8>, Error> {
        let mut out = [0xff; 600];
        let len = self.decompressor.decompress(Time::ZERO, *kind, wire, &mut out)?;
        Ok(out[..len].to_vec())
    }

    fn cross(&mut self, packet: &[u8]) -> (Kind, Vec<u8>) {
        let wire = self.compress(packet);
        assert_eq!(self.restore(&wire).as_deref(), Ok(packet));
        wire
    }

    fn try_cross(&mut self, packet: &[u8]) -> Result<Vec<u8>, Error> {
        let wire = self.compress(packet);
        self.restore(&wire)
    }
}

/// What crosses for a connection's second one-byte segment, after `change`.
fn second(change: impl FnOnce(&mut Sender)) -> (Kind, Vec<u8>) {
    let (mut line, mut sender) = (Line::new(16), Sender::new(1));
    assert_eq!(line.cross(&sender.send(b"a")).0, Kind::Uncompressed);
    change(&mut sender);
    line.cross(&sender.send(b"b"))
}

fn compressed(bytes: &[u8]) -> (Kind, Vec<u8>) {
    (Kind::Compressed, bytes.to_vec())
}

#[test]
fn typed_characters_cross_with_three_bytes_of_header() {
    assert_eq!(second(|s| s.ack += 1), compressed(&[0x0b, 0xc1, 0xc2, b'b']));
    assert_eq!(second(|_| ()), compressed(&[0x0f, 0xc1, 0xc2, b'b']));
}

#[test]
fn deltas_have_the_order_and_coding_of_the_rfc() {
    let wire = second(|s| {
        (s.window, s.ack, s.id, s.flags) = (998, 255, 0, tcp::ACK | tcp::PSH);
        s.sequence = s.sequence.wrapping_add(14);
    });
    assert_eq!(wire, compressed(&[0x3e, 0xc1, 0xc2, 0, 0xff, 0xfe, 0xff, 0x0f, 0, 0, 0, b'b']));
    assert_eq!(second(|s| s.flags |= tcp::URG), compressed(&[0x09, 0xc1, 0xc2, 0, 0, 0, 1, b'b']));
}

#[test]
fn what_deltas_cannot_say_goes_uncompressed() {
    let changes: [fn(&mut Sender); 10] = [
        |s| s.tos = 3,
        |s| s.flags |= tcp::ECE,
        |s| s.flags |= tcp::CWR,
        |s| s.reserved = 1,
        |s| s.urgent = 1,
        |s| s.ack = 0x1_0000,
        |s| s.sequence -= 1,
        |s| s.sequence -= 2,
        |s| s.tcp_options = vec![1; 4],
        |s| (s.flags, s.window) = (tcp::ACK | tcp::URG, 1),
    ];
    for (number, change) in changes.into_iter().enumerate() {
        assert_eq!(second(change).0, Kind::Uncompressed, "change {number}");
    }
}

#[test]
fn other_packets_cross_unchanged() {
    for flags in [0, tcp::ACK | tcp::SYN, tcp::ACK | tcp::FIN, tcp::ACK | tcp::RST] {
        assert_eq!(second(|s| s.flags = flags).0, Kind::Ip);
    }
    let (mut line, mut sender) = (Line::new(16), Sender::new(1));
    line.cross(&sender.send(b"a"));
    let mut wrong_checksum = sender.send(b"b");
    wrong_checksum[ipv4::CHECKSUM.start] ^= 1;
    let padded = [sender.send(b"c"), vec![0]].concat();
    let mut fragment = sender.send(b"d");
    set_u16(&mut fragment, ipv4::FLAGS_OFFSET, ipv4::MORE_FRAGMENTS);
    ipv4::fill_checksum(&mut fragment[..20]);
    for packet in [wrong_checksum, padded, fragment, vec![]] {
        assert_eq!(line.cross(&packet).0, Kind::Ip);
    }
}

#[test]
fn no_special_case_follows_an_urgent_segment() {
    let (mut line, mut sender) = (Line::new(16), Sender::new(1));
    sender.flags |= tcp::URG;
    line.cross(&sender.send(b"a"));
    sender.flags = tcp::ACK;
    assert_eq!(line.cross(&sender.send(b"b")), compressed(&[0x08, 0xc1, 0xc2, 1, b'b']));
}

#[test]
fn a_repeated_acknowledgement_refreshes_but_data_after_one_does_not() {
    let (mut line, mut sender) = (Line::new(16), Sender::new(1));
    let kinds = [&b""[..], b"", b"a"].map(|data| line.cross(&sender.send(data)).0);
    assert_eq!(kinds, [Kind::Uncompressed, Kind::Uncompressed, Kind::Compressed]);
}

#[test]
fn the_slot_id_is_always_sent_if_asked() {
    let mut line = Line { compressor: Compressor::new(16, false), ..Line::new(16) };
    let mut sender = Sender::new(1);
    line.cross(&sender.send(b"a"));
    assert_eq!(line.cross(&sender.send(b"b")), compressed(&[0x4f, 0, 0xc1, 0xc2, b'b']));
}

#[test]
fn slots_are_reused_least_recently_used_first() {
    let mut random = fastrand::Rng::with_seed(1);
    for slots in [1, 2, 16, 256] {
        let mut line = Line::new(slots);
        let mut senders: Vec<_> = (0..slots as u16 * 3 / 2 + 1).map(Sender::new).collect();
        let mut recent = Vec::new();
        for _ in 0..5000 {
            if random.u8(..20) == 0
                && let Some(context) = { line.compressor.contexts(random.u32(..slots as u32)).next() }
            {
                assert!(line.compressor.remove(context.id));
                recent.retain(|&port| port != context.flow.unwrap().ports.unwrap().0);
            }
            let sender = random.choice(&mut senders).unwrap();
            let expected = if recent.contains(&sender.port) { Kind::Compressed } else { Kind::Uncompressed };
            assert_eq!(line.cross(&sender.send(b"a")).0, expected);
            recent.retain(|&port| port != sender.port);
            recent.insert(0, sender.port);
            recent.truncate(slots);
            assert_eq!(line.compressor.len(), recent.len());
        }
    }
}

#[test]
fn after_an_error_packets_are_tossed_until_one_names_its_slot() {
    let (mut line, mut first, mut other) = (Line::new(16), Sender::new(1), Sender::new(2));
    line.cross(&other.send(b"a"));
    line.cross(&first.send(b"a"));
    line.decompressor.toss();
    assert_eq!(line.try_cross(&first.send(b"b")), Err(Error::Tossed));
    assert_eq!(line.cross(&other.send(b"b")).0, Kind::Compressed);
    assert_eq!(line.cross(&other.send(b"c")).1.len(), 4);
}

#[test]
fn forgotten_slots_stay_empty_until_each_is_refreshed() {
    let (mut line, mut first, mut other) = (Line::new(16), Sender::new(1), Sender::new(2));
    line.cross(&other.send(b"a"));
    line.cross(&first.send(b"a"));
    line.decompressor.forget_all();
    assert_eq!(line.try_cross(&other.send(b"b")), Err(Error::EmptySlot));
    assert_eq!(line.try_cross(&other.send(b"c")), Err(Error::Tossed));
    line.compressor.refresh_all();
    for sender in [&mut first, &mut other] {
        assert_eq!(line.cross(&sender.send(b"d")).0, Kind::Uncompressed);
        assert_eq!(line.cross(&sender.send(b"e")).0, Kind::Compressed);
    }
    let context = line.decompressor.contexts(1).next().unwrap();
    assert_eq!((context.id, context.packets, context.bytes_saved), (1, 2, 37));
    assert_eq!(context.flow.unwrap().to_string(), "tcp 192.0.2.1:1 > 192.0.2.2:0");
}

#[test]
fn bad_input_is_named_and_empties_its_slot() {
    let (mut line, mut sender) = (Line::new(4), Sender::new(1));
    let (_, mut first) = line.cross(&sender.send(b"a"));
    assert_eq!(line.restore(&compressed(&[0x44, 0, 1, 2, 0, 1])), Err(Error::Truncated));
    assert_eq!(line.restore(&compressed(&[0x4f, 0, 1, 2])), Err(Error::EmptySlot));
    assert_eq!(line.restore(&compressed(&[0x4f, 4, 1, 2])), Err(Error::UnknownSlot));
    line.restore(&(Kind::Uncompressed, first.clone())).unwrap();
    assert_eq!(line.restore(&compressed(&[0x0f; 590])), Err(Error::TooBig));
    first[ipv4::TTL] ^= 1;
    assert_eq!(line.restore(&(Kind::Uncompressed, first)), Err(Error::BadHeader));
    assert!(line.decompressor.is_empty());
}

fn mutate(sender: &mut Sender, random: &mut fastrand::Rng) {
    let step = random.u32(..) >> random.u32(12..32);
    match random.u8(..24) {
        0 => sender.id = random.u16(..),
        1 => sender.tos = random.u8(..4),
        2 => sender.sequence = sender.sequence.wrapping_add(step),
        3..6 => sender.ack = sender.ack.wrapping_add(step),
        6 => sender.reserved = random.u8(..16),
        7 => sender.flags = random.u8(..),
        8..12 => sender.flags = tcp::ACK | random.u8(..) & (tcp::PSH | tcp::URG),
        12 => sender.window = sender.window.wrapping_sub(step as u16),
        13 => sender.urgent = step as u16,
        14 => sender.ip_options = vec![random.u8(..2); 40 * random.usize(..4).saturating_sub(2)],
        15 => sender.tcp_options = vec![random.u8(..2); 20 * random.usize(..5).saturating_sub(2)],
        _ => {}
    }
}

#[test]
fn any_traffic_crosses_exactly_and_the_fast_path_changes_nothing() {
    let mut random = fastrand::Rng::with_seed(2);
    let (mut line, mut general) = (Line::new(4), Compressor::new(4, true));
    let mut senders = [1, 2, 3].map(Sender::new);
    let mut shrunk = 0;
    for _ in 0..30_000 {
        let sender = &mut senders[random.usize(..3)];
        mutate(sender, &mut random);
        mutate(sender, &mut random);
        let packet = sender.send(&[7; 300][..random.usize(..300) >> random.u8(..10)]);
        let (kind, wire) = line.cross(&packet);
        let mut out = vec![0; packet.len()];
        let (general_kind, len) = general.compress_any(Time::ZERO, &packet, &mut out);
        assert_eq!((general_kind, &out[..len]), (kind, &wire[..]));
        shrunk += usize::from(kind == Kind::Compressed);
    }
    assert!(shrunk > 10_000, "{shrunk}");
}

#[test]
fn noise_restores_to_a_sound_header_or_is_refused() {
    let mut random = fastrand::Rng::with_seed(3);
    let (mut line, mut sender) = (Line::new(2), Sender::new(1));
    for _ in 0..20_000 {
        mutate(&mut sender, &mut random);
        line.compressor.refresh_all();
        let (kind, mut wire) = line.cross(&sender.send(b"abc"));
        let place = random.usize(..wire.len());
        wire[place] = random.u8(..);
        let noise = (0..random.usize(..12)).map(|_| random.u8(..) >> random.u8(..8)).collect();
        for input in [(Kind::Compressed, noise), (Kind::Uncompressed, wire)] {
            if let Ok(packet) = line.restore(&input) {
                assert!(header::Segment::new(&packet).is_some(), "after {kind:?}: {input:02x?}");
            }
        }
    }
}
