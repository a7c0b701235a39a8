//! The reconciler beside a real kernel, in a network namespace of the test's own, with no workers. It needs root.

use std::fs::File;
use std::net::IpAddr;
use std::process::Command;

use slimwire_links::rohc::Rohc;

use super::*;
use crate::Settings;
use crate::host::events::Events;
use crate::host::tests::{enter_namespace, sh};

const PEER: [u8; 4] = [198, 51, 100, 2];
const FAR_HOST: [u8; 4] = [203, 0, 113, 9];

struct Router {
    reconciler: Reconciler,
    events: Events,
    _slow_path: File,
}

impl Router {
    fn new(firewall: Firewall) -> Self {
        enter_namespace(
            "echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6
             ip link add wan0 up type veth peer name other0; ip link set other0 up; ip link set lo up
             ip addr add 198.51.100.1/24 dev wan0
             for n in 2 3 4; do ip neigh add 198.51.100.$n lladdr 02:00:00:00:00:0$n dev wan0; done",
        );
        let settings = Settings { ports: vec!["wan0".into()], firewall, ..Settings::default() };
        let (device, index) = create_slow_path(&settings.tun).unwrap();
        let (shared, events) = (Arc::new(Shared::new(&[None], None).unwrap()), Events::subscribe().unwrap());
        let (kernel, _) = Kernel::new(&settings, index, 1).unwrap();
        let reconciler = Reconciler::on_kernel(shared, kernel, firewall, Listeners::new().unwrap()).unwrap();
        let mut router = Self { reconciler, events, _slow_path: device };
        router.run("true");
        router
    }

    /// Runs a script, and lets the reconciler follow.
    #[track_caller]
    fn run(&mut self, script: &str) {
        assert!(sh(script), "{script}");
        self.reconciler.follow_host(self.events.drain()).unwrap();
    }

    /// Adds the link, and reports as its lanes would that the far end answers.
    fn bring_up(&mut self, link: LinkSpec) {
        self.reconciler.apply(vec![link], &[]).unwrap();
        self.set_answers(true);
    }

    fn set_answers(&mut self, answers: bool) {
        self.reconciler.link("far").unwrap().0.answers.store(answers, Ordering::Relaxed);
        self.reconciler.follow_links().unwrap();
        self.run("true");
    }

    fn carries(&self) -> bool {
        self.reconciler.tables.look_up(FAR_HOST.into()).link.is_some()
    }
}

fn link(prefixes: &[&str]) -> LinkSpec {
    let spec = LinkSpec::new(
        "far",
        prefixes.iter().map(|it| it.parse().unwrap()).collect(),
        Rohc::new((PEER, 5000).into()),
    );
    LinkSpec { follows_routes: prefixes.is_empty(), ..spec }
}

fn ip(arguments: &str) -> String {
    String::from_utf8(Command::new("ip").args(arguments.split(' ')).output().unwrap().stdout).unwrap()
}

#[test]
fn routes_follow_the_link_and_it_may_deliver_only_once_they_exist() {
    let mut router = Router::new(Firewall::Bypass);
    router.reconciler.apply(vec![link(&["203.0.113.0/24"])], &[]).unwrap();
    assert!(router.reconciler.tables.attachment(0).awaits_routes && !router.carries());
    router.set_answers(true);
    assert!(!router.reconciler.tables.attachment(0).awaits_routes && router.carries());
    for harm in ["true", "ip route flush dev slimwire0", "ip link set slimwire0 down"] {
        router.run(harm);
        assert_eq!(ip("route show dev slimwire0").lines().count(), 2, "{harm}");
    }
    router.set_answers(false);
    assert_eq!(ip("route show dev slimwire0"), "");
}

