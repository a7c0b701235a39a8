//! The `rohc` link: one ROHC packet in each UDP datagram, feedback included, to anyone's ROHC stack.

#[cfg(test)]
mod tests;

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use slimwire_codecs::packet::Ip;
use slimwire_codecs::{ContextInfo, Time, rohc};

use super::{Datagram, Envelope, IngressMatch, Lane, Link, Output, Profile, Setup, Table, grown};
use crate::codec_set::{Arrival, CodecSet, Form, Selection};
use crate::{Counters, Direction, DropReason};

/// How long feedback waits for a packet to ride on, before it goes alone.
const FEEDBACK_HOLD: Duration = Duration::from_millis(10);
/// The most feedback in one datagram.
const FEEDBACK_ROOM: usize = 128;
const EXPIRY_INTERVAL: Duration = Duration::from_millis(250);
/// The most that a UDP datagram holds over either version of IP.
const MAX_PAYLOAD_LEN: usize = 65_507;
const ECN_MASK: u8 = 0x03;

/// A ROHC channel in each direction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rohc {
    pub peer: SocketAddr,
    /// Our UDP port.
    pub port: u16,
    /// Its profiles, highest CID and seed are not used: `profile` governs what is sent, and all is restored.
    pub channel: rohc::Config,
    /// Whether feedback is sent.
    pub feedback: bool,
    pub profile: Profile,
}

impl Rohc {
    pub fn new(peer: SocketAddr) -> Self {
        Self {
            peer,
            port: peer.port(),
            channel: rohc::Config::default(),
            feedback: true,
            profile: Profile::default(),
        }
    }
}

impl Link for Rohc {
    fn kind(&self) -> &'static str {
        "rohc"
    }

    fn peer(&self) -> Option<IpAddr> {
        Some(self.peer.ip())
    }

    fn claims(&self) -> Vec<IngressMatch> {
        vec![IngressMatch::udp(self.peer.ip(), self.port)]
    }

    fn open(&self, setup: Setup) -> Box<dyn Lane> {
        let mut config = self.channel.clone();
        (config.profiles, config.max_cid, config.seed) = (rohc::Profiles::ALL, rohc::MAX_CID, setup.seed);
        let mut lane = Channels {
            peer: self.peer,
            port: self.port,
            sends_feedback: self.feedback,
            codecs: CodecSet::with_rohc(&config),
            feedback_due: Time::NEVER,
            expiry_due: Time::NEVER,
            next_id: 0,
            buffer: Vec::new(),
        };
        lane.follow(&self.profile);
        Box::new(lane)
    }

    fn profile(&self) -> Option<&Profile> {
        Some(&self.profile)
    }

    fn identity(&self) -> Option<String> {
        Some(format!("{:?}", Self { profile: Profile::default(), ..self.clone() }))
    }
}

struct Channels {
    peer: SocketAddr,
    port: u16,
    sends_feedback: bool,
    codecs: CodecSet,
    feedback_due: Time,
    expiry_due: Time,
    next_id: u16,
    /// Empty while the link is idle.
    buffer: Vec<u8>,
}

impl Channels {
    fn follow(&mut self, profile: &Profile) {
        if let Some(compressor) = &mut self.codecs.rohc_tx {
            compressor.set_profiles(profile.rohc);
            compressor.set_max_cid(profile.max_cid());
        }
    }

    /// Sends a datagram of any waiting feedback, and then `packet`, if there is one.
    fn transmit(
        &mut self,
        now: Time,
        packet: Option<Ip<'_>>,
        out: &mut dyn Output,
    ) -> Result<(), DropReason> {
        let path = out.path(self.peer.ip()).ok_or(DropReason::NoRoute)?;
        let plain = packet.map_or(&[][..], Ip::bytes);
        if plain.len() + rohc::MAX_EXPANSION + FEEDBACK_ROOM > MAX_PAYLOAD_LEN {
            return Err(DropReason::TooBig);
        }
        let buffer =
            grown(&mut self.buffer, Envelope::HEADROOM + FEEDBACK_ROOM + plain.len() + rohc::MAX_EXPANSION);
        let payload = &mut buffer[Envelope::HEADROOM..];

        let mut len = 0;
        // Feedback does not ride on a packet that it could push over the MTU.
        let has_room =
            Envelope::len_for(path.source) + FEEDBACK_ROOM + plain.len() <= path.mtu || packet.is_none();
        if self.feedback_due != Time::NEVER && has_room {
            len = self.codecs.take_feedback(now, &mut payload[..FEEDBACK_ROOM], out.counters());
        }
        if packet.is_some() {
            let selection = Selection { rohc: true, ..Selection::default() };
            let compressed =
                self.codecs.compress(now, plain, &selection, &mut payload[len..], out.counters());
            // The uncompressed profile takes any packet, unless the far end has rejected its context.
            if !compressed.has_rohc {
                return Err(DropReason::Rejected);
            }
            len += compressed.len;
        }
        if len > 0 {
            self.next_id = self.next_id.wrapping_add(1);
            let envelope = Envelope {
                source: SocketAddr::new(path.source, self.port),
                destination: self.peer,
                traffic_class: packet.map_or(0, |ip| ip.traffic_class() & !ECN_MASK),
                id: self.next_id,
                checksum: true,
            };
            out.transmit(envelope.seal(&mut buffer[..Envelope::HEADROOM + len]));
        }
        Ok(())
    }

