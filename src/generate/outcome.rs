//! The result of one run, as a table or as JSON.

use std::fmt::{self, Display};
use std::io::{self, Write};
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use slimwire_traffic::check::Report;

use super::source::Sent;
use super::stamp::Coverage;
use crate::table::Table;
use crate::units::{bit_rate, count, counted, micros};

#[derive(Clone, Copy, Serialize)]
pub(super) struct Outcome {
    seconds: f64,
    pub(super) packets_per_second: f64,
    pub(super) bits_per_second: f64,
    /// Whether the generator could not keep the pace that was asked.
    pub(super) generator_limited: bool,
    /// `None` without a sink, when nothing but `sent` is known.
    checked: Option<Coverage>,
    #[serde(flatten)]
    findings: Findings,
}

#[derive(Clone, Copy, Serialize)]
#[serde(untagged)]
enum Findings {
    Checked(Report),
    Unchecked { sent: u64 },
}

impl Outcome {
    pub(super) fn new(sent: Sent, duration: Duration, checked: Option<(Coverage, Report)>) -> Self {
        let seconds = duration.as_secs_f64();
        Self {
            seconds,
            packets_per_second: sent.packets as f64 / seconds,
            bits_per_second: 8.0 * sent.bytes as f64 / seconds,
            generator_limited: sent.fell_behind,
            checked: checked.map(|(coverage, _)| coverage),
            findings: checked
                .map_or(Findings::Unchecked { sent: sent.packets }, |(_, report)| Findings::Checked(report)),
        }
    }

    /// Without a sink, it has only the number sent.
    pub(super) fn report(&self) -> Report {
        match self.findings {
            Findings::Checked(report) => report,
            Findings::Unchecked { sent } => Report { sent, ..Report::default() },
        }
    }

    pub(super) fn rate(&self) -> String {
        format!(
            "{} a second, {}",
            counted(self.packets_per_second.round() as u64, "packet"),
            bit_rate(self.bits_per_second)
        )
    }
}

impl Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let report = self.report();
        writeln!(f, "Sent {} in {} s: {}.", counted(report.sent, "packet"), self.seconds, self.rate())?;
        if self.generator_limited {
            writeln!(f, "The generator could not keep the pace that was asked.")?;
        }
        match self.checked {
            None => return Ok(()),
            Some(Coverage::Payload) => writeln!(f, "The sink checked the payloads.\n")?,
            Some(Coverage::Packet) => writeln!(f, "The sink checked the headers and payloads.\n")?,
        }
        let mut packets = Table::new([">arrived", ">lost", ">wrong", ">repeated", ">reordered"]);
        packets
            .row([report.arrived, report.lost, report.wrong, report.repeated, report.reordered].map(count));
        write!(f, "{packets}")?;
        let Some(delay) = report.delay_us else { return Ok(()) };
        let mut delays = Table::new([">least delay", ">median", ">90%", ">99%", ">99.9%", ">most"]);
        delays.row([delay.min, delay.p50, delay.p90, delay.p99, delay.p999, delay.max].map(micros));
        write!(f, "\n{delays}")
    }
}

/// JSON takes one line, so that a sink's output is one result a line.
pub(super) fn print(result: &(impl Display + Serialize), json: bool) -> Result<()> {
    let text = if json { serde_json::to_string(result)? } else { result.to_string() };
    Ok(writeln!(io::stdout(), "{text}")?)
}
