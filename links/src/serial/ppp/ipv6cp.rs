//! The options of IPV6CP (RFC 5072 §4).

use super::automaton::{Options, Verdict};
use super::offers::{COMPRESSION, Offer, Offers};
use super::packet::{Choice, number, put};
use crate::serial::settings::Serial;

const INTERFACE_ID: u8 = 1;

/// Set only in an identifier that comes from an IEEE address.
const UNIVERSAL: u64 = 0x02 << 56;

#[derive(Clone)]
pub(super) struct Ipv6cp {
    pub offers: Offers,
    /// Zero once the peer has rejected it.
    interface_id: u64,
    random: fastrand::Rng,
}

impl Ipv6cp {
    pub(crate) fn new(link: &Serial, mut random: fastrand::Rng) -> Self {
        Self { offers: Offers::new(false, link.profile.rohc), interface_id: random_id(&mut random), random }
    }
}

fn random_id(random: &mut fastrand::Rng) -> u64 {
    random.u64(..) & !UNIVERSAL | 1
}

impl Options for Ipv6cp {
    const PROTOCOL: u16 = number::IPV6CP;

    fn request(&self, list: &mut Vec<u8>) {
        if self.interface_id != 0 {
            put(list, INTERFACE_ID, &self.interface_id.to_be_bytes());
        }
        self.offers.request(list);
    }

    fn forget_peer(&mut self) {
        self.offers.theirs = Offer::default();
    }

    fn judge(&mut self, choice: Choice<'_>) -> Verdict {
        match (choice.kind, choice.value.try_into().map(u64::from_be_bytes)) {
            (COMPRESSION, _) => self.offers.judge(choice.value),
            (INTERFACE_ID, Ok(id)) if id != 0 && id != self.interface_id => Verdict::Ack,
            (INTERFACE_ID, Ok(_)) => Verdict::Nak(random_id(&mut self.random).to_be_bytes().into()),
            _ => Verdict::Reject,
        }
    }

    fn on_nak(&mut self, choice: Choice<'_>) {
        match (choice.kind, choice.value.try_into().map(u64::from_be_bytes)) {
            (COMPRESSION, _) => self.offers.on_nak(choice.value),
            (INTERFACE_ID, Ok(id @ 1..)) => self.interface_id = id,
            _ => {}
        }
    }

    fn on_reject(&mut self, choice: Choice<'_>) {
        match choice.kind {
            COMPRESSION => self.offers.on_reject(choice.value),
            _ => self.interface_id = 0,
        }
    }
}
