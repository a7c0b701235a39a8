//! Lollipop sequence counters (RFC 6550 §7.2).

use serde::{Deserialize, Serialize};

const WINDOW: u8 = 16;
/// Counters start in the linear region above this, and then stay in the circular region up to it.
const LAST_CIRCULAR: u8 = 127;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Sequence(pub u8);

impl Sequence {
    pub(super) const INITIAL: Self = Self(0_u8.wrapping_sub(WINDOW));

    pub(super) fn next(self) -> Self {
        Self(if self.0 == LAST_CIRCULAR { 0 } else { self.0.wrapping_add(1) })
    }

    /// False for counters that are too far apart to compare.
    pub(super) fn is_newer_than(self, other: Self) -> bool {
        let lead = self.0.wrapping_sub(other.0);
        match (self.0 > LAST_CIRCULAR, other.0 > LAST_CIRCULAR) {
            (true, false) => lead.wrapping_neg() > WINDOW,
            (false, false) => (1..=WINDOW).contains(&(lead & LAST_CIRCULAR)),
            (_, true) => (1..=WINDOW).contains(&lead),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counters_compare_as_in_the_examples_of_the_rfc() {
        let compare = |a, b| (Sequence(a).is_newer_than(Sequence(b)), Sequence(b).is_newer_than(Sequence(a)));
        assert_eq!([compare(240, 5), compare(250, 5)], [(true, false), (false, true)]);
        assert_eq!([compare(10, 60), compare(7, 7)], [(false, false); 2]);
        assert!((0..=255).all(|value| compare(Sequence(value).next().0, value) == (true, false)));
    }
}
