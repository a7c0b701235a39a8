//! The downward routes that DAOs have advertised (RFC 6550 §9).

use std::collections::BTreeMap;
use std::net::Ipv6Addr;

use arrayvec::ArrayVec;
use ipnet::Ipv6Net;
use slimwire_codecs::Time;
use slimwire_codecs::lowpan::mac::Address;

use super::sequence::Sequence;
use crate::DropReason;
use crate::radio::table::{LastHeard, Lease, Leased, Table};

const MAX_ROUTES: usize = 1 << 17;
/// The routes through one neighbour of the root, which are those of its whole sub-DODAG.
const MAX_PER_NEIGHBOR: u32 = 1 << 12;
/// In non-storing mode, the routes that one node advertises besides that to its own address.
const MAX_PER_ADVERTISER: u32 = 64;
/// The most hops in a source route.
const MAX_HOPS: usize = 64;

/// The routers from a neighbour of the root down to a destination.
pub(super) type Hops = ArrayVec<Ipv6Addr, MAX_HOPS>;

/// An address or a prefix. Addresses sort by the MAC address that they derive from, as the list of nodes does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Target {
    /// `None` for a prefix.
    pub node: Option<Address>,
    pub prefix: Ipv6Net,
}

impl Target {
    pub(crate) const FIRST: Self = Self { node: None, prefix: Ipv6Net::new_assert(Ipv6Addr::UNSPECIFIED, 0) };
}

impl From<Ipv6Net> for Target {
    fn from(prefix: Ipv6Net) -> Self {
        Self { node: (prefix.prefix_len() == 128).then(|| Address::of(prefix.addr())), prefix }
    }
}

impl From<Ipv6Addr> for Target {
    fn from(address: Ipv6Addr) -> Self {
        Ipv6Net::from(address).into()
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Route {
    /// The neighbour that delivered the DAO. In storing mode it is the next hop.
    pub via: Address,
    /// In non-storing mode, the target's parent.
    pub parent: Option<Ipv6Addr>,
    /// In non-storing mode, the node that sent the DAO, unless that is the target itself.
    pub advertiser: Option<Ipv6Addr>,
    pub is_external: bool,
    pub path_sequence: Sequence,
    pub updated: Time,
    pub expires: Time,
    pub observed: Observed,
}

/// What the packets from a target have shown.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Observed {
    pub last_heard: LastHeard,
    /// The distance, judged by the hop limit.
    pub hops: Option<u8>,
    pub sends_rpl_option: bool,
}

impl Leased for Route {
    fn lease(&self) -> Lease {
        Lease { expires: self.expires, registered_until: self.expires }
    }
}

/// Whose share of the table a route counts against.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Share {
    Neighbor(Address),
    Advertiser(Ipv6Addr),
}

#[derive(Default)]
struct Shares(BTreeMap<Share, u32>);

impl Shares {
    fn of(route: &Route) -> impl Iterator<Item = (Share, u32)> + use<> {
        let advertiser = route.advertiser.map(|node| (Share::Advertiser(node), MAX_PER_ADVERTISER));
        advertiser.into_iter().chain([(Share::Neighbor(route.via), MAX_PER_NEIGHBOR)])
    }

    fn have_room(&self, new: &Route, replaced: Option<&Route>) -> bool {
        let is_freed = |share| replaced.is_some_and(|old| Self::of(old).any(|(other, _)| other == share));
        Self::of(new)
            .all(|(share, limit)| self.0.get(&share).is_none_or(|&used| used < limit) || is_freed(share))
    }

    fn take(&mut self, route: &Route) {
        Self::of(route).for_each(|(share, _)| *self.0.entry(share).or_default() += 1);
    }

    fn release(&mut self, route: &Route) {
        for (share, _) in Self::of(route) {
            match self.0.get_mut(&share) {
                Some(used @ 2..) => *used -= 1,
                _ => _ = self.0.remove(&share),
            }
        }
    }
}

pub(crate) struct Routes {
    table: Table<Target, Route>,
    shares: Shares,
    /// Bit `n` is set if a prefix of length `n` has ever been inserted.
    prefix_lens: u128,
}

impl Default for Routes {
    fn default() -> Self {
        Self { table: Table::new(MAX_ROUTES), shares: Shares::default(), prefix_lens: 0 }
    }
}

impl Routes {
    pub(crate) fn len(&self) -> usize {
        self.table.len()
    }

    pub(crate) fn get(&self, now: Time, target: impl Into<Target>) -> Option<&Route> {
        self.table.get(now, target.into())
    }

    pub(super) fn observed(&mut self, now: Time, address: Ipv6Addr) -> Option<&mut Observed> {
        self.table.get_mut(now, address.into()).map(|route| &mut route.observed)
    }

    pub(crate) fn starting_at(&self, now: Time, first: Target) -> impl Iterator<Item = (Target, &Route)> {
        self.table.starting_at(now, first)
    }

    /// The longest match.
    pub(crate) fn look_up(&self, now: Time, address: Ipv6Addr) -> Option<(Target, &Route)> {
        let shorter = (0..128).rev().filter(|len| self.prefix_lens >> len & 1 != 0);
        let mut targets =
            [128].into_iter().chain(shorter).map(|len| Ipv6Net::new_assert(address, len).trunc());
        targets.find_map(|target| Some((target.into(), self.get(now, target)?)))
    }

    /// Adds or replaces a route, unless the table or one of the route's shares is full.
    pub(crate) fn insert(&mut self, now: Time, target: Target, route: Route) -> Result<(), DropReason> {
        if !self.shares.have_room(&route, self.get(now, target)) {
            return Err(DropReason::RouteTableFull);
        }
        self.remove(target);
        if !self.table.insert(now, target, route, |_, expired| self.shares.release(&expired)) {
            return Err(DropReason::RouteTableFull);
        }
        self.shares.take(&route);
        self.prefix_lens |= 1_u128.unbounded_shl(target.prefix.prefix_len().into());
        Ok(())
    }

    pub(crate) fn remove(&mut self, target: Target) {
        self.table.remove(target).inspect(|route| self.shares.release(route));
    }

    pub(crate) fn sweep(&mut self, now: Time) {
        self.table.sweep(now, |_, expired| self.shares.release(&expired));
    }

    /// In non-storing mode, follows parents up to the root. Returns the routers above the route's target, and the
    /// route of the topmost, which is a neighbour of the root.
    pub(crate) fn ancestors<'a>(
        &'a self,
        now: Time,
        mut route: &'a Route,
        is_root: impl Fn(Ipv6Addr) -> bool,
    ) -> Result<(Hops, &'a Route), DropReason> {
        let mut hops = Hops::new();
        while let Some(parent) = route.parent.filter(|&parent| !is_root(parent)) {
            if hops.contains(&parent) {
                return Err(DropReason::RoutingLoop);
            }
            hops.try_push(parent).map_err(|_| DropReason::RouteTooLong)?;
            route = self.look_up(now, parent).ok_or(DropReason::UnknownNode)?.1;
        }
        hops.reverse();
        Ok((hops, route))
    }
}
