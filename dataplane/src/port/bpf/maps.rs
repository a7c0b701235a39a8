//! The maps of `steering.h`, and maps that are updated by their difference.

use std::hash::Hash;
use std::io;
use std::net::IpAddr;
use std::time::Duration;

use aya::maps::lpm_trie::{Key, LpmTrie};
use aya::maps::{Array, HashMap as BpfHashMap, Map, MapData, MapError};
use aya::{Ebpf, Pod};
use foldhash::HashMap;
use ipnet::IpNet;
use nix::time::{ClockId, clock_gettime};

use crate::error::os_error;
use crate::port::Mac;
use crate::scope::Scope;

/// What the programs do with packets to a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Destination {
    /// They are never taken.
    Kernel,
    ThisRouter,
    /// The link in this slot takes them, if the kernel routes them to the slow path or through its gateways.
    Prefix(u32),
    /// The address of a far end that is also a link's whole prefix. Only the fast path can take them.
    FarEnd,
}

/// `struct gateway`: a next hop as the programs see it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(C)]
pub(crate) struct Gateway {
    interface: u32,
    link: u32,
    address: [u8; 16],
}

// SAFETY: it is plain numbers, and `repr(C)` lays them out without padding.
unsafe impl Pod for Gateway {}

impl Gateway {
    /// `link` is the slot of the link whose prefixes are meant. With `None`, every route through it is.
    pub(crate) fn ethernet(interface: u32, mac: Mac, link: Option<u32>) -> Self {
        let mut address = [0; 16];
        address[..mac.len()].copy_from_slice(&mac);
        Self { interface, link: link.unwrap_or(u32::MAX), address }
    }

    /// The same, on an interface that has no MAC addresses.
    pub(crate) fn ip(interface: u32, gateway: IpAddr, link: Option<u32>) -> Self {
        let address = if link.is_some() { [0; 16] } else { padded(gateway) };
        Self { interface, link: link.unwrap_or(u32::MAX), address }
    }
}

/// An address as the programs store it.
pub(super) fn padded(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(v4) => (u128::from(v4.to_bits()) << 96).to_be_bytes(),
        IpAddr::V6(v6) => v6.octets(),
    }
}

pub(super) fn take_map<T: TryFrom<Map, Error = MapError>>(ebpf: &mut Ebpf, name: &str) -> io::Result<T> {
    ebpf.take_map(name).expect("the program has this map").try_into().map_err(os_error)
}

/// One program's copy of the maps that both have.
pub(crate) struct SteeringMaps {
    devices: Array<MapData, [u32; 2]>,
    destinations: Trie<[u32; 2]>,
    gateways: Table<Gateway, u32>,
}

impl SteeringMaps {
    pub(super) fn take(ebpf: &mut Ebpf) -> io::Result<(Self, Heartbeat)> {
        let maps = Self {
            devices: take_map(ebpf, "devices")?,
            destinations: Trie::take(ebpf, "destinations")?,
            gateways: Table::take(ebpf, "gateways")?,
        };
        Ok((maps, Heartbeat(take_map(ebpf, "alive_until")?)))
    }

    #[cfg(test)]
    pub(crate) fn destinations(&self) -> std::collections::BTreeMap<IpNet, [u32; 2]> {
        self.destinations.entries()
    }

    /// Takes the indexes of our devices.
    pub(crate) fn set_devices(&mut self, slow_path: u32, tap: Option<u32>) -> io::Result<()> {
        self.devices.set(0, [slow_path, tap.unwrap_or(u32::MAX)], 0).map_err(os_error)
    }

    /// `gateways` gives the slot of each one's link.
    pub(crate) fn set_links(
        &mut self,
        scope: &Scope,
        destinations: &HashMap<IpNet, Destination>,
        gateways: &HashMap<Gateway, u32>,
    ) -> io::Result<()> {
        let value = |destination| match destination {
            Destination::Kernel => [0, 0],
            Destination::ThisRouter => [1, 0],
            Destination::Prefix(slot) => [2, slot],
            Destination::FarEnd => [3, 0],
        };
        self.destinations.replace_within(
            scope,
            destinations.iter().map(|(&prefix, &it)| (TrieKey::of(prefix), value(it))),
        )?;
        self.gateways.replace(gateways.iter().map(|(&gateway, &slot)| (gateway, slot)))
    }
}

/// Tells a program that the workers are running. Without that, it leaves every packet to the kernel.
pub(crate) struct Heartbeat(Array<MapData, u64>);

impl Heartbeat {
    /// Lets the program take packets for this long from now.
    pub(crate) fn beat(&mut self, valid_for: Duration) -> io::Result<()> {
        let deadline = Duration::from(clock_gettime(ClockId::CLOCK_MONOTONIC)?) + valid_for;
        self.0.set(0, deadline.as_nanos() as u64, 0).map_err(os_error)
    }
}

