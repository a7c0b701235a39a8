use std::io::{Read, Write};
use std::net::TcpListener;
use std::time::{Duration, Instant};

use slimwire_codecs::Time;
use slimwire_links::Path;
use slimwire_links::offline::{Endpoint, Event};
use slimwire_links::serial::{Framing, Serial, SerialLink};
use slimwire_links::stream::Device;
use slimwire_traffic::synthetic::{Headers, Hosts};

use super::SerialPort;

const SECOND: Duration = Duration::from_secs(1);

/// Checks that a real device works both ways each time that `plug_in` makes it, and is missed in between.
fn survives_unplugging<D: Read + Write>(device: Device, mut plug_in: impl FnMut() -> D) {
    let link = SerialLink { settings: Serial::new(device, Framing::Cslip, Vec::new()), driver: SerialPort };
    let mut endpoint = Endpoint::new(link, Path { source: Hosts::EXAMPLE.source, mtu: 1500 }, 1);
    let wake_until = |endpoint: &mut Endpoint, is_done: &dyn Fn(&Endpoint) -> bool| {
        let start = Instant::now();
        while !is_done(endpoint) {
            assert!(start.elapsed() < 60 * SECOND);
            std::thread::sleep(SECOND / 200);
            endpoint.wake(Time::from_nanos(1), &mut |_, _: Event<'_>| ());
        }
    };
    for round in 1..=2 {
        let mut far_end = plug_in();
        wake_until(&mut endpoint, &Endpoint::is_up);
        // Every byte must cross unchanged, those that a tty would act on too.
        let mut packet = [vec![0; 28], (0..0xc0).collect()].concat();
        Headers::new(Hosts::EXAMPLE, 0, 0).finish_udp(&mut packet, 9);
        let before = endpoint.totals().tx.wire_bytes;
        endpoint.send(Time::from_nanos(1), &packet, &mut |_, _: Event<'_>| ());
        let mut frame = vec![0; (endpoint.totals().tx.wire_bytes - before) as usize];
        far_end.read_exact(&mut frame).unwrap();
        assert!(frame.ends_with(&[&packet[28..], &[0xc0]].concat()));
        far_end.write_all(&frame).unwrap();
        wake_until(&mut endpoint, &|endpoint| endpoint.totals().rx.packets == round);
        drop(far_end);
        wake_until(&mut endpoint, &|endpoint| !endpoint.is_up());
    }
}

#[test]
fn a_tty_that_vanishes_is_reopened() {
    use nix::pty;
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("tty");
    survives_unplugging(Device::Tty(path.clone()), || {
        let master = pty::posix_openpt(nix::fcntl::OFlag::O_RDWR | nix::fcntl::OFlag::O_CLOEXEC).unwrap();
        pty::unlockpt(&master).unwrap();
        let _ = std::fs::remove_file(&path);
        std::os::unix::fs::symlink(pty::ptsname_r(&master).unwrap(), &path).unwrap();
        master
    });
}

#[test]
fn a_terminal_server_that_hangs_up_is_called_again() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    survives_unplugging(Device::Tcp(server.local_addr().unwrap().to_string()), || server.accept().unwrap().0);
}
