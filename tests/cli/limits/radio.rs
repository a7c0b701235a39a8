use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::lowpan::mac::Address;
use slimwire_codecs::lowpan::{Ends, zep};
use slimwire_links::Path;
use slimwire_links::offline::{Endpoint, Event};
use slimwire_links::radio::simulation::Gateway;
use slimwire_links::radio::{Radio, Settings};
use slimwire_traffic::synthetic::Hosts;

use super::capped;
use super::inputs::{address, datagram};
use crate::support::{assert_says, expect_exit};

const IS_CAPPED: &str = "SLIMWIRE_TEST_IS_CAPPED";

/// A daemon would need root to hear gateways, so the link runs in a second copy of this test, under the caps.
#[test]
fn nodes_addresses_and_gateways_past_the_limits_are_evicted() {
    if std::env::var_os(IS_CAPPED).is_none() {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["--exact", std::thread::current().name().unwrap()]).env(IS_CAPPED, "1");
        return assert_says(&expect_exit(0, capped(256, &command).output().unwrap()).stdout, "1 passed");
    }
    let (host, router) = (address(0), address(1));
    let settings = Settings::new(vec![host], vec!["2001:db8:2::/64".parse().unwrap()], || 1);
    let (pan, destination) = (settings.pan, settings.mac);
    let mut link = Endpoint::new(Radio::new(settings), Path { source: router, mtu: 1500 }, 1);
    let mut gateway = Gateway::new((host, 1).into(), (router, zep::PORT).into(), pan);
    let (mut delivered, now) = (0, Time::from_nanos(1));
    let mut sink = |_, event: Event<'_>| delivered += u64::from(matches!(event, Event::Delivered(_)));

    const SENDERS: u64 = 300_000;
    for sender in 0..SENDERS {
        let (mut hosts, source) = (Hosts::EXAMPLE_V6.reversed(), Address::Long(sender));
        hosts.source =
            std::net::Ipv6Addr::from_bits(0x2001_0db8_0002 << 80 | u128::from(source.iid())).into();
        gateway.address = SocketAddr::new(host, 1 + (sender / 72) as u16);
        for packet in gateway.send(Ends { source, destination }, &datagram(hosts, 0, 10)) {
            link.receive(now, &packet, &mut sink);
        }
    }
    // The gauges are updated once a second.
    link.advance(now + Duration::from_secs(2), &mut sink);
    let totals = link.totals();
    assert_eq!(
        ["nodes", "addresses", "gateways"].map(|level| totals.gauges[level]),
        [131_072, 262_144, 4096]
    );
    assert_eq!(delivered, SENDERS, "{:?}", totals.drops);
}
