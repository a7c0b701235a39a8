//! Follows simple changes of routes one by one, since a full table takes seconds to list.
//!
//! Only a prefix with a single route is edited. Anything else is left to a fresh listing. Events that came
//! during a listing are still read after it, so each edit must be harmless if the listing had it already.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use ipnet::IpNet;
use netlink_packet_core::{NLM_F_EXCL, NLM_F_REPLACE};

use super::own_routes::OwnRoutes;
use super::parse::ParsedRoute;
use super::{PrefixMap, Route};

pub(crate) struct RouteEvent {
    pub(super) verb: Verb,
    pub(super) route: ParsedRoute,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verb {
    Add,
    /// Beside another of the same rank.
    Append,
    Replace,
    Delete,
}

impl Verb {
    /// By the flags of the kernel's word of a new route.
    pub(super) fn of_new(flags: u16) -> Self {
        match flags {
            _ if flags & NLM_F_REPLACE != 0 => Self::Replace,
            _ if flags & NLM_F_EXCL != 0 => Self::Add,
            _ => Self::Append,
        }
    }
}

/// The rank and the author of a route, which tell it from others for its prefix.
type Identity = ((bool, u32), u8);

/// For each prefix of the mirror, its only route, or `None` if it has several.
#[derive(Default)]
pub(crate) struct SoleRoutes(HashMap<IpNet, Option<Identity>>);

fn identity(route: &ParsedRoute) -> Option<Identity> {
    (!route.is_several).then_some((route.rank, route.protocol))
}

impl SoleRoutes {
    /// Takes a route of a listing.
    pub(super) fn note(&mut self, route: &ParsedRoute) {
        self.0.entry(route.prefix).and_modify(|sole| *sole = None).or_insert(identity(route));
    }

    /// Edits `routes`, and says whether any changed. `None` means that they must be listed afresh.
    pub(crate) fn edit(
        &mut self,
        routes: &mut Arc<PrefixMap<Route>>,
        own_routes: &OwnRoutes,
        events: &[RouteEvent],
    ) -> Option<bool> {
        let (mut has_changed, mut replaced) = (false, HashSet::default());
        for RouteEvent { verb, route: parsed } in events {
            let (prefix, is_installed) = (parsed.prefix, own_routes.has(parsed.prefix));
            if own_routes.is_ours(parsed.route) {
                // Our own doing, unless we believe that a deleted route is there.
                (*verb != Verb::Delete || !is_installed).then_some(())?;
                continue;
            }
            let identity = identity(parsed).filter(|_| !is_installed && *verb != Verb::Append)?;
            let known = self.0.get(&prefix);
            let is_same = routes.get(&prefix) == Some(&parsed.route);
            match verb {
                _ if known.is_some_and(|known| *known != Some(identity)) => return None,
                Verb::Delete if known.is_none() => continue,
                // What was replaced may have been a twin that the listing came too late for.
                Verb::Delete if !is_same || replaced.contains(&prefix) => return None,
                Verb::Delete => {
                    self.0.remove(&prefix);
                    Arc::make_mut(routes).remove(&prefix);
                }
                _ => {
                    replaced.extend((*verb == Verb::Replace).then_some(prefix));
                    self.0.insert(prefix, Some(identity));
                    Arc::make_mut(routes).insert(prefix, parsed.route);
                }
            }
            has_changed = true;
        }
        Some(has_changed)
    }
}
