//! Scripted Spinel and slip-radio firmware with RPL nodes behind it, and Wireshark as the judge of the air.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::TcpListener;
use std::os::fd::AsFd;
use std::process::Command;
use std::sync::Mutex;

use nix::poll::{PollFd, PollFlags, poll};
use slimwire_links::radio::Level;
use tempfile::TempDir;

use super::peers::firmware::{Firmware, Kind};
use super::peers::mesh::Mesh;
use super::*;
use crate::lab::{CURRENT_BINARY, assert_says};

const KEYS: [&str; 2] = ["000102030405060708090a0b0c0d0e0f", "c0c1c2c3c4c5c6c7c8c9cacbcccdcecf"];

/// A radio's firmware and its nodes. The test plugs a device in.
struct Network {
    device: Option<File>,
    firmware: Firmware,
    mesh: Mesh,
    /// Every frame on the air, with its FCS.
    capture: Vec<Vec<u8>>,
}

impl Network {
    fn new(kind: Kind, first_eui: u64) -> Mutex<Self> {
        Mutex::new(Self {
            device: None,
            firmware: Firmware::new(kind),
            mesh: Mesh::chain(first_eui, 3),
            capture: Vec::new(),
        })
    }

    fn exchange(&mut self) {
        let Some(device) = &mut self.device else { return };
        let mut bytes = [0; 4096];
        if poll(&mut [PollFd::new(device.as_fd(), PollFlags::POLLIN)], 0_u8) == Ok(1) {
            let len = device.read(&mut bytes).unwrap_or(0);
            self.firmware.take(&bytes[..len]);
        }
        for frame in std::mem::take(&mut self.firmware.air) {
            self.mesh.hear(&frame);
            self.capture.push(frame);
        }
        for frame in std::mem::take(&mut self.mesh.outbox) {
            self.firmware.hear(&frame);
            self.capture.push(frame);
        }
        _ = device.write_all(&std::mem::take(&mut self.firmware.output));
    }
}

/// Plays the networks on a thread while `test` runs.
fn with_networks(networks: &[&Mutex<Network>], test: impl FnOnce()) {
    let stop = AtomicBool::new(false);
    thread::scope(|scope| {
        let _stop = SetOnDrop(&stop);
        scope.spawn(|| {
            while !stop.load(Relaxed) {
                networks.iter().for_each(|network| network.lock().unwrap().exchange());
                thread::sleep(Duration::from_millis(1));
            }
        });
        test();
    });
}

/// Plugs a radio into a new pseudo-terminal at `path`. The result keeps the terminal's other end open.
fn plug_in(network: &Mutex<Network>, path: &Path) -> OwnedFd {
    let (controller, terminal) = pseudo_terminal(path);
    network.lock().unwrap().device = Some(controller.into());
    terminal
}

/// Waits for all three nodes, and has the farthest answer small and full-size pings.
#[track_caller]
fn ping_farthest(lab: &Lab, network: &Mutex<Network>) {
    wait_for("the nodes to join", || network.lock().unwrap().mesh.has_joined());
    let address = network.lock().unwrap().mesh.address(2);
    for size in [16, 1232] {
        lab.host_a.sh(&format!("ping -n -c 1 -W 50 -s {size} {address}"));
    }
}

/// Saves the frames as a capture of link type 195.
fn save(network: &Mutex<Network>, path: &Path) {
    let mut file = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 0xffff, 195].map(u32::to_le_bytes).concat();
    for frame in &network.lock().unwrap().capture {
        file.extend([0, 0, frame.len() as u32, frame.len() as u32].map(u32::to_le_bytes).concat());
        file.extend(frame);
    }
    fs::write(path, file).unwrap();
}

