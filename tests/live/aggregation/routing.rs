//! The kernel's routes stay in charge.

use std::io::Write;
use std::process::Stdio;
use std::time::Instant;

use super::*;
use crate::router::wait_for_trunk;
use crate::trunk::noise;

/// Both routers follow their routes, which the lab has for the far sites.
fn start_following(lab: &Lab, dataplane: &str) -> (Appliance, Appliance) {
    lab.start(&config(dataplane, WAN_B[0], FOLLOW_ROUTES), &config(dataplane, WAN_A[0], FOLLOW_ROUTES))
}

#[test]
fn a_link_that_follows_routes_uses_the_fast_path_and_names_foreign_addresses() {
    let lab = Lab::new();
    let (a, b) = start_following(&lab, BYPASS);
    for address in HOST_B {
        wait_for("the fast path", || {
            let frames = || a.metric("port_frames_total", &[("port", "lan0")]);
            let before = (frames(), b.packets("rx"));
            lab.host_a.reaches(address) && frames() == before.0 + 2 && b.packets("rx") > before.1
        });
        assert!(lab.router_a.reaches(address));
    }
    lab.host_b.sh("ip addr add 203.0.113.9/32 dev lo");
    let (client, server) = (udp(&lab.host_b, "203.0.113.9", 0), udp(&lab.host_a, HOST_A[0], 7000));
    let arrives = || client.send_to(b"x", (HOST_A[0], 7000)).is_ok() && sender(&server).is_some();
    wait_for("the drop", || !arrives() && a.drops("foreign_source") > 0);
    let latest = &get(&a, "links/far")["status"]["latest_foreign_source"];
    assert_eq!([&latest["source"], &latest["destination"]], ["203.0.113.9", HOST_A[0]]);
    lab.router_a.sh("ip route add 203.0.113.0/24 via 198.51.100.2");
    wait_for("the source to be accepted", arrives);

    udp(&lab.host_a, HOST_A[0], 0).send_to(b"x", (LAN_A[0], 1701)).unwrap();
    wait_for("the stranger's frame", || get(&a, "status")["latest_foreign_frame"]["source"] == HOST_A[0]);
}

