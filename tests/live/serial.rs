//! A `serial` link to stock Linux, and to another slimwire.

use std::net::{Shutdown, TcpListener};
use std::{io, thread};

use slimwire_traffic::synthetic::Voice;

use crate::guest::{Echo, Guest};
use crate::ipcomp::text;
use crate::lab::*;
use crate::trunk::{assert_all_arrive, calls, noise};

const PPP_PEER: [&str; 2] = ["203.0.113.200", "2001:db8:4::1"];
const CSLIP_PEER: &str = "203.0.113.201";
const PPPD_OPTIONS: &str =
    "/dev/ttyS1 115200 noipdefault +ipv6 local nocrtscts lcp-echo-interval 1 lcp-echo-failure 30";
const TERMINAL_SERVER: &str = "127.0.0.1:4001";

#[test]
fn linux_is_a_peer_over_ppp_and_cslip() {
    let lab = Lab::new();
    let server = format!("tcp:{TERMINAL_SERVER},server=on,wait=off,nodelay=on");
    let mut guest = Guest::boot(lab.router_a.name(), "slip ppp_async ppp_deflate", &["pty", &server]);
    // VJ cannot compress a header whose timestamp option has changed.
    lab.host_a.sh("echo 0 > /proc/sys/net/ipv4/tcp_timestamps");
    guest.serve_echo();
    let config = format!(
        r#"{PORTS}
        [links.ppp]
        type = "serial"
        device = "{}"
        framing = "ppp"
        prefixes = ["{}/32", "{}/128"]
        local = "{}"

        [links.cslip]
        type = "serial"
        device = "tcp://{TERMINAL_SERVER}"
        framing = "cslip"
        mtu = 296
        prefixes = ["{CSLIP_PEER}/32"]
        "#,
        guest.ptys[0], PPP_PEER[0], PPP_PEER[1], LAN_A[0]
    );
    let appliance = Appliance::start(&lab.router_a, &config);

    start_pppd(&mut guest, &appliance, "noauth");
    guest.exchange_pings(PPP_PEER[1], &lab.host_a, HOST_A[1], 1400);
    Echo::connect(&lab.host_a, PPP_PEER[1]).bounce(&noise(5000));
    carries_compressed(&lab, &mut guest, &appliance, "ppp", PPP_PEER[0]);
    // Each row of pppstats has the compressed packets in its third and eighth columns.
    assert_counts(&guest.run("pppstats -a | awk 'END { sub(/\\|/, \"\"); print $3, $8 }'"));

    stop_pppd(&mut guest, &appliance);
    start_pppd(&mut guest, &appliance, "noauth");
    guest.exchange_pings(PPP_PEER[0], &lab.host_a, HOST_A[0], 56);
    stop_pppd(&mut guest, &appliance);
    authenticates_and_deflates(&lab, &mut guest, &appliance);

    guest.run("slattach -L -p cslip -s 115200 /dev/ttyS2 &");
    guest.wait_until(&format!("ip addr add {CSLIP_PEER} dev sl0"));
    guest.run(&format!("ip link set sl0 up && ip route replace {} dev sl0", SITE_A[0]));
    appliance.wait_until_up("cslip");
    carries_compressed(&lab, &mut guest, &appliance, "cslip", CSLIP_PEER);
    assert_counts(&guest.run("cat /sys/class/net/sl0/statistics/?x_compressed"));
}

/// Each end requires the other to authenticate, by CHAP and then by PAP.
fn authenticates_and_deflates(lab: &Lab, guest: &mut Guest, appliance: &Appliance) {
    let secrets_file = appliance.config_path().with_file_name("secrets");
    std::fs::write(&secrets_file, "pump hub \"first secret\"\nhub pump second\n").unwrap();
    let give_pppd_secrets = |guest: &mut Guest, own: &str| {
        guest.run(&format!("printf 'pump * \"{own}\" *\\nhub * second *\\n' | tee /etc/ppp/pap-secrets > /etc/ppp/chap-secrets"));
    };
    let event = |event| appliance.metric("link_events_total", &[("link", "ppp"), ("event", event)]);
    let deflated = |name, direction| {
        appliance.metric(name, &[("link", "ppp"), ("codec", "ipcomp"), ("direction", direction)])
    };
    give_pppd_secrets(guest, "first secret");
    for method in ["chap", "pap"] {
        let settings = serde_json::json!({
            "user": "hub", "secrets_file": secrets_file, "require_auth": method, "allow_pap": method == "pap",
            "deflate": true, "timeout": "1s",
        });
        assert_eq!(appliance.request("PATCH", "/api/v1/links/ppp", &settings.to_string()).unwrap().0, 200);
        start_pppd(guest, appliance, &format!("name pump require-{method}"));
        // Noise crosses uncompressed, and must still enter both ends' histories.
        let echo = Echo::connect(&lab.host_a, PPP_PEER[0]);
        echo.bounce(&[text(10_000), noise(3000), text(10_000)].concat());
        drop(echo);
        stop_pppd(guest, appliance);
    }
    for direction in ["tx", "rx"] {
        let [plain, compressed] =
            ["codec_plain_bytes_total", "codec_compressed_bytes_total"].map(|name| deflated(name, direction));
        assert!(plain > 30_000 && compressed * 2 < plain, "{direction}: {plain} to {compressed}");
    }
    assert_eq!((event("auth_failures"), appliance.drops("bad_deflate")), (0, 0));

    give_pppd_secrets(guest, "wrong");
    guest.run(&format!("pppd {PPPD_OPTIONS} name pump noauth"));
    wait_for("a wrong secret to be refused", || event("auth_failures") > 0);
    assert!(!appliance.is_up("ppp"));
    assert_says(&appliance.log(), "an unknown name or a wrong secret");
    guest.wait_until("! pidof pppd");
}

