//! What the fuzzers run. Each target is a module with two functions:
//!
//! - `run` takes any bytes, and panics if slimwire misbehaves. It returns how many packets came through.
//! - `seeds` gives inputs that already reach deep, made from captures and synthetic traffic.

pub mod capture;
mod flows;
pub mod ipcomp;
pub mod lowpan;
pub mod radio;
pub mod radio_mesh;
pub mod rohc;
pub mod rohc_link;
pub mod rohc_round_trip;
pub mod round_trip;
mod samples;
mod script;
pub mod serial;
pub mod trunk;
pub mod trunk_keyed;
pub mod trunk_round_trip;
pub mod trunk_v2;
pub mod tunnel;
pub mod tunnel_round_trip;
pub mod vj;

use slimwire_codecs::Time;
use slimwire_links::offline::{Endpoint, Event};
use slimwire_links::{Link, Path};

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]) -> usize,
    pub seeds: fn() -> Vec<Vec<u8>>,
}

macro_rules! targets {
    ($($name:ident),*) => { &[$(Target { name: stringify!($name), run: $name::run, seeds: $name::seeds }),*] };
}

pub const TARGETS: &[Target] = targets![
    capture,
    ipcomp,
    lowpan,
    radio,
    radio_mesh,
    rohc,
    rohc_link,
    rohc_round_trip,
    round_trip,
    serial,
    trunk,
    trunk_keyed,
    trunk_round_trip,
    trunk_v2,
    tunnel,
    tunnel_round_trip,
    vj
];

/// One end of a link, and what has come out of it.
struct End {
    endpoint: Endpoint,
    transmitted: Vec<Vec<u8>>,
    delivered: Vec<Vec<u8>>,
}

impl End {
    fn new(link: impl Link, path: Path, seed: u64) -> Self {
        Self { endpoint: Endpoint::new(link, path, seed), transmitted: Vec::new(), delivered: Vec::new() }
    }

    fn send(&mut self, now: Time, packet: &[u8]) {
        self.call(|endpoint, mut sink| endpoint.send(now, packet, &mut sink));
    }

    fn receive(&mut self, now: Time, packet: &[u8]) {
        self.call(|endpoint, mut sink| endpoint.receive(now, packet, &mut sink));
    }

    fn wake(&mut self, now: Time) {
        self.call(|endpoint, mut sink| {
            endpoint.advance(now, &mut sink);
            endpoint.wake(now, &mut sink);
        });
        assert!(self.endpoint.deadline() > now, "a worker would spin");
    }

    fn take_transmitted(&mut self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.transmitted)
    }

    fn call(&mut self, work: impl FnOnce(&mut Endpoint, &mut dyn FnMut(Time, Event<'_>))) {
        work(&mut self.endpoint, &mut |_, event| match event {
            Event::Transmitted(packet) | Event::Bypassed(packet) => self.transmitted.push(packet.to_vec()),
            Event::Delivered(packet) => self.delivered.push(packet.to_vec()),
            Event::GivenToHost(_) => {}
        });
    }
}

#[cfg(test)]
mod tests {
    use super::TARGETS;

    /// A seed that gets nothing through would leave its fuzzer knocking at the front door.
    #[test]
    fn seeds_get_packets_through_every_target() {
        for target in TARGETS {
            let seeds = (target.seeds)();
            let fruitful = seeds.iter().filter(|seed| (target.run)(seed) > 0).count();
            assert!(fruitful * 2 > seeds.len(), "{}: {fruitful} of {}", target.name, seeds.len());
        }
    }
}
