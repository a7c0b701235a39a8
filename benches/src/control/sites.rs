//! The far ends of a hub's trunks. They run the real trunk code on one thread, behind a packet socket.

use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, sockopt};
use nix::sys::time::TimeVal;
use slimwire_codecs::Time;
use slimwire_codecs::packet::{Ip, ipv4};
use slimwire_links::Path;
use slimwire_links::offline::{Endpoint, Event};
use slimwire_links::trunk::{Settings, Trunk};
use slimwire_traffic::synthetic::{Hosts, Traffic, Voice};

pub(super) const SITES: usize = 10_000;
const HUB: [u8; 4] = [198, 51, 100, 1];
/// To the hub, from its gateway, IPv4.
const ETHERNET_HEADER: [u8; 14] = [2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2, 8, 0];
/// Sites start this far apart, so that their keepalives do not reach the hub in batches.
const START_INTERVAL: Duration = Duration::from_millis(2);
const TICK: Duration = Duration::from_millis(10);
const CALLERS_PER_TICK: usize = 10;

/// The second and third bytes of a site's prefix, and the last two of its own address.
pub(super) fn digits(site: usize) -> [u8; 2] {
    (site as u16).to_be_bytes()
}

#[derive(Default)]
pub(super) struct Progress {
    pub(super) should_call: AtomicBool,
    pub(super) should_stop: AtomicBool,
    pub(super) up: AtomicUsize,
    /// The sites that have received all of their calls, intact.
    pub(super) called: AtomicUsize,
}

/// What a site sends to the next one, through the hub: a short call on each lane.
fn calls(from: usize) -> Vec<Vec<u8>> {
    let host = |site| IpAddr::from([10, digits(site)[0], digits(site)[1], 1]);
    let (mut traffic, hosts) = (Traffic::new(from as u64), Hosts::new(host(from), host((from + 1) % SITES)));
    for expedited in [false, true] {
        traffic.add(1, hosts, &Voice { expedited, ..Voice::default() });
    }
    traffic.collect(Duration::from_millis(200)).into_iter().map(|(_, packet)| packet).collect()
}

struct Site {
    end: Endpoint,
    awaited: Vec<Vec<u8>>,
}

/// Runs the sites on the interface `sky`, until told to stop.
pub(super) fn run(progress: &Progress) -> Result<()> {
    let (socket, started, mut frame) = (open_socket()?, Instant::now(), [0; 2048]);
    let sink = |awaited: &mut Vec<Vec<u8>>, event: Event<'_>| match event {
        Event::Transmitted(packet) => {
            _ = socket::send(socket.as_raw_fd(), &[&ETHERNET_HEADER, packet].concat(), MsgFlags::empty());
        }
        Event::Delivered(packet) if !awaited.is_empty() => {
            // The hub has changed the TTL and the checksum.
            awaited.retain(|it| it.get(ipv4::SOURCE.start..) != packet.get(ipv4::SOURCE.start..));
            progress.called.fetch_add(awaited.is_empty().into(), Relaxed);
        }
        _ => {}
    };
    let (mut sites, mut callers, mut next_tick) = (Vec::<Site>::new(), 0..SITES, Time::ZERO);
    while !progress.should_stop.load(Relaxed) {
        let len = socket::recv(socket.as_raw_fd(), &mut frame, MsgFlags::empty()).unwrap_or(0);
        let now = Time::ZERO + started.elapsed();
        if let Some(ip @ Ip::V4(header)) = frame.get(ETHERNET_HEADER.len()..len).and_then(Ip::new)
            && let Some(Site { end, awaited }) =
                sites.get_mut(usize::from(header.destination().to_bits() as u16))
        {
            end.receive(now, ip.bytes(), &mut |_, event: Event<'_>| sink(awaited, event));
        }
        while sites.len() < SITES && started.elapsed() >= START_INTERVAL * sites.len() as u32 {
            let ([high, low], seed) = (digits(sites.len()), sites.len() as u64);
            let path = Path { source: Ipv4Addr::new(198, 18, high, low).into(), mtu: 1500 };
            let mut end = Endpoint::new(Trunk::new(Settings::new(HUB.into())), path, seed);
            end.advance(now, &mut |_, event: Event<'_>| sink(&mut Vec::new(), event));
            sites.push(Site { end, awaited: Vec::new() });
        }
        if now < next_tick {
            continue;
        }
        next_tick = now + TICK;
        let calling = if progress.should_call.load(Relaxed) { CALLERS_PER_TICK } else { 0 };
        for from in callers.by_ref().take(calling) {
            let packets = calls(from);
            for packet in &packets {
                sites[from].end.send(now, packet, &mut |_, event: Event<'_>| sink(&mut Vec::new(), event));
            }
            sites[(from + 1) % SITES].awaited = packets;
        }
        for Site { end, awaited } in &mut sites {
            end.advance(now, &mut |_, event: Event<'_>| sink(awaited, event));
        }
        progress.up.store(sites.iter().filter(|site| site.end.is_up()).count(), Relaxed);
    }
    Ok(())
}

fn open_socket() -> Result<OwnedFd> {
    let socket =
        socket::socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, SockProtocol::EthAll)?;
    let mut addresses = nix::ifaddrs::getifaddrs()?.filter(|it| it.interface_name == "sky");
    let sky = addresses.find_map(|it| it.address?.as_link_addr().copied()).context("there is no `sky`")?;
    socket::bind(socket.as_raw_fd(), &sky)?;
    socket::setsockopt(&socket, sockopt::RcvBufForce, &(64 << 20))?;
    socket::setsockopt(&socket, sockopt::ReceiveTimeout, &TimeVal::new(0, 2000))?;
    Ok(socket)
}
