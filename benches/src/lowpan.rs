//! The IPv6 and UDP headers of 6LoWPAN, beside smoltcp. Neither side copies a payload or computes a checksum.

use std::hint::black_box;
use std::net::Ipv6Addr;

use anyhow::{Context, Result, ensure};
use slimwire_codecs::lowpan::mac::Address;
use slimwire_codecs::lowpan::{Config, ContextId, Ends, iphc};
use slimwire_codecs::packet::{ipv6, protocol, udp};
use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{
    Ieee802154Address, IpProtocol, Ipv6Packet, Ipv6Repr, SixlowpanAddressContext, SixlowpanIphcPacket,
    SixlowpanIphcRepr, SixlowpanNextHeader, SixlowpanUdpNhcPacket, SixlowpanUdpNhcRepr, UdpPacket, UdpRepr,
};

use crate::harness::Bench;

const FLOWS: usize = 1_000;
const PACKETS: usize = 100_000;
const PAYLOAD_LEN: usize = 24;
const HEADERS_LEN: usize = ipv6::HEADER_LEN + udp::HEADER_LEN;
const PREFIX: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 6, 0, 0, 0, 0, 0);
const SERVER: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, 0x5e);
const ROUTER: Address = Address::Long(0x0200_0000_0000_0001);

/// A packet, with the MAC addresses of its frame in the form that each side takes them.
struct Sample {
    ends: Ends,
    smoltcp_ends: [Option<Ieee802154Address>; 2],
    plain: Vec<u8>,
    /// Its compressed form without contexts, and with one.
    stateless: Vec<u8>,
    stateful: Vec<u8>,
}

/// Each gives `done` the headers that it wrote, or nothing if it failed.
trait Codec {
    fn compress(&mut self, sample: &Sample, done: impl FnOnce(&[u8])) -> Option<()>;
    fn restore(&mut self, sample: &Sample, done: impl FnOnce(&[u8])) -> Option<()>;
}

pub(crate) fn speed(bench: &mut Bench) -> Result<()> {
    let mut with_context = Config::default();
    // smoltcp cannot restore an address whose context is left unnamed, as number 0 is.
    let id = ContextId::new(1).context("there are 16 contexts")?;
    with_context.contexts.insert(id, format!("{PREFIX}/64").parse()?);
    let mut random = fastrand::Rng::with_seed(6282);
    let samples: Vec<_> = (0..FLOWS).map(|_| sample(&mut random, &with_context)).collect::<Result<_>>()?;
    let order: Vec<_> = (0..PACKETS).map(|_| &samples[random.usize(..FLOWS)]).collect();

    // smoltcp restores addresses from contexts, but does not compress with them.
    let mut ours = Ours::new(Config::default(), with_context.clone());
    let mut ours_with_context = Ours::new(with_context.clone(), with_context);
    let mut theirs = Smoltcp([0; _]);
    let costs = bench.take_turns(&mut [
        &mut |bench| run(bench, &mut ours, &order, |sample| &sample.stateless),
        &mut |bench| run(bench, &mut theirs, &order, |sample| &sample.stateless),
        &mut |bench| run(bench, &mut ours_with_context, &order, |sample| &sample.stateful),
    ])?;
    bench.compare("6LoWPAN headers, compress", costs[0][0], "smoltcp", Some(costs[1][0]), 3.0);
    bench.compare("6LoWPAN headers, decompress", costs[0][1], "smoltcp", Some(costs[1][1]), 3.0);
    bench.report("6LoWPAN headers, compress with a context", format!("{:.1} {}", costs[2][0], bench.unit()));
    Ok(())
}

fn run(
    bench: &mut Bench,
    codec: &mut impl Codec,
    order: &[&Sample],
    compressed: fn(&Sample) -> &[u8],
) -> Result<[f64; 2]> {
    let headers = |packet: &[u8]| packet[..packet.len() - PAYLOAD_LEN].to_vec();
    for &sample in order.iter().take(4 * FLOWS) {
        let (mut shrunk, mut restored) = (Vec::new(), Vec::new());
        codec.compress(sample, |written| shrunk = written.to_vec());
        codec.restore(sample, |written| restored = written.to_vec());
        ensure!(
            shrunk == headers(compressed(sample)),
            "{:02x?} was compressed to {shrunk:02x?}",
            sample.plain
        );
        ensure!(restored == headers(&sample.plain), "{:02x?} was restored as {restored:02x?}", sample.plain);
    }
    let keep = |written: &[u8]| _ = black_box(written);
    Ok([
        bench.measure(order.len(), || order.iter().for_each(|sample| _ = codec.compress(sample, keep)))?,
        bench.measure(order.len(), || order.iter().for_each(|sample| _ = codec.restore(sample, keep)))?,
    ])
}

