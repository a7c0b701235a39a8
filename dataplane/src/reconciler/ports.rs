//! The ports: which NICs have our XDP program and AF_XDP sockets, and which interfaces those serve.

use std::io;
use std::os::fd::AsFd;

use foldhash::{HashMap, HashSet};

use crate::host::{Host, Interface, Kind};
use crate::port::bpf::xdp::{Attachment, Ingress, MAX_QUEUES, Program};
use crate::port::ethtool::{self, Feature};
use crate::port::xsk::{self, Handle, Xsk};
use crate::port::{Queue, VlanTags, interface_name};
use crate::settings::{Firewall, XdpMode};
use crate::{Error, PortStatus, Settings};

pub(super) struct Ports {
    /// Declared first, so that it leaves the NICs before their offloads are restored.
    pub(super) program: Program,
    mode: XdpMode,
    ports: Vec<Port>,
}

struct Port {
    name: String,
    state: State,
}

enum State {
    Absent,
    /// The kernel serves it, for this reason.
    Declined(String),
    /// It is on the same NIC as this other port, whose sockets it uses.
    Shares(usize),
    Bound(Binding),
}

/// Our program and sockets on one NIC.
struct Binding {
    device: u32,
    attachment: Attachment,
    sockets: Vec<Handle>,
    /// Whether the MTU allowed zero-copy when the sockets were opened.
    fits_zero_copy: bool,
    /// Why the mode is not the best.
    reason: Option<String>,
    offloads: DisabledOffloads,
}

/// The offloads that we have switched off. Dropping it switches them on again.
struct DisabledOffloads {
    device: u32,
    features: Vec<Feature>,
}

impl Ports {
    pub(super) fn new(program: Program, settings: &Settings) -> Self {
        let ports =
            settings.ports.iter().map(|name| Port { name: name.clone(), state: State::Absent }).collect();
        Self { program, mode: settings.xdp, ports }
    }

    /// Follows interfaces as they come, go and change. `assign` gets a port's queues whenever they change.
    pub(super) fn follow(
        &mut self,
        host: &Host,
        touched: &HashSet<u32>,
        mut assign: impl FnMut(usize, Vec<Queue>),
    ) -> Result<(), Error> {
        let devices: Vec<_> = self.ports.iter().map(|port| device_for(host, &port.name)).collect();
        for (number, (port, device)) in self.ports.iter_mut().zip(&devices).enumerate() {
            let State::Bound(binding) = &mut port.state else { continue };
            if device.as_ref().is_some_and(|it| it.as_ref() == Ok(&binding.device))
                && binding.holds(host, touched)
            {
                continue;
            }
            if device.as_ref().is_none_or(|it| it.as_ref().is_ok_and(|it| *it != binding.device)) {
                tracing::warn!("port {} is gone", port.name);
            }
            if let State::Bound(old) = std::mem::replace(&mut port.state, State::Absent) {
                self.program.detach(old.attachment);
                assign(number, Vec::new());
            }
        }
        let mut first_error = None;
        for (number, device) in devices.into_iter().enumerate() {
            let state = match device {
                _ if matches!(self.ports[number].state, State::Bound(_)) => continue,
                None => State::Absent,
                Some(Err(reason)) => State::Declined(reason),
                Some(Ok(device)) => match self.binding_on(device) {
                    Some((other, _)) => State::Shares(other),
                    None => self.bind(host, number, device, &mut assign).unwrap_or_else(|error| {
                        first_error.get_or_insert(error);
                        State::Absent
                    }),
                },
            };
            let before = self.describe(number);
            self.ports[number].state = state;
            let (mode, queues, reason) = self.describe(number);
            if (mode, &reason) != (before.0, &before.2) && mode != "absent" {
                let sockets =
                    if queues > 0 { format!(", need-wakeup, {queues} queue(s)") } else { String::new() };
                let reason = reason.map(|reason| format!("; {reason}")).unwrap_or_default();
                tracing::info!("port {}: {mode}{sockets}{reason}", self.ports[number].name);
            }
        }
        first_error.map_or(Ok(()), Err)
    }

