//! The sending side: agrees on each run with the sink, sends, and fetches the report.

use std::io;
use std::net::{SocketAddr, TcpStream};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use slimwire_traffic::synthetic::{Hosts, Traffic};

use super::args::Args;
use super::dialogue::{self, Dialogue, Greeting, Plan, Request};
use super::load::Flows;
use super::outcome::Outcome;
use super::socket;
use super::source::{Pace, Source, Stamping};
use super::stamp::{Coverage, wall_clock};
use super::xdp::Xdp;
use crate::udp;

const CONNECT_PATIENCE: Duration = Duration::from_secs(5);
const CLOCK_SAMPLES: usize = 8;

pub(super) struct Sender<'a> {
    args: &'a Args,
    sink: Option<Dialogue>,
    xdp: Option<Xdp>,
    hosts: Hosts,
    destination: SocketAddr,
    flows: Flows,
    stamping: Stamping,
}

impl<'a> Sender<'a> {
    pub(super) fn connect(args: &'a Args, target: SocketAddr) -> Result<Self> {
        // First, since attaching to an interface can interrupt its traffic.
        let xdp = Xdp::start(args)?;
        let mut stamping = Stamping { run: fastrand::u16(..), coverage: Coverage::Payload, clock_offset: 0 };
        let (mut sink, mut destination, mut sink_takes_tcp) = (None, target, true);
        if !args.run.no_sink {
            let (mut dialogue, greeting) = greet(target).with_context(|| {
                format!("no sink answers at {target} (start one there with `slimwire gen --listen {target}`)")
            })?;
            ensure!(
                greeting.slimwire_gen == dialogue::VERSION,
                "the sink is of another release; use one at both ends"
            );
            destination.set_port(greeting.port);
            sink_takes_tcp = greeting.coverage == Coverage::Packet;
            stamping.coverage = if xdp.is_some() { greeting.coverage } else { Coverage::Payload };
            stamping.clock_offset = clock_offset(&mut dialogue).context("lost the sink")?;
            sink = Some(dialogue);
        }

        let source = udp::connect(destination).and_then(|socket| socket.local_addr());
        let source = source.with_context(|| format!("cannot reach {destination}"))?.ip();
        let hosts = Hosts { source, destination: destination.ip(), port: Some(destination.port()) };
        let flows = args.load.between(hosts)?;
        if flows.has_tcp && xdp.is_none() {
            eprintln!("warning: without --interface, the payloads of TCP segments are sent in UDP");
        }
        ensure!(
            !flows.has_tcp || xdp.is_none() || sink_takes_tcp,
            "to take TCP, the sink needs --interface too"
        );
        Ok(Self { args, sink, xdp, hosts, destination, flows, stamping })
    }

    pub(super) fn trial(&mut self, pace: Pace) -> Result<Outcome> {
        let (duration, wait) = (self.args.run.duration, self.args.run.wait);
        self.stamping.run = self.stamping.run.wrapping_add(1);
        let Stamping { run, coverage, .. } = self.stamping;
        let mut traffic = Traffic::new(self.args.load.seed);
        traffic.add(self.flows.count, self.hosts, self.flows.pattern.as_ref());
        let source = Source::new(traffic, pace, duration, self.stamping);

        let plan = Plan { run, coverage, has_tcp: self.flows.has_tcp && self.xdp.is_some(), duration, wait };
        self.ask::<()>(&Request::Begin(plan))?;
        let sent = match &self.xdp {
            Some(xdp) => xdp.send(source)?,
            None => socket::send(source, self.destination)?,
        };
        if self.sink.is_some() {
            thread::sleep(wait);
        }
        let report = self.ask(&Request::End { packets: sent.packets, bytes: sent.bytes })?;
        Ok(Outcome::new(sent, duration, report.map(|report| (coverage, report))))
    }

    fn ask<T: serde::de::DeserializeOwned>(&mut self, request: &Request) -> Result<Option<T>> {
        self.sink.as_mut().map(|sink| sink.ask(request)).transpose().context("lost the sink")
    }
}

fn greet(target: SocketAddr) -> io::Result<(Dialogue, Greeting)> {
    let mut dialogue = Dialogue::new(TcpStream::connect_timeout(&target, CONNECT_PATIENCE)?)?;
    let greeting = dialogue.expect()?;
    Ok((dialogue, greeting))
}

/// The sink's clock less ours. Clocks that could agree are taken to, since a guess is wrong by up to half the
/// round trip, and one host or PTP does better.
fn clock_offset(sink: &mut Dialogue) -> io::Result<i64> {
    let mut best = (u64::MAX, 0);
    for _ in 0..CLOCK_SAMPLES {
        let (asked, theirs, answered) = (wall_clock(), sink.ask::<u64>(&Request::Clock)?, wall_clock());
        let could_agree = (asked..=answered).contains(&theirs);
        let offset =
            if could_agree { 0 } else { theirs.wrapping_sub(asked.midpoint(answered)).cast_signed() };
        best = best.min((answered.saturating_sub(asked), offset));
    }
    Ok(best.1)
}
