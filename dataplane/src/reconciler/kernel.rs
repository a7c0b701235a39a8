//! All that we attach to the kernel: BPF programs, sockets, devices and routes. Dropping it removes them.

use std::io;
use std::net::IpAddr;

use foldhash::HashSet;

use super::devices::Devices;
use super::endpoints::Endpoints;
use super::guard_table::GuardTable;
use super::ports::Ports;
use crate::host::Host;
use crate::host::mirror::{Changes, Mirror};
use crate::host::own_routes::RouteSet;
use crate::port::Queue;
use crate::port::bpf::Heartbeat;
use crate::port::bpf::tc::{self, Role};
use crate::port::bpf::xdp::{self, Ingress};
use crate::routing::{Attachment, FastInterface, PortInfo, RunningLink, Tables, steering};
use crate::scope::Scope;
use crate::settings::Firewall;
use crate::{Error, LinkSpec, PortStatus, RouterStatus, Settings};

pub(crate) struct Kernel {
    settings: Settings,
    pub(super) mirror: Mirror,
    /// This alone stays behind.
    pub(super) guard_table: GuardTable,
    pub(super) endpoints: Endpoints,
    /// `None` without ports.
    ports: Option<Ports>,
    /// Or why this kernel cannot load them.
    pub(super) tc: Result<tc::Programs, String>,
    devices: Devices,
    ingresses: Vec<Ingress>,
    /// Which path packets take, and why.
    path: RouterStatus,
    /// The neighbours through which hooked links are reached.
    gateways: HashSet<(u32, IpAddr)>,
    /// The interfaces on which links have hooks.
    hooked: HashSet<u32>,
}

impl Kernel {
    /// `slow_path` is the index of the TUN device. The programs take no packet until their heartbeats begin.
    pub(crate) fn new(
        settings: &Settings,
        slow_path: u32,
        workers: usize,
    ) -> Result<(Self, Vec<Heartbeat>), Error> {
        const NO_XDP: &[(i32, &str)] =
            &[(libc::EINVAL, "use a kernel with CONFIG_XDP_SOCKETS, or leave `ports` empty")];
        let mut heartbeats = Vec::new();
        let xdp = (!settings.ports.is_empty()).then(xdp::Program::load).transpose();
        let ports =
            xdp.map_err(Error::from_os("load the XDP program", NO_XDP))?.map(|(program, heartbeat)| {
                heartbeats.push(heartbeat);
                Ports::new(program, settings)
            });
        let tc = tc::Programs::load().and_then(|(mut programs, heartbeat)| {
            programs.attach(slow_path, Role::SlowPath)?;
            heartbeats.push(heartbeat);
            Ok(programs)
        });
        if let Err(cause) = &tc {
            if settings.firewall != Firewall::Bypass {
                return Err(Error::NoKernelPath(cause.to_string()));
            }
            tracing::warn!(
                "this kernel cannot run tc programs ({cause}), so a stopped process will not fail open"
            );
        }
        let kernel = Self {
            settings: settings.clone(),
            guard_table: GuardTable::new(settings),
            endpoints: Endpoints::load(settings),
            mirror: Mirror::new(slow_path).map_err(Error::from_os("open a netlink socket", &[]))?,
            ports,
            tc: tc.map_err(|cause| cause.to_string()),
            devices: Devices::new(settings, slow_path, workers)
                .map_err(Error::from_os("create an epoll set", &[]))?,
            ingresses: Vec::new(),
            path: RouterStatus::default(),
            gateways: HashSet::default(),
            hooked: HashSet::default(),
        };
        Ok((kernel, heartbeats))
    }

    /// Makes the devices that `links` need. If that fails, the host is unchanged.
    pub(super) fn prepare(&mut self, host: &Host, links: &[&LinkSpec]) -> Result<(), Error> {
        let needs_hooks = links.iter().any(|link| link.follows_routes && link.interface.is_none());
        if needs_hooks && let Err(cause) = &self.tc {
            return Err(Error::NoKernelPath(cause.clone()));
        }
        self.devices.create_interfaces(links.iter().filter_map(|link| link.interface.as_deref()))?;
        if needs_hooks { self.devices.maintain_tap(host) } else { Ok(()) }
    }

