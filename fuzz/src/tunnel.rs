//! Compressed tunnel headers from a peer that says anything: [`trunk_v2`], with seeds that reach their decoder.

use crate::trunk_round_trip::{NO_DEFLATE, NO_HISTORY, TUNNELS};
use crate::{samples, trunk_v2};

pub use trunk_v2::run;

pub fn seeds() -> Vec<Vec<u8>> {
    samples::tunnelled()
        .iter()
        .map(|packets| trunk_v2::seed(packets, TUNNELS | NO_DEFLATE | NO_HISTORY))
        .collect()
}

#[cfg(test)]
mod tests {
    use slimwire_links::{Codec, Direction};

    use super::*;

    #[test]
    fn the_seeds_reach_the_decoder() {
        for seed in seeds() {
            assert!(
                trunk_v2::play(&seed).endpoint.totals().codecs.contains_key(&(Codec::Tunnel, Direction::Rx))
            );
        }
    }
}
