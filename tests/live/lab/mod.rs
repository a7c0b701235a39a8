//! Two sites and the link between them.
//!
//! ```text
//! host_a eth0 ── lan0 router_a wan0 ──(sky)── wan0 router_b lan0 ── eth0 host_b
//!   192.0.2.2   .1      198.51.100.1            198.51.100.2   .129   192.0.2.130
//! 2001:db8:1::2 ::1    2001:db8:f::1           2001:db8:f::2   ::1    2001:db8:2::2
//! ```
//!
//! Each router has a plain route to the other site, as an operator's fallback.

mod appliance;
mod namespace;
mod tap;

use std::time::{Duration, Instant};

pub(crate) use appliance::{Appliance, CURRENT_BINARY};
pub(crate) use namespace::{Namespace, Process};
use slimwire_traffic::capture::ETHERNET_HEADER_LEN;
pub(crate) use tap::{Tap, play};

pub(crate) const HOST_A: [&str; 2] = ["192.0.2.2", "2001:db8:1::2"];
pub(crate) const HOST_B: [&str; 2] = ["192.0.2.130", "2001:db8:2::2"];
pub(crate) const LAN_A: [&str; 2] = ["192.0.2.1", "2001:db8:1::1"];
pub(crate) const LAN_B: [&str; 2] = ["192.0.2.129", "2001:db8:2::1"];
pub(crate) const WAN_A: [&str; 2] = ["198.51.100.1", "2001:db8:f::1"];
pub(crate) const WAN_B: [&str; 2] = ["198.51.100.2", "2001:db8:f::2"];
pub(crate) const SITE_A: [&str; 2] = ["192.0.2.0/25", "2001:db8:1::/64"];
pub(crate) const SITE_B: [&str; 2] = ["192.0.2.128/25", "2001:db8:2::/64"];
/// Packets to these reach the host, which does not own them and so answers nothing.
pub(crate) const PHONE_A: [&str; 2] = ["192.0.2.3", "2001:db8:1::3"];
pub(crate) const PHONE_B: [&str; 2] = ["192.0.2.131", "2001:db8:2::3"];

pub(crate) const PORTS: &str = "[dataplane]\nports = [\"lan0\", \"wan0\"]\n";

/// Makes an idle trunk notice a silent peer within seconds.
pub(crate) const WATCHFUL: &str = "keepalive = \"1s\"";

/// Generous, since the machine may be busy. A passing test never waits for it.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);

pub(crate) struct Lab {
    pub host_a: Namespace,
    pub router_a: Namespace,
    pub router_b: Namespace,
    pub host_b: Namespace,
    /// Bridges the WAN, in a lab made by [`Lab::bridged`].
    sky: Option<Namespace>,
}

impl Lab {
    /// The routers' `wan0` are the two ends of one cable.
    pub(crate) fn new() -> Self {
        Self::build(None, 1)
    }

    /// With this many queues on every interface.
    pub(crate) fn with_queues(queues: usize) -> Self {
        Self::build(None, queues)
    }

    /// The WAN passes through a bridge, where frames can be counted and dropped: AF_XDP skips the routers' own netfilter.
    pub(crate) fn bridged() -> Self {
        Self::build(Some(Namespace::new()), 1)
    }