    fn restore(&mut self, now: Time, arrival: Ip<'_>, out: &mut dyn Output) -> Result<(), DropReason> {
        let datagram = Datagram::open(arrival).ok_or(DropReason::MalformedUdp)?;
        if !datagram.is_intact() {
            return Err(DropReason::BadChecksum);
        }
        let feedback = rohc::leading_feedback(datagram.payload);
        if !feedback.is_empty() {
            self.codecs.receive_feedback(now, feedback, out.counters());
        }
        // Padding may come before the feedback, and belongs to neither.
        let feedback_end =
            feedback.as_ptr_range().end.addr().saturating_sub(datagram.payload.as_ptr().addr());
        let packet = if feedback.is_empty() { datagram.payload } else { &datagram.payload[feedback_end..] };
        if packet.is_empty() && !feedback.is_empty() {
            return Ok(());
        }
        let buffer = grown(&mut self.buffer, packet.len() + rohc::MAX_HEADER_LEN);
        let arrival = Arrival { now, is_late: false, counters: out.counters() };
        if let len @ 1.. = self.codecs.restore(arrival, Form::Rohc, packet, buffer).result?.len {
            out.deliver(&mut buffer[..len]);
        }
        Ok(())
    }

    /// Sets the timers and the gauges after any work.
    fn settle(&mut self, now: Time, counters: &Counters) {
        let when = |is_needed: bool, due: Time| if is_needed { due } else { Time::NEVER };
        let has_feedback = self.sends_feedback && self.codecs.has_feedback();
        self.feedback_due = when(has_feedback, self.feedback_due.min(now + FEEDBACK_HOLD));
        self.expiry_due =
            when(self.codecs.rohc_contexts(Direction::Tx) > 0, self.expiry_due.min(now + EXPIRY_INTERVAL));
        self.codecs.count_contexts(counters);
    }
}

impl Lane for Channels {
    fn send(&mut self, now: Time, packet: &[u8], out: &mut dyn Output) {
        if let Err(reason) =
            Ip::new(packet).ok_or(DropReason::MalformedIp).and_then(|ip| self.transmit(now, Some(ip), out))
        {
            out.counters().dropped(reason);
        }
        self.settle(now, out.counters());
    }

    fn receive(&mut self, now: Time, arrival: Ip<'_>, out: &mut dyn Output) {
        if let Err(reason) = self.restore(now, arrival, out) {
            out.counters().dropped(reason);
        }
        self.settle(now, out.counters());
    }

    fn wake(&mut self, now: Time, out: &mut dyn Output) {
        // Bare ROHC has no keepalives, so the link is up whenever there is a path to its peer.
        out.set_up(true);
        if self.feedback_due <= now {
            while self.codecs.has_feedback() && self.transmit(now, None, out).is_ok() {}
            self.feedback_due = Time::NEVER;
        }
        if self.expiry_due <= now {
            self.codecs.expire_compressor(now);
            self.expiry_due = Time::NEVER;
        }
        self.settle(now, out.counters());
    }

    fn deadline(&self) -> Time {
        self.feedback_due.min(self.expiry_due)
    }

    fn reconfigure(&mut self, now: Time, new: &dyn Link, out: &mut dyn Output) {
        if let Some(profile) = new.profile() {
            self.follow(profile);
            self.settle(now, out.counters());
        }
    }

    fn contexts(&self, table: Table, from: u32, limit: usize) -> Vec<ContextInfo> {
        self.codecs.contexts(table, from, limit)
    }

    fn remove_context(&mut self, table: Table, id: u32) -> bool {
        self.codecs.remove_context(table, id)
    }

    fn flush_contexts(&mut self) {
        self.codecs.reset_compressors();
        self.codecs.reset_decompressors();
    }
}
