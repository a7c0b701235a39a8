//! Bad days. Each ends with traffic flowing through the trunk, and nothing leaked.

mod network;
mod process;

use std::fs;

use nix::sys::signal::Signal;
use slimwire_traffic::synthetic::Voice;

use crate::lab::*;
use crate::router::wait_for_trunk;
use crate::trunk::{assert_all_arrive, calls};

/// Two routers with a trunk between them, and what each held before anything went wrong.
struct Day {
    a: Appliance,
    b: Appliance,
    held: [Vec<String>; 2],
}

impl Day {
    /// The trunk runs over IPv4 if `outer` is 0, and over IPv6 if it is 1.
    fn begin(lab: &Lab, outer: usize) -> Self {
        Self::begin_with(lab, outer, &[])
    }

    /// `environment` is for `a` alone.
    fn begin_with(lab: &Lab, outer: usize, environment: &[(&str, &str)]) -> Self {
        let a =
            Appliance::start_with(&lab.router_a, &trunk_config(WAN_B[outer], &SITE_B, WATCHFUL), environment);
        let b = Appliance::start(&lab.router_b, &trunk_config(WAN_A[outer], &SITE_A, WATCHFUL));
        wait_for_trunk(lab, &a, &b);
        let held = [(&lab.router_a, &a), (&lab.router_b, &b)].map(|(router, appliance)| {
            // A change of routes, or a request to the API, may still be under way.
            let mut last = Vec::new();
            wait_for("a steady state", || std::mem::replace(&mut last, holdings(router, appliance)) == last);
            last
        });
        for kind in
            ["route", "device slimwire0", "program", "descriptor /dev/net/tun", "descriptor socket", "ring"]
        {
            assert!(held[0].iter().any(|line| line.starts_with(kind)), "no {kind} in {held:#?}");
        }
        Self { a, b, held }
    }

    /// Waits until the trunk carries pings, and then expects it to carry calls without a flaw, by the fast path.
    #[track_caller]
    fn assert_flowing(&self, lab: &Lab) {
        wait_for_trunk(lab, &self.a, &self.b);
        let counts = || {
            let frames = |at: &Appliance, port, direction| {
                at.metric("port_frames_total", &[("port", port), ("direction", direction)])
            };
            let (a, b) = (&self.a, &self.b);
            [
                frames(a, "lan0", "rx"),
                frames(a, "wan0", "tx"),
                frames(b, "wan0", "rx"),
                frames(b, "lan0", "tx"),
            ]
        };
        let (packets, before, restored) = (calls(5, Voice::default(), 200), counts(), self.b.packets("rx"));
        assert_all_arrive(lab, &packets);
        assert!(self.b.packets("rx") - restored >= packets.len() as u64, "the calls went round the trunk");
        assert!(counts().iter().zip(before).all(|(&after, before)| after > before), "a port was not used");
    }

    #[track_caller]
    fn end(mut self, lab: &Lab) {
        self.assert_flowing(lab);
        let routers = [(&lab.router_a, &mut self.a), (&lab.router_b, &mut self.b)];
        for ((router, appliance), held) in routers.iter().zip(&self.held) {
            wait_until_equal(|| holdings(router, appliance), held);
        }
        for (router, appliance) in routers {
            assert!(appliance.end(Signal::SIGTERM).success());
            wait_until_equal(|| in_kernel(router), &[]);
        }
    }
}

#[track_caller]
fn wait_until_equal(read: impl Fn() -> Vec<String>, wanted: &[String]) {
    let started = std::time::Instant::now();
    while read() != wanted && started.elapsed() < PATIENCE {
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
    assert_eq!(read(), wanted);
}

/// slimwire's devices, routes and XDP programs.
fn in_kernel(router: &Namespace) -> Vec<String> {
    let listing = router.sh(
        r"ip -o link | sed -nE 's/^[0-9]+: (slimwire[^:]*).*/device \1/p; s/^[0-9]+: ([^:@]*).* xdp.*/program on \1/p'
          ip route show table all | sed -nE 's/^([0-9][^ ]*) dev slimwire.*/route \1/p'",
    );
    let mut lines: Vec<_> = listing.lines().map(String::from).collect();
    lines.sort();
    lines
}

/// Those, and the process's descriptors and mapped rings, without the numbers that tell one from the next.
fn holdings(router: &Namespace, appliance: &Appliance) -> Vec<String> {
    let process = format!("/proc/{}", appliance.process.0.id());
    let read = |file| fs::read_to_string(format!("{process}/{file}")).unwrap();
    let mut lines = in_kernel(router);
    // The API's connections come and go, and so does the file from which libfaketime reads the time.
    let connections = read("net/tcp");
    for target in
        fs::read_dir(format!("{process}/fd")).unwrap().flatten().flat_map(|fd| fs::read_link(fd.path()))
    {
        let target = target.to_string_lossy();
        let (kind, inode) = target.trim_end_matches(']').split_once(":[").unwrap_or((&target, "none"));
        if !connections.contains(&format!(" {inode} ")) && !kind.contains("faketime") {
            lines.push(format!("descriptor {}", if kind == "anon_inode" { &target } else { kind }));
        }
    }
    lines.extend(read("maps").lines().filter(|line| line.contains("socket:")).map(|_| "ring".into()));
    lines.sort();
    lines
}
