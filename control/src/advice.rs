//! Says why a link saves little, and what to change, from what it has sent in the last minute.

use slimwire_dataplane::{Codec, Direction, Traffic};
use slimwire_links::{Event, Profile};

use crate::config::Name;
use crate::meter::{Readings, Recent};
use crate::registry::Registry;
use crate::view::{Advice, word};

/// Fewer packets than this say too little.
const MIN_PACKETS: u64 = 100;
/// A link that saves less than this share saves little.
const LOW_SAVING: f64 = 0.2;
/// In packets of this many bytes or more, headers are too small a part to save much.
const LARGE_PACKET: f64 = 300.0;

/// What is known of one link.
struct Evidence<'a> {
    kind: &'a str,
    profile: Option<Profile>,
    recent: Recent<'a>,
}

type Rule = fn(&Evidence<'_>) -> Option<String>;

const RULES: &[(&str, Rule)] = &[
    ("empty_bundles", empty_bundles),
    ("encrypted_payloads", encrypted_payloads),
    ("payload_compression_off", payload_compression_off),
    ("header_compression_off", header_compression_off),
    ("splitting", splitting),
    ("context_table_full", context_table_full),
];

pub(crate) fn of(registry: &Registry, readings: &Readings, name: &Name) -> Vec<Advice> {
    let Some((reading, link)) = readings.links.get(name.as_str()).zip(registry.links.find(name)) else {
        return Vec::new();
    };
    let profile = registry.profile_of(&link.table).map(|profile| profile.table.policy());
    Evidence { kind: link.table.kind(), profile, recent: reading.recent() }.advice()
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

    /// Whether payloads are deflated, for the types of link that can do that.
    fn deflates(&self) -> Option<bool> {
        self.profile
            .as_ref()
            .filter(|_| matches!(self.kind, "trunk" | "ipcomp"))
            .map(|profile| profile.ipcomp)
    }
}

fn empty_bundles(link: &Evidence<'_>) -> Option<String> {
    link.poorly_compressed_len().filter(|&len| len < LARGE_PACKET)?;
    let fill = 1.0 / link.per_packet(Event::BundlesSent).filter(|&bundles| bundles > 0.4)?;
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

fn splitting(link: &Evidence<'_>) -> Option<String> {
    link.poorly_compressed_len()?;
    let percent = 100.0 * link.per_packet(Event::PacketsSplit).filter(|&share| share > 0.1)?;
    Some(format!(
        "{percent:.0}% of the packets are too long for one bundle, so each is split and pays for the outer headers \
         twice. Lower the senders' MTU or TCP MSS, or raise the WAN's MTU."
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
        let advice = |before| {
            Evidence { kind: "trunk", profile: Some(profile.clone()), recent: Recent { now: &now, before } }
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
        let deflated = Traffic { packets: 1000, plain_bytes: 1_400_000, wire_bytes: 1_250_000 };
        let shrinks = |totals: &mut Totals, _: &mut Profile| {
            totals
                .codecs
                .insert((Codec::Ipcomp, Direction::Tx), CodecTotals { traffic: deflated, contexts: 1 });
        };
        assert_eq!(ids(1400, 1250, shrinks), "");
    }
}
