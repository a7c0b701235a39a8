//! Captures as people save them: out of order, with duplicates, from hosts with offload, and on many kinds of link.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;
use std::time::Duration;

use serde_json::Value;
use slimwire_codecs::Time;
use slimwire_codecs::packet::{Flow, Ip, ipv4, ipv6, set_u16};
use slimwire_traffic::capture::{LinkType, Timed, ethernet_header, ethertype};
use slimwire_traffic::synthetic::{Hosts, Tcp, TcpRole, Traffic, Voice};

use crate::analyze::report;
use crate::support::{Scratch, assert_says, expect_exit};

/// The recorded files are in `saved/`.
fn scratch() -> Scratch {
    let scratch = Scratch::new();
    symlink(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/captures"), scratch.path("saved")).unwrap();
    scratch
}

fn polling(hosts: Hosts) -> Vec<Timed> {
    let pattern = Tcp { role: TcpRole::Polling, timestamps: false, interval: Duration::from_millis(20) };
    Traffic::new(1).add(2, hosts, &pattern).collect(Duration::from_secs(1))
}

fn packets(scratch: &Scratch, name: &str) -> Vec<Vec<u8>> {
    scratch.ip_packets(name).into_iter().map(|(_, packet)| packet).collect()
}

/// Checks that two captures have the same forecast, and that the report on the odd one says what was done to it.
#[track_caller]
fn assert_same_forecast(scratch: &Scratch, odd: &str, clean: &str, note: &str) -> Value {
    let [of_odd, of_clean] = [odd, clean].map(|name| report(scratch, name));
    for part in ["verdict", "trunk", "codecs", "kinds", "top_flows", "remainder", "holds"] {
        assert_eq!(of_odd[part], of_clean[part], "{part}");
    }
    assert!(of_clean["capture"]["repairs"].as_object().unwrap().values().all(|count| count == 0));
    assert_says(&scratch.run(&format!("analyze {odd}")).stdout, note);
    of_odd
}

#[test]
fn records_out_of_time_order_are_sorted() {
    let (odd, clean) = ("saved/time-disorder.input.pcapng", "saved/time-disorder.control.pcapng");
    assert_same_forecast(&scratch(), odd, clean, "records into time order");
}

#[test]
fn one_stray_timestamp_changes_nothing() {
    let scratch = scratch();
    let mut call = Traffic::new(1).add(1, Hosts::EXAMPLE, &Voice::default()).collect(Duration::from_secs(2));
    scratch.save("clean", LinkType::RAW, &call);
    call[50].0 = Time::ZERO + Duration::from_secs(4_000_000_000);
    scratch.save("odd", LinkType::RAW, &call);
    assert_same_forecast(&scratch, "odd", "clean", "Replaced 1 stray timestamp");
}

#[test]
fn a_packet_that_was_recorded_twice_counts_once() {
    let (odd, clean) = ("saved/any-duplicates.input.pcap", "saved/any-duplicates.control.pcap");
    let report = assert_same_forecast(&scratch(), odd, clean, "Left out 100 duplicates");
    assert_eq!(
        [&report["kinds"][0]["kind"], &report["kinds"][0]["packets"]],
        [&Value::from("voice"), &100.into()]
    );
}

#[test]
fn unfinished_checksums_change_nothing() {
    const TCP_CHECKSUM: std::ops::Range<usize> = 36..38;
    let (scratch, mut packets) = (scratch(), polling(Hosts::EXAMPLE));
    scratch.save("clean", LinkType::RAW, &packets);
    for (_, packet) in &mut packets {
        set_u16(packet, ipv4::CHECKSUM, 0);
        set_u16(packet, TCP_CHECKSUM, 0x8431);
    }
    scratch.save("odd", LinkType::RAW, &packets);
    let report = assert_same_forecast(&scratch, "odd", "clean", "Computed the checksums of 100 packets");
    assert!(report["kinds"][0]["saved_percent"].as_f64().unwrap() > 40.0);
}

#[test]
fn a_packet_of_length_zero_is_forecast_in_segments_and_compressed_whole() {
    let scratch = scratch();
    let mut v6 = polling(Hosts::EXAMPLE_V6).pop().unwrap().1;
    v6.resize(2940, b'x');
    set_u16(&mut v6, ipv6::PAYLOAD_LEN, 0);
    scratch.save(
        "v6",
        LinkType::ETHERNET,
        &[(Time::ZERO, [&ethernet_header(ethertype::IPV6)[..], &v6].concat())],
    );

    for (name, len) in [("saved/offload-length-zero.input.pcap", 2960), ("v6", 2940)] {
        let report = report(&scratch, name);
        assert_eq!([&report["trunk"]["packets"], &report["trunk"]["bytes_before"]], [2, 3000]);
        assert_eq!(report["capture"]["repairs"]["oversize_packets"], 1);
        let file = fs::read(scratch.path(name)).unwrap();
        for codec in ["trunk", "rohc", "vj", "ipcomp"] {
            scratch.run(&format!("compress --codec {codec} {name} small"));
            scratch.run(&format!("decompress --codec {codec} small restored"));
            assert!(packets(&scratch, "restored") == [&file[file.len() - len..]], "{name} in {codec}");
        }
    }
}

#[test]
fn a_ti_sniffers_trailer_is_not_taken_for_an_fcs() {
    let scratch = scratch();
    let printed = scratch.run("decompress saved/lowpan-ti-trailer.input.pcap restored");
    assert_says(&printed.stderr, "TI sniffer");
    let [packet] = &packets(&scratch, "restored")[..] else { panic!("{}", printed.stdout) };
    assert_eq!(Flow::of(Ip::new(packet).unwrap()).ports, Some((5683, 5683)));
    assert!(packet.ends_with(b"21.5 C"));

    let file = fs::read(scratch.path("saved/lowpan-ti-trailer.input.pcap")).unwrap();
    let mut frames = vec![(Time::ZERO, file[40..].to_vec()); 5];
    *frames[2].1.last_mut().unwrap() &= 0x7f;
    scratch.save("flagged", LinkType::IEEE802_15_4, &frames);
    assert_says(&scratch.run("decompress flagged restored").stdout, "1 bad_fcs");
}

/// Link types with the headers that precede an IPv4 packet of `len` bytes.
fn link_headers(len: u16) -> Vec<(LinkType, Vec<u8>)> {
    const SNAP: &[u8] = &[0xaa, 0xaa, 3, 0, 0, 0, 8, 0];
    const LABEL: &[u8] = &[0x88, 0x47, 0, 1, 1, 64];
    let ethernet = ethernet_header(ethertype::IPV4);
    // Wireshark recognises a pseudowire by the vendors of its addresses. This one looks like a control word too.
    let in_pseudowire = [0, 0, 0x0c, 0, 0, 2, 0, 0, 0x0c, 0, 0, 1, 8, 0];
    let macs = &ethernet[..12];
    let wifi = [&[0x08, 0x01, 0, 0][..], &[2; 18], &[0, 0], SNAP].concat();
    let wifi_qos = |padding: &[u8]| [&[0x88, 0x02, 0, 0][..], &[2; 18], &[0; 4], padding, SNAP].concat();
    let headers: [(u16, &[&[u8]]); _] = [
        (1, &[macs, &(len + 8).to_be_bytes(), SNAP]),
        (1, &[macs, &[0x89, 0x26, 0, 1, 0, 2, 0x81, 0, 0, 7, 8, 0]]),
        (1, &[macs, LABEL, &[0; 4], &in_pseudowire]),
        (1, &[macs, LABEL, &in_pseudowire]),
        (9, &[&[0xff, 3, 2, 0x81], &LABEL[2..]]),
        (50, &[&[0x0f, 0, 8, 0]]),
        (100, &[SNAP]),
        (104, &[&[0x0f, 0, 8, 0]]),
        (104, &[&[0x0f, 0], LABEL]),
        (107, &[&[0x18, 0x41, 3, 0xcc]]),
        (107, &[&[0x18, 0x41, 8, 0]]),
        (107, &[&[0x18, 0x41, 3, 0, 0x80], &SNAP[3..]]),
        (107, &[&[0x18, 0x41, 3, 0, 0x80, 0, 0x80, 0xc2, 0, 7], &ethernet]),
        (
            239,
            &[
                &[2, 0, 0, 0, 8, 0, 1, 0, 8, 0, 2, 0, 5, 0, 10, 0, 0, 0, 0, 0],
                &(len + 4).to_le_bytes(),
                &[9, 0],
            ],
        ),
        (105, &[&wifi]),
        (105, &[&wifi_qos(&[])]),
        (127, &[&[0, 0, 8, 0, 0, 0, 0, 0], &wifi]),
        (127, &[&[0, 0, 9, 0, 2, 0, 0, 0, 0x20], &wifi_qos(&[0, 0])]),
        (119, &[&[0x44, 0, 0, 0, 144, 0, 0, 0], &[0; 136], &wifi]),
        (163, &[&[0x80, 0x21, 0x10, 1, 0, 0, 0, 64], &[0; 56], &wifi]),
        (192, &[&[0, 0, 8, 0, 105, 0, 0, 0], &wifi]),
        (
            197,
            &[
                &[0; 8],
                &[2, 4],
                &(len + 32).to_be_bytes(),
                &[0, 0],
                &(len + 14).to_be_bytes(),
                &[0, 0],
                &ethernet,
            ],
        ),
    ];
    headers.into_iter().map(|(link, parts)| (LinkType(link), parts.concat())).collect()
}

#[test]
fn ip_is_found_on_wan_and_wifi_links_where_wireshark_finds_it() {
    let (scratch, (time, packet)) = (scratch(), polling(Hosts::EXAMPLE).pop().unwrap());
    let mut names = Vec::new();
    for (index, (link, header)) in link_headers(packet.len() as u16).into_iter().enumerate() {
        let name = index.to_string();
        scratch.save(&name, link, &[(time, [&header[..], &packet].concat())]);
        assert_eq!(packets(&scratch, &name), [&packet[..]], "{link}: {header:02x?}");
        names.push(name);
    }
    let wireshark = format!("mergecap -a -w all {} && tshark -r all -T fields -e ip.dst", names.join(" "));
    let output = Command::new("sh").args(["-c", &wireshark]).current_dir(scratch.path("")).output().unwrap();
    let destinations = expect_exit(0, output).stdout;
    assert_eq!(destinations.lines().collect::<Vec<_>>(), vec!["192.0.2.138"; names.len()]);
}

#[test]
fn encrypted_wifi_is_named() {
    let scratch = scratch();
    scratch.save("wifi", LinkType::WIFI, &[(Time::ZERO, [&[0x08, 0x41][..], &[7; 80]].concat())]);
    assert_says(&scratch.fail("analyze wifi"), "among 1 frame (1 encrypted_wifi)");
}

#[test]
fn a_ppp_line_with_vj_is_read_as_its_plain_packets() {
    let scratch = scratch();
    symlink(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/linux/ppp-four-slots"), scratch.path("linux"))
        .unwrap();
    let [compressed, plain] = ["linux/wire.pcap", "linux/ip.pcap"].map(|name| report(&scratch, name));
    for field in ["packets", "bytes_before"] {
        assert_eq!(compressed["trunk"][field], plain["trunk"][field]);
    }
    scratch.run("compress --codec rohc linux/wire.pcap small");
    scratch.run("decompress small restored");
    assert!(packets(&scratch, "restored") == packets(&scratch, "linux/ip.pcap"));
}

#[test]
fn another_file_format_is_named_with_the_command_that_converts_it() {
    let scratch = scratch();
    let editcap = |arguments: &str| {
        let mut command = Command::new("editcap");
        expect_exit(0, command.args(arguments.split(' ')).current_dir(scratch.path("")).output().unwrap());
    };
    for (format, name) in [
        ("snoop", "snoop"),
        ("netmon2", "Network Monitor"),
        ("ngwsniffer_2_0", "NetXray"),
        ("nettl", "nettl"),
    ] {
        editcap(&format!("-F {format} saved/offload-length-zero.input.pcap IN"));
        let error = scratch.fail("analyze IN");
        assert_says(&error, name);
        editcap(error.split('`').nth(1).unwrap().strip_prefix("editcap ").unwrap());
        assert_eq!(packets(&scratch, "OUT").len(), 1, "{format}");
    }
}

#[test]
fn a_capture_that_starts_in_mid_flow_is_not_blamed_on_the_flags() {
    let scratch = scratch();
    scratch.save("plain", LinkType::RAW, &polling(Hosts::EXAMPLE));
    for codec in ["rohc", "vj", "trunk", "trunk --set framing=2"] {
        scratch.run(&format!("compress --codec {codec} plain small"));
        let mut editcap = Command::new("editcap");
        expect_exit(
            0,
            editcap.args(["small", "late", "1-30"]).current_dir(scratch.path("")).output().unwrap(),
        );
        let warning = scratch.run("decompress late restored").stderr;
        assert_says(&warning, "starts in mid-flow");
        assert!(!warning.contains("flags"), "{warning}");
    }
}
