//! The bytes of a keyed trunk's messages. See `docs/security.md`.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use slimwire_codecs::packet::{Ip, get, get_u32, set_u32};

use super::aead::{Cipher, TAG_LEN};
use super::noise::{FIRST_OVERHEAD, SECOND_OVERHEAD};
use crate::trunk::Encapsulation;
use crate::trunk::outer::Outer;
use crate::{Datagram, DropReason};

/// The first byte after the prefixes, unless a frame of framing 2 follows.
pub(super) const INITIATION: u8 = 1;
pub(super) const RESPONSE: u8 = 2;
pub(super) const COOKIE_REPLY: u8 = 3;
pub(super) const KEEPALIVE: u8 = 4;

/// A prefix is four bits that give its type, and 20 bits of value.
pub(super) const PREFIX_LEN: usize = 3;
pub(super) const PREFIX_VALUES: u32 = 1 << 20;
const INDEX_PREFIX: u8 = 2;
const COUNTER_PREFIX: u8 = 3;

pub(super) const MAC_LEN: usize = 16;
pub(super) type Mac = [u8; MAC_LEN];

/// The fields of an initiation. Its header is its type and the sender's index.
pub(super) mod initiation {
    use super::*;

    pub(in super::super) const HEADER: Range<usize> = 0..1 + PREFIX_LEN;
    pub(in super::super) const NOISE: Range<usize> = after(HEADER, FIRST_OVERHEAD + Offer::LEN);
    pub(in super::super) const MAC1: Range<usize> = after(NOISE, MAC_LEN);
    pub(in super::super) const MAC2: Range<usize> = after(MAC1, MAC_LEN);
}

/// The fields of a response. Its header is the initiator's index and its type.
pub(super) mod response {
    use super::*;

    pub(in super::super) const NOISE: Range<usize> = after(initiation::HEADER, SECOND_OVERHEAD + Offer::LEN);
    pub(in super::super) const MAC1: Range<usize> = after(NOISE, MAC_LEN);
}

/// The fields of a cookie reply, after a header like a response's.
pub(super) mod cookie_reply {
    use super::*;

    pub(in super::super) const NONCE: Range<usize> = after(initiation::HEADER, 8);
    pub(in super::super) const COOKIE: Range<usize> = after(NONCE, MAC_LEN + TAG_LEN);
}

const fn after(field: Range<usize>, len: usize) -> Range<usize> {
    field.end..field.end + len
}

pub(super) type Initiation = [u8; initiation::MAC2.end];
pub(super) type Response = [u8; response::MAC1.end];
pub(super) type CookieReply = [u8; cookie_reply::COOKIE.end];

// A reply to an unproven address is never larger than its request.
const _: () = assert!(size_of::<Response>() <= size_of::<Initiation>());
const _: () = assert!(size_of::<CookieReply>() <= size_of::<Initiation>());

pub(super) fn index_prefix(index: u32) -> [u8; PREFIX_LEN] {
    prefix(INDEX_PREFIX, index)
}

pub(super) fn counter_prefix(high_bits: u32) -> [u8; PREFIX_LEN] {
    prefix(COUNTER_PREFIX, high_bits)
}

fn prefix(kind: u8, value: u32) -> [u8; PREFIX_LEN] {
    let [_, high, middle, low] = (value % PREFIX_VALUES).to_be_bytes();
    [kind << 4 | high, middle, low]
}

/// An empty response or cookie reply, addressed to the sender of `initiation`.
pub(super) fn reply_to<const LEN: usize>(initiation: &Initiation, kind: u8) -> [u8; LEN] {
    let mut reply = [0; LEN];
    let index = u32::from_be_bytes(get(initiation, initiation::HEADER));
    reply[..PREFIX_LEN].copy_from_slice(&index_prefix(index));
    reply[PREFIX_LEN] = kind;
    reply
}

/// The addresses between which a link's datagrams travel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Endpoints {
    pub(super) local: SocketAddr,
    pub(super) remote: SocketAddr,
}

impl Endpoints {
    pub(super) fn outer(&self, traffic_class: u8, dont_fragment: bool) -> Outer {
        let (source_port, destination) = (self.local.port(), self.remote);
        Outer { encapsulation: Encapsulation::Udp, source_port, destination, traffic_class, dont_fragment }
    }

