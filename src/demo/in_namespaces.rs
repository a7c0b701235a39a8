//! The demo's network in the kernel: each router in a namespace with AF_XDP on two veth pairs, and the hosts
//! as packet sockets in a third.

use std::fs::{self, File};
use std::io::{self, IoSlice, Read, Write};
use std::os::fd::AsRawFd;
use std::sync::Arc;

use anyhow::{Context, Result};
use nix::sys::socket::{AddressFamily, SockFlag, SockProtocol, SockType, bind, setsockopt, socket, sockopt};
use slimwire_codecs::packet::Ip;
use slimwire_dataplane::{Dataplane, Settings};
use slimwire_traffic::capture::{ETHERNET_HEADER_LEN, ethernet_header, ethertype};

use super::namespace::Namespace;
use super::plan::{BRANCH, HUB, LAN, MTU, Router, WAN};
use super::site::{Cable, Site};

/// The destination and the source in [`ethernet_header`], which the hosts send with.
const ROUTER_MAC: &str = "02:00:00:00:00:02";
const HOST_MAC: &str = "02:00:00:00:00:01";
const WAN_MACS: [&str; 2] = ["02:00:00:00:01:01", "02:00:00:00:01:02"];
const ONE_QUEUE: &str = "numrxqueues 1 numtxqueues 1";
const RECEIVE_BUFFER_LEN: usize = 8 << 20;

pub(super) fn build() -> Result<[Site; 2]> {
    let [hosts, branch, hub] = [Namespace::new()?, Namespace::new()?, Namespace::new()?];
    let [branch_mac, hub_mac] = WAN_MACS;
    branch.ip(&format!(
        "link add {WAN} address {branch_mac} {ONE_QUEUE} type veth peer name {WAN} address {hub_mac} {ONE_QUEUE} netns {}\n",
        hub.path()
    ))?;
    branch.ip(&(wiring(&BRANCH, &hosts) + &neighbour(HUB.wan.addr(), hub_mac, WAN)))?;
    hub.ip(&(wiring(&HUB, &hosts) + &neighbour(BRANCH.wan.addr(), branch_mac, WAN)))?;
    Ok([site(&BRANCH, branch, &hosts)?, site(&HUB, hub, &hosts)?])
}

fn wiring(router: &Router, hosts: &Namespace) -> String {
    let Router { name, lan, lan_v6, wan, .. } = router;
    let neighbours: String = router.hosts.iter().map(|host| neighbour(host, HOST_MAC, LAN)).collect();
    format!(
        "link add {LAN} address {ROUTER_MAC} {ONE_QUEUE} type veth peer name {name} address {HOST_MAC} {ONE_QUEUE} netns {}
        address add {lan} dev {LAN}
        address add {lan_v6} dev {LAN} nodad
        address add {wan} dev {WAN}
        link set lo up
        link set {LAN} up
        link set {WAN} up
        {neighbours}",
        hosts.path()
    )
}

/// The hosts are only sockets, and answer no ARP.
fn neighbour(address: impl std::fmt::Display, mac: &str, interface: &str) -> String {
    format!("neighbour add {address} lladdr {mac} dev {interface} nud permanent\n")
}

fn site(router: &Router, namespace: Namespace, hosts: &Namespace) -> Result<Site> {
    hosts.ip(&format!("link set dev {} up\n", router.name))?;
    let lan = hosts.enter(|| PacketSocket::open(router.name))?;
    let dataplane = namespace.enter(|| {
        for switch in
            ["ipv4/ip_forward", "ipv6/conf/all/forwarding"].map(|name| format!("/proc/sys/net/{name}"))
        {
            fs::write(&switch, "1").with_context(|| format!("cannot write {switch}"))?;
        }
        Ok(Dataplane::start(&Settings { ports: vec![LAN.into(), WAN.into()], ..Settings::default() })?)
    })?;
    Ok(Site { dataplane: Arc::new(dataplane), lan: Box::new(lan), namespace: Some(namespace) })
}

struct PacketSocket(File);

impl PacketSocket {
    fn open(interface: &str) -> Result<Self> {
        let mut named = nix::ifaddrs::getifaddrs()?.filter(|entry| entry.interface_name == interface);
        let address =
            named.find_map(|entry| entry.address?.as_link_addr().copied()).context("a veth is missing")?;
        let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
        let socket = socket(AddressFamily::Packet, SockType::Raw, flags, SockProtocol::EthAll)?;
        bind(socket.as_raw_fd(), &address)?;
        setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER_LEN)?;
        Ok(Self(socket.into()))
    }
}

impl Cable for PacketSocket {
    fn send(&mut self, packet: &[u8]) {
        let is_v6 = matches!(Ip::new(packet), Some(Ip::V6(_)));
        let header = ethernet_header(if is_v6 { ethertype::IPV6 } else { ethertype::IPV4 });
        let _ = self.0.write_vectored(&[IoSlice::new(&header), IoSlice::new(packet)]);
    }

    fn receive(&mut self, each: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        let mut frame = [0; ETHERNET_HEADER_LEN + MTU];
        loop {
            match self.0.read(&mut frame) {
                // The kernels' own multicast is none of the demo's traffic.
                Ok(_) if frame[0] & 1 == 1 => {}
                Ok(len) => each(frame.get(ETHERNET_HEADER_LEN..len).unwrap_or_default()),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(()),
                Err(error) => return Err(error),
            }
        }
    }
}
