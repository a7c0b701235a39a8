//! The demo's closing table, from the branch's own counters.

use slimwire_dataplane::{Codec, Dataplane, Totals, Traffic};

use super::plan::HUB;
use super::play::{Outcome, POLLING_CONNECTIONS, SENSORS};
use crate::table::Table;
use crate::units::{bytes, count, counted, percent_saved};

/// Both directions together.
pub(super) fn trunk_traffic(branch: &Dataplane) -> Traffic {
    let totals = trunk_totals(branch);
    sum([totals.tx, totals.rx])
}

pub(super) fn table(branch: &Dataplane, calls: u64, outcome: &Outcome) -> Table {
    let totals = trunk_totals(branch);
    let by =
        |codec| sum(totals.codecs.iter().filter(|((used, _), _)| *used == codec).map(|(_, way)| way.traffic));
    let coded = [
        (format!("{} in G.729", counted(calls, "call")), "ROHC", by(Codec::Rohc)),
        (format!("{POLLING_CONNECTIONS} Modbus connections"), "VJ", by(Codec::Vj)),
        ("log messages".to_owned(), "IPComp", by(Codec::Ipcomp)),
    ];
    let (whole, in_rows) = (sum([totals.tx, totals.rx]), sum(coded.iter().map(|(.., traffic)| *traffic)));

    let mut table = Table::new(["traffic", "codec", ">packets", ">before", ">after", ">saved"]);
    for (label, codec, traffic) in coded {
        table.row(cells(&label, codec, traffic));
    }
    let rest = Traffic {
        packets: whole.packets.saturating_sub(in_rows.packets),
        plain_bytes: whole.plain_bytes.saturating_sub(in_rows.plain_bytes),
        wire_bytes: whole.wire_bytes.saturating_sub(in_rows.wire_bytes),
    };
    let [without_saving @ .., _] = cells("framing, and packets sent plain", "", rest);
    table.row(without_saving);
    table.row(cells("the whole trunk", "", whole));
    table.row([""]);
    table.row(cells(&format!("{SENSORS} sensors on the radio"), "6LoWPAN", outcome.radio));
    table
}

fn trunk_totals(branch: &Dataplane) -> Totals {
    branch.link_status(HUB.name).map(|link| link.totals).unwrap_or_default()
}

fn cells(label: &str, codec: &str, traffic: Traffic) -> [String; 6] {
    let Traffic { packets, plain_bytes, wire_bytes } = traffic;
    let saved = format!("{:.1}%", percent_saved(plain_bytes, wire_bytes));
    [label.to_owned(), codec.to_owned(), count(packets), bytes(plain_bytes), bytes(wire_bytes), saved]
}

fn sum(parts: impl IntoIterator<Item = Traffic>) -> Traffic {
    parts.into_iter().fold(Traffic::default(), |sum, part| Traffic {
        packets: sum.packets + part.packets,
        plain_bytes: sum.plain_bytes + part.plain_bytes,
        wire_bytes: sum.wire_bytes + part.wire_bytes,
    })
}
