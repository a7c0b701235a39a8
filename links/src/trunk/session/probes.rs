//! Sends and answers the probes of a framing 2 session: of the path's MTU, of lanes' source ports and of plain routes.

use slimwire_codecs::Time;

use super::Session;
use super::message::{PROBE, Probe};
use super::path_mtu::PathMtu;
use super::routes::Step;
use crate::Output;
use crate::trunk::outer::{Outer, lane_port};
use crate::trunk::peer::{Request, Requests};
use crate::trunk::settings::Encapsulation;

/// A probe's identifier is its size, or one of these plus the number of its route or lane.
const ROUTE_IDS: u16 = 0x4000;
const LANE_IDS: u16 = 0x8000;
/// A link with more lanes than this is meant to use several cores, so its lanes get source ports of their own, by which
/// a NIC can spread them. Others keep to one pair of ports, and so to one path and one firewall entry.
const LANES_ON_ONE_PORT: u8 = 2;

impl Session {
    /// The link has come up.
    pub(super) fn start_probing(&mut self, now: Time, out: &mut dyn Output) {
        self.follow_route(now, out);
        let lanes = self.agreement.capabilities.lanes.min(self.settings.lanes as u8);
        if lanes > LANES_ON_ONE_PORT
            && !self.agreement.has_nat
            && self.settings.encapsulation == Encapsulation::Udp
        {
            for lane in 1..lanes {
                let outer = Outer { source_port: lane_port(lane.into()), ..self.outer() };
                self.send_probe(now, outer, Probe::Request(LANE_IDS + u16::from(lane)), 0, out);
            }
        }
    }

    pub(super) fn stop_probing(&mut self) {
        (self.path_mtu, self.agreement.proven_ports) = (None, 0);
        self.routes.clear(&self.peer);
    }

    pub(super) fn probe_deadline(&self) -> Time {
        self.path_mtu.as_ref().map_or(Time::NEVER, PathMtu::deadline).min(self.routes.deadline())
    }

    /// Sends the probes that are due.
    pub(super) fn probe(&mut self, now: Time, requests: Requests, out: &mut dyn Output) {
        self.follow_route(now, out);
        if let Some(mtu) = &mut self.path_mtu {
            if requests.has(Request::ConfirmMtu) {
                mtu.confirm(now);
            }
            if requests.has(Request::RaiseMtu) {
                mtu.raise(now);
            }
            let size = mtu.poll(now, self.peer.round_trip());
            self.agreement.mtu = mtu.current() as u16;
            if let Some(size) = size {
                let outer = Outer { dont_fragment: true, ..self.outer() };
                self.send_probe(now, outer, Probe::Request(size as u16), size - outer.len(), out);
            }
        }
        if requests.has(Request::ProveRoute)
            // The far end recognises only probes from our own address.
            && let Some(host) = self.peer.wanted_route.take().filter(|host| host.is_ipv4() == self.settings.peer.is_ipv4())
            && let Some(route) = out.plain_route(host)
        {
            self.routes.want(now, route.prefix, host);
        }
        while let Some((number, step)) = self.routes.poll(now, &self.peer) {
            let (id, mut outer) = (ROUTE_IDS + number as u16, self.outer());
            let probe = match step {
                Step::Ask(host) => Probe::Question(id, host),
                Step::Probe(router) => {
                    outer.destination.set_ip(router);
                    Probe::Request(id)
                }
            };
            self.send_probe(now, outer, probe, 0, out);
        }
    }

    pub(super) fn take_probe(&mut self, now: Time, probe: Probe, out: &mut dyn Output) {
        match probe {
            Probe::Request(id) => self.send_probe(now, self.outer(), Probe::Arrived(id), 0, out),
            Probe::Question(id, host) => {
                if let Some(path) = out.path(host) {
                    self.send_probe(now, self.outer(), Probe::Answer(id, path.source), 0, out);
                }
            }
            Probe::Answer(id, router) => {
                self.routes.note_answer(now, id.wrapping_sub(ROUTE_IDS).into(), router, &self.peer);
            }
            Probe::Arrived(id @ LANE_IDS..) => {
                self.agreement.proven_ports |= 1u64.checked_shl((id - LANE_IDS).into()).unwrap_or(0);
            }
            Probe::Arrived(id @ ROUTE_IDS..) => {
                self.routes.note_arrived(now, (id - ROUTE_IDS).into(), &self.peer)
            }
            Probe::Arrived(size) => {
                self.path_mtu.iter_mut().for_each(|mtu| mtu.note_arrived(now, size.into()))
            }
        }
    }

    /// Starts the search for the path's MTU afresh whenever our own route's has changed.
    fn follow_route(&mut self, now: Time, out: &mut dyn Output) {
        if let Some(path) = out.path(self.settings.peer)
            && !self.path_mtu.as_ref().is_some_and(|mtu| mtu.is_for_route(path.mtu))
        {
            self.path_mtu = Some(PathMtu::new(now, path.mtu, self.settings.peer.is_ipv4()));
        }
    }

    fn send_probe(&mut self, now: Time, outer: Outer, probe: Probe, frame_len: usize, out: &mut dyn Output) {
        let mut message = self.message(now, PROBE, self.heard, out);
        message.extension.iter_mut().for_each(|extension| extension.probe = Some(probe));
        self.transmit(message, outer, frame_len, out);
    }
}
