//! `demo` as root, inside a namespace that stands for the user's host.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::lab::{Namespace, Process};

const SLIMWIRE: &str = env!("CARGO_BIN_EXE_slimwire");
const NETWORK: &str =
    "ip link; ip route show table all; ip -6 route show table all; ip rule; ip netns list-id";

#[test]
fn it_carries_its_traffic_on_af_xdp() {
    let printed = Namespace::new().sh(&format!("{SLIMWIRE} demo --duration 2s"));
    assert!(printed.contains("on network namespaces and AF_XDP"), "{printed}");
    assert!(printed.contains("All 26,080 packets arrived exactly"), "{printed}");
}

#[test]
fn it_falls_back_to_memory_ports_where_root_may_not_make_namespaces() {
    let without_admin = "setpriv --bounding-set -sys_admin";
    let printed = Namespace::new().sh(&format!("{without_admin} {SLIMWIRE} demo --duration 200ms 2>&1"));
    assert!(
        printed.contains("cannot create a namespace") && printed.contains("on memory ports"),
        "{printed}"
    );
}

#[test]
fn it_leaves_nothing_behind_however_it_ends() {
    let (host, folder) = (Namespace::new(), TempDir::new().unwrap());
    let before = host.sh(NETWORK);
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let mut command = host.command(SLIMWIRE);
        command.args(["demo", "--forever", "--calls", "5"]).current_dir(&folder).stdout(Stdio::piped());
        let mut demo = Process(
            command.env("TMPDIR", folder.path()).env("STATE_DIRECTORY", folder.path()).spawn().unwrap(),
        );
        let mut lines = BufReader::new(demo.0.stdout.take().unwrap()).lines();
        assert!(lines.next().unwrap().unwrap().contains("AF_XDP"));
        let mounts = fs::read_to_string(format!("/proc/{}/mountinfo", demo.0.id())).unwrap();
        let held = fs::read_dir(format!("/proc/{}/task", demo.0.id())).unwrap();
        let mut namespaces: Vec<_> =
            held.filter_map(|task| fs::read_link(task.unwrap().path().join("ns/net")).ok()).collect();
        let own = fs::read_link(format!("/proc/{}/ns/net", demo.0.id())).unwrap();
        namespaces.retain(|namespace| *namespace != own);
        // Only a mount could keep a namespace once the process is gone.
        assert!(!namespaces.is_empty() && namespaces.iter().all(|it| !mounts.contains(it.to_str().unwrap())));

        demo.signal(signal);
        assert_eq!(demo.wait().success(), signal == Signal::SIGINT);
        assert_eq!(host.sh(NETWORK), before);
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
    }
}
