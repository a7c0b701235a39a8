//! slimwire and librohc, each at one end of a ROHC-TCP channel.

use std::path::PathBuf;
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::rohc::{Compressor, Config, Decompressor, Profile, Profiles};
use slimwire_traffic::capture::{self, Timed};
use slimwire_traffic::synthetic::{Connections, Hosts, Segments, Traffic};

use super::ends::{Compress, Decompress};
use super::interop::library;
use super::librohc::{self, Library};
use super::path::Path;

const ROUND_TRIP: Option<Duration> = Some(Duration::from_millis(15));
const HEALTHY: Connections = Connections {
    interval: Duration::from_millis(10),
    mean_segments: 100,
    calm: 5,
    change: Segments::change_as_usual,
};

/// Counts the IR-CRs of a compressor with large CIDs.
struct Watched<C> {
    compressor: C,
    replications: usize,
}

impl<C: Compress> Compress for Watched<C> {
    fn compress(&mut self, now: Time, packet: &[u8], out: &mut [u8]) -> Option<usize> {
        let len = self.compressor.compress(now, packet, out)?;
        self.replications +=
            usize::from(matches!(out[..len], [0xfc, 0..=0x7f, 6, ..] | [0xfc, 0x80..=0xff, _, 6, ..]));
        Some(len)
    }

    fn feedback(&mut self, now: Time, elements: &[u8]) -> bool {
        self.compressor.feedback(now, elements)
    }
}

fn config(large_cids: bool) -> Config {
    let mut config = Config::default();
    (config.large_cids, config.profiles) = (large_cids, Profiles::NONE.with(Profile::Tcp));
    config
}

fn to_librohc(library: &Library, large_cids: bool) -> Path<Watched<Compressor>, librohc::Decompressor<'_>> {
    let compressor = Watched { compressor: Compressor::new(&config(large_cids)), replications: 0 };
    let decompressor = librohc::Decompressor::new(library, large_cids, &[Profile::Tcp.id()], true).unwrap();
    Path::new(compressor, decompressor, ROUND_TRIP)
}

fn from_librohc(library: &Library, large_cids: bool) -> Path<Watched<librohc::Compressor<'_>>, Decompressor> {
    let compressor = librohc::Compressor::new(library, large_cids, &[Profile::Tcp.id()]).unwrap();
    Path::new(Watched { compressor, replications: 0 }, Decompressor::new(&config(large_cids)), ROUND_TRIP)
}

/// Sends all of `packets`, and gives the first that was not restored.
fn first_failure(path: &mut Path<impl Compress, impl Decompress>, packets: &[Timed]) -> Option<String> {
    packets.iter().enumerate().find_map(|(number, (time, packet))| {
        path.send(*time, packet, false);
        let header = &packet[..packet.len().min(100)];
        (path.outcome.right == number).then(|| format!("packet {number}, {header:02x?}: {:?}", path.outcome))
    })
}

/// Runs `check` on a few connections for each size of CID and IP version.
fn for_each_case(pattern: &Connections, check: impl Fn(bool, &[Timed])) {
    for seed in 0..20 {
        let (large_cids, hosts) = (seed % 2 == 1, [Hosts::EXAMPLE, Hosts::EXAMPLE_V6][seed as usize / 2 % 2]);
        println!("seed {seed}, large CIDs: {large_cids}, {}", hosts.source);
        check(large_cids, &Traffic::new(seed).add(3, hosts, pattern).collect(Duration::from_secs(3)));
    }
}

#[test]
#[ignore = "needs librohc: set SLIMWIRE_LIBROHC"]
fn librohc_restores_our_connections_and_their_replicas() {
    let library = library();
    for pattern in [HEALTHY, Connections { change: Segments::change_anything, ..HEALTHY }] {
        for_each_case(&pattern, |large_cids, packets| {
            let mut path = to_librohc(&library, large_cids);
            assert_eq!(first_failure(&mut path, packets), None);
            assert_eq!(path.outcome.feedback_refused, 0);
            assert!(!large_cids || path.compressor.replications > 0);
        });
    }
}

#[test]
#[ignore = "needs librohc: set SLIMWIRE_LIBROHC"]
fn we_restore_librohcs_connections_and_their_replicas() {
    let library = library();
    for_each_case(&HEALTHY, |large_cids, packets| {
        let mut path = from_librohc(&library, large_cids);
        assert_eq!(first_failure(&mut path, packets), None);
        assert_eq!(path.outcome.feedback_refused, 0);
        assert!(!large_cids || path.compressor.replications > 0);
    });
}

#[test]
#[ignore = "needs librohc: set SLIMWIRE_LIBROHC"]
fn we_repair_what_librohc_asks_for() {
    // The other way round cannot be tried: once it has had a NACK, librohc's compressor may loop for ever.
    let library = library();
    let steady = Connections { mean_segments: u32::MAX, calm: u32::MAX, ..HEALTHY };
    for_each_case(&steady, |large_cids, packets| {
        let mut path = to_librohc(&library, large_cids);
        for (number, (time, packet)) in packets.iter().enumerate() {
            path.send(*time, packet, (300..420).contains(&number));
        }
        assert!(path.outcome.discarded > 0 && path.outcome.right > 680, "{:?}", path.outcome);
    });
}

/// librohc has no GRE, routing header or third IP header, and its own compressor leaves such packets as they are.
fn is_within_librohcs_limits(judge: &mut librohc::Compressor<'_>, packet: &[u8]) -> bool {
    judge.compress(Time::ZERO, packet, &mut [0; 2048]).is_some_and(|len| len < packet.len())
}

#[test]
#[ignore = "needs librohc and the shared captures: set SLIMWIRE_LIBROHC and SLIMWIRE_SHARED"]
fn librohc_restores_our_streams_of_real_traffic() {
    let library = library();
    let shared = PathBuf::from(std::env::var_os("SLIMWIRE_SHARED").expect("set SLIMWIRE_SHARED"));
    let list = |folder: &str| shared.join(folder).read_dir().unwrap().map(|entry| entry.unwrap().path());
    let captures: Vec<_> =
        list("vectors/rohc-tcp").map(|case| case.join("ip.pcap")).chain(list("traffic")).collect();
    assert!(captures.len() > 80);
    let mut judge = librohc::Compressor::new(&library, false, &[Profile::Tcp.id()]).unwrap();
    let (mut count, mut failures) = (0, Vec::new());
    for capture in captures {
        let mut packets = capture::ip_packets(&capture).unwrap();
        packets.retain(|(_, packet)| is_within_librohcs_limits(&mut judge, packet));
        count += packets.len();
        for large_cids in [false, true] {
            let failure = first_failure(&mut to_librohc(&library, large_cids), &packets);
            failures.extend(failure.map(|failure| format!("{}: {failure}", capture.display())));
        }
    }
    println!("{count} packets");
    assert!(count > 3000 && failures.is_empty(), "{}", failures.join("\n"));
}
