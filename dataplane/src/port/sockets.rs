//! Kernel sockets, for wire packets that cannot take a port: the neighbour is not known yet, the path is no
//! port, IPsec protects it, or the packet comes or goes in fragments.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::sync::{Arc, Weak};

use foldhash::HashMap;
use nix::errno::Errno;
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, bind, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use slimwire_codecs::packet::{Ip, protocol};

use crate::Error;
use slimwire_links::{Datagram, Envelope, IngressMatch, IpHeader};

const RAW: u8 = libc::IPPROTO_RAW as u8;
const BUFFER_LEN: usize = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Binding {
    ipv6: bool,
    protocol: u8,
    port: u16,
}

/// The sockets that a set of claims needs.
#[derive(Default)]
pub(crate) struct Sockets {
    open: HashMap<Binding, Arc<Socket>>,
    /// These and earlier ones. A socket keeps its port until every thread has moved on to a newer set.
    known: HashMap<Binding, Weak<Socket>>,
}

pub(crate) struct Socket {
    fd: OwnedFd,
    binding: Binding,
}

impl Sockets {
    /// The sockets for `claims`: those of `self` that still serve, and new ones.
    pub(crate) fn for_claims(&self, claims: impl Iterator<Item = IngressMatch>) -> Result<Self, Error> {
        let mut sockets = HashMap::default();
        for claim in claims {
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
        Ok(Self { open: sockets, known })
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
        // A datagram leaves from a port that we listen on: its own, or else, as on a trunk, the far end's number.
        let udp = Datagram::open(packet).and_then(|datagram| {
            let on_port = |port| self.open.get(&Binding { ipv6, protocol: protocol::UDP, port });
            Some((on_port(datagram.source.port()).or(on_port(datagram.destination.port()))?, datagram))
        });
        if let Some((socket, datagram)) = udp {
            return socket.send(
                datagram.payload,
                packet.source(),
                datagram.destination,
                interface,
                packet.traffic_class(),
            );
        }
        let socket =
            self.open.get(&Binding { ipv6, protocol: RAW, port: 0 }).ok_or(io::ErrorKind::Unsupported)?;
        // With no source to go by, IPv6 keeps strictly to the interface, and so clear of our own routes.
        socket.send(packet.bytes(), any_address(ipv6), (packet.destination(), 0).into(), interface, 0)
    }
}

impl Socket {
    fn open(binding: Binding) -> Result<Self, Error> {
        const CURES: &[(i32, &str)] =
            &[(libc::EADDRINUSE, "stop the program that has it, or give the link another port")];
        let action = match binding.protocol {
            protocol::UDP => format!("listen on UDP port {}", binding.port),
            protocol => format!("open a socket for IP protocol {protocol}"),
        };
        Ok(Self { fd: Self::bind(binding).map_err(Error::from_os(action, CURES))?, binding })
    }

    fn bind(Binding { ipv6, protocol, port }: Binding) -> io::Result<OwnedFd> {
        let family = if ipv6 { libc::AF_INET6 } else { libc::AF_INET };
        let kind = if protocol == protocol::UDP { libc::SOCK_DGRAM } else { libc::SOCK_RAW };
        // SAFETY: `socket` takes no pointers, and what it returns is a new descriptor that nobody else owns.
        let fd = unsafe {
            let flags = libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC;
            OwnedFd::from_raw_fd(Errno::result(libc::socket(family, kind | flags, protocol.into()))?)
        };
        // Without the privilege the default sizes do, with less room for bursts.
        let _ = setsockopt(&fd, sockopt::RcvBufForce, &BUFFER_LEN);
        let _ = setsockopt(&fd, sockopt::SndBufForce, &BUFFER_LEN);
        if ipv6 {
            setsockopt(&fd, sockopt::Ipv6RecvPacketInfo, &true)?;
            setsockopt(&fd, sockopt::Ipv6RecvTClass, &true)?;
        } else {
            setsockopt(&fd, sockopt::Ipv4PacketInfo, &true)?;
        }
        if protocol == protocol::UDP {
            if ipv6 {
                setsockopt(&fd, sockopt::Ipv6V6Only, &true)?;
            }
            bind(fd.as_raw_fd(), &SockaddrStorage::from(SocketAddr::new(any_address(ipv6), port)))?;
        }
        Ok(fd)
    }

