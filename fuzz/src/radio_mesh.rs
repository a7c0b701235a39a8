//! A radio link with a serial radio, RPL and link security: Spinel, slip-radio, secured frames, RPL's messages and
//! headers, and the saved state.

#[path = "../../links/tests/peers/mod.rs"]
mod peers;

use std::task::Waker;
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::lowpan::mac::FCS_LEN;
use slimwire_codecs::packet::{Ipv6, protocol};
use slimwire_links::Path;
use slimwire_links::radio::{Attachment, Level, Mode, Radio, Rpl, Settings};
use slimwire_links::stream::{self, Connector, DeviceEnd, FlowControl};
use slimwire_traffic::synthetic::Hosts;

use self::peers::disk::Disk;
use self::peers::firmware::{Firmware, Kind};
use self::peers::mesh::{Mesh, PREFIX};
use self::peers::packets::{ALL_RPL_NODES, RPL, dao, icmp, ip, route, udp, with_extension, with_rpl_option};
use crate::End;
use crate::radio::corrected;
use crate::script::{self, Record, START, bit, pick};

/// An IPv6 packet from the root's neighbour. Its lengths and checksum are corrected.
const NODE_PACKET: u8 = 0;
const LAN_PACKET: u8 = 1;
/// A message of the radio's, which is given valid framing.
const MESSAGE: u8 = 2;
const FRAME: u8 = 3;
const LINE_BYTES: u8 = 4;
const RESTART: u8 = 5;
const KEY_FILE: u8 = 6;
const LIST_NODES: u8 = 7;
/// Makes a `RESTART` find its body in the state file.
const WITH_FILE: u8 = 8;
/// A longer packet cannot be fragmented.
const MAX_NODE_PACKET_LEN: usize = 2000;

const KEY: &str = "1 000102030405060708090a0b0c0d0e0f";

struct Rig {
    bits: u8,
    disk: Disk,
    root: End,
    port: Connector,
    device: DeviceEnd,
    firmware: Firmware,
    /// It only makes frames, and is given none, since it panics at what a node would reject.
    mesh: Mesh,
}

fn kind(bits: u8) -> Kind {
    pick(bits, [Kind::Spinel, Kind::Slip])
}

fn open(bits: u8, disk: &Disk) -> (End, Connector) {
    let device = stream::Device::Tty("radio".into());
    let device = stream::Settings { device, speed: None, flow_control: FlowControl::None };
    let settings = Settings {
        radios: vec![if kind(bits) == Kind::Spinel {
            Attachment::Spinel(device)
        } else {
            Attachment::Slip(device)
        }],
        rpl: Some(Rpl {
            tunnel: !bit(bits, 3),
            ..Rpl::new(pick(bits >> 1, [Mode::Storing, Mode::NonStoring]))
        }),
        key_file: bit(bits, 2).then(|| "key".into()),
        ..Settings::new(Vec::new(), vec![PREFIX.parse().expect("a prefix")], || 1)
    };
    let port = Connector::new(Waker::noop().clone());
    let radio = Radio::new(settings).with_driver(port.clone()).with_storage(disk.clone());
    (End::new(radio, Path { source: Hosts::EXAMPLE.source, mtu: 1500 }, 1), port)
}

impl Rig {
    fn new(bits: u8) -> Self {
        let (disk, mut mesh) = (Disk::default(), Mesh::chain(0x0200_0000_0000_0010, 3));
        disk.files().key_file = KEY.into();
        mesh.security = KEY.parse().ok().filter(|_| bit(bits, 2)).map(|keys| (keys, Level::EncMic32));
        let (root, port) = open(bits, &disk);
        Self { bits, disk, root, device: port.connect(), port, firmware: Firmware::new(kind(bits)), mesh }
    }

    /// Moves bytes until the line is quiet.
    fn settle(&mut self, now: Time) {
        loop {
            if self.device.is_hung_up() {
                self.device = self.port.connect();
            }
            self.mesh.outbox.drain(..).for_each(|frame| self.firmware.hear(&frame));
            let len = self.device.read_from(&self.firmware.output[..]).unwrap_or(0);
            self.firmware.output.drain(..len);
            self.root.wake(now);
            let mut bytes = Vec::new();
            while self.device.write_to(&mut bytes).is_ok_and(|is_done| !is_done) {}
            self.firmware.take(&bytes);
            self.firmware.air.clear();
            if len + bytes.len() == 0 {
                break;
            }
        }
    }
}

pub fn run(input: &[u8]) -> usize {
    play(input).0
}

