//! The link's one lane: it feeds the border router, and runs its timers.

use std::time::Duration;

use slimwire_codecs::lowpan::Error;
use slimwire_codecs::lowpan::mac::Address;
use slimwire_codecs::packet::{Ip, Ipv6};
use slimwire_codecs::{ContextInfo, Time};

use super::Radio;
use super::advertised::Phase;
use super::call::Call;
use super::info::{NetworkInfo, NodeInfo};
use super::nd::ALL_NODES;
use super::persistence::Persistence;
use super::radios::{Encoder, RadioId, Report};
use super::router::Router;
use super::rpl::{Dodag, Identity};
use crate::{Codec, Direction, Gauge, Lane, Link, Output, Setup, Table};

const TIDY_INTERVAL: Duration = Duration::from_secs(1);
/// Nodes with ordinary neighbour discovery solicit only once, so they need unsolicited advertisements.
const ADVERTISEMENT_INTERVAL: Duration = Duration::from_secs(600);
// The advertisements after a change (RFC 6775 §8.1.5 and §9).
const ANNOUNCEMENTS: u8 = 3;
const ANNOUNCEMENT_INTERVAL: Duration = Duration::from_secs(10);

/// Contexts serve both directions, and are listed once.
const CONTEXT_TABLE: Table = Table { codec: Codec::Lowpan, direction: Direction::Tx };

pub struct RadioLane {
    router: Router,
    persistence: Persistence,
    seed: u64,
    reports: Vec<(RadioId, Report)>,
    /// `Time::ZERO` until the first wake-up.
    tidy_at: Time,
    advertise_at: Time,
    announcements_left: u8,
}

impl RadioLane {
    pub(super) fn new(radio: &Radio, setup: Setup) -> Self {
        let store = radio.storage.as_ref().map(|storage| storage.open(&setup));
        Self {
            router: Router::new(&radio.settings, radio.abro_version(), radio.driver.as_deref(), &setup),
            persistence: Persistence::new(setup.name.clone(), store, setup.seed),
            seed: setup.seed,
            reports: Vec::new(),
            tidy_at: Time::ZERO,
            advertise_at: Time::ZERO,
            announcements_left: 0,
        }
    }

    pub fn info(&self) -> NetworkInfo {
        self.router.info()
    }

    /// Up to `limit` nodes in the order of their MAC addresses, starting at `from`.
    pub fn nodes(&self, now: Time, from: Option<Address>, limit: usize) -> Vec<NodeInfo> {
        self.router.list_nodes(now, from.unwrap_or(Address::Short(0)), limit)
    }

    /// Forgets a node with its addresses, routes and frame counters. Returns whether it was known.
    pub fn forget_node(&mut self, now: Time, mac: Address) -> bool {
        self.router.forget(now, mac)
    }

    /// Starts a global repair of the DODAG, and returns whether there is one.
    pub fn repair(&mut self, now: Time) -> bool {
        self.router.repair(now)
    }

    fn start(&mut self, now: Time) {
        self.router.network.advertised.contexts.values_mut().for_each(|context| context.created = now);
        self.advertise_at = now + ADVERTISEMENT_INTERVAL;
    }

    fn announce_change(&mut self, now: Time) {
        for (&id, context) in &self.router.network.advertised.contexts {
            if context.phase == Phase::Arriving && context.created == now {
                self.router.usage.reset(id);
            }
        }
        (self.advertise_at, self.announcements_left, self.tidy_at) = (now, ANNOUNCEMENTS, now);
    }

    fn advertise(&mut self, call: &Call) {
        let Router { network, radios, .. } = &mut self.router;
        radios.send_through_all(call, &network.settings, (Address::BROADCAST, ALL_NODES), |mac| {
            network.advertisement(mac)
        });
        self.announcements_left = self.announcements_left.saturating_sub(1);
        self.advertise_at = call.now
            + if self.announcements_left > 0 { ANNOUNCEMENT_INTERVAL } else { ADVERTISEMENT_INTERVAL };
    }

    fn poll_radios(&mut self, call: &mut Call) {
        let router = &mut self.router;
        router.radios.poll(call, &router.network.settings, &mut self.reports);
        for (radio, report) in self.reports.drain(..) {
            match report {
                Report::Received(reception) => router.receive_frame(call, radio, reception),
                Report::Failed(reason) => call.dropped(reason),
                Report::CameUp => {
                    // Nodes may have given up on the router, and a ZEP server learns of us from our first frame.
                    router.network.radio_macs = router.radios.fixed_macs();
                    router.dodag.iter_mut().for_each(|dodag| dodag.announce(call.now));
                    self.advertise_at = call.now;
                }
            }
        }
    }

    /// Expires entries, and reports the gauges.
    fn tidy(&mut self, call: &Call) {
        let (router, counters, now) = (&mut self.router, call.out.counters(), call.now);
        router.radios.tidy(call);
        router.decompressor.expire(now);
        router.decompressor.take_losses().for_each(|reason| call.dropped(reason));
        router.nodes.sweep(now, |_, _| {});
        router.directory.sweep(now);
        counters.set_contexts(
            CONTEXT_TABLE.codec,
            CONTEXT_TABLE.direction,
            router.network.advertised.in_use().count(),
        );
        counters.set_gauge(Gauge::Nodes, router.nodes.len() as u64);
        counters.set_gauge(Gauge::Addresses, router.directory.len() as u64);
        router.dodag.iter_mut().for_each(|dodag| dodag.routes.sweep(now));
        counters.set_gauge(Gauge::Routes, router.dodag.as_ref().map_or(0, |dodag| dodag.routes.len() as u64));
        self.tidy_at = now + TIDY_INTERVAL;
    }

