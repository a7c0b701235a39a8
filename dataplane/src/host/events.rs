//! The kernel's notifications of changes.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_xfrm::XFRMNLGRP_POLICY;
use netlink_sys::Socket;
use netlink_sys::protocols::{NETLINK_NETFILTER, NETLINK_ROUTE, NETLINK_XFRM};
use nix::sys::socket::{setsockopt, sockopt};

use super::netlink::{self, DATAGRAM_LEN, Raw, attributes, number};
use super::next_hop_objects::{self, RTM_DELNEXTHOP, RTM_NEWNEXTHOP};

const GROUPS: [u32; 11] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_NEIGH,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV4_NETCONF,
    libc::RTNLGRP_IPV6_NETCONF,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV6_RULE,
    libc::RTNLGRP_NEXTHOP,
];
/// Room for tens of thousands of events, so that a burst of BGP updates does not force a dump.
const BUFFER_LEN: usize = 16 << 20;
/// So that a storm of events cannot keep us from acting on them.
const MAX_DATAGRAMS: usize = 10_000;

pub(crate) enum Event {
    /// A link, address, neighbour, route or rule, with the flags of its netlink header.
    Routing(Message, u16),
    /// A sysctl of an interface has changed, or of all if there is no index.
    Sysctl(Option<u32>),
    NextHopObjectChanged,
    NextHopObjectDeleted(u32),
    IpsecPolicy,
    Nftables,
    /// Events were lost, so everything must be read again.
    Overflow,
}

/// The events that were waiting.
#[derive(Default)]
pub(crate) struct Batch {
    pub(crate) events: Vec<Event>,
    /// Whether even more are waiting.
    pub(crate) is_partial: bool,
}

pub(crate) struct Events {
    routing: Socket,
    /// `None` on a kernel without IPsec.
    ipsec: Option<Socket>,
    /// `None` on a kernel without netfilter.
    nftables: Option<Socket>,
}

impl Events {
    pub(crate) fn subscribe() -> io::Result<Self> {
        let listen = |protocol, groups: &[u32]| {
            let socket = netlink::connect(protocol)?;
            groups.iter().try_for_each(|&group| socket.add_membership(group))?;
            socket.set_non_blocking(true).map(|()| socket)
        };
        let routing = listen(NETLINK_ROUTE, &GROUPS)?;
        // Without the privilege the default size does, with more dumps.
        let _ = setsockopt(&routing, sockopt::RcvBufForce, &BUFFER_LEN);
        Ok(Self {
            routing,
            ipsec: listen(NETLINK_XFRM, &[XFRMNLGRP_POLICY]).ok(),
            nftables: listen(NETLINK_NETFILTER, &[libc::NFNLGRP_NFTABLES as u32]).ok(),
        })
    }

    pub(crate) fn fds(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.ipsec.iter().chain(&self.nftables).chain([&self.routing]).map(AsFd::as_fd)
    }

    pub(crate) fn drain(&self) -> Batch {
        let mut events = Vec::new();
        for (socket, event) in [(&self.ipsec, Event::IpsecPolicy), (&self.nftables, Event::Nftables)] {
            events.extend(socket.as_ref().is_some_and(discard_all).then_some(event));
        }
        let mut buffer = Vec::with_capacity(DATAGRAM_LEN);
        for _ in 0..MAX_DATAGRAMS {
            buffer.clear();
            match self.routing.recv(&mut buffer, 0) {
                Ok(_) => events.extend(netlink::split(&buffer).filter_map(routing_event)),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    return Batch { events, is_partial: false };
                }
                Err(_) => {
                    // What still waits is older than the lost events, and would undo what the dump finds.
                    discard_all(&self.routing);
                    return Batch { events: vec![Event::Overflow], is_partial: false };
                }
            }
        }
        Batch { events, is_partial: true }
    }
}

/// Empties a socket, and returns whether it had anything.
fn discard_all(socket: &Socket) -> bool {
    /// More than any of our sockets can hold.
    const LIMIT: usize = 1 << 20;
    let is_empty =
        || socket.recv(&mut &mut [0; 1][..], 0).is_err_and(|it| it.kind() == io::ErrorKind::WouldBlock);
    (0..LIMIT).take_while(|_| !is_empty()).count() > 0
}

fn routing_event(raw: Raw<'_>) -> Option<Event> {
    const NETCONFMSG_LEN: usize = 4;
    const NETCONFA_IFINDEX: u16 = 1;
    match raw.kind {
        RTM_NEWNEXTHOP => Some(Event::NextHopObjectChanged),
        RTM_DELNEXTHOP => next_hop_objects::id(raw.payload).map(Event::NextHopObjectDeleted),
        libc::RTM_NEWNETCONF => {
            let (_, index) =
                attributes(raw.payload, NETCONFMSG_LEN).find(|(kind, _)| *kind == NETCONFA_IFINDEX)?;
            // `all` and `default` have negative indexes.
            Some(Event::Sysctl(number(index).filter(|&index| index as i32 > 0)))
        }
        _ => raw.parse().map(|message| Event::Routing(message, raw.flags)),
    }
}
