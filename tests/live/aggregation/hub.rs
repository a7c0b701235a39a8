//! A hub with three customers, a default-drop firewall, NAT and BGP.
//!
//! ```text
//! host 10.N.0.2 ── lan0 site N wan0 ─┐
//!                  198.51.100.1N   (sky)── wan0 hub inet0 ── internet 203.0.113.2
//!           ... for N = 1, 2, 3 ─────┘  198.51.100.1  lan0 ── server 10.0.0.2
//! ```

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use slimwire_traffic::synthetic::{Hosts, Traffic, Voice};

use super::frr::Frr;
use super::*;
use crate::trunk::noise;

const FIREWALL: &str = "
    table inet filter {
        chain input {
            type filter hook input priority 0; policy drop
            ct state established,related accept
            iifname lo accept
            iifname wan0 ip saddr 198.51.100.0/24 tcp dport 179 accept
        }
        chain forward {
            type filter hook forward priority 0; policy drop
            ct state established,related accept
            iifname wan0 oifname inet0 ip saddr { 10.1.0.0/16, 10.2.0.0/16 } accept
            iifname wan0 oifname lan0 udp dport { 7001, 10000-65535 } accept
            iifname wan0 oifname wan0 ip saddr 10.1.0.0/16 ip daddr 10.2.0.0/16 udp dport 7002 accept
            iifname lan0 oifname wan0 accept
            iifname inet0 oifname wan0 ct status dnat accept
        }
    }
    table ip nat {
        chain prerouting {
            type nat hook prerouting priority -100
            iifname inet0 udp dport 7003 dnat to 10.3.0.2
        }
        chain postrouting {
            type nat hook postrouting priority 100
            oifname inet0 masquerade
        }
    }";

struct Site {
    host: Namespace,
    router: Namespace,
    frr: Frr,
}

struct Network {
    hub: Namespace,
    frr: Frr,
    sky: Namespace,
    server: Namespace,
    internet: Namespace,
    sites: [Site; 3],
}

/// Who sends, who receives, to which address and port, and the source that the receiver must see, if any.
type Flow<'a> = (&'a Namespace, &'a Namespace, &'a str, u16, Option<&'a str>);

fn bgp(number: usize, rest: &str) -> String {
    format!(
        "router bgp 6500{number}\n bgp router-id 10.{number}.0.1\n no bgp ebgp-requires-policy\n no bgp network import-check\n{rest}"
    )
}

impl Network {
    fn new() -> Self {
        let [hub, sky, server, internet] = std::array::from_fn(|_| Namespace::new());
        sky.cable("hub", &hub, "wan0", 1);
        sky.sh("ip link add sky up type bridge; ip link set dev hub master sky");
        server.cable("eth0", &hub, "lan0", 1);
        server.sh("ip addr add 10.0.0.2/24 dev eth0; ip route add default via 10.0.0.1");
        internet.cable("eth0", &hub, "inet0", 1);
        internet.sh("ip addr add 203.0.113.2/24 dev eth0; ip route add default via 203.0.113.1");
        hub.sh(&format!(
            "ip addr add 198.51.100.1/24 dev wan0; ip addr add 10.0.0.1/24 dev lan0; ip addr add 203.0.113.1/24 dev inet0
             ip neigh add 10.0.0.3 lladdr {} dev lan0; echo 1 > /proc/sys/net/ipv4/ip_forward; nft '{FIREWALL}'",
            server.mac("eth0")
        ));
        let frr = Frr::start(
            &hub,
            &[(
                "bgpd",
                &bgp(
                    0,
                    " neighbor sites peer-group\n neighbor sites remote-as external
                 bgp listen range 198.51.100.0/24 peer-group sites
                 address-family ipv4 unicast\n  redistribute connected\n  neighbor sites default-originate
                 neighbor sites next-hop-self force",
                ),
            )],
        );
        let sites = [1, 2, 3].map(|n| {
            let (host, router) = (Namespace::new(), Namespace::new());
            sky.cable(&format!("site{n}"), &router, "wan0", 1);
            sky.sh(&format!("ip link set dev site{n} master sky"));
            host.cable("eth0", &router, "lan0", 1);
            host.sh(&format!("ip addr add 10.{n}.0.2/24 dev eth0; ip route add default via 10.{n}.0.1"));
            router.sh(&format!(
                "ip addr add 198.51.100.1{n}/24 dev wan0; ip addr add 10.{n}.0.1/24 dev lan0
                 echo 1 > /proc/sys/net/ipv4/ip_forward"
            ));
            let session = format!(
                " neighbor 198.51.100.1 remote-as 65000\n neighbor 198.51.100.1 timers connect 1
                  address-family ipv4 unicast\n  network 10.{n}.0.0/24"
            );
            Site { frr: Frr::start(&router, &[("bgpd", &bgp(n, &session))]), host, router }
        });
        for (n, site) in (1..).zip(&sites) {
            wait_for("BGP", || {
                server.reaches(&format!("10.{n}.0.2")) && site.router.sh("ip route").contains("default")
            });
        }
        Self { hub, frr, sky, server, internet, sites }
    }

