//! Recognises lost, late and repeated bundles by their sequence numbers.

use std::time::Duration;

use slimwire_codecs::Time;

use super::frame::Header;

/// A jump further than this, either way, is a restart that happened to draw the same tunnel number.
const FURTHEST_JUMP: u32 = 1 << 20;
/// When this many in a row seem too old, it is our highest number that was wrong.
const MOST_TOO_OLD: u8 = 16;
const STRAGGLING: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::trunk) enum Order {
    /// The first from this run of the sender.
    First,
    Next,
    /// This many before it are missing.
    AfterGap(u32),
    /// It was counted as missing.
    Late,
    /// It has been seen, or is too old to tell.
    Repeated,
}

#[derive(Default)]
pub(in crate::trunk) struct Sequence {
    tunnel: Option<u16>,
    highest: u32,
    /// Bit `n` says that `highest - n` has been seen.
    seen: u128,
    /// How many in a row have been too old to tell.
    too_old: u8,
    /// The sender's previous run, and until when its bundles may still be under way.
    previous: (Option<u16>, Time),
}

impl Sequence {
    pub(in crate::trunk) fn classify(&mut self, now: Time, Header { tunnel, sequence, .. }: Header) -> Order {
        if self.tunnel != Some(tunnel) && self.previous.0 == Some(tunnel) && now < self.previous.1 {
            return Order::Repeated;
        }
        let (ahead, behind) = (sequence.wrapping_sub(self.highest), self.highest.wrapping_sub(sequence));
        self.too_old = if (u128::BITS..=ahead).contains(&behind) { self.too_old + 1 } else { 0 };
        if self.tunnel != Some(tunnel) || ahead.min(behind) > FURTHEST_JUMP || self.too_old == MOST_TOO_OLD {
            let previous = (self.tunnel, now + STRAGGLING);
            *self = Self { tunnel: Some(tunnel), highest: sequence, seen: 1, too_old: 0, previous };
            return Order::First;
        }
        if behind <= ahead {
            let unseen = 1u128.checked_shl(behind).unwrap_or(0) & !self.seen;
            self.seen |= unseen;
            return if unseen == 0 { Order::Repeated } else { Order::Late };
        }
        self.highest = sequence;
        self.seen = self.seen.checked_shl(ahead).unwrap_or(0) | 1;
        if ahead == 1 { Order::Next } else { Order::AfterGap(ahead - 1) }
    }
}

#[cfg(test)]
mod tests {
    use super::Order::*;
    use super::*;

    #[test]
    fn classifys_each_kind_of_arrival() {
        let mut window = Sequence::default();
        for (tunnel, sequence, order) in [
            (1, u32::MAX, First),
            (1, 0, Next),
            (1, 0, Repeated),
            (1, 3, AfterGap(2)),
            (1, 1, Late),
            (1, 1, Repeated),
            (1, 65_540, AfterGap(65_536)),
            (1, 2, Repeated),
            (2, 65_541, First),
            (1, 65_541, Repeated),
            (2, 1 << 30, First),
        ] {
            assert_eq!(
                window.classify(Time::ZERO, Header { tunnel, session: 1, sequence }),
                order,
                "{tunnel} {sequence}"
            );
        }
    }

    #[test]
    fn one_wild_number_does_not_shut_the_real_ones_out_for_long() {
        let mut window = Sequence::default();
        let orders = [0, 900_000]
            .into_iter()
            .chain(1..20)
            .map(|sequence| window.classify(Time::ZERO, Header { tunnel: 1, session: 1, sequence }));
        assert_eq!(orders.skip(16).collect::<Vec<_>>(), [Repeated, First, Next, Next, Next]);
    }
}
