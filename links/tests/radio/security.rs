//! Link security. Wireshark checks the frames themselves, in the live tests.

use slimwire_links::radio::Level;

use super::*;

pub(super) const OLD: &str = "1 000102030405060708090a0b0c0d0e0f\n";
const NEW: &str = "2 c0c1c2c3c4c5c6c7c8c9cacbcccdcecf\n";

pub(super) fn secured(keys: &str, security_level: Level) -> Lab {
    let settings =
        Settings { key_file: Some("key".into()), security_level, ..settings(Kind::Spinel, Mode::NonStoring) };
    let mut lab = Lab::new(settings, Mesh::chain(FIRST_EUI, 2));
    lab.disk.files().key_file = keys.into();
    lab.mesh.security = keys.parse().ok().map(|keys| (keys, security_level));
    lab
}

impl Lab {
    /// The one frame of a packet from the first node.
    pub(super) fn frame(&mut self) -> Vec<u8> {
        self.mesh.transmit(0, &udp(self.mesh.address(0), SERVER, 50));
        self.mesh.outbox.remove(0)
    }

    /// How many packets come of a frame.
    pub(super) fn inject(&mut self, frame: &[u8]) -> usize {
        self.firmware.hear(frame);
        self.run(1);
        std::mem::take(&mut self.seen.delivered).len()
    }
}

#[test]
fn every_level_carries_full_packets_with_an_indexed_or_an_implicit_key() {
    for level in [Level::EncMic32, Level::EncMic64, Level::EncMic128] {
        for keys in [OLD, &OLD[2..]] {
            let mut lab = secured(keys, level).joined();
            assert!(lab.reaches(1, 1280) && lab.hears(1, 1280));
            assert_eq!(lab.drops(), []);
        }
    }
}

#[test]
fn unsecured_weak_altered_and_replayed_frames_are_counted_drops() {
    let mut lab = secured(OLD, Level::EncMic64).joined();
    let (earlier, good) = (lab.frame(), lab.frame());
    assert_eq!([lab.inject(&good), lab.inject(&good), lab.inject(&earlier)], [1, 0, 1]);
    assert_eq!((lab.drops(), lab.events("duplicate_frames")), (vec![], 1));

    // The sequence number, the frame counter, the payload and the MIC.
    let mut bad = [2, 23, 30, good.len() - 3]
        .map(|at| (at, lab.frame()))
        .map(|(at, mut frame)| {
            frame[at] ^= 0x10;
            frame
        })
        .to_vec();
    for security in [None, Some((OLD, Level::EncMic32)), Some((NEW, Level::EncMic64))] {
        lab.mesh.security = security.map(|(keys, level)| (keys.parse().unwrap(), level));
        bad.push(lab.frame());
    }
    lab.mesh.security = Some((OLD.parse().unwrap(), Level::EncMic128));
    let stronger = lab.frame();
    assert_eq!(bad.iter().chain([&good]).map(|frame| lab.inject(frame)).sum::<usize>(), 0);
    assert_eq!(lab.inject(&stronger), 1);
    let expected = [
        ("bad_mic", 4),
        ("replayed_frame", 1),
        ("security_level_too_low", 1),
        ("unknown_key", 1),
        ("unsecured_frame", 1),
    ];
    assert_eq!(lab.drops(), expected);
}

#[test]
fn a_node_whose_counter_starts_again_is_refused_until_it_is_forgotten() {
    let mut lab = secured(OLD, Level::EncMic32).joined();
    lab.mesh.frame_counter = 0;
    assert!(!lab.hears(0, 50));
    let (now, mac) = (lab.now, lab.mesh.mac(0));
    assert_eq!([lab.lane().forget_node(now, mac), lab.lane().forget_node(now, mac)], [true, false]);
    assert!(lab.hears(0, 50));
}

#[test]
fn a_key_is_changed_while_nodes_run_and_a_broken_file_changes_nothing() {
    let mut lab = secured(OLD, Level::EncMic32).joined();
    for (ours, theirs) in [
        ([OLD, NEW], [NEW, OLD]),
        ([NEW, OLD], [NEW, OLD]),
        ([NEW, ""], [NEW, ""]),
        (["2 c0", ""], [NEW, ""]),
    ] {
        lab.disk.files().key_file = ours.concat();
        lab.run(3);
        lab.mesh.security = Some((theirs.concat().parse().unwrap(), Level::EncMic32));
        assert!(lab.reaches(1, 200) && lab.hears(1, 200));
    }
    let security = lab.lane().info().security.unwrap();
    assert_eq!((security.key_indexes, lab.drops()), (vec![2], vec![]));
    assert!(security.error.unwrap().contains("line 1"));
}

#[test]
fn without_a_key_or_a_stored_counter_nothing_is_sent() {
    for (keys, is_read_only, reason) in [("", false, "unknown_key"), (OLD, true, "no_frame_counter")] {
        let mut lab = secured(keys, Level::EncMic32);
        lab.disk.files().is_read_only = is_read_only;
        lab.run(3);
        assert_eq!((lab.events("frames_sent"), lab.drops()[0].0), (0, reason));
        assert!(lab.lane().info().security.unwrap().error.is_some());
    }
}

#[test]
fn our_frame_counter_rises_through_many_blocks_and_crashes() {
    let mut lab = secured(OLD, Level::EncMic32).joined();
    for packets in [80, 0, 1] {
        (0..packets).for_each(|_| assert!(lab.reaches(0, 1280)));
        lab.crash();
        lab.run(2);
    }
    let counters = &lab.mesh.root_counters;
    assert!(counters.len() > 1_100 && counters.is_sorted_by(|earlier, later| earlier < later));
}
