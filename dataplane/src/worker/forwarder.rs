//! The state that every stage of one worker uses.

use std::sync::Arc;

use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;

use super::deliver::DeliveryCache;
use super::egress::Egress;
use super::ethernet::Stations;
use crate::routing::Tables;
use crate::routing::cache::RouteCache;

pub(super) struct Forwarder {
    pub(super) tables: Arc<Tables>,
    /// Counts the replacements of `tables`. A result that is cached elsewhere is valid for one generation.
    pub(super) generation: u64,
    pub(super) routes: RouteCache,
    pub(super) deliveries: DeliveryCache,
    pub(super) stations: Stations,
    pub(super) egress: Egress,
}

impl Forwarder {
    pub(super) fn new(egress: Egress) -> Self {
        let (tables, routes, deliveries, stations) = Default::default();
        Self { tables, generation: 0, routes, deliveries, stations, egress }
    }

    /// Lets the application send, if there is one, and returns when it must next be called.
    #[inline]
    pub(super) fn run_application(&mut self, now: Time) -> Time {
        let Some(mut application) = self.egress.application.take() else { return Time::NEVER };
        let Self { tables, routes, egress, .. } = self;
        let mut send = |packet: &[u8]| {
            let packet = Ip::new(packet)?;
            egress.send_by(tables, &routes.look_up(tables, packet.destination()).hop?, packet, 1).ok()
        };
        let deadline = application.send_due(now, &mut |packet| send(packet).is_some());
        self.egress.application = Some(application);
        deadline
    }

    /// Replaces the tables, and invalidates all that was cached from the old ones.
    pub(super) fn set_tables(&mut self, tables: Arc<Tables>) {
        self.tables = tables;
        self.generation += 1;
        self.routes.clear();
        self.deliveries.clear();
        self.stations = Stations::default();
    }

    /// Forwards the restored packets that no longer have to wait for their links' routes.
    #[inline]
    pub(super) fn release_held(&mut self, now: Time) {
        self.deliveries.release_held(now, &self.tables, &mut self.routes, &mut self.egress);
    }
}
