//! The demo's network, and the configs of its two appliances.
//!
//! ```text
//! phones, Modbus master, logs ─┬─ branch ══ trunk ══ hub ── phones, Modbus devices, log server
//!       a small site's phones ─┤         ══ trunk ══
//!                 SNMP agents ─┤         ══ trunk ══
//!              a base station ─┤         ══ trunk ══
//!   sensors ~ gateway, server ─┘
//! ```

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use ipnet::{Ipv4Net, Ipv6Net};
use slimwire_links::trunk::DEFAULT_PORT;
use slimwire_traffic::synthetic::Hosts;

pub(super) const LAN: &str = "lan0";
pub(super) const WAN: &str = "wan0";
pub(super) const MTU: usize = 1500;

pub(super) const POLLING_CONNECTIONS: usize = 20;
pub(super) const SMALL_SITE_CALLS: usize = 3;
pub(super) const SNMP_AGENTS: usize = 5;
pub(super) const VOLTE_CALLS: usize = 30;
pub(super) const SENSORS: usize = 20;

/// A further trunk between the two routers, which shows one setting on one kind of traffic.
pub(super) struct SideTrunk {
    pub(super) name: &'static str,
    /// The host that uses it at the branch, and the one at the hub.
    pub(super) hosts: [IpAddr; 2],
    profile: &'static str,
}

impl SideTrunk {
    const fn new(name: &'static str, host: u8, profile: &'static str) -> Self {
        let hosts =
            [IpAddr::V4(Ipv4Addr::new(192, 0, 2, host)), IpAddr::V4(Ipv4Addr::new(192, 0, 2, 128 + host))];
        Self { name, hosts, profile }
    }

    pub(super) fn outbound(&self) -> Hosts {
        Hosts::new(self.hosts[0], self.hosts[1])
    }
}

/// This is the hold that "auto" chooses over a satellite. The demo's WAN has no delay.
pub(super) const SMALL_SITE: SideTrunk = SideTrunk::new("small-site", 11, r#"{ hold = "20ms" }"#);
pub(super) const POLLED_SITE: SideTrunk =
    SideTrunk::new("polled-site", 12, r#"{ hold = "20ms", history = "64kB" }"#);
pub(super) const CELL_SITE: SideTrunk =
    SideTrunk::new("cell-site", 13, r#"{ hold = "10ms", tunnels = ["gtp-u"] }"#);
pub(super) const SIDE_TRUNKS: [SideTrunk; 3] = [SMALL_SITE, POLLED_SITE, CELL_SITE];

const RADIO_LINK: &str = "sensors";
pub(super) const PAN: u16 = 0x0023;
const SENSOR_PREFIX: Ipv6Net = Ipv6Net::new_assert(Ipv6Addr::new(0x2001, 0xdb8, 6, 0, 0, 0, 0, 0), 64);
pub(super) const GATEWAY: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 9));
pub(super) const SENSOR_SERVER: IpAddr = IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, 0x10));

pub(super) struct Router {
    pub(super) name: &'static str,
    pub(super) lan: Ipv4Net,
    pub(super) lan_v6: Ipv6Net,
    pub(super) wan: Ipv4Net,
    /// On its LAN. The first uses the main trunk.
    pub(super) hosts: &'static [IpAddr],
}

pub(super) const BRANCH: Router = Router {
    name: "branch",
    lan: Ipv4Net::new_assert(Ipv4Addr::new(192, 0, 2, 1), 25),
    lan_v6: Ipv6Net::new_assert(Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, 1), 64),
    wan: Ipv4Net::new_assert(Ipv4Addr::new(198, 51, 100, 1), 24),
    hosts: &[
        IpAddr::V4(Ipv4Addr::new(192, 0, 2, 10)),
        SMALL_SITE.hosts[0],
        POLLED_SITE.hosts[0],
        CELL_SITE.hosts[0],
        GATEWAY,
        SENSOR_SERVER,
    ],
};

pub(super) const HUB: Router = Router {
    name: "hub",
    lan: Ipv4Net::new_assert(Ipv4Addr::new(192, 0, 2, 129), 25),
    lan_v6: Ipv6Net::new_assert(Ipv6Addr::new(0x2001, 0xdb8, 2, 0, 0, 0, 0, 1), 64),
    wan: Ipv4Net::new_assert(Ipv4Addr::new(198, 51, 100, 2), 24),
    hosts: &[
        IpAddr::V4(Ipv4Addr::new(192, 0, 2, 138)),
        SMALL_SITE.hosts[1],
        POLLED_SITE.hosts[1],
        CELL_SITE.hosts[1],
    ],
};

pub(super) fn branch_config(listen: SocketAddr) -> String {
    let server_prefix = BRANCH.lan_v6.trunc();
    let radio = format!(
        r#"
        [links.{RADIO_LINK}]
        type = "radio"
        gateways = ["{GATEWAY}"]
        pan = {PAN}
        channel = 26
        prefixes = ["{SENSOR_PREFIX}"]
        contexts = {{ 0 = "{SENSOR_PREFIX}", 1 = "{server_prefix}" }}
        "#
    );
    config(listen, &HUB, 1) + &radio
}

pub(super) fn hub_config() -> String {
    config((Ipv4Addr::LOCALHOST, 0).into(), &BRANCH, 0)
}

/// The main profile gives each codec one kind of traffic, so that each has a row of its own in the table. `far_side`
/// is the index of the far router's host in each side trunk.
fn config(listen: SocketAddr, far: &Router, far_side: usize) -> String {
    let peer = far.wan.addr();
    let trunk = |name: &str, port: u16, host: IpAddr, profile: &str| {
        format!(
            r#"
            profiles.{name} = {profile}
            links.{name} = {{ type = "trunk", peer = "{peer}", port = {port}, prefixes = ["{host}/32"], profile = "{name}" }}
            "#
        )
    };
    let main = trunk(far.name, DEFAULT_PORT, far.hosts[0], r#"{ rohc = ["rtp"], vj = true, ipcomp = true }"#);
    let sides = SIDE_TRUNKS.iter().zip(DEFAULT_PORT + 1..);
    let sides: String =
        sides.map(|(side, port)| trunk(side.name, port, side.hosts[far_side], side.profile)).collect();
    format!(
        r#"
        version = 1
        api.listen = "{listen}"
        dataplane.ports = ["{LAN}", "{WAN}"]
        {main}{sides}
        "#
    )
}
