//! Spinel, slip-radio and ZEP servers: set-up, failures and recovery.

use slimwire_codecs::lowpan::mac::Frame;
use slimwire_links::radio::RadioState;
use slimwire_links::radio::simulation::Gateway;

use super::peers::firmware::{LINK_QUALITY, RSSI, SLIP_MAC};
use super::peers::mesh::PAN;
use super::*;

const BOTH_KINDS: [Kind; 2] = [Kind::Spinel, Kind::Slip];

fn lab(kind: Kind) -> Lab {
    Lab::new(Settings { tx_power: Some(5), ..settings(kind, Mode::NonStoring) }, Mesh::chain(FIRST_EUI, 2))
}

impl Lab {
    #[track_caller]
    fn expect_radio(&mut self, state: RadioState, error: &str) {
        let radio = self.lane().info().radios.remove(0);
        assert_eq!((radio.state, self.link.is_up()), (state, state == RadioState::Ready), "{radio:?}");
        assert!(radio.last_error.as_deref().unwrap_or_default().contains(error), "{radio:?}");
    }
}

#[test]
fn a_spinel_radio_is_given_every_setting_and_reports_signal_strength() {
    let mut lab = lab(Kind::Spinel).joined();
    let values: Vec<_> =
        lab.firmware.values.iter().map(|(&property, value)| (property, &value[..])).collect();
    let mac = [2, 0, 0, 0, 0, 0, 0, 1];
    let expected: [(u8, &[u8]); 8] = [
        (0x20, &[1]),
        (0x21, &[15]),
        (0x25, &[5]),
        (0x34, &mac),
        (0x35, &[0xfe, 0xff]),
        (0x36, &[0x23, 0]),
        (0x37, &[1]),
        (0x38, &[0]),
    ];
    assert_eq!(values, expected);
    assert_eq!((lab.nodes()[0].rssi, lab.nodes()[0].link_quality), (Some(RSSI), LINK_QUALITY));
    assert_eq!(lab.lane().info().radios[0].firmware.as_deref(), Some("SCRIPTED/1.0"));
}

#[test]
fn a_slip_radio_keeps_its_own_address_and_the_router_answers_to_it() {
    let mut lab = lab(Kind::Slip).joined();
    assert_eq!(lab.firmware.values, [(1, vec![0, 15]), (2, vec![0, 0x23]), (6, vec![0, 5])].into());
    assert_eq!(lab.mesh.root, Address::Long(SLIP_MAC));
    assert_eq!(Ipv6::new(&lab.mesh.from_root[0]).unwrap().source(), lab.mesh.root.link_local());
    assert!(lab.reaches(1, 1280) && lab.hears(1, 1280));
    assert_eq!(lab.drops(), []);
}

#[test]
fn a_radio_that_restarts_hangs_or_is_unplugged_is_set_up_again() {
    for kind in BOTH_KINDS {
        let mut lab = lab(kind).joined();
        let values = lab.firmware.values.clone();
        lab.firmware.restart();
        lab.run(6);
        lab.expect_radio(RadioState::Ready, "restarted");
        assert!(lab.firmware.values == values && lab.reaches(1, 100));

        let hung_at = lab.now;
        lab.firmware.is_hung = true;
        assert!(!lab.reaches(1, 100));
        while lab.link.is_up() {
            assert!(lab.now.since(hung_at).as_secs() < 10);
            lab.run(1);
        }
        lab.run(1);
        lab.expect_radio(RadioState::Starting, "stopped answering");
        lab.firmware.is_hung = false;
        lab.run(4);
        assert!(lab.reaches(1, 100));

        lab.is_plugged_in = false;
        lab.port.set_error(Some("it hung up".into()));
        lab.run(1);
        lab.expect_radio(RadioState::Down, "it hung up");
        assert!(!lab.reaches(1, 100));
        (lab.is_plugged_in, lab.firmware) = (true, Firmware::new(kind));
        lab.run(1);
        assert!(lab.firmware.values == values && lab.reaches(1, 100));
        assert!(lab.drops().iter().all(|(reason, _)| ["radio_down", "radio_error"].contains(reason)));
        assert_eq!(lab.events("radio_setups"), 4);
    }
}

