//! The options of the link control protocol (RFC 1661 §6, RFC 1662 §7).

use super::automaton::{Options, Verdict};
use super::hdlc::{Accm, Format};
use super::packet::{Choice, number, put};
use crate::serial::settings::{AuthMethod, MAX_MTU, Serial};
use crate::stream::{FlowControl, XOFF, XON};

const MRU: u8 = 1;
const ACCM: u8 = 2;
const AUTHENTICATION: u8 = 3;
const MAGIC: u8 = 5;
const SHORT_PROTOCOL: u8 = 7;
const NO_ADDRESS_CONTROL: u8 = 8;

/// The values of the Authentication-Protocol option (RFC 1334 §2.1, RFC 1994 §3).
const PAP: &[u8] = &[0xc0, 0x23];
const CHAP_MD5: &[u8] = &[0xc2, 0x23, 5];

/// The least that IPv4 can work with.
const MIN_MRU: u16 = 68;

#[derive(Clone)]
pub(super) struct Lcp {
    /// How frames come to us.
    pub ours: Format,
    /// How frames go to the peer.
    pub theirs: Format,
    /// Zero once the peer has rejected it.
    pub magic: u32,
    /// How the peer will authenticate. It is `None` once the peer has rejected that.
    pub peer_auth: Option<AuthMethod>,
    /// How we will.
    pub our_auth: Option<AuthMethod>,
    pub has_refused_to_authenticate: bool,
    has_secret: bool,
    allow_pap: bool,
    /// What our own flow control needs escaped, both ways.
    reserved: u32,
    random: fastrand::Rng,
}

impl Lcp {
    pub(crate) fn new(link: &Serial, mut random: fastrand::Rng) -> Self {
        let reserved = if link.flow_control == FlowControl::XonXoff { 1 << XON | 1 << XOFF } else { 0 };
        let auth = &link.authentication;
        Self {
            ours: Format {
                mru: link.mtu,
                accm: Accm(reserved),
                short_protocol: true,
                no_address_control: true,
            },
            theirs: Format::DEFAULT,
            magic: random.u32(1..),
            peer_auth: auth.require,
            our_auth: None,
            has_refused_to_authenticate: false,
            has_secret: auth.secrets.find(auth.user.as_bytes(), None).is_some(),
            allow_pap: auth.allow_pap,
            reserved,
            random,
        }
    }

    fn other_magic(&mut self) -> Vec<u8> {
        self.random.u32(1..).to_be_bytes().into()
    }
}

impl Options for Lcp {
    const PROTOCOL: u16 = number::LCP;

    fn request(&self, list: &mut Vec<u8>) {
        if self.ours.mru != Format::DEFAULT.mru {
            put(list, MRU, &(self.ours.mru as u16).to_be_bytes());
        }
        if self.ours.accm != Accm::ALL {
            put(list, ACCM, &self.ours.accm.0.to_be_bytes());
        }
        if let Some(method) = self.peer_auth {
            put(list, AUTHENTICATION, if method == AuthMethod::Pap { PAP } else { CHAP_MD5 });
        }
        if self.magic != 0 {
            put(list, MAGIC, &self.magic.to_be_bytes());
        }
        if self.ours.short_protocol {
            put(list, SHORT_PROTOCOL, &[]);
        }
        if self.ours.no_address_control {
            put(list, NO_ADDRESS_CONTROL, &[]);
        }
    }

    fn forget_peer(&mut self) {
        (self.theirs, self.our_auth) = (Format::DEFAULT, None);
    }

    fn judge(&mut self, choice: Choice<'_>) -> Verdict {
        match (choice.kind, choice.value) {
            (MRU, &[high, low]) => match u16::from_be_bytes([high, low]) {
                ..MIN_MRU => return Verdict::Nak(MIN_MRU.to_be_bytes().into()),
                mru => self.theirs.mru = usize::from(mru).min(MAX_MTU),
            },
            (ACCM, &[a, b, c, d]) => {
                self.theirs.accm = Accm(u32::from_be_bytes([a, b, c, d]) | self.reserved)
            }
            (MAGIC, [0, 0, 0, 0]) => return Verdict::Nak(self.other_magic()),
            (MAGIC, value) if value == self.magic.to_be_bytes() => {
                return Verdict::Mirrored(self.other_magic());
            }
            (MAGIC, [_, _, _, _]) => {}
            (SHORT_PROTOCOL, []) => self.theirs.short_protocol = true,
            (NO_ADDRESS_CONTROL, []) => self.theirs.no_address_control = true,
            (AUTHENTICATION, CHAP_MD5) if self.has_secret => self.our_auth = Some(AuthMethod::Chap),
            (AUTHENTICATION, PAP) if self.has_secret && self.allow_pap => {
                self.our_auth = Some(AuthMethod::Pap)
            }
            (AUTHENTICATION, value) => {
                self.has_refused_to_authenticate |= !self.has_secret || value == PAP;
                return if self.has_secret { Verdict::Nak(CHAP_MD5.into()) } else { Verdict::Reject };
            }
            _ => return Verdict::Reject,
        }
        Verdict::Ack
    }

    fn on_nak(&mut self, choice: Choice<'_>) {
        match (choice.kind, choice.value) {
            (MRU, &[high, low]) => self.ours.mru = usize::from(u16::from_be_bytes([high, low])).min(MAX_MTU),
            (ACCM, &[a, b, c, d]) => self.ours.accm.0 |= u32::from_be_bytes([a, b, c, d]),
            (MAGIC, _) => self.magic = self.random.u32(1..),
            _ => self.on_reject(choice),
        }
    }

    fn on_reject(&mut self, choice: Choice<'_>) {
        match choice.kind {
            MRU => self.ours.mru = Format::DEFAULT.mru,
            ACCM => self.ours.accm = Accm::ALL,
            AUTHENTICATION => self.peer_auth = None,
            MAGIC => self.magic = 0,
            SHORT_PROTOCOL => self.ours.short_protocol = false,
            NO_ADDRESS_CONTROL => self.ours.no_address_control = false,
            _ => {}
        }
    }
}
