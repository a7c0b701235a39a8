//! slimwire on a router that has a firewall, NAT, routing daemons and stacked interfaces.

mod firewall;
mod frr;
mod hub;
mod interfaces;
mod ppp;
mod routing;

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use serde_json::Value;

use crate::lab::*;

const APPLY: &str = "ports = [\"lan0\", \"wan0\"]\nfirewall = \"apply\"";
const AUTO: &str = "ports = [\"lan0\", \"wan0\"]\nfirewall = \"auto\"";
const BYPASS: &str = "ports = [\"lan0\", \"wan0\"]";
const NO_PORTS: &str = "ports = []";
const FOLLOW_ROUTES: &str = "routes = \"kernel\"";

/// A config with these `[dataplane]` keys, and one trunk called `far`.
fn config(dataplane: &str, peer: &str, keys: &str) -> String {
    format!(
        "[dataplane]\n{dataplane}\n\n[links.far]\ntype = \"trunk\"\npeer = {peer:?}\n{WATCHFUL}\n{keys}\n"
    )
}

/// Starts both routers, each with the other's site as its `prefixes`.
fn start_with_prefixes(lab: &Lab, dataplane: &str) -> (Appliance, Appliance) {
    let config = |peer, site: [&str; 2]| config(dataplane, peer, &format!("prefixes = {site:?}"));
    lab.start(&config(WAN_B[0], SITE_B), &config(WAN_A[0], SITE_A))
}

fn get(appliance: &Appliance, route: &str) -> Value {
    serde_json::from_str(&appliance.request("GET", &format!("/api/v1/{route}"), "").unwrap().1).unwrap()
}

/// Runs a command of the binary with an appliance's config, and returns all that it printed.
fn command(router: &Namespace, appliance: &Appliance, arguments: &str) -> String {
    router.sh(&format!("SLIMWIRE_CONFIG={:?} {CURRENT_BINARY} {arguments} 2>&1", appliance.config_path()))
}

fn udp(host: &Namespace, address: &str, port: u16) -> UdpSocket {
    let socket = host.enter(|| UdpSocket::bind((address.parse::<IpAddr>().unwrap(), port)).unwrap());
    socket.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
    socket
}

/// The sender of the next datagram, if one comes soon.
fn sender(socket: &UdpSocket) -> Option<SocketAddr> {
    socket.recv_from(&mut [0; 2048]).ok().map(|(_, from)| from)
}
