//! The demo's network, and the configs of its two appliances.
//!
//! ```text
//! phones, Modbus master, logs ─┬─ branch ══ trunk ══ hub ── phones, Modbus devices, log server
//!       a small site's phones ─┤         ══ trunk ══
//!   sensors ~ gateway, server ─┘
//! ```

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use ipnet::{Ipv4Net, Ipv6Net};

pub(super) const LAN: &str = "lan0";
pub(super) const WAN: &str = "wan0";
pub(super) const MTU: usize = 1500;

pub(super) const POLLING_CONNECTIONS: usize = 20;
pub(super) const SMALL_SITE_CALLS: usize = 3;
pub(super) const SENSORS: usize = 20;

pub(super) const SMALL_SITE_LINK: &str = "small-site";
/// Its phones, and those that they call.
pub(super) const SMALL_SITE_HOSTS: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::new(192, 0, 2, 11)), IpAddr::V4(Ipv4Addr::new(192, 0, 2, 139))];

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
    /// On its LAN. The first uses the main trunk, and the second the small site's.
    pub(super) hosts: &'static [IpAddr],
}

pub(super) const BRANCH: Router = Router {
    name: "branch",
    lan: Ipv4Net::new_assert(Ipv4Addr::new(192, 0, 2, 1), 25),
    lan_v6: Ipv6Net::new_assert(Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, 1), 64),
    wan: Ipv4Net::new_assert(Ipv4Addr::new(198, 51, 100, 1), 24),
    hosts: &[IpAddr::V4(Ipv4Addr::new(192, 0, 2, 10)), SMALL_SITE_HOSTS[0], GATEWAY, SENSOR_SERVER],
};

pub(super) const HUB: Router = Router {
    name: "hub",
    lan: Ipv4Net::new_assert(Ipv4Addr::new(192, 0, 2, 129), 25),
    lan_v6: Ipv6Net::new_assert(Ipv6Addr::new(0x2001, 0xdb8, 2, 0, 0, 0, 0, 1), 64),
    wan: Ipv4Net::new_assert(Ipv4Addr::new(198, 51, 100, 2), 24),
    hosts: &[IpAddr::V4(Ipv4Addr::new(192, 0, 2, 138)), SMALL_SITE_HOSTS[1]],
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
    config(listen, &HUB) + &radio
}

pub(super) fn hub_config() -> String {
    config((Ipv4Addr::LOCALHOST, 0).into(), &BRANCH)
}

/// The profile gives each codec one kind of traffic, so that each has a row of its own in the table.
fn config(listen: SocketAddr, far: &Router) -> String {
    let (name, peer, [host, small_site_host]) = (far.name, far.wan.addr(), [far.hosts[0], far.hosts[1]]);
    format!(
        r#"
        version = 1
        api.listen = "{listen}"
        dataplane.ports = ["{LAN}", "{WAN}"]

        [profiles.demo]
        rohc = ["rtp"]
        vj = true
        ipcomp = true

        [links.{name}]
        type = "trunk"
        peer = "{peer}"
        prefixes = ["{host}/32"]
        profile = "demo"

        # This is the hold that "auto" chooses over a satellite. The demo's WAN has no delay.
        [profiles.satellite]
        hold = "20ms"

        [links.{SMALL_SITE_LINK}]
        type = "trunk"
        peer = "{peer}"
        port = 1702
        prefixes = ["{small_site_host}/32"]
        profile = "satellite"
        "#
    )
}
