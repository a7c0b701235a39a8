//! Says why a link saves little, and what to change, from its state and what it has sent in the last minute.

use slimwire_dataplane::{Codec, Direction, Traffic};
use slimwire_links::{Event, Gauge, Profile, Tunnel};

use crate::config::{self, Fields, Name};
use crate::meter::{Readings, Recent};
use crate::registry::Registry;
use crate::view::{Advice, word};

/// Fewer packets than this say too little.
const MIN_PACKETS: u64 = 100;
/// A link that saves less than this share saves little.
const LOW_SAVING: f64 = 0.2;
/// In packets of this many bytes or more, headers are too small a part to save much.
const LARGE_PACKET: f64 = 300.0;
/// A setting is recommended if it would have saved this share of a trunk's sampled bytes, and there were this many.
const WORTH_A_SETTING: f64 = 0.15;
const MIN_SAMPLED_BYTES: u64 = 500;

/// What is known of one link.
struct Evidence<'a> {
    kind: &'a str,
    /// Its settings, as the operator wrote them.
    settings: &'a Fields,
    profile: Option<Profile>,
    bypasses_firewall: bool,
    recent: Recent<'a>,
}

type Rule = fn(&Evidence<'_>) -> Option<String>;

const RULES: &[(&str, Rule)] = &[
    ("firewall_bypassed", firewall_bypassed),
    ("older_peer", older_peer),
    ("bypass_off", bypass_off),
    ("mostly_bypassed", mostly_bypassed),
    ("empty_bundles", empty_bundles),
    ("encrypted_payloads", encrypted_payloads),
    ("payload_compression_off", payload_compression_off),
    ("header_compression_off", header_compression_off),
    ("tunnels_off", tunnels_off),
    ("history_off", history_off),
    ("splitting", splitting),
    ("context_table_full", context_table_full),
];

pub(crate) fn of(registry: &Registry, readings: &Readings, name: &Name) -> Vec<Advice> {
    let Some((reading, link)) = readings.links.get(name.as_str()).zip(registry.links.find(name)) else {
        return Vec::new();
    };
    let policy =
        if link.table.keyed().is_some() { config::Profile::keyed_policy } else { config::Profile::policy };
    let profile = registry.profile_of(&link.table).map(|profile| policy(&profile.table));
    let bypasses_firewall = readings.rest.router.bypassed_firewall.is_some();
    Evidence {
        kind: link.table.kind(),
        settings: &link.fields,
        profile,
        bypasses_firewall,
        recent: reading.recent(),
    }
    .advice()
}

impl Evidence<'_> {
    fn advice(&self) -> Vec<Advice> {
        RULES
            .iter()
            .filter_map(|(id, rule)| Some(Advice { id: (*id).to_owned(), message: rule(self)? }))
            .collect()
    }

    /// `None` if too little was sent to judge by.
    fn sent(&self) -> Option<Traffic> {
        Some(self.recent.traffic(|totals| Some(totals.tx))).filter(|sent| sent.packets >= MIN_PACKETS)
    }

    /// The mean length of the packets that were sent, if they shrank little.
    fn poorly_compressed_len(&self) -> Option<f64> {
        let sent = self
            .sent()
            .filter(|sent| sent.wire_bytes as f64 > (1.0 - LOW_SAVING) * sent.plain_bytes as f64)?;
        Some(sent.plain_bytes as f64 / sent.packets as f64)
    }

    /// How often an event happened for each packet that was sent.
    fn per_packet(&self, event: Event) -> Option<f64> {
        Some(
            self.recent.count(|totals| totals.events.get(word(event)).copied()) as f64
                / self.sent()?.packets as f64,
        )
    }

    /// The percentage of the sampled bytes that an event counts, if that is worth a setting.
    fn sampled_percent(&self, event: Event) -> Option<f64> {
        let count = |event| self.recent.count(|totals| totals.events.get(word(event)).copied());
        let sampled =
            self.sent().map(|_| count(Event::SampledBytes)).filter(|&bytes| bytes >= MIN_SAMPLED_BYTES)?;
        Some(count(event) as f64 / sampled as f64)
            .filter(|&share| share >= WORTH_A_SETTING)
            .map(|share| 100.0 * share)
    }

    fn gauge(&self, gauge: Gauge) -> Option<u64> {
        self.recent.now.gauges.get(word(gauge)).copied()
    }

    fn is_on(&self, key: &str) -> bool {
        self.settings.get(key).is_some_and(|value| *value == true)
    }

    /// Whether payloads are deflated, for the types of link that can do that.
    fn deflates(&self) -> Option<bool> {
        self.profile
            .as_ref()
            .filter(|_| matches!(self.kind, "trunk" | "ipcomp"))
            .map(|profile| profile.ipcomp)
    }
}

