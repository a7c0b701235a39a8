//! `tunnels` in the capture commands, and beside Wireshark.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use slimwire_traffic::capture::{LinkType, Timed};
use slimwire_traffic::synthetic::{Hosts, OuterChecksum, Traffic, TunnelKind, Tunnelled, Voice};

use crate::analyze::report;
use crate::support::{Scratch, assert_says, expect_exit};

const KINDS: [(TunnelKind, &str); 8] = [
    (TunnelKind::GtpU, "udp:gtp"),
    (TunnelKind::GtpUSequenced, "udp:gtp"),
    (TunnelKind::GtpU5g, "udp:gtp"),
    (TunnelKind::Vxlan, "udp:vxlan:eth:ethertype"),
    (TunnelKind::Gre, "gre"),
    (TunnelKind::GreEthernet, "gre:eth:ethertype"),
    (TunnelKind::GreSequenced, "gre:eth:ethertype"),
    (TunnelKind::GreMpls, "gre:mpls"),
];

fn calls(
    count: usize,
    voice: Voice,
    kinds: impl IntoIterator<Item = TunnelKind>,
    millis: u64,
) -> (Scratch, Vec<Timed>) {
    let (scratch, mut traffic) = (Scratch::new(), Traffic::new(1));
    for kind in kinds {
        let tunnel =
            Tunnelled { checksum: OuterChecksum::Correct, ..Tunnelled::new(voice, kind, Hosts::EXAMPLE) };
        traffic.add(count, Hosts::EXAMPLE_V6, &tunnel);
    }
    let packets = traffic.collect(Duration::from_millis(millis));
    scratch.save("plain", LinkType::RAW, &packets);
    (scratch, packets)
}

fn tshark(scratch: &Scratch, arguments: &str) -> String {
    let mut tshark = Command::new("tshark");
    // Wireshark runs no Lua script for root.
    if nix::unistd::geteuid().is_root() {
        fs::set_permissions(scratch.path(""), Permissions::from_mode(0o755)).unwrap();
        tshark.uid(65_534).gid(65_534);
    }
    tshark.env("HOME", ".").current_dir(scratch.path("")).args(arguments.split(' '));
    expect_exit(0, tshark.output().expect("tshark is installed")).stdout
}

#[test]
fn wireshark_finds_no_fault_in_the_generated_tunnels() {
    let (scratch, packets) = calls(1, Voice::default(), KINDS.map(|(kind, _)| kind), 20);
    let fields = "-e frame.protocols -e _ws.expert.message";
    let printed = tshark(
        &scratch,
        &format!("-r plain -o udp.check_checksum:TRUE -o ip.check_checksum:TRUE -T fields {fields}"),
    );
    let mut expected = KINDS.map(|(_, headers)| format!("raw:ip:{headers}:ipv6:udp:data\t"));
    let mut lines: Vec<_> = printed.lines().collect();
    expected.sort();
    lines.sort();
    assert_eq!((lines, packets.len()), (expected.iter().map(String::as_str).collect(), KINDS.len()));
}

#[test]
fn decompress_and_the_dissector_read_what_compress_writes() {
    let voice = Voice { extensions: true, relayed: true, ..Voice::default() };
    let (scratch, packets) = calls(3, voice, KINDS.map(|(kind, _)| kind), 400);
    let settings = "--set framing=2 --set ipcomp=false --set tunnels=gtp-u,vxlan,gre,turn,rtp-extensions";
    scratch.run(&format!("compress --codec trunk {settings} plain wire"));
    scratch.run("decompress wire restored");
    let bytes = |packets: Vec<Timed>| packets.into_iter().map(|(_, packet)| packet).collect::<Vec<_>>();
    assert!(bytes(scratch.ip_packets("restored")) == bytes(packets.clone()));

    let dissector = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/wireshark/slimwire.lua");
    fs::copy(dissector, scratch.path("slimwire.lua")).unwrap();
    let printed = tshark(&scratch, "-X lua_script:slimwire.lua -r wire -T fields -e slimwire.tunnel.rohc");
    let rohc: Vec<_> = printed.split([',', '\n']).filter(|hex| !hex.is_empty()).collect();
    assert_eq!(rohc.len(), packets.len() - 3 * KINDS.len());
    // Each is an IR, or at last a CID, one byte of header and the payload.
    assert!(
        rohc[0].starts_with("fd") && rohc[rohc.len() - 100..].iter().all(|hex| hex.len() == 2 * 22),
        "{rohc:?}"
    );
}

#[test]
fn analyze_sees_the_calls_inside_and_recommends_their_tunnel() {
    let (scratch, _) = calls(10, Voice::default(), [TunnelKind::GtpU], 3000);
    let report = report(&scratch, "plain --rate 256kbit");
    assert_eq!(report["kinds"][0]["kind"], "voice");
    assert_says(report["top_flows"][0]["flow"].as_str().unwrap(), "udp [2001:db8:1::10]:");
    assert_says(report["verdict"]["config"].as_str().unwrap(), "tunnels = [\"gtp-u\"]");
    let calls = |when: &str| report["verdict"]["link"]["calls"][when].as_u64().unwrap();
    assert!(calls("after") > 3 * calls("before"), "{}", report["verdict"]);
}

#[test]
fn an_unknown_tunnel_is_refused_with_a_suggestion() {
    assert_says(&Scratch::new().fail("analyze --set tunnels=gtpu plain"), "gtp-u");
}
