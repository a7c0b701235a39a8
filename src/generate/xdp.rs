//! Sending and receiving on AF_XDP. Each is an application on a dataplane's worker, so the dataplane finds the next
//! hop, and leaves all other traffic to the kernel.

use std::net::IpAddr;
use std::sync::mpsc;

use anyhow::{Context, Result};
use slimwire_codecs::Time;
use slimwire_codecs::packet::{Flow, Ip, protocol};
use slimwire_dataplane::{Application, Dataplane, Settings};
use slimwire_links::IngressMatch;

use super::args::Args;
use super::current::Current;
use super::dialogue::Plan;
use super::source::{Next, Sent, Source};
use super::stamp::{Coverage, Stamp};

/// How many packets are made before the worker gets a turn to put them on the wire.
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
        let sending = Sending { source, start: None, drops: 0, done: Some(done) };
        self.0.set_application(Some(Box::new(sending)), Vec::new())?;
        let (made, drops) = finished.recv().context("the sending thread stopped")?;
        self.stop()?;
        // What never left this host was not lost on the path.
        let packets = made.packets.saturating_sub(drops);
        let bytes = (made.bytes as f64 * packets as f64 / made.packets.max(1) as f64) as u64;
        Ok(Sent { packets, bytes, fell_behind: made.fell_behind || drops > 0 })
    }

    pub(super) fn receive(&self, sender: IpAddr, port: u16, plan: Plan, current: Current) -> Result<()> {
        let tcp = plan.has_tcp.then(|| IngressMatch::tunnel(sender, protocol::TCP));
        let claims = tcp.into_iter().chain([IngressMatch::udp(sender, port)]).collect();
        Ok(self
            .0
            .set_application(Some(Box::new(Receiving { port, coverage: plan.coverage, current })), claims)?)
    }

    pub(super) fn stop(&self) -> Result<()> {
        Ok(self.0.set_application(None, Vec::new())?)
    }
}

struct Sending {
    source: Source,
    start: Option<Time>,
    /// The packets that the port did not take.
    drops: u64,
    /// Gets what the source made, and `drops`. It is `None` afterwards.
    done: Option<mpsc::Sender<(Sent, u64)>>,
}

impl Application for Sending {
    fn send_due(&mut self, now: Time, send: &mut dyn FnMut(&[u8]) -> bool) -> Time {
        let Some(done) = &self.done else { return Time::NEVER };
        let start = *self.start.get_or_insert(now);
        for _ in 0..BATCH {
            match self.source.next(now.since(start)) {
                Next::Packet(packet) => self.drops += u64::from(!send(packet)),
                Next::Wait(until) => return start + until,
                Next::Done(sent) => {
                    // This fails only if the command is ending anyway.
                    let _ = done.send((sent, self.drops));
                    self.done = None;
                    return Time::NEVER;
                }
            }
        }
        now
    }
}

struct Receiving {
    port: u16,
    coverage: Coverage,
    current: Current,
}

impl Application for Receiving {
    fn receive(&mut self, packet: Ip<'_>) -> bool {
        // The match on TCP also brings the control connection, and any other from the sender. Those go to the kernel.
        let is_ours = Flow::of(packet).ports.is_some_and(|(_, port)| port == self.port);
        if is_ours {
            self.current.arrived(packet.source(), Stamp::of_packet(packet, self.coverage));
        }
        is_ours
    }
}