fn firewall_bypassed(link: &Evidence<'_>) -> Option<String> {
    (link.bypasses_firewall && !link.settings.contains_key("interface")).then(|| {
        "This host has firewall or NAT rules, and the link's traffic bypasses them. To apply them, set \
         `firewall = \"auto\"` in `[dataplane]` and restart."
            .to_owned()
    })
}

fn older_peer(link: &Evidence<'_>) -> Option<String> {
    link.gauge(Gauge::Framing).filter(|&framing| framing == 1)?;
    let (cause, fix) = match link.settings.contains_key("framing") {
        true => ("This end is set to", "Remove `framing = 1`"),
        false => ("The far end offers only", "Upgrade it, or remove its `framing = 1`"),
    };
    Some(format!(
        "{cause} the older framing 1, which adds more bytes to each bundle and sends keepalives every second. {fix}."
    ))
}

fn bypass_off(link: &Evidence<'_>) -> Option<String> {
    let sent = link.sent().filter(|sent| sent.wire_bytes > sent.plain_bytes + sent.plain_bytes / 100)?;
    let can_bypass = link.gauge(Gauge::Framing)? == 2 && !link.settings.contains_key("public_key");
    (can_bypass && !link.is_on("bypass")).then(|| {
        format!(
            "The link sends {:.0}% more bytes than plain routing would. If the far site can also be reached by plain \
             routing, set `bypass = true`, so that packets which would grow take that route.",
            100.0 * (sent.wire_bytes as f64 / sent.plain_bytes as f64 - 1.0)
        )
    })
}

fn mostly_bypassed(link: &Evidence<'_>) -> Option<String> {
    link.poorly_compressed_len()?;
    let percent = 100.0 * link.per_packet(Event::BypassedPackets).filter(|&share| share > 0.5)?;
    Some(format!(
        "{percent:.0}% of the packets would have grown in the trunk, so they took the plain route and saved nothing. \
         Small packets need others to share a bundle with, which a longer `hold` allows."
    ))
}

fn empty_bundles(link: &Evidence<'_>) -> Option<String> {
    link.poorly_compressed_len().filter(|&len| len < LARGE_PACKET)?;
    let bundled = Some(1.0 - link.per_packet(Event::BypassedPackets)?).filter(|&share| share >= 0.5)?;
    let fill = Some(bundled / link.per_packet(Event::BundlesSent)?).filter(|&fill| fill < 2.5)?;
    Some(format!(
        "Bundles are nearly empty: they hold {fill:.1} packets on average, so few packets share the outer headers. \
         Raise `hold` in the link's profile, as far as the added delay is acceptable."
    ))
}

fn encrypted_payloads(link: &Evidence<'_>) -> Option<String> {
    let len = link.poorly_compressed_len().filter(|&len| len >= LARGE_PACKET)?;
    let deflated =
        link.recent.traffic(|totals| Some(totals.codecs.get(&(Codec::Ipcomp, Direction::Tx))?.traffic));
    let saved = deflated.plain_bytes.saturating_sub(deflated.wire_bytes);
    (link.deflates()? && saved < link.sent()?.plain_bytes / 50).then(|| {
        format!(
            "Packets average {len:.0} bytes and their payloads do not shrink, so they are probably encrypted or \
             compressed already. Only their headers can be saved. Compress before encrypting if you can, or set \
             `ipcomp = false` in the link's profile to spare the CPU."
        )
    })
}

fn payload_compression_off(link: &Evidence<'_>) -> Option<String> {
    if link.settings.contains_key("public_key") {
        // There it is off because lengths can leak secrets.
        return None;
    }
    let len = link.poorly_compressed_len().filter(|&len| len >= LARGE_PACKET)?;
    (!link.deflates()?).then(|| {
        format!(
            "Packets average {len:.0} bytes, and payload compression is off. Unless they are encrypted, set \
             `ipcomp = true` in the link's profile."
        )
    })
}

fn header_compression_off(link: &Evidence<'_>) -> Option<String> {
    let len = link.poorly_compressed_len().filter(|&len| len < LARGE_PACKET)?;
    (link.kind != "ipcomp" && link.profile.as_ref()?.rohc.iter().next().is_none()).then(|| {
        format!(
            "Packets average {len:.0} bytes, and ROHC is off. Remove `rohc = []` from the link's profile."
        )
    })
}

fn tunnels_off(link: &Evidence<'_>) -> Option<String> {
    let percent = link.sampled_percent(Event::SampledTunnelBytes)?;
    let tunnels = link.profile.as_ref()?.tunnels;
    (![Tunnel::GtpU, Tunnel::Vxlan, Tunnel::Gre].into_iter().all(|tunnel| tunnels.contains(tunnel))).then(|| {
        format!(
            "About {percent:.0}% of the bytes are headers inside tunnels, which are not being compressed. Set \
             `tunnels = [\"gtp-u\", \"vxlan\", \"gre\"]` in the link's profile."
        )
    })
}

