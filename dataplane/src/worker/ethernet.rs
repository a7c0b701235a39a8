//! Converts between Ethernet frames and the IP packets that stand for them inside the dataplane: see
//! [`ETHERNET_CARRIER`].

use std::net::IpAddr;

use foldhash::HashMap;
use slimwire_codecs::packet::{Ip, ipv6};
use slimwire_links::{DropReason, ETHERNET_CARRIER, IpHeader};

use super::egress::refusal;
use crate::port::sockets::Station;
use crate::routing::Tables;

/// The room that a received frame needs in front of its payload.
pub(crate) const HEADROOM: usize = ipv6::HEADER_LEN;

/// Sends the payload of `packet` to its destination's MAC address.
#[inline(never)]
pub(super) fn send(tables: &Tables, packet: Ip<'_>) -> Result<(), DropReason> {
    let (socket, to) =
        tables.sockets.ethernet().zip(tables.station_of(packet.destination())).ok_or(DropReason::NoRoute)?;
    socket.send(to, packet.transport().bytes).map_err(refusal)
}

/// Each peer's address and ours, by the peer's MAC address. It is built at the first frame after the tables change.
#[derive(Default)]
pub(super) struct Stations(Option<HashMap<Station, (IpAddr, IpAddr)>>);

impl Stations {
    /// Writes an IP header into the [`HEADROOM`] of a frame from a known peer, and returns the packet.
    pub(super) fn add_header<'a>(
        &mut self,
        tables: &Tables,
        from: Station,
        frame: &'a mut [u8],
    ) -> Option<&'a mut [u8]> {
        let entry = |peer| Some((tables.station_of(peer)?, (peer, tables.look_up(peer).hop?.path.source)));
        let stations = self.0.get_or_insert_with(|| tables.ethernet_peers().filter_map(entry).collect());
        let &(source, destination) = stations.get(&from)?;
        let packet = &mut frame[HEADROOM - IpHeader::len_for(source)..];
        IpHeader { source, destination, protocol: ETHERNET_CARRIER, traffic_class: 0, id: 0 }.write(packet);
        Some(packet)
    }
}
