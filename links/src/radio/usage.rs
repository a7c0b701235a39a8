//! How much each prefix context has been used, in both directions.

use slimwire_codecs::lowpan::ContextId;
use slimwire_codecs::lowpan::iphc::Savings;
use slimwire_codecs::{ContextInfo, Time};

use super::advertised::Context;

#[derive(Default)]
pub(super) struct Usage([Counts; ContextId::COUNT]);

#[derive(Clone, Copy, Default)]
struct Counts {
    packets: u64,
    bytes_saved: i64,
    last_used: Time,
}

impl Usage {
    pub(super) fn record(&mut self, now: Time, savings: Savings) {
        for (id, saved) in savings.iter() {
            let counts = &mut self.0[usize::from(id.get())];
            counts.packets += 1;
            counts.bytes_saved += i64::from(saved);
            counts.last_used = now;
        }
    }

    pub(super) fn reset(&mut self, id: ContextId) {
        self.0[usize::from(id.get())] = Counts::default();
    }

    pub(super) fn describe(&self, id: ContextId, context: &Context) -> ContextInfo {
        let Counts { packets, bytes_saved, last_used } = self.0[usize::from(id.get())];
        ContextInfo {
            id: id.get().into(),
            method: "prefix",
            state: context.phase.into(),
            flow: None,
            packets,
            bytes_saved,
            created: context.created,
            last_used: last_used.max(context.created),
        }
    }
}
