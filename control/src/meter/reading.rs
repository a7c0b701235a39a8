//! One link's latest counters, and how they have changed.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use slimwire_dataplane::{Direction, LinkStatus, Totals, Traffic};

use crate::view::usage::Volumes;

/// Rates are averaged over this many samples.
const RATE_SAMPLES: usize = 3;
/// A sample that follows another this closely is not kept for the rates.
const MIN_SAMPLE_GAP: Duration = Duration::from_millis(500);
/// The counters are copied this often, and the recent period starts at the last copy but one.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(30);

pub(crate) struct Reading {
    pub(crate) status: LinkStatus,
    /// The times and the [`comparable`] traffic of the last few samples. It is never empty.
    samples: VecDeque<(Instant, [Traffic; 2])>,
    checkpoints: [Totals; 2],
    last_checkpoint: Instant,
}

/// What a link has counted in the last 30 to 60 seconds.
#[derive(Clone, Copy)]
pub(crate) struct Recent<'a> {
    pub(crate) now: &'a Totals,
    pub(crate) before: &'a Totals,
}

impl Reading {
    /// The reading of a link before it had counted anything.
    pub(super) fn new(link: &LinkStatus, now: Instant) -> Self {
        Self {
            status: LinkStatus { totals: Totals::default(), ..link.clone() },
            samples: [(now, comparable(&link.totals))].into(),
            checkpoints: Default::default(),
            last_checkpoint: now,
        }
    }

    /// Takes a new sample, and returns the traffic since the last.
    pub(super) fn update(&mut self, link: LinkStatus, now: Instant) -> Volumes {
        let added = Volumes::of(&link.totals).since(Volumes::of(&self.status.totals));
        if self.samples.back().is_some_and(|&(time, _)| now - time >= MIN_SAMPLE_GAP) {
            if self.samples.len() == RATE_SAMPLES {
                self.samples.pop_front();
            }
            self.samples.push_back((now, comparable(&link.totals)));
        }
        if now - self.last_checkpoint >= CHECKPOINT_INTERVAL {
            self.checkpoints[0] = std::mem::replace(&mut self.checkpoints[1], link.totals.clone());
            self.last_checkpoint = now;
        }
        self.status = link;
        added
    }

    /// The traffic of the last few seconds, and the length of that time.
    pub(crate) fn latest(&self, direction: Direction) -> (Traffic, Duration) {
        let ((start, before), (end, after)) = (self.samples[0], self.samples[self.samples.len() - 1]);
        (since(after[direction as usize], before[direction as usize]), end - start)
    }

    pub(crate) fn recent(&self) -> Recent<'_> {
        Recent { now: &self.status.totals, before: &self.checkpoints[0] }
    }
}

impl Recent<'_> {
    /// How much a count has grown.
    pub(crate) fn count(self, of: impl Fn(&Totals) -> Option<u64>) -> u64 {
        of(self.now).unwrap_or(0).saturating_sub(of(self.before).unwrap_or(0))
    }

    pub(crate) fn traffic(self, of: impl Fn(&Totals) -> Option<Traffic>) -> Traffic {
        since(of(self.now).unwrap_or_default(), of(self.before).unwrap_or_default())
    }
}

/// A link's traffic, `tx` and `rx`, as a saving compares it. A radio link's wire bytes include the headers between the
/// router and its gateways, so its figures are the bytes on the air, with and without header compression.
pub(crate) fn comparable(totals: &Totals) -> [Traffic; 2] {
    [Direction::Tx, Direction::Rx].map(|direction| {
        let traffic = totals.traffic(direction);
        let (wire_bytes, plain_bytes) =
            totals.on_the_air(direction).unwrap_or((traffic.wire_bytes, traffic.plain_bytes));
        Traffic { wire_bytes, plain_bytes, ..traffic }
    })
}

fn since(after: Traffic, before: Traffic) -> Traffic {
    Traffic {
        packets: after.packets.saturating_sub(before.packets),
        plain_bytes: after.plain_bytes.saturating_sub(before.plain_bytes),
        wire_bytes: after.wire_bytes.saturating_sub(before.wire_bytes),
    }
}
