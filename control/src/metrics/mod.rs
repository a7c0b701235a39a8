//! The Prometheus metrics, made from the dataplane's counters when they are scraped.
//!
//! They are in the order of a packet's path, as in the manual.

mod exposition;
mod queues;

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;

use slimwire_dataplane::{
    Codec, Direction, LinkState, LinkStatus, PortStatus, RouterStatus, Status, Traffic, WorkerStatus,
};

use self::exposition::Exposition;
use crate::appliance::Appliance;
use crate::registry::Registry;
use crate::view::{sum_by_name, word};

const DIRECTIONS: [Direction; 2] = [Direction::Tx, Direction::Rx];

/// The name, help text and value of each figure of some traffic.
type Figure = (&'static str, &'static str, fn(Traffic) -> u64);

pub(crate) fn scrape(appliance: &Appliance) -> prometheus::Result<String> {
    let status = appliance.registry.dataplane.status();
    let mut page = Exposition::new();
    process(&mut page, appliance);
    router(&mut page, &status.router);
    ports(&mut page, &status.ports);
    workers(&mut page, &status.workers);
    links(&mut page, &status.links, &appliance.registry);
    keys(&mut page, &status.links);
    codecs(&mut page, &status.links, &appliance.registry);
    queues::queues(&mut page, &status.links);
    levels(&mut page, &status.links);
    drops(&mut page, &status);
    page.finish()
}

fn process(page: &mut Exposition, appliance: &Appliance) {
    page.family("build_info", "Always 1.", ["version"]).add([env!("CARGO_PKG_VERSION")], 1);
    page.family("uptime_seconds", "Time since the start.", []).add([], appliance.started.elapsed().as_secs());
    let failed = appliance.reload_failed.load(Ordering::Relaxed);
    page.family("config_reload_failed", "1 if the last reload was refused.", []).add([], failed.into());
    page.family("log_lines_dropped_total", "Log lines that standard error did not take in time.", [])
        .add([], crate::log::dropped_lines());
    let usage_error = appliance.registry.meter.usage.error().is_some();
    page.family("usage_error", "1 while usage cannot be saved, or a damaged database awaits removal.", [])
        .add([], usage_error.into());
    if appliance.uses_etcd() {
        let follows = appliance.store_trouble().is_none();
        page.family("etcd_up", "1 while this hub follows etcd.", []).add([], follows.into());
    }
}

fn router(page: &mut Exposition, router: &RouterStatus) {
    page.family("kernel_path", "1 while links take the kernel path, and 0 on the fast path.", [])
        .add([], router.kernel_path.is_some().into());
    page.family("firewall_bypassed", "1 while links' traffic bypasses firewall or NAT rules.", [])
        .add([], router.bypassed_firewall.is_some().into());
}

fn ports(page: &mut Exposition, ports: &[PortStatus]) {
    page.family("port_info", "Always 1. The mode is `absent` while the interface is gone.", ["port", "mode"])
        .each(ports, |family, port| family.add([&port.name, port.mode], 1));
    page.family("port_frames_total", "Frames taken from and given to a port.", ["port", "direction"]).each(
        ports,
        |family, port| {
            family.add([&port.name, "tx"], port.tx_frames);
            family.add([&port.name, "rx"], port.rx_frames);
        },
    );
    page.family(
        "port_kernel_drops_total",
        "Frames lost on their way to or from a worker.",
        ["port", "reason"],
    )
    .each(ports, |family, port| {
        port.kernel_drops.iter().for_each(|(reason, &count)| family.add([&port.name, reason], count));
    });
}

fn workers(page: &mut Exposition, workers: &[WorkerStatus]) {
    let numbered = || workers.iter().enumerate().map(|(number, worker)| (number.to_string(), worker));
    page.family("worker_packets_total", "Frames and packets that a worker took.", ["worker"])
        .each(numbered(), |family, (number, worker)| family.add([&number], worker.packets));
    page.family("worker_busy_seconds_total", "Time spent on packets. Its rate is the load.", ["worker"])
        .each(numbered(), |family, (number, worker)| family.add_real([&number], worker.busy.as_secs_f64()));
    page.family(
        "worker_queue_packets",
        "Packets that other threads have handed over, and that wait.",
        ["worker"],
    )
    .each(numbered(), |family, (number, worker)| family.add([&number], worker.queued as u64));
}

fn links(page: &mut Exposition, links: &[LinkStatus], registry: &Registry) {
    let running = links.iter().map(|link| (link.name.as_str(), link.kind, word(link.state)));
    let disabled = registry.links.select(|link| !link.is_enabled() && registry.is_in_our_group(link));
    let disabled = disabled.iter().map(|(name, link)| (name.as_str(), link.table.kind(), "disabled"));
    page.family("link_info", "Always 1.", ["link", "type", "far_end", "state"]).each(
        running.chain(disabled),
        |family, (name, kind, state)| {
            let far_end = registry.links.find(name).map(|entry| entry.table.far_end().1);
            family.add([name, kind, &far_end.unwrap_or_default(), state], 1);
        },
    );
    page.family("link_up", "1 while a link carries traffic.", ["link"])
        .each(links, |family, link| family.add([&link.name], (link.state == LinkState::Up).into()));
    let figures: [Figure; 3] = [
        ("link_packets_total", "Plain packets given to a link (tx) or restored by it (rx).", |it| it.packets),
        ("link_plain_bytes_total", "IP bytes of the plain packets.", |it| it.plain_bytes),
        ("link_wire_bytes_total", "Bytes on the wire, with all framing, feedback and keepalives.", |it| {
            it.wire_bytes
        }),
    ];
    for (name, help, figure) in figures {
        page.family(name, help, ["link", "direction"]).each(links, |family, link| {
            for direction in DIRECTIONS {
                family.add([&link.name, word(direction)], figure(link.totals.traffic(direction)));
            }
        });
    }
    page.family("link_events_total", "What a link counts besides packets and drops.", ["link", "event"])
        .each(links, |family, link| {
            link.totals.events.iter().for_each(|(event, &count)| family.add([&link.name, event], count));
        });
}

