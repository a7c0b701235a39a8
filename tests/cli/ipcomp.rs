//! The `ipcomp` codec of `compress` and `decompress`.

use std::path::Path;

use slimwire_codecs::packet::{Ip, Udp, protocol};
use slimwire_traffic::synthetic::fill_transport_checksum;

use crate::support::{Scratch, assert_matches_linux, assert_says, expect_exit};

#[test]
fn agrees_with_linux() {
    assert_matches_linux("ipcomp-transport-v6", "--codec ipcomp");
    assert_matches_linux("ipcomp-v4-in-v6", "--codec ipcomp --cpi 0x2 --tunnel 2001:db8:1::1,2001:db8:1::2");
}

#[test]
fn level_0_saves_less_and_is_restored_alike() {
    let (scratch, folder) = (Scratch::new(), Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data/linux"));
    std::os::unix::fs::symlink(folder.join("ipcomp-transport-v6/ip.pcap"), scratch.path("plain")).unwrap();
    scratch.run("compress --codec ipcomp plain usual");
    scratch.run("compress --codec ipcomp --deflate-level 0 plain fast");
    scratch.run("decompress --codec ipcomp fast restored");
    assert_eq!(scratch.ip_packets("restored"), scratch.ip_packets("plain"));
    let sizes = ["usual", "fast", "plain"].map(|name| scratch.path(name).metadata().unwrap().len());
    assert!(sizes[0] < sizes[1] && sizes[1] < sizes[2], "{sizes:?}");
}

fn with_faults() -> Scratch {
    let (scratch, folder) =
        (Scratch::new(), Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data/faults/ipcomp"));
    std::os::unix::fs::symlink(folder, scratch.path("faults")).unwrap();
    scratch
}

#[test]
fn other_hosts_ipcomp_crosses_transport_mode_unchanged() {
    let scratch = with_faults();
    scratch.run("compress --codec ipcomp faults/foreign-ipcomp.pcap wire");
    scratch.run("decompress --codec ipcomp wire restored");
    assert_eq!(scratch.ip_packets("restored"), scratch.ip_packets("faults/foreign-ipcomp.pcap"));
}

#[test]
fn a_datagram_with_options_after_its_fragment_header_is_restored() {
    let scratch = with_faults();
    scratch.run("decompress --codec ipcomp faults/ipcomp-fragment-then-options.pcap restored");
    let [(_, packet)] = &scratch.ip_packets("restored")[..] else { panic!("expected one packet") };
    let transport = Ip::new(packet).unwrap().transport();
    assert_eq!((packet[6], transport.protocol), (protocol::DESTINATION_OPTIONS, protocol::UDP));
    assert_eq!(Udp::new(transport.bytes).unwrap().length(), transport.bytes.len());
    let mut checked = packet.clone();
    fill_transport_checksum(&mut checked);
    assert_eq!(checked, *packet);
}

#[test]
fn bad_flags_are_explained() {
    for (flag, cure) in [("--cpi 3", "use 2, or 256 to 65535"), ("--tunnel 192.0.2.1,::1", "same IP version")]
    {
        let output =
            Scratch::new().command(&format!("compress --codec ipcomp {flag} in out")).output().unwrap();
        assert_says(&expect_exit(2, output).stderr, cure);
    }
}
