//! A hub with trunks to many sites, and calls to them.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use ipnet::IpNet;
use slimwire_dataplane::{LinkSpec, MemoryInterface, MemoryPort, Status};
use slimwire_links::scheduler::{Shaped, Shaping};
use slimwire_links::trunk::{self, Framing, Trunk};
use slimwire_traffic::synthetic::{Hosts, Traffic, Voice};

pub(super) fn address(network: [u8; 4], number: u32) -> IpAddr {
    (u32::from_be_bytes(network) + number).to_be_bytes().into()
}

/// The first address at a link's site.
fn site(link: u32) -> IpAddr {
    address([10, 0, 0, 1], link << 8)
}

/// How trunks are set up, and what the calls on them are like.
#[derive(Clone, Copy, Default)]
pub(super) struct Setup {
    pub(super) has_framing_1: bool,
    /// Bits a second.
    pub(super) rate: Option<u64>,
    pub(super) lanes: Option<usize>,
    pub(super) is_expedited: bool,
    /// Whether each call has addresses of its own, on a single trunk. Otherwise a trunk's calls run between two gateways.
    pub(super) has_many_hosts: bool,
    /// These three need a far end that answers.
    pub(super) history: usize,
    pub(super) has_bypass: bool,
    pub(super) has_deflate: bool,
}

impl Setup {
    /// The first address of the hub's side.
    pub(super) fn caller(self) -> IpAddr {
        if self.has_many_hosts { address([172, 16, 0, 1], 0) } else { Hosts::EXAMPLE.source }
    }

    /// A trunk as the daemon builds it, except that it needs no answers, and so no second router.
    pub(super) fn trunk_to(self, peer: IpAddr, name: u32, behind: IpAddr) -> LinkSpec {
        let framing = Some(if self.has_framing_1 { Framing::V1 } else { Framing::V2 });
        let mut settings = trunk::Settings { one_way: true, framing, ..trunk::Settings::new(peer) };
        settings.lanes = self.lanes.unwrap_or(settings.lanes);
        let link =
            Shaped::new(Arc::new(Trunk::new(settings)), Shaping { rate: self.rate, ..Shaping::default() });
        let prefix = IpNet::new_assert(behind, if self.has_many_hosts { 16 } else { 32 }).trunc();
        LinkSpec::new(name.to_string(), vec![prefix], link)
    }

    pub(super) fn hub_links(self, links: u32) -> Vec<LinkSpec> {
        (0..links).map(|link| self.trunk_to(address([198, 18, 1, 0], link), link, site(link))).collect()
    }

    /// G.729 calls, assigned round-robin to these links.
    pub(super) fn calls(
        self,
        count: usize,
        links: impl Iterator<Item = u32> + Clone,
        span: Duration,
    ) -> Arc<[Vec<u8>]> {
        let (mut traffic, voice) =
            (Traffic::new(1), Voice { expedited: self.is_expedited, ..Voice::default() });
        for (link, call) in links.cycle().take(count).zip(0..) {
            let hosts = match self.has_many_hosts {
                true => Hosts::new(address([172, 16, 0, 1], call), address([10, 0, 0, 1], call)),
                false => Hosts::new(self.caller(), site(link)),
            };
            traffic.add(1, hosts, &voice);
        }
        traffic.collect(span).into_iter().map(|(_, packet)| packet).collect()
    }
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

/// The packets that the links took, if none was dropped.
pub(super) fn carried(status: &Status) -> Result<u64> {
    ensure!(status.drops.is_empty(), "packets were dropped: {:?}", status.drops);
    ensure!(status.links.iter().all(|link| link.totals.drops.is_empty()), "a link dropped packets");
    Ok(status.links.iter().map(|link| link.totals.tx.packets + link.totals.rx.packets).sum())
}
