//! The root's control plane: it sends DIOs, and answers DIS, DIO and DAO messages (RFC 6550 §8 and §9).

use std::time::Duration;

use ipnet::Ipv6Net;
use slimwire_codecs::Time;
use slimwire_codecs::lowpan::mac::Address;
use slimwire_codecs::packet::Ipv6;

use super::message::{ALL_RPL_NODES, Dao, Dio, Dis, ICMP_TYPE, Message, Transit, code};
use super::routes::{Observed, Route, Target};
use crate::radio::builder::IcmpBuilder;
use crate::radio::call::Call;
use crate::radio::router::Router;
use crate::radio::settings::Mode;
use crate::radio::table::LastHeard;
use crate::{DropReason, Event};

const INFINITE_RANK: u16 = u16::MAX;
const INFINITE_LIFETIME: u8 = u8::MAX;
const ACCEPTED: u8 = 0;
const REJECTED: u8 = 128;
/// How long a DAO with an older path sequence is taken to be delayed. After that, its sender has restarted.
const MAX_DAO_DELAY: Duration = Duration::from_secs(60);

impl Router {
    /// Multicasts a DIO through every radio, if the Trickle timer says so.
    pub(in crate::radio) fn send_due_dio(&mut self, call: &mut Call) {
        if let Some(dodag) = &mut self.dodag
            && dodag.trickle.poll(call.now)
        {
            let everyone = (Address::BROADCAST, ALL_RPL_NODES);
            self.radios.send_through_all(call, &self.network.settings, everyone, |_| dodag.dio());
            call.count(Event::DiosSent);
        }
    }

    /// Takes a packet for the router from the neighbour `node`. `None` if it is not an RPL message.
    pub(in crate::radio) fn take_rpl(
        &mut self,
        call: &mut Call,
        node: Address,
        ip: Ipv6,
    ) -> Option<Result<(), DropReason>> {
        self.dodag
            .as_ref()
            .filter(|_| self.network.is_own(ip.destination()) || ip.destination() == ALL_RPL_NODES)?;
        let message = Message::parse(ip)?;
        self.nodes.get_mut(call.now, node)?.speaks_rpl |= message.is_ok();
        Some(message.and_then(|message| match message {
            Message::Dao(dao) => self.take_dao(call, node, ip, dao),
            // RFC 6550 §6: the other messages are link-local.
            _ if !ip.source().is_unicast_link_local() => Err(DropReason::BadRpl),
            Message::Dis(dis) => {
                self.take_dis(call, node, ip, dis);
                Ok(())
            }
            Message::Dio(dio) => {
                self.take_dio(call, dio);
                Ok(())
            }
        }))
    }

    /// §8.3.
    fn take_dis(&mut self, call: &mut Call, node: Address, ip: Ipv6, dis: Dis) {
        let Some(dodag) = &mut self.dodag else { return };
        let matches = dis.instance.is_none_or(|it| it == dodag.identity.instance)
            && dis.dodag.is_none_or(|it| it == dodag.identity.id)
            && dis.version.is_none_or(|it| it == dodag.version);
        if matches && ip.destination().is_multicast() {
            dodag.announce(call.now);
        } else if matches {
            let (mut dio, own) = (dodag.dio(), self.link_local_for(call, node));
            self.send_to(call, node, dio.finish(own, ip.source()));
            call.count(Event::DiosSent);
        }
    }

    fn take_dio(&mut self, call: &Call, dio: Dio) {
        let Some(dodag) = &mut self.dodag else { return };
        if (dio.instance, dio.dodag) != (dodag.identity.instance, dodag.identity.id) {
            return;
        }
        if dio.version != dodag.version && !dodag.version.is_newer_than(dio.version) {
            // The nodes remember a version that we have lost, and would ignore ours.
            dodag.version = dio.version;
            self.repair(call.now);
        } else if dio.version != dodag.version || dio.rank == INFINITE_RANK {
            dodag.announce(call.now);
        }
    }

    /// Starts a global repair, and returns whether there is a DODAG.
    pub(in crate::radio) fn repair(&mut self, now: Time) -> bool {
        self.dodag.as_mut().map(|dodag| dodag.repair(now)).inspect(|()| self.unsaved.note(true)).is_some()
    }

