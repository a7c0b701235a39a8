//! ZEP, 802.15.4, 6LoWPAN and its reassembly. Whatever is restored then makes a round trip.

use crc::{CRC_16_KERMIT, Crc};
use slimwire_codecs::lowpan::mac::{self, Address, Frame};
use slimwire_codecs::lowpan::{
    Compressor, Config, ContextId, Decompressor, Ends, Envelope, MAX_DATAGRAM_LEN, Mesh, zep,
};
use slimwire_codecs::packet::Ipv6;

use crate::samples::{self, Packets};
use crate::script::{self, Record, START, bit, pick};

pub(crate) const PAN: u16 = 0x23;
const FRAME: u8 = 0;
const ZEP: u8 = 1;

pub(crate) fn config(settings: u8) -> Config {
    let prefixes =
        ["2001:db8:1::/64", "2001:db8::/33", "2001:db8:2::/120", "::/0", "fe80::1/128", "ff00::/8"];
    let prefixes = prefixes.map(|prefix| prefix.parse().expect("a prefix"));
    let mut config = Config::default();
    config.contexts = ContextId::all().zip(prefixes).take(pick(settings, [6, 3, 1, 0])).collect();
    config.compress_extensions = !bit(settings, 2);
    (config.elide_udp_checksums, config.restore_udp_checksums) = (bit(settings, 3), true);
    config
}

pub(crate) fn with_fcs(frame: &[u8]) -> Vec<u8> {
    static FCS: Crc<u16> = Crc::<u16>::new(&CRC_16_KERMIT);
    let frame = &frame[..frame.len().min(mac::MAX_FRAME_LEN - mac::FCS_LEN)];
    [frame, &FCS.checksum(frame).to_le_bytes()].concat()
}

/// A packet's frames, without their FCS. `addressing` picks among the ways to address them.
fn frames(config: &Config, addressing: u8, packet: &[u8]) -> Packets {
    let Some(ip) = Ipv6::new(packet) else { return Vec::new() };
    let derived = Ends { source: Address::of(ip.source()), destination: Address::of(ip.destination()) };
    let other = Ends { source: Address::Short(1), destination: Address::Long(2) };
    let mut envelope = Envelope::new(PAN, pick(addressing, [derived, other]));
    envelope.mesh = bit(addressing, 1).then_some(Mesh { ends: derived, hops_left: 20 });
    let mut frames = Vec::new();
    _ = Compressor::default().compress(config, &envelope, packet, |frame| {
        frames.push(mac::strip_fcs(frame).expect("a right FCS").to_vec());
    });
    frames
}

/// Says whether the compressor took the packet. If it did, it must come out exactly.
pub(crate) fn carry(config: &Config, addressing: u8, packet: &[u8]) -> bool {
    let (mut decompressor, mut out) = (Decompressor::default(), [0xee; MAX_DATAGRAM_LEN]);
    let frames = frames(config, addressing, packet);
    let outcomes =
        frames.iter().map(|frame| decompressor.decompress(config, START, &Frame::parse(frame)?, &mut out));
    let Some(last) = outcomes.fold(None, |_, outcome| Some(outcome)) else { return false };
    let restored = last.map(|datagram| datagram.map(|datagram| &out[..datagram.len]));
    assert!(restored == Ok(Some(packet)), "{packet:02x?} gave {restored:02x?}");
    true
}

pub fn run(input: &[u8]) -> usize {
    let (settings, records) = script::read_timed(input);
    let (config, mut decompressor) = (config(settings), Decompressor::default());
    let (mut out, mut packets) = ([0; MAX_DATAGRAM_LEN], 0);
    for (now, Record { action, body, .. }) in records {
        let frame = match zep::Message::parse(body) {
            _ if action & 1 == FRAME => body,
            Ok(zep::Message::Data(data)) => data.frame,
            _ => continue,
        };
        _ = mac::strip_fcs_32(frame);
        let Ok(frame) = Frame::parse(frame) else { continue };
        frame.acknowledge(|_| {});
        if let Ok(Some(datagram)) = decompressor.decompress(&config, now, &frame, &mut out) {
            packets += usize::from(carry(&config, action >> 2, &out[..datagram.len]));
        }
        if bit(action, 1) {
            decompressor.expire(now);
            decompressor.take_losses().for_each(drop);
        }
    }
    packets
}

pub fn seeds() -> Vec<Vec<u8>> {
    let in_zep = |frame: &[u8]| {
        let mut datagram = [0; zep::MAX_HEADER_LEN + mac::MAX_FRAME_LEN];
        let len = zep::write(zep::Version::V2, 26, 0, &with_fcs(frame), &mut datagram);
        (ZEP, datagram[..len].to_vec())
    };
    let mut seeds = Vec::new();
    for (variant, packets) in
        (0..).zip(samples::all().iter().filter(|packets| Ipv6::new(&packets[0]).is_some()))
    {
        let frames = frames(&config(variant), variant, &packets[0]);
        let wrapped = frames.first().map(|frame| in_zep(frame));
        seeds.push(script::write(variant, frames.into_iter().map(|frame| (FRAME, frame)).chain(wrapped)));
    }
    seeds
}
