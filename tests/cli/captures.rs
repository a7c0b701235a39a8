//! `compress` and `decompress`: files, summaries and bad input.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_traffic::capture::{LinkType, Timed, ethernet_header, ethertype};
use slimwire_traffic::synthetic::{Hosts, Logs, Tcp, TcpRole, Traffic, Voice};

use crate::support::{Scratch, assert_says, expect_exit};

/// A second of calls, text and TCP, stamped to the nanosecond.
fn mixed_traffic() -> Vec<Timed> {
    let interval = Duration::from_millis(50);
    let mut traffic = Traffic::new(1);
    traffic.add(3, Hosts::EXAMPLE, &Voice::default()).add(1, Hosts::EXAMPLE_V6, &Logs { interval });
    traffic.add(2, Hosts::EXAMPLE, &Tcp { role: TcpRole::Polling, timestamps: false, interval });
    let today = Duration::new(1_700_000_000, 7);
    traffic.collect(Duration::from_secs(1)).into_iter().map(|(time, packet)| (time + today, packet)).collect()
}

fn with_plain_capture() -> (Scratch, Vec<Timed>) {
    let (scratch, packets) = (Scratch::new(), mixed_traffic());
    scratch.save("plain", LinkType::RAW, &packets);
    (scratch, packets)
}

fn files_in(scratch: &Scratch) -> usize {
    fs::read_dir(scratch.path("")).unwrap().count()
}

#[test]
fn the_capture_tells_its_codec_and_keeps_its_timestamps() {
    let (scratch, packets) = with_plain_capture();
    for codec in ["rohc", "vj", "ipcomp"] {
        assert_says(&scratch.run(&format!("compress --codec {codec} plain small")).stdout, "% saved)");
        assert_says(&scratch.run("decompress small restored").stdout, &format!("210 frames as {codec}"));
        assert!(scratch.ip_packets("restored") == packets, "{codec}");
    }
}

#[test]
fn a_trunk_bundles_packets_and_delays_none_beyond_its_hold() {
    let (scratch, packets) = with_plain_capture();
    let bundles = [0, 2, 20].map(|millis| {
        scratch.run(&format!("compress --codec trunk --hold {millis}ms plain trunk"));
        assert_says(&scratch.run("decompress trunk restored").stdout, "rejected  0");
        let restored = scratch.ip_packets("restored");
        assert_eq!(restored.len(), packets.len());
        for ((left, packet), (came, wanted)) in restored.iter().zip(&packets) {
            assert_eq!(packet, wanted);
            assert!((*came..=*came + Duration::from_millis(millis)).contains(left));
        }
        scratch.ip_packets("trunk").len()
    });
    assert!(bundles[0] == packets.len() && bundles.is_sorted_by(|more, fewer| more > fewer), "{bundles:?}");
}

#[test]
fn a_trunk_is_written_in_framing_1_unless_told_otherwise_and_any_is_detected() {
    let (scratch, packets) = with_plain_capture();
    let sorted = |packets: Vec<Timed>| packets.into_iter().map(|(_, packet)| packet).collect::<BTreeSet<_>>();
    let choices =
        ["", "--set framing=1", "--set framing=2", "--set encapsulation=ip", "--set encapsulation=ethernet"];
    for outer in ["", "--set peer=2001:db8::2"] {
        let files = choices.map(|flags| {
            scratch.run(&format!("compress --codec trunk {flags} {outer} plain trunk"));
            let summary = scratch.run("decompress trunk restored").stdout;
            assert_says(&summary, "as trunk\nrestored  210 packets");
            assert!(sorted(scratch.ip_packets("restored")) == sorted(packets.clone()), "{flags} {outer}");
            fs::read(scratch.path("trunk")).unwrap()
        });
        assert!(
            files[0] == files[1] && files[1..].is_sorted_by(|larger, smaller| larger.len() > smaller.len())
        );
    }
}

#[test]
fn the_bundles_after_a_gap_at_the_end_of_a_capture_are_restored() {
    let scratch = Scratch::new();
    let call = Traffic::new(1).add(1, Hosts::EXAMPLE, &Voice::default()).collect(Duration::from_secs(1));
    scratch.save("plain", LinkType::RAW, &call);
    scratch.run("compress --codec trunk --set framing=2 plain trunk");
    let mut bundles = scratch.ip_packets("trunk");
    bundles.remove(bundles.len() - 2);
    scratch.save("gap", LinkType::RAW, &bundles);
    assert_says(&scratch.run("decompress gap restored").stdout, "restored  49 packets");
}

#[test]
fn a_damaged_bundle_is_rejected_and_yields_no_wrong_packet() {
    let (scratch, packets) = with_plain_capture();
    scratch.run("compress --codec trunk plain trunk");
    let mut bundles = scratch.ip_packets("trunk");
    bundles[40].1[45] ^= 1;
    scratch.save("damaged", LinkType::RAW, &bundles);
    assert_says(&scratch.run("decompress damaged restored").stdout, "1 bad_crc");
    let restored = scratch.ip_packets("restored");
    assert!((packets.len() / 2..packets.len()).contains(&restored.len()));
    assert!(restored.iter().all(|(_, packet)| packets.iter().any(|(_, sent)| sent == packet)));
}