#[test]
fn a_prefix_that_the_operator_routes_over_the_wan_needs_no_route_of_ours() {
    let mut router = Router::new(Firewall::Auto);
    router.bring_up(link(&["203.0.113.0/24"]));
    for (change, own_routes, carries) in [
        ("true", 2, true),
        ("ip route add 203.0.113.0/24 via 198.51.100.2", 0, true),
        ("ip route add 203.0.113.8/30 via 198.51.100.3", 0, false),
        ("ip route replace 203.0.113.8/30 via 198.51.100.2", 0, true),
        ("ip route del 203.0.113.8/30; ip route replace blackhole 203.0.113.0/24", 0, false),
        ("ip route del 203.0.113.0/24", 2, true),
    ] {
        router.run(change);
        assert_eq!(
            (ip("route show dev slimwire0").lines().count(), router.carries()),
            (own_routes, carries),
            "{change}"
        );
    }
}

#[test]
fn a_link_follows_the_routes_via_its_peer() {
    let mut router = Router::new(Firewall::Bypass);
    router.bring_up(link(&[]));
    for (change, carries) in [
        ("ip route add 203.0.113.0/24 via 198.51.100.2", true),
        ("ip route replace 203.0.113.0/24 via 198.51.100.3", false),
        (
            "echo 0 > /proc/sys/net/ipv4/nexthop_compat_mode; ip nexthop add id 1 via 198.51.100.2 dev wan0",
            false,
        ),
        ("ip route replace 203.0.113.0/24 nhid 1", true),
        ("ip nexthop replace id 1 via 198.51.100.3 dev wan0", false),
        ("ip nexthop replace id 1 via 198.51.100.2 dev wan0", true),
        ("ip route add blackhole 203.0.113.9", false),
        ("ip route del 203.0.113.9", true),
        ("ip nexthop del id 1", false),
    ] {
        router.run(change);
        assert_eq!(router.carries(), carries, "{change}");
    }
    router.run("ip route add 198.51.100.2 via 198.51.100.3");
    assert_eq!(router.reconciler.link("far").unwrap().1, LinkState::PeerNotAdjacent);
}

#[test]
fn ecmp_follows_the_weights_and_moves_only_a_dead_gateways_flows() {
    let mut router = Router::new(Firewall::Bypass);
    router.run("ip route add 10.0.0.0/8 nexthop via 198.51.100.2 nexthop via 198.51.100.3 nexthop via 198.51.100.4 weight 2");
    let gateways = |router: &Router| -> Vec<u8> {
        let hop =
            |n: u32| router.reconciler.tables.look_up(IpAddr::from((0x0a00_0000 + n).to_be_bytes())).hop;
        (0..2000).map(|n| hop(n).unwrap().frame.unwrap().1.destination[5]).collect()
    };
    let before = gateways(&router);
    for (gateway, share) in [(2, 430..570), (3, 430..570), (4, 900..1100)] {
        assert!(share.contains(&before.iter().filter(|&&it| it == gateway).count()), "{gateway}");
    }
    router.run("ip neigh replace 198.51.100.3 dev wan0 nud failed");
    assert!(before.iter().zip(gateways(&router)).all(|(&old, new)| new != 3 && (new == old || old == 3)));
}

#[test]
fn unrelated_events_send_workers_no_new_tables() {
    let mut router = Router::new(Firewall::Bypass);
    router.bring_up(link(&["203.0.113.0/24"]));
    let before = router.reconciler.published.len();
    router.run(
        "ip link set other0 promisc on; ip neigh add 192.0.2.7 lladdr 02:00:00:00:00:07 dev other0
         ip neigh replace 198.51.100.2 lladdr 02:00:00:00:00:02 dev wan0 nud stale",
    );
    assert_eq!(router.reconciler.published.len(), before);
    router.run("ip neigh replace 198.51.100.2 lladdr 02:00:00:00:00:09 dev wan0");
    assert_eq!(router.reconciler.published.len(), before + 1);
}

