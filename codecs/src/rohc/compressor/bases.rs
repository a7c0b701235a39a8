//! Which context a new TCP connection is replicated from (RFC 4164 §3.3.3.1).

use super::Compressor;
use super::context::Body;
use crate::Time;
use crate::rohc::framing::Cid;
use crate::rohc::tcp::{Base, Header};

const SLOTS: usize = 1024;

/// By the hash of a pair of addresses, the CID that was last acknowledged. It is checked before each use.
#[derive(Debug, Default)]
pub struct Bases(Vec<Option<u16>>);

impl Compressor {
    /// A context that the decompressor surely holds, and that `header` can be derived from.
    pub(super) fn base_for(&self, now: Time, header: Header<'_>) -> Option<Base> {
        let value = (*self.bases.0.get(self.base_slot(header))?)?;
        let context = self.flows.table.get(value).filter(|context| !context.is_idle(now, &self.pace))?;
        let Body::Tcp(base) = &context.body else { return None };
        let cid = Cid { value, is_large: self.config.large_cids };
        base.can_be_base_of(header).then(|| Base::new(cid, base.header()))
    }

    /// Offers a context as the base for its pair of addresses, or withdraws whichever is.
    pub(super) fn set_base(&mut self, cid: u16, is_offered: bool) {
        if self.config.replication
            && let Some(Body::Tcp(sender)) = self.flows.table.get(cid).map(|context| &context.body)
        {
            let slot = self.base_slot(sender.header());
            self.bases.0.resize(SLOTS, None);
            self.bases.0[slot] = is_offered.then_some(cid);
        }
    }

    fn base_slot(&self, header: Header<'_>) -> usize {
        self.hasher.chain(|out| out.bytes(header.addresses())) as usize % SLOTS
    }
}
