//! The daemon itself fails, is stopped, is started twice, or sees the clock step.

use std::fs;
use std::io::Write;
use std::net::TcpListener;
use std::time::Duration;

use nix::sys::signal::Signal;
use slimwire_traffic::synthetic::Voice;
use tempfile::TempDir;

use super::{Day, in_kernel, wait_until_equal};
use crate::lab::*;
use crate::router::device_for;
use crate::trunk::{assert_all_arrive, calls};

/// Builds `faults.c`, and returns the path to preload.
fn build_faults(lab: &Lab, folder: &TempDir) -> String {
    let (source, library) = (folder.path().join("faults.c"), folder.path().join("faults.so"));
    fs::write(&source, include_str!("faults.c")).unwrap();
    lab.host_a.sh(&format!("cc -Wall -Werror -shared -fPIC -o {library:?} {source:?}"));
    library.display().to_string()
}

/// `signal` is what `faults.c` turns into the failure.
fn a_worker_fails(signal: Signal, panics: bool) {
    let (lab, folder) = (Lab::new(), TempDir::new().unwrap());
    let mut day = Day::begin_with(&lab, 0, &[("LD_PRELOAD", &build_faults(&lab, &folder))]);

    day.a.process.signal(signal);
    wait_until_equal(|| in_kernel(&lab.router_a), &["device slimwire0".into()]);
    wait_for("the far end to fall back", || device_for(&lab.router_b, HOST_A[0]) == "wan0");
    for address in HOST_B {
        wait_for("the plain route", || lab.host_a.reaches(address) && lab.router_a.reaches(address));
    }
    assert_all_arrive(&lab, &calls(5, Voice::default(), 200));
    assert_eq!(day.a.request("GET", "/readyz", "").unwrap().0, 503);
    assert_eq!(day.a.log().contains("panicked"), panics);

    assert_eq!(day.a.end(Signal::SIGCONT).code(), Some(1));
    assert_says(&day.a.log(), "error: worker 0 has crashed or stalled");
    wait_until_equal(|| in_kernel(&lab.router_a), &[]);
    day.a.restart();
    day.end(&lab);
}

#[test]
fn a_worker_panics() {
    a_worker_fails(Signal::SIGUSR1, true);
}

#[test]
fn a_worker_stalls() {
    a_worker_fails(Signal::SIGUSR2, false);
}

fn a_helper_thread_stalls(thread: &str, error: &str) {
    let (lab, folder) = (Lab::new(), TempDir::new().unwrap());
    let library = build_faults(&lab, &folder);
    let mut day = Day::begin_with(&lab, 0, &[("LD_PRELOAD", &library), ("STALLED_THREAD", thread)]);
    day.a.process.signal(Signal::SIGUSR2);
    wait_for("it to be unready", || !matches!(day.a.request("GET", "/readyz", ""), Ok((200, _))));
    assert_eq!(day.a.process.wait().code(), Some(1));
    assert_says(&day.a.log(), error);
    wait_until_equal(|| in_kernel(&lab.router_a), &[]);
    wait_for("the plain route", || lab.host_a.reaches(HOST_B[0]));
}

#[test]
fn the_reconciler_stalls() {
    a_helper_thread_stalls("reconciler", "error: the thread that follows routes and link states has stalled");
}

#[test]
fn the_slow_path_stalls() {
    a_helper_thread_stalls("slow path", "error: the thread that reads the slow path has stalled");
}

#[test]
fn the_thread_of_a_serial_line_stalls_but_an_idle_one_does_not() {
    let (lab, folder) = (Lab::new(), TempDir::new().unwrap());
    let library = build_faults(&lab, &folder);
    let link = "type = \"serial\"\ndevice = \"tcp://127.0.0.1:4001\"\nframing = \"cslip\"";
    let config = format!("{PORTS}[links.far]\n{link}\nprefixes = [\"203.0.113.1/32\"]");
    let [(idle, _idle_server), (mut stalled, _server)] = [&lab.router_a, &lab.router_b].map(|router| {
        let server = router.enter(|| TcpListener::bind("127.0.0.1:4001").unwrap());
        let appliance =
            Appliance::start_with(router, &config, &[("LD_PRELOAD", &library), ("STALLED_THREAD", "serial")]);
        appliance.wait_until_up("far");
        (appliance, server)
    });
    stalled.process.signal(Signal::SIGUSR2);
    assert_eq!(stalled.process.wait().code(), Some(1));
    assert_says(&stalled.log(), "the thread that serves tcp://127.0.0.1:4001 for link \"far\" has stalled");
    assert_eq!(idle.request("GET", "/readyz", "").unwrap().0, 200);
}

