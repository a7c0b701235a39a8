use slimwire_traffic::synthetic::Logs;

use super::*;
use crate::serial::harness::BULK;

const DEFLATE_OPTION: [u8; 4] = [26, 4, 0x78, 0];

fn deflating() -> Serial {
    Serial { deflate: true, ..ppp() }
}

fn logs() -> Vec<Vec<u8>> {
    packets(1, Hosts::EXAMPLE, &Logs { interval: Duration::from_millis(20) })
}

#[test]
fn text_shrinks_and_packets_that_cross_uncompressed_keep_the_histories_in_step() {
    let (mut near, mut far) = End::pair(deflating(), deflating());
    let mixed: Vec<_> =
        logs().into_iter().zip(packets(1, Hosts::EXAMPLE, &BULK)).flat_map(<[_; 2]>::from).collect();
    assert_eq!(near.carry(&mut far, &mixed), mixed);
    let deflated = near.endpoint.totals().codecs[&(Codec::Ipcomp, Direction::Tx)].traffic;
    assert!((50..100).contains(&deflated.packets), "{deflated:?}");
    assert!(far.endpoint.totals().drops.is_empty());
    let text = near.endpoint.totals().tx;
    near.carry(&mut far, &logs());
    let after = near.endpoint.totals().tx;
    assert!((after.wire_bytes - text.wire_bytes) * 2 < after.plain_bytes - text.plain_bytes);
}

#[test]
fn a_lost_frame_costs_a_reset_and_never_a_wrong_packet() {
    let (mut near, mut far) = End::pair(deflating(), deflating());
    let logs = logs();
    near.carry(&mut far, &logs[..10]);
    near.send(&logs[10]);
    near.read();
    assert_eq!(near.carry(&mut far, &logs[11..]), logs[12..]);
    assert_eq!((far.drops("out_of_sequence"), far.endpoint.totals().events["ccp_resets"]), (1, 1));
}

#[test]
fn a_peer_without_ccp_gets_plain_packets() {
    let (mut near, mut far) = End::pair(deflating(), ppp());
    assert_eq!(near.carry(&mut far, &logs()), logs());
    assert_eq!(near.sent_by(Codec::Ipcomp), 0);
}

#[test]
fn other_methods_are_rejected_and_an_unusable_window_is_refused() {
    let mut script = Script::past_lcp(deflating());
    assert_eq!(script.last(number::CCP, code::CONFIGURE_REQUEST).1, DEFLATE_OPTION);
    let bsd = [21, 3, 0x2f];
    script.say(number::CCP, code::CONFIGURE_REQUEST, 1, &[&DEFLATE_OPTION[..], &bsd].concat());
    assert_eq!(script.last(number::CCP, code::CONFIGURE_REJECT), (1, bsd.to_vec()));
    script.say(number::CCP, code::CONFIGURE_REQUEST, 2, &[26, 4, 0x08, 0]);
    assert_eq!(script.last(number::CCP, code::CONFIGURE_NAK), (2, DEFLATE_OPTION.to_vec()));
}

#[test]
fn a_datagram_that_inflates_past_the_mru_or_makes_no_sense_is_counted() {
    let mut bomb = [0; deflate::ROOM];
    let bomb = deflate::Deflater::new(6, 15).deflate(0x21, &[0; 100_000], &mut bomb).unwrap();
    for datagram in [bomb, &[0, 0, 0xff, 0xff]] {
        let mut script = Script::past_lcp(deflating());
        script.agree(number::IPCP, &[]);
        script.agree(number::CCP, &DEFLATE_OPTION);
        script.say_raw(number::COMPRESSED, datagram);
        assert_eq!((script.end.drops("bad_deflate"), script.end.delivered.len()), (1, 0));
        script.last(number::CCP, 14);
    }
}
