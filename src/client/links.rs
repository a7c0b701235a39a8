//! `slimwire links`

use slimwire_control::view::reasons::explain_state;
use slimwire_control::view::{self, LinkStatus, Nodes};

use super::cells::{age, counts_table, drops_table, saving, traffic_table};
use super::output::parse;
use super::tables::{self, Args, Below, setting};
use crate::table::Table;
use crate::units;

pub(crate) fn links(args: &Args) -> anyhow::Result<()> {
    tables::run(args, "link", list, details)
}

fn list(links: Vec<view::Table<LinkStatus>>) -> String {
    let mut table = Table::new([
        "link",
        "type",
        "state",
        "far end",
        ">rtt",
        ">sent",
        ">saved",
        ">received",
        ">saved",
        ">contexts",
        ">drops",
    ]);
    for link in links {
        let (kind, status) = (setting(&link, "type"), link.status);
        table.row([
            link.name,
            kind,
            state(&status),
            status.encryption.and_then(|it| it.endpoint).unwrap_or(status.far_end),
            status.rtt_seconds.map_or_else(|| "-".to_owned(), |seconds| units::micros(seconds * 1e6)),
            units::bytes(status.tx.plain_bytes),
            saving(status.tx),
            units::bytes(status.rx.plain_bytes),
            saving(status.rx),
            units::count(status.contexts.values().sum()),
            units::count(status.drops.values().sum()),
        ]);
    }
    table.to_string()
}

fn details(status: &LinkStatus, below: Below<'_>) -> String {
    let rtt = status.rtt_seconds.map(|seconds| format!(", round trip {}", units::micros(seconds * 1e6)));
    [
        format!("{}{}\n\n", state(status), rtt.unwrap_or_default()),
        status
            .rate_bits_per_second
            .map(|rate| format!("shaped to {}\n\n", units::bit_rate(rate as f64)))
            .unwrap_or_default(),
        status.encryption.as_ref().map(encryption).unwrap_or_default(),
        explain_state(&status.state).map(|cause| format!("{cause}\n\n")).unwrap_or_default(),
        status.advice.iter().map(|advice| format!("advice: {}\n\n", advice.message)).collect(),
        traffic_table(status.tx, status.rx),
        counts_table("packets sent by", &status.tx_packets_by_codec),
        counts_table("contexts of", &status.contexts),
        queues_table(status),
        drops_table(&status.drops),
        status.latest_foreign_source.as_ref().map(|it| it.describe("foreign_source")).unwrap_or_default(),
        counts_table("event", &status.events),
        status
            .nodes
            .filter(|&all| all > 0)
            .map(|_| nodes(below).unwrap_or_else(|cause| format!("\n{cause}\n")))
            .unwrap_or_default(),
    ]
    .concat()
}

fn encryption(keys: &view::Encryption) -> String {
    let handshake = keys.handshake_age_seconds.map(|seconds| format!("last handshake {} ago", age(seconds)));
    let cipher = keys.cipher.as_ref().map(|cipher| format!(" with {cipher}")).unwrap_or_default();
    let endpoint = keys.endpoint.as_ref().map(|at| format!(", far end at {at}")).unwrap_or_default();
    format!("encrypted{cipher}{endpoint}, {}\n\n", handshake.as_deref().unwrap_or("no handshake yet"))
}

fn queues_table(status: &LinkStatus) -> String {
    let mut table = Table::new(["queue", ">waited", ">mean wait", ">drops", ">marks"]);
    for (class, queue) in &status.queues {
        let mean = units::micros(queue.delay_seconds * 1e6 / queue.packets.max(1) as f64);
        table.row([
            class.clone(),
            units::count(queue.packets),
            mean,
            units::count(queue.drops),
            units::count(queue.marks),
        ]);
    }
    if status.queues.is_empty() { String::new() } else { format!("\n{table}") }
}

fn nodes(below: Below<'_>) -> anyhow::Result<String> {
    let Nodes { nodes, next } = parse(below("nodes")?)?;
    let mut table = Table::new(["node", "addresses", "gateway", "parent", ">hops", ">quality", ">idle"]);
    for node in nodes {
        let addresses: Vec<_> = node.addresses.into_iter().map(|it| it.address).collect();
        table.row([
            node.mac,
            addresses.join(","),
            node.gateway,
            node.parent.unwrap_or_else(|| "-".to_owned()),
            node.hops.map_or_else(|| "-".to_owned(), |hops| hops.to_string()),
            node.link_quality.to_string(),
            age(node.idle_seconds),
        ]);
    }
    let more = next.map(|_| "the API lists the other nodes\n");
    Ok(format!("\n{table}{}", more.unwrap_or_default()))
}

fn state(status: &LinkStatus) -> String {
    if matches!(status.state.as_str(), "up" | "elsewhere" | "disabled") {
        status.state.clone()
    } else {
        format!("down: {}", status.state.replace('_', " "))
    }
}
