//! Applies the kernel's route events to a [`RouteTable`], as the kernel applied them to its own.

use std::sync::Arc;

use foldhash::HashSet;
use ipnet::IpNet;
use netlink_packet_core::{NLM_F_APPEND, NLM_F_EXCL, NLM_F_REPLACE};

use super::route_table::{Route, RouteTable, Routes, Target};

/// `RTPROT_RA`. IPv6 never merges a route from a router advertisement into an ECMP route.
pub(super) const ROUTER_ADVERTISEMENT: u8 = 9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Edit {
    /// The first route with its metric.
    Add,
    /// After the other routes with the same metric.
    Append,
    /// Before them. IPv6 appends all the same.
    Prepend,
    Replace,
    Delete,
}

impl Edit {
    /// By the flags of an `RTM_NEWROUTE` event.
    pub(super) fn of_new_route(flags: u16) -> Self {
        match flags {
            _ if flags & NLM_F_REPLACE != 0 => Self::Replace,
            _ if flags & NLM_F_EXCL != 0 => Self::Add,
            _ if flags & NLM_F_APPEND != 0 => Self::Append,
            _ => Self::Prepend,
        }
    }
}

/// Edits tables, and keeps one copy of each distinct list of routes.
#[derive(Default)]
pub(super) struct Editor {
    lists: HashSet<Routes>,
}

impl Editor {
    /// Returns whether the table changed.
    pub(super) fn edit(&mut self, table: &mut RouteTable, prefix: IpNet, edit: Edit, route: Route) -> bool {
        let mut routes = table.get(prefix).map(|routes| routes.to_vec()).unwrap_or_default();
        apply(&mut routes, prefix.addr().is_ipv6(), edit, route);
        self.store(table, prefix, routes)
    }

    /// Removes the routes that the kernel removes without an event, and returns their prefixes.
    pub(super) fn purge(
        &mut self,
        table: &mut RouteTable,
        ipv4_only: bool,
        is_gone: impl Fn(&Route) -> bool,
    ) -> Vec<IpNet> {
        if !self.routes().any(&is_gone) {
            return Vec::new();
        }
        let affected = table.iter().filter(|(prefix, routes)| {
            (!ipv4_only || prefix.addr().is_ipv4()) && routes.iter().any(&is_gone)
        });
        let prefixes: Vec<_> = affected.map(|(prefix, _)| prefix).collect();
        for &prefix in &prefixes {
            let routes = table.get(prefix).into_iter().flat_map(|routes| routes.iter());
            let rest = routes.filter(|route| !is_gone(route)).cloned().collect();
            self.store(table, prefix, rest);
        }
        prefixes
    }

    /// Each distinct route that some table has.
    pub(super) fn routes(&self) -> impl Iterator<Item = &Route> {
        self.lists.iter().filter(|list| Arc::strong_count(list) > 1).flat_map(|list| list.iter())
    }

    /// Frees the lists that no table has any more.
    pub(super) fn collect_garbage(&mut self) {
        self.lists.retain(|list| Arc::strong_count(list) > 1);
    }

    fn store(&mut self, table: &mut RouteTable, prefix: IpNet, routes: Vec<Route>) -> bool {
        if table.get(prefix).map_or(&[][..], |old| old.as_slice()) == routes {
            return false;
        }
        let shared = (!routes.is_empty()).then(|| {
            self.lists.get(&routes).cloned().unwrap_or_else(|| {
                let list = Arc::new(routes);
                self.lists.insert(list.clone());
                list
            })
        });
        table.set(prefix, shared);
        true
    }
}

/// Whether two of a prefix's routes have the same metric, so that only their order decides between them.
pub(super) fn has_tie(table: &RouteTable, prefix: IpNet) -> bool {
    table.get(prefix).is_some_and(|routes| routes.windows(2).any(|pair| rank(&pair[0]) == rank(&pair[1])))
}

/// Routes with a selector come first, so that the fast path leaves their prefix to the kernel.
fn rank(route: &Route) -> impl Ord + use<> {
    (route.selector.is_none(), route.selector, route.metric)
}

/// IPv6 merges such routes into one ECMP route if their metrics are equal, and deletes their next hops one by one.
fn can_merge(route: &Route) -> bool {
    let hops = route.target.next_hops();
    route.protocol != ROUTER_ADVERTISEMENT && !hops.is_empty() && hops.iter().all(|hop| hop.gateway.is_some())
}

/// Applying an event twice is harmless, since the events that came during a dump are still read after it.
fn apply(routes: &mut Vec<Route>, is_ipv6: bool, edit: Edit, route: Route) {
    let start = routes.partition_point(|other| rank(other) < rank(&route));
    let end = routes.partition_point(|other| rank(other) <= rank(&route));
    let find = |test: &dyn Fn(&Route) -> bool| routes[start..end].iter().position(test).map(|at| start + at);
    let same = find(&|other| other.target == route.target && other.protocol == route.protocol);
    let same_sort = find(&|other| is_ipv6 && can_merge(other) == can_merge(&route));
    match (edit, same_sort.filter(|_| can_merge(&route))) {
        (Edit::Replace, _) if start < end => routes[same_sort.unwrap_or(start)] = route,
        (_, Some(ecmp)) => {
            let Target::Via(hops) = &mut routes[ecmp].target else { return };
            let named = route.target.next_hops();
            hops.retain(|hop| {
                !named.iter().any(|it| (it.interface, it.gateway) == (hop.interface, hop.gateway))
            });
            hops.extend(named.iter().filter(|_| edit != Edit::Delete));
            hops.sort_unstable();
            if hops.is_empty() {
                routes.remove(ecmp);
            }
        }
        (Edit::Delete, None) => drop(same.map(|at| routes.remove(at))),
        _ if same.is_some_and(|at| routes[at] == route) => {}
        (Edit::Add, None) if start < end => routes[start] = route,
        (Edit::Prepend, None) if !is_ipv6 => routes.insert(start, route),
        _ => routes.insert(end, route),
    }
}
