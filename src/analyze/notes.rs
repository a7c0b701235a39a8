//! What was read, what was assumed, and what was done to the capture.

use slimwire_traffic::repair::{MTU, Repairs};

use super::report::Report;
use crate::units::{by_reason, count, counted};

pub(super) fn of(report: &Report) -> Vec<String> {
    let capture = &report.capture;
    let checked = match report.not_restored() {
        0 => "Every one came back exactly, from every codec.".to_owned(),
        faults => format!("{} did not come back exactly.", count(faults)),
    };
    let mut notes = vec![
        format!("{} in {:.1} s. {checked}", counted(capture.packets, "IP packet"), capture.seconds),
        format!("Outbound is from the side of {}.", capture.local.join(" and ")),
        format!(
            "The link is taken to lose nothing, and to have a round trip of {} ms (--rtt).",
            report.round_trip_ms
        ),
    ];
    if report.estimated {
        let cut = counted(capture.cut_packets, "packet");
        notes.push(format!(
            "These are estimates: the snap length cut {cut}, for which only headers count as saved."
        ));
    }
    if !capture.skipped.is_empty() {
        notes.push(format!("Frames skipped: {}.", by_reason(&capture.skipped)));
    }
    if capture.skipped.contains_key("encrypted_wifi") {
        notes.push("Encrypted Wi-Fi cannot be read. Record on the router's wired side.".to_owned());
    }
    notes.extend(repairs(&capture.repairs));
    notes
}

fn repairs(repairs: &Repairs) -> impl Iterator<Item = String> {
    let mtu = count(MTU as u64);
    let sentences = [
        (repairs.out_of_order, "Sorted", "record", "into time order".to_owned()),
        (repairs.stray_timestamps, "Replaced", "stray timestamp", "from the neighbouring records".to_owned()),
        (repairs.long_pauses, "Shortened", "pause", "of over a minute to one minute".to_owned()),
        (
            repairs.clock_steps_back,
            "Could not sort",
            "step",
            "back in time; if interfaces were appended to one another, run `reordercap` first".to_owned(),
        ),
        (
            repairs.duplicates,
            "Left out",
            "duplicate",
            "of packets that were recorded more than once".to_owned(),
        ),
        (
            repairs.zero_lengths,
            "Filled in the IP length of",
            "packet",
            "where offload had left it at zero".to_owned(),
        ),
        (
            repairs.oversize_packets,
            "Cut",
            "packet",
            format!("of over {mtu} bytes into segments, as the wire would carry them"),
        ),
        (
            repairs.checksums,
            "Computed the checksums of",
            "packet",
            "where they were wrong, as offload leaves them".to_owned(),
        ),
    ];
    let happened = sentences.into_iter().filter(|&(number, ..)| number > 0);
    happened.map(|(number, verb, noun, rest)| format!("{verb} {} {rest}.", counted(number, noun)))
}
