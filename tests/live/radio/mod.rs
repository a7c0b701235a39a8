//! The radio link, with simulated sensors and Linux behind its gateways.
//!
//! `router_a` is the border router. `router_b` runs no slimwire, and is the host of the gateways.

#[path = "../../../links/tests/peers/mod.rs"]
mod peers;
mod real_peers;
mod scripted;

use std::net::{Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;
use nix::unistd::Pid;
use serde_json::Value;
use slimwire_codecs::Time;
use slimwire_codecs::lowpan::zep;
use slimwire_codecs::packet::{Ip, Ipv6, ipv6};
use slimwire_links::radio::simulation::{Gateway, Reaction, Site};
use slimwire_links::{Datagram, Envelope};

use crate::guest::{self, Guest};
use crate::lab::{Appliance, HOST_A, LAN_A, Lab, Namespace, PORTS, WAN_A, WAN_B, wait_for};

const PAN: u16 = 0x23;
const POLL: Duration = Duration::from_millis(10);
const PORT: u16 = 5683;

fn start(lab: &Lab, gateways: &[&str], extra_dataplane: &str) -> Appliance {
    start_with(lab, &format!("gateways = {gateways:?}"), extra_dataplane)
}

fn start_with(lab: &Lab, settings: &str, extra_dataplane: &str) -> Appliance {
    let link = format!("type = \"radio\"\n{settings}\nprefixes = [\"2001:db8:6::/64\"]");
    let contexts = "contexts = { 0 = \"2001:db8:6::/64\", 1 = \"2001:db8:1::/64\" }";
    let router = Appliance::start(
        &lab.router_a,
        &format!("{PORTS}{extra_dataplane}\n[links.plant]\n{link}\n{contexts}\n"),
    );
    router.wait_until_up("plant");
    router
}

fn get(router: &Appliance, what: &str) -> Value {
    let (status, body) = router.request("GET", &format!("/api/v1/links/plant/{what}"), "").unwrap();
    assert_eq!(status, 200, "{body}");
    serde_json::from_str(&body).unwrap()
}

fn socket(namespace: &Namespace, address: &str, port: u16) -> UdpSocket {
    let socket = namespace.enter(|| UdpSocket::bind((address, port)).unwrap());
    socket.set_read_timeout(Some(POLL)).unwrap();
    socket
}

/// Makes a raw pseudo-terminal at `path`. Returns the device's end, and the terminal, which must be kept open.
fn pseudo_terminal(path: &Path) -> (OwnedFd, OwnedFd) {
    let pty = nix::pty::openpty(None, None).unwrap();
    // The daemon must not inherit them, or unplugging would not close the terminal.
    for end in [&pty.master, &pty.slave] {
        nix::fcntl::fcntl(end, nix::fcntl::F_SETFD(nix::fcntl::FdFlag::FD_CLOEXEC)).unwrap();
    }
    let mut mode = nix::sys::termios::tcgetattr(&pty.slave).unwrap();
    nix::sys::termios::cfmakeraw(&mut mode);
    nix::sys::termios::tcsetattr(&pty.slave, nix::sys::termios::SetArg::TCSANOW, &mode).unwrap();
    _ = std::fs::remove_file(path);
    std::os::unix::fs::symlink(nix::unistd::ttyname(&pty.slave).unwrap(), path).unwrap();
    (pty.master, pty.slave)
}

fn receive(socket: &UdpSocket) -> Option<(Vec<u8>, SocketAddr)> {
    let mut buffer = [0; 2048];
    socket.recv_from(&mut buffer).ok().map(|(len, from)| (buffer[..len].to_vec(), from))
}

#[track_caller]
fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let mut result = None;
    wait_for(what, || {
        result = attempt();
        result.is_some()
    });
    result.unwrap()
}

fn udp(source: SocketAddr, destination: SocketAddr, payload: &[u8]) -> Vec<u8> {
    let envelope = Envelope { source, destination, traffic_class: 0, id: 0, checksum: true };
    envelope.seal(&mut [&[0; Envelope::HEADROOM], payload].concat()).to_vec()
}

fn payload(packet: &[u8]) -> &[u8] {
    Datagram::open(Ip::new(packet).unwrap()).unwrap().payload
}

/// A simulated gateway with one sensor, on a real socket.
struct Sensor {
    site: Site,
    socket: UdpSocket,
}