fn history_off(link: &Evidence<'_>) -> Option<String> {
    let percent = link.sampled_percent(Event::SampledRepeatedBytes)?;
    // On a link with a key, lengths could leak secrets.
    (link.profile.as_ref()?.history == 0 && !link.settings.contains_key("public_key")).then(|| {
        format!(
            "About {percent:.0}% of the bytes repeat those of earlier packets, as in polling. Set \
             `history = \"64kB\"` in the link's profile."
        )
    })
}

fn splitting(link: &Evidence<'_>) -> Option<String> {
    link.poorly_compressed_len()?;
    let percent = 100.0 * link.per_packet(Event::PacketsSplit).filter(|&share| share > 0.1)?;
    let fix =
        if link.is_on("clamp_mss") { "Lower" } else { "For TCP, set `clamp_mss = true`. Otherwise lower" };
    Some(format!(
        "{percent:.0}% of the packets are too long for one bundle, so each is split and pays for the outer headers \
         twice. {fix} the senders' MTU, or raise the WAN's MTU."
    ))
}

fn context_table_full(link: &Evidence<'_>) -> Option<String> {
    let percent = 100.0 * link.per_packet(Event::TableFull).filter(|&share| share > 0.05)?;
    let fix =
        if link.kind == "rohc" { ", and set `large_cids` at both ends" } else { ", or the link's `lanes`" };
    Some(format!(
        "{percent:.0}% of the packets found no free context, and crossed without header compression. Raise \
         `max_contexts` in the link's profile{fix}."
    ))
}

#[cfg(test)]
mod tests {
    use slimwire_dataplane::{CodecTotals, Totals};

    use super::*;

    /// The advice for a trunk that has sent 1,000 packets of `plain` bytes, each as `wire` bytes.
    fn ids(plain: u64, wire: u64, change: impl Fn(&mut Totals, &mut Profile)) -> String {
        let tx = Traffic { packets: 1000, plain_bytes: 1000 * plain, wire_bytes: 1000 * wire };
        let (mut now, mut profile) = (Totals { tx, ..Totals::default() }, Profile::default());
        change(&mut now, &mut profile);
        let (settings, profile) = (&Fields::new(), Some(profile));
        let advice = |before| {
            let recent = Recent { now: &now, before };
            Evidence { kind: "trunk", settings, profile: profile.clone(), bypasses_firewall: false, recent }
                .advice()
        };
        assert!(advice(&now).is_empty(), "old traffic gives no advice");
        Vec::from_iter(advice(&Totals::default()).into_iter().map(|advice| advice.id)).join(" ")
    }

    fn event(event: Event, count: u64) -> impl Fn(&mut Totals, &mut Profile) {
        move |totals, _| _ = totals.events.insert(word(event), count)
    }

    #[test]
    fn each_cause_gets_its_own_advice_and_a_good_link_none() {
        assert_eq!(ids(60, 25, event(Event::BundlesSent, 50)), "");
        assert_eq!(ids(60, 75, event(Event::BundlesSent, 990)), "empty_bundles");
        assert_eq!(ids(1400, 1390, event(Event::BundlesSent, 990)), "encrypted_payloads");
        assert_eq!(ids(1400, 1390, |_, profile| profile.ipcomp = false), "payload_compression_off");
        assert_eq!(
            ids(60, 62, |_, profile| profile.rohc = [].into_iter().collect()),
            "header_compression_off"
        );
        assert_eq!(ids(1500, 1550, event(Event::PacketsSplit, 900)), "encrypted_payloads splitting");
        assert_eq!(ids(60, 40, event(Event::TableFull, 300)), "context_table_full");
        assert_eq!(ids(60, 60, event(Event::BypassedPackets, 1000)), "mostly_bypassed");
        assert_eq!(ids(60, 70, |totals, _| _ = totals.gauges.insert(word(Gauge::Framing), 2)), "bypass_off");
        let sampled = |saving, bytes| {
            move |totals: &mut Totals, profile: &mut Profile| {
                event(Event::SampledBytes, 3000)(totals, profile);
                event(saving, bytes)(totals, profile);
            }
        };
        assert_eq!(ids(100, 70, sampled(Event::SampledTunnelBytes, 1500)), "tunnels_off");
        assert_eq!(ids(100, 70, sampled(Event::SampledRepeatedBytes, 1500)), "history_off");
        assert_eq!(ids(100, 70, sampled(Event::SampledRepeatedBytes, 100)), "");
        let deflated = Traffic { packets: 1000, plain_bytes: 1_400_000, wire_bytes: 1_250_000 };
        let shrinks = |totals: &mut Totals, _: &mut Profile| {
            totals
                .codecs
                .insert((Codec::Ipcomp, Direction::Tx), CodecTotals { traffic: deflated, contexts: 1 });
        };
        assert_eq!(ids(1400, 1250, shrinks), "");
    }
}
