//! Runs every measurement over a capture, and makes the report of them.

use std::cmp::Reverse;
use std::panic;
use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender};
use std::thread::{self, Scope, ScopedJoinHandle};
use std::time::Duration;

use anyhow::Result;
use slimwire_control::TrunkSettings;

use super::batch::{Batch, Packet, Sample};
use super::capacity::{self, Call};
use super::codecs::Codecs;
use super::flows::{self, Flows};
use super::report::{
    BeforeAfter, Cause, FlowReport, HoldReport, KindReport, OnLink, Remainder, Report, Saving, TrunkReport,
    Verdict,
};
use super::search::{self, Search, Trial};
use super::shaping::ShapedReport;
use super::simulation::Simulation;
use super::{Args, intake, verdict};
use crate::capture_input::CaptureInput;

/// Batches that may wait for each thread.
const BACKLOG: usize = 4;

pub(super) fn report(input: CaptureInput, given: &TrunkSettings, args: &Args) -> Result<Report> {
    let (round_trip, rate) = (args.rtt, args.rate.or(given.rate()).map(|rate| rate.0));
    thread::scope(|scope| {
        let (sender, batches) = mpsc::sync_channel(BACKLOG);
        let reader =
            scope.spawn(move || intake::read(input, &args.local, |batch| _ = sender.send(Arc::new(batch))));
        let mut batches = batches.into_iter();

        let sample = Sample::take(&mut batches);
        let (call, mut search) = (Call::find(&sample), Search::new(&sample, round_trip));
        let holds = search.holds(given);
        let best = search.best(given, call.as_ref(), rate);

        let new_trunk = |settings| Simulation::new(settings, round_trip);
        let codecs = Stage::spawn(scope, Codecs::new(), Codecs::carry);
        let as_given =
            Stage::spawn(scope, (new_trunk(given), Flows::new(args.top.into())), |(trunk, flows), packet| {
                flows.add(packet, trunk.carry(packet));
            });
        let at_best = (best.trunk() != given.trunk())
            .then(|| Stage::spawn(scope, new_trunk(&best), |trunk, packet| _ = trunk.carry(packet)));
        let shaped = given.shaped_to().map(|rate| {
            (
                rate,
                Stage::spawn(scope, Simulation::shaped(given, round_trip), |trunk, it| _ = trunk.carry(it)),
            )
        });
        for batch in sample.0.iter().cloned().chain(batches) {
            codecs.give(&batch);
            as_given.give(&batch);
            at_best.iter().for_each(|stage| stage.give(&batch));
            shaped.iter().for_each(|(_, stage)| stage.give(&batch));
        }
        let capture = join(reader)?;
        let (trunk, flows) = as_given.finish();
        let (as_given, flows) = (Trial { settings: given.clone(), outcome: trunk.finish() }, flows.finish());
        let outcome = at_best.map_or(as_given.outcome, |stage| stage.finish().finish());
        let best = Trial { settings: best, outcome };

        let on_link = |trial: &Trial| Some(on_link(trial, rate?, capture.seconds, call.as_ref(), round_trip));
        let (trunk, best_trunk) =
            (TrunkReport::new(&as_given, round_trip), TrunkReport::new(&best, round_trip));
        let break_even = (!best_trunk.saving.pays()).then(|| {
            capacity::break_even(
                &sample,
                &search::for_more_traffic(&best.settings, given, call.is_some()),
                round_trip,
            )
        });
        let ([alone, inside], encrypted) = (best.outcome.wireguard_bytes, best.settings.is_encrypted());
        let with_trunk = if encrypted { best_trunk.saving.bytes_after } else { inside };
        let verdict = Verdict {
            pays: best_trunk.saving.pays(),
            config: verdict::config(&best.settings),
            encrypted,
            wireguard: Saving::new(best_trunk.saving.packets, alone, with_trunk),
            link: on_link(&best),
            pays_from: break_even.and_then(Result::ok),
            does_not_pay_up_to: break_even.and_then(Result::err),
            trunk: best_trunk,
        };
        Ok(Report {
            suggestion: verdict::suggestion(&verdict, &best.settings),
            verdict,
            estimated: capture.cut_packets > 0,
            codecs: codecs.finish().finish(),
            kinds: kinds(&flows),
            top_flows: top_flows(&flows),
            remainder: remainder(&flows, &trunk),
            holds: holds.iter().map(|trial| HoldReport::new(trial, round_trip)).collect(),
            link: on_link(&as_given),
            shaped: shaped.map(|(rate, stage)| ShapedReport::new(rate.0, &stage.finish().drain())),
            round_trip_ms: round_trip.as_secs_f64() * 1e3,
            capture,
            trunk,
        })
    })
}

