use slimwire_codecs::lowpan::ContextId;
use slimwire_codecs::lowpan::iphc::Savings;
use slimwire_codecs::{ContextInfo, Time};

use super::advertised::Context;
use crate::counters::Counter;

/// How much one lane has used each context, in both directions.
#[derive(Default)]
pub(crate) struct Usage([Tally; ContextId::COUNT]);

#[derive(Default)]
struct Tally {
    packets: Counter,
    bytes_saved: Counter,
    last_used: Counter,
}

impl Usage {
    pub(crate) fn record(&self, now: Time, savings: Savings) {
        for (id, saved) in savings.iter() {
            let tally = self.tally(id);
            tally.packets.add(1);
            tally.bytes_saved.add(saved.into());
            tally.last_used.set(now.as_nanos());
        }
    }

    pub(crate) fn forget(&self, id: ContextId) {
        self.tally(id).packets.set(0);
        self.tally(id).bytes_saved.set(0);
    }

    fn tally(&self, id: ContextId) -> &Tally {
        &self.0[usize::from(id.get())]
    }
}

pub(crate) fn describe(lanes: &[Usage], id: ContextId, context: &Context) -> ContextInfo {
    let tallies = || lanes.iter().map(|lane| lane.tally(id));
    ContextInfo {
        id: id.get().into(),
        method: "prefix",
        state: context.phase.into(),
        flow: None,
        packets: tallies().map(|tally| tally.packets.get()).sum(),
        bytes_saved: tallies().map(|tally| tally.bytes_saved.get() as i64).sum(),
        created: context.created,
        last_used: tallies()
            .map(|tally| Time::from_nanos(tally.last_used.get()))
            .fold(context.created, Time::max),
    }
}
