//! The binary on real drivers, under QEMU, with the VLANs, bonds and VRFs that the host's kernel may lack.
//! `make nics` runs these.
//!
//! The guest takes the place of the lab's router A, whose namespace becomes the switches on its LAN and WAN. The
//! guest has a third NIC on the LAN, for hosts that need VLANs; those are namespaces inside it.

use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_links::Envelope;

use crate::guest::Guest;
use crate::lab::*;
use crate::trunk::noise;

const LAN_MAC: &str = "02:00:00:00:00:01";
const WAN_MAC: &str = "02:00:00:00:00:02";
const HOSTS_MAC: &str = "02:00:00:00:00:03";
/// The guest's site, with its VLANs.
const SITE: [&str; 2] = [SITE_A[0], "10.0.0.0/8"];
/// DEFLATE is slow under emulation.
const NO_DEFLATE: &str = "[profiles.default]\nipcomp = false";

struct Rig {
    guest: Guest,
    b: Appliance,
    lab: Lab,
}

impl Rig {
    fn new(kernel: &str, device: &str) -> Self {
        let lab = Lab::bridged();
        let nics = [
            (device, "tap-lan", LAN_MAC),
            (device, "tap-wan", WAN_MAC),
            ("virtio-net-pci", "tap-hosts", HOSTS_MAC),
        ];
        let mut guest = Guest::boot_router(lab.router_a.name(), kernel, &nics);
        lab.router_a.sh(
            "for side in lan wan; do
               ip addr flush dev ${side}0; ip link add $side up type bridge
               ip link set ${side}0 master $side; ip link set tap-$side up master $side
             done
             ip link set tap-hosts up master lan
             for setting in /proc/sys/net/bridge/bridge-nf-call-*; do [ ! -e $setting ] || echo 0 > $setting; done",
        );
        guest.run(
            "echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6; echo 1 > /proc/sys/net/ipv4/ip_forward",
        );
        guest.run("mkdir /run; modprobe -a igb e1000 tun 8021q vrf veth sch_ingress cls_bpf; modprobe bonding max_bonds=0");
        for (name, mac) in [("lan0", LAN_MAC), ("wan0", WAN_MAC), ("hosts0", HOSTS_MAC)] {
            guest.run(&format!(
                "ip link set $(grep -l {mac} /sys/class/net/*/address | cut -d/ -f5) name {name} up"
            ));
        }
        guest.run(&format!(
            "ip addr add 192.0.2.1/25 dev lan0; ip addr add 198.51.100.1/24 dev wan0; ip route add {} via {}; \
             ip neigh add {} lladdr {} dev lan0; echo 1 > /proc/sys/net/ipv4/conf/all/arp_ignore",
            SITE_B[0], WAN_B[0], PHONE_A[0], lab.host_a.mac("eth0")
        ));
        lab.router_b.sh("ip route add 10.0.0.0/8 via 198.51.100.1");
        let b = Appliance::start(
            &lab.router_b,
            &trunk_config(WAN_A[0], &SITE, &format!("keepalive = \"3s\"\n{NO_DEFLATE}")),
        );
        Self { guest, b, lab }
    }

    /// Starts slimwire in the guest. `dataplane` and `links` are lines of its config.
    fn start(&mut self, dataplane: &str, links: &str) {
        let far =
            format!("[links.far]\ntype = \"trunk\"\npeer = {:?}\nprefixes = [{:?}]", WAN_B[0], SITE_B[0]);
        let config = format!("version = 1\n[dataplane]\n{dataplane}\n{NO_DEFLATE}\n{far}\n{links}\n")
            .replace('\n', "\\n");
        self.guest.run(&format!("printf '{config}' > /tmp/config.toml"));
        self.guest
            .run("STATE_DIRECTORY=/tmp slimwire run --config /tmp/config.toml > /tmp/log 2>&1 & pid=$!");
        self.wait_for_log("link \"far\" is up");
        self.wait_for_log("ready with");
        self.b.wait_until_up("far");
    }

    fn stop(&mut self) {
        self.guest.run("kill $pid; wait $pid");
    }

    #[track_caller]
    fn wait_for_log(&mut self, words: &str) {
        self.guest.wait_until(&format!("cat /tmp/log; grep -q '{words}' /tmp/log"));
    }

    /// The sum of the guest's series that match a pattern.
    fn metric(&mut self, pattern: &str) -> u64 {
        let lines = self
            .guest
            .run(&format!("wget -qO- http://127.0.0.1:9141/metrics | grep '^slimwire_{pattern}' || true"));
        let sum = lines.lines().map(|line| line.rsplit(' ').next()?.parse::<u64>().ok()).sum::<Option<u64>>();
        sum.unwrap_or_else(|| panic!("{lines}\n{}", self.guest.run("cat /tmp/log; dmesg | tail")))
    }

