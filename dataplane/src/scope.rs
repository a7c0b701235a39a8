//! How much of the kernel's state a change can affect, so that a hub need not recompute it for thousands of links.

use ipnet::IpNet;

/// Each key in the kernel is compared with each prefix, so beyond this many it is quicker to recompute everything.
pub(crate) const MAX_PREFIXES: usize = 32;

pub(crate) enum Scope {
    Everything,
    Links {
        /// The slots of the links that have been added, changed or removed, or have gone up or down.
        slots: Vec<u32>,
        /// Our routes and the BPF programs' prefixes change only within these.
        prefixes: Vec<IpNet>,
        changes_claims: bool,
    },
}

impl Scope {
    pub(crate) fn contains(&self, prefix: IpNet) -> bool {
        match self {
            Self::Everything => true,
            Self::Links { prefixes, .. } => prefixes.iter().any(|outer| outer.contains(&prefix)),
        }
    }

    pub(crate) fn has_slot(&self, slot: u32) -> bool {
        match self {
            Self::Everything => true,
            Self::Links { slots, .. } => slots.contains(&slot),
        }
    }

    pub(crate) fn changes_claims(&self) -> bool {
        !matches!(self, Self::Links { changes_claims: false, .. })
    }
}