#[test]
fn too_big_from_a_router_beyond_the_far_end_reaches_the_sender() {
    const BEYOND: [&str; 2] = ["203.0.113.2", "2001:db8:3::2"];
    let (lab, beyond) = (Lab::new(), Namespace::new());
    // Host B becomes a router, whose address is not among the link's prefixes, with a narrow hop behind it.
    lab.host_b.cable("eth1", &beyond, "eth0", 1);
    lab.host_b.sh("ip addr add 203.0.113.1/24 dev eth1; ip addr add 2001:db8:3::1/64 dev eth1; ip link set eth1 mtu 1300
                   echo 1 | tee /proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv6/conf/all/forwarding");
    beyond.sh("ip addr add 203.0.113.2/24 dev eth0; ip addr add 2001:db8:3::2/64 dev eth0
               ip route add default via 203.0.113.1; ip route add default via 2001:db8:3::1");
    lab.router_b
        .sh("ip route add 203.0.113.0/24 via 192.0.2.130; ip route add 2001:db8:3::/64 via 2001:db8:2::2");
    let near = trunk_config(WAN_B[0], &["203.0.113.0/24", "2001:db8:3::/64"], "");
    let (a, _b) = lab.start(&near, &trunk_config(WAN_A[0], &SITE_A, ""));
    for address in BEYOND {
        lab.host_a.transfer(&beyond, address, &noise(20_000));
        assert_says(&lab.host_a.sh(&format!("ip route get {address}")), "mtu 1300");
    }
    assert_eq!(a.drops("foreign_source"), 0);

    // Neither other packets from that router pass, nor its errors about packets that the link does not carry.
    udp(&lab.host_b, HOST_B[0], 0).send_to(b"x", (HOST_A[0], 7000)).unwrap();
    wait_for("the datagram to be refused", || a.drops("foreign_source") == 1);
    udp(&lab.host_a, HOST_A[0], 0).send_to(b"x", (HOST_B[0], 7000)).unwrap();
    wait_for("the port unreachable to be refused", || a.drops("foreign_source") == 2);
}

#[test]
fn the_fast_path_spreads_flows_over_a_next_hop_group_and_avoids_a_dead_gateway() {
    const SERVICE: &str = "203.0.113.9";
    const FLOWS: usize = 40;
    let lab = Lab::new();
    let gateways = [1, 2].map(|n| {
        let gateway = Namespace::new();
        lab.router_b.cable(&format!("lan{n}"), &gateway, "eth0", 1);
        gateway.sh(&format!("ip addr add 10.{n}.0.2/24 dev eth0; ip addr add {SERVICE}/32 dev lo; ip route add default via 10.{n}.0.1"));
        lab.router_b.sh(&format!(
            "ip addr add 10.{n}.0.1/24 dev lan{n}; ip nexthop add id {n} via 10.{n}.0.2 dev lan{n}
             ip ntable change name arp_cache dev lan{n} base_reachable 300 delay_probe 100 retrans 100"
        ));
        gateway
    });
    lab.router_b.sh(&format!(
        "echo 0 > /proc/sys/net/ipv4/nexthop_compat_mode; ip nexthop add id 3 group 1/2; ip route add {SERVICE} nhid 3"
    ));
    let far = trunk_config(WAN_A[0], &SITE_A, "").replace("\"lan0\"", "\"lan1\", \"lan2\"");
    let (_a, b) = lab.start(&trunk_config(WAN_B[0], &["203.0.113.0/24"], ""), &far);
    let servers = gateways.each_ref().map(|gateway| udp(gateway, SERVICE, 7000));
    let clients: Vec<_> = (0..FLOWS).map(|_| udp(&lab.host_a, HOST_A[0], 0)).collect();
    // The source ports that each gateway gets.
    let round = || {
        clients.iter().for_each(|client| _ = client.send_to(b"x", (SERVICE, 7000)).unwrap());
        servers
            .each_ref()
            .map(|server| std::iter::from_fn(|| sender(server)).collect::<std::collections::BTreeSet<_>>())
    };
    wait_for("each flow to keep to one of both gateways, on the fast path", || {
        let frames = || b.metric("port_frames_total", &[("port", "lan1"), ("direction", "tx")]);
        let (before, first) = (frames(), round());
        let is_spread =
            first.iter().all(|ports| ports.len() > FLOWS / 8) && first[0].len() + first[1].len() == FLOWS;
        is_spread && frames() - before == first[0].len() as u64 && round() == first
    });
    // It keeps its carrier, but no longer answers ARP.
    gateways[0].sh("ip addr del 10.1.0.2/24 dev eth0");
    wait_for("every flow to take the other gateway", || round()[1].len() == FLOWS);
}

/// The figures are for `docs/performance.md`, and mean something only in a release build on an idle machine.
#[test]
#[ignore = "it takes a minute; `make full-table` runs it"]
fn a_full_bgp_table_is_followed_by_deltas() {
    const ROUTES: u32 = 900_000;
    let lab = Lab::new();
    let batch = |lines: &mut dyn Iterator<Item = String>| {
        let mut ip =
            Process(lab.router_a.command("ip").args(["-batch", "-"]).stdin(Stdio::piped()).spawn().unwrap());
        let mut input = std::io::BufWriter::new(ip.0.stdin.take().unwrap());
        lines.for_each(|line| writeln!(input, "{line}").unwrap());
        drop(input);
        assert!(ip.0.wait().unwrap().success());
    };
    let prefix = |n: u32| format!("{}/24", std::net::Ipv4Addr::from_bits((11 << 24) + n * 7 * 256));
    // `ip` grows with its batch.
    for start in (0..ROUTES).step_by(50_000) {
        batch(
            &mut (start..start + 50_000)
                .map(|n| format!("route add {} via 192.0.2.{}", prefix(n), 2 + n % 2)),
        );
    }
    let a = Appliance::start_with(
        &lab.router_a,
        &config(AUTO, WAN_B[0], FOLLOW_ROUTES),
        &[("SLIMWIRE_LOG", "debug")],
    );
    let b = Appliance::start(&lab.router_b, &config(AUTO, WAN_A[0], FOLLOW_ROUTES));
    wait_for_trunk(&lab, &a, &b);
    let dumps = || a.log().matches("listing the kernel's tables").count();
    let process = |file: &str| std::fs::read_to_string(format!("/proc/{}/{file}", a.process.0.id())).unwrap();
    let threads = std::fs::read_dir(format!("/proc/{}/task", a.process.0.id())).unwrap();
    let mut threads = threads.map(|thread| format!("task/{}", thread.unwrap().file_name().display()));
    let reconciler =
        threads.find(|thread| process(&format!("{thread}/comm")).trim() == "reconciler").unwrap();
    let nanos =
        || process(&format!("{reconciler}/schedstat")).split(' ').next().unwrap().parse::<u64>().unwrap();

    let (dumps_before, cpu_before) = (dumps(), nanos());
    lab.router_a.sh("for n in $(seq 25); do ip link set lan0 promisc on; sleep 0.02; ip link set lan0 promisc off; sleep 0.02; done");
    println!("an unrelated event: {:.2} ms of CPU", (nanos() - cpu_before) as f64 / 50e6);

    // A source is accepted once the mirror has its route, so this times the mirror and not the kernel.
    lab.host_b.sh("ip addr add 203.0.113.0/24 dev lo");
    let (server, is_done) = (udp(&lab.host_a, HOST_A[0], 7000), std::sync::atomic::AtomicBool::new(false));
    let slowest = std::thread::scope(|scope| {
        scope.spawn(|| {
            let (mut random, started) = (fastrand::Rng::with_seed(1), Instant::now());
            while !is_done.load(std::sync::atomic::Ordering::Relaxed) && started.elapsed() < PATIENCE {
                let change = |_| {
                    format!("route replace {} via 192.0.2.{}", prefix(random.u32(..ROUTES)), random.u8(2..9))
                };
                batch(&mut (0..500).map(change));
                std::thread::sleep(Duration::from_millis(100));
            }
        });
        let delays = (1..=30).map(|n| {
            std::thread::sleep(Duration::from_millis(70));
            let client = udp(&lab.host_b, &format!("203.0.113.{n}"), 0);
            lab.router_a.sh(&format!("ip route add 203.0.113.{n} via 198.51.100.2"));
            wait_for("the route to take effect", || {
                client.send_to(b"x", (HOST_A[0], 7000)).is_ok() && sender(&server) == client.local_addr().ok()
            })
        });
        let slowest = delays.max().unwrap();
        is_done.store(true, std::sync::atomic::Ordering::Relaxed);
        slowest
    });
    let status = process("status");
    let peak: u64 = status
        .lines()
        .find_map(|it| it.strip_prefix("VmHWM:")?.strip_suffix("kB")?.trim().parse().ok())
        .unwrap();
    println!("the slowest of 30 changes under churn: {slowest:.0?}; peak memory: {} MB", peak / 1000);
    assert!(dumps() == dumps_before && peak < 300_000);
}
