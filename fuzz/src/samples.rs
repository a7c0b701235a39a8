//! The traffic that seeds are made from.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use slimwire_traffic::capture::{self, Frame, Reader};
use slimwire_traffic::synthetic::{
    Hosts, Logs, Pattern, Sensor, Tcp, TcpRole, Traffic, TunnelKind, Tunnelled, Voice,
};

const INTERVAL: Duration = Duration::from_millis(20);

pub(crate) type Packets = Vec<Vec<u8>>;

/// Every recording under `tests/data` whose path has `part` in it.
pub(crate) fn files(part: &str) -> Vec<PathBuf> {
    fn walk(path: PathBuf) -> Vec<PathBuf> {
        fs::read_dir(&path)
            .map_or(vec![path], |entries| entries.flatten().flat_map(|it| walk(it.path())).collect())
    }
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/data");
    let mut files = walk(root.clone());
    files.retain(|path| path.strip_prefix(&root).is_ok_and(|path| path.to_string_lossy().contains(part)));
    files.sort();
    files
}

/// What `keep` makes of each frame of a recording.
pub(crate) fn frames<T>(path: &Path, keep: impl Fn(&Frame<'_>) -> Option<T>) -> Vec<T> {
    let mut kept = Vec::new();
    let reader = Reader::new(File::open(path).expect("a recording")).expect("a capture");
    let outcome = reader.for_each(|frame| {
        kept.extend(keep(frame));
        Ok::<_, capture::Error>(())
    });
    outcome.expect("a whole capture");
    kept
}

pub(crate) fn ip_packets(path: &Path) -> Packets {
    frames(path, |frame| frame.ip_packet().ok().map(<[u8]>::to_vec))
}

/// One flow of each usual kind.
pub(crate) fn synthetic(hosts: Hosts) -> Vec<Packets> {
    let tcp = |role, timestamps| Tcp { role, timestamps, interval: INTERVAL };
    let patterns: [&dyn Pattern; 7] = [
        &Voice { expedited: true, ..Voice::default() },
        &Sensor { interval: INTERVAL },
        &Logs { interval: INTERVAL },
        &tcp(TcpRole::Polling, false),
        &tcp(TcpRole::Acks, false),
        &tcp(TcpRole::Acks, true),
        &tcp(TcpRole::Text, true),
    ];
    let flow = |pattern| Traffic::new(1).add(1, hosts, pattern).collect(INTERVAL * 12);
    patterns.map(|pattern| flow(pattern).into_iter().map(|(_, packet)| packet).collect()).into()
}

/// The synthetic flows in both IP versions.
pub(crate) fn usual() -> Vec<Packets> {
    [Hosts::EXAMPLE, Hosts::EXAMPLE_V6].into_iter().flat_map(synthetic).collect()
}

/// Calls and TCP inside each kind of tunnel, and a call with TURN's header and RTP extensions.
pub(crate) fn tunnelled() -> Vec<Packets> {
    use TunnelKind::*;
    let flow = |hosts, pattern: &dyn Pattern| {
        Traffic::new(1)
            .add(1, hosts, pattern)
            .collect(INTERVAL * 12)
            .into_iter()
            .map(|(_, packet)| packet)
            .collect()
    };
    let web_call = Voice { extensions: true, relayed: true, ..Voice::default() };
    let polling = Tcp { role: TcpRole::Polling, timestamps: false, interval: INTERVAL };
    let (v4, v6) = (Hosts::EXAMPLE, Hosts::EXAMPLE_V6);
    let in_each = [GtpU, GtpUSequenced, GtpU5g, Vxlan, Gre, GreEthernet, GreSequenced, GreMpls].map(|kind| {
        [
            flow(v6, &Tunnelled::new(Voice::default(), kind, v4)),
            flow(v4, &Tunnelled::new(polling, kind, v6)),
            flow(v4, &Tunnelled::new(web_call, kind, v4)),
        ]
    });
    in_each.into_iter().flatten().chain([flow(v4, &web_call)]).collect()
}

/// The usual flows, and the recordings, which have every header that a codec knows.
pub(crate) fn all() -> Vec<Packets> {
    usual().into_iter().chain(files("ip.pcap").iter().map(|path| ip_packets(path))).collect()
}
