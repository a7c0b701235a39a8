//! Who is sent compressed prefixes, and how contexts come and go.

use super::*;
use crate::Table;
use crate::{Codec, Direction};

const LAN: &str = "2001:db8:1::/64";
const DELAY: Duration = Duration::from_secs(300);

fn with_context(prefix: &str) -> Settings {
    let mut settings = settings();
    settings.contexts.insert("1".parse().unwrap(), prefix.parse().unwrap());
    settings
}

impl Lab {
    /// The length of the IPv6 header in a frame from the server to a node.
    #[track_caller]
    fn header_len(&mut self, node: u64) -> usize {
        const COMPRESSED_UDP_LEN: usize = 7;
        self.wire(SECOND);
        self.send_down(&udp(SERVER, address_of(node), 48));
        self.payload().len() - COMPRESSED_UDP_LEN
    }

    /// The version, and for context 1 the third group of its prefix, its C flag and its lifetime.
    fn advertised(&mut self) -> (u32, Option<(u8, bool, u8)>) {
        self.wire(SECOND);
        let advertisement = self.solicit(ALICE);
        let border_router = options(&advertisement).find(option::BORDER_ROUTER).unwrap();
        let context = options(&advertisement)
            .iter()
            .find(|(kind, body)| *kind == option::CONTEXT && body[1] & 0xf == 1);
        let version = u32::from_be_bytes(*border_router.first_chunk().unwrap()).rotate_left(16);
        (version, context.map(|(_, body)| (body[11], body[1] & 0x10 != 0, body[5])))
    }

    fn listed(&mut self) -> Vec<(&'static str, u64, i64)> {
        let contexts =
            self.link.lane(0).contexts(Table { codec: Codec::Lowpan, direction: Direction::Tx }, 1, 16);
        contexts.iter().map(|context| (context.state, context.packets, context.bytes_saved)).collect()
    }
}

#[test]
fn only_a_node_that_has_shown_that_it_knows_contexts_is_sent_them() {
    let mut lab = Lab::new();
    lab.join(ALICE);
    lab.solicit(BOB);
    lab.send_up(BOB, &udp(address_of(BOB), SERVER, 50));
    assert_eq!((lab.header_len(ALICE), lab.header_len(BOB)), (2 + 16, 2 + 16 + 16));
}

#[test]
fn a_node_that_registers_without_soliciting_is_told_the_contexts() {
    let mut lab = Lab::new();
    lab.send_up(ALICE, &registration(address_of(ALICE), ALICE, 5, ROUTER_LINK_LOCAL));
    let kinds: Vec<_> = lab.air(SECOND).iter().map(|sent| summary(&sent.packet).1).collect();
    assert_eq!(kinds, [kind::NEIGHBOR_ADVERTISEMENT, kind::ROUTER_ADVERTISEMENT]);
    assert_eq!(lab.header_len(ALICE), 2 + 16);
}

#[test]
fn a_context_is_decompress_only_as_it_comes_changes_and_goes() {
    let mut lab = Lab::new();
    lab.join(ALICE);
    let mut last_version = lab.advertised().0;
    let mut expect = |lab: &mut Lab, context, header_len| {
        let (version, advertised) = lab.advertised();
        assert_eq!((advertised, lab.header_len(ALICE)), (context, header_len));
        assert!(version > std::mem::replace(&mut last_version, version));
    };
    lab.reconfigure(with_context(LAN));
    assert_eq!(lab.air(30 * SECOND).iter().filter(|sent| sent.to == Address::BROADCAST).count(), 3);
    expect(&mut lab, Some((1, false, 150)), 18);
    lab.gateways[0].config.contexts.insert("1".parse().unwrap(), LAN.parse().unwrap());
    lab.send_up(ALICE, &udp(address_of(ALICE), SERVER, 50));
    assert_eq!(lab.seen.delivered, [udp(address_of(ALICE), SERVER, 50)]);
    assert_eq!(lab.listed(), [("arriving", 1, 8)]);
    lab.wire(DELAY);
    expect(&mut lab, Some((1, true, 150)), 11);
    assert_eq!(lab.listed(), [("active", 2, 16)]);

    lab.reconfigure(with_context("2001:db8:2::/64"));
    expect(&mut lab, Some((1, false, 150)), 18);
    lab.wire(DELAY + 30 * SECOND);
    expect(&mut lab, Some((2, false, 150)), 18);
    assert_eq!(lab.listed(), [("arriving", 0, 0)]);

    lab.reconfigure(settings());
    expect(&mut lab, Some((2, false, 150)), 18);
    lab.wire(DELAY + 30 * SECOND);
    expect(&mut lab, Some((2, false, 0)), 18);
    assert_eq!(lab.listed(), []);
    lab.wire(9_030 * SECOND);
    expect(&mut lab, None, 18);
    assert_eq!(lab.drops(), []);
}

#[test]
fn a_node_that_slept_through_a_change_is_told_before_it_is_believed() {
    let mut lab = Lab::with(with_context(LAN));
    lab.join(ALICE);
    lab.reconfigure(with_context("2001:db8:2::/64"));
    lab.wire(3 * DELAY + 30 * SECOND);
    lab.gateways[0].config.contexts.insert("1".parse().unwrap(), LAN.parse().unwrap());
    lab.send_up(ALICE, &udp(address_of(ALICE), SERVER, 50));
    assert_eq!((lab.seen.delivered.len(), lab.drops()), (0, vec![("stale_context", 1)]));
    let Sent { to, packet, .. } = lab.answer();
    assert_eq!((to, summary(&packet).1), (Address::Long(ALICE), kind::ROUTER_ADVERTISEMENT));
}

#[test]
fn other_changes_keep_the_nodes_and_the_version() {
    let mut lab = Lab::new();
    lab.join(ALICE);
    let before = lab.advertised();
    lab.reconfigure(Settings { channel: 11, ..settings() });
    assert_eq!((lab.header_len(ALICE), lab.advertised()), (18, before));
    assert!(!lab.link.reconfigure(
        lab.now,
        &Radio::new(Settings { pan: 1, ..settings() }),
        &mut lab.seen.sink()
    ));
}

#[test]
fn the_most_prefixes_and_contexts_fit_one_advertisement_even_as_all_prefixes_change() {
    let numbered = |first: u128| {
        let prefix = |number: u128, len| {
            ipnet::Ipv6Net::new(Ipv6Addr::from_bits(0x3fff << 112 | number << 64), len).unwrap()
        };
        let prefixes = (first..).take(super::super::MAX_PREFIXES).map(|number| prefix(number, 64)).collect();
        Settings {
            prefixes,
            contexts: lowpan::ContextId::all().map(|id| (id, prefix(0, 128))).collect(),
            ..settings()
        }
    };
    let mut lab = Lab::with(numbered(0));
    lab.reconfigure(numbered(100));
    lab.reconfigure(numbered(200));
    let advertisement = lab.solicit(ALICE);
    let prefixes = options(&advertisement).iter().filter(|(kind, _)| *kind == option::PREFIX);
    let withdrawn: Vec<_> = prefixes.map(|(_, body)| body[2..10] == [0; 8]).collect();
    assert_eq!(withdrawn, [[false; 8], [true; 8]].concat());
}
