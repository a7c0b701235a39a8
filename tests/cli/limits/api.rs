use std::io::Write;
use std::net::TcpStream;

use super::capped;
use super::inputs::{PORTS, trunks};
use crate::api::daemon::{self, Daemon};
use crate::http::Answer;

fn start(megabytes: u64, config: &str) -> Daemon {
    let mut daemon = Daemon::prepare(config.trim_start_matches(PORTS));
    daemon.start_as(capped(megabytes, &daemon.command()));
    daemon
}

#[test]
fn requests_past_a_limit_are_refused() {
    let profiles: String = (1..1000).map(|number| format!("[profiles.p{number}]\n")).collect();
    let daemon = start(256, &(trunks(1, 1) + &profiles));
    let put = |headers: &[&str], body: &str| daemon.try_send("PUT profiles/p1", headers, body).unwrap();
    let padded = |len: usize| format!("{{}}{}", " ".repeat(len - 2));
    put(&[], &padded(256 << 10)).expect(200);
    put(&[], &padded((256 << 10) + 1)).expect_problem(413, "", "262144 bytes");
    put(&[&format!("Cookie: {}", "c".repeat(30 << 10))], "{}").expect(200);
    put(&[&format!("Cookie: {}", "c".repeat(70 << 10))], "{}").expect(431);
    daemon.ask("GET links/l0/contexts?limit=10001").expect_problem(400, "limit", "1 to 10000");
    let one_more = daemon.try_send("PUT profiles/p1000", &[], "{}").unwrap();
    one_more.expect_problem(409, "", "at most 1000 profiles");
}

#[test]
fn a_prefix_past_the_limit_changes_nothing() {
    let daemon = start(768, &trunks(64, 4096));
    let mut link = daemon::trunk(1000);
    link["prefixes"][0] = "192.0.2.0/24".into();
    daemon.send("PUT links/annex", &link).expect_problem(409, "", "more than 262144 prefixes");
    assert_eq!(daemon.ask("GET status").expect(200)["links"], 64);
}

#[test]
fn a_connection_past_the_limit_waits_for_another_to_end() {
    let daemon = start(256, "");
    let connect = |request: &str| {
        let mut stream = TcpStream::connect(daemon.address).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        stream
    };
    let stalled: Vec<_> = (0..256).map(|_| connect("GET /healthz HTTP/1.0\r\nCook")).collect();
    Answer::read(connect("GET /healthz HTTP/1.0\r\n\r\n")).unwrap().expect(200);
    // Its turn came only when one of them had been told that it was too slow.
    let has_answer =
        |stream: &TcpStream| stream.set_nonblocking(true).and_then(|()| stream.peek(&mut [0])).is_ok();
    assert!(stalled.iter().any(has_answer));
}