    /// Whether more must be done about `changes` than to send workers the new routes and neighbours.
    pub(super) fn is_affected(&self, tables: &Tables, changes: &Changes) -> bool {
        changes.general
            || self.ports.as_ref().is_some_and(|ports| ports.is_on_any(&changes.touched))
            || changes.neighbours.iter().any(|neighbour| self.gateways.contains(neighbour))
            || changes.routes.iter().any(|&prefix| steering::depends_on(tables, prefix))
    }

    /// Follows the host's interfaces and rules, and records the result in `tables`. It goes on past a failure.
    pub(super) fn follow_host(
        &mut self,
        tables: &mut Tables,
        touched: &HashSet<u32>,
        assign: impl FnMut(usize, Vec<Queue>),
    ) -> Result<(), Error> {
        let host = &tables.host;
        let mut outcome = self.ports.as_mut().map_or(Ok(()), |ports| ports.follow(host, touched, assign));
        self.choose_path(host);
        outcome = outcome.and(self.devices.maintain_slow_path(host, &self.settings.ports));
        if self.devices.tap.is_some() || self.hooks_every_link() {
            outcome = outcome.and(self.devices.maintain_tap(host));
        }
        let names = tables.links.iter().filter_map(|link| link.spec.interface.as_deref());
        outcome = outcome.and(self.devices.create_interfaces(names));

        let ports = self.ports.iter();
        let is_fast = self.path.kernel_path.is_none();
        self.ingresses =
            ports.clone().flat_map(|it| it.ingresses(host, self.settings.firewall, is_fast)).collect();
        let fast = |it: &Ingress| (it.interface, FastInterface { port: it.port as u8, tags: it.tags });
        tables.fast_interfaces = std::sync::Arc::new(self.ingresses.iter().map(fast).collect());
        tables.ports = ports.flat_map(Ports::queue_counts).map(|queues| PortInfo { queues }).collect();
        outcome
    }

    fn choose_path(&mut self, host: &Host) {
        let (declined, ports) = self.ports.as_ref().map_or((0, 0), Ports::declined);
        let kernel_path = match (self.settings.firewall, &host.firewall_chain) {
            (Firewall::Apply, _) => Some("`firewall` is \"apply\"".into()),
            (Firewall::Auto, Some(chain)) => Some(format!("forwarded packets meet the {chain}")),
            _ if host.has_policy_rules => Some("the host has policy routing rules".into()),
            _ if ports == 0 => Some("`ports` is empty".into()),
            _ if declined == ports => Some("no port can use XDP".into()),
            _ => None,
        };
        let bypassed_firewall =
            host.firewall_chain.as_deref().filter(|_| kernel_path.is_none()).map(String::from);
        match (&self.path.kernel_path, &kernel_path) {
            (old, Some(reason)) if *old != kernel_path => {
                tracing::info!("links take the kernel path: {reason}")
            }
            (Some(_), None) => tracing::info!("links take the fast path"),
            _ => {}
        }
        if let (None, Some(chain)) = (&self.path.bypassed_firewall, &bypassed_firewall) {
            tracing::warn!("{}", RouterStatus::bypass_warning(chain));
        }
        self.path = RouterStatus { kernel_path, bypassed_firewall, ..RouterStatus::default() };
    }

    /// With a hook, the firewall sees a link's packets on the interfaces that its rules name.
    fn hooks_every_link(&self) -> bool {
        let has_declined_port = self.ports.as_ref().is_some_and(|ports| ports.declined().0 > 0);
        let is_wanted = self.settings.firewall != Firewall::Bypass
            || self.path.kernel_path.is_some()
            || has_declined_port;
        is_wanted && self.tc.is_ok()
    }

    /// Decides how each link in the scope is attached. Those for which `awaits_routes` holds may not deliver yet.
    pub(super) fn attach_links(
        &mut self,
        tables: &mut Tables,
        scope: &Scope,
        awaits_routes: impl Fn(&Tables, &RunningLink) -> bool,
    ) {
        let hooks_every_link = self.hooks_every_link();
        let attachment = |link: &RunningLink| {
            let interface = link.spec.interface.as_deref().and_then(|name| self.devices.interface(name));
            let is_hooked = self.devices.tap.is_some()
                && interface.is_none()
                && (hooks_every_link || link.spec.follows_routes);
            Attachment {
                is_fast: self.path.kernel_path.is_none() && interface.is_none(),
                awaits_routes: awaits_routes(tables, link),
                hook: is_hooked.then(|| tables.hook_for(link)).flatten(),
                interface,
            }
        };
        let attachments = (0..).zip(tables.links.slots()).map(|(slot, link)| match scope.has_slot(slot) {
            true => link.as_deref().map_or(Attachment::FAST, attachment),
            false => tables.attachment(slot).clone(),
        });
        tables.attachments = attachments.collect();
        tables.gateways = tables.find_gateways(scope).into();
        (tables.tap, tables.readers) = (self.devices.tap.clone(), self.devices.readers());
        // A gateway that stays for too long only makes us look at its events.
        if matches!(scope, Scope::Everything) {
            self.gateways.clear();
        }
        let hops = tables.links.changed(scope).into_iter().flat_map(|link| tables.hops_of(link));
        self.gateways.extend(hops.filter_map(|(hop, _)| Some((hop.interface, hop.gateway?))));
    }