fn keys(page: &mut Exposition, links: &[LinkStatus]) {
    let keyed = || links.iter().filter_map(|link| Some((link.name.as_str(), link.keys?)));
    page.family(
        "link_endpoint_info",
        "Always 1. Where a keyed trunk's far end is now.",
        ["link", "endpoint"],
    )
    .each(
        keyed().filter_map(|(name, keys)| Some((name, keys.endpoint?.to_string()))),
        |family, (name, endpoint)| family.add([name, &endpoint], 1),
    );
    page.family(
        "link_last_handshake_seconds",
        "A keyed trunk's last handshake, in Unix time, or 0.",
        ["link"],
    )
    .each(keyed(), |family, (name, keys)| {
        family.add([name], keys.last_handshake.unwrap_or_default().as_secs())
    });
}

fn codecs(page: &mut Exposition, links: &[LinkStatus], registry: &Registry) {
    let figures: [Figure; 3] = [
        ("codec_packets_total", "Packets through a codec. `plain` counts those that none took.", |it| {
            it.packets
        }),
        ("codec_plain_bytes_total", "Bytes on the uncompressed side of a codec.", |it| it.plain_bytes),
        ("codec_compressed_bytes_total", "Bytes on the compressed side of a codec.", |it| it.wire_bytes),
    ];
    for (name, help, figure) in figures {
        page.family(name, help, ["link", "codec", "direction"]).each(links, |family, link| {
            for (&(codec, direction), used) in &link.totals.codecs {
                family.add([&link.name, word(codec), word(direction)], figure(used.traffic));
            }
        });
    }
    page.family("contexts", "Contexts in both directions.", ["link", "codec"]).each(links, |family, link| {
        let counts = link.totals.codecs.iter().filter(|((codec, _), _)| *codec != Codec::Plain);
        for (codec, count) in sum_by_name(counts.map(|(&(codec, _), used)| (codec, used.contexts))) {
            family.add([&link.name, &codec], count);
        }
    });
    page.family(
        "link_context_fill_ratio",
        "How full the fullest lane's compressor is, from 0 to 1.",
        ["link"],
    )
    .each(links, |family, link| {
        let entry = registry.links.find(link.name.as_str());
        if let Some(entry) = entry
            && let Some(profile) = registry.profile_of(&entry.table)
        {
            let room = entry.table.most_contexts(&profile.table.policy()) as f64;
            family.add_real([&link.name], (link.totals.fullest_table as f64 / room).min(1.0));
        }
    });
}

/// The gauges that are specific to a type of link.
fn levels(page: &mut Exposition, links: &[LinkStatus]) {
    let gauges: BTreeSet<_> = links.iter().flat_map(|link| link.totals.gauges.keys().copied()).collect();
    for gauge in gauges {
        let help = match gauge {
            "rtt_micros" => "The round-trip time of a trunk's keepalives.",
            "queued_bytes" => "Bytes that wait for a link's rate or line.",
            "rate_bits_per_second" => "The rate that a link is shaped to now.",
            "framing" => "The framing that a trunk uses: 1 or 2, and 0 while it is down.",
            "hold_micros" => "The longest that a trunk now holds a packet for its bundle.",
            "nat" => "1 if a trunk has noticed a NAT on its path.",
            "path_mtu" => "The path MTU that a trunk has found, in bytes.",
            "nodes" => "Nodes that a radio link knows.",
            "addresses" => "Addresses of a radio link's nodes.",
            "radios_down" => "Entries of a radio link's `radios` that are not ready.",
            "routes" => "Downward RPL routes of a radio link.",
            "gateways" => "Gateways that a radio link has heard from.",
            _ => "A gauge of a link; see the manual.",
        };
        let (name, unit) = match gauge.strip_suffix("_micros") {
            Some(stem) => (format!("link_{stem}_seconds"), 1e6),
            None => (format!("link_{gauge}"), 1.0),
        };
        page.family(&name, help, ["link"]).each(links, |family, link| {
            if let Some(&level) = link.totals.gauges.get(gauge) {
                family.add_real([&link.name], level as f64 / unit);
            }
        });
    }
}

fn drops(page: &mut Exposition, status: &Status) {
    let by_link = status.links.iter().map(|link| (link.name.as_str(), &link.totals.drops));
    let by_link = by_link.chain([("", &status.drops)]);
    page.family(
        "drops_total",
        "Dropped packets and frames. The link is empty if they had none.",
        ["link", "reason"],
    )
    .each(by_link.clone(), |family, (link, drops)| {
        drops.iter().for_each(|(reason, &count)| family.add([link, reason], count));
    });
    // A reason's series begins with its first drop, which `rate` then misses. This series exists from the start.
    page.family("link_drops_total", "The drops of all reasons together.", ["link"])
        .each(by_link, |family, (link, drops)| family.add([link], drops.values().sum()));
}
