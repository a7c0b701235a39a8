//! The stamped packets of one run, and when each is due.

use std::str::FromStr;
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_control::Rate;
use slimwire_traffic::synthetic::Traffic;

use super::parts::Parts;
use super::stamp::{self, Coverage, Stamp};

/// How fast to send.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Pace {
    /// As the flows themselves would.
    Natural,
    PacketsPerSecond(f64),
    BitsPerSecond(f64),
    /// As fast as the generator can.
    Max,
}

impl FromStr for Pace {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.to_lowercase();
        let Some(packets) = lower.strip_suffix("pps") else {
            return match text.parse::<Rate>() {
                Ok(rate) => Ok(Self::BitsPerSecond(rate.0 as f64)),
                Err(_) if lower == "max" => Ok(Self::Max),
                Err(error) => Err(format!("{error}, or packets a second, as in 50kpps")),
            };
        };
        let scaled = |(suffix, scale): (&str, f64)| {
            Some(packets.strip_suffix(suffix)?.trim().parse::<f64>().ok()? * scale)
        };
        let rate = [("k", 1e3), ("m", 1e6), ("", 1.0)].into_iter().find_map(scaled);
        let usable = rate.filter(|rate| (1.0..=1e9).contains(rate));
        usable.map(Self::PacketsPerSecond).ok_or_else(|| "use 1pps to 1000Mpps".to_owned())
    }
}

/// What a run put on the wire.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Sent {
    pub(super) packets: u64,
    pub(super) bytes: u64,
    /// Whether the generator made fewer packets than the pace asked of it.
    pub(super) fell_behind: bool,
}

/// What is the same for all the stamps of a run.
#[derive(Clone, Copy)]
pub(super) struct Stamping {
    pub(super) run: u16,
    pub(super) coverage: Coverage,
    /// The sink's clock less ours, in nanoseconds.
    pub(super) clock_offset: i64,
}

pub(super) struct Source {
    traffic: Traffic,
    pace: Pace,
    duration: Duration,
    stamping: Stamping,
    /// By source port.
    sequences: Vec<u32>,
    sent: Sent,
}

/// What a [`Source`] has for its sender.
pub(super) enum Next<'a> {
    Packet(&'a [u8]),
    /// Nothing until this long after the start.
    Wait(Duration),
    Done(Sent),
}

impl Source {
    /// A last packet that is late by less than this share of the run was delayed, not crowded out.
    const TOLERANCE: f64 = 0.02;

    pub(super) fn new(traffic: Traffic, pace: Pace, duration: Duration, stamping: Stamping) -> Self {
        Self { traffic, pace, duration, stamping, sequences: vec![0; 1 << u16::BITS], sent: Sent::default() }
    }

    /// `elapsed` is the time since the run began.
    #[inline]
    pub(super) fn next(&mut self, elapsed: Duration) -> Next<'_> {
        let due = self.due(elapsed);
        let is_overtime = elapsed >= self.duration && elapsed >= self.duration.mul_f64(1.0 + Self::TOLERANCE);
        if due >= self.duration || is_overtime {
            return Next::Done(Sent { fell_behind: due < self.duration, ..self.sent });
        }
        if due > elapsed {
            return Next::Wait(due);
        }
        let Some(packet) = self.traffic.next_by(Time::NEVER) else { return Next::Done(self.sent) };
        let Stamping { run, coverage, clock_offset } = self.stamping;
        let flow = Parts::of(packet.bytes).map_or(0, |parts| parts.source_port());
        let sequence = &mut self.sequences[usize::from(flow)];
        let ticks = stamp::ticks(stamp::wall_clock().wrapping_add_signed(clock_offset));
        Stamp { run, flow, sequence: *sequence, ticks }.write(packet.bytes, coverage);
        *sequence = sequence.wrapping_add(1);
        self.sent.packets += 1;
        self.sent.bytes += packet.bytes.len() as u64;
        Next::Packet(packet.bytes)
    }

    fn due(&self, elapsed: Duration) -> Duration {
        let after =
            |amount: u64, per_second: f64| Duration::from_nanos((amount as f64 * 1e9 / per_second) as u64);
        match self.pace {
            Pace::Natural => self.traffic.due().since(Time::ZERO),
            Pace::PacketsPerSecond(rate) => after(self.sent.packets, rate),
            Pace::BitsPerSecond(rate) => after(8 * self.sent.bytes, rate),
            Pace::Max => elapsed,
        }
    }
}

#[cfg(test)]
mod tests {
    use slimwire_traffic::synthetic::{Hosts, Voice};

    use super::*;

    /// Runs ten calls for a second of virtual time, in which each packet takes `cost` to send.
    fn run(pace: Pace, cost: Duration) -> Sent {
        let mut traffic = Traffic::new(1);
        traffic.add(10, Hosts::EXAMPLE, &Voice::default());
        let stamping = Stamping { run: 1, coverage: Coverage::Packet, clock_offset: 0 };
        let (mut source, mut elapsed) =
            (Source::new(traffic, pace, Duration::from_secs(1), stamping), Duration::ZERO);
        loop {
            match source.next(elapsed) {
                Next::Packet(_) => elapsed += cost,
                Next::Wait(until) => elapsed = until,
                Next::Done(sent) => return sent,
            }
        }
    }

    #[test]
    fn keeps_each_pace() {
        let cost = Duration::from_micros(100);
        for (pace, packets) in
            [(None, 500), (Some("1.5kpps"), 1500), (Some("480kbit"), 1000), (Some("max"), 10_000)]
        {
            let sent = run(pace.map_or(Pace::Natural, |pace| pace.parse().unwrap()), cost);
            assert_eq!((sent.packets, sent.fell_behind), (packets, false), "{pace:?}");
        }
    }

    #[test]
    fn stops_on_time_and_says_so_when_it_cannot_keep_up() {
        let sent = run(Pace::PacketsPerSecond(1e6), Duration::from_millis(1));
        assert_eq!((sent.packets, sent.fell_behind), (1020, true));
    }

    #[test]
    fn refuses_a_rate_that_is_none() {
        assert!(["0pps", "-5kpps", "nanpps", "fast", "100"].iter().all(|text| text.parse::<Pace>().is_err()));
    }
}
