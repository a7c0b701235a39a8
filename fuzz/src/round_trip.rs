//! Any packets through VJ, IPComp and 6LoWPAN.

use slimwire_codecs::Time;
use slimwire_codecs::ipcomp::{self, Cpi, Mode, Tunnel};
use slimwire_codecs::packet::{Ip, ipv6, protocol};
use slimwire_traffic::synthetic::Hosts;

use crate::script::{bit, pick};
use crate::{flows, lowpan, samples, vj};

const VJ: u8 = 0;
const IPCOMP: u8 = 1;
const LOWPAN: u8 = 2;

pub fn run(input: &[u8]) -> usize {
    let (settings, packets) = flows::read(input);
    let (codec, settings) = (pick(settings, [VJ, IPCOMP, LOWPAN, VJ]), settings >> 2);
    let packets = packets.iter();
    match codec {
        VJ => {
            let mut channel = vj::Channel::new(settings);
            packets.filter(|packet| channel.carry(packet.time, &packet.bytes)).count()
        }
        IPCOMP => {
            let mut channel = Association::new(settings);
            packets.filter(|packet| channel.carry(packet.time, &packet.bytes)).count()
        }
        _ => {
            let config = lowpan::config(settings);
            packets.filter(|packet| lowpan::carry(&config, packet.fate, &packet.bytes)).count()
        }
    }
}

struct Association(ipcomp::Compressor, ipcomp::Decompressor);

impl Association {
    fn new(settings: u8) -> Self {
        let hosts = pick(settings >> 1, [Hosts::EXAMPLE, Hosts::EXAMPLE_V6]);
        let tunnel = Tunnel::new(hosts.source, hosts.destination).ok().filter(|_| bit(settings, 0));
        Self(
            ipcomp::Compressor::new(Cpi::DEFLATE, tunnel).with_threshold(pick(settings >> 2, [90, 0])),
            ipcomp::Decompressor::new(Cpi::DEFLATE, tunnel.map_or(Mode::Transport, |_| Mode::Tunnel)),
        )
    }

    fn carry(&mut self, now: Time, packet: &[u8]) -> bool {
        let (mut wire, mut out) = (vec![0; packet.len() + ipv6::HEADER_LEN], vec![0; packet.len()]);
        let Ok(len) = self.0.compress(now, packet, &mut wire) else { return false };
        let restored = self.1.decompress(now, &wire[..len], &mut out).map(|len| len.map(|len| &out[..len]));
        // In transport mode, what was IPComp already looks like ours to the far end, which may only drop it.
        let is_foreign = Ip::new(packet).is_some_and(|ip| ip.transport().protocol == protocol::IPCOMP);
        let is_dropped = !matches!(restored, Ok(Some(_)));
        assert!(
            restored == Ok(Some(packet)) || is_foreign && is_dropped,
            "{packet:02x?} gave {restored:02x?}"
        );
        true
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let for_each_codec = |packets: &Vec<_>| [VJ, IPCOMP, LOWPAN].map(|codec| flows::write(codec, packets));
    let extensions = samples::files("ext-ipv6").into_iter().filter(|path| path.ends_with("ip.pcap"));
    let flows = samples::usual().into_iter().chain(extensions.map(|path| samples::ip_packets(&path)));
    flows.flat_map(|packets| for_each_codec(&packets)).collect()
}
