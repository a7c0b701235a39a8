//! Numbers as people read and write them.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

/// A count with its thousands set apart: `12,345`.
pub(crate) fn count(count: u64) -> String {
    indicatif::HumanCount(count).to_string()
}

/// A count and its noun: `1 frame`, `2 frames`.
pub(crate) fn counted(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

/// Counts by reason: `3 not_ip, 2 too_long`.
pub(crate) fn reasons(counts: &BTreeMap<&str, u64>) -> String {
    counts.iter().map(|(reason, &part)| format!("{} {reason}", count(part))).collect::<Vec<_>>().join(", ")
}

/// A total and its parts: `5 (3 not_ip, 2 too_long)`.
pub(crate) fn by_reason(counts: &BTreeMap<&str, u64>) -> String {
    match counts.values().sum() {
        0 => "0".to_owned(),
        total => format!("{} ({})", count(total), reasons(counts)),
    }
}

/// The percentage of `before` that is gone in `after`. Negative if it grew.
pub(crate) fn percent_saved(before: u64, after: u64) -> f64 {
    if before == 0 { 0.0 } else { 100.0 * (before as f64 - after as f64) / before as f64 }
}

/// `512 B`, `1.50 kB`, `24.0 MB`.
pub(crate) fn bytes(bytes: u64) -> String {
    if bytes < 1000 {
        format!("{bytes} B")
    } else {
        scaled(bytes as f64, &["B", "kB", "MB", "GB", "TB", "PB"])
    }
}

/// `2.00 Mbit/s`.
pub(crate) fn bit_rate(bits_per_second: f64) -> String {
    scaled(bits_per_second, &["bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"])
}

/// `85.0 µs`, `2.10 ms`.
pub(crate) fn micros(micros: f64) -> String {
    scaled(micros, &["µs", "ms", "s"])
}

/// Three significant digits, in the largest of `units` that fits. Each is a thousand of the one before.
fn scaled(mut value: f64, units: &[&str]) -> String {
    let mut unit = 0;
    while value >= 999.5 && unit + 1 < units.len() {
        (value, unit) = (value / 1000.0, unit + 1);
    }
    let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
    format!("{value:.decimals$} {}", units[unit])
}

/// A trunk's `hold`, which may be zero.
pub(crate) fn parse_hold(text: &str) -> Result<Duration, String> {
    parse_duration(text, Duration::ZERO..=Duration::from_secs(1))
}

/// A time with its unit, such as `2ms`, `0.5s` or `1h 30m`.
pub(crate) fn parse_duration(text: &str, allowed: RangeInclusive<Duration>) -> Result<Duration, String> {
    let duration =
        humantime::parse_duration(text).map_err(|_| "write a time with its unit, such as 2ms or 10s")?;
    let [least, most] = [allowed.start(), allowed.end()].map(|&end| humantime::format_duration(end));
    if allowed.contains(&duration) { Ok(duration) } else { Err(format!("use {least} to {most}")) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_three_digits() {
        assert_eq!([999, 1500, 24_000_000, 999_600].map(bytes), ["999 B", "1.50 kB", "24.0 MB", "1.00 MB"]);
        assert_eq!(micros(5e9), "5000 s");
    }
}