#[test]
fn a_setting_that_the_radio_refuses_is_named_and_a_new_one_is_applied() {
    for (kind, channel) in [(Kind::Spinel, 0x21), (Kind::Slip, 1)] {
        let mut lab = lab(kind);
        lab.firmware.refuses = Some(channel);
        lab.run(1);
        lab.expect_radio(RadioState::Down, "refused `channel`");
        lab.firmware.refuses = None;
        lab.run(5);
        let mut lab = lab.joined();
        lab.reconfigure(Settings { channel: 20, ..lab.settings.clone() });
        lab.run(1);
        assert_eq!(lab.firmware.values[&channel].last(), Some(&20));
        assert!(lab.reaches(1, 100));
    }
}

#[test]
fn a_frame_without_an_acknowledgement_ends_its_packet() {
    for kind in BOTH_KINDS {
        let mut lab = lab(kind).joined();
        let before = lab.events("frames_sent");
        lab.firmware.gets_no_acks = true;
        assert!(!lab.reaches(0, 1000));
        assert_eq!((lab.drops(), lab.events("frames_sent") - before), (vec![("no_ack", 1)], 1));
    }
}

#[test]
fn noise_on_the_line_is_counted_and_survived() {
    for kind in BOTH_KINDS {
        let (mut lab, mut random) = (lab(kind).joined(), fastrand::Rng::with_seed(1662));
        lab.firmware.output.extend(std::iter::repeat_with(|| random.u8(..)).take(50_000));
        lab.run(1);
        assert!(lab.reaches(1, 300) && lab.hears(1, 300));
        assert!(lab.drops().iter().map(|(_, count)| count).sum::<u64>() > 150, "{:?}", lab.drops());
    }
}

#[test]
fn a_zep_server_is_spoken_to_first_and_frames_are_repeated_until_acknowledged() {
    let mut server =
        Gateway::new("192.0.2.9:17755".parse().unwrap(), "192.0.2.1:17754".parse().unwrap(), PAN);
    let settings = Settings {
        radios: vec![Attachment::Zep(server.address)],
        rpl: None,
        ..settings(Kind::Spinel, Mode::Storing)
    };
    let mut lab = Lab::new(settings, Mesh::chain(FIRST_EUI, 1));
    lab.run(1);
    let [greeting] = std::mem::take(&mut lab.seen.transmitted).try_into().unwrap();
    assert_eq!(icmp_kind(&server.receive(lab.now, &greeting).unwrap().1), [134, 0]);

    lab.mesh.root = ROOT_MAC;
    lab.mesh.transmit(0, &udp(lab.mesh.address(0), SERVER, 60));
    lab.link.receive(lab.now, &server.wrap(&lab.mesh.outbox.remove(0)), &mut lab.seen.sink());
    let packet = udp(SERVER, lab.mesh.address(0), 60);
    lab.send_down(&packet);
    assert_eq!((lab.seen.transmitted.len(), lab.drops()), (8, vec![("no_ack", 1)]));

    lab.link.send(lab.now, &packet, &mut lab.seen.sink());
    let sent = lab.seen.transmitted[8].clone();
    let frame = Frame::parse(server.unwrap(&sent).unwrap()).unwrap();
    frame.acknowledge(|ack| lab.link.receive(lab.now, &server.wrap(ack), &mut lab.seen.sink()));
    lab.run(1);
    assert_eq!((lab.seen.transmitted.len(), lab.drops()), (9, vec![("no_ack", 1)]));
}

#[test]
fn the_saving_on_the_air_compares_whole_frames_with_and_without_compression() {
    let mut lab = Lab::chain(Mode::Storing, 1);
    lab.mesh.sends_rpl_option = false;
    let mut air = |len| {
        let total = |lab: &Lab| lab.link.totals().on_the_air(slimwire_links::Direction::Rx).unwrap();
        let before = total(&lab);
        assert!(lab.hears(0, len));
        (total(&lab).0 - before.0, total(&lab).1 - before.1)
    };
    // A frame has 23 bytes of its own. The 48 of IPv6 and UDP become 2 + 32 + 7, or else gain a dispatch byte.
    assert_eq!(air(60), (23 + 41 + 12, 23 + 1 + 60));
    // Uncompressed, 1,280 bytes are 14 fragments of at most 96.
    assert_eq!(air(1280).1, 1280 + 14 * (23 + 5));
}
