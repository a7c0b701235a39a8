//! Decides which class sends next.

use crate::Class;

/// The length of a full-sized packet, for sizing quanta and bursts.
pub(crate) const FULL_PACKET: usize = 1500;

/// The share of a link that the priority class may take while other traffic waits.
pub const DEFAULT_PRIORITY_SHARE: f32 = 0.7;
/// The share that lower-effort traffic keeps, so that its connections survive (RFC 8622 §4).
const LOWER_EFFORT_SHARE: f32 = 0.05;

/// Limits favoured traffic to a fraction of the bytes sent. It counts bytes, so it needs no clock or line rate.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Share {
    fraction: f32,
    credit: f32,
}

impl Share {
    pub(crate) const fn new(fraction: f32) -> Self {
        Self { fraction, credit: 0.0 }
    }

    pub(crate) fn has_credit(&self) -> bool {
        self.credit >= 0.0 && self.fraction > 0.0
    }

    pub(crate) fn charge(&mut self, len: usize, is_favoured: bool) {
        self.credit = if is_favoured {
            // Sending without credit means that nothing else waited, so that debt is forgiven.
            self.credit.max(0.0) - len as f32 * (1.0 - self.fraction)
        } else {
            (self.credit + len as f32 * self.fraction).min(len.max(FULL_PACKET) as f32 * self.fraction)
        };
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Shares {
    priority: Share,
    lower_effort: Share,
}

impl Shares {
    pub(crate) fn new(priority_share: f32) -> Self {
        // Lower effort starts in debt: it has to wait for its share, rather than go first.
        let lower_effort = Share { fraction: LOWER_EFFORT_SHARE, credit: -(FULL_PACKET as f32) };
        Self { priority: Share::new(priority_share), lower_effort }
    }

    pub(crate) fn set_priority_share(&mut self, share: f32) {
        self.priority.fraction = share;
    }

    /// The class to serve, among those that have packets waiting.
    pub(crate) fn pick(&self, is_waiting: impl Fn(Class) -> bool) -> Option<Class> {
        let order = [
            (Class::Priority, self.priority.has_credit()),
            (Class::LowerEffort, self.lower_effort.has_credit()),
            (Class::Default, true),
            (Class::Priority, true),
            (Class::LowerEffort, true),
        ];
        order.into_iter().find(|&(class, may_send)| may_send && is_waiting(class)).map(|(class, _)| class)
    }

    pub(crate) fn charge(&mut self, class: Class, len: usize) {
        self.priority.charge(len, class == Class::Priority);
        self.lower_effort.charge(len, class == Class::LowerEffort);
    }
}
