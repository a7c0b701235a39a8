//! Decides what becomes of each packet that enters a worker.

use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;
use slimwire_links::DropReason;

use super::egress::{self, Egress};
use super::lanes::Lanes;
use super::shared::{LaneId, Message, Task};
use crate::Counters;
use crate::mailbox::Batch;
use crate::port::Receiver;
use crate::routing::{RunningLink, Tables};

pub(super) struct Router<'a> {
    pub(super) now: Time,
    pub(super) tables: &'a Tables,
    pub(super) lanes: &'a mut Lanes,
    pub(super) egress: &'a mut Egress,
    /// For drops that belong to no link.
    pub(super) unowned: &'a Counters,
}

impl Router<'_> {
    /// Takes a port's batch.
    pub(super) fn take_frames(&mut self, receiver: &mut dyn Receiver) {
        self.lanes.begin_batch(&self.egress.shared, receiver.has_backlog());
        receiver.for_each(&mut |bytes| self.take_frame(bytes));
    }

    /// Takes the mailbox's batch.
    pub(super) fn take_messages(&mut self, messages: &mut Batch<Message>, has_backlog: bool) {
        self.lanes.begin_batch(&self.egress.shared, has_backlog);
        messages.for_each(|message, bytes| self.take_message(message, bytes));
    }

    #[inline]
    fn take_frame(&mut self, bytes: &mut [u8]) {
        let tables = self.tables;
        let ip = match egress::check(bytes) {
            Ok(ip) => ip,
            Err(reason) => return self.unowned.dropped(reason),
        };
        let verdict = self.egress.cache.look_up(tables, ip.destination());
        if let Some(link) = tables.links.claimant(ip, verdict.is_local) {
            return self.dispatch(link, link.opener.lane_for_arrival(ip), Task::Receive, ip.bytes());
        }
        let (len, may_hop) = (ip.bytes().len(), egress::may_hop(ip));
        let packet = &mut bytes[..len];
        match verdict.link.and_then(|slot| tables.links.get(slot)) {
            Some(link) if may_hop && !verdict.is_protected => {
                egress::take_hop(packet);
                self.send(link, packet);
            }
            // The XDP program lags the tables by a moment, and a memory port has none.
            _ => {
                let verdict = *verdict;
                self.egress.forward(tables, verdict, packet, may_hop, self.unowned);
            }
        }
    }

    #[inline]
    fn take_message(&mut self, message: Message, bytes: &[u8]) {
        let outcome = match message {
            Message::Lane(id, task) => self
                .lanes
                .run(self.now, self.tables, self.egress, id, task, bytes)
                .then_some(())
                .ok_or(DropReason::LinkChanged),
            Message::Transmit(port, macs, carried) => {
                self.egress.transmit(self.tables, (port, &macs), bytes, carried, self.unowned);
                Ok(())
            }
            Message::FromTun => self.take_from_tun(bytes),
            Message::FromSocket => self.take_from_socket(bytes),
        };
        outcome.unwrap_or_else(|reason| self.unowned.dropped(reason));
    }

    /// The kernel has routed this packet, and lowered its TTL already.
    fn take_from_tun(&mut self, packet: &[u8]) -> Result<(), DropReason> {
        let (tables, destination) = (self.tables, egress::check(packet)?.destination());
        let verdict = *self.egress.cache.look_up(tables, destination);
        let frame = verdict.hop.filter(|hop| packet.len() <= hop.path.mtu).and_then(|hop| hop.frame);
        match (verdict.link.and_then(|slot| tables.links.get(slot)), frame) {
            (Some(link), _) => self.send(link, packet),
            // Its link has just gone down.
            (None, Some((port, macs))) => {
                _ = self.egress.transmit(tables, (port, &macs), packet, 1, self.unowned)
            }
            // The kernel announces its groups on every interface.
            (None, None) if destination.is_multicast() => {}
            (None, None) => return Err(DropReason::NoRoute),
        }
        Ok(())
    }

    fn take_from_socket(&mut self, packet: &[u8]) -> Result<(), DropReason> {
        let ip = egress::check(packet)?;
        let link = self.tables.links.claimant(ip, true).ok_or(DropReason::ForeignFrame)?;
        self.dispatch(link, link.opener.lane_for_arrival(ip), Task::Receive, ip.bytes());
        Ok(())
    }

    #[inline(always)]
    fn send(&mut self, link: &RunningLink, packet: &[u8]) {
        self.dispatch(
            link,
            Ip::new(packet).map_or(0, |ip| link.opener.lane_for_packet(ip)),
            Task::Send,
            packet,
        );
    }

    #[inline(always)]
    fn dispatch(&mut self, link: &RunningLink, lane: usize, task: Task, bytes: &[u8]) {
        if !self.lanes.run(self.now, self.tables, self.egress, LaneId::new(link, lane), task, bytes) {
            self.egress.hand_over(link, lane, task, bytes);
        }
    }
}