    fn build(sky: Option<Namespace>, queues: usize) -> Self {
        let [host_a, router_a, router_b, host_b] = std::array::from_fn(|_| Namespace::new());
        host_a.cable("eth0", &router_a, "lan0", queues);
        host_b.cable("eth0", &router_b, "lan0", queues);
        if let Some(sky) = &sky {
            sky.cable("a", &router_a, "wan0", queues);
            sky.cable("b", &router_b, "wan0", queues);
            sky.sh("ip link add sky up type bridge mcast_snooping 0; ip link set dev a master sky; ip link set dev b master sky");
        } else {
            router_a.cable("wan0", &router_b, "wan0", queues);
        }
        for (host, router, own, phone, lan, wan, far_wan, far_site) in [
            (&host_a, &router_a, HOST_A, PHONE_A, LAN_A, WAN_A, WAN_B, SITE_B),
            (&host_b, &router_b, HOST_B, PHONE_B, LAN_B, WAN_B, WAN_A, SITE_A),
        ] {
            let mac = host.mac("eth0");
            router.sh(
                "echo 1 > /proc/sys/net/ipv4/ip_forward; echo 1 > /proc/sys/net/ipv6/conf/all/forwarding",
            );
            for (v, lan_len, wan_len) in [(0, 25, 24), (1, 64, 64)] {
                host.sh(&format!(
                    "ip addr add {}/{lan_len} dev eth0; ip route add default via {}",
                    own[v], lan[v]
                ));
                router.sh(&format!(
                    "ip addr add {}/{lan_len} dev lan0; ip addr add {}/{wan_len} dev wan0; ip route add {} via {}
                     ip neigh add {} lladdr {mac} dev lan0",
                    lan[v], wan[v], far_site[v], far_wan[v], phone[v],
                ));
            }
        }
        Self { host_a, router_a, router_b, host_b, sky }
    }

    /// Starts both routers with a trunk called `far`, and waits until it is up. `extra` follows the link's table.
    pub(crate) fn trunk(&self, extra: &str) -> (Appliance, Appliance) {
        self.start(&trunk_config(WAN_B[0], &SITE_B, extra), &trunk_config(WAN_A[0], &SITE_A, extra))
    }

    /// Starts both routers, and waits until the link `far` is up at each.
    pub(crate) fn start(&self, config_a: &str, config_b: &str) -> (Appliance, Appliance) {
        let (a, b) = (Appliance::start(&self.router_a, config_a), Appliance::start(&self.router_b, config_b));
        a.wait_until_up("far");
        b.wait_until_up("far");
        (a, b)
    }

    /// Replaces the bridge's nftables rule, such as `numgen random mod 100 < 2 drop`. An empty one passes all.
    pub(crate) fn weather(&self, rule: &str) {
        self.sky().sh(&format!(
            "nft 'flush ruleset; table bridge sky {{ chain cross {{ type filter hook forward priority 0; {rule}\n}}\n}}'"
        ));
    }

    /// The Ethernet bytes, without FCS, that router A and router B have each sent over the WAN of a bridged lab.
    ///
    /// The routers' own counters will not do: a veth whose receiving end runs XDP leaves out the Ethernet header.
    pub(crate) fn wan_bytes_sent(&self) -> [u64; 2] {
        self.sky_counters("rx_bytes")
    }

    /// The same for both directions together.
    pub(crate) fn wan_bytes(&self) -> u64 {
        self.wan_bytes_sent().iter().sum()
    }

    /// The same without the Ethernet headers.
    pub(crate) fn wan_ip_bytes(&self) -> u64 {
        let frames: u64 = self.sky_counters("rx_packets").iter().sum();
        self.wan_bytes() - ETHERNET_HEADER_LEN as u64 * frames
    }

    fn sky_counters(&self, name: &str) -> [u64; 2] {
        ["a", "b"].map(|side| self.sky().statistic(side, name))
    }

    pub(crate) fn sky(&self) -> &Namespace {
        self.sky.as_ref().expect("a bridged lab")
    }
}

/// A config with one trunk, called `far`. `extra` follows the link's table.
pub(crate) fn trunk_config(peer: &str, prefixes: &[&str], extra: &str) -> String {
    format!("{PORTS}\n[links.far]\ntype = \"trunk\"\npeer = {peer:?}\nprefixes = {prefixes:?}\n{extra}\n")
}

/// Polls until `condition` holds, and returns how long that took.
#[track_caller]
pub(crate) fn wait_for(what: &str, mut condition: impl FnMut() -> bool) -> Duration {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
    started.elapsed()
}

#[track_caller]
pub(crate) fn assert_says(text: &str, words: &str) {
    assert!(text.contains(words), "expected {words:?} in:\n{text}");
}
