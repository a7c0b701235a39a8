use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::*;
use crate::host::PrefixMap;
use crate::{Error, LinkSpec, MemoryInterface};
use slimwire_links::trunk::{self, Trunk};

fn spec(name: &str, peer: IpAddr, prefixes: Vec<IpNet>) -> LinkSpec {
    LinkSpec::new(name, prefixes, Trunk::new(trunk::Settings::new(peer)))
}

fn running(slot: u32, spec: LinkSpec) -> Arc<RunningLink> {
    let (opener, peer, claims) = (spec.link.clone(), spec.link.peer(), spec.link.claims());
    let (answers, counters, other_counters) = Default::default();
    Arc::new(RunningLink {
        is_keyed: false,
        spec,
        slot,
        serial: slot,
        opener,
        peer,
        claims,
        answers,
        counters,
        other_counters,
        latest_foreign_source: Default::default(),
    })
}

/// Routes, links and peers crowded into 256 addresses, so that they overlap in every way.
fn crowded_tables(random: &mut fastrand::Rng) -> Tables {
    let mut prefix =
        |shortest| IpNet::new([10, 0, 0, random.u8(..)].into(), random.u8(shortest..=32)).unwrap().trunc();
    let (addresses, routes) = (vec![prefix(32)], (0..4).map(|_| prefix(24)).collect());
    let host = Host::in_memory(&[MemoryInterface {
        name: "wan0".into(),
        addresses,
        routes,
        mtu: 1500,
        queues: Vec::new(),
    }]);
    let links: Vec<_> = (0..3)
        .map(|slot| running(slot, spec(&slot.to_string(), prefix(32).addr(), vec![prefix(23), prefix(26)])))
        .collect();
    Tables {
        host,
        links: LinkTable::new(links.iter()).into(),
        up: [true, true, random.bool()].into(),
        ..Tables::default()
    }
}

#[test]
fn the_kernel_agrees_with_the_workers() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut carried = 0;
    for _ in 0..500 {
        let tables = crowded_tables(&mut random);
        if check_links(tables.links.iter().map(|link| &link.spec)).is_err() {
            continue;
        }
        // `true` is the slow path. At equal length the operator's route wins, unless it is a host route.
        let mut kernel: PrefixMap<bool> =
            tables.host.main.iter().map(|(prefix, _)| (prefix, false)).collect();
        for prefix in steering::routes(&tables, &crate::scope::Scope::Everything, 9).into_keys() {
            if !kernel.contains_key(&prefix) || prefix.prefix_len() == 32 {
                kernel.insert(prefix, true);
            }
        }
        tables.host.local.iter().for_each(|(prefix, _)| _ = kernel.insert(prefix, false));
        for address in (0..=255).map(|last| IpAddr::from([10, 0, 0, last])) {
            let is_for_link = tables.look_up(address).link.is_some();
            carried += usize::from(is_for_link);
            let is_for_slow_path = matches!(kernel.get_lpm(&address.into()), Some((_, true)));
            assert_eq!(is_for_slow_path, is_for_link && !tables.links.is_far_end(address), "{address}");
        }
    }
    assert!(carried > 10_000);
}

#[test]
fn links_may_share_neither_a_prefix_nor_a_peer() {
    let link =
        |name, peer: &str, prefix: &str| spec(name, peer.parse().unwrap(), vec![prefix.parse().unwrap()]);
    let first = link("a", "198.51.100.1", "192.0.2.0/24");
    assert!(check_links([&first, &link("b", "198.51.100.2", "192.0.2.0/25")]).is_ok());
    assert!(matches!(
        check_links([&first, &link("b", "198.51.100.2", "192.0.2.1/24")]),
        Err(Error::PrefixClash { .. })
    ));
    assert!(matches!(
        check_links([&first, &link("b", "198.51.100.1", "203.0.113.0/24")]),
        Err(Error::PeerClash { .. })
    ));
}
