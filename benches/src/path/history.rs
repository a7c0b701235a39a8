//! What a history adds to the whole path of packets that gain nothing from it.

use std::time::Duration;

use anyhow::Result;
use slimwire_links::MAX_HISTORY;
use slimwire_traffic::synthetic::{Hosts, Tcp, TcpRole, Traffic};

use super::hub::{Setup, address};
use super::keyed::both_ways;
use crate::harness::Bench;

const MAX_PERCENT: f64 = 10.0;

pub(crate) fn with_a_history(bench: &mut Bench) -> Result<()> {
    let off = Setup { has_many_hosts: true, has_deflate: true, ..Setup::default() };
    let on = Setup { history: MAX_HISTORY, ..off };
    let transfer = Tcp { role: TcpRole::Encrypted, timestamps: true, interval: Duration::from_millis(1) };
    let hosts = Hosts::new(off.caller(), address([10, 0, 0, 1], 0));
    let transfers = Traffic::new(1).add(8, hosts, &transfer).collect(Duration::from_secs(2));
    let transfers = transfers.into_iter().map(|(_, packet)| packet).collect();
    let calls = off.calls(1000, 0..1, Duration::from_secs(1));
    for (load, packets) in [("encrypted TCP", &transfers), ("1,000 calls", &calls)] {
        let (without, with) = (both_ways(bench, off, false, packets)?, both_ways(bench, on, false, packets)?);
        for (direction, (without, with)) in ["into", "out of"].into_iter().zip(without.into_iter().zip(with))
        {
            let (work, percent) =
                (format!("{direction} a trunk with history, {load}"), 100.0 * (with / without - 1.0));
            let figure = format!("{with:.1} {}: {percent:+.1}% beside none", bench.unit());
            bench.judge(&work, figure, format!("{MAX_PERCENT}% more"), percent <= MAX_PERCENT);
        }
    }
    let [into, _] = both_ways(bench, Setup { has_bypass: true, ..on }, false, &calls)?;
    bench.report("into a trunk with bypass too, 1,000 calls", format!("{into:.1} {}", bench.unit()));
    Ok(())
}
