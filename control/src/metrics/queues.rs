//! The metrics of each link's traffic classes.

use slimwire_dataplane::LinkStatus;
use slimwire_links::ClassTotals;

use super::exposition::Exposition;
use crate::view::word;

/// The name, help text and value of a figure.
type Figure = (&'static str, &'static str, fn(&ClassTotals) -> f64);

pub(super) fn queues(page: &mut Exposition, links: &[LinkStatus]) {
    let figures: [Figure; 4] = [
        ("queue_packets_total", "Packets that waited in a link's queue and were sent.", |it| {
            it.packets as f64
        }),
        ("queue_delay_seconds_total", "The sum of those packets' waiting times.", |it| {
            it.delay.as_secs_f64()
        }),
        ("queue_drops_total", "Packets that the queue dropped.", |it| it.drops as f64),
        ("queue_marks_total", "Packets marked with ECN in place of a drop.", |it| it.marks as f64),
    ];
    for (name, help, figure) in figures {
        page.family(name, help, ["link", "class"]).each(links, |family, link| {
            for (&class, totals) in &link.totals.classes {
                family.add_real([&link.name, word(class)], figure(totals));
            }
        });
    }
}
