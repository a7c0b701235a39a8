//! The network devices that we create: the slow path's TUN device, the kernel path's TAP device, and links' own
//! interfaces.

use std::fs::File;
use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;

use foldhash::HashMap;
use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::address::{AddressAttribute, AddressMessage, AddressScope};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use nix::net::if_::if_nametoindex;

use crate::host::netlink::Netlink;
use crate::host::{Host, sysctl};
use crate::port::kernel_path::{LinkInterface, Readers, Tap};
use crate::port::{interface_name, tun};
use crate::routing::Tables;
use crate::{Error, Settings};

/// Any `rp_filter` drops what comes from an interface without an address. Routing daemons ignore a loopback one.
const SLOW_PATH_ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 8);
const DEFAULT_MTU: usize = 1500;
/// The most that a TAP device allows.
const TAP_MTU: usize = 65_521;
const QUEUE_LEN: u32 = 2048;

pub(super) struct Devices {
    netlink: Netlink,
    pub(super) slow_path: u32,
    /// A value that we have tried and failed to give the slow path's `rp_filter`.
    refused_rp_filter: Option<u8>,
    workers: usize,
    readers: Arc<Readers>,
    tap_name: String,
    pub(super) tap: Option<Arc<Tap>>,
    /// By name.
    interfaces: HashMap<String, OwnInterface>,
}

struct OwnInterface {
    device: Arc<LinkInterface>,
    /// The slot under which a worker reads it, and whether it has a carrier.
    state: Option<(u32, bool)>,
}

/// Makes the slow path's device, and returns it with its index.
pub(crate) fn create_slow_path(name: &str) -> Result<(File, u32), Error> {
    const FIXES: &[(i32, &str)] =
        &[(libc::EBUSY, "stop the slimwire that is running, or give this one another `tun`")];
    let create = || {
        let (device, index) = (tun::create(name)?, if_nametoindex(name)?);
        // The ICMP errors of links come from our own addresses.
        tun::set_sysctl(name, "ipv4", "accept_local", "1");
        tun::set_sysctl(name, "ipv4", "send_redirects", "0");
        // No link-local address, and so no neighbour discovery.
        tun::set_sysctl(name, "ipv6", "addr_gen_mode", "1");
        let mut message = AddressMessage::default();
        let header = &mut message.header;
        (header.family, header.index, header.prefix_len) = (AddressFamily::Inet, index, 32);
        header.scope = AddressScope::Host;
        message.attributes.push(AddressAttribute::Local(SLOW_PATH_ADDRESS.into()));
        Netlink::open()?.change(&Message::NewAddress(message), NLM_F_CREATE).map(|()| (device, index))
    };
    create().map_err(Error::from_os(format!("create the device {name}"), FIXES))
}

impl Devices {
    pub(super) fn new(settings: &Settings, slow_path: u32, workers: usize) -> io::Result<Self> {
        Ok(Self {
            netlink: Netlink::open()?,
            slow_path,
            refused_rp_filter: None,
            workers,
            readers: Readers::new(workers)?.into(),
            tap_name: settings.tap(),
            tap: None,
            interfaces: HashMap::default(),
        })
    }

    /// `None` while workers have nothing to read.
    pub(super) fn readers(&self) -> Option<Arc<Readers>> {
        (self.tap.is_some() || !self.interfaces.is_empty()).then(|| self.readers.clone())
    }

    pub(super) fn interface(&self, name: &str) -> Option<Arc<LinkInterface>> {
        self.interfaces.get(name).map(|it| it.device.clone())
    }

    /// Keeps the slow path usable, also after someone else has changed it, as a network manager may.
    pub(super) fn maintain_slow_path(&mut self, host: &Host, ports: &[String]) -> Result<(), Error> {
        let Some(device) = host.interface(self.slow_path) else { return Ok(()) };
        // The kernel takes the higher of this and `all`. It must accept whatever has passed a link's own check of
        // sources, so this is off if possible, and otherwise loose.
        let wanted = if sysctl("ipv4/conf/all/rp_filter") == Some(0) { 0 } else { 2 };
        let is_set = || sysctl(&format!("ipv4/conf/{}/rp_filter", device.name)) == Some(wanted);
        if !is_set() && self.refused_rp_filter != Some(wanted) {
            tun::set_sysctl(&device.name, "ipv4", "rp_filter", &wanted.to_string());
            self.refused_rp_filter = (!is_set()).then_some(wanted);
        }
        // Whatever a port receives must fit through it.
        let mtu = ports
            .iter()
            .filter_map(|port| Some(host.interface_named(port)?.1.mtu))
            .fold(DEFAULT_MTU, usize::max);
        if !device.is_up || device.mtu < mtu {
            bring_up(&mut self.netlink, self.slow_path, mtu)
                .map_err(Error::from_os("bring up the slow path", &[]))?;
        }
        Ok(())
    }

