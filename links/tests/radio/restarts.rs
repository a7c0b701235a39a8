//! What a link remembers across a restart.

use slimwire_links::radio::Level;
use slimwire_links::radio::simulation::{Gateway, Reaction, Site};

use super::peers::mesh::PAN;
use super::security::{OLD, secured};
use super::*;

#[test]
fn silent_nodes_stay_reachable_and_the_version_holds_after_a_crash() {
    for mode in BOTH_MODES {
        let mut lab = Lab::chain(mode, 3);
        let now = lab.now;
        lab.lane().repair(now);
        lab.run(5);
        let places = |lab: &mut Lab| {
            lab.nodes().iter().map(|it| (it.mac, it.parent, it.gateway.clone())).collect::<Vec<_>>()
        };
        let before = places(&mut lab);
        lab.crash();
        lab.run(3);
        assert!(lab.reaches(2, 1280));
        assert_eq!(
            (places(&mut lab), lab.mesh.dodag.unwrap().version, lab.events("frames_received")),
            (before, 241, 0)
        );

        lab.disk.files().age = Duration::from_mins(31);
        lab.crash();
        lab.run(1);
        assert_eq!(lab.nodes().len(), 0);
    }
}

#[test]
fn a_gateway_and_its_registrations_are_saved_in_steps_and_restored() {
    let gateway = Gateway::new("192.0.2.9:4000".parse().unwrap(), "192.0.2.1:17754".parse().unwrap(), PAN);
    let gateways = vec![gateway.address.ip()];
    let settings =
        Settings { gateways, radios: Vec::new(), rpl: None, ..settings(Kind::Spinel, Mode::Storing) };
    let (mut lab, mut site) =
        (Lab::new(settings, Mesh::chain(0, 0)), Site::new(gateway, FIRST_EUI..FIRST_EUI + 600));
    let mut arrivals = Vec::new();
    while site.registered().count() < 600 {
        arrivals.extend(site.solicit().into_iter().take(40));
        arrivals.drain(..).for_each(|packet| lab.link.receive(lab.now, &packet, &mut lab.seen.sink()));
        for _ in 0..2_000 {
            lab.now = lab.now + Duration::from_millis(1);
            lab.link.advance(lab.now, &mut lab.seen.sink());
            for packet in std::mem::take(&mut lab.seen.transmitted) {
                let Reaction::Replies(replies) = site.receive(lab.now, &packet) else { panic!() };
                replies.iter().for_each(|reply| lab.link.receive(lab.now, reply, &mut lab.seen.sink()));
            }
        }
    }
    lab.run(10);
    let saves = lab.disk.files().saves;
    lab.run(100);
    assert_eq!(lab.disk.files().saves, saves, "an idle link does not write");

    lab.crash();
    let packet = udp(SERVER, site.registered().last().unwrap(), 60);
    lab.send_down(&packet);
    assert!(
        matches!(site.receive(lab.now, &lab.seen.transmitted[0]), Reaction::Received(received) if received == packet)
    );
    assert_eq!(lab.link.totals().gauges["addresses"], 600);
}

#[test]
fn a_frame_from_before_an_orderly_stop_cannot_be_replayed() {
    let mut lab = secured(OLD, Level::EncMic32).joined();
    lab.run(5);
    let frame = lab.frame();
    assert_eq!(lab.inject(&frame), 1);
    lab.link.close(lab.now, &mut lab.seen.sink());
    lab.crash();
    lab.run(1);
    assert_eq!((lab.inject(&frame), lab.drops()), (0, vec![("replayed_frame", 1)]));
    assert!(lab.hears(1, 60));
}