    /// The hub's appliance, and then the sites'.
    fn start(&self) -> (Appliance, [Appliance; 3]) {
        let link =
            |n| format!("[links.site{n}]\ntype = \"trunk\"\npeer = \"198.51.100.1{n}\"\n{FOLLOW_ROUTES}\n");
        let links: String = (1..=3).map(link).collect();
        let hub = Appliance::start(&self.hub, &format!("[dataplane]\n{AUTO}\n{links}"));
        let sites = self
            .sites
            .each_ref()
            .map(|it| Appliance::start(&it.router, &config(AUTO, "198.51.100.1", FOLLOW_ROUTES)));
        for (n, site) in (1..).zip(&sites) {
            site.wait_until_up("far");
            hub.wait_until_up(&format!("site{n}"));
        }
        (hub, sites)
    }

    fn flows(&self) -> Vec<Flow<'_>> {
        let [one, two, three] = self.sites.each_ref().map(|site| &site.host);
        vec![
            (one, &self.internet, "203.0.113.2", 7000, Some("203.0.113.1")),
            (two, &self.internet, "203.0.113.2", 7004, Some("203.0.113.1")),
            (three, &self.internet, "203.0.113.2", 7005, None),
            (three, &self.server, "10.0.0.2", 7001, Some("10.3.0.2")),
            (three, &self.server, "10.0.0.2", 7006, None),
            (one, two, "10.2.0.2", 7002, Some("10.1.0.2")),
            (one, two, "10.2.0.2", 7007, None),
            (two, one, "10.1.0.2", 7002, None),
            (one, three, "10.3.0.2", 7002, None),
            (one, &self.hub, "10.0.0.1", 7008, None),
            (&self.server, two, "10.2.0.2", 7009, Some("10.0.0.2")),
            (&self.internet, three, "203.0.113.1", 7003, Some("203.0.113.2")),
            (&self.internet, one, "10.1.0.2", 7010, None),
        ]
    }

    /// Tries every flow, from new source ports, until each allowed one has had a reply. Returns how many those are.
    #[track_caller]
    fn assert_verdicts(&self) -> u64 {
        let flows = self.flows();
        let open = |&(from, to, _, port, _): &Flow<'_>| (udp(from, "0.0.0.0", 0), udp(to, "0.0.0.0", port));
        let sockets: Vec<(UdpSocket, UdpSocket)> = flows.iter().map(open).collect();
        let (mut seen, mut answered) = (vec![None; flows.len()], vec![false; flows.len()]);
        let mut rounds = 0;
        wait_for("the allowed flows", || {
            for (number, (client, server)) in sockets.iter().enumerate() {
                client.send_to(b"question", (flows[number].2, flows[number].3)).unwrap();
                if let Some(from) = sender(server) {
                    seen[number] = Some(from.ip().to_string());
                    server.send_to(b"answer", from).unwrap();
                }
                answered[number] |= sender(client).is_some();
            }
            rounds += usize::from(flows.iter().zip(&answered).all(|(flow, &done)| done || flow.4.is_none()));
            // One more round gives the forbidden flows time to arrive.
            rounds == 2
        });
        let expected: Vec<_> = flows.iter().map(|flow| flow.4.map(String::from)).collect();
        assert_eq!(seen, expected);
        expected.iter().flatten().count() as u64
    }
}