/// Wireshark's reading of each whole packet, as a line of these fields with spaces between them.
fn dissect(capture: &Path, fields: &[&str]) -> Vec<String> {
    let mut tshark = Command::new("tshark");
    tshark.arg("-r").arg(capture).args([
        "-d",
        "wpan.panid==0x0023,6lowpan",
        "-T",
        "fields",
        "-E",
        "separator=/s",
    ]);
    tshark.args(
        KEYS.iter()
            .zip(1..)
            .map(|(key, index)| format!("-ouat:ieee802154_keys:\"{key}\",\"{index}\",\"No hash\"")),
    );
    tshark.args(["_ws.expert.message"].iter().chain(fields).flat_map(|field| ["-e", field]));
    // The test's payloads are on CoAP's port, but are not CoAP.
    tshark.args(["--disable-protocol", "coap"]);
    let output = tshark.output().expect("tshark must be installed: run deploy/setup.sh");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let lines = String::from_utf8(output.stdout).unwrap();
    assert!(lines.lines().all(|line| line.starts_with(' ')), "Wireshark finds fault:\n{lines}");
    lines.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

#[track_caller]
fn assert_has(lines: &[String], wanted: &str) {
    assert!(lines.iter().any(|line| line == wanted), "no {wanted:?} in {lines:#?}");
}

fn cli(lab: &Lab, router: &Appliance, arguments: &str) -> String {
    lab.router_a.sh(&format!("{CURRENT_BINARY} {arguments} --config {}", router.config_path().display()))
}

#[test]
fn a_spinel_radio_serves_a_secured_non_storing_dodag_through_a_key_change_a_crash_and_unplugging() {
    let (lab, folder, network) =
        (Lab::new(), TempDir::new().unwrap(), Network::new(Kind::Spinel, 0x0212_4b00_0000_1000));
    let [tty, key_file, capture, plain] =
        ["tty", "keys", "air.pcap", "plain.pcap"].map(|name| folder.path().join(name));
    let [old, new] = [1, 2].map(|index| format!("{index} {}\n", KEYS[index - 1]));
    fs::write(&key_file, &old).unwrap();
    network.lock().unwrap().mesh.security = Some(((old.clone() + &new).parse().unwrap(), Level::EncMic64));
    let mut terminal = plug_in(&network, &tty);
    with_networks(&[&network], || {
        let settings = format!("radios = [\"spinel:{}\"]\nkey_file = {key_file:?}", tty.display());
        let mut router = start_with(&lab, &(settings + "\nrpl = \"non-storing\"\nsecurity_level = 6"), "");
        ping_farthest(&lab, &network);
        let node = &get(&router, "nodes")["nodes"][2];
        assert_eq!(
            (&node["parent"], &node["hops"], &node["rssi_dbm"]),
            (&"02:12:4b:00:00:00:10:01".into(), &3.into(), &(-61).into())
        );

        fs::write(&key_file, new + &old).unwrap();
        wait_for("the new key", || get(&router, "radio")["security"]["key_indexes"][0] == 2);
        assert_says(&cli(&lab, &router, "radio repair plant"), "started");
        let state = router.config_path().with_file_name("radio-plant.json");
        wait_for("the new version to be saved", || {
            fs::read_to_string(&state).is_ok_and(|text| text.contains("\"version\":241"))
        });
        wait_for("the new version", || network.lock().unwrap().mesh.dodag.unwrap().version == 241);
        ping_farthest(&lab, &network);
        assert_eq!(router.metric("drops_total", &[("link", "plant")]), 0);

        // The nodes send no DAO after this, since the version stays.
        router.end(Signal::SIGKILL);
        router.restart();
        router.wait_until_up("plant");
        ping_farthest(&lab, &network);
        assert_eq!(router.metric("link_events_total", &[("event", "daos_received")]), 0);

        network.lock().unwrap().device = None;
        wait_for("the radio to be down", || {
            get(&router, "radio")["radios"][0]["state"] == "down" && !router.is_up("plant")
        });
        assert!(get(&router, "radio")["radios"][0]["last_error"].is_string());
        terminal = plug_in(&network, &tty);
        router.wait_until_up("plant");
        ping_farthest(&lab, &network);

        let shown = cli(&lab, &router, "radio show plant");
        ["non-storing with mrhof", "version 241, 3 routes", "key indexes [2, 1]", "SCRIPTED/1.0"]
            .iter()
            .for_each(|words| assert_says(&shown, words));
        let public = [
            shown,
            router.log(),
            fs::read_to_string(state).unwrap(),
            router.request("GET", "/api/v1/links", "").unwrap().1,
        ];
        assert!(!public.iter().any(|text| KEYS.iter().any(|key| text.contains(key))));
        cli(&lab, &router, "radio forget plant 02:12:4b:00:00:00:10:02");
        assert_eq!(get(&router, "nodes")["nodes"].as_array().unwrap().len(), 2);
    });
    assert!(network.lock().unwrap().mesh.root_counters.is_sorted_by(|earlier, later| earlier < later));

    save(&network, &capture);
    let fields = [
        "icmpv6.type",
        "icmpv6.rpl.dio.version",
        "icmpv6.rpl.dio.flag.mop",
        "icmpv6.rpl.opt.config.ocp",
        "icmpv6.rpl.daoack.status",
        "ipv6.opt.rpl.sender_rank",
        "ipv6.routing.rpl.full_address",
    ];
    let lines = dissect(&capture, &fields);
    let route = "0x0080 2001:db8:6:0:12:4b00:0:1001,2001:db8:6:0:12:4b00:0:1002";
    for wanted in ["155 240 0x01 1", "155 241 0x01 1", &format!("155 0 {route}"), &format!("128 {route}")] {
        assert_has(&lines, wanted);
    }
    let files = format!("--key-file {} {} {}", key_file.display(), capture.display(), plain.display());
    lab.router_a.sh(&format!("{CURRENT_BINARY} decompress {files}"));
    let whole = |lines: Vec<String>| lines.into_iter().filter(|line| !line.is_empty()).collect::<Vec<_>>();
    assert_eq!(whole(dissect(&plain, &fields)), whole(lines));
}

#[test]
fn a_slip_radio_over_tcp_a_spinel_radio_and_a_gateway_serve_one_storing_dodag() {
    let (lab, folder) = (Lab::new(), TempDir::new().unwrap());
    let (slip, spinel) =
        (Network::new(Kind::Slip, 0x0212_4b00_0000_2000), Network::new(Kind::Spinel, 0x0212_4b00_0000_3000));
    let (tty, capture) = (folder.path().join("tty"), folder.path().join("air.pcap"));
    let _terminal = plug_in(&spinel, &tty);
    let listener = lab.router_b.enter(|| TcpListener::bind((WAN_B[0], 60001)).unwrap());
    with_networks(&[&slip, &spinel], || {
        let radios =
            [format!("slip:tcp://{}:60001", WAN_B[0]), format!("spinel:{}?speed=115200", tty.display())];
        let router = start_with(
            &lab,
            &format!("radios = {radios:?}\ngateways = [{:?}]\nrpl = \"storing\"", WAN_B[0]),
            "",
        );
        listener.set_nonblocking(true).unwrap();
        let (connection, _) = eventually("a connection", || listener.accept().ok());
        connection.set_nodelay(true).unwrap();
        slip.lock().unwrap().device = Some(OwnedFd::from(connection).into());
        ping_farthest(&lab, &slip);
        ping_farthest(&lab, &spinel);
        assert_eq!(slip.lock().unwrap().mesh.dodag, spinel.lock().unwrap().mesh.dodag);

        // From a sensor behind the gateway to a node three hops behind the slip-radio.
        let mut sensor = Sensor::new(&lab.router_b, WAN_B[0], WAN_A[0], 1);
        let far = slip.lock().unwrap().mesh.address(2);
        let packet = udp(sensor.join(), (far, PORT).into(), b"across");
        sensor.send(&packet);
        assert_eq!(
            payload(&eventually("the reading", || slip.lock().unwrap().mesh.received.pop())),
            b"across"
        );
        assert_eq!(router.metric("drops_total", &[("link", "plant")]), 0);
        eventually("a route to each node", || (router.metric("link_routes", &[]) == 6).then_some(()));
    });
    save(&slip, &capture);
    let fields = [
        "icmpv6.type",
        "icmpv6.rpl.dio.flag.mop",
        "icmpv6.rpl.opt.config.ocp",
        "icmpv6.rpl.daoack.status",
        "ipv6.opt.rpl.sender_rank",
    ];
    let lines = dissect(&capture, &fields);
    ["155 0x02 0", "155 0", "128 0x0100"].iter().for_each(|wanted| assert_has(&lines, wanted));
}

#[test]
fn the_status_page_shows_the_radios_and_the_tree() {
    let (lab, folder) = (Lab::new(), TempDir::new().unwrap());
    let (network, tty) = (Network::new(Kind::Spinel, 0x0212_4b00_0000_4000), folder.path().join("tty"));
    let _terminal = plug_in(&network, &tty);
    with_networks(&[&network], || {
        let radios = [format!("spinel:{}", tty.display()), format!("spinel:{}-absent", tty.display())];
        let router = start_with(&lab, &format!("radios = {radios:?}\nrpl = \"non-storing\""), "");
        ping_farthest(&lab, &network);
        wait_for("one radio to be down", || router.metric("link_radios_down", &[]) == 1);
        let browser = crate::page::browser::Browser::open(&lab.router_a);
        browser.visit(&format!("link=plant&token={}", crate::page::token(&router)));
        browser.wait_to_read("#radios .gain", "ready");
        browser.wait_to_read("#radios", "No such file");
        browser.wait_to_read("#nodes tbody tr:nth-child(3)", "\u{2003}└\u{a0}02:12:4b:00:00:00:40:02");
        assert_says(&browser.text("#directions td:last-child .gain"), "%");
        assert_eq!(browser.evaluate("location.hash"), "#link=plant");
        browser.view("radio-phone", [360, 800], "light");
        browser.view("radio-desktop", [1200, 900], "light");
    });
}
