//! Our hold on the kernel: the XDP program, the ports and the routes. Dropping it gives them all back.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use crate::host::mirror::{self, Change, News};
use crate::host::netlink::Netlink;
use crate::host::own_routes::{OwnRoutes, RouteSet};
use crate::host::route_edits::SoleRoutes;
use crate::host::{Host, Interface};
use crate::port::xdp::{Attachment, MAX_QUEUES, Program};
use crate::port::xsk::{self, Xsk};
use crate::port::{Mac, Queue, ethtool};
use crate::routing::{PortInfo, Tables, steering};
use crate::{Error, PortStatus};

const MIN_TUN_MTU: usize = 1500;

pub(crate) struct Kernel {
    netlink: Netlink,
    own_routes: OwnRoutes,
    sole_routes: SoleRoutes,
    program: Program,
    ports: Vec<Port>,
}

struct Port {
    name: String,
    binding: Option<Binding>,
}

/// A port's hold on the interface that has its name now.
struct Binding {
    interface: u32,
    /// What the XDP program has been told.
    mac: Option<Mac>,
    attachment: Attachment,
    sockets: Vec<OwnedFd>,
    mode: &'static str,
}

impl Kernel {
    pub(crate) fn new(ports: &[String], tun: u32) -> Result<Self, Error> {
        let mut netlink = Netlink::open().map_err(Error::from_os("open a netlink socket", &[]))?;
        let own_routes =
            OwnRoutes::new(&mut netlink, tun).map_err(Error::from_os("set up the slow path", &[]))?;
        let program = Program::load().map_err(Error::from_os("load the XDP program", &[]))?;
        let ports = ports.iter().map(|name| Port { name: name.clone(), binding: None }).collect();
        Ok(Self { netlink, own_routes, sole_routes: SoleRoutes::default(), program, ports })
    }

    /// Brings `host` up to date, and says how much of it has changed.
    pub(super) fn read(&mut self, host: &mut Host, news: &News) -> Result<Change, Error> {
        self.try_read(host, news).map_err(Error::from_os("read the kernel's routes and neighbours", &[]))
    }

    fn try_read(&mut self, host: &mut Host, news: &News) -> io::Result<Change> {
        if news.change < Change::Everything
            && let Some(has_edited) = self.sole_routes.edit(&mut host.routes, &self.own_routes, &news.routes)
        {
            if news.change == Change::Neighbours {
                mirror::read_neighbours(&mut self.netlink, host)?;
            }
            return Ok(if has_edited { Change::Everything } else { news.change });
        }
        tracing::debug!("listing the kernel's tables");
        (*host, self.sole_routes) = mirror::read_host(&mut self.netlink, &mut self.own_routes)?;
        Ok(Change::Everything)
    }

    pub(super) fn confirm_neighbours(&mut self, host: &Host) {
        mirror::confirm_neighbours(&mut self.netlink, host);
    }

    /// Follows interfaces as they come, go and change. `deal` gets a port's queues whenever they are new.
    pub(super) fn follow_ports(
        &mut self,
        host: &Host,
        mut deal: impl FnMut(usize, Vec<Queue>),
    ) -> Result<(), Error> {
        let mut outcome = Ok(());
        for (number, port) in self.ports.iter_mut().enumerate() {
            let interface = host.interface_named(&port.name);
            if let Some(old) =
                port.binding.take_if(|old| Some(old.interface) != interface.map(|(index, _)| index))
            {
                tracing::warn!("port {} is gone", port.name);
                self.program.detach(old.attachment);
                deal(number, Vec::new());
            }
            if let Some((index, interface)) = interface {
                outcome = outcome.and(port.follow(&mut self.program, number, index, interface, &mut deal));
            }
        }
        // Whatever a port receives must fit through the slow path.
        let mtus = self.ports.iter().filter_map(|port| Some(host.interface_named(&port.name)?.1.mtu));
        let mtu = mtus.fold(MIN_TUN_MTU, usize::max);
        // Also after someone else has changed it, as a restart of the network's manager may.
        if host.interfaces.get(&self.own_routes.interface()).is_some_and(|tun| !tun.is_up || tun.mtu < mtu) {
            self.own_routes
                .bring_up(&mut self.netlink, mtu)
                .map_err(Error::from_os("bring up the slow path", &[]))?;
        }
        outcome
    }

