//! Usage for billing, as the API reports it.

use std::ops::AddAssign;

use serde::{Deserialize, Serialize};
use slimwire_dataplane::Totals;
use utoipa::ToSchema;

/// What crossed a link in one direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Volume {
    /// Plain packets.
    pub packets: u64,
    /// Their IP bytes.
    pub plain_bytes: u64,
    /// Every byte on the wire from the outer IP header on, with framing, feedback and keepalives.
    pub wire_bytes: u64,
}

/// What crossed a link in each direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Volumes {
    /// To the far end.
    pub tx: Volume,
    /// From the far end.
    pub rx: Volume,
}

/// A link's usage on this hub, oldest first. A period without traffic is left out.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct LinkUsage {
    pub months: Vec<MonthUsage>,
    /// The last 400 days.
    pub days: Vec<DayUsage>,
}

/// A link's usage in one calendar month, by UTC.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct MonthUsage {
    #[schema(example = "2026-12")]
    pub month: String,
    #[serde(flatten)]
    pub volumes: Volumes,
}

/// A link's usage on one day, by UTC.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct DayUsage {
    #[schema(example = "2026-12-24")]
    pub day: String,
    #[serde(flatten)]
    pub volumes: Volumes,
}

/// The usage of all links in one month, in the order of their names. It includes links that have been deleted.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Statement {
    #[schema(example = "2026-12")]
    pub month: String,
    pub links: Vec<StatementLine>,
}

/// One link's usage in a month.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct StatementLine {
    pub name: String,
    /// The link's present description, if it still exists and has one.
    pub description: Option<String>,
    #[serde(flatten)]
    pub volumes: Volumes,
}

impl Volumes {
    pub(crate) fn of(totals: &Totals) -> Self {
        let [tx, rx] = [totals.tx, totals.rx].map(|it| Volume {
            packets: it.packets,
            plain_bytes: it.plain_bytes,
            wire_bytes: it.wire_bytes,
        });
        Self { tx, rx }
    }

    /// The packets, plain bytes and wire bytes of `tx`, then those of `rx`.
    pub fn to_array(self) -> [u64; 6] {
        let Self { tx, rx } = self;
        [tx.packets, tx.plain_bytes, tx.wire_bytes, rx.packets, rx.plain_bytes, rx.wire_bytes]
    }

    pub(crate) fn from_array(counts: [u64; 6]) -> Self {
        let volume = |at: usize| Volume {
            packets: counts[at],
            plain_bytes: counts[at + 1],
            wire_bytes: counts[at + 2],
        };
        Self { tx: volume(0), rx: volume(3) }
    }

    pub(crate) fn since(self, earlier: Self) -> Self {
        self.combine(earlier, u64::saturating_sub)
    }

    fn combine(self, other: Self, operation: fn(u64, u64) -> u64) -> Self {
        let (own, other) = (self.to_array(), other.to_array());
        Self::from_array(std::array::from_fn(|at| operation(own[at], other[at])))
    }
}

impl AddAssign for Volumes {
    fn add_assign(&mut self, other: Self) {
        *self = self.combine(other, u64::saturating_add);
    }
}
