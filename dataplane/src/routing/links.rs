//! The running links, found by slot, prefix or claim.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use foldhash::HashMap;
use ipnet::IpNet;
use slimwire_codecs::packet::{Ip, Udp, protocol};

use crate::host::PrefixMap;
use crate::scope::{self, Scope};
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

impl RunningLink {
    /// The addresses that its wire packets go to. A keyed link has none, since its far end may move.
    fn far_ends(&self) -> impl Iterator<Item = IpNet> {
        let senders = self.claims.iter().filter(|claim| !claim.in_transit).map(|claim| claim.sender.addr());
        senders.chain(self.peer).filter(|_| !self.is_keyed).map(IpNet::from)
    }
}

#[derive(Clone, Default)]
pub(crate) struct LinkTable {
    slots: Vec<Option<Arc<RunningLink>>>,
    pub(super) prefixes: PrefixMap<u32>,
    /// By protocol and port.
    claims: HashMap<(u8, u16), Senders>,
    /// The addresses that our wire packets go to, each with the number of its mentions.
    pub(super) far_ends: PrefixMap<u32>,
    transit_claims: usize,
    by_key: HashMap<PublicKey, u32>,
}

/// For each sender: the slot of the link that claims its packets, and whether that includes those in transit.
#[derive(Clone, Default)]
struct Senders {
    /// Nearly all are single hosts, which a hash table finds far sooner than a trie.
    hosts: HashMap<IpAddr, (u32, bool)>,
    networks: PrefixMap<(u32, bool)>,
}

impl Senders {
    fn set(&mut self, sender: IpNet, claimant: Option<(u32, bool)>) {
        match (sender.prefix_len() == sender.max_prefix_len(), claimant) {
            (true, Some(claimant)) => self.hosts.insert(sender.addr(), claimant),
            (true, None) => self.hosts.remove(&sender.addr()),
            (false, Some(claimant)) => self.networks.insert(sender.trunc(), claimant),
            (false, None) => self.networks.remove(&sender.trunc()),
        };
    }

    #[inline(always)]
    fn longest_match(&self, sender: IpNet) -> Option<(u32, bool)> {
        let host = self.hosts.get(&sender.addr()).filter(|_| sender.prefix_len() == sender.max_prefix_len());
        host.or_else(|| Some(self.networks.get_lpm(&sender)?.1)).copied()
    }
}

