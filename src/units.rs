//! Numbers as people read them.

/// A count with its thousands set apart: `12,345`.
pub(crate) fn count(count: u64) -> String {
    indicatif::HumanCount(count).to_string()
}

/// A count and its noun: `1 frame`, `2 frames`.
pub(crate) fn counted(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

/// The percentage of `before` that is gone in `after`. Negative if it grew.
pub(crate) fn percent_saved(before: u64, after: u64) -> f64 {
    if before == 0 { 0.0 } else { 100.0 * (before as f64 - after as f64) / before as f64 }
}
