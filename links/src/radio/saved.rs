//! What a radio link remembers across a restart, so that sleeping nodes stay reachable.
//!
//! These structures are the format of the state file: a change to them needs a new version of it. Times are in
//! seconds from the moment of saving.

use std::net::Ipv6Addr;
use std::time::Duration;

use ipnet::Ipv6Net;
use serde::{Deserialize, Serialize};
use slimwire_codecs::Time;
use slimwire_codecs::lowpan::mac::Address;

use super::call::Call;
use super::directory::Binding;
use super::nodes::Node;
use super::radios::{Conversation, RadioId};
use super::router::Router;
use super::rpl::{Dodag, Identity, Observed, Route, Sequence, Target};
use super::security::SenderAndKey;
use super::table::{LastHeard, Lease};

/// How many entries a worker copies between two batches of packets.
const ENTRIES_PER_STEP: usize = 512;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Saved {
    pan: u16,
    gateways: Vec<Conversation>,
    /// The neighbours that have a registration or a route. Others are soon learned again.
    nodes: Vec<SavedNode>,
    registrations: Vec<SavedRegistration>,
    dodag: Option<SavedDodag>,
    routes: Vec<SavedRoute>,
    frame_counters: Vec<SavedCounter>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
struct Mac(Address);

impl From<Mac> for String {
    fn from(mac: Mac) -> Self {
        mac.0.to_string()
    }
}

impl TryFrom<String> for Mac {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse().map(Self)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct SavedNode {
    mac: Mac,
    radio: String,
    forwarder: Option<Mac>,
    registers: bool,
    uses_contexts: bool,
    speaks_rpl: bool,
    link_quality: u8,
    idle: u64,
    lifetime: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct SavedRegistration {
    address: Ipv6Addr,
    node: Mac,
    owner: u64,
    lifetime: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct SavedDodag {
    identity: Identity,
    version: Sequence,
    dtsn: Sequence,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct SavedRoute {
    target: Ipv6Net,
    via: Mac,
    parent: Option<Ipv6Addr>,
    advertiser: Option<Ipv6Addr>,
    is_external: bool,
    path_sequence: Sequence,
    hops: Option<u8>,
    sends_rpl_option: bool,
    idle: u64,
    lifetime: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct SavedCounter {
    sender: u64,
    key_check_value: u64,
    highest: u32,
}

/// A copy of the state that is made a step at a time. Each cursor is where its table's copy continues.
pub(super) struct Snapshot {
    pub saved: Box<Saved>,
    nodes: Option<Address>,
    addresses: Option<Ipv6Addr>,
    routes: Option<Target>,
    counters: Option<SenderAndKey>,
}

impl Saved {
    pub(super) fn entries(&self) -> usize {
        self.nodes.len() + self.registrations.len() + self.routes.len() + self.frame_counters.len()
    }
}

impl Snapshot {
    pub(super) fn new(router: &Router) -> Self {
        let dodag = |&Dodag { identity, version, dtsn, .. }| SavedDodag { identity, version, dtsn };
        let saved = Saved {
            pan: router.network.settings.pan,
            gateways: router.radios.conversations().collect(),
            nodes: Vec::new(),
            registrations: Vec::new(),
            dodag: router.dodag.as_ref().map(dodag),
            routes: Vec::new(),
            frame_counters: Vec::new(),
        };
        Self {
            saved: Box::new(saved),
            nodes: Some(Address::Short(0)),
            addresses: Some(Ipv6Addr::UNSPECIFIED),
            routes: Some(Target::FIRST),
            counters: Some((0, 0)),
        }
    }

    /// Copies more of each table, and returns whether the copy is complete.
    pub(super) fn step(&mut self, now: Time, router: &Router) -> bool {
        let (saved, left) = (&mut *self.saved, |end: Time| end.since(now).as_secs());
        let nodes = self.nodes.map(|first| router.nodes.starting_at(now, first));
        self.nodes = copy(nodes, &mut saved.nodes, |mac, node| {
            node.lease.is_registered(now).then(|| SavedNode {
                mac: Mac(mac),
                radio: node.radio.name(&router.network.settings),
                forwarder: node.forwarder.map(Mac),
                registers: node.registers,
                uses_contexts: node.uses_contexts,
                speaks_rpl: node.speaks_rpl,
                link_quality: node.link_quality,
                idle: node.last_heard.idle(now).as_secs(),
                lifetime: left(node.lease.registered_until),
            })
        });
        let bindings = self.addresses.map(|first| router.directory.starting_at(now, first));
        self.addresses =
            copy(bindings, &mut saved.registrations, |address, &Binding { node, owner, lease }| {
                Some(SavedRegistration {
                    address,
                    node: Mac(node),
                    owner: owner?,
                    lifetime: left(lease.expires),
                })
            });
        let routes =
            self.routes.zip(router.dodag.as_ref()).map(|(first, dodag)| dodag.routes.starting_at(now, first));
        self.routes = copy(routes, &mut saved.routes, |target, route| {
            Some(SavedRoute {
                target: target.prefix,
                via: Mac(route.via),
                parent: route.parent,
                advertiser: route.advertiser,
                is_external: route.is_external,
                path_sequence: route.path_sequence,
                hops: route.observed.hops,
                sends_rpl_option: route.observed.sends_rpl_option,
                idle: route.observed.last_heard.idle(now).as_secs(),
                lifetime: left(route.expires),
            })
        });
        let counters =
            self.counters.zip(router.security.as_ref()).map(|(first, it)| it.replays.starting_at(first));
        self.counters = copy(counters, &mut saved.frame_counters, |(sender, key_check_value), highest| {
            Some(SavedCounter { sender, key_check_value, highest })
        });
        self.nodes.is_none() && self.addresses.is_none() && self.routes.is_none() && self.counters.is_none()
    }
}

/// Copies one step's entries, and returns the key of the next.
fn copy<K, V, T>(
    entries: Option<impl Iterator<Item = (K, V)>>,
    to: &mut Vec<T>,
    convert: impl Fn(K, V) -> Option<T>,
) -> Option<K> {
    let mut entries = entries?;
    to.extend(entries.by_ref().take(ENTRIES_PER_STEP).filter_map(|(key, value)| convert(key, value)));
    entries.next().map(|(key, _)| key)
}

impl Router {
    /// Takes on what was saved `age` ago, and starts the DODAG. What has been learned since the start takes precedence.
    pub(super) fn restore(&mut self, call: &Call, saved: Option<(Box<Saved>, Duration)>, seed: u64) {
        let (now, settings) = (call.now, self.network.settings.clone());
        let before = saved
            .as_ref()
            .and_then(|(saved, _)| saved.dodag.as_ref())
            .map(|it| (it.identity, it.version, it.dtsn));
        self.dodag =
            settings.rpl.map(|rpl| Dodag::new(now, Identity::new(self.network.address(), rpl), before, seed));
        if self.dodag.is_some() {
            self.unsaved.note(true);
        }
        let Some((saved, age)) = saved else { return };
        if let Some(security) = &mut self.security {
            for it in &saved.frame_counters {
                security.replays.restore((it.sender, it.key_check_value), it.highest);
            }
        }
        for &gateway in saved.gateways.iter().filter(|gateway| gateway.is_allowed_by(&settings)) {
            self.radios.add_gateway(call, gateway);
        }
        if saved.pan != settings.pan {
            return;
        }

        let lease = |seconds| {
            let end = now + Duration::from_secs(seconds).checked_sub(age)?;
            Some(Lease { expires: end, registered_until: end })
        };
        let last_heard = |idle| LastHeard::before(now, Duration::from_secs(idle).saturating_add(age));
        for it in &saved.nodes {
            let (Some(radio), Some(lease)) = (RadioId::from_name(&it.radio, &settings), lease(it.lifetime))
            else {
                continue;
            };
            if self.nodes.get(now, it.mac.0).is_none() {
                let mut node = Node::new(now, radio);
                (node.forwarder, node.link_quality) = (it.forwarder.map(|mac| mac.0), it.link_quality);
                node.last_heard = last_heard(it.idle);
                self.nodes.insert(now, it.mac.0, node, |_, _| {});
            }
            if let Some(node) = self.nodes.get_mut(now, it.mac.0) {
                node.lease.hold_until(lease.expires);
                node.registers |= it.registers;
                node.uses_contexts |= it.uses_contexts;
                node.speaks_rpl |= it.speaks_rpl;
            }
        }
        for it in &saved.registrations {
            let is_free = self.directory.get(now, it.address).is_none_or(|binding| binding.owner.is_none());
            if let Some(lease) = lease(it.lifetime).filter(|_| is_free) {
                self.directory.bind(
                    now,
                    it.address,
                    Binding { node: it.node.0, owner: Some(it.owner), lease },
                );
            }
        }
        let is_same_mode =
            |dodag: &&mut Dodag| before.is_some_and(|(old, ..)| old.mode == dodag.identity.mode);
        let Some(dodag) = self.dodag.as_mut().filter(is_same_mode) else { return };
        for it in &saved.routes {
            let Some(Lease { expires, .. }) = lease(it.lifetime) else { continue };
            let SavedRoute { parent, advertiser, is_external, path_sequence, hops, sends_rpl_option, .. } =
                *it;
            let observed = Observed { last_heard: last_heard(it.idle), hops, sends_rpl_option };
            let route = Route {
                via: it.via.0,
                parent,
                advertiser,
                is_external,
                path_sequence,
                updated: now,
                expires,
                observed,
            };
            // What was saved was within the limits.
            _ = dodag.routes.insert(now, it.target.trunc().into(), route);
        }
    }
}
