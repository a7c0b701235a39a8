//! The report in words, rows and bars, for the terminal and the page to draw.

use super::report::{Report, Saving, TrunkReport};
use super::shaping::ShapedReport;
use super::{notes, verdict};
use crate::units::{bytes, count};

const SAVING_HEADINGS: [&str; 4] = [">packets", ">before", ">after", ">saved"];

pub(super) struct Layout {
    pub(super) title: String,
    pub(super) headline: String,
    pub(super) pays: bool,
    pub(super) facts: Vec<verdict::Fact>,
    /// The sentence that introduces `config`.
    pub(super) how_to_apply: &'static str,
    pub(super) config: String,
    pub(super) notes: Vec<String>,
    pub(super) sections: Vec<Section>,
}

pub(super) struct Section {
    pub(super) title: &'static str,
    /// A sentence that says which settings its figures are for.
    pub(super) settings: String,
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
    /// Bytes before and after.
    Change { before: f64, after: f64 },
    /// A part of the whole, from 0 to 1.
    Share(f64),
}

pub(super) fn of(report: &Report) -> Layout {
    let Report { verdict, capture, .. } = report;
    let sections =
        [trunks(report), holds(report), kinds(report), top_flows(report), remainder(report), codecs(report)];
    let how_to_apply = match verdict.config.is_empty() {
        true => "These figures are for the default settings, which are the best for this traffic.",
        false => {
            "These figures are for the best settings. Paste them at the end of the trunk's [links.NAME] table, at both ends:"
        }
    };
    Layout {
        title: capture.name.clone(),
        headline: verdict::headline(verdict),
        pays: verdict.pays,
        facts: verdict::facts(verdict)
            .into_iter()
            .chain(report.shaped.iter().map(ShapedReport::fact))
            .collect(),
        how_to_apply,
        config: verdict.config.clone(),
        notes: notes::of(report),
        sections: sections.into_iter().filter(|section| !section.rows.is_empty()).collect(),
    }
}

/// Names the settings of a trunk, to follow the word "with".
fn settings_of(trunk: &TrunkReport) -> &str {
    if trunk.settings.is_empty() { "the default settings" } else { &trunk.settings }
}

fn saving_row(labels: &[&str], saving: Saving) -> Row {
    let Saving { packets, bytes_before, bytes_after, saved_percent } = saving;
    let saved = if bytes_before == 0 { "-".to_owned() } else { format!("{saved_percent:.1}%") };
    let figures = [count(packets), bytes(bytes_before), bytes(bytes_after), saved];
    let bar = Bar::Change { before: bytes_before as f64, after: bytes_after as f64 };
    Row { cells: labels.iter().map(|&label| label.to_owned()).chain(figures).collect(), bar }
}

fn saving_section(
    title: &'static str,
    settings: String,
    labels: &[&'static str],
    rows: impl IntoIterator<Item = Row>,
) -> Section {
    Section {
        title,
        settings,
        headings: [labels, &SAVING_HEADINGS].concat(),
        rows: rows.into_iter().collect(),
    }
}

fn trunks(report: &Report) -> Section {
    let (best, given) = (&report.verdict.trunk, &report.trunk);
    let mut rows = vec![
        saving_row(&["best settings"], best.saving),
        saving_row(&["best, outbound"], best.outbound),
        saving_row(&["best, inbound"], best.inbound),
    ];
    if given.settings != best.settings {
        rows.push(saving_row(
            &[if given.settings.is_empty() { "default settings" } else { "given settings" }],
            given.saving,
        ));
    }
    let settings = format!("Framing, feedback and keepalives count. The best is with {}.", settings_of(best));
    saving_section("The whole trunk", settings, &["trunk"], rows)
}

fn codecs(report: &Report) -> Section {
    let rows = report.codecs.iter().map(|codec| saving_row(&[codec.codec], codec.saving));
    let settings = "Not a trunk: each codec has every packet to itself, and no framing.".to_owned();
    saving_section("Each codec alone", settings, &["codec"], rows)
}

fn before_framing(report: &Report) -> String {
    format!("With {}, before framing.", settings_of(&report.trunk))
}

fn kinds(report: &Report) -> Section {
    let rows = report.kinds.iter().map(|kind| saving_row(&[&kind.kind.to_string()], kind.saving));
    saving_section("Kinds of traffic", before_framing(report), &["kind"], rows)
}

fn top_flows(report: &Report) -> Section {
    let rows =
        report.top_flows.iter().map(|flow| saving_row(&[&flow.flow, &flow.kind.to_string()], flow.saving));
    saving_section("The largest flows", before_framing(report), &["flow", "kind"], rows)
}

fn remainder(report: &Report) -> Section {
    let rows = report.remainder.iter().map(|part| {
        let share = part.bytes as f64 / report.trunk.saving.bytes_after as f64;
        let cells = vec![part.cause.to_string(), bytes(part.bytes), format!("{:.1}%", 100.0 * share)];
        Row { cells, bar: Bar::Share(share) }
    });
    let (title, settings) =
        ("Why the rest did not compress", format!("With {}.", settings_of(&report.trunk)));
    Section { title, settings, headings: vec!["still on the wire", ">bytes", ">share"], rows: rows.collect() }
}

fn holds(report: &Report) -> Section {
    let rows = report.holds.iter().map(|hold| {
        let Saving { bytes_before, bytes_after, saved_percent, .. } = hold.saving;
        let cells = vec![
            if hold.is_auto { "auto".to_owned() } else { format!("{} ms", hold.hold_ms) },
            format!("{:.2} ms", hold.mean_delay_ms),
            count(hold.bundles),
            bytes(bytes_after),
            format!("{saved_percent:.1}%"),
        ];
        Row { cells, bar: Bar::Change { before: bytes_before as f64, after: bytes_after as f64 } }
    });
    let tried = report.holds.first().map_or(0, |hold| hold.saving.packets);
    let sample = if tried < report.capture.packets {
        format!(", on the first {} packets", count(tried))
    } else {
        String::new()
    };
    Section {
        title: "What a longer hold gains in bytes and costs in delay",
        settings: format!("With each hold, and otherwise {}{sample}.", settings_of(&report.trunk)),
        headings: vec!["hold", ">mean delay", ">bundles", ">after", ">saved"],
        rows: rows.collect(),
    }
}
