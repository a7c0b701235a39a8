//! The `vj` codec of `compress` and `decompress`.

use std::fs::File;

use slimwire_traffic::capture::{self, LinkType, Reader, Timed};

use crate::support::{Scratch, assert_matches_linux, assert_says};

/// The frames of a recording, each after a byte that gives its direction.
fn with_direction(recording: &str, direction: u8) -> Vec<Timed> {
    let path = format!("{}/tests/data/linux/{recording}/wire.pcap", env!("CARGO_MANIFEST_DIR"));
    let mut frames = Vec::new();
    Reader::new(File::open(path).unwrap())
        .unwrap()
        .for_each(|frame| {
            frames.push((frame.time, [&[direction], frame.bytes].concat()));
            Ok::<_, capture::Error>(())
        })
        .unwrap();
    frames
}

#[test]
fn agrees_with_linux() {
    assert_matches_linux("cslip-echo", "--codec vj");
    assert_matches_linux("ppp-urgent", "--codec vj");
    assert_matches_linux("ppp-four-slots", "--codec vj --slots 4");
}

#[test]
fn the_two_directions_of_a_capture_have_their_own_slots() {
    let (scratch, ways) =
        (Scratch::new(), [with_direction("cslip-echo", 0), with_direction("ppp-urgent", 1)]);
    let restore = |frames: &[Timed]| {
        scratch.save("wire", LinkType::PPP_WITH_DIRECTION, frames);
        scratch.run("decompress wire restored");
        scratch.ip_packets("restored")
    };
    let interleave = |[one, other]: &[Vec<Timed>; 2]| -> Vec<Timed> {
        one.iter().zip(other).flat_map(|(one, other)| [one.clone(), other.clone()]).collect()
    };
    assert_eq!(restore(&interleave(&ways)), interleave(&[restore(&ways[0]), restore(&ways[1])]));
}

#[test]
fn too_few_slots_are_a_counted_rejection() {
    let scratch = Scratch::new();
    scratch.save("wire", LinkType::PPP_WITH_DIRECTION, &with_direction("ppp-four-slots", 0));
    let printed = scratch.run("decompress --slots 2 wire restored");
    assert_says(&(printed.stdout + &printed.stderr), "unknown_slot");
}

#[test]
fn a_flag_of_another_codec_is_ignored_with_a_warning() {
    let scratch = Scratch::new();
    scratch.save("wire", LinkType::PPP_WITH_DIRECTION, &with_direction("cslip-echo", 0));
    assert_eq!(scratch.run("decompress --slots 16 wire plain").stderr, "");
    // Even one that only repeats its default.
    let warnings = scratch.run("compress --codec vj --hold 2ms --large-cids plain again").stderr;
    assert_says(&warnings, "--hold is ignored: it is a flag of trunk, and the codec is vj");
    assert_says(&warnings, "--large-cids is ignored");
    assert_says(&scratch.run("decompress --cpi 300 again restored").stderr, "--cpi is ignored");
    assert_eq!(scratch.ip_packets("restored"), scratch.ip_packets("plain"));
}
