//! Rejects replayed handshake initiations by their timestamps.

use crate::DropReason;

/// The far end's greatest timestamp.
#[derive(Default)]
pub(super) struct NewestTimestamp {
    value: u64,
    /// Whether the far end has begun a handshake since we last began one.
    has_crossed: bool,
}

impl NewestTimestamp {
    pub(super) fn begin_attempt(&mut self) {
        self.has_crossed = false;
    }

    pub(super) fn accept_initiation(&mut self, timestamp: u64) -> Result<(), DropReason> {
        if timestamp <= self.value {
            return Err(DropReason::Replayed);
        }
        *self = Self { value: timestamp, has_crossed: true };
        Ok(())
    }

    /// A response is newer than our attempt, so it counts even if the far end's clock has gone back. But an
    /// initiation that crossed the attempt may be newer still, and must not become acceptable a second time.
    pub(super) fn accept_response(&mut self, timestamp: u64) {
        self.value = if self.has_crossed { self.value.max(timestamp) } else { timestamp };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_initiation_that_overtook_a_response_cannot_be_replayed() {
        let mut newest = NewestTimestamp::default();
        newest.begin_attempt();
        assert_eq!(newest.accept_initiation(20), Ok(()));
        newest.accept_response(10);
        assert_eq!(newest.accept_initiation(20), Err(DropReason::Replayed));
    }

    #[test]
    fn a_response_shows_that_the_far_ends_clock_has_gone_back() {
        let mut newest = NewestTimestamp::default();
        assert_eq!(newest.accept_initiation(1000), Ok(()));
        newest.begin_attempt();
        newest.accept_response(10);
        assert_eq!(newest.accept_initiation(10), Err(DropReason::Replayed));
        assert_eq!(newest.accept_initiation(11), Ok(()));
    }
}
