//! Flows inside tunnels, over a trunk that compresses them: [`trunk_round_trip`], with `tunnels` always on.

use crate::trunk_round_trip::{self, FRAMING_1, NO_HISTORY, TUNNELS};
use crate::{flows, samples};

pub fn run(input: &[u8]) -> usize {
    let Some((settings, records)) = input.split_first() else { return 0 };
    trunk_round_trip::run(&[&[settings & !FRAMING_1 | TUNNELS], records].concat())
}

pub fn seeds() -> Vec<Vec<u8>> {
    let settings = [0, NO_HISTORY].into_iter().cycle();
    samples::tunnelled()
        .iter()
        .zip(settings)
        .map(|(packets, settings)| flows::write(settings, packets))
        .collect()
}
