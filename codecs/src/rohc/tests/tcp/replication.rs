//! Contexts that start from others.

use super::{Channel, Connection, answer};
use crate::packet::protocol;
use crate::rohc::tests::flows::Layer;
use crate::rohc::{Config, Error, MAX_HEADER_LEN, crc, framing};

/// A channel with one acknowledged connection, and a second connection between the same hosts.
fn with_base(config: &Config, is_v6: bool) -> (Channel, Connection, Connection) {
    let mut channel = Channel::new(&Config { large_cids: true, ..config.clone() });
    let [mut base, second] = [40_000, 40_002].map(|port| {
        let mut connection = Connection::acks(port);
        (connection.network.ip().is_v6, connection.network.ip().flow_label) = (is_v6, port.into());
        connection
    });
    base.cross(&mut channel, 1);
    answer(&mut channel);
    (channel, base, second)
}

fn next_type(channel: &mut Channel, connection: &mut Connection) -> u8 {
    channel.cross(&connection.next_packet())[0]
}

#[test]
fn a_second_connection_leaves_out_what_the_first_has_said() {
    for (is_v6, ir, ir_cr) in [(false, 50, 38), (true, 73, 38)] {
        let (mut channel, _, mut second) = with_base(&Config { acks: false, ..Config::default() }, is_v6);
        let rohc = channel.compress(&second.next_packet());
        let restored = channel.decompressor.decompress(channel.now, &rohc, &mut [0; MAX_HEADER_LEN]).unwrap();
        assert_eq!((rohc[0], rohc.len()), (framing::IR_CR, ir_cr));
        assert_eq!((restored.is_ir, restored.is_ir_cr), (false, true));

        let (mut channel, _, mut second) =
            with_base(&Config { replication: false, ..Config::default() }, is_v6);
        assert_eq!(second.cross(&mut channel, 1), [ir]);
    }
}

#[test]
fn only_an_acknowledged_and_settled_context_is_a_base() {
    let mut channel = Channel::new(&Config { large_cids: true, ..Config::default() });
    Connection::acks(1).cross(&mut channel, 10);
    assert_eq!(next_type(&mut channel, &mut Connection::acks(2)), framing::IR);

    let (mut channel, mut base, mut second) = with_base(&Config::default(), true);
    (base.network.ip().ttl, second.network.ip().ttl) = (9, 9);
    channel.compress(&base.next_packet());
    assert_eq!(next_type(&mut channel, &mut second), framing::IR);
    base.cross(&mut channel, 3);
    assert_eq!(next_type(&mut channel, &mut second), framing::IR_CR);

    let (mut channel, _, mut second) = with_base(&Config::default(), true);
    second.network.ip().flow_label = 0;
    assert_eq!(next_type(&mut channel, &mut second), framing::IR, "librohc would keep the base's label");

    let (mut channel, _, mut second) = with_base(&Config::default(), false);
    channel.wait(31_000);
    assert_eq!(next_type(&mut channel, &mut second), framing::IR);
}

#[test]
fn a_base_that_is_gone_costs_one_round_trip_once() {
    let (mut channel, _, mut second) = with_base(&Config::default(), false);
    channel.decompressor.remove(0);
    let rohc = channel.compress(&second.next_packet());
    assert_eq!(channel.decompress(&rohc), Err(Error::NoContext));
    answer(&mut channel);
    assert_eq!(next_type(&mut channel, &mut second), framing::IR);
    assert_eq!(next_type(&mut channel, &mut Connection::acks(3)), framing::IR);
}

/// Our compressor replicates no tunnels, and never over the base itself, so this IR-CR is written out.
#[test]
fn tunnels_and_extension_headers_are_replicated_over_their_base() {
    let (mut channel, mut connection) = (Channel::new(&Config::default()), Connection::acks(1));
    let inner = connection.network.ip().clone();
    connection.network.ip().is_v6 = true;
    connection.network.layers.extend([
        Layer::Options(protocol::HOP_BY_HOP, vec![1; 6]),
        Layer::Ah { sequence: 1 },
        Layer::Gre { flags: 0x10, sequence: 7 },
        Layer::Ip(inner),
        Layer::Mine { has_source: false },
    ]);
    connection.segments.ticks = [0, 0];
    connection.cross(&mut channel, 1);

    connection.port = 2;
    connection.network.layers[1] = Layer::Options(protocol::HOP_BY_HOP, vec![2; 14]);
    connection.network.layers[3] = Layer::Gre { flags: 0x30, sequence: 99 };
    connection.network.layers[5] = Layer::Mine { has_source: true };
    let packet = connection.next_packet();
    let (ah, gre, ipv4, mine, tcp) =
        (&packet[56..], &packet[76..], &packet[88..], &packet[108..], &packet[120..]);
    let chain: [&[u8]; 17] = [
        &[framing::IR_CR, 6, 0, crc::crc7(&packet)],
        &[0xb8, 0],
        &[0x80, 1],
        &[2; 14],
        &[0],
        &ah[8..20],
        &[0x83],
        &gre[4..12],
        &[0x03, 0xb8],
        &[ipv4[4], ipv4[5], 64],
        &[0x80, 0x80],
        &mine[4..12],
        &[0x08, 0x90, 0, 9],
        &tcp[4..8],
        &[2],
        &tcp[8..12],
        &tcp[16..18],
    ];
    let mut rohc = chain.concat();
    rohc[2] = crc::crc8(&rohc);
    assert_eq!(channel.decompress(&rohc), Ok(packet));
}