#[test]
fn a_change_with_an_interface_name_that_is_taken_changes_nothing() {
    let mut router = Router::new(Firewall::Bypass);
    let with_interface = |name: &str, peer: u8| LinkSpec {
        name: name.into(),
        interface: Some(name.into()),
        link: Arc::new(Rohc::new(([198, 51, 100, peer], 5000).into())),
        ..link(&[])
    };
    let before = ip("-o link");
    let refusal = router.reconciler.apply(vec![with_interface("free0", 2), with_interface("other0", 3)], &[]);
    assert!(matches!(refusal, Err(Error::InterfaceTaken(name)) if name == "other0"));
    assert_eq!((ip("-o link"), router.reconciler.links().len()), (before, 0));

    router.bring_up(with_interface("far", 2));
    assert!(ip("link show far").contains("LOWER_UP"));
    router.set_answers(false);
    assert!(!ip("link show far").contains("LOWER_UP"));
    router.reconciler.apply(Vec::new(), &["far".into()]).unwrap();
    assert_eq!(ip("link show far"), "");
}

#[test]
fn a_change_of_a_few_links_leaves_nothing_for_a_full_reconciliation_to_do() {
    // They nest, and some hold far ends or the WAN's subnet.
    const PREFIXES: [&str; 8] = [
        "10.0.0.0/8",
        "10.0.0.0/9",
        "10.1.0.0/16",
        "10.1.0.7/32",
        "10.200.0.0/24",
        "198.51.100.0/24",
        "203.0.113.0/24",
        "2001:db8::/32",
    ];
    const PEERS: [[u8; 4]; 4] = [PEER, [198, 51, 100, 3], [10, 1, 0, 7], [10, 200, 0, 9]];
    let state = |Reconciler { tables, kernel, .. }: &Reconciler| {
        let tc = kernel.as_ref().unwrap().tc.as_ref().unwrap();
        let attachments: Vec<_> = tables
            .links
            .iter()
            .map(|link| tables.attachment(link.slot))
            .map(|it| (it.awaits_routes, it.hook.map(|hook| hook.interface)))
            .collect();
        let verdicts = PEERS.map(|peer| tables.look_up(peer.into()));
        let maps = (tc.steering.destinations(), tc.fallback_prefixes(), tables.gateways.clone());
        (ip("route show table all"), maps, tables.up.clone(), attachments, verdicts)
    };
    for firewall in [Firewall::Bypass, Firewall::Auto] {
        let check = move || {
            let (mut router, mut random, mut clashes) =
                (Router::new(firewall), fastrand::Rng::with_seed(1), 0);
            router.run("ip route add default via 198.51.100.2; ip route add 10.1.0.0/16 via 198.51.100.3");
            router.run("echo 0 > /proc/sys/net/ipv6/conf/slimwire0/disable_ipv6");
            let reconciler = &mut router.reconciler;
            for step in 0..100 {
                let name = random.u8(..5).to_string();
                if let Some((link, _)) = reconciler.link(&name).filter(|_| random.bool()) {
                    link.answers.fetch_not(Ordering::Relaxed);
                    reconciler.follow_links().unwrap();
                } else if random.u8(..5) == 0 {
                    reconciler.apply(Vec::new(), &[name]).unwrap();
                } else {
                    let prefixes =
                        (0..random.u8(1..3)).map(|_| PREFIXES[random.usize(..8)].parse().unwrap()).collect();
                    let spec = LinkSpec::new(
                        name,
                        prefixes,
                        Rohc::new((PEERS[random.usize(..4)], random.u16(5000..5002)).into()),
                    );
                    let others =
                        reconciler.registry.iter().map(|link| &link.spec).filter(|it| it.name != spec.name);
                    let is_valid = crate::check_links(others.chain([&spec])).is_ok();
                    assert_eq!(reconciler.apply(vec![spec], &[]).is_ok(), is_valid, "step {step}");
                    clashes += usize::from(!is_valid);
                }
                let after_change = state(reconciler);
                reconciler.tables.links = reconciler.registry.table().into();
                reconciler.reconcile_host(&HashSet::default()).unwrap();
                assert_eq!(after_change, state(reconciler), "step {step}");
            }
            assert!((10..70).contains(&clashes), "{clashes}");
        };
        std::thread::spawn(check).join().unwrap();
    }
}
