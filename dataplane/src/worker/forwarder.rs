//! The state that every stage of one worker uses.

use std::sync::Arc;

use slimwire_codecs::Time;

use super::deliver::DeliveryCache;
use super::egress::Egress;
use crate::routing::Tables;
use crate::routing::cache::RouteCache;

pub(super) struct Forwarder {
    pub(super) tables: Arc<Tables>,
    /// Counts the replacements of `tables`. A result that is cached elsewhere is valid for one generation.
    pub(super) generation: u64,
    pub(super) routes: RouteCache,
    pub(super) deliveries: DeliveryCache,
    pub(super) egress: Egress,
}

impl Forwarder {
    pub(super) fn new(egress: Egress) -> Self {
        let (tables, routes, deliveries) = Default::default();
        Self { tables, generation: 0, routes, deliveries, egress }
    }

    /// Replaces the tables, and invalidates all that was cached from the old ones.
    pub(super) fn set_tables(&mut self, tables: Arc<Tables>) {
        self.tables = tables;
        self.generation += 1;
        self.routes.clear();
        self.deliveries.clear();
    }

    /// Forwards the restored packets that no longer have to wait for their links' routes.
    #[inline]
    pub(super) fn release_held(&mut self, now: Time) {
        self.deliveries.release_held(now, &self.tables, &mut self.routes, &mut self.egress);
    }
}
