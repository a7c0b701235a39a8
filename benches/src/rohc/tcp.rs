//! ROHC-TCP beside librohc's.

use std::time::Duration;

use anyhow::Result;
use slimwire_codecs::Time;
use slimwire_codecs::rohc::Profile;
use slimwire_traffic::synthetic::{Connections, Hosts, Segments, Traffic};

use super::librohc;
use super::speed::Race;
use super::tape::Tape;
use crate::harness::Bench;

const FLOWS: usize = 1000;
const LENGTH: Duration = Duration::from_secs(4);

/// Connections with timestamps, whose windows, sizes, pace and SACK blocks change, and which come and go.
const CONNECTIONS: Connections = Connections {
    interval: Duration::from_millis(10),
    mean_segments: 1000,
    calm: 20,
    change: Segments::change_as_usual,
};

pub(crate) fn speed(bench: &mut Bench) -> Result<()> {
    let (mut traffic, mut packets) = (Traffic::new(1), Tape::default());
    traffic.add(FLOWS, Hosts::EXAMPLE, &CONNECTIONS);
    while let Some(packet) = traffic.next_by(Time::ZERO + LENGTH) {
        packets.push(packet.time, packet.bytes);
    }
    let race = Race {
        name: "ROHC-TCP",
        packets: &packets,
        ours: Profile::Tcp,
        theirs: Profile::Tcp.id(),
        target: 6.0,
    };
    race.run(bench, librohc::installed()?.as_ref())
}
