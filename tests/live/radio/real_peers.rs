//! Real RIOT and Contiki-NG nodes, and real radio firmware. Each test takes the paths of its peers from the environment.

use std::io::Write;
use std::net::Ipv4Addr;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::Instant;
use std::{env, fs};

use nix::sys::signal::killpg;
use tempfile::TempDir;

use super::*;
use crate::lab::Process;

const ECHO_PORT: u16 = 7;
/// RIOT repeats its DAO this often, whatever the lifetime. A DAO that is about to be sent is also put off for this
/// long if the acknowledgement of an earlier one arrives, which can happen at each hop.
const RIOT_DAO_INTERVAL: Duration = Duration::from_secs(75);
const RIOT_ROUTE_LIFETIME: Duration = Duration::from_secs(90);

fn peer(variable: &str) -> String {
    env::var(variable).unwrap_or_else(|_| panic!("{variable} must be set; see docs/radio.md"))
}

/// A process group, since RIOT forks. It is ended when dropped.
struct Group(Process);

impl Group {
    fn spawn(namespace: &Namespace, program: &str, arguments: &[&str]) -> Self {
        let mut command = namespace.command(program);
        command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::null()).process_group(0);
        Self(Process(command.spawn().unwrap()))
    }

    /// Gives a line to RIOT's shell.
    fn run(&mut self, line: &str) {
        writeln!(self.0.0.stdin.as_mut().unwrap(), "{line}").unwrap();
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        _ = killpg(Pid::from_raw(self.0.0.id() as i32), Signal::SIGKILL);
    }
}

fn mac_of(node: u8) -> String {
    format!("02:00:00:00:00:00:00:{node:02x}")
}

fn address_of(node: u8) -> String {
    format!("2001:db8:6::{node:x}")
}

fn riot(lab: &Lab, binary: &str, node: u8, port: u16) -> Group {
    Group::spawn(
        &lab.router_a,
        binary,
        &["-z", &format!("[::1]:{port}"), &format!("--eui64={}", mac_of(node))],
    )
}

/// For what takes minutes. It looks once a second, and returns how long it took.
#[track_caller]
fn wait_up_to(limit: Duration, what: &str, mut condition: impl FnMut() -> bool) -> Duration {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < limit, "gave up waiting for {what}");
        thread::sleep(Duration::from_secs(1));
    }
    started.elapsed()
}

fn node_at(router: &Appliance, node: u8) -> Option<Value> {
    let has_address = |it: &&Value| {
        it["addresses"]
            .as_array()
            .unwrap()
            .iter()
            .any(|it| it["address"] == address_of(node) && it["registered"] == true)
    };
    get(router, "nodes")["nodes"].as_array()?.iter().find(has_address).cloned()
}

/// Sends small and large pings until ten of each are answered, and prints how many that took.
fn ping(lab: &Lab, address: &str, large: usize) {
    for size in [16, large] {
        let is_answered =
            |_: &u32| lab.host_a.try_sh(&format!("ping -n -c 1 -W 3 -s {size} {address}")).is_ok();
        let sent =
            (1..=40).filter(is_answered).nth(9).unwrap_or_else(|| panic!("pings of {size} bytes are lost"));
        println!("{address} answered 10 of {sent} pings of {size} bytes");
    }
}

fn exchange_udp(lab: &Lab, address: &str) {
    let server = socket(&lab.host_a, HOST_A[1], 0);
    server.set_read_timeout(Some(Duration::from_secs(2))).unwrap();
    for len in [10, 1000] {
        eventually("an echo", || {
            server.send_to(&vec![b'x'; len], (address, ECHO_PORT)).unwrap();
            receive(&server).filter(|(echo, _)| *echo == vec![b'x'; len])
        });
    }
}

/// Starts `zep_dispatch` as the air between the nodes 1 to 4 and a root R.
fn dispatch(lab: &Lab, folder: &Path, links: &[&str], delivery: f32) -> Group {
    let topology = folder.join("topology");
    let names = (1..=4).map(|node| format!("N{node} := {}\n", mac_of(node)));
    let links = links.iter().map(|link| format!("{link} {delivery}\n"));
    fs::write(&topology, names.chain(links).collect::<String>()).unwrap();
    let arguments = ["-t", topology.to_str().unwrap(), "-s", "1", "::1", "17755"];
    Group::spawn(&lab.router_a, &peer("SLIMWIRE_ZEP_DISPATCH"), &arguments)
}

/// The settings for a key, if there is one.
fn security(folder: &Path, key: Option<&str>, level: u8) -> String {
    let Some(key) = key else { return String::new() };
    fs::write(folder.join("key"), key).unwrap();
    format!("key_file = {:?}\nsecurity_level = {level}", folder.join("key"))
}

