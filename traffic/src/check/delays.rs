use std::time::Duration;

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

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
    /// Adds one delay.
    #[inline]
    pub fn record(&mut self, delay: Duration) {
        self.0.saturating_record(delay.as_nanos() as u64);
    }

    /// `None` until a delay has been added.
    pub fn percentiles(&self) -> Option<Percentiles> {
        let [min, p50, p90, p99, p999, max] = [0.0, 0.5, 0.9, 0.99, 0.999, 1.0]
            .map(|quantile| self.0.value_at_quantile(quantile) as f64 / 1000.0);
        (!self.0.is_empty()).then_some(Percentiles { min, p50, p90, p99, p999, max })
    }
}
