use super::*;
use crate::serial::{AuthMethod, Authentication};

const CHAP_OPTION: [u8; 5] = [3, 5, 0xc2, 0x23, 5];
const PAP_OPTION: [u8; 4] = [3, 4, 0xc0, 0x23];
const METHODS: [AuthMethod; 2] = [AuthMethod::Pap, AuthMethod::Chap];

fn station(user: &str, secrets: &str, require: Option<AuthMethod>) -> Serial {
    let authentication =
        Authentication { user: user.into(), secrets: secrets.parse().unwrap(), require, allow_pap: true };
    Serial { authentication: authentication.into(), ..ppp() }
}

fn failures(end: &End) -> u64 {
    end.endpoint.totals().events.get("auth_failures").copied().unwrap_or(0)
}

#[test]
fn a_challenge_gets_the_md5_of_its_identifier_the_secret_and_its_value() {
    let mut script = Script::new(station("pump", "pump hub b", None));
    script.agree(number::LCP, &CHAP_OPTION);
    script.say(number::CHAP, 1, b'a', b"\x01chub");
    // MD5("abc"), from RFC 1321 §A.5.
    let digest = 0x9001_5098_3cd2_4fb0_d696_3f7d_28e1_7f72_u128.to_be_bytes();
    assert_eq!(script.last(number::CHAP, 2), (b'a', [&[16][..], &digest, b"pump"].concat()));
    assert!(script.heard.iter().all(|(protocol, _)| *protocol != number::IPCP));
    script.say(number::CHAP, 3, b'a', &[]);
    script.agree(number::IPCP, &[]);
    assert!(script.end.endpoint.is_up());
}

#[test]
fn two_ends_authenticate_each_other_through_loss() {
    let secrets = "pump hub one\nhub pump two";
    for (seed, method) in (0..10).zip(METHODS.into_iter().cycle()) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut ends =
            ["hub", "pump"].map(|user| End::new(station(user, secrets, Some(method)), random.u64(..)));
        for step in 0..300 {
            let bytes = ends[step % 2].read();
            if step >= 100 || random.bool() {
                ends[1 - step % 2].write(&bytes);
            }
            ends[step % 2].wait(TIMEOUT / 5);
        }
        assert!(ends.iter().all(|end| end.endpoint.is_up()), "seed {seed}");
    }
}

#[test]
fn a_wrong_secret_an_unknown_name_or_a_refusal_keeps_the_link_down() {
    for method in METHODS {
        let peers = [station("pump", "pump * wrong", None), station("valve", "valve * right", None), ppp()];
        for peer in peers.into_iter().chain([station("hub", "hub * ours", None)]) {
            let (hub, peer) = End::pair(station("hub", "pump hub right\nhub * ours", Some(method)), peer);
            assert!(!hub.endpoint.is_up() && !peer.endpoint.is_up());
            assert_eq!(failures(&hub).max(failures(&peer)), 1, "{method:?}");
        }
    }
}

#[test]
fn nothing_crosses_before_the_peer_has_authenticated() {
    let mut script = Script::past_lcp(station("hub", "pump hub secret", Some(AuthMethod::Chap)));
    let (id, _) = script.last(number::CHAP, 1);
    script.say(number::CHAP, 3, id, &[]);
    script.say(number::PAP, 1, id, b"\x04pump\x06secret");
    script.say(number::IPCP, code::CONFIGURE_REQUEST, 1, &[]);
    script.say_raw(0x21, &packets(1, Hosts::EXAMPLE, &POLLING)[0]);
    assert_eq!((script.end.drops("not_negotiated"), script.end.delivered.len()), (4, 0));
    for _ in 0..10 {
        script.end.wait(TIMEOUT);
        script.say(number::LCP, code::ECHO_REPLY, 0, &[0; 4]);
    }
    script.last(number::LCP, code::TERMINATE_REQUEST);
    assert_eq!(failures(&script.end), 1);
}

#[test]
fn our_own_challenge_gets_no_response() {
    let mut script = Script::new(station("hub", "* * shared", Some(AuthMethod::Chap)));
    script.agree(number::LCP, &CHAP_OPTION);
    let (id, challenge) = script.last(number::CHAP, 1);
    script.say(number::CHAP, 1, id, &[&challenge[..17], b"pump"].concat());
    assert!(!script.heard.iter().any(|(protocol, packet)| *protocol == number::CHAP && packet[0] == 2));
    assert_eq!(failures(&script.end), 1);
}

#[test]
fn the_secret_goes_in_the_clear_only_if_that_is_allowed() {
    let mut link = station("pump", "pump * secret", None);
    Arc::make_mut(&mut link.authentication).allow_pap = false;
    let mut script = Script::new(link);
    script.say(number::LCP, code::CONFIGURE_REQUEST, 1, &PAP_OPTION);
    assert_eq!(script.last(number::LCP, code::CONFIGURE_NAK), (1, CHAP_OPTION.to_vec()));

    let mut script = Script::new(station("pump", "pump * secret", None));
    script.agree(number::LCP, &PAP_OPTION);
    assert_eq!(script.last(number::PAP, 1).1, b"\x04pump\x06secret");
}
