//! `demo` on memory ports.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::Stdio;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::{Scratch, assert_says};

/// The percentage that ends the row which has `label`.
fn saved(table: &str, label: &str) -> f64 {
    let row =
        table.lines().find(|row| row.contains(label)).unwrap_or_else(|| panic!("no {label} in:\n{table}"));
    row.rsplit(' ').next().unwrap().trim_end_matches('%').parse().unwrap()
}

#[test]
fn each_codec_saves_and_every_packet_arrives() {
    let printed = Scratch::new().run("demo --memory --duration 2s").stdout;
    assert_says(&printed, "on memory ports");
    assert_says(&printed, "All 26,080 packets arrived exactly");
    for (label, least) in [
        ("ROHC", 50.0),
        ("VJ", 50.0),
        ("IPComp", 50.0),
        ("6LoWPAN", 30.0),
        ("whole trunk", 40.0),
        ("small site", 10.0),
        ("history", 40.0),
        ("tunnels", 55.0),
    ] {
        assert!(saved(&printed, label) > least, "{printed}");
    }
}

#[test]
fn it_can_be_left_running_with_its_status_page_and_ctrl_c_ends_it_with_the_table() {
    let scratch = Scratch::new();
    let mut demo =
        scratch.command("demo --memory --forever --calls 5").stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(demo.stdout.take().unwrap()).lines().map(Result::unwrap);
    let address = lines.find_map(|line| Some(line.strip_prefix("Status page: http://")?.replace('/', "")));
    let metrics = TcpStream::connect(address.unwrap_or_default()).and_then(|mut page| {
        let mut response = String::new();
        page.write_all(b"GET /metrics HTTP/1.0\r\nHost: localhost\r\n\r\n")?;
        page.read_to_string(&mut response).map(|_| response)
    });

    kill(Pid::from_raw(demo.id() as i32), Signal::SIGINT).unwrap();
    assert_says(&lines.collect::<String>(), "the whole trunk");
    assert!(demo.wait().unwrap().success());
    assert_says(&metrics.unwrap(), "slimwire_link_up{link=\"hub\"}");
}