    pub(super) fn port_infos(&self) -> impl Iterator<Item = PortInfo> {
        let info =
            |binding: &Binding| PortInfo { interface: binding.interface, queues: binding.sockets.len() };
        self.ports.iter().map(move |port| port.binding.as_ref().map(info).unwrap_or_default())
    }

    /// Without the frame counts, which workers keep.
    pub(super) fn port_statuses(&self) -> Vec<PortStatus> {
        let status = |port: &Port| {
            let mut status = PortStatus { name: port.name.clone(), mode: "absent", ..PortStatus::default() };
            if let Some(binding) = &port.binding {
                (status.mode, status.queues) = (binding.mode, binding.sockets.len());
                for (name, count) in binding.sockets.iter().flat_map(xsk::statistics) {
                    *status.kernel_drops.entry(name).or_default() += count;
                }
            }
            status
        };
        self.ports.iter().map(status).collect()
    }

    /// Makes the XDP program and the kernel's routes agree with `tables`.
    pub(super) fn steer(&mut self, tables: &Tables) -> Result<(), Error> {
        let routes = self.own_routes.replace(&mut self.netlink, &steering::routes(tables));
        let maps = self.program.set_destinations(&steering::destinations(tables));
        maps.and_then(|()| self.program.set_claims(steering::claims(tables)))
            .map_err(Error::from_os("update the XDP program's maps", &[]))?;
        routes.map_err(Error::from_os("route a prefix to the slow path", &[]))
    }
}

impl Drop for Kernel {
    fn drop(&mut self) {
        // They would go with the device, but a stalled worker may hold that open.
        let _ = self.own_routes.replace(&mut self.netlink, &RouteSet::default());
    }
}

impl Port {
    fn follow(
        &mut self,
        program: &mut Program,
        number: usize,
        index: u32,
        interface: &Interface,
        deal: &mut impl FnMut(usize, Vec<Queue>),
    ) -> Result<(), Error> {
        let mac = interface.mac.unwrap_or_default();
        let binding = match &mut self.binding {
            Some(binding) if binding.mac == Some(mac) => return Ok(()),
            Some(binding) => binding,
            None => {
                let (binding, queues) = Binding::new(program, &self.name, index)?;
                tracing::info!(
                    "port {}: {}, need-wakeup, {} queue(s)",
                    self.name,
                    binding.mode,
                    queues.len()
                );
                deal(number, queues);
                self.binding.insert(binding)
            }
        };
        let sockets: Vec<_> = binding.sockets.iter().map(AsFd::as_fd).collect();
        program
            .serve(number, index, mac, &sockets)
            .map_err(Error::from_os(format!("redirect {}", self.name), &[]))?;
        binding.mac = Some(mac);
        Ok(())
    }
}

impl Binding {
    fn new(program: &mut Program, name: &str, interface: u32) -> Result<(Self, Vec<Queue>), Error> {
        const TAKEN: &str = "another XDP program has it: stop its owner, which may be another slimwire";
        const BIND_CURES: &[(i32, &str)] = &[
            (libc::EBUSY, "another AF_XDP program has the queue: stop it"),
            (libc::ENOBUFS, "grant CAP_IPC_LOCK, or raise the limit on locked memory"),
            (libc::EAFNOSUPPORT, "use a kernel with CONFIG_XDP_SOCKETS"),
        ];
        let attach_cures = &[(libc::EBUSY, TAKEN), (libc::EEXIST, TAKEN)];
        let attachment = program
            .attach(interface)
            .map_err(Error::from_os(format!("attach XDP to {name}"), attach_cures))?;
        // Only now, since some drivers add queues when a program is attached.
        let queues = 0..ethtool::receive_queues(name).min(MAX_QUEUES as u32);
        let xsks = match queues
            .map(|queue| Xsk::open(name, queue, attachment.native))
            .collect::<Result<Vec<_>, _>>()
        {
            Ok(xsks) => xsks,
            Err(error) => {
                program.detach(attachment);
                return Err(Error::from_os(format!("open an AF_XDP socket on {name}"), BIND_CURES)(error));
            }
        };
        let mode = match (attachment.native, xsks.iter().all(|xsk| xsk.zero_copy)) {
            (true, true) => "native XDP, zero-copy",
            (true, false) => "native XDP, copy mode",
            (false, _) => "generic XDP, copy mode",
        };
        let (queues, sockets) = xsks.into_iter().map(|xsk| (xsk.queue, xsk.socket)).unzip();
        Ok((Self { interface, mac: None, attachment, sockets, mode }, queues))
    }
}
