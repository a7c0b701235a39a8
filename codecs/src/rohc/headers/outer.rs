//! What changed, from one packet of a flow to the next, in its outer IP headers and all its extension headers.

use super::extension::SequenceTracker;
use super::{Kind, Network, ip};
use crate::rohc::window::Serial;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct OuterChanges {
    /// A field that only a dynamic chain carries.
    pub dynamic_chain: bool,
    pub tos: bool,
    pub ttl: bool,
    /// The longest [step](SequenceTracker::step) of a GRE or AH sequence number, if there is one.
    pub longest_step: Option<u32>,
    pub has_stepped_back: bool,
}

impl OuterChanges {
    /// Compares two headers, and updates `random_ids`, which has a bit for each outer IP header whose ID is random.
    pub(crate) fn between(network: Network, old: &[u8], new: &[u8], random_ids: &mut u16) -> Self {
        let mut changes = Self::default();
        for ((kind, new), (_, old)) in network.items(new).zip(network.items(old)) {
            match kind {
                Kind::Outer(depth) => {
                    // A random ID can be zero once by chance.
                    let was_random = *random_ids >> depth & 1 == 1;
                    let is_random = ip::id(new) != 0 || was_random && ip::id(old) != 0;
                    *random_ids ^= u16::from(is_random != was_random) << depth;
                    changes.dynamic_chain |=
                        is_random != was_random || ip::dont_fragment(new) != ip::dont_fragment(old);
                    changes.tos |= ip::tos(new) != ip::tos(old);
                    changes.ttl |= ip::ttl(new) != ip::ttl(old);
                }
                Kind::Extension(extension) => {
                    changes.dynamic_chain |= new[extension.options(new)] != old[extension.options(old)];
                    if let Some((old, new)) = extension.sequence(old).zip(extension.sequence(new)) {
                        changes.longest_step =
                            changes.longest_step.max(Some(SequenceTracker::step(old, new)));
                        changes.has_stepped_back |= new.distance_from(old) < 0;
                    }
                }
                Kind::Innermost => {}
            }
        }
        changes
    }
}