/// A thread that gives every packet to one measurement.
struct Stage<'scope, T> {
    batches: SyncSender<Arc<Batch>>,
    thread: ScopedJoinHandle<'scope, T>,
}

impl<'scope, T: Send + 'scope> Stage<'scope, T> {
    fn spawn(scope: &'scope Scope<'scope, '_>, mut state: T, visit: fn(&mut T, &Packet<'_>)) -> Self {
        let (batches, arriving) = mpsc::sync_channel::<Arc<Batch>>(BACKLOG);
        let thread = scope.spawn(move || {
            arriving.iter().for_each(|batch| batch.packets().for_each(|packet| visit(&mut state, &packet)));
            state
        });
        Self { batches, thread }
    }

    fn give(&self, batch: &Arc<Batch>) {
        // The thread is gone only if it panicked, which joining it reports.
        let _ = self.batches.send(batch.clone());
    }

    fn finish(self) -> T {
        drop(self.batches);
        join(self.thread)
    }
}

pub(super) fn join<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|cause| panic::resume_unwind(cause))
}

/// `rate` is in bits a second.
fn on_link(trial: &Trial, rate: u64, seconds: f64, call: Option<&Call>, round_trip: Duration) -> OnLink {
    let [outbound, inbound] = trial.outcome.ways;
    let before = outbound.plain_bytes.max(inbound.plain_bytes) as f64;
    let after = outbound.wire_bytes.max(inbound.wire_bytes) as f64;
    let load = |bytes: f64| (1e4 * 8.0 * bytes / seconds / rate as f64).round() / 100.0;
    OnLink {
        bits_per_second: rate,
        load_percent: (seconds > 0.0).then(|| BeforeAfter { before: load(before), after: load(after) }),
        carries_bits_per_second: (rate as f64 * before / after.max(1.0)) as u64,
        calls: call.map(|call| BeforeAfter {
            before: call.how_many_fit_plain(rate),
            after: call.how_many_fit(rate, &trial.settings, round_trip),
        }),
    }
}

fn kinds(flows: &flows::Totals) -> Vec<KindReport> {
    let mut kinds: Vec<_> =
        flows.kinds.iter().map(|(&kind, &volume)| KindReport { kind, saving: volume.into() }).collect();
    kinds.sort_by_key(|kind| Reverse(kind.saving.bytes_before));
    kinds
}

fn top_flows(flows: &flows::Totals) -> Vec<FlowReport> {
    flows
        .top
        .iter()
        .map(|&(flow, kind, volume)| FlowReport { flow: flow.to_string(), kind, saving: volume.into() })
        .collect()
}

/// Every byte on the wire, by its cause, the largest first.
fn remainder(flows: &flows::Totals, trunk: &TrunkReport) -> Vec<Remainder> {
    let in_packets: u64 = flows.causes.values().sum();
    let framing = trunk.saving.bytes_after.saturating_sub(in_packets + trunk.upkeep_bytes);
    let causes = flows
        .causes
        .clone()
        .into_iter()
        .chain([(Cause::Framing, framing), (Cause::Upkeep, trunk.upkeep_bytes)]);
    let mut remainder: Vec<_> =
        causes.filter(|&(_, bytes)| bytes > 0).map(|(cause, bytes)| Remainder { cause, bytes }).collect();
    remainder.sort_by_key(|part| Reverse(part.bytes));
    remainder
}
