//! Sending and receiving on ordinary UDP sockets.

use std::collections::hash_map::{Entry, HashMap};
use std::net::{SocketAddr, UdpSocket};
use std::time::Instant;
use std::{io, thread};

use anyhow::{Context, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::socket::{setsockopt, sockopt};

use super::current::Current;
use super::parts::Parts;
use super::source::{Next, Sent, Source};
use super::stamp::Stamp;
use crate::udp::connect;

/// Rides out a pause of the sink's thread, which would otherwise look like loss on the path.
const RECEIVE_BUFFER_LEN: usize = 32 << 20;

/// Sends the payloads, each flow from a socket of its own.
pub(super) fn send(mut source: Source, destination: SocketAddr) -> Result<Sent> {
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
    let (mut sockets, start) = (HashMap::new(), Instant::now());
    loop {
        match source.next(start.elapsed()) {
            Next::Packet(packet) => {
                let parts = Parts::of(packet).context("a generated packet is neither TCP nor UDP")?;
                let socket = match sockets.entry(parts.source_port()) {
                    Entry::Occupied(known) => known.into_mut(),
                    Entry::Vacant(new) => new
                        .insert(open_flow(destination, parts.ip.traffic_class()).context(
                            "cannot open a socket for each flow; use fewer, or raise `ulimit -n`",
                        )?),
                };
                send_one(socket, parts.payload).with_context(|| format!("cannot send to {destination}"))?;
            }
            Next::Wait(until) => thread::sleep(until.saturating_sub(start.elapsed())),
            Next::Done(sent) => return Ok(sent),
        }
    }
}

fn open_flow(destination: SocketAddr, traffic_class: u8) -> io::Result<UdpSocket> {
    let socket = connect(destination)?;
    match destination {
        SocketAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4Tos, &traffic_class.into())?,
        SocketAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6TClass, &traffic_class.into())?,
    }
    Ok(socket)
}

/// A send may fail only to report an ICMP error about an earlier packet, so it gets a second try.
fn send_one(socket: &UdpSocket, payload: &[u8]) -> io::Result<()> {
    match socket.send(payload).or_else(|_| socket.send(payload)) {
        Err(error) if error.kind() != io::ErrorKind::ConnectionRefused => Err(error),
        _ => Ok(()),
    }
}

pub(super) fn spawn_receiver(socket: UdpSocket, current: Current) -> io::Result<()> {
    // Only root may go beyond `net.core.rmem_max`.
    setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER_LEN)
        .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &RECEIVE_BUFFER_LEN))?;
    let mut buffer = vec![0; u16::MAX.into()];
    thread::Builder::new().name("sink".into()).spawn(move || {
        loop {
            match socket.recv_from(&mut buffer) {
                Ok((len, from)) => current.arrived(from.ip(), Stamp::of_payload(&buffer[..len])),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => break eprintln!("warning: the sink can receive no more: {error}"),
            }
        }
    })?;
    Ok(())
}
