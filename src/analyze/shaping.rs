//! What a `rate` would do to the recorded packets: how many wait, for how long, and how many are dropped.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;
use slimwire_links::Totals;

use super::verdict::Fact;
use crate::units::{bit_rate, count, counted};

/// Both directions together, each of which is shaped to the rate.
#[derive(Serialize)]
pub(super) struct ShapedReport {
    bits_per_second: u64,
    /// The packets that crossed.
    packets: u64,
    /// Only the classes whose packets had to wait.
    queues: BTreeMap<&'static str, QueueReport>,
}

#[derive(Default, Serialize)]
struct QueueReport {
    /// The packets that waited and were then sent.
    packets: u64,
    #[serde(skip)]
    delay: Duration,
    mean_delay_ms: f64,
    drops: u64,
    marks: u64,
}

impl ShapedReport {
    pub(super) fn new(bits_per_second: u64, ends: &[Totals]) -> Self {
        let mut queues = BTreeMap::<_, QueueReport>::new();
        for (class, totals) in ends.iter().flat_map(|end| &end.classes) {
            let queue = queues.entry(class.into()).or_default();
            queue.packets += totals.packets;
            queue.delay += totals.delay;
            queue.drops += totals.drops;
            queue.marks += totals.marks;
            queue.mean_delay_ms = (queue.delay.as_micros() / u128::from(queue.packets.max(1))) as f64 / 1e3;
        }
        queues.retain(|_, queue| queue.packets + queue.drops > 0);
        Self { bits_per_second, packets: ends.iter().map(|end| end.tx.packets).sum(), queues }
    }

    pub(super) fn fact(&self) -> Fact {
        let describe = |(class, queue): (&&str, &QueueReport)| {
            format!(
                "In the {} class, {} waited {:.1} ms on average, with {} dropped and {} marked.",
                class.replace('_', "-"),
                counted(queue.packets, "packet"),
                queue.mean_delay_ms,
                count(queue.drops),
                count(queue.marks)
            )
        };
        let mut sentences: Vec<_> = self.queues.iter().map(describe).collect();
        if sentences.is_empty() {
            sentences.push("No packet had to wait.".to_owned());
        } else if self.queues.values().any(|queue| queue.drops + queue.marks > 0) {
            sentences.push("Live TCP would slow down, and lose less than a recording does.".to_owned());
        }
        (format!("Shaped to {}", bit_rate(self.bits_per_second as f64)), sentences.join(" "))
    }
}