/// Starts firmware whose serial port is its standard streams, behind a pseudo-terminal at `tty`.
fn behind_tty(mut firmware: Command, tty: &Path) -> impl Sized + use<> {
    let (controller, terminal) = pseudo_terminal(tty);
    firmware.stdin(controller.try_clone().unwrap()).stdout(controller);
    (Process(firmware.current_dir(tty.parent().unwrap()).spawn().unwrap()), terminal)
}

#[test]
#[ignore = "needs RIOT: set SLIMWIRE_RIOT"]
fn riot_takes_an_address_registers_and_answers_pings_with_contexts() {
    let lab = Lab::new();
    let mut router = start(&lab, &["::1"], "");
    let _node = riot(&lab, &peer("SLIMWIRE_RIOT"), 1, zep::PORT);
    eventually("a registration", || node_at(&router, 1));
    ping(&lab, &address_of(1), 1232);
    // The twenty requests alone could not account for more than twenty.
    for id in [0, 1] {
        let context = get(&router, &format!("contexts/{id}"));
        assert!(context["packets"].as_u64().unwrap() >= 40, "{context}");
    }
    router.end(Signal::SIGTERM);
    router.restart();
    wait_for("the silent node to be reached after a restart", || lab.host_a.reaches(&address_of(1)));
}

/// ```text
///            ┌─ 2 ─┐
/// root ─ 1 ──┤     ├── 4      Each link loses one frame in twenty.
///            └─ 3 ─┘
/// ```
fn riot_mesh(binary: &str, key: Option<&str>) {
    let (lab, folder) = (Lab::new(), TempDir::new().unwrap());
    let _air = dispatch(&lab, folder.path(), &["R N1", "N1 N2", "N1 N3", "N2 N4", "N3 N4"], 0.95);
    let lifetime = RIOT_ROUTE_LIFETIME.as_secs();
    let settings =
        format!("radios = [\"zep:[::1]:17755\"]\nrpl = \"storing\"\nrpl_lifetime = \"{lifetime}s\"\n");
    let router = start_with(&lab, &(settings + &security(folder.path(), key, 6)), "");

    let [_first, parent, mut far] = [1, 2, 4].map(|node| riot(&lab, binary, node, 17755));
    wait_up_to(3 * RIOT_DAO_INTERVAL, "the farthest node to join", || node_at(&router, 4).is_some());
    let _other_parent = riot(&lab, binary, 3, 17755);
    ping(&lab, &address_of(4), 1232);
    assert_eq!(node_at(&router, 4).unwrap()["hops"], 3);
    exchange_udp(&lab, &address_of(4));
    let before = router.packets("tx");
    wait_up_to(RIOT_DAO_INTERVAL, "the LAN host's answers", || {
        far.run(&format!("ping -c 1 -s 1232 {}", HOST_A[1]));
        router.packets("tx") >= before + 2
    });

    drop(parent);
    // The node gives up its parent after one lifetime, and tells the other only when its next DAO is due.
    let limit = RIOT_ROUTE_LIFETIME + 3 * RIOT_DAO_INTERVAL;
    let outage = wait_up_to(limit, "the node to recover", || lab.host_a.reaches(&address_of(4)));
    println!("reached again {outage:?} after its parent died");
    ping(&lab, &address_of(4), 1232);
}

#[test]
#[ignore = "needs RIOT: set SLIMWIRE_RIOT and SLIMWIRE_ZEP_DISPATCH"]
fn riot_nodes_three_hops_deep_join_and_recover_from_a_dead_parent() {
    riot_mesh(&peer("SLIMWIRE_RIOT"), None);
}

#[test]
#[ignore = "needs RIOT: set SLIMWIRE_RIOT_SECURED and SLIMWIRE_ZEP_DISPATCH"]
fn riot_nodes_do_the_same_with_link_security() {
    // RIOT's default key is the text "pizza_margherita".
    riot_mesh(&peer("SLIMWIRE_RIOT_SECURED"), Some("70697a7a615f6d617267686572697461"));
}

/// Three Contiki-NG nodes in a line, behind Contiki-NG's slip-radio.
fn contiki_chain(binary: &str, key: Option<&str>) {
    let (lab, folder) = (Lab::new(), TempDir::new().unwrap());
    let (tty, _air) =
        (folder.path().join("tty"), dispatch(&lab, folder.path(), &["N4 N1", "N1 N2", "N2 N3"], 1.0));
    let mut firmware = lab.router_a.command(&peer("SLIMWIRE_SLIP_RADIO"));
    firmware.env("NODE", "4");
    let _firmware = behind_tty(firmware, &tty);
    let settings =
        format!("radios = [\"slip:{}\"]\nrpl = \"non-storing\"\nrpl_tunnel = false\n", tty.display());
    let router = start_with(&lab, &(settings + &security(folder.path(), key, 5)), "");
    let _nodes = [1, 2, 3].map(|node| Group::spawn(&lab.router_a, "env", &[&format!("NODE={node}"), binary]));

    // A node probes its parent before it joins, which takes a while at each hop.
    wait_up_to(Duration::from_secs(240), "the farthest node to join", || {
        node_at(&router, 3).is_some_and(|node| node["hops"] == 3)
    });
    assert_eq!(node_at(&router, 3).unwrap()["parent"], mac_of(2));
    // By default a node reassembles at most 13 fragments, which hold little more than this if they are secured.
    ping(&lab, &address_of(3), 1050);
    exchange_udp(&lab, &address_of(3));
    assert_eq!(get(&router, "radio")["radios"][0]["last_error"], Value::Null);
}

