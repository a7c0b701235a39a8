//! PPP (RFC 1661): LCP, then authentication, then a control protocol for each IP version, then packets.

mod auth;
mod automaton;
mod ccp;
mod deflate;
mod echo;
mod hdlc;
mod ipcp;
mod ipv6cp;
mod layers;
mod lcp;
mod offers;
mod packet;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;

use self::layers::Layers;
use self::packet::number;
use super::compression::{Compression, ROOM};
use super::session::Session;
use super::settings::Serial;
use crate::Output;
use crate::codec_set::Form;
use crate::fragment::MIN_IPV6_MTU;

pub(super) struct Ppp {
    mtu: usize,
    receiver: hdlc::Receiver,
    layers: Layers,
}

impl Ppp {
    pub(crate) fn new(now: Time, link: &Serial, name: Arc<str>, random: fastrand::Rng) -> Self {
        Self { mtu: link.mtu, receiver: hdlc::Receiver::new(), layers: Layers::new(now, link, name, random) }
    }
}

impl Session for Ppp {
    fn mtu(&self, packet: Ip<'_>) -> Option<usize> {
        let Layers { sender, open, .. } = &self.layers;
        let mtu = sender.format.mru.min(self.mtu);
        match packet {
            Ip::V4(_) => open.ipv4.then_some(mtu),
            // Whatever it asked for, a peer must be able to receive 1500 bytes (§6.1).
            Ip::V6(_) => open.ipv6.then_some(mtu.max(MIN_IPV6_MTU)),
        }
    }

    fn is_up(&self) -> bool {
        self.layers.open.ipv4 || self.layers.open.ipv6
    }

    fn send(&mut self, now: Time, packet: Ip<'_>, out: &mut dyn Output) {
        let (mtu, mut buffer) = (self.mtu(packet).unwrap_or_default(), [0; ROOM]);
        let (form, information) =
            self.layers.compression.compress(now, packet, mtu, &mut buffer, out.counters());
        let protocol = match form {
            Form::Rohc => number::ROHC_SMALL_CIDS,
            _ => form.ppp_protocol(information).into(),
        };
        self.layers.send(protocol, information, out.counters());
    }

    fn receive(&mut self, now: Time, bytes: &[u8], out: &mut dyn Output) {
        for &byte in bytes {
            match self.receiver.push(byte, self.layers.receive_accm()) {
                None => {}
                Some(Err(damage)) => self.layers.compression.lose_frame(damage, out.counters()),
                Some(Ok((protocol, information))) => self.layers.receive(now, protocol, information, out),
            }
        }
    }

    fn wake(&mut self, now: Time, out: &mut dyn Output) {
        self.layers.wake(now, out);
    }

    fn deadline(&self) -> Time {
        self.layers.deadline()
    }

    fn close(&mut self, now: Time) {
        self.layers.close(now);
    }

    fn outbox(&mut self) -> &mut Vec<u8> {
        &mut self.layers.sender.outbox
    }

    fn compression(&self) -> &Compression {
        &self.layers.compression
    }

    fn compression_mut(&mut self) -> &mut Compression {
        &mut self.layers.compression
    }
}
