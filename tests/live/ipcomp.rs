//! An `ipcomp` link to stock Linux.
//!
//! ```text
//! host_a ── lan0 router_a guest0 ── eth0 guest (dummy0: its site)
//! ```

use crate::guest::{Echo, Guest, TAP};
use crate::lab::*;
use crate::trunk::noise;

const ROUTER: [&str; 2] = ["203.0.113.1", "2001:db8:e::1"];
const PEER: [&str; 2] = ["203.0.113.2", "2001:db8:e::2"];
const FAR_HOST: [&str; 2] = ["203.0.113.129", "2001:db8:3::1"];
const FAR_SITE: [&str; 2] = ["203.0.113.128/25", "2001:db8:3::/64"];

const CPI_IN: u16 = 0x1234;

/// Text that DEFLATE roughly halves.
pub(crate) fn text(len: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(1);
    let line =
        || format!("<tr><td>pump {}</td><td>{} kPa</td></tr>\n", random.u8(..), random.u32(..)).into_bytes();
    std::iter::repeat_with(line).flatten().take(len).collect()
}

fn boot(lab: &Lab) -> Guest {
    let mut guest = Guest::boot(lab.router_a.name(), "xfrm_user ipcomp ipcomp6 dummy", &[]);
    lab.router_a.sh(&format!("ip link set {TAP} up"));
    guest.run("echo 0 > /proc/sys/net/ipv6/conf/eth0/accept_dad; ip link set eth0 up; ip link set dummy0 up");
    for (v, len) in [(0, 25), (1, 64)] {
        let (router, peer, host, site) = (ROUTER[v], PEER[v], FAR_HOST[v], FAR_SITE[v]);
        lab.router_a.sh(&format!("ip addr add {router}/{len} dev {TAP}; ip route add {site} via {peer}"));
        guest.run(&format!("ip addr add {peer}/{len} dev eth0 && ip addr add {host} dev dummy0"));
        guest.run(&format!("ip route add default via {router}"));
        guest.wait_until(&format!("ping -c 1 -W 1 -I {host} {}", HOST_A[v]));
    }
    guest.serve_echo();
    guest
}

/// Gives the guest an association each way with `far`, and policies for one IP version of the two sites.
fn associate(guest: &mut Guest, mode: &str, own: &str, far: &str, version: usize) {
    let (own_site, far_site) = (FAR_SITE[version], SITE_A[version]);
    for (from, to, cpi, sites, direction) in [
        (own, far, CPI_IN, format!("src {own_site} dst {far_site}"), "out"),
        (far, own, 2, format!("src {far_site} dst {own_site}"), "in"),
    ] {
        let association = format!("src {from} dst {to} proto comp");
        let (flag, level) = (
            if mode == "tunnel" { "flag af-unspec" } else { "" },
            if direction == "in" { "use" } else { "required" },
        );
        guest.run(&format!("ip xfrm state add {association} spi {cpi} mode {mode} {flag} comp deflate"));
        guest.run(&format!(
            "ip xfrm policy add {sites} dir {direction} tmpl {association} mode {mode} level {level}"
        ));
    }
}

/// How many IPComp packets the guest has inflated.
fn inflated_by(guest: &mut Guest) -> u64 {
    let counts = guest
        .run("ip -s xfrm state list proto comp spi 2 | sed -n 's/.*(bytes), \\([0-9]*\\)(packets)$/\\1/p'");
    counts.trim().parse().unwrap()
}

#[test]
fn linux_is_a_peer_in_both_modes_and_both_ip_versions() {
    let lab = Lab::new();
    let mut guest = boot(&lab);
    let appliance = Appliance::start(&lab.router_a, &format!("[dataplane]\nports = [\"lan0\", \"{TAP}\"]"));
    let coded = |codec, direction| {
        appliance.metric("codec_packets_total", &[("codec", codec), ("direction", direction)])
    };

    for (outer, inner) in [(None, 0), (None, 1), (Some(0), 0), (Some(0), 1), (Some(1), 0), (Some(1), 1)] {
        println!("outer {outer:?}, inner {inner}");
        let (own, host) = (FAR_HOST[inner], HOST_A[inner]);
        guest.run("ip xfrm policy flush; ip xfrm state flush");
        let far_end = match outer {
            Some(v) => {
                associate(&mut guest, "tunnel", PEER[v], ROUTER[v], inner);
                format!(r#""mode": "tunnel", "peer": {:?}"#, PEER[v])
            }
            None => {
                associate(&mut guest, "transport", own, host, inner);
                r#""mode": "transport""#.into()
            }
        };
        let link =
            format!(r#"{{"type": "ipcomp", {far_end}, "prefixes": {FAR_SITE:?}, "cpi_in": {CPI_IN}}}"#);
        assert_eq!(appliance.request("PUT", "/api/v1/links/far", &link).unwrap().0, 201);
        appliance.wait_until_up("far");

        // Under the threshold, and then over it.
        guest.exchange_pings(own, &lab.host_a, host, 8);
        assert_eq!((coded("ipcomp", "tx"), coded("ipcomp", "rx"), inflated_by(&mut guest)), (0, 0, 0));
        guest.exchange_pings(own, &lab.host_a, host, 1000);
        assert_eq!((coded("ipcomp", "tx"), coded("ipcomp", "rx"), inflated_by(&mut guest)), (2, 2, 2));

        let echo = Echo::connect(&lab.host_a, own);
        echo.bounce(&text(100_000));
        for direction in ["tx", "rx"] {
            let bytes = |name| appliance.metric(name, &[("direction", direction)]);
            assert!(bytes("link_wire_bytes_total") * 10 < bytes("link_plain_bytes_total") * 7, "{direction}");
        }
        assert!(inflated_by(&mut guest) > 60);
        // Full segments that do not shrink must find the path's MTU.
        echo.bounce(&noise(50_000));
        drop(echo);

        if inner == 0 {
            large_datagram_crosses(&lab, &mut guest);
        }
        let drops = appliance.metric("drops_total", &[("link", "far")]);
        assert_eq!(drops, appliance.drops("too_big"));
        guest.wait_until("! netstat -tn | grep -E 'ESTABLISHED|CLOSE_WAIT|LAST_ACK'");
        assert_eq!(appliance.request("DELETE", "/api/v1/links/far", "").unwrap().0, 204);
    }
}

/// Linux compresses a datagram before it fragments it.
fn large_datagram_crosses(lab: &Lab, guest: &mut Guest) {
    let socket = lab.host_a.enter(|| std::net::UdpSocket::bind((HOST_A[0], 9)).unwrap());
    socket.set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();
    let bytes = guest.run(&format!(
        "(head -c 3000 /dev/urandom; head -c 3000 /dev/zero) > /tmp/large && socat -u /tmp/large UDP:{}:9,bind={} && od -An -vtu1 /tmp/large",
        HOST_A[0], FAR_HOST[0]
    ));
    let sent: Vec<u8> = bytes.split_whitespace().map(|byte| byte.parse().unwrap()).collect();
    let mut arrived = [0; 7000];
    let len = socket.recv(&mut arrived).expect("the datagram");
    assert!(arrived[..len] == sent);
}
