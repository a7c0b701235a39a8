//! The report in words, rows and bars, for the terminal and the page to draw.

use super::report::{OnLink, Report, Saving};
use crate::units::{bit_rate, by_reason, bytes, count, counted};

const SAVING_HEADINGS: [&str; 4] = [">packets", ">before", ">after", ">saved"];

pub(super) struct Layout {
    pub(super) title: String,
    pub(super) headline: String,
    pub(super) notes: Vec<String>,
    pub(super) sections: Vec<Section>,
    pub(super) advice: String,
    pub(super) profile: String,
}

pub(super) struct Section {
    pub(super) title: String,
    /// As for [`Table`](crate::table::Table).
    pub(super) headings: Vec<&'static str>,
    pub(super) rows: Vec<Row>,
}

pub(super) struct Row {
    pub(super) cells: Vec<String>,
    pub(super) bar: Bar,
}

#[derive(Clone, Copy)]
pub(super) enum Bar {
    None,
    /// Bytes before and after.
    Change {
        before: f64,
        after: f64,
    },
    /// A part of the whole, from 0 to 1.
    Share(f64),
}

pub(super) fn of(report: &Report) -> Layout {
    let sections = [whole(report), kinds(report), top_flows(report), remainder(report), holds(report)];
    Layout {
        title: report.capture.name.clone(),
        headline: headline(report),
        notes: notes(report),
        sections: sections
            .into_iter()
            .chain(report.link.as_ref().map(link))
            .filter(|section| !section.rows.is_empty())
            .collect(),
        advice: report.suggestion.summary.clone(),
        profile: report.suggestion.profile.clone(),
    }
}

fn headline(report: &Report) -> String {
    let Saving { bytes_before, bytes_after, saved_percent, .. } = report.trunk.saving;
    format!(
        "A trunk would carry these {} in {}: {}{:.1}% {}.",
        bytes(bytes_before),
        bytes(bytes_after),
        if report.estimated { "an estimated " } else { "" },
        saved_percent.abs(),
        if saved_percent < 0.0 { "more" } else { "saved" },
    )
}

fn notes(report: &Report) -> Vec<String> {
    let capture = &report.capture;
    let checked = match report.not_restored() {
        0 => "Every one came back exactly, from every codec.".to_owned(),
        faults => format!("{} did not come back exactly.", count(faults)),
    };
    let mut notes = vec![
        format!("{} in {:.1} s. {checked}", counted(capture.packets, "IP packet"), capture.seconds),
        format!("Outbound is from the side of {}.", capture.local.join(" and ")),
    ];
    if !capture.skipped.is_empty() {
        notes.push(format!("Frames skipped: {}.", by_reason(&capture.skipped)));
    }
    if report.trunk.upkeep_bytes > report.trunk.saving.bytes_after / 10 {
        let upkeep = bytes(report.trunk.upkeep_bytes);
        notes.push(format!("The traffic is so sparse that {upkeep} of that is keepalives and feedback."));
    }
    if report.estimated {
        let cut = counted(capture.cut_packets, "packet");
        notes.push(format!(
            "These are estimates: the snap length cut {cut}, for which only headers count as saved."
        ));
    }
    notes
}

fn saving_row(labels: &[&str], saving: Saving) -> Row {
    let Saving { packets, bytes_before, bytes_after, saved_percent } = saving;
    let saved = if bytes_before == 0 { "-".to_owned() } else { format!("{saved_percent:.1}%") };
    let figures = [count(packets), bytes(bytes_before), bytes(bytes_after), saved];
    let bar = Bar::Change { before: bytes_before as f64, after: bytes_after as f64 };
    Row { cells: labels.iter().map(|&label| label.to_owned()).chain(figures).collect(), bar }
}

fn saving_section(title: &str, labels: &[&'static str], rows: impl IntoIterator<Item = Row>) -> Section {
    Section {
        title: title.to_owned(),
        headings: [labels, &SAVING_HEADINGS].concat(),
        rows: rows.into_iter().collect(),
    }
}

fn whole(report: &Report) -> Section {
    let trunk = &report.trunk;
    let ways =
        [("trunk", trunk.saving), ("trunk, outbound", trunk.outbound), ("trunk, inbound", trunk.inbound)];
    let codecs = report.codecs.iter().map(|codec| (codec.codec, codec.saving));
    let rows = ways.into_iter().chain(codecs).map(|(label, saving)| saving_row(&[label], saving));
    saving_section("A whole trunk with all its framing, and each codec alone", &["carried by"], rows)
}

fn kinds(report: &Report) -> Section {
    let rows = report.kinds.iter().map(|kind| saving_row(&[&kind.kind.to_string()], kind.saving));
    saving_section("Kinds of traffic on the trunk, before framing", &["kind"], rows)
}

fn top_flows(report: &Report) -> Section {
    let rows =
        report.top_flows.iter().map(|flow| saving_row(&[&flow.flow, &flow.kind.to_string()], flow.saving));
    saving_section("The largest flows, before framing", &["flow", "kind"], rows)
}

fn remainder(report: &Report) -> Section {
    let rows = report.remainder.iter().map(|part| {
        let share = part.bytes as f64 / report.trunk.saving.bytes_after as f64;
        let cells = vec![part.cause.to_string(), bytes(part.bytes), format!("{:.1}%", 100.0 * share)];
        Row { cells, bar: Bar::Share(share) }
    });
    let title = "Why the rest did not compress".to_owned();
    Section { title, headings: vec!["still on the wire", ">bytes", ">share"], rows: rows.collect() }
}

fn holds(report: &Report) -> Section {
    let rows = report.holds.iter().map(|hold| {
        let Saving { bytes_before, bytes_after, saved_percent, .. } = hold.saving;
        let cells = vec![
            format!("{} ms", hold.hold_ms),
            format!("{:.2} ms", hold.mean_delay_ms),
            count(hold.bundles),
            bytes(bytes_after),
            format!("{saved_percent:.1}%"),
        ];
        Row { cells, bar: Bar::Change { before: bytes_before as f64, after: bytes_after as f64 } }
    });
    let title = "What a longer hold gains in bytes and costs in delay".to_owned();
    Section {
        title,
        headings: vec!["hold", ">mean delay", ">bundles", ">after", ">saved"],
        rows: rows.collect(),
    }
}

fn link(link: &OnLink) -> Section {
    let row = |label: &str, before: f64, after: f64, show: fn(f64) -> String| Row {
        cells: vec![label.to_owned(), show(before), show(after)],
        bar: Bar::None,
    };
    let rate = link.bits_per_second as f64;
    let rows = [
        link.load_percent.map(|load| {
            row("mean load, in the busier direction", load.before, load.after, |load| format!("{load:.1}%"))
        }),
        Some(row("traffic of this mix that fits", rate, link.carries_bits_per_second as f64, bit_rate)),
        link.calls.map(|calls| {
            row("calls that fit, with nothing else", calls.before as f64, calls.after as f64, |calls| {
                count(calls as u64)
            })
        }),
    ];
    let title = format!("On a link of {}", bit_rate(rate));
    Section { title, headings: vec!["", ">before", ">after"], rows: rows.into_iter().flatten().collect() }
}
