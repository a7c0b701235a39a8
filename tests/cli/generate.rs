//! `gen` on ordinary sockets, over loopback.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::process::{Child, ChildStderr, Stdio};
use std::time::Duration;

use serde_json::{Value, json};
use slimwire_traffic::capture::LinkType;
use slimwire_traffic::synthetic::{Hosts, Tcp, TcpRole, Traffic};

use crate::support::{Scratch, assert_says, expect_exit};

pub(crate) struct Sink {
    process: Child,
    log: BufReader<ChildStderr>,
    pub address: String,
}

impl Sink {
    pub(crate) fn start(scratch: &Scratch) -> Self {
        let mut command = scratch.command("gen --listen 127.0.0.1:0");
        let mut process = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let log = BufReader::new(process.stderr.take().unwrap());
        let mut sink = Self { process, log, address: String::new() };
        sink.address = sink.next_log_line().split([' ', ',']).nth(2).unwrap().to_owned();
        sink
    }

    fn next_log_line(&mut self) -> String {
        self.log.by_ref().lines().next().unwrap().unwrap()
    }

    fn send(&self, scratch: &Scratch, arguments: &str) -> Value {
        let command = format!("gen --json --to {} --duration 200ms --wait 500ms {arguments}", self.address);
        serde_json::from_str(&scratch.run(&command).stdout).unwrap()
    }
}

impl Drop for Sink {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// A busy machine may keep the generator from sending all that was asked, but then it must say so.
#[track_caller]
fn assert_all_arrived(result: &Value, asked: u64) {
    assert!(result["sent"] == asked || result["generator_limited"] == true, "{result}");
    assert_eq!([&result["arrived"], &result["wrong"]], [&result["sent"], &json!(0)], "{result}");
}

#[test]
fn each_kind_of_traffic_arrives_at_its_rate() {
    let scratch = Scratch::new();
    let acks = Tcp { role: TcpRole::Acks, timestamps: true, interval: Duration::from_millis(10) };
    let recorded = Traffic::new(1).add(2, Hosts::EXAMPLE_V6, &acks).collect(Duration::from_millis(30));
    scratch.save("acks", LinkType::RAW, &recorded);
    let sink = Sink::start(&scratch);
    for (arguments, packets) in [
        ("--calls 5 --codec g711 --ef", 50),
        ("--talk-spurts --rate 96kbit", 40),
        ("--traffic imix --flows 2", 40),
        ("--traffic tcp --flows 1", 20),
        ("--traffic sensor --rate 200pps", 40),
        ("--replay acks --rate 200pps", 40),
    ] {
        assert_all_arrived(&sink.send(&scratch, arguments), packets);
    }
}

#[test]
fn the_search_stops_at_a_rate_that_loses_nothing() {
    let scratch = Scratch::new();
    let search = Sink::start(&scratch).send(&scratch, "--find-rate --rate 250pps");
    assert_all_arrived(&search["highest"], 50);
    assert!(search["highest"]["delay_us"]["p99"].is_f64());
}

#[test]
fn the_sink_outlasts_a_stranger() {
    let scratch = Scratch::new();
    let mut sink = Sink::start(&scratch);
    let mut stranger = TcpStream::connect(&sink.address).unwrap();
    stranger.write_all(b"GET / HTTP/1.0\r\n\r\n").unwrap();
    assert_says(&sink.next_log_line(), "it is not `slimwire gen`");
    assert_all_arrived(&sink.send(&scratch, "--calls 1"), 10);
}

#[test]
fn nothing_is_sent_without_a_sink_unless_that_is_asked_for() {
    let (scratch, socket) = (Scratch::new(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let command = format!("gen --to {} --calls 1 --duration 1s", socket.local_addr().unwrap());
    socket.set_nonblocking(true).unwrap();
    assert_says(&scratch.fail(&command), "no sink answers");
    assert!(socket.recv(&mut [0; 100]).is_err());
    scratch.run(&format!("{command} --no-sink"));
    assert_eq!(socket.recv(&mut [0; 100]).unwrap(), 12 + 20);
}

#[test]
fn the_target_must_be_named() {
    let refusal = expect_exit(2, Scratch::new().command("gen --calls 5").output().unwrap());
    assert_says(&refusal.stderr, "--to");
}
