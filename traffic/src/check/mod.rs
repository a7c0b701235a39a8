//! Telling whether packets arrived as they were sent.

mod ledger;

use std::time::Duration;

use hdrhistogram::Histogram;
pub use ledger::Ledger;
use serde::{Deserialize, Serialize};

/// What became of the packets that were sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    /// Packets sent.
    pub sent: u64,
    /// Those that arrived intact, each counted once.
    pub arrived: u64,
    /// Those that did not, or have not yet.
    pub lost: u64,
    /// Arrivals that were not what anyone sent.
    pub wrong: u64,
    /// Further copies of a packet that had arrived.
    pub repeated: u64,
    /// Packets that arrived after a later one of their flow.
    pub reordered: u64,
    /// How long the intact ones took, if there were any.
    pub delay_us: Option<Percentiles>,
}

impl Report {
    /// Whether every packet arrived once, intact and in order.
    pub fn is_flawless(&self) -> bool {
        self.lost + self.wrong + self.repeated + self.reordered == 0
    }
}

/// A distribution of delays, in microseconds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Percentiles {
    pub min: f64,
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

/// Delays of up to an hour, to three significant digits, in constant memory.
#[derive(Clone)]
pub struct Delays(Histogram<u64>);

impl Default for Delays {
    fn default() -> Self {
        const HOUR_IN_NANOS: u64 = 3_600_000_000_000;
        Self(Histogram::new_with_max(HOUR_IN_NANOS, 3).expect("the bounds are valid"))
    }
}

impl Delays {
    /// Adds one.
    #[inline]
    pub fn record(&mut self, delay: Duration) {
        self.0.saturating_record(delay.as_nanos() as u64);
    }

    /// `None` until one was added.
    pub fn percentiles(&self) -> Option<Percentiles> {
        let [min, p50, p90, p99, p999, max] = [0.0, 0.5, 0.9, 0.99, 0.999, 1.0]
            .map(|quantile| self.0.value_at_quantile(quantile) as f64 / 1000.0);
        (!self.0.is_empty()).then_some(Percentiles { min, p50, p90, p99, p999, max })
    }
}
