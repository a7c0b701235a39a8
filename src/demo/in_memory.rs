//! The demo's network on memory ports, which need no privileges.

use std::io;
use std::sync::Arc;

use anyhow::Result;
use slimwire_dataplane::{Dataplane, MemoryInterface, MemoryPort, Settings};

use super::plan::{BRANCH, HUB, LAN, MTU, Router, WAN};
use super::site::{Cable, Site};

pub(super) fn build() -> Result<[Site; 2]> {
    let (branch_wan, hub_wan) = MemoryPort::pair();
    Ok([site(&BRANCH, branch_wan)?, site(&HUB, hub_wan)?])
}

fn site(router: &Router, wan: MemoryPort) -> Result<Site> {
    let (lan, hosts) = MemoryPort::pair();
    let interface = |name: &str, addresses, port| MemoryInterface {
        name: name.to_owned(),
        addresses,
        routes: Vec::new(),
        mtu: MTU,
        queues: vec![port],
    };
    let interfaces = vec![
        interface(LAN, vec![router.lan.into(), router.lan_v6.into()], lan),
        interface(WAN, vec![router.wan.into()], wan),
    ];
    let dataplane = Dataplane::start_in_memory(&Settings::default(), interfaces)?;
    Ok(Site { dataplane: Arc::new(dataplane), lan: Box::new(hosts), namespace: None })
}

impl Cable for MemoryPort {
    fn send(&mut self, packet: &[u8]) {
        MemoryPort::send(self, packet);
    }

    fn receive(&mut self, each: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        while MemoryPort::receive(self, &mut *each) > 0 {}
        Ok(())
    }
}
