//! The cost of a packet among 1,000 flows, each way.

use std::time::Duration;

use anyhow::{Result, ensure};
use slimwire_codecs::rohc::{Compressor, Config, Decompressor, Profile, Profiles};
use slimwire_traffic::synthetic::Voice;

use super::calls::Calls;
use super::ends::{Compress, Decompress};
use super::librohc::{self, Library};
use super::tape::Tape;
use crate::harness::{Bench, Contestant};

const FLOWS: usize = 1000;
const LENGTH: Duration = Duration::from_secs(20);

/// Some traffic, and the profiles that each side compresses it with.
pub(super) struct Race<'a> {
    pub name: &'a str,
    pub packets: &'a Tape,
    pub ours: Profile,
    pub theirs: u16,
    /// How many times as fast as librohc we aim to be.
    pub target: f64,
}

pub(crate) fn speed(bench: &mut Bench) -> Result<()> {
    let library = librohc::installed()?;
    let (calls, from_linux) = (calls(false), calls(true));
    let races = [
        Race { name: "RTP", packets: &calls, ours: Profile::Rtp, theirs: librohc::V1_RTP, target: 15.0 },
        Race {
            name: "RTP, uneven IP-IDs",
            packets: &from_linux,
            ours: Profile::Rtp,
            theirs: librohc::V1_RTP,
            target: 15.0,
        },
        Race { name: "UDP", packets: &calls, ours: Profile::Udp, theirs: librohc::V2_UDP, target: 8.0 },
    ];
    races.iter().try_for_each(|race| race.run(bench, library.as_ref()))
}

/// Calls with talk spurts, which come and go.
fn calls(uneven_ids: bool) -> Tape {
    let voice = Voice { talk_spurts: true, mean_call: Some(Duration::from_secs(90)), ..Voice::default() };
    let mut tape = Tape::default();
    Calls { count: FLOWS, length: LENGTH, voice, uneven_ids }
        .for_each(|time, _, packet| tape.push(time, packet));
    tape
}

impl Race<'_> {
    pub(super) fn run(&self, bench: &mut Bench, library: Option<&Library>) -> Result<()> {
        let mut config = Config::default();
        (config.large_cids, config.profiles) = (true, Profiles::NONE.with(self.ours));
        let mut ours =
            |bench: &mut Bench| self.lap(bench, Compressor::new(&config), Decompressor::new(&config));
        let mut theirs = library.map(|library| {
            move |bench: &mut Bench| {
                let compressor = librohc::Compressor::new(library, true, &[self.theirs])?;
                self.lap(bench, compressor, librohc::Decompressor::new(library, true, &[self.theirs], false)?)
            }
        });
        let mut contestants: Vec<Contestant<'_, 3>> = vec![&mut ours];
        contestants.extend(theirs.as_mut().map(|theirs| theirs as Contestant<'_, 3>));
        let costs = bench.take_turns(&mut contestants)?;

        let (ours, theirs) = (costs[0], costs.get(1));
        for (part, direction) in ["compress", "decompress"].into_iter().enumerate() {
            let work = format!("{}: {direction}", self.name);
            bench.compare(&work, ours[part], "librohc", theirs.map(|theirs| theirs[part]), self.target);
        }
        let theirs = theirs.map(|theirs| format!("; librohc {:.2}", theirs[2])).unwrap_or_default();
        bench.report(&format!("{}: mean ROHC packet", self.name), format!("{:.2} bytes{theirs}", ours[2]));
        Ok(())
    }

    /// The costs to compress and to decompress, and the mean length between.
    fn lap(
        &self,
        bench: &mut Bench,
        mut compressor: impl Compress,
        mut decompressor: impl Decompress,
    ) -> Result<[f64; 3]> {
        let (plain, count) = (self.packets, self.packets.count());
        let (mut wire, mut restored) = (Tape::sized_for(plain), Tape::sized_for(plain));
        let compress = bench.measure(count, || {
            wire.record(plain, |now, packet, out| compressor.compress(now, packet, out))
        })?;
        let decompress = bench.measure(count, || {
            restored.record(&wire, |now, rohc, out| decompressor.decompress(now, rohc, out))
        })?;
        ensure!(restored == *plain, "{}: the packets were not restored", self.name);
        Ok([compress, decompress, wire.total_len() as f64 / count as f64])
    }
}