#[test]
fn with_a_full_log_pipe_it_still_fails_open_and_stops() {
    let (lab, folder) = (Lab::new(), TempDir::new().unwrap());
    let (_unread, mut pipe) = std::io::pipe().unwrap();
    let capacity = nix::fcntl::fcntl(&pipe, nix::fcntl::F_GETPIPE_SZ).unwrap();
    pipe.write_all(&vec![b'\n'; capacity as usize]).unwrap();
    let config = format!("api.token_file = 'token'\n{}", trunk_config(WAN_B[0], &SITE_B, WATCHFUL));
    fs::write(folder.path().join("config"), config).unwrap();
    let mut command = lab.router_a.command(env!("CARGO_BIN_EXE_slimwire"));
    command.args(["run", "--config", "config"]).current_dir(&folder).env("STATE_DIRECTORY", folder.path());
    let mut a = Process(command.stderr(pipe).spawn().unwrap());
    let mut b = Appliance::start(&lab.router_b, &trunk_config(WAN_A[0], &SITE_A, ""));

    wait_for("the trunk", || device_for(&lab.router_a, HOST_B[0]) == "slimwire0");
    b.end(Signal::SIGKILL);
    wait_for("the plain route", || device_for(&lab.router_a, HOST_B[0]) == "wan0");
    a.signal(Signal::SIGTERM);
    assert!(a.wait().success());
}

#[test]
fn the_process_is_stopped_and_continued() {
    /// Longer than it takes for a worker to count as stalled.
    const PAUSE: Duration = Duration::from_secs(6);
    let lab = Lab::new();
    let day = Day::begin(&lab, 0);
    day.a.process.signal(Signal::SIGSTOP);
    let waited = wait_for("the far end to fall back", || !day.b.is_up("far"));

    // Our routes are still there, but with no heartbeat the kernel sends their packets by the operator's.
    assert_eq!(device_for(&lab.router_a, HOST_B[0]), "slimwire0");
    for address in HOST_B {
        wait_for("the plain route", || lab.host_a.reaches(address) && lab.router_a.reaches(address));
    }
    assert_all_arrive(&lab, &calls(5, Voice::default(), 200));
    std::thread::sleep(PAUSE.saturating_sub(waited));

    day.a.process.signal(Signal::SIGCONT);
    day.end(&lab);
}

#[test]
fn a_second_instance_is_refused_and_harms_nothing() {
    let (lab, folder) = (Lab::new(), TempDir::new().unwrap());
    let day = Day::begin(&lab, 0);
    let same = fs::read_to_string(day.a.config_path()).unwrap();
    let other_api = same.replace("[api]\n", "[api]\nlisten = \"127.0.0.1:9142\"\n");
    let other_device = other_api.replace(PORTS, &format!("{PORTS}tun = \"slimwire1\"\n"));
    for (config, obstacle) in
        [(same, "9141"), (other_api, "create the device slimwire0"), (other_device, "attach XDP to lan0")]
    {
        let path = folder.path().join("second.toml");
        fs::write(&path, config).unwrap();
        let second = format!(
            "STATE_DIRECTORY={:?} {} run --config {path:?}",
            folder.path(),
            env!("CARGO_BIN_EXE_slimwire")
        );
        let printed = lab.router_a.try_sh(&second).unwrap_err();
        let refusal = printed.lines().last().unwrap();
        assert!(refusal.contains(obstacle) && refusal.contains("slimwire"), "{printed}");
    }
    assert!(!day.a.log().contains("is down"));
    day.end(&lab);
}

#[test]
fn the_clock_steps_forwards_and_backwards() {
    let (lab, folder) = (Lab::new(), TempDir::new().unwrap());
    let library = lab.host_a.sh("ls /usr/lib/*/faketime/libfaketimeMT.so.1");
    let (offset, draft) = (folder.path().join("faketime"), folder.path().join("draft"));
    let set_clock = |years: i32| {
        fs::write(&draft, format!("{years:+}y\n")).unwrap();
        fs::rename(&draft, &offset).unwrap();
    };
    set_clock(0);
    let environment = [
        ("LD_PRELOAD", library.trim()),
        ("FAKETIME_TIMESTAMP_FILE", offset.to_str().unwrap()),
        ("FAKETIME_NO_CACHE", "1"),
        // As when the time of day is really set.
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
    ];
    let day = Day::begin_with(&lab, 0, &environment);
    // A reload is logged, and each line of the log starts with the year.
    let daemons_year = || {
        let before = day.a.log().len();
        day.a.process.signal(Signal::SIGHUP);
        wait_for("a line in the log", || day.a.log()[before..].ends_with('\n'));
        day.a.log()[before..][..4].parse::<i32>().unwrap()
    };
    let this_year = daemons_year();
    for years in [10, -10] {
        let restored = day.b.packets("rx");
        let packets = calls(10, Voice::default(), 1500);
        std::thread::scope(|scope| {
            scope.spawn(|| assert_all_arrive(&lab, &packets));
            wait_for("the calls to begin", || day.b.packets("rx") > restored);
            set_clock(years);
        });
        assert_eq!(day.b.packets("rx") - restored, packets.len() as u64);
        assert!((daemons_year() - this_year - years).abs() <= 1, "{}", day.a.log());
        // Its timers still run: with no traffic, only they make keepalives.
        let sent = || day.a.metric("link_wire_bytes_total", &[("direction", "tx")]);
        let before = sent();
        wait_for("a keepalive", || sent() > before);
    }
    assert!(!(day.a.log() + &day.b.log()).contains("is down"));
    day.end(&lab);
}