#[test]
#[ignore = "needs Contiki-NG: set SLIMWIRE_CONTIKI, SLIMWIRE_SLIP_RADIO and SLIMWIRE_ZEP_DISPATCH"]
fn contiki_nodes_follow_source_routes_behind_a_slip_radio() {
    contiki_chain(&peer("SLIMWIRE_CONTIKI"), None);
}

#[test]
#[ignore = "needs Contiki-NG: set SLIMWIRE_CONTIKI_SECURED, SLIMWIRE_SLIP_RADIO and SLIMWIRE_ZEP_DISPATCH"]
fn contiki_nodes_do_the_same_with_link_security() {
    contiki_chain(&peer("SLIMWIRE_CONTIKI_SECURED"), Some("101112131415161718191a1b1c1d1e1f"));
}

/// OpenThread's simulated air is a multicast group on loopback. A datagram is a channel, and a frame with its FCS.
fn relay_openthread(air: &UdpSocket, sender: &UdpSocket, zep: &UdpSocket, stop: &AtomicBool) {
    thread::scope(|scope| {
        scope.spawn(|| {
            while !stop.load(Relaxed) {
                if let Some((datagram, node)) = receive(zep) {
                    zep.connect(node).unwrap();
                    if let Ok(zep::Message::Data(data)) = zep::Message::parse(&datagram) {
                        let message = [&[data.channel], &datagram[zep::MAX_HEADER_LEN..]].concat();
                        sender.send_to(&message, air.local_addr().unwrap()).unwrap();
                    }
                }
            }
        });
        while !stop.load(Relaxed) {
            if let Some((message, _)) = receive(air).filter(|(_, from)| *from != sender.local_addr().unwrap())
            {
                let mut datagram = [0; 256];
                let len = zep::write(zep::Version::V2, message[0], 0, &message[1..], &mut datagram);
                _ = zep.send(&datagram[..len]);
            }
        }
    });
}

#[test]
#[ignore = "needs OpenThread and RIOT: set SLIMWIRE_OT_RCP and SLIMWIRE_RIOT"]
fn openthread_rcp_carries_pings_between_the_lan_and_a_riot_node() {
    const GROUP: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 116);
    let (lab, folder) = (Lab::new(), TempDir::new().unwrap());
    let tty = folder.path().join("tty");
    let air = lab.router_a.enter(|| {
        use nix::sys::socket::{
            AddressFamily, SockFlag, SockType, SockaddrIn, bind, setsockopt, socket, sockopt,
        };
        let shared = socket(AddressFamily::Inet, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None).unwrap();
        setsockopt(&shared, sockopt::ReuseAddr, &true).unwrap();
        bind(
            std::os::fd::AsRawFd::as_raw_fd(&shared),
            &SockaddrIn::from(std::net::SocketAddrV4::new(GROUP, 9000)),
        )
        .unwrap();
        UdpSocket::from(shared)
    });
    air.join_multicast_v4(&GROUP, &Ipv4Addr::LOCALHOST).unwrap();
    air.set_read_timeout(Some(POLL)).unwrap();
    let (sender, zep) = (socket(&lab.router_a, "127.0.0.1", 9002), socket(&lab.router_a, "::1", 17755));

    let mut firmware = lab.router_a.command(&peer("SLIMWIRE_OT_RCP"));
    firmware.arg("1");
    let _firmware = behind_tty(firmware, &tty);

    let stop = AtomicBool::new(false);
    thread::scope(|scope| {
        let _stop = SetOnDrop(&stop);
        scope.spawn(|| relay_openthread(&air, &sender, &zep, &stop));
        let router = start_with(
            &lab,
            &format!("radios = [\"spinel:{}\"]\nrpl = \"storing\"\ntx_power = 3", tty.display()),
            "",
        );
        let _node = riot(&lab, &peer("SLIMWIRE_RIOT"), 1, 17755);
        eventually("the node to join", || node_at(&router, 1).filter(|node| node["hops"] == 1));
        ping(&lab, &address_of(1), 1232);
        let radio = &get(&router, "radio")["radios"][0];
        assert!(
            radio["firmware"].as_str().unwrap().contains("OPENTHREAD") && radio["last_error"].is_null(),
            "{radio}"
        );
    });
}
