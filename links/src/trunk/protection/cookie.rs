//! The cheap checks that come before a handshake's expensive ones, after WireGuard's design.
//!
//! MAC1 shows that the sender knows our public key, so strangers get silence. Under load, MAC2 must also show a cookie
//! that we sent to the sender's address, and each address is then limited to its share.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::packet::get;
use subtle::ConstantTimeEq;

use super::aead::{Aead, Cipher};
use super::keys::{PublicKey, SecretKey, mac};
use super::message::{
    self, CookieReply, Initiation, MAC_LEN, Mac, Response, cookie_reply, initiation, response,
};

/// A cookie is valid for one to two of these.
pub(super) const COOKIE_LIFETIME: Duration = Duration::from_secs(120);
/// Under load, one address may begin a handshake this often, in bursts of this many.
const PER_ADDRESS: (Duration, u32) = (Duration::from_millis(20), 10);
/// Each cookie reply costs a worker a system call.
const REPLIES: (Duration, u32) = (Duration::from_micros(50), 1000);
/// Addresses share this many rate limits, by a keyed hash.
const BUCKETS: usize = 1024;

pub(super) fn initiation_mac(responder: PublicKey, message: &Initiation) -> Mac {
    mac(&responder.0, &[b"slimwire mac1", &message[..initiation::MAC1.start]])
}

/// It also covers the initiation's MAC1, so only those who saw that can make the initiator work.
pub(super) fn response_mac(initiator: PublicKey, initiation: &Initiation, message: &Response) -> Mac {
    mac(&initiator.0, &[b"slimwire mac1", &message[..response::MAC1.start], &initiation[initiation::MAC1]])
}

pub(super) fn second_mac(cookie: &Mac, message: &Initiation) -> Mac {
    mac(cookie, &[&message[..initiation::MAC2.start]])
}

pub(super) fn is_equal(expected: Mac, received: &[u8]) -> bool {
    expected.ct_eq(received).into()
}

/// The cookie in a reply to `initiation`, if that is what it is.
pub(super) fn open_reply(responder: PublicKey, initiation: &Initiation, reply: &CookieReply) -> Option<Mac> {
    let (nonce, mut reply) = (u64::from_be_bytes(get(reply, cookie_reply::NONCE)), *reply);
    let sealed = &mut reply[cookie_reply::COOKIE];
    reply_key(responder, initiation).open(nonce, &[], sealed).then(|| get(sealed, 0..MAC_LEN))
}

fn reply_key(responder: PublicKey, initiation: &Initiation) -> Aead {
    Aead::new(
        Cipher::ChaCha20Poly1305,
        &mac(&responder.0, &[b"slimwire cookie", &initiation[initiation::MAC1]]),
    )
}

/// The responder's side. Its memory is fixed.
pub(super) struct Cookies {
    secret: SecretKey,
    next_nonce: AtomicU64,
    replies: RateLimit,
    addresses: Box<[RateLimit]>,
}

impl Cookies {
    pub(super) fn new() -> Self {
        Self {
            secret: SecretKey::random(),
            next_nonce: u64::from_ne_bytes(get(&SecretKey::random().0[..], 0..8)).into(),
            replies: RateLimit::default(),
            addresses: (0..BUCKETS).map(|_| RateLimit::default()).collect(),
        }
    }

    /// Whether an initiation shows that its sender receives what is sent to `from`.
    pub(super) fn is_proven(&self, now: Time, from: SocketAddr, message: &Initiation) -> bool {
        let is_from =
            |period| is_equal(second_mac(&self.cookie(period, from), message), &message[initiation::MAC2]);
        is_from(period(now)) || is_from(period(now).wrapping_sub(1))
    }

    /// Whether this address is within its share of handshakes. An IPv6 host has a whole /64 to choose from.
    pub(super) fn allows(&self, now: Time, from: IpAddr) -> bool {
        let octets = message::octets(from);
        let host = &octets[..if from.is_ipv4() { 16 } else { 8 }];
        let hash = u16::from_ne_bytes(mac(&self.secret.0[..], &[b"bucket", host]));
        self.addresses[usize::from(hash) % BUCKETS].allows(now, PER_ADDRESS)
    }

    pub(super) fn reply(
        &self,
        now: Time,
        ours: PublicKey,
        to: SocketAddr,
        initiation: &Initiation,
    ) -> Option<CookieReply> {
        self.replies.allows(now, REPLIES).then(|| {
            let mut reply: CookieReply = message::reply_to(initiation, message::COOKIE_REPLY);
            let nonce = self.next_nonce.fetch_add(1, Relaxed);
            reply[cookie_reply::NONCE].copy_from_slice(&nonce.to_be_bytes());
            let sealed = &mut reply[cookie_reply::COOKIE];
            sealed[..MAC_LEN].copy_from_slice(&self.cookie(period(now), to));
            reply_key(ours, initiation).seal(nonce, &[], sealed);
            reply
        })
    }

    fn cookie(&self, period: u64, address: SocketAddr) -> Mac {
        let (host, port) = (message::octets(address.ip()), address.port().to_be_bytes());
        mac(&self.secret.0[..], &[b"cookie", &period.to_be_bytes(), &host, &port])
    }
}

fn period(now: Time) -> u64 {
    now.as_nanos() / COOKIE_LIFETIME.as_nanos() as u64
}

/// A token bucket, kept as the time at which it will be full again.
#[derive(Default)]
struct RateLimit(AtomicU64);

impl RateLimit {
    fn allows(&self, now: Time, (interval, burst): (Duration, u32)) -> bool {
        let next = |full_at| {
            let full_at = Time::from_nanos(full_at).max(now) + interval;
            (full_at <= now + interval * burst).then(|| full_at.as_nanos())
        };
        self.0.fetch_update(Relaxed, Relaxed, next).is_ok()
    }
}