fn stop_pppd(guest: &mut Guest, appliance: &Appliance) {
    guest.run("kill $(head -n 1 /var/run/ppp0.pid)");
    wait_for("the link to go down", || !appliance.is_up("ppp"));
    guest.wait_until("! pidof pppd");
}

/// pppd is given no address, and must take the one that the link offers.
fn start_pppd(guest: &mut Guest, appliance: &Appliance, authentication: &str) {
    guest.run(&format!("pppd {PPPD_OPTIONS} {authentication}"));
    appliance.wait_until_up("ppp");
    let addresses = format!("inet {} peer {}", PPP_PEER[0], LAN_A[0]);
    guest.wait_until(&format!("ip addr show ppp0 up | grep '{addresses}' && ip addr show ppp0 | grep fe80"));
    guest.run(&format!("ip addr add {} dev ppp0", PPP_PEER[1]));
    guest.run(&format!("ip route add {} dev ppp0 && ip route add {} dev ppp0", SITE_A[0], SITE_A[1]));
}

fn carries_compressed(lab: &Lab, guest: &mut Guest, appliance: &Appliance, link: &str, peer: &str) {
    let vj = |name, direction| {
        appliance.metric(name, &[("link", link), ("codec", "vj"), ("direction", direction)])
    };
    guest.exchange_pings(peer, &lab.host_a, HOST_A[0], 56);
    // This one needs fragments.
    guest.exchange_pings(peer, &lab.host_a, HOST_A[0], 2000);

    // Now and then a window update or a separate acknowledgement adds to a keystroke.
    let (typing, mut keystrokes) = (Echo::connect(&lab.host_a, peer), 0);
    let bytes = || ["tx", "rx"].map(|direction| vj("codec_compressed_bytes_total", direction));
    wait_for("ten characters to cross each way with three bytes of header", || {
        let before = bytes();
        typing.bounce(b"k");
        keystrokes += usize::from(bytes() == before.map(|bytes| bytes + 3 + 1));
        keystrokes == 10
    });

    Echo::connect(&lab.host_a, peer).bounce(&noise(30_000));
    assert!(vj("codec_packets_total", "tx") > 30 && vj("codec_packets_total", "rx") > 30);
    assert_eq!(appliance.metric("contexts", &[("link", link), ("codec", "vj")]), 4);
}

#[track_caller]
fn assert_counts(compressed_each_way: &str) {
    let counts: Vec<u64> =
        compressed_each_way.split_whitespace().map(|count| count.parse().unwrap()).collect();
    assert!(counts.len() == 2 && counts.iter().all(|&count| count > 20), "{counts:?}");
}

#[test]
fn two_slimwires_carry_calls_by_rohc_over_ppp() {
    let lab = Lab::new();
    let servers = [&lab.router_a, &lab.router_b]
        .map(|router| router.enter(|| TcpListener::bind(TERMINAL_SERVER).unwrap()));
    // A null-modem cable between two terminal servers. It goes when the appliances do.
    thread::spawn(move || {
        let [a, b] = servers.map(|server| server.accept().unwrap().0);
        thread::scope(|scope| {
            for (mut from, mut to) in [(&a, &b), (&b, &a)] {
                scope.spawn(move || {
                    to.set_nodelay(true).unwrap();
                    let _ = io::copy(&mut from, &mut to);
                    to.shutdown(Shutdown::Both)
                });
            }
        });
    });
    let config = |prefixes: [&str; 2]| {
        format!(
            "{PORTS}[links.far]\ntype = \"serial\"\ndevice = \"tcp://{TERMINAL_SERVER}\"\nprefixes = {prefixes:?}"
        )
    };
    let (a, b) = lab.start(&config(SITE_B), &config(SITE_A));
    assert_all_arrive(&lab, &calls(2, Voice::default(), 1000));
    assert!(b.metric("codec_packets_total", &[("codec", "rohc"), ("direction", "rx")]) > 90);
    let sent = |name| a.metric(name, &[("direction", "tx")]);
    assert!(sent("link_wire_bytes_total") * 10 < sent("link_plain_bytes_total") * 7);
    for host in HOST_B {
        lab.host_a.transfer(&lab.host_b, host, &noise(100_000));
    }
    assert!(a.metric("queue_packets_total", &[("class", "default")]) > 100);
}
