//! What is sent for what, and what it costs. A header's length includes the TCP checksum, but CID 0 costs nothing.

use super::{Channel, Connection, answer};
use crate::packet::tcp;
use crate::rohc::tests::flows::Ids;
use crate::rohc::{Config, Error, MAX_HEADER_LEN, crc, framing};

/// A channel and a connection whose first IRs and lessons are over.
fn settled(set_up: impl FnOnce(&mut Connection)) -> (Channel, Connection) {
    let (mut channel, mut connection) = (Channel::new(&Config::default()), Connection::acks(1));
    set_up(&mut connection);
    connection.cross(&mut channel, 20);
    (channel, connection)
}

fn sends_data(connection: &mut Connection) {
    (connection.segments.payload_len, connection.segments.acknowledged) = (1448, 0);
}

#[test]
fn an_ir_is_laid_out_as_rfc_6846_says() {
    let (mut channel, mut connection) = (Channel::new(&Config::default()), Connection::acks(1));
    connection.segments.timestamps = Some([10, 20]);
    let packet = connection.next_packet();
    let ir = channel.cross(&packet);
    let expected: [&[u8]; 9] = [
        &[0xfd, 0x06, crc::crc8_around(&ir, 2)],
        &[0, 6, 198, 18, 0, 1, 203, 0, 113, 1],
        &[0, 1, 1, 187],
        &[0x04, 0xb8, 64, 0x01, 0xf5],
        &[0x10, tcp::ACK, ir[24], ir[25]],
        &[0, 0x10, 0, 0, 1, 0, 0, 0, 0x01, 0xf6],
        &packet[36..38],
        &[3, 0x88, 0xc0],
        &[0, 0, 0, 15, 0, 0, 0, 25],
    ];
    assert_eq!(ir, expected.concat());
}

#[test]
fn steady_headers_are_as_short_as_the_formats_allow() {
    let steady = |set_up: &dyn Fn(&mut Connection)| {
        let (mut channel, mut connection) = settled(set_up);
        connection.cross(&mut channel, 1)[0]
    };
    assert_eq!(steady(&|_| {}), 6, "seq_4");
    assert_eq!(steady(&|it| it.segments.timestamps = None), 4);
    assert_eq!(steady(&|it| it.segments.ticks = [0, 0]), 10, "an unchanged timestamp takes three bytes");
    assert_eq!(steady(&|it| it.network.ip().is_v6 = true), 6, "rnd_4");
    assert_eq!(steady(&|it| it.network.ip().ids = Ids::Random), 8);
    assert_eq!(steady(&|it| it.network.ip().ids = Ids::Swapped), 6);
    assert_eq!(steady(&sends_data), 7, "seq_2");
    assert_eq!(steady(&|it| it.segments.payload_len = 12), 10, "seq_5");
}

#[test]
fn each_change_is_sent_three_times() {
    let cost = |change: &dyn Fn(&mut Connection)| {
        let (mut channel, mut connection) = settled(|_| {});
        change(&mut connection);
        connection.cross(&mut channel, 4)
    };
    assert_eq!(cost(&|it| it.segments.window += 9), [10, 10, 10, 6], "seq_7");
    assert_eq!(cost(&|it| it.segments.acknowledgement += 1), [8, 8, 8, 6], "seq_3");
    assert_eq!(cost(&|it| it.network.ip().ttl = 9), [13, 13, 13, 6], "co_common");
    assert_eq!(cost(&|it| it.network.ip().tos |= 3), [12, 12, 12, 7], "seq_8, and then a byte for ECN");
    assert_eq!(cost(&|it| it.segments.options = vec![30, 4, 7, 7]), [18, 18, 18, 7], "a list, with one item");
}

#[test]
fn only_a_flows_first_packet_in_a_frame_pays_for_the_frames_before() {
    let (mut channel, mut connection) = settled(|_| {});
    // Without feedback, the 512th packet would be a refresh.
    super::answer(&mut channel);
    let frames = [(); 5].map(|()| {
        channel.compressor.start_frame();
        channel.compressor.set_frame_room(1400);
        connection.cross(&mut channel, 100)
    });
    assert_eq!(frames[4][0], 17);
    assert_eq!(frames[4][1..], [6; 99]);
}

#[test]
fn a_retransmission_after_a_stall_needs_no_context() {
    for set_up in [sends_data, |it: &mut Connection| it.segments.acknowledged = 0] {
        let (mut channel, mut connection) = settled(set_up);
        channel.decompressor.reset();
        channel.wait(200);
        connection.segments.sequence -= 3 * connection.segments.payload_len as u32;
        assert_eq!(channel.cross(&connection.next_packet())[0], framing::IR);
    }
    let (mut channel, mut connection) = settled(sends_data);
    channel.wait(200);
    assert_eq!(connection.cross(&mut channel, 1), [7], "a pause alone costs nothing");
}

