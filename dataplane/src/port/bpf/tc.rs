//! Loads the tc programs of the kernel path, attaches them, and keeps their maps.
//!
//! From Linux 6.6 on they are tcx links, which go when the process does. On older kernels they are `clsact` filters,
//! which a killed process leaves behind. Those pass every packet once the heartbeat stops, and the next start
//! removes them.

use std::io;
use std::net::IpAddr;

use aya::programs::tc::{self, SchedClassifierLinkId};
use aya::programs::{SchedClassifier, TcAttachType};
use aya::util::KernelVersion;
use aya::{Ebpf, EbpfLoader, Pod};
use foldhash::{HashMap, HashSet};
use ipnet::IpNet;

use super::maps::{Heartbeat, SteeringMaps, Table, Trie, TrieKey, padded};
use crate::error::os_error;
use crate::port::{Mac, interface_name};

/// Where a program is attached, and so what it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Role {
    /// Takes links' packets as they leave an Ethernet interface.
    EthernetWan,
    /// The same, on an interface that carries bare IP.
    IpWan,
    /// Hands what we write to the TAP device to the WAN interface.
    Tap,
    /// Sends the slow path's packets by the operator's routes once the heartbeat has stopped.
    SlowPath,
}

impl Role {
    const ALL: [Self; 4] = [Self::EthernetWan, Self::IpWan, Self::Tap, Self::SlowPath];

    fn program(self) -> &'static str {
        match self {
            Self::EthernetWan => "slimwire_ether",
            Self::IpWan => "slimwire_ip",
            Self::Tap => "slimwire_inject",
            Self::SlowPath => "slimwire_rescue",
        }
    }
}

/// `struct hook`: where a link meets the kernel. The addresses are zero on other links than Ethernet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub(crate) struct Hook {
    pub(crate) interface: u32,
    pub(crate) own_mac: Mac,
    pub(crate) gateway_mac: Mac,
    /// The IP version of the router's own packets that the link takes, or zero for both.
    pub(crate) own_version: u32,
}

/// `struct fallback`.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C)]
struct Fallback {
    interface: u32,
    family: u32,
    gateway: [u8; 16],
}

// SAFETY: it is plain numbers, and `repr(C)` lays them out without padding.
unsafe impl Pod for Hook {}
// SAFETY: as above.
unsafe impl Pod for Fallback {}

pub(crate) struct Programs {
    ebpf: Ebpf,
    pub(crate) steering: SteeringMaps,
    hooks: Table<u32, Hook>,
    fallbacks: Trie<Fallback>,
    attached: HashMap<(u32, Role), SchedClassifierLinkId>,
}

impl Programs {
    pub(crate) fn load() -> io::Result<(Self, Heartbeat)> {
        let object = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/tc.o"));
        let mut ebpf = EbpfLoader::new().btf(None).load(object).map_err(os_error)?;
        Role::ALL.into_iter().try_for_each(|role| classifier(&mut ebpf, role).load()).map_err(os_error)?;
        let (steering, heartbeat) = SteeringMaps::take(&mut ebpf)?;
        let (hooks, fallbacks) = (Table::take(&mut ebpf, "hooks")?, Trie::take(&mut ebpf, "fallbacks")?);
        Ok((Self { ebpf, steering, hooks, fallbacks, attached: HashMap::default() }, heartbeat))
    }

    /// Attaches to an interface, unless that has been done.
    pub(crate) fn attach(&mut self, interface: u32, role: Role) -> io::Result<()> {
        if self.attached.contains_key(&(interface, role)) {
            return Ok(());
        }
        let name = interface_name(interface).ok_or(io::ErrorKind::NotFound)?;
        let direction = if role == Role::Tap { TcAttachType::Ingress } else { TcAttachType::Egress };
        if KernelVersion::current().is_ok_and(|version| version < KernelVersion::new(6, 6, 0)) {
            // The qdisc may be there already, and a leftover filter may not.
            let _ = tc::qdisc_add_clsact(&name);
            let _ = tc::qdisc_detach_program(&name, direction, role.program());
        }
        let link = classifier(&mut self.ebpf, role).attach(&name, direction).map_err(os_error)?;
        self.attached.insert((interface, role), link);
        Ok(())
    }

    pub(crate) fn detach_all_but(&mut self, wanted: &HashSet<(u32, Role)>) {
        for ((_, role), link) in self.attached.extract_if(|place, _| !wanted.contains(place)) {
            // It fails only if the interface is already gone.
            let _ = classifier(&mut self.ebpf, role).detach(link);
        }
    }

    /// By a link's slot.
    pub(crate) fn set_hooks(&mut self, wanted: impl Iterator<Item = (u32, Hook)>) -> io::Result<()> {
        self.hooks.replace(wanted)
    }

    #[cfg(test)]
    pub(crate) fn fallback_prefixes(&self) -> Vec<IpNet> {
        self.fallbacks.entries().into_keys().collect()
    }

    /// Takes the interface and gateway of the operator's route for each prefix that we route to the slow path.
    pub(crate) fn set_fallbacks(
        &mut self,
        scope: &crate::scope::Scope,
        wanted: impl Iterator<Item = (IpNet, u32, Option<IpAddr>)>,
    ) -> io::Result<()> {
        self.fallbacks.replace_within(
            scope,
            wanted.map(|(prefix, interface, gateway)| {
                let family =
                    gateway.map_or(0, |it| if it.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 }) as u32;
                (
                    TrieKey::of(prefix),
                    Fallback { interface, family, gateway: gateway.map(padded).unwrap_or_default() },
                )
            }),
        )
    }
}

fn classifier(ebpf: &mut Ebpf, role: Role) -> &mut SchedClassifier {
    ebpf.program_mut(role.program())
        .and_then(|program| program.try_into().ok())
        .expect("tc.c has this program")
}