    /// Starts, stops or changes the DODAG to match the settings.
    fn follow_rpl_settings(&mut self, now: Time) {
        let router = &mut self.router;
        let wanted = router.network.settings.rpl.map(|rpl| Identity::new(router.network.address(), rpl));
        if wanted == router.dodag.as_ref().map(|dodag| dodag.identity) || !self.persistence.is_loaded() {
            return;
        }
        let old = router.dodag.take();
        let before = old.as_ref().map(|old| (old.identity, old.version, old.dtsn));
        router.dodag = wanted.map(|identity| Dodag::new(now, identity, before, self.seed));
        if let Some((new, old)) =
            router.dodag.as_mut().zip(old).filter(|(new, old)| new.identity.mode == old.identity.mode)
        {
            new.routes = old.routes;
        }
        router.unsaved.note(true);
    }

    /// Ends every call: gives the radios what they can take now.
    fn transmit(&mut self, call: &mut Call) {
        let Router { network, radios, security, usage, .. } = &mut self.router;
        radios.transmit(call, &mut Encoder { network, security: security.as_mut(), usage });
        self.persistence.request_security(call.now, &mut self.router);
    }
}

impl Lane for RadioLane {
    fn send(&mut self, now: Time, packet: &[u8], out: &mut dyn Output) {
        let call = &mut Call { now, out };
        match Ipv6::new(packet) {
            Some(ip) => self.router.send(call, ip),
            None => call.dropped(Error::NotIpv6),
        }
        self.transmit(call);
    }

    fn receive(&mut self, now: Time, arrival: Ip<'_>, out: &mut dyn Output) {
        let (call, router) = (&mut Call { now, out }, &mut self.router);
        match router.radios.receive_zep(call, &router.network.settings, arrival) {
            Ok((radio, is_new, reception)) => {
                if is_new {
                    router.unsaved.note(true);
                    router.dodag.iter_mut().for_each(|dodag| dodag.announce(now));
                }
                reception.into_iter().for_each(|reception| router.receive_frame(call, radio, reception));
            }
            Err(reason) => call.dropped(reason),
        }
        self.transmit(call);
    }

    fn wake(&mut self, now: Time, out: &mut dyn Output) {
        let call = &mut Call { now, out };
        if self.tidy_at == Time::ZERO {
            self.start(now);
        }
        self.persistence.wake(call, &mut self.router);
        self.poll_radios(call);
        if self.router.network.advertised.due <= now {
            self.router.network.step(now);
            self.announce_change(now);
        }
        if self.advertise_at <= now {
            self.advertise(call);
        }
        if self.tidy_at <= now {
            self.tidy(call);
        }
        self.router.send_due_dio(call);
        self.router.retry_resolutions(call);
        self.transmit(call);
        // Gateways are silent while their nodes sleep, so their silence does not mean that the link is down.
        let settings = &self.router.network.settings;
        let has_radio = !settings.gateways.is_empty() || self.router.radios.down() < settings.radios.len();
        call.out.set_up(has_radio && self.persistence.is_loaded());
    }

    fn deadline(&self) -> Time {
        let router = &self.router;
        let can_transmit = router.security.as_ref().is_none_or(|security| security.overhead().is_ready());
        let deadlines = [
            self.advertise_at,
            self.persistence.deadline(),
            router.network.advertised.due,
            router.resolver.deadline(),
            router.radios.deadline(can_transmit),
            router.dodag.as_ref().map_or(Time::NEVER, Dodag::deadline),
        ];
        deadlines.into_iter().fold(self.tidy_at, Time::min)
    }

    fn reconfigure(&mut self, now: Time, new: &dyn Link, out: &mut dyn Output) {
        let Some(new) = new.find::<super::Radio>() else { return };
        self.wake(now, out);
        let router = &mut self.router;
        router.radios.reconfigure(&mut Call { now, out }, &router.network.settings, &new.settings);
        if let Some(security) = &mut router.security {
            security.level = new.settings.security_level;
        }
        if router.network.reconfigure(now, new.settings.clone(), new.abro_version()) {
            self.announce_change(now);
        }
        self.follow_rpl_settings(now);
        self.wake(now, out);
    }

    fn close(&mut self, now: Time, out: &mut dyn Output) {
        let call = &Call { now, out };
        self.persistence.close(now, &self.router);
        self.router.resolver.close(call);
        self.router.radios.close(call);
    }

    fn contexts(&self, table: Table, from: u32, limit: usize) -> Vec<ContextInfo> {
        let in_use = self.router.network.advertised.in_use();
        let wanted = in_use.filter(|(id, _)| table == CONTEXT_TABLE && u32::from(id.get()) >= from);
        wanted.take(limit).map(|(id, context)| self.router.usage.describe(id, context)).collect()
    }
}