    /// Makes the TAP device if it is missing, and sets it up if it is down.
    pub(super) fn maintain_tap(&mut self, host: &Host) -> Result<(), Error> {
        const FIXES: &[(i32, &str)] =
            &[(libc::EBUSY, "that name is taken: give `tun` another, since it is made from that")];
        if let Some(gone) = self.tap.take_if(|tap| interface_name(tap.index).is_none()) {
            gone.queues.iter().for_each(|queue| self.readers.remove(queue));
        }
        let name = self.tap_name.as_str();
        let mut maintain = || match &self.tap {
            Some(tap) if host.interface(tap.index).is_none_or(|it| it.is_up) => Ok(()),
            Some(tap) => bring_up(&mut self.netlink, tap.index, TAP_MTU),
            None => {
                let tap = Tap { queues: tun::create_tap(name, self.workers)?, index: if_nametoindex(name)? };
                tun::set_sysctl(name, "ipv6", "disable_ipv6", "1");
                bring_up(&mut self.netlink, tap.index, TAP_MTU)?;
                self.readers.add_tap(&tap).map(|()| self.tap = Some(tap.into()))
            }
        };
        maintain().map_err(Error::from_os(format!("create the device {name}"), FIXES))
    }

    /// Makes those of the named interfaces that are missing: all of them, or none.
    pub(super) fn create_interfaces<'a>(
        &mut self,
        names: impl Iterator<Item = &'a str>,
    ) -> Result<(), Error> {
        let mut created = Vec::new();
        for name in names {
            match self.interfaces.get(name) {
                Some(known) if interface_name(known.device.index).is_some() => continue,
                Some(deleted) => self.readers.remove(&deleted.device.file),
                None => {}
            }
            let mut create = || {
                let device = LinkInterface { file: tun::create(name)?, index: if_nametoindex(name)? };
                tun::set_carrier(&device.file, false)?;
                tun::set_sysctl(name, "ipv4", "accept_local", "1");
                bring_up(&mut self.netlink, device.index, DEFAULT_MTU).map(|()| device)
            };
            let device = create().map_err(|cause| match cause.raw_os_error() {
                Some(libc::EBUSY) => Error::InterfaceTaken(name.into()),
                _ => Error::from_os(format!("create the interface {name}"), &[])(cause),
            })?;
            created.push((name.to_owned(), OwnInterface { device: device.into(), state: None }));
        }
        self.interfaces.extend(created);
        Ok(())
    }

    /// Has workers read links' interfaces, makes each carrier follow its link, and deletes the interfaces of no link.
    pub(super) fn follow_links(&mut self, tables: &Tables) -> Result<(), Error> {
        let slots = tables.links.iter().filter_map(|link| Some((link.spec.interface.as_deref()?, link.slot)));
        let slots: HashMap<_, _> = slots.collect();
        for (_, unused) in self.interfaces.extract_if(|name, _| !slots.contains_key(name.as_str())) {
            self.readers.remove(&unused.device.file);
            delete(&mut self.netlink, unused.device.index);
        }
        for (name, OwnInterface { device, state }) in &mut self.interfaces {
            let slot = slots[name.as_str()];
            let wanted = (slot, tables.up[slot as usize]);
            if *state != Some(wanted) {
                self.readers.remove(&device.file);
                let set = self
                    .readers
                    .add_interface(slot, device)
                    .and_then(|()| tun::set_carrier(&device.file, wanted.1));
                set.map_err(Error::from_os(format!("set the carrier of {name}"), &[]))?;
                *state = Some(wanted);
            }
        }
        Ok(())
    }

    /// How many packets the kernel has dropped because a queue of the TUN or TAP device was full.
    pub(super) fn queue_drops(&self) -> u64 {
        let dropped = |link: LinkMessage| {
            link.attributes
                .iter()
                .find_map(|it| if let LinkAttribute::Stats64(it) = it { Some(it.tx_dropped) } else { None })
        };
        let Ok(mut netlink) = Netlink::open() else { return 0 };
        let devices = self.tap.iter().map(|tap| tap.index).chain([self.slow_path]);
        devices.filter_map(|index| dropped(netlink.link(index).ok()?)).sum()
    }
}

impl Drop for Devices {
    fn drop(&mut self) {
        // They would go with their descriptors, but a stalled worker may hold those.
        let indexes =
            self.interfaces.values().map(|it| it.device.index).chain(self.tap.iter().map(|tap| tap.index));
        indexes.for_each(|index| delete(&mut self.netlink, index));
    }
}

fn bring_up(netlink: &mut Netlink, index: u32, mtu: usize) -> io::Result<()> {
    let mut message = LinkMessage::default();
    let flags = LinkFlags::Up | LinkFlags::Noarp;
    (message.header.index, message.header.flags, message.header.change_mask) = (index, flags, flags);
    message.attributes = vec![LinkAttribute::Mtu(mtu as u32), LinkAttribute::TxQueueLen(QUEUE_LEN)];
    netlink.change(&Message::SetLink(message), 0)
}

fn delete(netlink: &mut Netlink, index: u32) {
    let mut message = LinkMessage::default();
    message.header.index = index;
    // It fails only if someone else has deleted it.
    let _ = netlink.change(&Message::DelLink(message), 0);
}
