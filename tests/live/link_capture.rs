//! `slimwire capture`, read back by tshark and by `analyze`.

use std::io::{BufRead, BufReader, Read};
use std::net::UdpSocket;
use std::process::{ChildStderr, Stdio};
use std::thread;

use nix::sys::signal::Signal;
use slimwire_traffic::capture::ip_packets;
use slimwire_traffic::synthetic::Voice;
use tempfile::TempDir;

use crate::lab::*;
use crate::trunk::{assert_all_arrive, calls};

/// A capture of the link `far` that has begun.
struct Running(Process, BufReader<ChildStderr>);

fn command(appliance: &Appliance, arguments: &str) -> String {
    format!("{} capture far -c {:?} {arguments}", env!("CARGO_BIN_EXE_slimwire"), appliance.config_path())
}

impl Running {
    fn start(router: &Namespace, appliance: &Appliance, arguments: &str) -> Self {
        let mut shell = router.command("sh");
        shell.args(["-c", &format!("exec {}", command(appliance, arguments))]);
        let mut child = shell.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let (mut stderr, mut line) = (BufReader::new(child.stderr.take().unwrap()), String::new());
        stderr.read_line(&mut line).unwrap();
        assert_says(&line, "capturing");
        Self(Process(child), stderr)
    }

    /// Reads its output to the end, and returns that and its messages.
    fn finish(mut self) -> (String, String) {
        let (mut output, mut messages) = (Vec::new(), String::new());
        self.0.0.stdout.take().unwrap().read_to_end(&mut output).unwrap();
        self.1.read_to_string(&mut messages).unwrap();
        assert!(self.0.wait().success(), "{messages}");
        (String::from_utf8_lossy(&output).into_owned(), messages.replace(',', ""))
    }
}

#[test]
fn a_link_is_captured_in_mid_call_and_no_packet_is_lost() {
    let (lab, folder) = (Lab::new(), TempDir::new().unwrap());
    let (a, b) = lab.trunk("");
    let file = |name: &str| folder.path().join(name).display().to_string();
    let tshark = |name: &str, fields: &str| {
        lab.host_a
            .sh(&format!("tshark -r {} -T fields -E occurrence=f {fields} | sort | uniq -c", file(name)))
    };
    let packets = calls(10, Voice::default(), 500);
    let analyze = format!("--count 200 -w - | {} analyze -", env!("CARGO_BIN_EXE_slimwire"));
    thread::scope(|scope| {
        let capturing = scope.spawn(|| {
            wait_for("the calls", || a.packets("tx") > 0);
            lab.router_a.sh(&command(&a, &analyze))
        });
        while !capturing.is_finished() {
            assert_all_arrive(&lab, &packets);
        }
        assert_says(&capturing.join().unwrap(), "200 ");
    });

    // The far end's plain side is what was sent, but for the TTL and checksum. Ctrl-C leaves a whole file.
    let port = u16::from_be_bytes([packets[0].1[20], packets[0].1[21]]);
    let plain = Running::start(&lab.router_b, &b, &format!("--address {} -w {}", PHONE_B[0], file("plain")));
    let one_call =
        Running::start(&lab.router_a, &a, &format!("--port {port} --snap-length 40 -w {}", file("call")));
    let pings = Running::start(
        &lab.router_a,
        &a,
        &format!("--address {}/32 --count 4 -w {}", HOST_B[0], file("pings")),
    );
    let wire = Running::start(&lab.router_a, &a, &format!("--side wire -w {}", file("wire")));
    assert_all_arrive(&lab, &packets);
    lab.host_a.sh(&format!("ping -c 3 -i 0.2 {}", HOST_B[0]));
    wait_for("the file", || ip_packets(file("plain")).is_ok_and(|read| read.len() == packets.len()));
    plain.0.signal(Signal::SIGINT);
    assert_eq!(plain.finish().1, format!("captured {} packets\n", packets.len()));
    let payloads =
        |packets: &[(_, Vec<u8>)]| Vec::from_iter(packets.iter().map(|(_, packet)| packet[12..].to_vec()));
    assert!(payloads(&ip_packets(file("plain")).unwrap()) == payloads(&packets));

    pings.finish();
    let words = |text: String| text.split_whitespace().collect::<Vec<_>>().join(" ");
    let by_direction = "-e frame.packet_flags_direction -e ip.src";
    assert_eq!(
        words(tshark("pings", by_direction)),
        format!("2 0x00000001 {} 2 0x00000002 {}", HOST_B[0], HOST_A[0])
    );

    a.request("DELETE", "/api/v1/links/far", "").unwrap();
    assert_says(&one_call.finish().1, "the link was removed");
    assert_eq!(
        words(tshark("call", "-e frame.cap_len -e frame.len -e udp.srcport")),
        format!("25 40 60 {port}")
    );
    wire.finish();
    let wire = words(tshark("wire", by_direction));
    assert!(
        wire.contains(&format!("0x00000001 {}", WAN_B[0]))
            && wire.ends_with(&format!("0x00000002 {}", WAN_A[0])),
        "{wire}"
    );
}

#[test]
fn a_slow_reader_loses_captured_packets_and_no_traffic() {
    const PACKETS: u64 = 12_000;
    let lab = Lab::new();
    // Small socket buffers, so that less traffic fills them.
    lab.router_a
        .sh("for buffer in rmem wmem; do echo 4096 16384 65536 > /proc/sys/net/ipv4/tcp_$buffer; done");
    let (a, b) = lab.trunk("[profiles.default]\nipcomp = false");
    let unread = Running::start(&lab.router_a, &a, "--port 4000 -w -");
    let socket = lab.host_a.enter(|| UdpSocket::bind("0.0.0.0:4000").unwrap());
    for sent in 1..=PACKETS {
        socket.send_to(&[7; 1200], (PHONE_B[0], 4000)).unwrap();
        if sent % 500 == 0 {
            wait_for("every packet to cross", || b.packets("rx") == sent);
        }
    }
    a.request("DELETE", "/api/v1/links/far", "").unwrap();
    let messages = unread.finish().1;
    let counts: Vec<u64> = messages.split(' ').filter_map(|word| word.parse().ok()).collect();
    assert!(
        matches!(counts[..], [captured, missed @ 1..=u64::MAX] if captured + missed == PACKETS),
        "{messages}"
    );
}
