//! The options of IPCP (RFC 1332 §3). The line has no address of its own; these serve the peer.

use std::net::Ipv4Addr;

use ipnet::IpNet;

use super::automaton::{Options, Verdict};
use super::offers::{COMPRESSION, Offer, Offers};
use super::packet::{Choice, number, put};
use crate::serial::settings::Serial;

const ADDRESS: u8 = 3;

#[derive(Clone)]
pub(super) struct Ipcp {
    pub offers: Offers,
    local: Option<Ipv4Addr>,
    /// For a peer that asks for an address.
    remote: Option<Ipv4Addr>,
}

impl Ipcp {
    pub(crate) fn new(link: &Serial) -> Self {
        let remote = link.prefixes.iter().find_map(|prefix| match prefix {
            IpNet::V4(host) if host.prefix_len() == host.max_prefix_len() => Some(host.addr()),
            _ => None,
        });
        Self { offers: Offers::new(link.profile.vj, link.profile.rohc), local: link.local, remote }
    }
}

impl Options for Ipcp {
    const PROTOCOL: u16 = number::IPCP;

    fn request(&self, list: &mut Vec<u8>) {
        self.offers.request(list);
        if let Some(local) = self.local {
            put(list, ADDRESS, &local.octets());
        }
    }

    fn forget_peer(&mut self) {
        self.offers.theirs = Offer::default();
    }

    fn judge(&mut self, choice: Choice<'_>) -> Verdict {
        match (choice.kind, choice.value) {
            (COMPRESSION, value) => self.offers.judge(value),
            (ADDRESS, [0, 0, 0, 0]) => {
                self.remote.map_or(Verdict::Reject, |it| Verdict::Nak(it.octets().into()))
            }
            (ADDRESS, [_, _, _, _]) => Verdict::Ack,
            _ => Verdict::Reject,
        }
    }

    fn on_nak(&mut self, choice: Choice<'_>) {
        match (choice.kind, choice.value) {
            (COMPRESSION, value) => self.offers.on_nak(value),
            // The peer may call us what it likes.
            (ADDRESS, &[a, b, c, d]) if [a, b, c, d] != [0; 4] => {
                self.local = Some(Ipv4Addr::new(a, b, c, d))
            }
            _ => {}
        }
    }

    fn on_reject(&mut self, choice: Choice<'_>) {
        match choice.kind {
            COMPRESSION => self.offers.on_reject(choice.value),
            _ => self.local = None,
        }
    }
}
