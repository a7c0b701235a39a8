//! Tries other settings on a sample of the capture, and picks the best.

use std::thread;
use std::time::Duration;

use slimwire_control::TrunkSettings;
use slimwire_links::{Hold, Tunnels, compressible_by};

use super::batch::Sample;
use super::capacity::Call;
use super::measure::join;
use super::report::Saving;
use super::simulation::{Outcome, Simulation};

const HOLDS: [&str; 7] = ["0ms", "1ms", "2ms", "5ms", "10ms", "20ms", "auto"];
const MAX_HOLD: Duration = Duration::from_millis(20);
const MAX_HOLD_FOR_VOICE: Duration = Duration::from_millis(10);
/// A longer delay must save this many more percentage points, or fit this many percent more calls.
const GAIN_WORTH_DELAY: f64 = 3.0;
/// Any other setting must save this many points to be worth turning on, or its CPU time.
const GAIN_WORTH_A_SETTING: f64 = 1.0;

#[derive(Clone)]
pub(super) struct Trial {
    pub(super) settings: TrunkSettings,
    pub(super) outcome: Outcome,
}

impl Trial {
    fn saved_percent(&self) -> f64 {
        Saving::of(&self.outcome).saved_percent
    }
}

pub(super) struct Search<'a> {
    sample: &'a Sample,
    round_trip: Duration,
    done: Vec<Trial>,
}

impl<'a> Search<'a> {
    pub(super) fn new(sample: &'a Sample, round_trip: Duration) -> Self {
        Self { sample, round_trip, done: Vec::new() }
    }

    /// These settings with each usual hold and with their own, shortest first and `auto` last.
    pub(super) fn holds(&mut self, settings: &TrunkSettings) -> Vec<Trial> {
        let mut candidates = with_each_hold(settings);
        candidates.sort_by_key(|candidate| (hold(candidate) == Hold::Auto, hold(candidate).longest()));
        self.run(candidates)
    }

    /// The best settings that keep those which were given. `call` is one of the sample's, if it has any.
    pub(super) fn best(
        &mut self,
        given: &TrunkSettings,
        call: Option<&Call>,
        rate: Option<u64>,
    ) -> TrunkSettings {
        let mut best = given.clone();
        // This comes first, since it changes how many packets a bundle holds.
        let found: Tunnels =
            self.sample.packets().flat_map(|packet| compressible_by(packet.ip).iter()).collect();
        if !found.is_empty() {
            let names = Vec::from_iter(found.iter().map(<&str>::from)).join(",");
            best = self.change_if(best, "tunnels", &names, |gain| gain >= GAIN_WORTH_A_SETTING);
        }
        if !given.is_given("hold") {
            best = self.with_best_hold(&best, call, rate);
        }
        best = self.change_if(best, "bypass", "true", |gain| gain >= GAIN_WORTH_A_SETTING);
        // This comes before the history, which would hide what DEFLATE saves whenever a lane has to do without one.
        // What the capture lacks may well deflate.
        if given.trunk().profile.ipcomp && self.sample.packets().all(|packet| packet.invented == 0) {
            best = self.change_if(best, "ipcomp", "false", |gain| gain > -GAIN_WORTH_A_SETTING);
        }
        best = self.change_if(best, "history", "64kB", |gain| gain >= GAIN_WORTH_A_SETTING);
        // The history may find all that `tunnels` did.
        if let Some(without) =
            best.with("tunnels=").filter(|_| best.is_given("tunnels") && !given.is_given("tunnels"))
        {
            let trials = self.run(vec![without.clone(), best.clone()]);
            if trials[1].saved_percent() < trials[0].saved_percent() {
                best = without;
            }
        }
        best
    }