    fn send(
        &self,
        bytes: &[u8],
        source: IpAddr,
        to: SocketAddr,
        interface: u32,
        traffic_class: u8,
    ) -> io::Result<()> {
        let send = |control: &[ControlMessage]| {
            let to = SockaddrStorage::from(to);
            sendmsg(self.fd.as_raw_fd(), &[IoSlice::new(bytes)], control, MsgFlags::empty(), Some(&to))
        };
        match source {
            IpAddr::V4(source) => {
                let address = libc::in_addr { s_addr: source.to_bits().to_be() };
                let info = libc::in_pktinfo {
                    ipi_ifindex: interface as _,
                    ipi_spec_dst: address,
                    ipi_addr: address,
                };
                send(&[ControlMessage::Ipv4PacketInfo(&info), ControlMessage::Ipv4Tos(&traffic_class)])?
            }
            IpAddr::V6(source) => {
                let address = libc::in6_addr { s6_addr: source.octets() };
                let info = libc::in6_pktinfo { ipi6_addr: address, ipi6_ifindex: interface as _ };
                send(&[
                    ControlMessage::Ipv6PacketInfo(&info),
                    ControlMessage::Ipv6TClass(&traffic_class.into()),
                ])?
            }
        };
        Ok(())
    }

    /// Receives a packet, and puts back the headers that the kernel took off.
    pub(crate) fn receive<'a>(&self, buffer: &'a mut [u8]) -> io::Result<&'a [u8]> {
        let mut control = nix::cmsg_space!(libc::in6_pktinfo, libc::c_int);
        let mut parts = [IoSliceMut::new(&mut buffer[Envelope::HEADROOM..])];
        let message = recvmsg::<SockaddrStorage>(
            self.fd.as_raw_fd(),
            &mut parts,
            Some(&mut control),
            MsgFlags::empty(),
        )?;
        let (mut destination, mut traffic_class) = (any_address(self.binding.ipv6), 0);
        for item in message.cmsgs()? {
            match item {
                ControlMessageOwned::Ipv4PacketInfo(info) => {
                    destination = info.ipi_addr.s_addr.to_ne_bytes().into()
                }
                ControlMessageOwned::Ipv6PacketInfo(info) => destination = info.ipi6_addr.s6_addr.into(),
                ControlMessageOwned::Ipv6TClass(class) => traffic_class = class as u8,
                _ => {}
            }
        }
        let source = message.address.as_ref().and_then(socket_address).ok_or(io::ErrorKind::InvalidData)?;
        let end = Envelope::HEADROOM + message.bytes;
        let buffer = &mut buffer[..end];
        Ok(match self.binding {
            Binding { protocol: protocol::UDP, port, .. } => {
                let destination = SocketAddr::new(destination, port);
                Envelope { source, destination, traffic_class, id: 0, checksum: false }.seal(buffer)
            }
            Binding { ipv6: true, protocol, .. } => {
                let packet = &mut buffer[Envelope::HEADROOM - IpHeader::len_for(destination)..];
                IpHeader { source: source.ip(), destination, protocol, traffic_class, id: 0 }.write(packet);
                packet
            }
            // A raw IPv4 socket keeps the header.
            Binding { ipv6: false, .. } => &buffer[Envelope::HEADROOM..],
        })
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

fn any_address(ipv6: bool) -> IpAddr {
    if ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() }
}

fn socket_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    let v4 = address.as_sockaddr_in().map(|v4| SocketAddr::new(v4.ip().into(), v4.port()));
    v4.or_else(|| address.as_sockaddr_in6().map(|v6| SocketAddr::new(v6.ip().into(), v6.port())))
}
