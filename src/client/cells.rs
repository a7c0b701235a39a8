//! Formatting that the tables of several commands share.

use std::collections::BTreeMap;
use std::time::Duration;

use slimwire_control::view::Traffic;
use slimwire_control::view::reasons::explain_drop;

use crate::table::Table;
use crate::units;

pub(super) fn saving(traffic: Traffic) -> String {
    match traffic.saving {
        None => "-".to_owned(),
        Some(_) if traffic.is_nearly_idle() => "idle".to_owned(),
        Some(share) => format!("{:.1}%", 100.0 * share),
    }
}

pub(super) fn traffic_table(tx: Traffic, rx: Traffic) -> String {
    let headings = match tx.air_bytes.or(rx.air_bytes) {
        Some(_) => ["since the start", ">packets", ">uncompressed frames", ">on the air", ">saved"],
        None => ["since the start", ">packets", ">plain", ">on the wire", ">saved"],
    };
    let mut table = Table::new(headings);
    for (direction, it) in [("sent", tx), ("received", rx)] {
        let bytes =
            [it.uncompressed_air_bytes.unwrap_or(it.plain_bytes), it.air_bytes.unwrap_or(it.wire_bytes)];
        let [plain, wire] = bytes.map(units::bytes);
        table.row([direction.to_owned(), units::count(it.packets), plain, wire, saving(it)]);
    }
    table.to_string()
}

/// A table of named counts after a blank line, or nothing if there are none.
pub(super) fn counts_table<'a>(
    heading: &'static str,
    counts: impl IntoIterator<Item = (&'a String, &'a u64)>,
) -> String {
    let mut counts = counts.into_iter().peekable();
    if counts.peek().is_none() {
        return String::new();
    }
    let mut table = Table::new([heading, ">count"]);
    for (name, &count) in counts {
        table.row([name.clone(), units::count(count)]);
    }
    format!("\n{table}")
}

/// The same for drops, with what each reason means.
pub(super) fn drops_table(drops: &BTreeMap<String, u64>) -> String {
    let mut table = Table::new(["dropped as", ">count", "meaning"]);
    for (reason, &count) in drops {
        table.row([reason, &units::count(count), explain_drop(reason)]);
    }
    if drops.is_empty() { String::new() } else { format!("\n{table}") }
}

/// The two largest units of a time: `3m 20s`, `2days 4h`.
pub(super) fn age(seconds: f64) -> String {
    let whole = humantime::format_duration(Duration::from_secs(seconds as u64)).to_string();
    whole.split(' ').take(2).collect::<Vec<_>>().join(" ")
}

/// Free text without the control characters that would break a table or drive the terminal.
pub(super) fn one_line(text: &str) -> String {
    text.replace(char::is_control, " ")
}