impl Sensor {
    fn new(namespace: &Namespace, own: &str, router: &str, eui: u64) -> Self {
        let socket = socket(namespace, own, 0);
        socket.connect((router, zep::PORT)).unwrap();
        let gateway = Gateway::new(socket.local_addr().unwrap(), socket.peer_addr().unwrap(), PAN);
        Self { site: Site::new(gateway, [eui]), socket }
    }

    fn transmit(&self, packets: Vec<Vec<u8>>) {
        packets.iter().for_each(|packet| _ = self.socket.send(payload(packet)).unwrap());
    }

    fn solicit(&mut self) {
        let solicitations = self.site.solicit();
        self.transmit(solicitations);
    }

    /// Answers the router until it is silent, or has sent something else than discovery.
    fn poll(&mut self) -> Option<Vec<u8>> {
        loop {
            let (datagram, router) = receive(&self.socket)?;
            match self.site.receive(Time::ZERO, &udp(router, self.site.gateway.address, &datagram)) {
                Reaction::Replies(replies) => self.transmit(replies),
                Reaction::Received(packet) => return Some(packet),
            }
        }
    }

    fn join(&mut self) -> SocketAddr {
        self.solicit();
        eventually("a registration", || {
            self.poll();
            self.site.registered().next().map(|address| (address, PORT).into())
        })
    }

    fn send(&mut self, packet: &[u8]) {
        let packets = self.site.send(packet);
        self.transmit(packets);
    }

    /// The next packet that is not neighbour discovery.
    #[track_caller]
    fn receive(&mut self) -> Vec<u8> {
        eventually("a packet for the sensor", || self.poll().filter(|packet| packet[ipv6::HOP_LIMIT] != 255))
    }
}

#[test]
fn sensors_reach_the_lan_the_router_and_each_other_through_any_kind_of_gateway() {
    let lab = Lab::with_queues(2);
    let cores = nix::sched::sched_getaffinity(Pid::from_raw(0)).unwrap();
    let cores: Vec<_> = (0..1024).filter(|&core| cores.is_set(core) == Ok(true)).take(2).collect();
    let router = start(&lab, &[WAN_B[0], WAN_B[1], "127.0.0.1", "::1"], &format!("cores = {cores:?}\n"));
    let mut sensors = [
        Sensor::new(&lab.router_b, WAN_B[0], WAN_A[0], 1),
        Sensor::new(&lab.router_b, WAN_B[0], WAN_A[0], 2),
        Sensor::new(&lab.router_b, WAN_B[1], WAN_A[1], 3),
        Sensor::new(&lab.router_a, "127.0.0.1", "127.0.0.1", 4),
        Sensor::new(&lab.router_a, "::1", "::1", 5),
    ];
    let addresses = sensors.each_mut().map(Sensor::join);
    let full: Vec<_> = (0..1232).map(|at| at as u8).collect();

    for server in [socket(&lab.host_a, HOST_A[1], PORT), socket(&lab.router_a, LAN_A[1], PORT)] {
        for (sensor, address) in sensors.iter_mut().zip(addresses) {
            sensor.send(&udp(address, server.local_addr().unwrap(), &full));
            assert_eq!(eventually("a reading", || receive(&server)), (full.clone(), address));
            server.send_to(&full, address).unwrap();
            assert_eq!(payload(&sensor.receive()), full);
        }
    }
    for (from, to) in [(0, 1), (1, 2), (2, 3), (4, 0)] {
        let mut packet = udp(addresses[from], addresses[to], &full);
        sensors[from].send(&packet);
        packet[ipv6::HOP_LIMIT] -= 1;
        assert_eq!(sensors[to].receive(), packet);
    }
    assert_eq!(router.metric("drops_total", &[("link", "plant")]), 0);

    let first = get(&router, "nodes?limit=3");
    let rest = get(&router, &format!("nodes?from={}", first["next"].as_str().unwrap()));
    let nodes: Vec<_> =
        [&first, &rest].into_iter().flat_map(|page| page["nodes"].as_array().unwrap()).collect();
    assert_eq!(nodes.len(), sensors.len());
    for ((node, sensor), address) in nodes.into_iter().zip(&sensors).zip(addresses) {
        assert_eq!(node["gateway"], sensor.site.gateway.address.to_string());
        assert_eq!(node["addresses"][0]["address"], address.ip().to_string());
    }
}

