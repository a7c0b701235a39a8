//! One lane: its share of the gateways, nodes and addresses, and their timers.

use std::sync::Arc;
use std::time::Duration;

use slimwire_codecs::lowpan::mac::Address;
use slimwire_codecs::lowpan::{ContextId, Error};
use slimwire_codecs::packet::{Ip, Ipv6};
use slimwire_codecs::{ContextInfo, Time};

use super::advertised::Phase;
use super::directory::Directory;
use super::gateways::Gateways;
use super::inbound;
use super::message::{Message, ToDirectory, ToGateway, ToNode};
use super::nd::{ALL_NODES, Icmp};
use super::network::Network;
use super::nodes::Nodes;
use super::resolver::Resolver;
use super::settings::MTU;
use super::shared::Radio;
use super::step::Step;
use super::usage::{self, Usage};
use crate::DropReason;
use crate::icmp::{Problem, Reporter};
use crate::{Codec, Direction};
use crate::{Lane, Link, Output, Setup, Table};

const TIDY_INTERVAL: Duration = Duration::from_secs(1);
/// Nodes with ordinary neighbour discovery never ask again, so they must hear from us unasked.
const ADVERTISEMENT_INTERVAL: Duration = Duration::from_secs(600);
// After a change (RFC 6775 §8.1.5 and §9).
const ANNOUNCEMENTS: u8 = 3;
const ANNOUNCEMENT_INTERVAL: Duration = Duration::from_secs(10);

/// Contexts serve both directions and every lane, and are listed once.
const LISTED: (usize, Table) = (0, Table { codec: Codec::Lowpan, direction: Direction::Tx });

pub(crate) struct RadioLane {
    common: Common,
    gateways: Gateways,
    pub nodes: Nodes,
    pub directory: Directory,
    resolver: Resolver,
    tidy_at: Time,
    advertise_at: Time,
    announcements_left: u8,
}

/// What every [`Step`] borrows.
struct Common {
    lane: usize,
    network: Network,
    usage: Arc<[Usage]>,
    errors: Reporter,
}

impl Common {
    fn step<'a>(&'a mut self, now: Time, out: &'a mut dyn Output) -> Step<'a> {
        Step { now, network: &self.network, usage: &self.usage[self.lane], errors: &mut self.errors, out }
    }
}

impl RadioLane {
    pub(crate) fn new(radio: &Radio, setup: &Setup) -> Self {
        let (network, lanes) = (Network::new(radio.settings.clone(), radio.version()), radio.lanes());
        Self {
            common: Common {
                lane: setup.lane,
                network,
                usage: radio.usage.clone(),
                errors: Reporter::default(),
            },
            gateways: Gateways::new(setup.seed),
            nodes: Nodes::new(lanes, setup.seed),
            directory: Directory::new(lanes),
            resolver: Resolver::default(),
            tidy_at: Time::ZERO,
            advertise_at: Time::ZERO,
            announcements_left: 0,
        }
    }

    fn start(&mut self, now: Time, out: &mut dyn Output) {
        self.common.network.advertised.contexts.values_mut().for_each(|context| context.created = now);
        self.advertise_at = now + ADVERTISEMENT_INTERVAL;
        // Gateways say nothing while their nodes sleep, so silence does not mean that the link is down.
        out.set_up(true);
    }

    fn announce_change(&mut self, now: Time) {
        let Common { lane, network, usage, .. } = &self.common;
        let is_new = |id| {
            let context = network.advertised.contexts.get(id);
            context.is_some_and(|context| context.phase == Phase::Arriving && context.created == now)
        };
        network.advertised.contexts.keys().filter(|id| is_new(id)).for_each(|&id| usage[*lane].forget(id));
        (self.advertise_at, self.announcements_left, self.tidy_at) = (now, ANNOUNCEMENTS, now);
    }

    fn advertise(&mut self, now: Time, out: &mut dyn Output) {
        let step = &mut self.common.step(now, out);
        let mut draft = step.network.advertisement();
        self.gateways.send(
            step,
            ToGateway::All(Address::BROADCAST),
            draft.seal(step.network.link_local(), ALL_NODES),
        );
        self.announcements_left = self.announcements_left.saturating_sub(1);
        self.advertise_at =
            now + if self.announcements_left > 0 { ANNOUNCEMENT_INTERVAL } else { ADVERTISEMENT_INTERVAL };
    }

