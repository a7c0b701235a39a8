//! Starting, stopping, and what systemd is told.

use std::io::{BufRead, BufReader};
use std::net::{Shutdown, TcpListener};
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use nix::sys::signal::{SIGHUP, SIGINT, SIGTERM, kill};

use super::daemon::{BRANCH, Daemon, eventually, trunk};
use crate::support::assert_says;

#[test]
fn systemd_hears_of_readiness_health_reloads_and_a_clean_stop() {
    let mut daemon = Daemon::prepare(BRANCH);
    let systemd = UnixDatagram::bind(daemon.scratch.path("notify")).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let hear = |wanted: &str| {
        let mut buffer = [0; 512];
        let heard = (0..500).any(|_| {
            let length = systemd.recv(&mut buffer).unwrap();
            buffer[..length].starts_with(wanted.as_bytes())
        });
        assert!(heard, "{wanted}");
    };
    let mut command = daemon.command();
    command.env("NOTIFY_SOCKET", daemon.scratch.path("notify"));
    daemon.start_as(command);

    hear("READY=1");
    daemon.fetch("/readyz").expect(200);
    hear("WATCHDOG=1");
    kill(daemon.pid(), SIGHUP).unwrap();
    hear("RELOADING=1\nMONOTONIC_USEC=");
    hear("READY=1");
    kill(daemon.pid(), SIGTERM).unwrap();
    hear("STOPPING=1");
    assert!(daemon.stop(SIGINT).success());
}

#[test]
fn log_lines_that_nobody_reads_are_dropped_counted_and_reported() {
    let mut daemon = Daemon::prepare("");
    let (reader, writer) = std::io::pipe().unwrap();
    daemon.start_with_stderr(writer);
    // Each change is logged whole, and spaces around a value are allowed.
    let mut link = trunk(1);
    link["peer"] = format!("198.18.0.1{}", " ".repeat(200_000)).into();
    for _ in 0..12 {
        assert!(daemon.send("PUT links/long", &link).status < 300);
    }
    assert_says(&daemon.fetch("/metrics").text, "\nslimwire_log_lines_dropped_total 2\n");
    let mut lines = BufReader::new(reader).lines();
    assert!(lines.any(|line| line.unwrap().contains("2 log lines were dropped")));

    drop(lines);
    daemon.ask("DELETE links/long").expect(204);
    eventually("a failed write is counted", || daemon.fetch("/metrics").text.contains("dropped_total 3\n"));
    assert!(daemon.stop(SIGTERM).success());
}

#[test]
fn an_error_that_cannot_be_printed_is_no_panic() {
    let daemon = Daemon::prepare("");
    for command in ["run --config absent.toml", "status --config absent.toml"] {
        let full = std::fs::File::create("/dev/full").unwrap();
        assert_eq!(daemon.scratch.command(command).stderr(full).status().unwrap().code(), Some(1));
    }
}

#[test]
fn a_second_daemon_leaves_the_first_alone() {
    let daemon = Daemon::with(BRANCH);
    assert_says(&daemon.scratch.fail("run --no-ports --config config.toml"), "another slimwire?");
    daemon.ask("GET links/branch").expect(200);
}

#[test]
fn a_terminal_server_that_keeps_hanging_up_is_logged_once() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let device = format!("tcp://{}", server.local_addr().unwrap());
    let daemon = Daemon::with(&format!(
        "[links.line]\ntype = \"serial\"\ndevice = \"{device}\"\nprefixes = [\"192.0.2.2/32\"]\n"
    ));
    // Each stays open for reading, since a reset would be another complaint.
    let calls = server.incoming().map(Result::unwrap).inspect(|call| call.shutdown(Shutdown::Write).unwrap());
    let _calls: Vec<_> = calls.take(3).collect();
    let log = daemon.read("log");
    assert_eq!((log.matches("opened").count(), log.matches("will keep trying").count()), (1, 1), "{log}");
}
