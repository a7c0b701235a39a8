//! Takes a batch through the stages, from a port or from a mailbox.

use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;
use slimwire_links::{DropReason, PathError};

use super::dispatch::{Routed, dispatch};
use super::forwarder::Forwarder;
use super::lanes::Lanes;
use super::parse::Parser;
use super::route::{Origin, route};
use super::shared::{LaneId, Message, Shared, Task};
use crate::batch::Batch;
use crate::mailbox::Mail;

/// Runs every stage on packets that have just entered the dataplane.
pub(super) fn process(
    now: Time,
    shared: &Shared,
    origin: Origin,
    received: &mut Batch<&mut [u8]>,
    lanes: &mut Lanes,
    forwarder: &mut Forwarder,
) {
    let mut routed = Routed::default();
    route(origin, Parser::new(received, &shared.counters), forwarder, &mut routed);
    dispatch(now, &routed, lanes, forwarder);
}

/// Runs the stages that remain for packets from another thread. A worker has parsed and routed what it hands over.
pub(super) fn process_mail(
    now: Time,
    shared: &Shared,
    mail: &mut Mail<Message>,
    lanes: &mut Lanes,
    forwarder: &mut Forwarder,
) {
    let (mut routed, mut from_tun, mut from_sockets) = (Routed::default(), Batch::new(), Batch::new());
    mail.for_each(|message, bytes| {
        let outcome = match message {
            Message::Lane(id, Task::Send) => {
                Ip::new(bytes).map(|packet| routed.add_plain(id, packet)).ok_or(DropReason::MalformedIp)
            }
            Message::Lane(id, Task::Receive) => Ip::new(bytes)
                .map(|arrival| routed.arrivals.push((id, arrival)))
                .ok_or(DropReason::MalformedIp),
            Message::Transmit(port, macs, carried) => {
                let Forwarder { tables, egress, .. } = &mut *forwarder;
                let outcome = egress.transmit(tables, (port, &macs), bytes, carried);
                return outcome.unwrap_or_else(|reason| shared.counters.dropped_many(reason, carried.into()));
            }
            Message::PathError(error) => return report_path_error(now, error, bytes, lanes, forwarder),
            Message::FromEthernet(from) => {
                let packet = forwarder.stations.add_header(&forwarder.tables, from, bytes);
                packet.map(|packet| from_sockets.push(packet)).ok_or(DropReason::ForeignFrame)
            }
            Message::FromTun => return from_tun.push(bytes),
            Message::FromSocket => return from_sockets.push(bytes),
        };
        outcome.unwrap_or_else(|reason| shared.counters.dropped(reason));
    });
    dispatch(now, &routed, lanes, forwarder);
    for (origin, received) in [(Origin::Tun, &mut from_tun), (Origin::Socket, &mut from_sockets)] {
        if !received.is_empty() {
            process(now, shared, origin, received, lanes, forwarder);
        }
    }
}

/// Passes an ICMP error to the first lane of the link that it concerns. It is only a hint, so it may be lost.
fn report_path_error(
    now: Time,
    error: PathError,
    headers: &[u8],
    lanes: &mut Lanes,
    forwarder: &mut Forwarder,
) {
    let Forwarder { tables, egress, .. } = forwarder;
    let Some(link) = Ip::new(headers).and_then(|packet| tables.links.claimant(packet, true)) else { return };
    let id = LaneId::new(link, 0);
    if egress.shared.owner(id) != egress.me {
        egress.mailbox_of(id).push(Message::PathError(error), headers);
    } else if let Some(lane) = lanes.find(id) {
        lanes.visit(lane, forwarder, |lane, out| lane.path_error(now, error, out));
    }
}
