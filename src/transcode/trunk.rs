//! The bundles of a trunk in Ethernet frames, made and undone by the daemon's own lanes.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;
use slimwire_links::offline::{Endpoint, Event, Sink};
use slimwire_links::trunk::{self, Trunk};
use slimwire_links::{Datagram, Path};
use slimwire_traffic::capture::{Frame, ethernet_header, ethertype};

use super::output::Output;
use super::stage::{Compress, Decompress};
use crate::units;

const NEAR: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 51, 100, 1));
const FAR: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 51, 100, 2));
const MTU: usize = 1500;
/// Each direction of each trunk in a capture needs a receiver of its own.
const MAX_RECEIVERS: usize = 4096;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Flags for trunk")]
pub(super) struct Flags {
    /// The longest that a packet waits for others to share its bundle.
    #[arg(long, default_value = "2ms", value_parser = units::parse_hold)]
    hold: Duration,
}

fn one_way(peer: IpAddr) -> trunk::Settings {
    trunk::Settings { one_way: true, ..trunk::Settings::new(peer) }
}

pub(super) struct Compressor {
    endpoint: Endpoint,
    hold: Duration,
    latest: Time,
}

impl Flags {
    pub(super) fn compressor(&self) -> Compressor {
        let mut settings = one_way(FAR);
        settings.profile.hold = slimwire_links::Hold::Fixed(self.hold);
        // A fixed seed, so that the same capture gives the same bundles.
        let endpoint = Endpoint::new(Trunk::new(settings), Path { source: NEAR, mtu: MTU }, 0);
        Compressor { endpoint, hold: self.hold, latest: Time::ZERO }
    }
}

impl Compress for Compressor {
    fn compress(&mut self, now: Time, packet: &[u8], out: &mut Output) {
        self.latest = self.latest.max(now);
        self.endpoint.send(now, packet, &mut bundles_to(out));
    }

    fn finish(&mut self, out: &mut Output) {
        let end = self.latest + self.hold;
        self.endpoint.advance(end, &mut bundles_to(out));
        self.endpoint.close(end, &mut bundles_to(out));
        reject_drops(&self.endpoint, out);
    }
}

fn bundles_to(out: &mut Output) -> impl Sink {
    |time, event: Event<'_>| {
        if let Event::Transmitted(bundle) = event {
            out.write(time, &const { ethernet_header(ethertype::IPV4) }, bundle);
        }
    }
}

#[derive(Default)]
pub(super) struct Decompressor {
    receivers: HashMap<(IpAddr, IpAddr), Endpoint>,
}

impl Decompress for Decompressor {
    fn decompress(&mut self, frame: &Frame<'_>, out: &mut Output) {
        let packet = match frame.ip_packet() {
            Ok(packet) => packet,
            Err(reason) => return out.skip(reason),
        };
        let datagram = Ip::trimmed(packet).and_then(Datagram::open);
        let Some(bundle) = datagram.filter(|datagram| datagram.destination.port() == trunk::DEFAULT_PORT)
        else {
            return out.skip("not_trunk");
        };
        let ends = (bundle.source.ip(), bundle.destination.ip());
        if self.receivers.len() >= MAX_RECEIVERS && !self.receivers.contains_key(&ends) {
            return out.reject("too_many_trunks");
        }
        let receiver = self.receivers.entry(ends).or_insert_with(|| {
            let settings = trunk::Settings { lanes: trunk::MAX_LANES, ..one_way(ends.0) };
            Endpoint::new(Trunk::new(settings), Path { source: ends.1, mtu: MTU }, fastrand::u64(..))
        });
        receiver.receive(frame.time, packet, &mut |time, event: Event<'_>| {
            if let Event::Delivered(packet) = event {
                out.write(time, &[], packet);
            }
        });
    }

    fn finish(&mut self, out: &mut Output) {
        self.receivers.values().for_each(|receiver| reject_drops(receiver, out));
    }
}

fn reject_drops(endpoint: &Endpoint, out: &mut Output) {
    for (reason, count) in endpoint.totals().drops {
        out.reject_many(reason, count);
    }
}
