//! Kernel sockets, for wire packets that cannot take a port: the neighbour is not known yet, the interface is not
//! a port, IPsec protects the path, or the packet travels in fragments. Links that send straight over Ethernet
//! always use one.

mod ethernet;
mod ip;

use std::io;
use std::sync::{Arc, Weak};

use foldhash::HashMap;
use slimwire_codecs::packet::{Ip, protocol};
use slimwire_links::{Datagram, ETHERNET_CARRIER, IngressMatch};

pub(crate) use ethernet::{EthernetSocket, Station};

use crate::Error;
use ip::{Binding, Socket};

/// The protocol of a socket that sends whole IP packets, and receives none.
const RAW: u8 = libc::IPPROTO_RAW as u8;

/// The sockets that a set of claims needs.
#[derive(Default)]
pub(crate) struct Sockets {
    open: HashMap<Binding, Arc<Socket>>,
    /// These and earlier ones. A socket keeps its port until every thread has moved on to a newer set.
    known: HashMap<Binding, Weak<Socket>>,
    ethernet: Option<Arc<EthernetSocket>>,
}

impl Sockets {
    /// The sockets for `claims`: those of `self` that are still needed, and new ones.
    pub(crate) fn for_claims(&self, claims: impl Iterator<Item = IngressMatch>) -> Result<Self, Error> {
        let (mut sockets, mut needs_ethernet) = (HashMap::default(), false);
        for claim in claims {
            if claim.protocol == ETHERNET_CARRIER {
                needs_ethernet = true;
                continue;
            }
            let ipv6 = claim.sender.addr().is_ipv6();
            let listener =
                (!claim.in_transit).then_some(Binding { ipv6, protocol: claim.protocol, port: claim.port });
            let sender =
                (claim.protocol != protocol::UDP).then_some(Binding { ipv6, protocol: RAW, port: 0 });
            for binding in listener.into_iter().chain(sender) {
                if let std::collections::hash_map::Entry::Vacant(place) = sockets.entry(binding) {
                    place.insert(self.reuse_or_open(binding)?);
                }
            }
        }
        let mut known = self.known.clone();
        known.retain(|_, socket| socket.strong_count() > 0);
        known.extend(sockets.iter().map(|(&binding, socket)| (binding, Arc::downgrade(socket))));
        let ethernet = needs_ethernet.then(|| self.reuse_or_open_ethernet()).transpose()?;
        Ok(Self { open: sockets, known, ethernet })
    }

    fn reuse_or_open_ethernet(&self) -> Result<Arc<EthernetSocket>, Error> {
        const FIXES: &[(i32, &str)] =
            &[(libc::EAFNOSUPPORT, "allow AF_PACKET in the service's RestrictAddressFamilies")];
        let open =
            || EthernetSocket::open().map(Arc::new).map_err(Error::from_os("open a packet socket", FIXES));
        self.ethernet.clone().map_or_else(open, Ok)
    }

    pub(crate) fn ethernet(&self) -> Option<&EthernetSocket> {
        self.ethernet.as_deref()
    }

    fn reuse_or_open(&self, binding: Binding) -> Result<Arc<Socket>, Error> {
        self.known
            .get(&binding)
            .and_then(Weak::upgrade)
            .map_or_else(|| Socket::open(binding).map(Arc::new), Ok)
    }

    pub(crate) fn listeners(&self) -> impl Iterator<Item = &Arc<Socket>> {
        self.open.values().filter(|socket| socket.binding.protocol != RAW)
    }

    /// Sends a whole IP packet, out of `interface` unless that is zero.
    pub(crate) fn send(&self, packet: Ip<'_>, interface: u32) -> io::Result<()> {
        let ipv6 = packet.destination().is_ipv6();
        // A datagram leaves from its own source port if we listen there. Otherwise, as for a trunk's further lanes,
        // it leaves from the port that has the number of its destination port.
        let udp = Datagram::open(packet).and_then(|datagram| {
            let on_port = |port| self.open.get(&Binding { ipv6, protocol: protocol::UDP, port });
            Some((on_port(datagram.source.port()).or(on_port(datagram.destination.port()))?, datagram))
        });
        if let Some((socket, datagram)) = udp {
            return socket.send_datagram(packet, datagram, interface);
        }
        let socket =
            self.open.get(&Binding { ipv6, protocol: RAW, port: 0 }).ok_or(io::ErrorKind::Unsupported)?;
        socket.send_packet(packet, interface)
    }
}
