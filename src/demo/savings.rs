//! The demo's closing table, from the branch's own counters.

use slimwire_dataplane::{Codec, Dataplane, Totals, Traffic};

use super::plan::{
    CELL_SITE, HUB, POLLED_SITE, POLLING_CONNECTIONS, SENSORS, SMALL_SITE, SMALL_SITE_CALLS, SNMP_AGENTS,
    VOLTE_CALLS,
};
use crate::table::Table;
use crate::units::{bytes, count, counted, percent_saved};

/// Both directions together.
pub(super) fn trunk_traffic(branch: &Dataplane) -> Traffic {
    let totals = trunk_totals(branch);
    totals.tx + totals.rx
}

pub(super) fn table(branch: &Dataplane, calls: u64, radio: Traffic) -> Table {
    let totals = trunk_totals(branch);
    let by = |codec| -> Traffic {
        totals.codecs.iter().filter(|((used, _), _)| *used == codec).map(|(_, way)| way.traffic).sum()
    };
    let coded = [
        (format!("{} in G.729", counted(calls, "call")), "ROHC", by(Codec::Rohc)),
        (format!("{POLLING_CONNECTIONS} Modbus connections"), "VJ", by(Codec::Vj)),
        ("log messages".to_owned(), "IPComp", by(Codec::Ipcomp)),
    ];
    let whole = totals.tx + totals.rx;
    let in_rows: Traffic = coded.iter().map(|(.., traffic)| *traffic).sum();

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
    for (side, label, codec) in [
        (SMALL_SITE, format!("a small site's trunk, {SMALL_SITE_CALLS} calls"), ""),
        (POLLED_SITE, format!("a trunk with {SNMP_AGENTS} SNMP agents"), "history"),
        (CELL_SITE, format!("a trunk with {VOLTE_CALLS} calls in GTP-U"), "tunnels"),
    ] {
        let traffic = branch.link_status(side.name).map(|link| link.totals.tx + link.totals.rx);
        table.row(cells(&label, codec, traffic.unwrap_or_default()));
    }
    table.row(cells(&format!("{SENSORS} sensors on the radio"), "6LoWPAN", radio));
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