    /// The address digest of a datagram that we send.
    pub(super) fn sent_digest(&self) -> u32 {
        self.outer(0, false).address_digest(self.local.ip())
    }

    /// The address digest of a datagram that we have received.
    pub(super) fn received_digest(&self) -> u32 {
        Self { local: self.remote, remote: self.local }.sent_digest()
    }
}

/// A datagram, with its prefixes read. Nothing in it has been authenticated.
#[derive(Clone, Copy)]
pub(super) struct Message<'a> {
    pub(super) endpoints: Endpoints,
    pub(super) whole: &'a [u8],
    pub(super) index: Option<u32>,
    pub(super) counter_high_bits: Option<u32>,
    /// What follows the prefixes, and its first byte.
    pub(super) body: &'a [u8],
    pub(super) kind: u8,
}

impl<'a> Message<'a> {
    #[inline]
    pub(super) fn read(arrival: Ip<'a>) -> Result<Self, DropReason> {
        let Datagram { source, destination, payload: whole, .. } =
            Datagram::open(arrival).ok_or(DropReason::ShortFrame)?;
        let mut body = whole;
        let mut take = |kind: u8| {
            let (&[a, b, c], rest) = body.split_first_chunk().filter(|(bytes, _)| bytes[0] >> 4 == kind)?;
            body = rest;
            Some(u32::from_be_bytes([0, a, b, c]) % PREFIX_VALUES)
        };
        let (index, counter_high_bits) = (take(INDEX_PREFIX), take(COUNTER_PREFIX));
        let kind = *body.first().ok_or(DropReason::ShortFrame)?;
        let endpoints = Endpoints { local: destination, remote: source };
        Ok(Self { endpoints, whole, index, counter_high_bits, body, kind })
    }

    /// The whole of a handshake message, each type of which has one length.
    pub(super) fn exactly<const LEN: usize>(&self) -> Result<&'a [u8; LEN], DropReason> {
        self.whole.try_into().map_err(|_| DropReason::BadHandshake)
    }
}

/// The encrypted payload of both handshake messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Offer {
    /// Nanoseconds since 1970, and greater than any that the sender has used.
    pub(super) timestamp: u64,
    /// The number by which the sender finds this link.
    pub(super) index: u32,
    pub(super) address_digest: u32,
    pub(super) cipher: Cipher,
    /// The sender has no fixed address for us, so our frames should carry its index now and then.
    pub(super) wants_index: bool,
}

impl Offer {
    pub(super) const LEN: usize = 17;
    const TIMESTAMP: Range<usize> = 0..8;
    const INDEX: Range<usize> = 8..12;
    const ADDRESS_DIGEST: Range<usize> = 12..16;
    const FLAGS: usize = 16;
    const HAS_AES: u8 = 1;
    const WANTS_INDEX: u8 = 2;

    pub(super) fn write(&self) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        bytes[Self::TIMESTAMP].copy_from_slice(&self.timestamp.to_be_bytes());
        set_u32(&mut bytes, Self::INDEX, self.index);
        set_u32(&mut bytes, Self::ADDRESS_DIGEST, self.address_digest);
        bytes[Self::FLAGS] = (u8::from(self.cipher == Cipher::Aes256Gcm) * Self::HAS_AES)
            | (u8::from(self.wants_index) * Self::WANTS_INDEX);
        bytes
    }

    pub(super) fn read(bytes: &[u8; Self::LEN]) -> Self {
        let has = |flag| bytes[Self::FLAGS] & flag != 0;
        Self {
            timestamp: u64::from_be_bytes(get(bytes, Self::TIMESTAMP)),
            index: get_u32(bytes, Self::INDEX),
            address_digest: get_u32(bytes, Self::ADDRESS_DIGEST),
            cipher: if has(Self::HAS_AES) { Cipher::Aes256Gcm } else { Cipher::ChaCha20Poly1305 },
            wants_index: has(Self::WANTS_INDEX),
        }
    }
}

/// An address as 16 bytes.
pub(super) fn octets(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    }
}