    /// The frames that slimwire has taken from `lan0` and given to it.
    fn lan_frames(&mut self) -> u64 {
        self.metric("port_frames_total.*lan0")
    }

    fn taps(&self) -> [Tap; 2] {
        let lab = &self.lab;
        [Tap::open(&lab.host_a, "eth0", LAN_MAC), Tap::open(&lab.host_b, "eth0", &lab.router_b.mac("lan0"))]
    }

    /// Sends a packet of each length in both directions, and expects it intact at the far host.
    #[track_caller]
    fn assert_lengths_cross(&mut self, lengths: std::ops::RangeInclusive<usize>) {
        let [near, far] = self.taps();
        for (from, to, source, destination) in
            [(&near, &far, PHONE_A[0], PHONE_B[0]), (&far, &near, PHONE_B[0], PHONE_A[0])]
        {
            let carried = |b: &Appliance| b.packets("rx") + b.packets("tx");
            let before = carried(&self.b);
            let packets: Vec<_> =
                lengths.clone().map(|len| (Time::ZERO, datagram(source, destination, len))).collect();
            // In bursts that an emulated NIC's ring holds.
            for burst in packets.chunks(100) {
                let report = play(from, to, burst);
                assert!(report.is_flawless(), "from {source}, from {} bytes: {report:?}", burst[0].1.len());
            }
            assert!(carried(&self.b) - before >= packets.len() as u64, "they went round the trunk");
        }
    }

    fn carries_every_frame_size(&mut self, mode: &str) {
        self.start("ports = [\"lan0\", \"wan0\"]", "");
        for port in ["lan0", "wan0"] {
            self.wait_for_log(&format!("port {port}: {mode}"));
        }
        wait_for("a ping", || self.lab.host_a.reaches(HOST_B[0]));
        let (before, drops) = (self.lan_frames(), self.metric("[a-z_]*drops_total"));
        self.assert_lengths_cross(28..=1500);
        assert!(self.lan_frames() - before >= 2 * 1473, "they took the slow path");
        self.lab.host_a.sh("ping -n -c 1 -w 10 -s 1472 192.0.2.1");
        assert_eq!(self.metric("[a-z_]*drops_total"), drops);
    }

    fn stays_reachable_while_stopped(&mut self) {
        let [near, far] = self.taps();
        self.guest.run("kill -STOP $pid");
        // More than the socket has frames, and before the heartbeat runs out.
        for _ in 0..40 {
            (0..150).for_each(|_| near.send(&datagram(PHONE_A[0], PHONE_B[0], 60)));
            std::thread::sleep(Duration::from_millis(20));
        }
        wait_for("the router itself", || self.lab.host_a.reaches(LAN_A[0]));
        wait_for("the plain route", || self.lab.host_a.reaches(HOST_B[0]));
        self.guest.run("kill -CONT $pid");
        self.b.wait_until_up("far");
        wait_for("the packets that waited to leave", || {
            far.take();
            std::thread::sleep(Duration::from_secs(1));
            far.take().is_empty()
        });
        wait_for("the trunk", || {
            let before = self.b.packets("rx");
            self.lab.host_a.reaches(HOST_B[0]) && self.b.packets("rx") > before
        });
    }

    /// Makes a host inside the guest, on the last of `links`, which are made on its third NIC.
    fn add_host(&mut self, name: &str, links: &str, network: &str) {
        self.guest.run(&format!(
            "ip netns add {name}; {links}; ip link set {name} netns {name}; ip -n {name} link set {name} up; \
             ip -n {name} addr add {network}.2/24 dev {name}; ip -n {name} route add default via {network}.1"
        ));
    }

    fn host_reaches(&mut self, host: &str, address: &str) -> bool {
        self.guest.run(&format!("ip netns exec {host} ping -c 1 -W 2 {address} > /dev/null; echo $?")) == "0"
    }

