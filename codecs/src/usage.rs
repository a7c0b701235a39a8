use crate::{ContextInfo, Time};

/// How much a context has been used.
///
/// The two counters are kept apart, or the compiler would add to both with slower vector instructions.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(crate) struct Usage {
    pub(crate) packets: u64,
    created: Time,
    bytes_saved: i64,
    pub(crate) last_used: Time,
}

impl Usage {
    pub(crate) fn new(now: Time) -> Self {
        Self { created: now, last_used: now, ..Self::default() }
    }

    #[inline]
    pub(crate) fn record(&mut self, now: Time, plain_len: usize, compressed_len: usize) {
        self.packets += 1;
        self.bytes_saved += plain_len as i64 - compressed_len as i64;
        self.last_used = now;
    }

    pub(crate) fn describe(self, id: u32, method: &'static str, state: &'static str) -> ContextInfo {
        let Self { packets, bytes_saved, created, last_used } = self;
        ContextInfo { id, method, state, flow: None, packets, bytes_saved, created, last_used }
    }
}