#[test]
fn what_cannot_be_delivered_gets_its_error_and_a_stranger_gets_nothing() {
    let lab = Lab::new();
    let router = start(&lab, &[WAN_B[0]], "");
    let mut sensor = Sensor::new(&lab.router_b, WAN_B[0], WAN_A[0], 1);
    let address = sensor.join();
    wait_for("the border router to answer", || lab.host_a.reaches("2001:db8:6::73:6c69:6d77:6972"));
    for (arguments, error) in [
        (format!("-s 1233 {}", address.ip()), "Packet too big: mtu=1280"),
        (format!("-t 1 {}", address.ip()), "Time exceeded"),
        ("2001:db8:6::404".to_owned(), "Address unreachable"),
    ] {
        let printed = lab.host_a.try_sh(&format!("ping -n -c 1 -W 30 {arguments}")).unwrap_err();
        assert!(printed.contains(error), "{printed}");
    }
    let (time_exceeded, no_route) = ([3, 0], [1, 0]);
    for (destination, hop_limit, error) in [(HOST_A[1], 1, time_exceeded), ("3fff::1", 64, no_route)] {
        let mut packet = udp(address, (destination.parse::<Ipv6Addr>().unwrap(), PORT).into(), b"lost");
        packet[ipv6::HOP_LIMIT] = hop_limit;
        sensor.send(&packet);
        assert_eq!(Ipv6::new(&sensor.receive()).unwrap().payload()[..2], error);
    }

    lab.router_b.sh("ip addr add 198.51.100.66/24 dev wan0");
    let mut stranger = Sensor::new(&lab.router_b, "198.51.100.66", WAN_A[0], 2);
    stranger.solicit();
    wait_for("the stranger's frame to be counted", || router.drops("foreign_frame") == 1);
    assert_eq!(get(&router, "nodes")["nodes"].as_array().unwrap().len(), 1);
}

#[test]
fn a_sleeping_sensor_stays_reachable_across_a_stop_and_the_saving_is_that_on_the_air() {
    let lab = Lab::new();
    let mut router = start(&lab, &[WAN_B[0]], "");
    let mut sensor = Sensor::new(&lab.router_b, WAN_B[0], WAN_A[0], 1);
    let (address, server) = (sensor.join(), socket(&lab.host_a, HOST_A[1], PORT));
    router.end(Signal::SIGTERM);
    router.restart();
    router.wait_until_up("plant");
    for _ in 0..10 {
        let packet = eventually("a packet for the sensor", || {
            server.send_to(b"wake up", address).unwrap();
            sensor.poll().filter(|packet| packet[ipv6::HOP_LIMIT] != 255)
        });
        assert_eq!(payload(&packet), b"wake up");
    }
    let link: Value =
        serde_json::from_str(&router.request("GET", "/api/v1/links/plant", "").unwrap().1).unwrap();
    let number = |field: &str| link["status"]["tx"][field].as_f64().unwrap();
    assert!(number("wire_bytes") > number("plain_bytes") && number("saving") > 0.2, "{link}");
    assert!((number("saving") + number("air_bytes") / number("uncompressed_air_bytes") - 1.0).abs() < 1e-9);
}

#[test]
fn a_new_context_keeps_the_nodes_and_the_version_rises_even_across_a_restart() {
    const BORDER_ROUTER_OPTION: [u8; 2] = [35, 3];
    let lab = Lab::new();
    let mut router = start(&lab, &[WAN_B[0]], "");
    let address = Sensor::new(&lab.router_b, WAN_B[0], WAN_A[0], 1).join();
    let version = |eui| {
        let mut sensor = Sensor::new(&lab.router_b, WAN_B[0], WAN_A[0], eui);
        sensor.solicit();
        let (_, advertisement) = eventually("an advertisement", || {
            let (datagram, from) = receive(&sensor.socket)?;
            let packet = udp(from, sensor.site.gateway.address, &datagram);
            sensor.site.gateway.receive(Time::ZERO, &packet)
        });
        let option = advertisement.chunks(8).find(|unit| unit.starts_with(&BORDER_ROUTER_OPTION)).unwrap();
        u32::from_be_bytes([option[4], option[5], option[2], option[3]])
    };
    let mut versions = vec![version(10)];
    for id in 2..8 {
        let put = router.request(
            "PUT",
            &format!("/api/v1/links/plant/contexts/{id}"),
            r#"{"prefix": "3fff::/20"}"#,
        );
        assert_eq!(put.unwrap().0, 201);
    }
    versions.push(version(11));
    assert_eq!(get(&router, "nodes")["nodes"][0]["addresses"][0]["address"], address.ip().to_string());
    router.end(Signal::SIGKILL);
    router.restart();
    versions.push(version(12));
    assert!(versions.is_sorted_by(|earlier, later| earlier < later), "{versions:?}");
}