    fn keeps_vlans_apart(&mut self, vlans: usize) {
        self.guest.run(&format!(
            "for id in $(seq {vlans}); do echo link add lan0.$id link lan0 up type vlan id $id; done | ip -batch -; \
             ip link add outer link lan0 up type vlan proto 802.1ad id 7; ip link add inner link outer up type vlan id 8; \
             ip addr add 10.7.0.1/24 dev lan0.7; ip addr add 10.8.0.1/24 dev lan0.8; ip addr add 10.78.0.1/24 dev inner; \
             echo 0 > /proc/sys/net/ipv4/conf/lan0.8/forwarding"
        ));
        self.add_host("v7", "ip link add v7 link hosts0 type vlan id 7", "10.7.0");
        self.add_host("v8", "ip link add v8 link hosts0 type vlan id 8", "10.8.0");
        self.add_host("v2000", "ip link add v2000 link hosts0 type vlan id 2000", "10.20.0");
        self.guest.run(&format!("ip -n v2000 neigh add 10.20.0.1 lladdr {LAN_MAC} dev v2000"));
        let qinq = "ip link add s7 link hosts0 up type vlan proto 802.1ad id 7; ip link add qinq link s7 type vlan id 8";
        self.add_host("qinq", qinq, "10.78.0");
        for host in ["v7", "qinq"] {
            wait_for("a VLAN on the fast path, in and out", || {
                let before = self.lan_frames();
                self.host_reaches(host, HOST_B[0]) && self.lan_frames() == before + 2
            });
        }
        // The kernel forwards neither: one VLAN has forwarding off, and the router does not have the other.
        let before = self.b.packets("rx");
        assert!(self.host_reaches("v8", "10.8.0.1") && !self.host_reaches("v8", HOST_B[0]));
        assert!(!self.host_reaches("v2000", HOST_B[0]));
        assert_eq!(self.b.packets("rx"), before);
    }

    fn set_lan_mtu(&mut self, mtu: usize) {
        let lab = &self.lab;
        lab.router_a
            .sh(&format!("for link in lan0 tap-lan tap-hosts lan; do ip link set dev $link mtu {mtu}; done"));
        for (namespace, link) in [(&lab.host_a, "eth0"), (&lab.host_b, "eth0"), (&lab.router_b, "lan0")] {
            namespace.sh(&format!("ip link set {link} mtu {mtu}"));
        }
        self.guest.run(&format!("ip link set lan0 mtu {mtu}"));
        // If slimwire runs, the kernel fragments for its slow path until that has followed.
        self.guest.wait_until(&format!(
            "[ $(cat /sys/class/net/slimwire0/mtu 2> /dev/null || echo {mtu}) -ge {mtu} ]"
        ));
    }

    fn carries_jumbo_frames(&mut self) {
        wait_for("a ping", || self.lab.host_a.reaches(HOST_B[0]));
        // One at a time, since those that take the slow path may be overtaken.
        [1778, 1779, 3000, 3900, 9000].into_iter().for_each(|len| self.assert_lengths_cross(len..=len));
    }

    fn serves_a_bond(&mut self) {
        self.guest.run(&format!(
            "ip link add bond0 type bond mode active-backup; ip link set lan0 down; ip addr flush dev lan0; \
             ip link set lan0 master bond0; ip link set bond0 up; ip addr add {}/25 dev bond0; \
             ip link add lacp0 up type bond mode 802.3ad lacp_rate fast; ip addr add 10.9.0.1/24 dev lacp0; \
             ip netns add lacp; ip -n lacp link add bond0 up type bond mode 802.3ad lacp_rate fast; \
             for n in 1 2; do ip link add slave$n type veth peer name slave$n netns lacp; \
             ip link set slave$n master lacp0; ip -n lacp link set slave$n master bond0; done; \
             ip -n lacp addr add 10.9.0.2/24 dev bond0; ip -n lacp route add default via 10.9.0.1",
            LAN_A[0]
        ));
        self.start("ports = [\"bond0\", \"lacp0\", \"wan0\"]", "");
        self.wait_for_log("port bond0: kernel path; it is a bond");
        wait_for("a ping", || self.lab.host_a.reaches(HOST_B[0]));
        let before = self.b.packets("rx");
        self.lab.host_a.transfer(&self.lab.host_b, HOST_B[0], &noise(200_000));
        assert!(self.b.packets("rx") - before > 130);
        assert_says(&self.lab.host_b.sh("nstat -asz TcpInCsumErrors | tr -s ' '"), "TcpInCsumErrors 0 ");
        wait_for("LACP", || {
            let before = self.b.packets("rx");
            self.host_reaches("lacp", HOST_B[0]) && self.b.packets("rx") > before
        });
    }

