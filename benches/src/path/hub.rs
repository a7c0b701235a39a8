//! A hub with trunks to many sites, and calls to them.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use slimwire_dataplane::{LinkSpec, MemoryInterface, MemoryPort, Status};
use slimwire_links::trunk::{self, Trunk};
use slimwire_traffic::synthetic::{Hosts, Traffic, Voice};

pub(super) fn address(network: [u8; 4], number: u32) -> IpAddr {
    (u32::from_be_bytes(network) + number).to_be_bytes().into()
}

fn site(link: u32) -> IpAddr {
    address([10, 0, 0, 1], link << 8)
}

/// A trunk that needs no answers, and so no second router.
pub(super) fn trunk_to(peer: IpAddr, name: u32, behind: IpAddr) -> LinkSpec {
    let settings = trunk::Settings { one_way: true, ..trunk::Settings::new(peer) };
    LinkSpec::new(name.to_string(), vec![behind.into()], Trunk::new(settings))
}

pub(super) fn hub_links(links: u32) -> Vec<LinkSpec> {
    (0..links).map(|link| trunk_to(address([198, 18, 1, 0], link), link, site(link))).collect()
}

pub(super) fn interfaces(
    wan_address: &str,
    lan: Vec<MemoryPort>,
    wan: Vec<MemoryPort>,
) -> Result<Vec<MemoryInterface>> {
    let interface = |name: &str, address: &str, routes, queues| -> Result<_> {
        Ok(MemoryInterface {
            name: name.into(),
            addresses: vec![address.parse()?],
            routes,
            mtu: 1500,
            queues,
        })
    };
    Ok(vec![
        interface("lan0", "192.0.2.1/24", vec!["10.0.0.0/8".parse()?], lan)?,
        interface("wan0", wan_address, Vec::new(), wan)?,
    ])
}

pub(super) const HUB: &str = "198.18.0.1/15";

pub(super) fn hub(lan: Vec<MemoryPort>) -> Result<Vec<MemoryInterface>> {
    let wan = lan.iter().map(|_| MemoryPort::endless([].into())).collect();
    interfaces(HUB, lan, wan)
}

/// G.729 calls, dealt in turn to these links.
pub(super) fn calls(
    count: usize,
    links: impl Iterator<Item = u32> + Clone,
    span: Duration,
) -> Arc<[Vec<u8>]> {
    let mut traffic = Traffic::new(1);
    for link in links.cycle().take(count) {
        traffic.add(1, Hosts::new(Hosts::EXAMPLE.source, site(link)), &Voice::default());
    }
    traffic.collect(span).into_iter().map(|(_, packet)| packet).collect()
}

/// The packets that the links took, if none was dropped.
pub(super) fn carried(status: &Status) -> Result<u64> {
    ensure!(status.drops.is_empty(), "packets were dropped: {:?}", status.drops);
    ensure!(status.links.iter().all(|link| link.totals.drops.is_empty()), "a link dropped packets");
    Ok(status.links.iter().map(|link| link.totals.tx.packets + link.totals.rx.packets).sum())
}
