//! Links' own interfaces, and ports that are no NICs. VLANs, bonds and VRFs are in `nics`.

use nix::sys::signal::Signal;

use super::frr::Frr;
use super::*;
use crate::router::{device_for, wait_for_trunk};
use crate::trunk::noise;

#[test]
fn ospf_and_bfd_run_over_a_links_own_interface() {
    let lab = Lab::new();
    let config = |peer| config(AUTO, peer, &format!("interface = \"sw-far\"\n{FOLLOW_ROUTES}"));
    let (a, mut b) = lab.start(&config(WAN_B[0]), &config(WAN_A[0]));
    let routers = [(&lab.router_a, 1, SITE_B), (&lab.router_b, 2, SITE_A)].map(|(router, n, far_site)| {
        router.sh(&format!(
            "ip route del {}; ip addr add 10.255.0.{n}/30 dev sw-far; ip route replace {} dev sw-far",
            far_site[0], far_site[1]
        ));
        let ospf = format!(
            "interface sw-far\n ip ospf area 0\n ip ospf hello-interval 1\n ip ospf bfd
             interface lan0\n ip ospf area 0\n ip ospf passive
             router ospf\n ospf router-id 10.255.0.{n}\n timers throttle lsa all 0\n timers lsa min-arrival 0"
        );
        Frr::start(router, &[("bfdd", ""), ("ospfd", &ospf)])
    });
    wait_for_trunk(&lab, &a, &b);
    assert_eq!(device_for(&lab.router_a, HOST_B[0]), "sw-far");
    wait_for("BFD", || routers[0].vtysh(&["show bfd peers"]).contains("Status: up"));
    assert_says(&lab.router_a.sh("ping -n -L -c 1 -w 20 ff02::1%sw-far"), "from fe80::");
    lab.host_a.transfer(&lab.host_b, HOST_B[0], &noise(100_000));

    // A source that is not routed back over the interface is refused.
    lab.host_b.sh("ip addr add 203.0.113.9/32 dev lo");
    udp(&lab.host_b, "203.0.113.9", 0).send_to(b"x", (HOST_A[0], 7000)).unwrap();
    wait_for("the foreign source", || {
        get(&a, "links/far")["status"]["latest_foreign_source"]["source"] == "203.0.113.9"
    });

    lab.router_a
        .sh("nft 'table inet t { chain c { type filter hook forward priority 0; iifname sw-far drop; }; }'");
    assert!(!lab.host_a.reaches(HOST_B[0]));
    b.end(Signal::SIGTERM);
    wait_for("the carrier to drop", || lab.router_a.sh("ip link show sw-far").contains("NO-CARRIER"));
}

#[test]
fn prefixes_are_routed_to_a_links_own_interface_and_a_taken_name_is_refused() {
    let lab = Lab::new();
    let config =
        |peer, site: [&str; 2]| config(BYPASS, peer, &format!("interface = \"sw-far\"\nprefixes = {site:?}"));
    let (mut a, b) = lab.start(&config(WAN_B[0], SITE_B), &config(WAN_A[0], SITE_A));
    wait_for_trunk(&lab, &a, &b);
    assert_eq!(HOST_B.map(|address| device_for(&lab.router_a, address)), ["sw-far"; 2]);

    let (status, problem) = a.request("PATCH", "/api/v1/links/far", r#"{"interface": "lan0"}"#).unwrap();
    assert!(status == 409 && problem.contains("already has an interface lan0"), "{status} {problem}");
    lab.router_a.sh("ip link del sw-far");
    wait_for_trunk(&lab, &a, &b);

    a.end(Signal::SIGTERM);
    lab.router_a.sh("ip link add sw-far type veth peer name other0");
    let checked = lab.router_a.try_sh(&format!("{CURRENT_BINARY} check {:?}", a.config_path()));
    assert_says(&checked.unwrap_err(), "error: the host already has an interface sw-far");
}

#[test]
fn a_bridge_or_macvlan_takes_the_kernel_path_and_keeps_tcp_intact() {
    for (kind, make) in [
        ("bridge", "ip link add upper0 up type bridge; ip link set lan0 master upper0"),
        ("macvlan", "ip link add upper0 link lan0 up type macvlan"),
    ] {
        let lab = Lab::new();
        lab.host_a.sh("ethtool -K eth0 tx on tso on");
        lab.router_a.sh(&format!(
            "ip addr flush dev lan0 scope global; {make}; ethtool -K lan0 gro on
             ip addr add {}/25 dev upper0; ip addr add {}/64 dev upper0",
            LAN_A[0], LAN_A[1]
        ));
        let near = trunk_config(WAN_B[0], &SITE_B, "").replace("lan0", "upper0");
        let (a, b) = lab.start(&near, &trunk_config(WAN_A[0], &SITE_A, ""));
        wait_for_trunk(&lab, &a, &b);
        assert_says(&command(&lab.router_a, &a, "status"), &format!("upper0: it is a {kind}"));
        assert_eq!(get(&a, "status")["ports"][0]["mode"], "kernel path");
        let before = b.packets("rx");
        lab.host_a.transfer(&lab.host_b, HOST_B[0], &noise(500_000));
        assert!(b.packets("rx") - before > 300);
        assert_says(&lab.host_b.sh("nstat -asz TcpInCsumErrors | tr -s ' '"), "TcpInCsumErrors 0 ");
    }
}

#[test]
fn a_setting_forces_generic_xdp_and_tags_are_left_in_frames_only_while_it_runs() {
    let lab = Lab::new();
    let strips_tags = || lab.router_a.sh("ethtool -k lan0").contains("rx-vlan-offload: on");
    lab.router_a.sh("ethtool -K lan0 rxvlan on");
    let (mut a, b) = start_with_prefixes(&lab, &format!("{BYPASS}\nxdp = \"generic\""));
    wait_for_trunk(&lab, &a, &b);
    assert_eq!(get(&a, "status")["ports"][0]["mode"], "generic XDP, copy mode");
    assert!(!strips_tags());
    lab.router_a.sh("ethtool -K lan0 rxvlan on || true");
    wait_for("the offload to be switched off again", || !strips_tags());
    a.end(Signal::SIGTERM);
    assert!(strips_tags());
}
