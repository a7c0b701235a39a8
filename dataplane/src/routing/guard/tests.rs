use std::sync::Arc;

use slimwire_links::trunk::protection::{KeyedTrunk, Keys};
use slimwire_links::trunk::{Settings, Trunk};

use super::*;
use crate::host::{Address, Interface, Target};

const LAN: u32 = 1;
const WAN: u32 = 2;
const OWN: u32 = 3;
const PEER: [u8; 4] = [198, 51, 100, 2];
const KERNEL: u8 = libc::RTPROT_KERNEL;
const BOOT: u8 = libc::RTPROT_BOOT;
const STATIC: u8 = libc::RTPROT_STATIC;
const DHCP: u8 = 16;

fn net(text: &str) -> IpNet {
    text.parse().unwrap()
}

fn host() -> Host {
    let mut host = Host::default();
    for (index, name) in [(LAN, "lan0"), (WAN, "wan0"), (OWN, "sw-far")] {
        let interface = Interface { name: name.into(), is_up: true, has_carrier: true, ..Default::default() };
        Arc::make_mut(&mut host.interfaces).insert(index, interface.into());
    }
    host
}

fn add_route(host: &mut Host, prefix: &str, interface: u32, has_gateway: bool, protocol: u8) {
    let route = Route::to(Target::Via(vec![NextHop::new(interface, has_gateway.then_some(PEER.into()))]));
    host.main.set(net(prefix).trunc(), Some(vec![route.by(protocol)].into()));
}

fn add_address(host: &mut Host, prefix: &str, interface: u32, is_leased: bool) {
    let owner = Arc::make_mut(Arc::make_mut(&mut host.interfaces).get_mut(&interface).unwrap());
    owner.addresses.push(Address { prefix: net(prefix), is_source: true, is_leased });
    add_route(host, prefix, interface, false, KERNEL);
}

fn guard(host: &Host, known: Option<&Uplinks>) -> Guard {
    let [keys, _] = Keys::offline_pair([PEER.into(); 2]);
    let keyed = KeyedTrunk::new(Settings::new(PEER.into()), keys);
    let mut keyed = LinkSpec::new("keyed", vec![net("10.0.0.0/8"), net("10.1.7.0/24")], keyed);
    keyed.interface = Some("sw-far".into());
    let open = LinkSpec::new("open", vec![net("10.5.0.0/16")], Trunk::new(Settings::new(PEER.into())));
    Guard::new(host, [keyed, open].iter(), known)
}

#[track_caller]
fn assert_members(addresses: &Addresses, members: &[&str], others: &[&str]) {
    let disjoint = addresses.disjoint_prefixes();
    for (address, is_member) in members.iter().map(|it| (it, true)).chain(others.iter().map(|it| (it, false)))
    {
        let address: IpAddr = address.parse().unwrap();
        let matches = disjoint.iter().filter(|it| it.contains(&address)).count();
        assert_eq!((addresses.covers(address), matches), (is_member, is_member.into()), "{address}");
    }
}

#[test]
fn only_lans_static_routes_and_other_links_are_cut_out_of_a_keyed_prefix() {
    let mut host = host();
    add_address(&mut host, "10.1.0.1/16", LAN, false);
    for (prefix, interface, has_gateway, protocol) in [
        ("0.0.0.0/0", WAN, true, DHCP),
        ("10.0.0.0/8", WAN, true, STATIC),
        ("10.1.9.0/24", WAN, false, DHCP),
        ("10.2.0.0/16", LAN, true, BOOT),
        ("10.3.0.0/16", WAN, true, STATIC),
        ("10.4.0.0/16", WAN, true, DHCP),
        ("10.6.0.0/16", WAN, true, BOOT),
        ("10.7.0.0/16", WAN, false, BOOT),
        ("10.8.0.0/16", LAN, true, DHCP),
        ("10.9.0.0/16", OWN, false, STATIC),
    ] {
        add_route(&mut host, prefix, interface, has_gateway, protocol);
    }
    host.main.set(net("10.10.0.0/16"), Some(vec![Route::to(Target::Reject).by(BOOT)].into()));
    let guard = guard(&host, None);
    assert_members(
        &guard.remote,
        &["10.0.0.1", "10.1.7.1", "10.4.0.1", "10.6.0.1", "10.7.0.1", "10.8.0.1", "10.9.0.1", "10.10.0.1"],
        &["10.1.0.1", "10.2.0.1", "10.3.0.1", "10.5.0.1", "11.0.0.1"],
    );
    assert_members(&guard.lans, &["10.1.0.1", "10.1.9.1", "10.2.0.1"], &["10.3.0.1", "10.5.0.1"]);
    let overridden = ["10.4.0.0/16", "10.6.0.0/16", "10.7.0.0/16", "10.8.0.0/16"].map(net);
    assert_eq!(guard.overridden_routes(&host).collect::<Vec<_>>(), overridden);
    assert!(guard.is_diversion(&host, [10, 1, 9, 1].into(), WAN));
    assert!(!guard.is_diversion(&host, [10, 1, 0, 1].into(), LAN));
}

#[test]
fn an_uplink_is_known_by_any_of_its_signs_and_stays_one_without_them() {
    let signs: [fn(&mut Host); 3] = [
        |host| add_route(host, "::/0", WAN, true, BOOT),
        |host| add_route(host, "198.51.100.0/24", WAN, false, KERNEL),
        |host| add_address(host, "203.0.113.1/24", WAN, true),
    ];
    for sign in signs {
        let (mut before, mut after) = (host(), host());
        sign(&mut before);
        let known = Uplinks::read(&guard(&before, None).uplinks.to_string());
        add_address(&mut after, "10.1.0.1/16", LAN, false);
        add_address(&mut after, "10.2.0.1/16", WAN, false);
        assert_members(&guard(&after, Some(&known)).remote, &["10.2.0.9"], &["10.1.0.9"]);
    }
}

#[test]
fn an_uplinks_subnet_counts_only_if_it_was_static_from_the_start() {
    let mut host = host();
    add_route(&mut host, "0.0.0.0/0", WAN, true, BOOT);
    add_address(&mut host, "10.1.0.1/16", WAN, false);
    add_address(&mut host, "10.2.0.1/16", WAN, true);
    let known = Uplinks::read(&guard(&host, None).uplinks.to_string());
    add_address(&mut host, "10.3.0.1/16", WAN, false);
    let guard = guard(&host, Some(&known));
    assert_members(&guard.remote, &["10.2.0.9", "10.3.0.9"], &["10.1.0.9"]);
    assert_eq!(guard.ignored_routes, [net("10.2.0.0/16"), net("10.3.0.0/16")].into());
    assert_eq!(guard.overridden_routes(&host).count(), 0);
}