/// A ZEP gateway for a guest that sends and takes bare frames over UDP, the latter without their FCS.
fn relay(guest: &UdpSocket, router: &UdpSocket, stop: &AtomicBool) {
    thread::scope(|scope| {
        scope.spawn(|| {
            while !stop.load(Relaxed) {
                if let Some((datagram, _)) = receive(router) {
                    let Ok(zep::Message::Data(data)) = zep::Message::parse(&datagram) else {
                        panic!("not ZEP")
                    };
                    guest.send(data.frame).unwrap();
                }
            }
        });
        while !stop.load(Relaxed) {
            if let Some((frame, _)) = receive(guest) {
                let mut datagram = [0; 256];
                let len = zep::write(zep::Version::V2, 26, 0, &frame, &mut datagram);
                router.send(&datagram[..len]).unwrap();
            }
        }
    });
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn linux_answers_full_size_pings_and_exchanges_udp_with_the_lan() {
    const AUTOMATIC: &str = "2001:db8:6:0:11:2233:4455:6677";
    const STATIC: &str = "2001:db8:6::99";
    let lab = Lab::new();
    let router = start(&lab, &[WAN_B[0]], "");
    let mut guest = Guest::boot(lab.router_b.name(), "ieee802154_6lowpan nhc_udp", &[]);
    lab.router_b.sh(&format!("ip addr add 203.0.113.1/24 dev {0}; ip link set {0} up", guest::TAP));
    let (air, zep) = (socket(&lab.router_b, "203.0.113.1", 5000), socket(&lab.router_b, WAN_B[0], 0));
    air.connect("203.0.113.2:5000").unwrap();
    zep.connect((WAN_A[0], zep::PORT)).unwrap();

    let stop = AtomicBool::new(false);
    thread::scope(|scope| {
        let _stop = SetOnDrop(&stop);
        scope.spawn(|| relay(&air, &zep, &stop));
        for command in [
            "ip addr add 203.0.113.2/24 dev eth0; ip link set eth0 up; modprobe fakelb numlbs=2",
            "iwpan dev wpan0 set pan_id 0x23; ip link set wpan0 address 02:11:22:33:44:55:66:77",
            "ip link add link wpan0 name lowpan0 type lowpan",
            "iwpan dev wpan1 del; iwpan phy phy1 interface add mon0 type monitor; ip link set mon0 up",
            "socat INTERFACE:mon0 UDP:203.0.113.1:5000,sourceport=5000 &",
            "ip link set wpan0 up; ip link set lowpan0 gso_max_segs 1 up",
            &format!("socat UDP6-RECVFROM:{PORT},fork PIPE &"),
        ] {
            guest.run(command);
        }
        guest.wait_until(&format!("ip -6 addr show dev lowpan0 -tentative | grep {AUTOMATIC}"));
        let ping = |address| lab.host_a.sh(&format!("ping -n -c 3 -i 0.3 -w 50 -s 1232 {address}"));
        assert!(ping(AUTOMATIC).contains("1240 bytes from"));

        let server = socket(&lab.host_a, HOST_A[1], 0);
        for len in [1, 1232] {
            server.send_to(&vec![b'x'; len], (AUTOMATIC, PORT)).unwrap();
            assert_eq!(eventually("an echo", || receive(&server)).0, vec![b'x'; len]);
        }
        guest.run(&format!("ping -c 1 -W 30 -s 1232 {}", LAN_A[1]));

        // It says nothing about this address until it is asked.
        guest.run(&format!("ip addr add {STATIC}/64 dev lowpan0 nodad"));
        assert!(ping(STATIC).contains("1240 bytes from"));
    });
    assert_eq!(router.metric("drops_total", &[("link", "plant")]), 0);
}