    fn bind(
        &mut self,
        host: &Host,
        port: usize,
        device: u32,
        assign: &mut impl FnMut(usize, Vec<Queue>),
    ) -> Result<State, Error> {
        const IN_USE: &str = "another XDP program has it: stop its owner, which may be another slimwire";
        const BIND_FIXES: &[(i32, &str)] = &[
            (libc::EBUSY, "another AF_XDP program has the queue: stop it"),
            (libc::ENOBUFS, "grant CAP_IPC_LOCK, or raise the limit on locked memory"),
            (libc::EAFNOSUPPORT, "use a kernel with CONFIG_XDP_SOCKETS, or leave `ports` empty"),
        ];
        let Some(Interface { name, mtu, .. }) = host.interface(device) else { return Ok(State::Absent) };
        let mut offloads = DisabledOffloads { device, features: Vec::new() };
        if !offloads.stop_vlan_stripping(name) {
            return Ok(State::Declined(format!("{name} strips VLAN tags, and cannot be told not to")));
        }
        let fits_zero_copy = *mtu <= xsk::MAX_ZERO_COPY_MTU;
        let mut reason = None;
        let attachment = match self.mode {
            XdpMode::Generic => self.program.attach(device, false),
            _ => self.program.attach(device, true).or_else(|refusal| {
                reason = Some(native_refusal(&refusal, *mtu));
                self.program.attach(device, false)
            }),
        };
        let fixes = &[(libc::EBUSY, IN_USE), (libc::EEXIST, IN_USE)];
        let attachment = attachment.map_err(Error::from_os(format!("attach XDP to {name}"), fixes))?;
        let wants_zero_copy = attachment.native && self.mode == XdpMode::Auto;
        if wants_zero_copy && !fits_zero_copy {
            reason = Some(format!("zero-copy needs an MTU of at most {}", xsk::MAX_ZERO_COPY_MTU));
        }
        // Only now, since some drivers add queues when a program is attached.
        let opened = (0..ethtool::receive_queues(name).min(MAX_QUEUES as u32)).map(|queue| {
            let backlog = self.program.new_backlog(port, queue);
            let xsk = Xsk::open(name, queue, wants_zero_copy && fits_zero_copy, backlog)?;
            self.program.set_socket(port, queue, xsk.handle.as_fd()).map(|()| (xsk.queue, xsk.handle))
        });
        match opened.collect::<io::Result<(Vec<_>, Vec<_>)>>() {
            Ok((queues, sockets)) => {
                assign(port, queues);
                Ok(State::Bound(Binding { device, attachment, sockets, fits_zero_copy, reason, offloads }))
            }
            Err(error) => {
                self.program.detach(attachment);
                Err(Error::from_os(format!("open an AF_XDP socket on {name}"), BIND_FIXES)(error))
            }
        }
    }

    fn bindings(&self) -> impl Iterator<Item = (usize, &Binding)> {
        let ports = self.ports.iter().enumerate();
        ports.filter_map(
            |(number, port)| if let State::Bound(it) = &port.state { Some((number, it)) } else { None },
        )
    }

    fn binding_on(&self, device: u32) -> Option<(usize, &Binding)> {
        self.bindings().find(|(_, binding)| binding.device == device)
    }

    /// Whether one of these interfaces is a NIC that we are bound to.
    pub(super) fn is_on_any(&self, interfaces: &HashSet<u32>) -> bool {
        self.bindings().any(|(_, binding)| interfaces.contains(&binding.device))
    }

    /// How many ports the kernel serves, and how many there are.
    pub(super) fn declined(&self) -> (usize, usize) {
        (self.ports.iter().filter(|port| matches!(port.state, State::Declined(_))).count(), self.ports.len())
    }

    /// By port.
    pub(super) fn queue_counts(&self) -> impl Iterator<Item = usize> {
        self.ports.iter().map(|port| if let State::Bound(it) = &port.state { it.sockets.len() } else { 0 })
    }

    /// The interfaces that the sockets serve: the ports, and their VLANs.
    pub(super) fn ingresses(&self, host: &Host, firewall: Firewall, is_fast: bool) -> Vec<Ingress> {
        let bindings: HashMap<_, _> =
            self.bindings().map(|(port, it)| (it.device, (port, it.sockets.len()))).collect();
        let is_listed = |index| {
            host.interface(index).is_some_and(|it| self.ports.iter().any(|port| port.name == it.name))
        };
        // Rules are bypassed only on the interfaces that the operator has listed.
        let serves_vlans = firewall != Firewall::Bypass || host.firewall_chain.is_none();
        let ingress = |(&index, interface): (&u32, &std::sync::Arc<Interface>)| {
            let (stack, tags) = vlan_stack(host, index)?;
            let device = *stack.last()?;
            let &(port, queues) = bindings.get(&device)?;
            let is_wanted = is_listed(index) || serves_vlans && stack.iter().any(|&lower| is_listed(lower));
            let has_master = stack.iter().any(|&it| host.interface(it).is_none_or(|it| it.master.is_some()));
            let takes_plain = is_fast && (firewall == Firewall::Bypass || !interface.has_strict_rp_filter);
            let ingress =
                Ingress { device, tags, interface: index, mac: interface.mac?, port, queues, takes_plain };
            (is_wanted && !has_master && interface.is_up).then_some(ingress)
        };
        host.interfaces.iter().filter_map(ingress).collect()
    }

