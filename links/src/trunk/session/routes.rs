//! Probes the plain route to a prefix, where that route has other routers on it.
//!
//! The far end names an address of its own in the prefix. A probe that reaches that address shows that the network
//! routes the prefix there, and that no firewall on the way refuses packets that nobody has asked for.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use slimwire_codecs::Time;

use super::path_mtu::{MAX_PROBES, probe_timer};
use crate::trunk::peer::{MAX_PROVEN_ROUTES, Peer};

/// The least time until a route is probed again: after a success, and after a failure.
const PAUSES: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(60)];

/// What to send for a route.
pub(super) enum Step {
    Ask(IpAddr),
    Probe(IpAddr),
}

struct Route {
    prefix: IpNet,
    /// A host in the prefix that has traffic.
    host: IpAddr,
    /// The far router's address in the prefix.
    router: Option<IpAddr>,
    tries: u8,
    due: Time,
    paused_until: Time,
}

#[derive(Default)]
pub(super) struct Routes(Vec<Route>);

impl Routes {
    pub(super) fn deadline(&self) -> Time {
        self.0.iter().map(|route| route.due).min().unwrap_or(Time::NEVER)
    }

    pub(super) fn want(&mut self, now: Time, prefix: IpNet, host: IpAddr) {
        match self.0.iter().position(|route| route.prefix == prefix) {
            Some(at) if self.0[at].due == Time::NEVER && now >= self.0[at].paused_until => {
                (self.0[at].host, self.0[at].tries, self.0[at].due) = (host, 0, now);
            }
            None if self.0.len() < MAX_PROVEN_ROUTES => {
                self.0.push(Route { prefix, host, router: None, tries: 0, due: now, paused_until: now });
            }
            _ => {}
        }
    }

    /// The next thing to send, with the route's number.
    pub(super) fn poll(&mut self, now: Time, peer: &Peer) -> Option<(usize, Step)> {
        while let Some(at) = self.0.iter().position(|route| route.due <= now) {
            let route = &mut self.0[at];
            if route.tries < MAX_PROBES {
                (route.tries, route.due) = (route.tries + 1, now + probe_timer(peer.round_trip()));
                return Some((at, route.router.map_or(Step::Ask(route.host), Step::Probe)));
            }
            self.conclude(now, at, false, peer);
        }
        None
    }

    pub(super) fn note_answer(&mut self, now: Time, at: usize, router: IpAddr, peer: &Peer) {
        match self.0.get_mut(at).filter(|route| route.due != Time::NEVER && route.router.is_none()) {
            Some(route) if route.prefix.contains(&router) => {
                (route.router, route.tries, route.due) = (Some(router), 0, now)
            }
            Some(_) => self.conclude(now, at, false, peer),
            None => {}
        }
    }

    pub(super) fn note_arrived(&mut self, now: Time, at: usize, peer: &Peer) {
        if self.0.get(at).is_some_and(|route| route.due != Time::NEVER && route.router.is_some()) {
            self.conclude(now, at, true, peer);
        }
    }

    /// Forgets every route, and every proof.
    pub(super) fn clear(&mut self, peer: &Peer) {
        self.0.clear();
        peer.proven_routes
            .get()
            .into_iter()
            .flat_map(|proofs| proofs.iter())
            .for_each(|proof| proof.store(None));
    }

    fn conclude(&mut self, now: Time, at: usize, works: bool, peer: &Peer) {
        let route = &mut self.0[at];
        (route.due, route.paused_until) = (Time::NEVER, now + PAUSES[usize::from(!works)]);
        route.router = route.router.filter(|_| works);
        peer.proven_routes.get_or_init(Box::default)[at].store(works.then_some((route.prefix, now)));
    }
}
