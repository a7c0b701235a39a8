//! The search for the highest rate without loss (RFC 2544 §26.1).

use std::fmt::{self, Display};

use anyhow::Result;
use serde::Serialize;

use super::outcome::Outcome;
use super::source::Pace;
use crate::table::Table;
use crate::units::{bit_rate, count};

/// The search ends when the best rate and the lowest that failed are within this share of each other.
const PRECISION: f64 = 0.02;
const MAX_TRIALS: usize = 20;

#[derive(Serialize)]
pub(super) struct Search {
    /// The fastest trial in which every packet arrived intact.
    pub(super) highest: Option<Outcome>,
    /// Whether no trial lost anything, so that the path may well carry more.
    at_ceiling: bool,
    trials: Vec<Outcome>,
}

/// Tries `ceiling`, or else all that the generator can send, and then halves the interval.
pub(super) fn find_rate(
    ceiling: Option<Pace>,
    mut trial: impl FnMut(Pace) -> Result<Outcome>,
) -> Result<Search> {
    let mut search = Search { highest: None, at_ceiling: true, trials: Vec::new() };
    let (mut pace, mut low, mut high) = (ceiling.unwrap_or(Pace::Max), 0.0, None);
    while search.trials.len() < MAX_TRIALS {
        let outcome = trial(pace)?;
        let (report, rate) = (outcome.report(), outcome.packets_per_second);
        search.trials.push(outcome);
        eprintln!("trial {}: {}, {} lost", search.trials.len(), outcome.rate(), count(report.lost));

        let tried = if let Pace::PacketsPerSecond(asked) = pace
            && high.is_some()
        {
            asked
        } else {
            rate
        };
        if report.sent == 0 || report.lost + report.wrong > 0 {
            (high, search.at_ceiling) = (Some(tried), false);
        } else {
            low = tried;
            search.highest = search.highest.filter(|best| best.packets_per_second > rate).or(Some(outcome));
        }
        match high {
            Some(high) if high - low > (high * PRECISION).max(1.0) => {
                pace = Pace::PacketsPerSecond(high.midpoint(low))
            }
            _ => break,
        }
    }
    Ok(search)
}

impl Display for Search {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut table = Table::new([">packets a second", ">rate", ">sent", ">lost", ">wrong"]);
        for trial in &self.trials {
            let report = trial.report();
            let rates = [count(trial.packets_per_second.round() as u64), bit_rate(trial.bits_per_second)];
            table.row(rates.into_iter().chain([report.sent, report.lost, report.wrong].map(count)));
        }
        write!(f, "{table}")?;
        let Some(highest) = &self.highest else { return Ok(()) };
        writeln!(f, "\nThe highest rate without loss is {}.", highest.rate())?;
        if self.at_ceiling {
            writeln!(f, "That is all that was sent: the path may carry more.")?;
        }
        write!(f, "\n{highest}")
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use slimwire_traffic::check::Report;

    use super::super::source::Sent;
    use super::super::stamp::Coverage;
    use super::*;

    /// Searches a path that carries `capacity` packets a second, with a generator that makes a million.
    fn search(ceiling: Option<Pace>, capacity: u64) -> Search {
        let trial = |pace| {
            let sent = if let Pace::PacketsPerSecond(rate) = pace { rate as u64 } else { 1_000_000 };
            let report = Report { sent, lost: sent.saturating_sub(capacity), ..Report::default() };
            let sent = Sent { packets: sent, ..Sent::default() };
            Ok(Outcome::new(sent, Duration::from_secs(1), Some((Coverage::Payload, report))))
        };
        find_rate(ceiling, trial).unwrap()
    }

    #[test]
    fn closes_in_from_below() {
        for capacity in [300, 41_000, 999_000] {
            let found = search(None, capacity).highest.unwrap().packets_per_second / capacity as f64;
            assert!((1.0 - PRECISION..=1.0).contains(&found), "{capacity}: {found}");
        }
    }

    #[test]
    fn stops_at_a_ceiling_that_loses_nothing() {
        let search = search(Some(Pace::PacketsPerSecond(5000.0)), 41_000);
        assert!(search.at_ceiling && search.trials.len() == 1);
    }

    #[test]
    fn gives_up_on_a_dead_path() {
        assert!(search(None, 0).highest.is_none());
    }
}