    fn tidy(&mut self, now: Time, out: &mut dyn Output) {
        let (lane, Table { codec, direction }) = LISTED;
        if self.common.lane == lane {
            out.counters().set_contexts(codec, direction, self.common.network.advertised.in_use().count());
        }
        let step = &self.common.step(now, out);
        self.gateways.tidy(step);
        self.nodes.tidy(step);
        self.directory.tidy(step);
        self.tidy_at = now + TIDY_INTERVAL;
    }
}

impl Lane for RadioLane {
    fn send(&mut self, now: Time, packet: &[u8], out: &mut dyn Output) {
        let step = &mut self.common.step(now, out);
        let Some(ip) = Ipv6::new(packet) else { return step.lose(Error::NotIpv6) };
        if packet.len() > MTU {
            step.refuse(DropReason::TooBig, Problem::TooBig(MTU as u16), ip);
        } else if step.network.is_own(ip.destination()) {
            answer(step, ip);
        } else if let Some(node) = self.directory.node_for(now, ip.destination()) {
            step.tell_node(node, ToNode::Send, packet);
        } else {
            self.resolver.hold(step, &self.nodes, ip);
        }
    }

    fn receive(&mut self, now: Time, arrival: Ip<'_>, out: &mut dyn Output) {
        self.gateways.receive(&mut self.common.step(now, out), arrival);
    }

    fn take_over(&mut self, now: Time, message: &[u8], out: &mut dyn Output) {
        let Ok((message, bytes)) = postcard::take_from_bytes(message) else { return };
        let step = &mut self.common.step(now, out);
        match message {
            Message::Gateway(order) => self.gateways.send(step, order, bytes),
            Message::Node(node, message) => self.nodes.take(step, node, message, bytes),
            Message::Directory(_, ToDirectory::Route) => self.send(now, bytes, out),
            Message::Directory(address, ToDirectory::From(node, statement)) => {
                self.directory.take(step, address, node, statement);
                if let Some(node) = self.directory.node_for(now, address) {
                    self.resolver.found(step, address, node);
                }
            }
        }
    }

    fn wake(&mut self, now: Time, out: &mut dyn Output) {
        if self.tidy_at == Time::ZERO {
            self.start(now, out);
        }
        if self.common.network.advertised.due <= now {
            self.common.network.step(now);
            self.announce_change(now);
        }
        if self.advertise_at <= now {
            self.advertise(now, out);
        }
        if self.tidy_at <= now {
            self.tidy(now, out);
        }
        let step = &mut self.common.step(now, out);
        self.resolver.wake(step, &self.nodes);
        self.gateways.wake(step);
    }

    fn deadline(&self) -> Time {
        let others = [self.advertise_at, self.common.network.advertised.due, self.resolver.deadline()];
        others.into_iter().fold(self.tidy_at.min(self.gateways.deadline()), Time::min)
    }

    fn reconfigure(&mut self, now: Time, new: &dyn Link, out: &mut dyn Output) {
        let Some(new) = Radio::of(new) else { return };
        self.wake(now, out);
        self.gateways.forget_unlisted(&self.common.step(now, out), &new.settings);
        if self.common.network.reconfigure(now, new.settings.clone(), new.version()) {
            self.announce_change(now);
            self.wake(now, out);
        }
    }

    fn close(&mut self, now: Time, out: &mut dyn Output) {
        let step = &self.common.step(now, out);
        self.resolver.close(step);
        self.gateways.close(step);
    }

    fn contexts(&self, table: Table, from: u32, limit: usize) -> Vec<ContextInfo> {
        let Common { lane, network, usage, .. } = &self.common;
        let is_wanted = |id: ContextId| (*lane, table) == LISTED && u32::from(id.get()) >= from;
        let wanted = network.advertised.in_use().filter(|&(id, _)| is_wanted(id));
        wanted.take(limit).map(|(id, context)| usage::describe(usage, id, context)).collect()
    }
}

/// Takes a packet from the LAN or the host for one of our addresses on the radio.
fn answer(step: &mut Step, ip: Ipv6) {
    if let Ok(Some(Icmp::EchoRequest { body })) = Icmp::parse(ip)
        && let Some((mut reply, own)) = inbound::echo_reply(step.network, ip, body)
    {
        step.originate(ip.source(), reply.seal(own, ip.source()));
    } else if let Some(problem) = inbound::closed_port(ip) {
        step.refuse(DropReason::NotForRouter, problem, ip);
    } else {
        step.lose(DropReason::NotForRouter);
    }
}
