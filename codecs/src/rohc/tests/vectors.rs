//! Streams that this code did not make: see `tests/data/rohc/README.md`.

use std::path::{Path, PathBuf};

use slimwire_traffic::capture::{self, Reader};

use super::Channel;
use crate::Time;
use crate::rohc::Config;

/// The ROHC packets of a capture, and their times.
fn rohc_packets(path: &Path) -> Vec<(Time, Vec<u8>)> {
    let mut packets = Vec::new();
    let read = Reader::new(std::fs::File::open(path).unwrap()).unwrap().for_each(|frame| {
        packets.push((Time::from_nanos(frame.time.as_nanos()), frame.ethernet_payload().unwrap().1.to_vec()));
        Ok::<_, capture::Error>(())
    });
    read.unwrap();
    packets
}

/// Restores each case in a folder, with both sizes of CID, and gives the number of streams.
fn restore_all(folder: &Path, maker: &str) -> usize {
    let mut streams = 0;
    for case in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        for (name, large_cids) in [("smallcid", false), ("largecid", true)] {
            let path = case.join(format!("{maker}-{name}.pcap"));
            if !path.exists() {
                continue;
            }
            let mut channel = Channel::new(&Config { large_cids, ..Config::default() });
            let mut expected =
                capture::ip_packets(case.join("ip.pcap")).unwrap().into_iter().map(|(_, packet)| packet);
            for (number, (time, rohc)) in rohc_packets(&path).into_iter().enumerate() {
                channel.now = time;
                let restored = channel.decompress(&rohc);
                if restored != Ok(Vec::new()) {
                    assert_eq!(
                        restored,
                        Ok(expected.next().unwrap()),
                        "packet {number} of {path:?}: {rohc:02x?}"
                    );
                }
            }
            assert_eq!(expected.next(), None, "{path:?}");
            streams += 1;
        }
    }
    streams
}

#[test]
fn restores_every_format() {
    assert!(restore_all(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/data/rohc"), "v2") >= 55);
}

#[test]
#[ignore = "needs the shared captures: set SLIMWIRE_SHARED"]
fn shared_streams_of_librohc_are_restored() {
    assert!(restore_all(&shared("vectors/rohc-librohc"), "v2") >= 180);
    assert!(restore_all(&shared("vectors/rohc-tcp"), "tcp") >= 86);
}

fn shared(folder: &str) -> PathBuf {
    Path::new(&std::env::var_os("SLIMWIRE_SHARED").expect("set SLIMWIRE_SHARED")).join(folder)
}

/// The mean length of the compressed headers of a capture's RTP packets, with small CIDs and no feedback.
fn mean_rtp_header(path: &Path) -> f64 {
    let mut channel = Channel::new(&Config::default());
    let mut sizes = Vec::new();
    for (time, packet) in capture::ip_packets(path).unwrap() {
        channel.now = Time::from_nanos(time.as_nanos());
        let rohc = channel.cross(&packet);
        let context = channel.compressor.contexts(channel.compressor.last_cid()).next().unwrap();
        if packet.len() > 40 && packet[28] >> 6 == 2 && context.flow.is_some_and(|flow| flow.ports.is_some())
        {
            sizes.push(rohc.len() + 40 - packet.len());
        }
    }
    sizes.iter().sum::<usize>() as f64 / sizes.len() as f64
}

#[test]
#[ignore = "needs the shared captures: set SLIMWIRE_SHARED"]
fn shared_calls_have_headers_smaller_than_rohcv1s() {
    let traffic = shared("traffic");
    let librohc = [
        ("sip-rtp-g729a", 4.35),
        ("sip-rtp-g711", 4.85),
        ("sip-rtp-gsm", 4.36),
        ("rtp-g711a-sipp", 3.72),
        ("sip-rtp-g726", 5.23),
    ];
    for (name, theirs) in librohc {
        let ours = mean_rtp_header(&traffic.join(name).with_extension("pcap"));
        println!("{name}: {ours:.2} bytes, against {theirs}");
        assert!(ours < theirs, "{name}: {ours:.2} bytes, against {theirs}");
    }
}