    fn take_dao(&mut self, call: &mut Call, node: Address, ip: Ipv6, dao: Dao) -> Result<(), DropReason> {
        let is_ours =
            |it: &super::Identity| dao.instance == it.instance && dao.dodag.is_none_or(|id| id == it.id);
        let identity =
            self.dodag.as_ref().map(|dodag| dodag.identity).filter(is_ours).ok_or(DropReason::BadRpl)?;
        call.count(Event::DaosReceived);
        let (mut has_accepted, mut is_full) = (false, false);
        for (target, transit) in dao.routes() {
            match self.take_route(call, node, ip, target, transit) {
                Ok(()) => has_accepted = true,
                Err(reason) => {
                    is_full |= reason == DropReason::RouteTableFull;
                    call.dropped(reason);
                }
            }
        }
        if dao.wants_ack && !ip.destination().is_multicast() {
            const HAS_DODAG: u8 = 0x80;
            // A router is not turned away for one bad target that it passes on from below.
            let status = if has_accepted && !is_full { ACCEPTED } else { REJECTED };
            let mut ack = IcmpBuilder::with_code(ICMP_TYPE, code::DAO_ACK);
            ack.put(&[identity.instance, dao.dodag.map_or(0, |_| HAS_DODAG), dao.sequence, status]);
            if let Some(id) = dao.dodag {
                ack.put(&id.octets());
            }
            self.reply(call, node, ack.finish(ip.destination(), ip.source()));
        }
        dao.routes().for_each(|(target, _)| self.send_resolved(call, target.addr()));
        Ok(())
    }

    fn take_route(
        &mut self,
        call: &Call,
        via: Address,
        dao: Ipv6,
        prefix: Ipv6Net,
        transit: Transit,
    ) -> Result<(), DropReason> {
        let (now, network, target) = (call.now, &self.network, Target::from(prefix));
        let dodag = self.dodag.as_mut().ok_or(DropReason::BadRpl)?;
        let is_inside = network.settings.prefixes.iter().any(|ours| ours.contains(&prefix));
        if !is_inside || (target.node.is_some() && network.is_own(prefix.addr())) {
            return Err(DropReason::ForeignTarget);
        }
        let (parent, advertiser) = match (dodag.identity.mode, transit.parent) {
            (Mode::Storing, _) => (None, None),
            (Mode::NonStoring, None) => return Err(DropReason::BadRpl),
            (_, Some(parent)) if !network.contains(parent) && !network.is_own(parent) => {
                return Err(DropReason::ForeignTarget);
            }
            (_, Some(parent)) if Target::from(parent) == target => return Err(DropReason::RoutingLoop),
            (_, parent) => (parent, Some(dao.source()).filter(|&source| Target::from(source) != target)),
        };

        let old = dodag.routes.get(now, target).copied();
        let is_delayed = |old: Route| {
            old.path_sequence.is_newer_than(transit.path_sequence) && now.since(old.updated) < MAX_DAO_DELAY
        };
        if old.is_some_and(is_delayed) {
            return Ok(());
        }
        let is_same_path =
            old.is_some_and(|old| old.parent == parent && (parent.is_some() || old.via == via));
        if transit.lifetime == 0 {
            // A No-Path DAO for the old path may arrive after the DAO for the new one.
            if is_same_path {
                dodag.routes.remove(target);
                self.unsaved.note(true);
            }
            return Ok(());
        }
        let expires = match transit.lifetime {
            INFINITE_LIFETIME => Time::NEVER,
            units => now + dodag.identity.lifetime(units),
        };
        let known = old.map(|old| old.observed).unwrap_or_default();
        let observed =
            Observed { last_heard: LastHeard::at(now), hops: known.hops.filter(|_| is_same_path), ..known };
        let Transit { is_external, path_sequence, .. } = transit;
        let route =
            Route { via, parent, advertiser, is_external, path_sequence, updated: now, expires, observed };
        dodag.routes.insert(now, target, route)?;
        if let Some(neighbor) = self.nodes.get_mut(now, via) {
            neighbor.lease.hold_until(expires);
        }
        self.unsaved.note(!is_same_path);
        Ok(())
    }
}