impl LinkTable {
    pub(crate) fn new<'a>(links: impl Iterator<Item = &'a Arc<RunningLink>>) -> Self {
        let mut table = Self::default();
        links.for_each(|link| table.insert(link));
        table
    }

    /// This table with some links in place of others, unless it must be built afresh: keyed links share their claims.
    pub(crate) fn replacing(&self, old: &[Arc<RunningLink>], new: &[Arc<RunningLink>]) -> Option<Self> {
        let mut table = old.iter().all(|link| !link.is_keyed).then(|| self.clone())?;
        old.iter().for_each(|link| table.remove(link));
        new.iter().for_each(|link| table.insert(link));
        Some(table)
    }

    fn insert(&mut self, link: &Arc<RunningLink>) {
        let slot = link.slot;
        self.slots.resize(self.slots.len().max(slot as usize + 1), None);
        self.slots[slot as usize] = Some(link.clone());
        for prefix in &link.spec.prefixes {
            self.prefixes.insert(prefix.trunc(), slot);
        }
        for claim in &link.claims {
            let senders = self.claims.entry((claim.protocol, claim.port)).or_default();
            senders.set(claim.sender, Some((slot, claim.in_transit)));
            self.transit_claims += usize::from(claim.in_transit);
        }
        self.by_key.extend(link.opener.as_keyed().map(|keyed| (keyed.keys().peer, slot)));
        for far_end in link.far_ends() {
            self.far_ends.insert(far_end, self.far_ends.get(&far_end).map_or(1, |mentions| mentions + 1));
        }
    }

    fn remove(&mut self, link: &RunningLink) {
        self.slots[link.slot as usize] = None;
        for prefix in &link.spec.prefixes {
            self.prefixes.remove(&prefix.trunc());
        }
        for claim in &link.claims {
            self.claims
                .entry((claim.protocol, claim.port))
                .and_modify(|senders| senders.set(claim.sender, None));
            self.transit_claims -= usize::from(claim.in_transit);
        }
        self.claims.retain(|_, senders| !senders.hosts.is_empty() || !senders.networks.is_empty());
        for far_end in link.far_ends() {
            if let Some(mentions @ 2..) = self.far_ends.remove(&far_end) {
                self.far_ends.insert(far_end, mentions - 1);
            }
        }
    }

    /// The links that could clash with `put`; or `None` if only a check of all links can tell.
    pub(crate) fn rivals(&self, put: &[LinkSpec]) -> Option<Vec<&LinkSpec>> {
        let new_prefixes: usize = put.iter().map(|spec| spec.prefixes.len()).sum();
        if self.slots.len() + put.len() > MAX_LINKS
            || self.prefixes.len() + new_prefixes > MAX_PREFIXES
            || put.iter().any(|spec| spec.interface.is_some())
        {
            return None;
        }
        let mut slots = BTreeSet::new();
        for spec in put {
            slots.extend(spec.prefixes.iter().filter_map(|prefix| self.prefixes.get(&prefix.trunc())));
            slots.extend(spec.link.as_keyed().and_then(|keyed| self.by_key.get(&keyed.keys().peer)));
            let claimant =
                |it: IngressMatch| self.claims.get(&(it.protocol, it.port))?.longest_match(it.sender.trunc());
            slots.extend(spec.link.claims().into_iter().filter_map(claimant).map(|(slot, _)| slot));
        }
        Some(slots.into_iter().filter_map(|slot| Some(&self.get(slot)?.spec)).collect())
    }

    /// What is affected when these links, in their old or new forms, have changed.
    pub(crate) fn scope_of<'a>(
        &self,
        links: impl Iterator<Item = &'a Arc<RunningLink>>,
        changes_claims: bool,
    ) -> Scope {
        let (mut slots, mut prefixes) = (Vec::new(), BTreeSet::new());
        for link in links {
            slots.push(link.slot);
            prefixes.extend(link.spec.prefixes.iter().map(IpNet::trunc));
            for far_end in link.far_ends() {
                // A far end is cut out of the routes of any prefix that holds it.
                prefixes.extend(self.prefixes.cover(&far_end).map(|(prefix, _)| prefix).chain([far_end]));
            }
            let needs_device = link.spec.follows_routes || link.spec.interface.is_some();
            if needs_device || prefixes.len().max(slots.len()) > scope::MAX_PREFIXES {
                return Scope::Everything;
            }
        }
        slots.sort_unstable();
        slots.dedup();
        Scope::Links { slots, prefixes: prefixes.into_iter().collect(), changes_claims }
    }

    /// The links that have changed.
    pub(crate) fn changed(&self, scope: &Scope) -> Vec<&RunningLink> {
        match scope {
            Scope::Everything => self.iter().map(Arc::as_ref).collect(),
            Scope::Links { slots, .. } => {
                slots.iter().filter_map(|&slot| Some(self.get(slot)?.as_ref())).collect()
            }
        }
    }

    /// The links with a prefix that overlaps the scope, in the order of their slots.
    pub(super) fn overlapping(&self, scope: &Scope) -> Vec<&RunningLink> {
        let Scope::Links { prefixes, .. } = scope else { return self.changed(scope) };
        let mut slots = BTreeSet::<u32>::new();
        for prefix in prefixes {
            slots.extend(self.prefixes.cover(prefix).map(|(_, slot)| slot));
            slots.extend(self.prefixes.children(prefix).map(|(_, slot)| slot));
        }
        slots.into_iter().filter_map(|slot| Some(self.get(slot)?.as_ref())).collect()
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
        is_for_this_router || self.transit_claims > 0
    }

    /// The link whose far end sent `packet`, if there is one.
    #[inline(always)]
    pub(crate) fn claimant(&self, packet: Ip<'_>, is_for_this_router: bool) -> Option<&Arc<RunningLink>> {
        let transport = packet.transport();
        let udp = Udp::new(transport.bytes).filter(|_| transport.protocol == protocol::UDP);
        let senders = self.claims.get(&(transport.protocol, udp.map_or(0, Udp::destination_port)))?;
        let (slot, in_transit) = senders.longest_match(packet.source().into())?;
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
