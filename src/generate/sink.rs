//! The receiving side: serves one sender at a time, and reports on each of its runs.

use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};

use anyhow::{Context, Result, bail, ensure};

use super::args::Args;
use super::current::Current;
use super::dialogue::{self, Dialogue, Greeting, LONGEST_RUN, PATIENCE, Plan, Request};
use super::judge::Judge;
use super::outcome::{self, Outcome};
use super::socket;
use super::source::Sent;
use super::stamp::{Coverage, wall_clock};
use super::xdp::Xdp;

struct Sink {
    xdp: Option<Xdp>,
    port: u16,
    current: Current,
    json: bool,
}

pub(super) fn serve(args: &Args) -> Result<()> {
    let address = args.listen.context("name a target with --to, or be the sink with --listen")?;
    let listener = TcpListener::bind(address).with_context(|| format!("cannot listen on {address}"))?;
    // The next port, so that generated TCP is never mistaken for the dialogue. Port 0 leaves both to the kernel.
    let traffic = SocketAddr::new(address.ip(), address.port().wrapping_add((address.port() != 0).into()));
    let socket = UdpSocket::bind(traffic).with_context(|| format!("cannot listen on UDP {traffic}"))?;
    let sink = Sink {
        xdp: Xdp::start(args)?,
        port: socket.local_addr()?.port(),
        current: Current::default(),
        json: args.json,
    };
    match sink.xdp {
        // The dataplane binds the port itself.
        Some(_) => drop(socket),
        None => socket::spawn_receiver(socket, sink.current.clone())?,
    }
    eprintln!("listening on {}, for traffic to port {}", listener.local_addr()?, sink.port);

    loop {
        let (stream, sender) = listener.accept()?;
        let served =
            sink.converse(stream, sender.ip().to_canonical()).with_context(|| format!("lost {sender}"));
        sink.end_run()?;
        match served {
            _ if args.once => return served,
            Ok(()) => {}
            Err(error) => eprintln!("warning: {error:#}"),
        }
    }
}

impl Sink {
    fn converse(&self, stream: TcpStream, sender: IpAddr) -> Result<()> {
        let mut dialogue = Dialogue::new(stream)?;
        let coverage = if self.xdp.is_some() { Coverage::Packet } else { Coverage::Payload };
        dialogue.say(&Greeting { slimwire_gen: dialogue::VERSION, port: self.port, coverage })?;
        let mut running: Option<Plan> = None;
        loop {
            let busy = running.map(|plan| plan.duration.min(LONGEST_RUN) * 2 + plan.wait.min(LONGEST_RUN));
            let Some(request) = dialogue.hear(PATIENCE + busy.unwrap_or_default())? else {
                ensure!(running.is_none(), "it hung up in the middle of a run");
                return Ok(());
            };
            match (request, running.take()) {
                (Request::Clock, None) => dialogue.say(&wall_clock())?,
                (Request::Begin(plan), None) => {
                    self.begin_run(sender, plan)?;
                    running = Some(plan);
                    dialogue.say(&())?;
                }
                (Request::End { packets, bytes }, Some(plan)) => {
                    let report = self.end_run()?.context("no run has begun")?.report(packets);
                    let sent = Sent { packets, bytes, fell_behind: false };
                    outcome::print(
                        &Outcome::new(sent, plan.duration, Some((plan.coverage, report))),
                        self.json,
                    )?;
                    dialogue.say(&report)?;
                }
                _ => bail!("the sender sent an unexpected message; run the same release at both ends"),
            }
        }
    }

    fn begin_run(&self, sender: IpAddr, plan: Plan) -> Result<()> {
        self.current.replace(Some((sender, Judge::new(plan.run))));
        self.xdp.as_ref().map_or(Ok(()), |xdp| xdp.receive(sender, self.port, plan, self.current.clone()))
    }

    fn end_run(&self) -> Result<Option<Judge>> {
        let judge = self.current.replace(None);
        if let Some(xdp) = self.xdp.as_ref().filter(|_| judge.is_some()) {
            xdp.stop()?;
        }
        Ok(judge)
    }
}