/// A hash map in the kernel, and a copy of it, so that a change costs only its difference.
pub(super) struct Table<K, V> {
    map: BpfHashMap<MapData, K, V>,
    copy: HashMap<K, V>,
}

impl<K: Pod + Eq + Hash, V: Pod + Eq> Table<K, V> {
    pub(super) fn take(ebpf: &mut Ebpf, name: &str) -> io::Result<Self> {
        Ok(Self { map: take_map(ebpf, name)?, copy: HashMap::default() })
    }

    pub(super) fn replace(&mut self, wanted: impl Iterator<Item = (K, V)>) -> io::Result<()> {
        let (new, old) = difference(&self.copy, |_| true, wanted);
        for (key, value) in new {
            self.map.insert(key, value, 0).map_err(os_error)?;
            self.copy.insert(key, value);
        }
        for key in old {
            self.map.remove(&key).map_err(os_error)?;
            self.copy.remove(&key);
        }
        Ok(())
    }
}

/// `struct key`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct TrieKey {
    bits: u32,
    /// The version, protocol, port and address.
    bytes: [u8; 20],
}

const ADDRESS_START: usize = 4;

impl TrieKey {
    fn prefix(&self) -> IpNet {
        let [version, _, _, _, address @ ..] = self.bytes;
        let [a, b, c, d, ..] = address;
        let address = if version == 4 { [a, b, c, d].into() } else { address.into() };
        IpNet::new_assert(address, (self.bits - 8 * ADDRESS_START as u32) as u8)
    }

    pub(super) fn of(prefix: IpNet) -> Self {
        Self::with_port(prefix, 0, 0)
    }

    pub(super) fn with_port(prefix: IpNet, protocol: u8, port: u16) -> Self {
        let ([port_high, port_low], mut bytes) = (port.to_be_bytes(), [0; 20]);
        let version = if prefix.addr().is_ipv4() { 4 } else { 6 };
        bytes[..ADDRESS_START].copy_from_slice(&[version, protocol, port_high, port_low]);
        bytes[ADDRESS_START..].copy_from_slice(&padded(prefix.network()));
        Self { bits: 8 * ADDRESS_START as u32 + u32::from(prefix.prefix_len()), bytes }
    }
}

/// Like [`Table`], for a longest-prefix-match trie.
pub(super) struct Trie<V> {
    map: LpmTrie<MapData, [u8; 20], V>,
    copy: HashMap<TrieKey, V>,
}

impl<V: Pod + Eq> Trie<V> {
    #[cfg(test)]
    pub(super) fn entries(&self) -> std::collections::BTreeMap<IpNet, V> {
        self.copy.iter().map(|(key, &value)| (key.prefix(), value)).collect()
    }

    pub(super) fn take(ebpf: &mut Ebpf, name: &str) -> io::Result<Self> {
        Ok(Self { map: take_map(ebpf, name)?, copy: HashMap::default() })
    }

    pub(super) fn replace(&mut self, wanted: impl Iterator<Item = (TrieKey, V)>) -> io::Result<()> {
        self.replace_within(&Scope::Everything, wanted)
    }

    /// Leaves the keys outside the scope as they are.
    pub(super) fn replace_within(
        &mut self,
        scope: &Scope,
        wanted: impl Iterator<Item = (TrieKey, V)>,
    ) -> io::Result<()> {
        let (mut new, mut old) = difference(&self.copy, |key| scope.contains(key.prefix()), wanted);
        // Exceptions go in before the prefixes that they are exceptions to, and come out after them.
        new.sort_unstable_by_key(|(key, _)| std::cmp::Reverse(key.bits));
        old.sort_unstable_by_key(|key| key.bits);
        for (key, value) in new {
            self.map.insert(&Key::new(key.bits, key.bytes), value, 0).map_err(os_error)?;
            self.copy.insert(key, value);
        }
        for key in old {
            self.map.remove(&Key::new(key.bits, key.bytes)).map_err(os_error)?;
            self.copy.remove(&key);
        }
        Ok(())
    }
}

/// The entries to write, and the keys to remove.
fn difference<K: Copy + Eq + Hash, V: Eq>(
    present: &HashMap<K, V>,
    may_remove: impl Fn(&K) -> bool,
    wanted: impl Iterator<Item = (K, V)>,
) -> (Vec<(K, V)>, Vec<K>) {
    let wanted: HashMap<_, _> = wanted.collect();
    let old = present.keys().filter(|key| may_remove(key) && !wanted.contains_key(key)).copied().collect();
    (wanted.into_iter().filter(|(key, value)| present.get(key) != Some(value)).collect(), old)
}