    /// Two customers have the same addresses at both ends.
    fn serves_two_vrfs(&mut self) {
        let link = |name: &str, peer: &str| {
            format!(
                "[links.{name}]\ntype = \"trunk\"\npeer = {peer:?}\ninterface = \"sw-{name}\"\nroutes = \"kernel\"\n"
            )
        };
        let customers = [1, 2].map(|n| {
            let router = Namespace::new();
            self.lab.sky().cable(&format!("customer{n}"), &router, "wan0", 1);
            self.lab.sky().sh(&format!("ip link set customer{n} master sky"));
            router.sh(&format!("ip addr add 198.51.100.1{n}/24 dev wan0; ip addr add 172.16.9.9/32 dev lo"));
            let appliance =
                Appliance::start(&router, &format!("[dataplane]\nports = []\n{}", link("hub", WAN_A[0])));
            router.sh("ip route add 172.16.0.0/24 dev sw-hub");
            appliance
        });
        self.start(
            "ports = [\"lan0\", \"wan0\"]",
            &[link("c1", "198.51.100.11"), link("c2", "198.51.100.12")].concat(),
        );
        for n in [1, 2] {
            self.guest.run(&format!(
                "ip link add vrf{n} up type vrf table {n}; ip link add lan0.30{n} link lan0 up master vrf{n} type vlan id 30{n}; \
                 ip addr add 172.16.0.1/24 dev lan0.30{n}; ip link set sw-c{n} master vrf{n}; \
                 ip route add 172.16.9.0/24 dev sw-c{n} vrf vrf{n}; ip route add unreachable default vrf vrf{n}"
            ));
            self.add_host(
                &format!("c{n}"),
                &format!("ip link add c{n} link hosts0 type vlan id 30{n}"),
                "172.16.0",
            );
        }
        for (n, own, other) in [(1, &customers[0], &customers[1]), (2, &customers[1], &customers[0])] {
            let before = [own.packets("rx"), other.packets("rx"), self.b.packets("rx")];
            wait_for("a ping in a VRF", || self.host_reaches(&format!("c{n}"), "172.16.9.9"));
            assert!(!self.host_reaches(&format!("c{n}"), HOST_B[0]), "it left its VRF");
            assert!(
                own.packets("rx") > before[0] && [other.packets("rx"), self.b.packets("rx")] == before[1..]
            );
        }
    }
}

fn datagram(source: &str, destination: &str, len: usize) -> Vec<u8> {
    let [source, destination] =
        [source, destination].map(|address| (address.parse::<std::net::IpAddr>().unwrap(), 7000).into());
    let mut buffer = noise(Envelope::HEADROOM + len - 28);
    Envelope { source, destination, traffic_class: 0, id: len as u16, checksum: true }
        .seal(&mut buffer)
        .to_vec()
}

#[test]
#[ignore = "it boots a guest; `make nics` runs it"]
fn igb_in_zero_copy() {
    let mut rig = Rig::new("backports", "igb");
    rig.carries_every_frame_size("native XDP, zero-copy");
    rig.stays_reachable_while_stopped();
    rig.keeps_vlans_apart(1000);
    rig.stop();
    rig.set_lan_mtu(9000);
    rig.start("ports = [\"lan0\", \"wan0\"]\nxdp = \"copy\"", "");
    rig.wait_for_log("port wan0: native XDP, copy mode");
    rig.wait_for_log("port lan0: generic XDP.*refused native XDP at an MTU of 9000");
    rig.wait_for_log("the igb driver resets it");
    rig.carries_jumbo_frames();
}

#[test]
#[ignore = "it boots a guest; `make nics` runs it"]
fn virtio_net_in_zero_copy() {
    let mut rig = Rig::new("backports", "virtio-net-pci,iommu_platform=on,disable-legacy=on");
    rig.carries_every_frame_size("native XDP, zero-copy");
    rig.stays_reachable_while_stopped();
    rig.set_lan_mtu(3000);
    rig.assert_lengths_cross(3000..=3000);
    rig.set_lan_mtu(9000);
    rig.wait_for_log("zero-copy needs an MTU of at most");
    rig.carries_jumbo_frames();
    rig.stop();
    rig.set_lan_mtu(1500);
    rig.serves_two_vrfs();
}

/// Debian 12's kernel has no tcx, so this also tests the kernel path's `clsact` filters.
#[test]
#[ignore = "it boots a guest; `make nics` runs it"]
fn e1000_in_generic_mode() {
    let mut rig = Rig::new("stable", "e1000");
    rig.carries_every_frame_size("generic XDP, copy mode");
    rig.keeps_vlans_apart(10);
    rig.stop();
    rig.serves_a_bond();
    rig.guest.run("kill -KILL $pid");
    wait_for("the plain route", || !rig.b.is_up("far") && rig.lab.host_a.reaches(HOST_B[0]));
    rig.start("ports = []", "");
    wait_for("the trunk after a kill", || {
        let before = rig.b.packets("rx");
        rig.lab.host_a.reaches(HOST_B[0]) && rig.b.packets("rx") > before
    });
}