#[test]
fn rohc_takes_its_flags_and_warns_when_they_differ() {
    let (scratch, packets) = with_plain_capture();
    let size = |flags| {
        scratch.run(&format!("compress --codec rohc {flags} plain small"));
        scratch.run(&format!("decompress {flags} small restored"));
        assert!(scratch.ip_packets("restored") == packets, "{flags}");
        fs::metadata(scratch.path("small")).unwrap().len()
    };
    assert!(size("") < size("--rohc-profiles udp,ip"));
    assert!(size("") < size("--large-cids"));
    assert_says(&scratch.run("decompress small restored").stderr, "give the flags");
}

#[test]
fn frames_without_a_packet_are_counted_by_reason() {
    let (scratch, packet) = (Scratch::new(), &mixed_traffic()[0].1);
    let ip = [&ethernet_header(ethertype::IPV4)[..], packet].concat();
    let arp = [&ethernet_header(0x0806)[..], &[0; 28]].concat();
    let frames = [[&ip[..], &[0; 4]].concat(), arp.clone(), arp, ip[..40].to_vec()];
    scratch.save("lan", LinkType::ETHERNET, &frames.map(|frame| (Time::ZERO, frame)));
    let summary = scratch.run("compress --codec rohc lan small").stdout;
    assert_says(&summary, "skipped   3 (1 bad_ip_length, 2 not_ip)");
    scratch.run("decompress small restored");
    assert_eq!(scratch.ip_packets("restored"), [(Time::ZERO, packet.clone())]);
}

#[test]
fn a_pipe_carries_the_capture_and_the_summary_stays_out_of_it() {
    let (scratch, _) = with_plain_capture();
    scratch.run("compress --codec rohc plain small");
    let mut command = scratch.command("compress --codec rohc - -");
    let output = command.stdin(File::open(scratch.path("plain")).unwrap()).output().unwrap();
    assert!(output.stdout == fs::read(scratch.path("small")).unwrap());
    assert_says(&expect_exit(0, output).stderr, "210 frames");
}

#[test]
fn a_file_that_is_no_capture_is_named_for_what_it_is() {
    let scratch = Scratch::new();
    fs::write(scratch.path("notes"), "not a capture\n").unwrap();
    assert_says(&scratch.fail("compress --codec rohc notes out"), "notes: it is text");
    assert_says(&scratch.fail("decompress missing out"), "cannot read missing");
    assert_eq!(files_in(&scratch), 1);
}

#[test]
fn an_unknown_link_type_is_named() {
    let scratch = Scratch::new();
    scratch.save("usb", LinkType(189), &[]);
    assert_says(&scratch.fail("compress --codec rohc usb out"), "link type 189 (USB)");
    assert_says(&scratch.fail("decompress usb out"), "link type 189 (USB)");
}

#[test]
fn a_capture_in_another_codec_is_named() {
    let (scratch, _) = with_plain_capture();
    scratch.run("compress --codec rohc plain small");
    for codec in ["trunk", "vj", "ipcomp", "lowpan"] {
        assert_says(&scratch.fail(&format!("decompress --codec {codec} small out")), "use --codec rohc");
    }
    assert_says(&scratch.fail("decompress --codec rohc plain out"), "uncompressed traffic in link type 101");
    assert_says(&scratch.fail("decompress plain out"), "no compressed frame");
    assert_eq!(files_in(&scratch), 2);
}

#[test]
fn a_capture_that_is_cut_off_gives_its_whole_packets() {
    let (scratch, packets) = with_plain_capture();
    let whole = fs::read(scratch.path("plain")).unwrap();
    fs::write(scratch.path("cut"), &whole[..whole.len() - 1]).unwrap();
    assert_says(&scratch.run("compress --codec rohc cut small").stderr, "warning: cut is cut off");
    scratch.run("decompress small restored");
    assert!(scratch.ip_packets("restored") == packets[..packets.len() - 1]);
}

#[test]
fn the_input_is_never_overwritten_by_any_name() {
    let (scratch, packets) = with_plain_capture();
    symlink("plain", scratch.path("soft")).unwrap();
    fs::hard_link(scratch.path("plain"), scratch.path("hard")).unwrap();
    for name in ["plain", "./plain", "soft", "hard"] {
        assert_says(&scratch.fail(&format!("compress --codec rohc plain {name}")), "is the input too");
    }
    assert!(scratch.ip_packets("plain") == packets);
}

#[test]
fn a_failed_run_leaves_the_old_output_as_it_was() {
    let (scratch, _) = with_plain_capture();
    let damaged = [fs::read(scratch.path("plain")).unwrap(), vec![0x7f; 64]].concat();
    fs::write(scratch.path("damaged"), damaged).unwrap();
    fs::write(scratch.path("out"), "precious").unwrap();
    assert_says(&scratch.fail("compress --codec rohc damaged out"), "damaged at byte");
    assert_eq!(fs::read_to_string(scratch.path("out")).unwrap(), "precious");
    assert_eq!(files_in(&scratch), 3);
    assert_says(&scratch.fail("compress --codec rohc plain /dev/full"), "No space left");
}
