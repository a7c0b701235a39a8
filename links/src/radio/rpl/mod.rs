//! The root of an RPL DODAG (RFC 6550). All radios of the link serve the one DODAG.

mod control;
mod forward;
mod headers;
mod message;
mod routes;
mod sequence;
mod trickle;

use std::net::Ipv6Addr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use slimwire_codecs::Time;

use self::message::{ICMP_TYPE, code, option};
pub(super) use self::routes::{Observed, Route, Routes, Target};
pub(super) use self::sequence::Sequence;
use self::trickle::Trickle;
use super::advertised::{PREFIX_PREFERRED_SECONDS, PREFIX_VALID_SECONDS};
use super::builder::IcmpBuilder;
use super::settings::{MIN_RPL_LIFETIME, Mode, Objective, Rpl};

/// The shortest Trickle interval is 2 to this power, in milliseconds.
const DIO_INTERVAL_MIN: u8 = 10;
/// RFC 6550 §17: DEFAULT_DIO_REDUNDANCY_CONSTANT.
const DIO_REDUNDANCY: u8 = 10;
/// The default lifetime, in lifetime units.
const DEFAULT_LIFETIME: u8 = MIN_RPL_LIFETIME.as_secs() as u8;
/// In a local repair a node may move this many hops further from the root.
const MAX_HOPS_INCREASE: u16 = 8;

/// What nodes remember of a DODAG. If any of it changes, they must join anew.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Identity {
    /// The DODAGID, which is the router's address in the first prefix.
    pub id: Ipv6Addr,
    pub instance: u8,
    pub mode: Mode,
    pub objective: Objective,
    /// In seconds.
    lifetime_unit: u16,
}

impl Identity {
    pub(super) fn new(id: Ipv6Addr, Rpl { mode, objective, instance, lifetime, .. }: Rpl) -> Self {
        let lifetime_unit =
            lifetime.as_secs().div_ceil(DEFAULT_LIFETIME.into()).clamp(1, u16::MAX.into()) as u16;
        Self { id, instance, mode, objective, lifetime_unit }
    }

    /// The root's rank, which equals MinHopRankIncrease (§8.2.2.2). MRHOF counts a perfect link as 128.
    fn rank(self) -> u16 {
        match self.objective {
            Objective::Of0 => 256,
            Objective::Mrhof => 128,
        }
    }

    fn lifetime(self, units: u8) -> Duration {
        Duration::from_secs(u64::from(self.lifetime_unit) * u64::from(units))
    }

    /// Nodes give up a parent that is silent for about a lifetime, so the longest interval is at most a quarter of it.
    fn doublings(self) -> u8 {
        (self.lifetime(DEFAULT_LIFETIME).as_millis() / 4).ilog2() as u8 - DIO_INTERVAL_MIN
    }
}

pub(super) struct Dodag {
    pub identity: Identity,
    pub version: Sequence,
    /// The DAO trigger sequence number (DTSN). Raising it asks the nodes to send their DAOs again.
    pub dtsn: Sequence,
    pub routes: Routes,
    trickle: Trickle,
    /// The identification of the last tunnel packet.
    fragment_id: u32,
}

impl Dodag {
    /// Starts a DODAG, which continues the sequence numbers of `before` if there was one.
    pub(super) fn new(
        now: Time,
        identity: Identity,
        before: Option<(Identity, Sequence, Sequence)>,
        seed: u64,
    ) -> Self {
        let (version, dtsn) = match before {
            None => (Sequence::INITIAL, Sequence::INITIAL),
            Some((old, version, dtsn)) => {
                (if old == identity { version } else { version.next() }, dtsn.next())
            }
        };
        let trickle =
            Trickle::new(now, Duration::from_millis(1 << DIO_INTERVAL_MIN), identity.doublings(), seed);
        Self { identity, version, dtsn, routes: Routes::default(), trickle, fragment_id: seed as u32 }
    }

    /// Starts a new version of the DODAG (§8.2.2.1). The routes stay in use until DAOs replace them.
    pub(super) fn repair(&mut self, now: Time) {
        (self.version, self.dtsn) = (self.version.next(), self.dtsn.next());
        self.announce(now);
    }

    /// Has a DIO sent soon.
    pub(super) fn announce(&mut self, now: Time) {
        self.trickle.reset(now);
    }

    pub(super) fn deadline(&self) -> Time {
        self.trickle.deadline()
    }

    /// A DIO with the DODAG configuration and the first prefix (§6.3, §6.7.6, §6.7.10). It fits in one frame.
    fn dio(&self) -> IcmpBuilder {
        const GROUNDED: u8 = 0x80;
        const AUTONOMOUS_WITH_ROUTER_ADDRESS: u8 = 0x60;
        let (identity, rank) = (self.identity, self.identity.rank().to_be_bytes());
        let mut dio = IcmpBuilder::with_code(ICMP_TYPE, code::DIO);
        dio.put(&[identity.instance, self.version.0]).put(&rank);
        dio.put(&[GROUNDED | (identity.mode as u8) << 3, self.dtsn.0, 0, 0]).put(&identity.id.octets());

        dio.put(&[
            option::DODAG_CONFIGURATION,
            14,
            0,
            identity.doublings(),
            DIO_INTERVAL_MIN,
            DIO_REDUNDANCY,
        ]);
        dio.put(&(MAX_HOPS_INCREASE * identity.rank()).to_be_bytes()).put(&rank);
        dio.put(&[0, identity.objective as u8, 0, DEFAULT_LIFETIME])
            .put(&identity.lifetime_unit.to_be_bytes());

        dio.put(&[option::PREFIX_INFORMATION, 30, 64, AUTONOMOUS_WITH_ROUTER_ADDRESS]);
        dio.put(&PREFIX_VALID_SECONDS.to_be_bytes()).put(&PREFIX_PREFERRED_SECONDS.to_be_bytes());
        dio.put(&[0; 4]).put(&identity.id.octets());
        dio
    }
}