    /// A port's mode, its number of sockets, and why the mode is not the best.
    fn describe(&self, number: usize) -> (&'static str, usize, Option<String>) {
        match &self.ports[number].state {
            State::Absent => ("absent", 0, None),
            State::Declined(reason) => ("kernel path", 0, Some(reason.clone())),
            State::Shares(other) => (
                self.describe(*other).0,
                0,
                Some(format!("it uses the queues of {}", self.ports[*other].name)),
            ),
            State::Bound(binding) => {
                let mode = match (binding.attachment.native, binding.sockets.iter().all(Handle::is_zero_copy))
                {
                    (true, true) => "native XDP, zero-copy",
                    (true, false) => "native XDP, copy mode",
                    (false, _) => "generic XDP, copy mode",
                };
                (mode, binding.sockets.len(), binding.reason.clone())
            }
        }
    }

    /// Without the frame counts, which workers keep.
    pub(super) fn statuses(&self) -> Vec<PortStatus> {
        let status = |(number, port): (usize, &Port)| {
            let (mode, queues, reason) = self.describe(number);
            let mut status =
                PortStatus { name: port.name.clone(), mode, queues, reason, ..PortStatus::default() };
            if let State::Bound(binding) = &port.state {
                for (name, count) in binding.sockets.iter().flat_map(Handle::drops) {
                    *status.kernel_drops.entry(name).or_default() += count;
                }
            }
            status
        };
        self.ports.iter().enumerate().map(status).collect()
    }
}

impl Binding {
    /// Whether it still suits its NIC, whose MTU or offloads may have changed.
    fn holds(&mut self, host: &Host, touched: &HashSet<u32>) -> bool {
        let Some(device) = host.interface(self.device) else { return false };
        let is_zero_copy = self.sockets.iter().any(Handle::is_zero_copy);
        let suits_mtu = match device.mtu <= xsk::MAX_ZERO_COPY_MTU {
            true => self.fits_zero_copy || self.reason.is_none(),
            false => !is_zero_copy,
        };
        suits_mtu && (!touched.contains(&self.device) || self.offloads.stop_vlan_stripping(&device.name))
    }
}

impl DisabledOffloads {
    /// XDP would take a frame whose tag was stripped for an untagged one. Returns whether tags now stay in the frame.
    fn stop_vlan_stripping(&mut self, name: &str) -> bool {
        // It fails only if the interface has gone, and an event then follows.
        let stripping = || ethtool::vlan_stripping(name).unwrap_or_default();
        let features = stripping();
        if features.is_empty() {
            return true;
        }
        let _ = ethtool::set_features(name, &features, false);
        self.features.retain(|known| !features.contains(known));
        self.features.extend(features);
        stripping().is_empty()
    }
}

impl Drop for DisabledOffloads {
    fn drop(&mut self) {
        if let Some(name) = interface_name(self.device)
            && !self.features.is_empty()
        {
            let _ = ethtool::set_features(&name, &self.features, true);
        }
    }
}

fn native_refusal(error: &io::Error, mtu: usize) -> String {
    match error.raw_os_error() {
        Some(libc::EOPNOTSUPP) if mtu <= 1500 => "its driver has no native XDP".into(),
        _ => format!("its driver refused native XDP at an MTU of {mtu}: {error}"),
    }
}

/// An interface and those beneath it, down to one that is no VLAN, and the tags that its frames have there.
fn vlan_stack(host: &Host, index: u32) -> Option<(Vec<u32>, VlanTags)> {
    let (mut stack, mut tags) = (vec![index], VlanTags::default());
    while let Kind::Vlan { parent, tag } = host.interface(*stack.last()?)?.kind {
        tags = tags.inside(tag)?;
        stack.push(parent);
    }
    Some((stack, tags))
}

/// The NIC on which XDP can serve a port, or why there is none. `None` if the port is absent.
pub(crate) fn device_for(host: &Host, port: &str) -> Option<Result<u32, String>> {
    let (index, _) = host.interface_named(port)?;
    let Some((stack, _)) = vlan_stack(host, index) else {
        return Some(Err("it has more than two VLAN tags".into()));
    };
    let (device, lowest) = stack.last().and_then(|&it| Some((it, host.interface(it)?)))?;
    let subject = if device == index { "it".into() } else { format!("{}, beneath it,", lowest.name) };
    let master = stack.iter().find_map(|&it| host.interface(host.interface(it)?.master?));
    let has_vlans = || {
        host.interfaces.values().any(|it| matches!(it.kind, Kind::Vlan { parent, .. } if parent == device))
    };
    Some(match (&lowest.kind, master) {
        // XDP would run after the NICs beneath had merged TCP segments.
        (Kind::Other(kind), _) => {
            Err(format!("{subject} is a {kind}, and XDP serves only NICs and their VLANs"))
        }
        (_, Some(master)) => Err(format!("it belongs to {}", master.name)),
        (Kind::Veth, _) if has_vlans() => {
            Err(format!("{subject} is a veth with VLANs, whose tags XDP may not see"))
        }
        _ => Ok(device),
    })
}