#[test]
fn a_nack_brings_an_ir_dyn() {
    let (mut channel, mut connection) = settled(|_| {});
    answer(&mut channel);
    connection.segments.window += 1;
    (0..3).for_each(|_| _ = channel.compress(&connection.next_packet()));
    while !channel.decompressor.has_feedback() {
        let rohc = channel.compress(&connection.next_packet());
        assert!(channel.decompress(&rohc).is_err());
    }
    answer(&mut channel);
    let rohc = channel.compress(&connection.next_packet());
    let restored = channel.decompressor.decompress(channel.now, &rohc, &mut [0; MAX_HEADER_LEN]).unwrap();
    assert_eq!((rohc[0], restored.is_ir), (framing::IR_DYN, false));
    assert_eq!(connection.cross(&mut channel, 3)[2], 6);
}

#[test]
fn feedback_may_have_a_longer_msn_and_unknown_options() {
    let ack = |options: &dyn Fn(u16) -> Vec<u8>| {
        let (mut channel, mut connection) = (Channel::new(&Config::default()), Connection::acks(1));
        let ir = channel.cross(&connection.next_packet());
        let msn = u16::from_be_bytes([ir[24], ir[25]]);
        let mut element = [&(msn >> 2).to_be_bytes()[..], &[0], &options(msn)].concat();
        element[2] = crc::crc8(&element);
        let outcome =
            channel.compressor.feedback(channel.now, &[&[0xf0, element.len() as u8], &element[..]].concat());
        outcome.map(|()| channel.cross(&connection.next_packet())[0] != framing::IR)
    };
    assert_eq!(ack(&|msn| vec![0x72, 1, 2, 0x41, (msn << 6) as u8]), Ok(true));
    assert_eq!(ack(&|msn| vec![0x41, (msn << 6) as u8, 0x30]), Err(Error::Malformed));
}

/// Restores a `co_common` that changes only the options, to these.
fn restore_with_list(
    channel: &mut Channel,
    old: &[u8],
    options: &[u8],
    list: &[u8],
    irregular: &[u8],
) -> Result<(), Error> {
    let mut packet = [&old[..60], options].concat();
    (packet[5], packet[52]) = (20 + options.len() as u8, (20 + options.len() as u8) << 2);
    let start = [0xfa, 0x80, 0, 0x0c, crc::crc7(&packet)];
    let restored = channel.decompress(&[&start, list, &old[56..58], irregular].concat())?;
    assert_eq!(restored, packet);
    Ok(())
}

#[test]
fn the_item_table_outlives_the_list_and_sack_blocks_build_on_each_other() {
    let mut channel = Channel::new(&Config { guarded: false, ..Config::default() });
    let mut connection = Connection::acks(1);
    connection.network.ip().is_v6 = true;
    let old = connection.next_packet();
    channel.cross(&old);
    let mut restore = |options: &[u8], list: &[u8], irregular: &[u8]| {
        restore_with_list(&mut channel, &old, options, list, irregular)
    };

    assert_eq!(restore(&[], &[1, 0x20], &[]), Err(Error::UnknownOption));
    assert_eq!(restore(&[2, 4, 5, 6, 30, 4, 7, 7], &[0x12, 0x82, 0x8f, 5, 6, 30, 0x84, 7, 7], &[]), Ok(()));
    assert_eq!(restore(&[1, 1, 5, 10, 1, 0, 0, 1, 1, 0, 0, 2], &[3, 0x88, 0xe0, 1, 0, 1, 0, 1], &[]), Ok(()));
    // Erratum 4490: the third block follows the second.
    let edges = [1, 2, 3, 4, 5, 6].map(|edge| [1, 0, 0, edge]);
    let sack = [&[1, 1, 5, 26], edges.as_flattened()].concat();
    assert_eq!(restore(&sack, &[3, 0x00, 0x60], &[3, 0, 1, 0, 1, 0, 1, 0, 1, 0, 1, 0, 1]), Ok(()));
    // The generic option was declared static, and so has no irregular item.
    assert_eq!(restore(&[30, 4, 7, 7, 2, 4, 5, 6], &[0x12, 0x0f, 0x02], &[]), Ok(()));
    assert_eq!(restore(&[], &[1, 0x81], &[]), Err(Error::Malformed), "padding that is not zero");
}
