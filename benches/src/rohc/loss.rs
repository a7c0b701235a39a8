//! What a bare ROHC channel makes of a lossy link, beside librohc's ROHCv1 RTP profile on the very same losses.

use std::time::Duration;

use anyhow::Result;
use slimwire_codecs::rohc::{Compressor, Config, Decompressor};
use slimwire_traffic::synthetic::Voice;

use super::calls::Calls;
use super::ends::{Compress, Decompress};
use super::librohc::{self, V1_RTP};
use super::path::Path;
use crate::harness::Bench;

const LOSS: f64 = 0.05;
const ROUND_TRIP: Duration = Duration::from_millis(600);

pub(crate) fn loss(bench: &mut Bench) -> Result<()> {
    if bench.counts_instructions() {
        bench.report("losses", "left out: nothing in it is counted in instructions");
        return Ok(());
    }
    let library = librohc::installed()?;
    let mut config = Config::default();
    config.large_cids = true;

    let steady =
        Calls { count: 20, length: Duration::from_secs(200), voice: Voice::default(), uneven_ids: false };
    let kinds = [
        ("steady calls", steady),
        ("no UDP checksum", Calls { voice: Voice { udp_checksum: false, ..steady.voice }, ..steady }),
        ("talk spurts", Calls { voice: Voice { talk_spurts: true, ..steady.voice }, ..steady }),
        ("uneven IP-IDs", Calls { uneven_ids: true, ..steady }),
    ];
    for (round_trip, heading) in [(None, "no feedback"), (Some(ROUND_TRIP), "feedback after 600 ms")] {
        bench.report(
            &format!("5% loss, {heading}"),
            "wrong packets, and the share of arrivals that were discarded",
        );
        for (burst, losses) in [(1, "random"), (20, "bursts of 20")] {
            for (kind, calls) in kinds {
                let mut figure = run(
                    calls,
                    burst,
                    Path::new(Compressor::new(&config), Decompressor::new(&config), round_trip),
                );
                if let Some(library) = &library {
                    let compressor = librohc::Compressor::new(library, true, &[V1_RTP])?;
                    let decompressor =
                        librohc::Decompressor::new(library, true, &[V1_RTP], round_trip.is_some())?;
                    figure += &format!(
                        "; librohc {}",
                        run(calls, burst, Path::new(compressor, decompressor, round_trip))
                    );
                }
                bench.report(&format!("  {losses}, {kind}"), figure);
            }
        }
    }
    Ok(())
}

/// Each call loses `burst` packets in a row now and then.
fn run(calls: Calls, burst: usize, mut path: Path<impl Compress, impl Decompress>) -> String {
    let mut random = fastrand::Rng::with_seed(1);
    let mut still_to_lose = vec![0; calls.count];
    calls.for_each(|now, call, packet| {
        let left = &mut still_to_lose[call];
        if *left == 0 && random.f64() < LOSS / burst as f64 {
            *left = burst;
        }
        path.send(now, packet, *left > 0);
        *left = left.saturating_sub(1);
    });
    let outcome = path.outcome;
    let arrived = outcome.right + outcome.wrong + outcome.discarded;
    format!("{:>5} wrong, {:>5.2}%", outcome.wrong, 100.0 * outcome.discarded as f64 / arrived as f64)
}
