//! What to send.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use slimwire_codecs::Time;
use slimwire_codecs::packet::{Flow, Ip, protocol, rtp, udp};
use slimwire_traffic::capture::Timed;
use slimwire_traffic::synthetic::{
    Headers, Hosts, Imix, Pattern, Replay, Sensor, Tcp, TcpRole, Voice, VoiceCodec,
};
use strum::VariantNames;

use super::parts::Parts;
use super::stamp;
use crate::capture_input::CaptureInput;

/// Flows differ by their source port alone.
const MAX_FLOWS: usize = 20_000;
const MAX_REPLAY_BYTES: usize = 1 << 30;
const MTU: usize = 1500;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Kind {
    /// RTP, 50 packets a second for each call.
    Voice,
    /// Packets of 46, 576 and 1,500 bytes, as 7 to 4 to 1; 100 a second for each flow.
    Imix,
    /// Full segments of text, 100 a second for each flow.
    Tcp,
    /// A CoAP reading every second for each flow.
    Sensor,
}

#[derive(clap::Args)]
#[group(conflicts_with = "listen")]
#[command(next_help_heading = "What to send")]
pub(super) struct Load {
    /// The kind of traffic.
    #[arg(long, default_value = "voice")]
    traffic: Kind,
    /// The packets of a capture instead, readdressed to the sink, over and over.
    #[arg(long, value_name = "CAPTURE", conflicts_with_all = ["traffic", "flows", "codec", "talk_spurts", "ef"])]
    replay: Option<PathBuf>,
    /// How many calls, connections or sensors.
    #[arg(long, visible_alias = "calls", default_value_t = 10, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=MAX_FLOWS as i64))]
    flows: u16,
    /// The codec of the calls.
    #[arg(long, default_value = "g729", ignore_case = true)]
    #[arg(value_parser = PossibleValuesParser::new(VoiceCodec::VARIANTS).try_map(|name| name.parse::<VoiceCodec>()))]
    codec: VoiceCodec,
    /// Have callers fall silent, and send nothing, three fifths of the time.
    #[arg(long)]
    talk_spurts: bool,
    /// Mark calls DSCP EF.
    #[arg(long)]
    ef: bool,
    /// The same seed gives the same traffic.
    #[arg(long, default_value_t = 1)]
    pub(super) seed: u64,
}

/// A load, made ready for two hosts. Every packet has room for a stamp.
pub(super) struct Flows {
    pub(super) count: usize,
    pub(super) pattern: Box<dyn Pattern>,
    pub(super) has_tcp: bool,
}

impl Load {
    pub(super) fn between(&self, hosts: Hosts) -> Result<Flows> {
        if let Some(path) = &self.replay {
            let packets = load_replay(path, hosts)?;
            let is_tcp =
                |(_, packet): &Timed| Parts::of(packet).is_some_and(|parts| parts.protocol == protocol::TCP);
            let has_tcp = packets.iter().any(is_tcp);
            return Ok(Flows {
                count: 1,
                pattern: Box::new(Replay { packets: packets.into(), repeats: true }),
                has_tcp,
            });
        }
        let interval = Duration::from_millis(10);
        let Self { codec, talk_spurts, ef: expedited, .. } = *self;
        let pattern: Box<dyn Pattern> = match self.traffic {
            Kind::Voice => Box::new(Voice { codec, talk_spurts, expedited, ..Voice::default() }),
            Kind::Imix => Box::new(Imix { interval }),
            Kind::Tcp => Box::new(Tcp { role: TcpRole::Text, timestamps: true, interval }),
            Kind::Sensor => Box::new(Sensor { interval: Duration::from_secs(1) }),
        };
        Ok(Flows { count: self.flows.into(), pattern, has_tcp: self.traffic == Kind::Tcp })
    }
}

fn load_replay(path: &Path, hosts: Hosts) -> Result<Vec<Timed>> {
    let input = CaptureInput::open(path)?;
    input.require_ip_link()?;
    let name = input.name.clone();
    let (mut flows, mut packets, mut bytes) = (HashMap::new(), Vec::<(Time, _)>::new(), 0);
    input.for_each(|frame| {
        let Some(ip) = frame.ip_packet().ok().and_then(Ip::new) else { return Ok(()) };
        let index = flows.len() % MAX_FLOWS;
        let headers = flows.entry(Flow::of(ip)).or_insert_with(|| Headers::new(hosts, index, 0));
        let packet = readdress(ip, headers);
        bytes += packet.len();
        ensure!(bytes <= MAX_REPLAY_BYTES, "{name} has over 1 GiB of packets; cut it down with `editcap -c`");
        packets.push((frame.time, packet));
        Ok(())
    })?;
    ensure!(!packets.is_empty(), "{name} has no whole IP packet to replay");
    Ok(packets)
}

/// Puts what a packet carries under new IP headers and ports. What is neither TCP nor UDP goes inside UDP.
fn readdress(ip: Ip<'_>, headers: &mut Headers) -> Vec<u8> {
    let parts = Parts::of(ip.bytes());
    let tcp_header =
        parts.as_ref().filter(|parts| parts.protocol == protocol::TCP).map(|parts| parts.transport_header);
    let payload = parts.as_ref().map_or(ip.bytes(), |parts| parts.payload);

    let mut packet = Vec::new();
    headers.traffic_class = ip.traffic_class();
    headers.begin(&mut packet, 0);
    packet.extend(tcp_header.unwrap_or(&[0; udp::HEADER_LEN]));
    // The stamp must leave alone what may be an RTP header.
    let shortest = packet.len() + stamp::LEN + if tcp_header.is_some() { 0 } else { rtp::HEADER_LEN };
    packet.extend(payload);
    packet.resize(packet.len().clamp(shortest, MTU), 0);
    match tcp_header {
        Some(_) => headers.finish(&mut packet, protocol::TCP, 0),
        None => headers.finish_udp(&mut packet, 0),
    }
    packet
}