    /// Changes a setting that was not given, if the points that this gains are enough.
    fn change_if(
        &mut self,
        settings: TrunkSettings,
        key: &str,
        value: &str,
        is_enough: fn(f64) -> bool,
    ) -> TrunkSettings {
        let Some(changed) = settings.with(&format!("{key}={value}")).filter(|_| !settings.is_given(key))
        else {
            return settings;
        };
        let trials = self.run(vec![settings.clone(), changed.clone()]);
        if is_enough(trials[1].saved_percent() - trials[0].saved_percent()) { changed } else { settings }
    }

    /// The hold that delays packets least, among those that are nearly the best and no worse than the present one.
    fn with_best_hold(
        &mut self,
        settings: &TrunkSettings,
        call: Option<&Call>,
        rate: Option<u64>,
    ) -> TrunkSettings {
        // Never a shorter one: a capture that gains nothing by waiting may only have had too little traffic.
        let bearable = hold(settings).longest()..=call.map_or(MAX_HOLD, |_| MAX_HOLD_FOR_VOICE);
        let mut candidates = with_each_hold(settings);
        candidates.retain(|it| hold(it) == Hold::Auto || bearable.contains(&hold(it).longest()));
        let mut trials = self.run(candidates);
        let unchanged = self.run(vec![settings.clone()])[0].saved_percent();

        // A full link shares its bundles among more calls than the capture may have had.
        if let Some((call, rate)) = call.zip(rate) {
            let calls =
                in_parallel(&trials, |trial| call.how_many_fit(rate, &trial.settings, self.round_trip));
            let enough =
                calls.iter().max().map_or(0.0, |&most| most as f64 * (1.0 - GAIN_WORTH_DELAY / 100.0));
            let fitting = trials.into_iter().zip(calls).filter(|&(_, calls)| calls as f64 >= enough);
            trials = fitting.map(|(trial, _)| trial).collect();
        }
        let most = trials.iter().map(Trial::saved_percent).fold(f64::MIN, f64::max);
        let enough = (most - GAIN_WORTH_DELAY).max(unchanged.min(most));
        let nearly_best = trials.into_iter().filter(|trial| trial.saved_percent() >= enough);
        nearly_best
            .min_by_key(|trial| trial.outcome.waited)
            .map_or_else(|| settings.clone(), |trial| trial.settings)
    }

    /// Runs those of the candidates that have not run before.
    fn run(&mut self, candidates: Vec<TrunkSettings>) -> Vec<Trial> {
        let outcomes = in_parallel(&candidates, |settings| {
            let earlier = self.done.iter().find(|trial| trial.settings.trunk() == settings.trunk());
            earlier.map_or_else(
                || Simulation::run(settings, self.round_trip, self.sample.packets()),
                |it| it.outcome,
            )
        });
        let trials: Vec<_> = candidates
            .into_iter()
            .zip(outcomes)
            .map(|(settings, outcome)| Trial { settings, outcome })
            .collect();
        self.done.extend_from_slice(&trials);
        trials
    }
}

/// The settings with which more traffic would pay soonest: the longest bearable hold, unless one was given.
pub(super) fn for_more_traffic(
    best: &TrunkSettings,
    given: &TrunkSettings,
    has_voice: bool,
) -> TrunkSettings {
    let longest = if has_voice { MAX_HOLD_FOR_VOICE } else { MAX_HOLD };
    let changed = best.with(&format!("hold={}ms", longest.as_millis()));
    changed.filter(|_| !given.is_given("hold")).unwrap_or_else(|| best.clone())
}

fn hold(settings: &TrunkSettings) -> Hold {
    settings.trunk().profile.hold
}

fn with_each_hold(settings: &TrunkSettings) -> Vec<TrunkSettings> {
    let usual = HOLDS.iter().filter_map(|value| settings.with(&format!("hold={value}")));
    [settings.clone()].into_iter().chain(usual.filter(|other| hold(other) != hold(settings))).collect()
}

fn in_parallel<T: Sync, R: Send>(items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    thread::scope(|scope| {
        let threads: Vec<_> = items.iter().map(|item| scope.spawn(|| work(item))).collect();
        threads.into_iter().map(join).collect()
    })
}