    /// Makes the BPF programs, the carriers and our routes agree with `tables`. It goes on past a failure.
    pub(super) fn steer(&mut self, tables: &Tables, scope: &Scope) -> Result<(), Error> {
        // The subnets of hooked interfaces are among the destinations.
        let hooked_before = std::mem::replace(&mut self.hooked, steering::hooked_interfaces(tables));
        let scope = if hooked_before == self.hooked { scope } else { &Scope::Everything };
        let routes = steering::routes(tables, scope, self.devices.slow_path);
        let maps = self
            .set_maps(tables, scope, &routes)
            .map_err(Error::from_os("update the BPF programs' maps", &[]));
        let hooks = self.attach_hooks(tables).map_err(Error::from_os("attach a tc program", &[]));
        let carriers = self.devices.follow_links(tables);
        let routes = self.mirror.own_routes.replace(&mut self.mirror.netlink, scope, &routes);
        maps.and(hooks)
            .and(carriers)
            .and(routes.map_err(Error::from_os("add a route for a link's prefix", &[])))
    }

    fn set_maps(&mut self, tables: &Tables, scope: &Scope, routes: &RouteSet) -> io::Result<()> {
        let destinations = steering::destinations(tables, scope);
        let (slow_path, tap) = (self.devices.slow_path, tables.tap.as_ref().map(|tap| tap.index));
        if let Ok(tc) = &mut self.tc {
            tc.steering.set_devices(slow_path, tap)?;
            tc.set_hooks(
                (0..).zip(tables.attachments.iter()).filter_map(|(slot, it)| Some((slot, it.hook?))),
            )?;
            tc.set_fallbacks(scope, steering::fallbacks(tables, scope, routes).into_iter())?;
            tc.steering.set_links(scope, &destinations, &tables.gateways)?;
        }
        if let Some(Ports { program, .. }) = &mut self.ports {
            program.steering.set_devices(slow_path, tap)?;
            program.set_interfaces(self.ingresses.iter().copied())?;
            program.set_protected(tables.host.protected.keys())?;
            program.steering.set_links(scope, &destinations, &tables.gateways)?;
            if scope.changes_claims() {
                program.set_claims(steering::claims(tables))?;
            }
        }
        Ok(())
    }

    fn attach_hooks(&mut self, tables: &Tables) -> io::Result<()> {
        let Ok(tc) = &mut self.tc else { return Ok(()) };
        let role = |interface| match tables.host.interface(interface)?.mac {
            Some(_) => Some((interface, Role::EthernetWan)),
            None => Some((interface, Role::IpWan)),
        };
        let wans = self.hooked.iter().filter_map(|&interface| role(interface));
        let own = tables
            .tap
            .iter()
            .map(|tap| (tap.index, Role::Tap))
            .chain([(self.devices.slow_path, Role::SlowPath)]);
        let wanted: HashSet<_> = wans.chain(own).collect();
        tc.detach_all_but(&wanted);
        let outcomes: Vec<_> =
            wanted.into_iter().map(|(interface, role)| tc.attach(interface, role)).collect();
        outcomes.into_iter().collect()
    }

    /// Without the frame counts, which workers keep.
    pub(super) fn port_statuses(&self) -> Vec<PortStatus> {
        self.ports.as_ref().map(Ports::statuses).unwrap_or_default()
    }

    pub(super) fn status(&self) -> RouterStatus {
        RouterStatus { queue_drops: self.devices.queue_drops(), ..self.path.clone() }
    }
}

impl Drop for Kernel {
    fn drop(&mut self) {
        // They would go with the slow path's device, but a stalled worker may hold that open.
        let _ = self.mirror.own_routes.replace(
            &mut self.mirror.netlink,
            &Scope::Everything,
            &RouteSet::default(),
        );
    }
}
