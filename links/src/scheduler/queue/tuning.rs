//! A queue's parameters, derived from the line's rate and round trip.

use std::time::Duration;

use crate::{DEFAULT_PRIORITY_SHARE, DropReason};

/// CoDel's defaults (RFC 8289 §4.2 and §4.3), used here as lower bounds.
const MIN_TARGET: Duration = Duration::from_millis(5);
const MIN_INTERVAL: Duration = Duration::from_millis(100);
/// Assumed where the round trip is not measured. Too low a guess would cost throughput on a satellite link.
const ASSUMED_ROUND_TRIP: Duration = Duration::from_millis(300);
const MAX_ROUND_TRIP: Duration = Duration::from_secs(3);
const MIN_LIMIT: usize = 64 << 10;
const MAX_LIMIT: usize = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Tuning {
    /// The standing delay that CoDel allows a flow of the default or lower-effort class.
    pub target: Duration,
    /// The same for a flow of the priority class.
    pub priority_target: Duration,
    /// How long the delay must stay above the target before CoDel drops or marks a packet.
    pub interval: Duration,
    /// The most bytes that may wait, counting each packet's bookkeeping.
    pub limit: usize,
    /// A packet that has waited longer than this is dropped, whatever CoDel says.
    pub max_wait: Duration,
    pub priority_share: f32,
    /// How a drop at the limit is counted.
    pub overflow: DropReason,
    /// How a drop for delay is counted.
    pub overdue: DropReason,
}

impl Tuning {
    /// For a line whose round trip is not measured.
    pub fn for_line(bits_per_second: u64, mtu: usize) -> Self {
        Self::new(bits_per_second, mtu, None)
    }

    pub(crate) fn new(bits_per_second: u64, mtu: usize, round_trip: Option<Duration>) -> Self {
        let bytes_per_second = bits_per_second.max(1) as f64 / 8.0;
        let round_trip = round_trip.unwrap_or(ASSUMED_ROUND_TRIP).min(MAX_ROUND_TRIP);
        // RFC 8290 §5.2.2: the target must exceed the time that one full packet takes.
        let floor = MIN_TARGET.max(Duration::from_secs_f64(1.5 * mtu as f64 / bytes_per_second));
        // CUBIC cuts its window to 0.7 at a loss. The line stays full only if the queue then holds
        // 0.3 / 0.7 of a round trip. With a queue for each flow, only that flow feels the delay.
        let target = floor.max(round_trip * 3 / 7);
        // A sender learns of a drop after one round trip through the queue, and takes another to slow down. A
        // second drop in that time would cut its window twice.
        let interval = MIN_INTERVAL.max(2 * (round_trip + target)).max(4 * target);
        Self {
            target,
            priority_target: floor,
            interval,
            limit: ((2.0 * interval.as_secs_f64() * bytes_per_second) as usize).clamp(MIN_LIMIT, MAX_LIMIT),
            max_wait: Duration::from_secs(1).max(2 * interval),
            priority_share: DEFAULT_PRIORITY_SHARE,
            overflow: DropReason::QueueFull,
            overdue: DropReason::QueueTimeout,
        }
    }
}