#[test]
fn the_firewall_nat_and_bgp_hold_on_a_hub() {
    let network = Network::new();
    let allowed = network.assert_verdicts();
    let (hub, sites) = network.start();
    assert_says(
        &command(&network.hub, &hub, "status"),
        "kernel path, since forwarded packets meet the nftables chain",
    );
    assert_eq!(network.assert_verdicts(), allowed);
    for link in ["site1", "site2", "site3"] {
        let carried =
            |direction| hub.metric("link_packets_total", &[("link", link), ("direction", direction)]);
        assert!(carried("tx") >= 2 && carried("rx") >= 3, "the flows went round {link}");
    }
    network.sites[0].host.transfer(&network.internet, "203.0.113.2", &noise(300_000));
    calls_take_under_half_the_bytes(&network);
    assert_eq!(sites.iter().chain([&hub]).map(|it| it.drops("foreign_source")).sum::<u64>(), 0);
    bgp_adds_moves_and_withdraws_a_prefix(&network, &hub, &sites);

    let advertised = network.frr.vtysh(&["show bgp ipv4 unicast"]);
    assert!(advertised.contains("10.0.0.0/24") && !advertised.contains("0.0.8/32"), "{advertised}");
}

fn calls_take_under_half_the_bytes(network: &Network) {
    let Site { host, router, .. } = &network.sites[0];
    let near = Tap::open(host, "eth0", &router.mac("lan0"));
    let far = Tap::open(&network.server, "eth0", &network.hub.mac("lan0"));
    let phones = Hosts::new([10, 1, 0, 3].into(), [10, 0, 0, 3].into());
    let packets = Traffic::new(1).add(100, phones, &Voice::default()).collect(Duration::from_secs(2));
    let wan_bytes = || network.sky.statistic("site1", "rx_bytes") + network.sky.statistic("hub", "rx_bytes");
    let before = wan_bytes();
    let report = play(&near, &far, &packets);
    assert!(report.is_flawless(), "{report:?}");
    let share =
        (wan_bytes() - before) as f64 / packets.iter().map(|(_, it)| 14 + it.len()).sum::<usize>() as f64;
    println!("100 calls through the firewall: {:.1}% of the bytes", 100.0 * share);
    assert!(share < 0.5, "{share}");
}

fn bgp_adds_moves_and_withdraws_a_prefix(network: &Network, hub: &Appliance, sites: &[Appliance; 3]) {
    const MOVING: SocketAddr = SocketAddr::new(IpAddr::V4(std::net::Ipv4Addr::new(10, 9, 0, 1)), 7011);
    let client = udp(&network.server, "10.0.0.2", 0);
    let servers = [0, 1].map(|n| {
        network.sites[n].host.sh("ip addr add 10.9.0.1/32 dev lo");
        network.sites[n].router.sh(&format!("ip route add 10.9.0.0/24 via 10.{}.0.2", n + 1));
        udp(&network.sites[n].host, "10.9.0.1", MOVING.port())
    });
    let announce = |site: usize, verb: &str| {
        let lines =
            ["configure", "router bgp", "address-family ipv4 unicast", &format!("{verb} 10.9.0.0/24")];
        network.sites[site].frr.vtysh(&lines);
    };
    let is_answered_by = |site: usize| {
        let before = sites[site].packets("rx");
        client.send_to(b"question", MOVING).unwrap();
        sender(&servers[site]).inspect(|from| _ = servers[site].send_to(b"answer", from));
        sender(&client).is_some() && sites[site].packets("rx") > before
    };
    let is_dropped = || {
        let before = hub.packets("tx");
        !is_answered_by(0) && !is_answered_by(1) && hub.packets("tx") == before
    };
    assert!(is_dropped());
    announce(0, "network");
    wait_for("the new prefix", || is_answered_by(0));
    announce(1, "network");
    announce(0, "no network");
    wait_for("the prefix to move", || is_answered_by(1));
    network.hub.sh("ip route add blackhole 10.9.0.1");
    wait_for("the blackhole", is_dropped);
    network.hub.sh("ip route del 10.9.0.1");
    wait_for("the prefix to return", || is_answered_by(1));
    announce(1, "no network");
    wait_for("the withdrawal", is_dropped);
}
