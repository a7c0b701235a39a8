//! Whole IP packets on and off an interface, past its host's own stack.

use std::os::fd::{AsRawFd, OwnedFd};
use std::time::{Duration, Instant};

use nix::net::if_::if_nametoindex;
use nix::sys::socket::{
    AddressFamily, LinkAddr, MsgFlags, SockFlag, SockProtocol, SockType, SockaddrLike, bind, recvfrom,
    sendto, setsockopt, socket, sockopt,
};
use slimwire_codecs::Time;
use slimwire_codecs::packet::{Ip, protocol};
use slimwire_traffic::capture::Timed;
use slimwire_traffic::check::{Ledger, Report};

use super::{Lab, Namespace};

/// Room for all that a test sends, so that it can be read afterwards.
const BUFFER_LEN: usize = 256 << 20;
/// How long after the last arrival the rest are taken as lost.
const SILENCE: Duration = Duration::from_secs(2);

pub(crate) struct Tap {
    socket: OwnedFd,
    interface: u32,
    next_hop: [u8; 6],
}

impl Tap {
    /// Starts recording what `interface` receives. What it sends goes to the MAC address `next_hop`.
    pub(crate) fn open(namespace: &Namespace, interface: &str, next_hop: &str) -> Self {
        let octets: Vec<_> =
            next_hop.split(':').map(|octet| u8::from_str_radix(octet, 16).unwrap()).collect();
        Self::bind(namespace, interface, SockType::Datagram, octets.try_into().unwrap())
    }

    /// A socket for whole Ethernet frames.
    pub(crate) fn frame_socket(namespace: &Namespace, interface: &str) -> OwnedFd {
        Self::bind(namespace, interface, SockType::Raw, [0; 6]).socket
    }

    fn bind(namespace: &Namespace, interface: &str, kind: SockType, next_hop: [u8; 6]) -> Self {
        let tap = namespace.enter(|| Self {
            socket: socket(AddressFamily::Packet, kind, SockFlag::SOCK_CLOEXEC, None::<SockProtocol>)
                .unwrap(),
            interface: if_nametoindex(interface).unwrap(),
            next_hop,
        });
        setsockopt(&tap.socket, sockopt::RcvBufForce, &BUFFER_LEN).unwrap();
        setsockopt(&tap.socket, sockopt::SndBufForce, &BUFFER_LEN).unwrap();
        bind(tap.socket.as_raw_fd(), &tap.address(nix::libc::ETH_P_ALL)).unwrap();
        tap
    }

    pub(crate) fn send(&self, packet: &[u8]) {
        let ethertype = if packet[0] >> 4 == 6 { nix::libc::ETH_P_IPV6 } else { nix::libc::ETH_P_IP };
        // veth refuses a frame while the ring at its other end is full.
        super::wait_for("room on the cable", || {
            sendto(self.socket.as_raw_fd(), packet, &self.address(ethertype), MsgFlags::empty()).is_ok()
        });
    }

    /// The IP packets that have come since the last call, but for ICMP.
    pub(crate) fn take(&self) -> Vec<Vec<u8>> {
        let (mut packets, mut buffer) = (Vec::new(), vec![0; 1 << 16]);
        nix::fcntl::fcntl(&self.socket, nix::fcntl::F_SETFL(nix::fcntl::OFlag::O_NONBLOCK)).unwrap();
        while let Ok((len, Some(from))) = recvfrom::<LinkAddr>(self.socket.as_raw_fd(), &mut buffer) {
            // A NIC pads short frames.
            let ip = Ip::trimmed(&buffer[..len]).filter(|_| from.pkttype() != nix::libc::PACKET_OUTGOING);
            if ip.is_some_and(|ip| !matches!(ip.transport().protocol, protocol::ICMP | protocol::ICMPV6)) {
                packets.extend(ip.map(|ip| ip.bytes().to_vec()));
            }
        }
        packets
    }

    fn address(&self, ethertype: i32) -> LinkAddr {
        let mut address = nix::libc::sockaddr_ll {
            sll_family: nix::libc::AF_PACKET as u16,
            sll_protocol: (ethertype as u16).to_be(),
            sll_ifindex: self.interface as i32,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 6,
            sll_addr: [0; 8],
        };
        address.sll_addr[..6].copy_from_slice(&self.next_hop);
        // SAFETY: it is a whole `sockaddr_ll`, of the length given.
        unsafe { LinkAddr::from_raw((&raw const address).cast(), Some(size_of_val(&address) as u32)) }
            .unwrap()
    }
}

impl Lab {
    /// Taps on `host_a` and `host_b`.
    pub(crate) fn taps(&self) -> (Tap, Tap) {
        let tap = |host, router: &Namespace| Tap::open(host, "eth0", &router.mac("lan0"));
        (tap(&self.host_a, &self.router_a), tap(&self.host_b, &self.router_b))
    }

    /// [`play`] from `host_a` to `host_b`.
    pub(crate) fn play(&self, packets: &[Timed]) -> Report {
        let (from, to) = self.taps();
        play(&from, &to, packets)
    }
}

/// Sends packets at their times, and compares what arrives two routers away with them, byte for byte.
pub(crate) fn play(from: &Tap, to: &Tap, packets: &[Timed]) -> Report {
    let (mut ledger, started) = (Ledger::new(2), Instant::now());
    for (time, packet) in packets {
        std::thread::sleep(time.since(packets[0].0).saturating_sub(started.elapsed()));
        ledger.sent(Time::ZERO, packet);
        from.send(packet);
    }
    let mut last_arrival = Instant::now();
    while ledger.outstanding() > 0 && last_arrival.elapsed() < SILENCE {
        std::thread::sleep(Duration::from_millis(10));
        for packet in to.take() {
            ledger.arrived(Time::ZERO, &packet);
            last_arrival = Instant::now();
        }
    }
    ledger.report()
}