/// UDP between a sensor and a server, the router or a group. It has no traffic class or flow label, which
/// smoltcp would lose.
fn sample(random: &mut fastrand::Rng, with_context: &Config) -> Result<Sample> {
    let node = if random.u8(..4) == 0 {
        Address::Short(random.u16(1..0x8000))
    } else {
        Address::Long(random.u64(..))
    };
    let global = PREFIX | Ipv6Addr::from_bits(node.iid().into());
    let (ends, source, destination, hop_limit) = match random.u8(..8) {
        0..3 => ((node, ROUTER), global, SERVER, 64),
        3..6 => ((ROUTER, node), SERVER, global, 61),
        6 => ((node, ROUTER), node.link_local(), ROUTER.link_local(), 255),
        _ => ((node, Address::BROADCAST), node.link_local(), "ff02::fd".parse()?, 1),
    };
    let ends = Ends { source: ends.0, destination: ends.1 };
    let len = (udp::HEADER_LEN + PAYLOAD_LEN) as u16;
    let mut plain = [
        &ipv6::version_class_flow(0, 0).to_be_bytes()[..],
        &len.to_be_bytes(),
        &[protocol::UDP, hop_limit],
        &source.octets(),
        &destination.octets(),
        [if random.bool() { 0xf0b1 } else { random.u16(1024..0xf000) }, 5683, len, 0]
            .map(u16::to_be_bytes)
            .as_flattened(),
        &[7; PAYLOAD_LEN],
    ]
    .concat();
    udp::fill_checksum(source.into(), destination.into(), &mut plain[ipv6::HEADER_LEN..]);

    let compress = |config| {
        let mut scratch = iphc::Scratch::default();
        iphc::compress(config, &ends, &plain, usize::MAX, &mut scratch)
            .map(|it| [it.headers, it.payload].concat())
    };
    let (stateless, stateful) = (compress(&Config::default())?, compress(with_context)?);
    let smoltcp_ends = [ends.source, ends.destination].map(|address| match address {
        Address::Short(short) => Some(Ieee802154Address::Short(short.to_be_bytes())),
        Address::Long(long) => Some(Ieee802154Address::Extended(long.to_be_bytes())),
    });
    Ok(Sample { ends, smoltcp_ends, plain, stateless, stateful })
}

struct Ours {
    compressing: Config,
    restoring: Config,
    scratch: iphc::Scratch,
    out: [u8; HEADERS_LEN],
}

impl Ours {
    fn new(compressing: Config, restoring: Config) -> Self {
        Self { compressing, restoring, scratch: iphc::Scratch::default(), out: [0; _] }
    }
}

impl Codec for Ours {
    fn compress(&mut self, sample: &Sample, done: impl FnOnce(&[u8])) -> Option<()> {
        done(
            iphc::compress(&self.compressing, &sample.ends, &sample.plain, 100, &mut self.scratch)
                .ok()?
                .headers,
        );
        Some(())
    }

    fn restore(&mut self, sample: &Sample, done: impl FnOnce(&[u8])) -> Option<()> {
        let restored =
            iphc::restore(&self.restoring, &sample.ends, &sample.stateful, None, &mut self.out).ok()?;
        done(&self.out[..restored.headers_len]);
        Some(())
    }
}

/// smoltcp's wire types, called as its own interface calls them.
struct Smoltcp([u8; HEADERS_LEN]);

impl Codec for Smoltcp {
    fn compress(&mut self, sample: &Sample, done: impl FnOnce(&[u8])) -> Option<()> {
        let ip = Ipv6Packet::new_checked(&sample.plain[..]).ok()?;
        let datagram =
            UdpPacket::new_checked(ip.payload()).ok().filter(|_| ip.next_header() == IpProtocol::Udp)?;
        let header = SixlowpanIphcRepr {
            src_addr: ip.src_addr(),
            ll_src_addr: sample.smoltcp_ends[0],
            dst_addr: ip.dst_addr(),
            ll_dst_addr: sample.smoltcp_ends[1],
            next_header: SixlowpanNextHeader::Compressed,
            hop_limit: ip.hop_limit(),
            ecn: None,
            dscp: None,
            flow_label: None,
        };
        let ports =
            SixlowpanUdpNhcRepr(UdpRepr { src_port: datagram.src_port(), dst_port: datagram.dst_port() });
        let (ip_len, udp_len) = (header.buffer_len(), ports.header_len());
        let (ip_out, udp_out) = self.0[..ip_len + udp_len].split_at_mut(ip_len);
        // It leaves some bits of the first two bytes as it finds them.
        ip_out[..2].fill(0);
        header.emit(&mut SixlowpanIphcPacket::new_unchecked(ip_out));
        udp_out[0] = 0;
        let (mut packet, unchecked) =
            (SixlowpanUdpNhcPacket::new_unchecked(&mut *udp_out), ChecksumCapabilities::ignored());
        ports.emit(&mut packet, &header.src_addr, &header.dst_addr, 0, |_| {}, &unchecked);
        *udp_out.last_chunk_mut()? = datagram.checksum().to_be_bytes();
        done(&self.0[..ip_len + udp_len]);
        Some(())
    }

    fn restore(&mut self, sample: &Sample, done: impl FnOnce(&[u8])) -> Option<()> {
        let contexts = [SixlowpanAddressContext(*PREFIX.octets().first_chunk()?); 2];
        let [source, destination] = sample.smoltcp_ends;
        let packet = SixlowpanIphcPacket::new_checked(&sample.stateful[..]).ok()?;
        let header = SixlowpanIphcRepr::parse(&packet, source, destination, &contexts).ok()?;
        let SixlowpanIphcRepr { src_addr, dst_addr, hop_limit, .. } = header;
        let datagram = SixlowpanUdpNhcPacket::new_checked(packet.payload()).ok()?;
        let ports =
            SixlowpanUdpNhcRepr::parse(&datagram, &src_addr, &dst_addr, &ChecksumCapabilities::ignored())
                .ok()?;

        let (ip_out, udp_out) = self.0.split_at_mut(ipv6::HEADER_LEN);
        let payload_len = udp::HEADER_LEN + datagram.payload().len();
        Ipv6Repr { src_addr, dst_addr, next_header: IpProtocol::Udp, payload_len, hop_limit }
            .emit(&mut Ipv6Packet::new_unchecked(ip_out));
        let mut udp_out = UdpPacket::new_unchecked(udp_out);
        udp_out.set_src_port(ports.src_port);
        udp_out.set_dst_port(ports.dst_port);
        udp_out.set_len(payload_len as u16);
        udp_out.set_checksum(datagram.checksum()?);
        done(&self.0);
        Some(())
    }
}
