//! The running links, found by slot, prefix or claim.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use foldhash::HashMap;
use ipnet::IpNet;
use slimwire_codecs::packet::{Ip, Udp, protocol};

use crate::host::PrefixMap;
use crate::status::LatestDrop;
use crate::{Counters, Error, LinkSpec};
use slimwire_links::trunk::protection::PublicKey;
use slimwire_links::{IngressMatch, Link};

const MAX_LINKS: usize = 65_536;
const MAX_PREFIXES: usize = 262_144;

/// A link as workers see it.
pub(crate) struct RunningLink {
    pub(crate) spec: LinkSpec,
    /// Its place in the table, which it keeps for as long as its name lives.
    pub(crate) slot: u32,
    /// Tells it from the links that had the slot before.
    pub(crate) serial: u32,
    /// What opened its lanes, and chooses among them. After a reconfiguration it is older than `spec.link`.
    pub(crate) opener: Arc<dyn Link>,
    pub(crate) peer: Option<IpAddr>,
    pub(crate) is_keyed: bool,
    pub(crate) claims: Vec<IngressMatch>,
    /// What its lanes last said of the far end.
    pub(crate) answers: Arc<AtomicBool>,
    /// By lane. Those of lanes that it once had stay, so that its totals never fall.
    pub(crate) counters: Vec<Arc<Counters>>,
    /// For its own I/O thread, and for drops on workers that own no lane of it.
    pub(crate) other_counters: Arc<Counters>,
    pub(crate) latest_foreign_source: LatestDrop,
}

#[derive(Default)]
pub(crate) struct LinkTable {
    slots: Vec<Option<Arc<RunningLink>>>,
    pub(super) prefixes: PrefixMap<u32>,
    /// By protocol and port, then by sender: the slot, and whether the claim is for packets in transit.
    claims: HashMap<(u8, u16), PrefixMap<(u32, bool)>>,
    /// The addresses that our wire packets go to.
    pub(super) far_ends: PrefixMap<()>,
    claims_transit: bool,
    by_key: HashMap<PublicKey, u32>,
}

impl LinkTable {
    pub(crate) fn new<'a>(links: impl Iterator<Item = &'a Arc<RunningLink>>) -> Self {
        let mut table = Self::default();
        for link in links {
            let slot = link.slot;
            table.slots.resize(table.slots.len().max(slot as usize + 1), None);
            table.slots[slot as usize] = Some(link.clone());
            for prefix in &link.spec.prefixes {
                table.prefixes.insert(prefix.trunc(), slot);
            }
            for claim in &link.claims {
                let senders = table.claims.entry((claim.protocol, claim.port)).or_default();
                senders.insert(claim.sender.trunc(), (slot, claim.in_transit));
                table.claims_transit |= claim.in_transit;
            }
            if let Some(keyed) = link.opener.as_keyed() {
                table.by_key.insert(keyed.keys().peer, slot);
                continue;
            }
            let senders =
                link.claims.iter().filter(|claim| !claim.in_transit).map(|claim| claim.sender.addr());
            for far_end in senders.chain(link.peer) {
                table.far_ends.insert(far_end.into(), ());
            }
        }
        table
    }

    #[inline]
    pub(crate) fn get(&self, slot: u32) -> Option<&Arc<RunningLink>> {
        self.slots.get(slot as usize)?.as_ref()
    }

    pub(crate) fn slots(&self) -> &[Option<Arc<RunningLink>>] {
        &self.slots
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Arc<RunningLink>> + Clone {
        self.slots.iter().flatten()
    }

    /// The link whose far end has this public key.
    #[inline]
    pub(crate) fn with_key(&self, key: PublicKey) -> Option<&RunningLink> {
        self.get(*self.by_key.get(&key)?).map(Arc::as_ref)
    }

    /// The slot of the link with the longest prefix for an address, whether or not it is up.
    pub(crate) fn owner_of(&self, address: IpAddr) -> Option<u32> {
        self.prefixes.get_lpm(&address.into()).map(|(_, &slot)| slot)
    }

    pub(super) fn is_far_end(&self, address: IpAddr) -> bool {
        self.far_ends.contains_key(&address.into())
    }

    /// Whether a packet could have a [`claimant`](Self::claimant) at all.
    #[inline(always)]
    pub(crate) fn may_claim(&self, is_for_this_router: bool) -> bool {
        is_for_this_router || self.claims_transit
    }

    /// The link whose far end sent `packet`, if there is one.
    #[inline(always)]
    pub(crate) fn claimant(&self, packet: Ip<'_>, is_for_this_router: bool) -> Option<&Arc<RunningLink>> {
        let transport = packet.transport();
        let udp = Udp::new(transport.bytes).filter(|_| transport.protocol == protocol::UDP);
        let senders = self.claims.get(&(transport.protocol, udp.map_or(0, Udp::destination_port)))?;
        let (_, &(slot, in_transit)) = senders.get_lpm(&packet.source().into())?;
        self.get(slot).filter(|_| in_transit || is_for_this_router)
    }
}

/// Whether these links can run together.
pub fn check_links<'a>(links: impl IntoIterator<Item = &'a LinkSpec>) -> Result<(), Error> {
    let mut prefixes: HashMap<IpNet, &str> = HashMap::default();
    let mut claims: HashMap<(IpNet, u8, u16), &str> = HashMap::default();
    let mut interfaces: HashMap<&str, &str> = HashMap::default();
    let mut keys: HashMap<PublicKey, &str> = HashMap::default();
    for (count, spec) in (1..).zip(links) {
        let name = spec.name.as_str();
        if let Some(interface) = spec.interface.as_deref()
            && let Some(first) = interfaces.insert(interface, name)
        {
            return Err(Error::InterfaceClash {
                first: first.into(),
                second: name.into(),
                name: interface.into(),
            });
        }
        for prefix in spec.prefixes.iter().map(IpNet::trunc) {
            if let Some(first) = prefixes.insert(prefix, name).filter(|first| *first != name) {
                return Err(Error::PrefixClash { first: first.into(), second: name.into(), prefix });
            }
        }
        let keyed = spec.link.as_keyed();
        if let Some(first) = keyed.and_then(|keyed| keys.insert(keyed.keys().peer, name)) {
            return Err(Error::KeyClash { first: first.into(), second: name.into() });
        }
        // Keyed links share their claims, and no other link claims every sender on a UDP port.
        let own_claims = if keyed.is_some() { Vec::new() } else { spec.link.claims() };
        for IngressMatch { sender, protocol, port, .. } in own_claims {
            if let Some(first) =
                claims.insert((sender.trunc(), protocol, port), name).filter(|first| *first != name)
            {
                return Err(Error::PeerClash { first: first.into(), second: name.into(), sender });
            }
        }
        if count > MAX_LINKS {
            return Err(Error::TooMany { what: "links", limit: MAX_LINKS });
        }
        if prefixes.len() > MAX_PREFIXES {
            return Err(Error::TooMany { what: "prefixes", limit: MAX_PREFIXES });
        }
    }
    Ok(())
}
