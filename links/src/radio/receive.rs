//! From a radio's frame to a node's packet: address filtering, security, duplicates and decompression.

use std::hash::BuildHasher;

use slimwire_codecs::lowpan::mac::{self, Address, Frame};
use slimwire_codecs::lowpan::{Error, MAX_DATAGRAM_LEN};

use super::call::Call;
use super::frame::uncompressed_len;
use super::nodes::Node;
use super::radios::{RadioId, Reception};
use super::router::Router;
use super::security::with_header;
use super::table::LastHeard;
use crate::{Codec, Direction, DropReason, Event};

impl Router {
    pub(super) fn receive_frame(&mut self, call: &mut Call, radio: RadioId, reception: Reception) {
        call.count(Event::FramesReceived);
        match self.try_receive_frame(call, radio, reception) {
            // Beacons, acknowledgements and MAC commands are a normal part of the air.
            Ok(()) | Err(DropReason::NotData) => {}
            Err(reason) => call.dropped(reason),
        }
    }

    fn try_receive_frame(
        &mut self,
        call: &mut Call,
        radio: RadioId,
        reception: Reception,
    ) -> Result<(), DropReason> {
        let Reception { mut frame, link_quality, rssi } = reception;
        let (now, air_len) = (call.now, frame.len() + mac::FCS_LEN);
        with_header(&frame, |header, _| self.accept_header(call, radio, header))??;
        let (frame, is_new) = match &mut self.security {
            Some(security) => security.unsecure(&mut frame).inspect(|_| self.unsaved.note(false))?,
            None => (&frame[..], true),
        };
        let frame = Frame::parse(frame)?;
        let (mesh, payload) = frame.split_mesh()?;
        let sender = mesh.map_or(frame.ends, |mesh| mesh.ends).source;
        let is_for_us =
            mesh.is_none_or(|mesh| self.network.is_own_mac(mesh.ends.destination) || mesh.is_broadcast());
        if !is_for_us || self.network.is_own_mac(sender) || sender == Address::BROADCAST {
            return Err(DropReason::OtherDestination);
        }

        // Each node that floods a frame gives it a sequence number of its own.
        let sequence = frame.sequence.filter(|_| !mesh.is_some_and(|mesh| mesh.is_broadcast()));
        let hash = self.hasher.hash_one((sequence, payload)) as u32;
        let known = self.nodes.get(now, sender);
        let is_duplicate = known.is_some_and(|node| node.has_just_sent(now, hash));
        if is_duplicate {
            call.count(Event::DuplicateFrames);
        }
        // A retransmission repeats its frame counter too. Neither it nor a replay may move the node.
        if !is_new {
            return if is_duplicate { Ok(()) } else { Err(DropReason::ReplayedFrame) };
        }
        if known.is_none() {
            self.nodes.insert(now, sender, Node::new(now, radio), |_, _| {});
        }
        let node = self.nodes.get_mut(now, sender).ok_or(DropReason::NodeTableFull)?;
        if node.radio != radio && node.lease.is_registered(now) {
            self.unsaved.note(false);
        }
        (node.radio, node.forwarder) = (radio, mesh.map(|_| frame.ends.source));
        (node.link_quality, node.rssi, node.last_heard) = (link_quality, rssi, LastHeard::at(now));
        node.lease.refresh(now);
        if is_duplicate {
            return Ok(());
        }
        node.remember_frame(now, hash);
        self.uncounted_bytes += air_len;
        let outcome = self.decompress(call, sender, &frame, air_len - payload.len());
        self.update_contexts_of(call, sender);
        outcome
    }

    /// Filters and acknowledges a frame as a radio's hardware does, before its security is checked.
    fn accept_header(&mut self, call: &mut Call, radio: RadioId, header: &Frame) -> Result<(), DropReason> {
        let settings = &self.network.settings;
        let own = self.radios.mac(radio, settings);
        if header.pan.is_some_and(|pan| pan != settings.pan && pan != mac::BROADCAST_PAN) {
            return Err(DropReason::OtherPan);
        }
        // One radio may hear what we send through another.
        if ![own, Address::BROADCAST].contains(&header.ends.destination)
            || self.network.is_own_mac(header.ends.source)
        {
            return Err(DropReason::OtherDestination);
        }
        if header.ack_request && header.ends.destination == own {
            self.radios.acknowledge(call, settings, radio, header);
        }
        Ok(())
    }

    /// `overhead` is the part of the frame that is not 6LoWPAN payload.
    fn decompress(
        &mut self,
        call: &mut Call,
        sender: Address,
        frame: &Frame,
        overhead: usize,
    ) -> Result<(), DropReason> {
        let mut packet = [0; MAX_DATAGRAM_LEN];
        let restored =
            self.decompressor.decompress(self.network.decompressing(), call.now, frame, &mut packet);
        self.decompressor.take_losses().for_each(|reason| call.dropped(reason));
        let node = self.nodes.get_mut(call.now, sender).ok_or(DropReason::UnknownNode)?;
        node.uses_contexts |= matches!(restored, Err(Error::UnknownContext));
        let Some(datagram) = restored? else { return Ok(()) };

        let (counters, air_len) = (call.out.counters(), std::mem::take(&mut self.uncounted_bytes));
        counters.coded(Codec::Lowpan, Direction::Rx, datagram.len, air_len);
        counters.event(Event::UncompressedAirBytesReceived, uncompressed_len(datagram.len, overhead) as u64);
        node.uses_contexts |= datagram.savings.iter().next().is_some();
        if node.may_misuse_context(&self.network.advertised, datagram.savings) {
            return Err(DropReason::StaleContext);
        }
        self.usage.record(call.now, datagram.savings);
        self.take_packet(call, sender, &mut packet[..datagram.len])
    }
}
