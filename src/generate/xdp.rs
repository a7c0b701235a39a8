//! Sending and receiving on AF_XDP. Each is a link of its own, so the dataplane finds the next hop, and
//! leaves all other traffic to the kernel.

use std::net::IpAddr;
use std::sync::{Mutex, PoisonError, mpsc};
use std::time::Duration;

use anyhow::{Context, Result};
use slimwire_codecs::Time;
use slimwire_codecs::packet::{Flow, Ip, protocol};
use slimwire_dataplane::{Dataplane, LinkSpec, Settings};
use slimwire_links::{IngressMatch, Lane, Link, Output, Setup};

use super::args::Args;
use super::current::Current;
use super::dialogue::Plan;
use super::source::{Next, Sent, Source};
use super::stamp::{Coverage, Stamp};

const NAME: &str = "gen";
/// Packets to make before the worker gets a turn to put them on the wire.
const BATCH: usize = 64;

pub(super) struct Xdp(Dataplane);

impl Xdp {
    /// Attaches to the interface, if one was named.
    pub(super) fn start(args: &Args) -> Result<Option<Self>> {
        let Some(interface) = &args.interface else { return Ok(None) };
        let settings = Settings {
            ports: vec![interface.clone()],
            cores: args.core.into_iter().collect(),
            tun: format!("slimgen{}", std::process::id()),
            ..Settings::default()
        };
        Ok(Some(Self(Dataplane::start(&settings)?)))
    }

    pub(super) fn send(&self, source: Source) -> Result<Sent> {
        let (done, finished) = mpsc::channel();
        self.run(Vec::new(), Sending { source, start: None, deadline: Time::ZERO, done })?;
        let made = finished.recv().context("the sending thread stopped")?;
        let drops = self.0.link_status(NAME).map_or(0, |link| link.totals.drops.values().sum());
        self.stop()?;
        // What never left this host was not lost on the path.
        let packets = made.packets.saturating_sub(drops);
        let bytes = (made.bytes as f64 * packets as f64 / made.packets.max(1) as f64) as u64;
        Ok(Sent { packets, bytes, fell_behind: made.fell_behind || drops > 0 })
    }

    pub(super) fn receive(&self, sender: IpAddr, port: u16, plan: Plan, current: Current) -> Result<()> {
        let tcp = plan.has_tcp.then(|| IngressMatch::tunnel(sender, protocol::TCP));
        let claims = tcp.into_iter().chain([IngressMatch::udp(sender, port)]).collect();
        self.run(claims, Receiving { port, coverage: plan.coverage, current })
    }

    pub(super) fn stop(&self) -> Result<()> {
        Ok(self.0.apply(Vec::new(), &[NAME.to_owned()])?)
    }

    fn run(&self, claims: Vec<IngressMatch>, lane: impl Lane) -> Result<()> {
        let link = OneLane { claims, lane: Mutex::new(Some(Box::new(lane))) };
        self.0.apply(vec![LinkSpec::new(NAME, Vec::new(), link)], &[])?;
        // Until the worker has taken the link in, arrivals go round by the kernel, and lose their IP-ID.
        Ok(self.0.with_lane(NAME, 0, |_, _| ())?)
    }
}

struct OneLane {
    claims: Vec<IngressMatch>,
    lane: Mutex<Option<Box<dyn Lane>>>,
}

impl Link for OneLane {
    fn kind(&self) -> &'static str {
        NAME
    }

    fn claims(&self) -> Vec<IngressMatch> {
        self.claims.clone()
    }

    fn open(&self, _setup: Setup) -> Box<dyn Lane> {
        self.lane.lock().unwrap_or_else(PoisonError::into_inner).take().expect("a lane is opened once")
    }
}

struct Sending {
    source: Source,
    start: Option<Time>,
    deadline: Time,
    done: mpsc::Sender<Sent>,
}

impl Lane for Sending {
    fn send(&mut self, _now: Time, _packet: &[u8], _out: &mut dyn Output) {}

    fn receive(&mut self, _now: Time, _arrival: Ip<'_>, _out: &mut dyn Output) {}

    fn wake(&mut self, now: Time, out: &mut dyn Output) {
        if self.deadline == Time::NEVER {
            return;
        }
        let start = *self.start.get_or_insert(now);
        self.deadline = now + Duration::from_nanos(1);
        for _ in 0..BATCH {
            match self.source.next(now.since(start)) {
                Next::Packet(packet) => out.transmit(packet),
                Next::Wait(until) => return self.deadline = start + until,
                Next::Done(sent) => {
                    // Nobody listens only if the command is ending anyway.
                    let _ = self.done.send(sent);
                    return self.deadline = Time::NEVER;
                }
            }
        }
    }

    fn deadline(&self) -> Time {
        self.deadline
    }
}

struct Receiving {
    port: u16,
    coverage: Coverage,
    current: Current,
}

impl Lane for Receiving {
    fn send(&mut self, _now: Time, _packet: &[u8], _out: &mut dyn Output) {}

    fn receive(&mut self, _now: Time, arrival: Ip<'_>, out: &mut dyn Output) {
        match Flow::of(arrival).ports {
            Some((_, port)) if port == self.port => {
                self.current.arrived(arrival.source(), Stamp::of_packet(arrival, self.coverage));
            }
            // The claim on TCP takes the dialogue too, and any other connection from the sender.
            _ => out.give_to_host(arrival.bytes()),
        }
    }

    fn wake(&mut self, _now: Time, out: &mut dyn Output) {
        out.set_up(true);
    }

    fn deadline(&self) -> Time {
        Time::NEVER
    }
}
