//! The bundles of a trunk in Ethernet frames, built and restored by the daemon's own link code.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use anyhow::Result;
use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;
use slimwire_links::offline::{Endpoint, Event, Sink};
use slimwire_links::trunk::{self, Trunk};
use slimwire_links::{Datagram, Path};
use slimwire_traffic::capture::{Frame, ethernet_header, ethertype};
use slimwire_traffic::repair::MTU;

use super::output::Output;
use super::stage::{Compress, Decompress};
use crate::trunk_flags::TrunkFlags;

/// Each direction of each trunk in a capture needs a receiver of its own.
const MAX_RECEIVERS: usize = 4096;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Flags for trunk")]
pub(super) struct Flags {
    #[command(flatten)]
    trunk: TrunkFlags,
}

pub(super) struct Compressor {
    endpoint: Endpoint,
    hold: Duration,
    latest: Time,
}

impl Flags {
    pub(super) fn compressor(&self) -> Result<Compressor> {
        let given = self.trunk.settings()?;
        let mut settings = trunk::Settings { one_way: true, ..given.trunk().clone() };
        // Programs written for the first release expect its framing.
        settings.framing.get_or_insert(trunk::Framing::V1);
        let hold = settings.profile.hold.longest();
        // A fixed seed, so that the same capture gives the same bundles.
        let endpoint = Endpoint::new(Trunk::new(settings), Path { source: given.local(), mtu: MTU }, 0);
        Ok(Compressor { endpoint, hold, latest: Time::ZERO })
    }

    pub(super) fn decompressor(&self) -> Result<Decompressor> {
        Ok(Decompressor { port: self.trunk.settings()?.trunk().port, receivers: HashMap::new() })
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
            let kind = if bundle[0] >> 4 == 6 { ethertype::IPV6 } else { ethertype::IPV4 };
            out.write(time, &ethernet_header(kind), bundle);
        }
    }
}

pub(super) struct Decompressor {
    port: u16,
    receivers: HashMap<(IpAddr, IpAddr), Endpoint>,
}

impl Decompress for Decompressor {
    fn decompress(&mut self, frame: &Frame<'_>, out: &mut Output) {
        let packet = match frame.ip_packet() {
            Ok(packet) => packet,
            Err(reason) => return out.skip(reason),
        };
        let datagram = Ip::trimmed(packet).and_then(Datagram::open);
        let Some(bundle) = datagram.filter(|datagram| datagram.destination.port() == self.port) else {
            return out.skip("not_trunk");
        };
        let ends = (bundle.source.ip(), bundle.destination.ip());
        if self.receivers.len() >= MAX_RECEIVERS && !self.receivers.contains_key(&ends) {
            return out.reject("too_many_trunks");
        }
        let receiver = self.receivers.entry(ends).or_insert_with(|| {
            let settings = trunk::Settings {
                lanes: trunk::MAX_LANES,
                port: self.port,
                one_way: true,
                ..trunk::Settings::new(ends.0)
            };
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
