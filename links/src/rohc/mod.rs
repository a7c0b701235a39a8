//! The `rohc` link: one ROHC packet in each UDP datagram, feedback included, to anyone's ROHC stack.

#[cfg(test)]
mod tests;

use std::any::Any;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use crate::DropReason;
use crate::Event;
use slimwire_codecs::packet::Ip;
use slimwire_codecs::rohc::{self, Compressor, Decompressor};
use slimwire_codecs::{ContextInfo, Time};

use super::{Datagram, Envelope, IngressMatch, Lane, Link, Output, Profile, Setup, Table, grown};
use crate::{Codec, Counters, Direction};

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
            compressor: Compressor::new(&config),
            decompressor: Decompressor::new(&config),
            feedback_due: Time::NEVER,
            expiry_due: Time::NEVER,
            next_id: 0,
            buffer: Vec::new(),
        };
        lane.follow(&self.profile);
        Box::new(lane)
    }

    fn can_reconfigure(&self, new: &dyn Link) -> bool {
        let new = (new as &dyn Any).downcast_ref::<Self>();
        new.is_some_and(|new| *self == Self { profile: self.profile.clone(), ..new.clone() })
    }
}

struct Channels {
    peer: SocketAddr,
    port: u16,
    sends_feedback: bool,
    compressor: Compressor,
    /// Its contexts never expire, since the far end may rely on them for ever (RFC 5795 §5.1.3).
    decompressor: Decompressor,
    feedback_due: Time,
    expiry_due: Time,
    next_id: u16,
    /// Empty while the link is idle.
    buffer: Vec<u8>,
}

impl Channels {
    fn follow(&mut self, profile: &Profile) {
        self.compressor.set_profiles(profile.rohc);
        self.compressor.set_max_cid(profile.max_cid());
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
            len = self.decompressor.take_feedback(now, &mut payload[..FEEDBACK_ROOM]);
            out.counters().event(Event::FeedbackSent, u64::from(len > 0));
        }
        if packet.is_some() {
            let compressed_len = self.compressor.compress(now, plain, &mut payload[len..])?;
            out.counters().coded(Codec::Rohc, Direction::Tx, plain.len(), compressed_len);
            len += compressed_len;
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
            let is_good = self.compressor.feedback(now, feedback).is_ok();
            out.counters().event(if is_good { Event::FeedbackReceived } else { Event::FeedbackIgnored }, 1);
        }
        let buffer = grown(&mut self.buffer, datagram.payload.len() + rohc::MAX_HEADER_LEN);
        let restored = self.decompressor.decompress(now, datagram.payload, buffer)?;
        if restored.len > 0 {
            let compressed_len = datagram.payload.len() - restored.feedback.end;
            out.counters().coded(Codec::Rohc, Direction::Rx, restored.len, compressed_len);
            out.deliver(&mut buffer[..restored.len]);
        }
        Ok(())
    }

    /// Sets the timers and the gauges after any work.
    fn settle(&mut self, now: Time, counters: &Counters) {
        let when = |is_needed: bool, due: Time| if is_needed { due } else { Time::NEVER };
        let has_feedback = self.sends_feedback && self.decompressor.has_feedback();
        self.feedback_due = when(has_feedback, self.feedback_due.min(now + FEEDBACK_HOLD));
        self.expiry_due = when(!self.compressor.is_empty(), self.expiry_due.min(now + EXPIRY_INTERVAL));
        counters.set_contexts(Codec::Rohc, Direction::Tx, self.compressor.len());
        counters.set_contexts(Codec::Rohc, Direction::Rx, self.decompressor.len());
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
            while self.decompressor.has_feedback() && self.transmit(now, None, out).is_ok() {}
            self.feedback_due = Time::NEVER;
        }
        if self.expiry_due <= now {
            self.compressor.expire(now);
            self.expiry_due = Time::NEVER;
        }
        self.settle(now, out.counters());
    }

    fn deadline(&self) -> Time {
        self.feedback_due.min(self.expiry_due)
    }

    fn reconfigure(&mut self, now: Time, new: &dyn Link, out: &mut dyn Output) {
        if let Some(new) = (new as &dyn Any).downcast_ref::<Rohc>() {
            self.follow(&new.profile);
            self.settle(now, out.counters());
        }
    }

    fn contexts(&self, table: Table, from: u32, limit: usize) -> Vec<ContextInfo> {
        match (table.codec, table.direction, u16::try_from(from)) {
            (Codec::Rohc, Direction::Tx, Ok(cid)) => self.compressor.contexts(cid).take(limit).collect(),
            (Codec::Rohc, Direction::Rx, Ok(cid)) => self.decompressor.contexts(cid).take(limit).collect(),
            _ => Vec::new(),
        }
    }

    fn remove_context(&mut self, table: Table, id: u32) -> bool {
        match (table.codec, table.direction, u16::try_from(id)) {
            (Codec::Rohc, Direction::Tx, Ok(cid)) => self.compressor.remove(cid),
            (Codec::Rohc, Direction::Rx, Ok(cid)) => self.decompressor.remove(cid),
            _ => false,
        }
    }

    fn flush_contexts(&mut self) {
        self.compressor.reset();
        self.decompressor.reset();
    }
}