/// Returns how many packets reached the LAN, and the link's files.
fn play(input: &[u8]) -> (usize, Disk) {
    let (bits, records) = script::read(input);
    let (mut rig, mut now, mut delivered) = (Rig::new(bits), START, 0);
    rig.settle(now);
    for Record { action, gap, body } in records {
        let packet = corrected(body);
        match action % 8 {
            NODE_PACKET if Ipv6::new(&packet).is_some() && packet.len() <= MAX_NODE_PACKET_LEN => {
                rig.mesh.transmit(usize::from(bit(action, 3)), &packet);
            }
            LAN_PACKET if Ipv6::new(&packet).is_some() => rig.root.send(now, &packet),
            MESSAGE => rig.firmware.send(body),
            FRAME => rig.firmware.hear(&[&body[..body.len().min(200)], &[0; FCS_LEN]].concat()),
            LINE_BYTES => rig.firmware.output.extend(body),
            RESTART => {
                rig.root.call(|endpoint, mut sink| endpoint.close(now, &mut sink));
                delivered += rig.root.delivered.len();
                if action & WITH_FILE != 0 {
                    rig.disk.files().state = serde_json::from_slice(body).ok();
                }
                (rig.root, rig.port) = open(rig.bits, &rig.disk);
            }
            KEY_FILE => rig.disk.files().key_file = String::from_utf8_lossy(body).into(),
            _ => _ = rig.root.endpoint.lane(0).as_radio().map(|lane| lane.nodes(now, None, 16)),
        }
        rig.settle(now);
        now = now + gap.min(Duration::from_secs(100));
    }
    (delivered + rig.root.delivered.len(), rig.disk)
}

pub fn seeds() -> Vec<Vec<u8>> {
    let seeds_for = |bits| {
        let mut mesh = Rig::new(bits).mesh;
        let ([near, far], own) = ([0, 1].map(|node| mesh.address(node)), mesh.mac(0).link_local());
        let [root, server] =
            ["2001:db8:6:0:73:6c69:6d77:6972", "2001:db8:1::1"].map(|text| text.parse().expect("an address"));
        let (up, down) = (udp(far, server, 52), udp(server, far, 52));
        let joining = [(near, root), (far, near)]
            .map(|(node, parent)| (NODE_PACKET, dao(node, root, 1, &route(node, Some(parent), 240, 9))));
        mesh.transmit(0, &up);
        let frame = mesh.outbox.remove(0);
        let specials = [
            (
                NODE_PACKET,
                icmp(
                    own,
                    ALL_RPL_NODES,
                    [RPL, 0],
                    &[&[0, 0, 7, 19, 0, 0xe0][..], &root.octets(), &[240]].concat(),
                ),
            ),
            (
                NODE_PACKET,
                icmp(
                    own,
                    ALL_RPL_NODES,
                    [RPL, 1],
                    &[&[0, 241, 2, 0, 0, 0, 0, 0][..], &root.octets()].concat(),
                ),
            ),
            (NODE_PACKET, with_rpl_option(&ip(far, root, protocol::IPV6, &up), 0)),
            (NODE_PACKET, with_extension(&up, protocol::ROUTING, &[3, 0, 0xff, 0, 0, 0])),
            (FRAME, frame[..frame.len() - FCS_LEN].to_vec()),
            (
                MESSAGE,
                if kind(bits) == Kind::Spinel { vec![0x80, 6, 0, 112] } else { b"!V\0\x01\0\x0b".to_vec() },
            ),
            (KEY_FILE, KEY.into()),
            (RESTART, Vec::new()),
        ];
        let traffic = [(NODE_PACKET, with_rpl_option(&up, 0)), (LAN_PACKET, down), (LIST_NODES, Vec::new())];
        let seeds = specials.map(|special| {
            script::write(bits, joining.iter().cloned().chain([special]).chain(traffic.clone()))
        });
        let (_, disk) = play(&seeds[seeds.len() - 1]);
        let file = serde_json::to_vec(disk.files().state.as_ref().expect("a restart saves")).expect("JSON");
        let with_file = joining.into_iter().chain([(RESTART | WITH_FILE, file)]).chain(traffic);
        seeds.into_iter().chain([script::write(bits, with_file)])
    };
    (0..8).flat_map(seeds_for).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seeds_reach_the_state_file() {
        let is_file = |record: Record<'_>| record.action == RESTART | WITH_FILE;
        let with_file: Vec<_> =
            seeds().into_iter().filter(|seed| script::read(seed).1.any(is_file)).collect();
        assert_eq!(with_file.len(), 8);
        for seed in with_file {
            // With no DAO, the routes that the second restart saves can only be from the file.
            let file = script::read(&seed).1.find(|&record| is_file(record)).expect("a file").body;
            let (_, disk) = play(&script::write(seed[0], [(RESTART | WITH_FILE, file), (RESTART, &[])]));
            let state = serde_json::to_value(&disk.files().state).expect("JSON");
            assert_eq!(state["routes"].as_array().map(Vec::len), Some(2), "{state}");
        }
    }

    /// A short stand-in for the fuzzer. `MUTATIONS` makes it longer.
    #[test]
    fn mutated_seeds_break_nothing() {
        let (seeds, mut random) = (seeds(), fastrand::Rng::with_seed(9008));
        assert!(seeds.iter().all(|seed| run(seed) > 0));
        let count = std::env::var("MUTATIONS").map_or(300, |count| count.parse().expect("a number"));
        let mut mutate = || {
            let mut input = seeds[random.usize(..seeds.len())].clone();
            for _ in 0..random.usize(1..8) {
                let at = random.usize(..input.len());
                input[at] = random.u8(..) >> random.u8(..8);
            }
            input
        };
        assert!((0..count).filter(|_| run(&mutate()) > 0).count() > count / 2);
    }
}
