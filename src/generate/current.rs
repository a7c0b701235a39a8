use std::net::IpAddr;
use std::sync::{Arc, Mutex, PoisonError};

use super::judge::Judge;
use super::stamp::{Stamp, wall_clock};

/// The run in progress, shared with the thread that receives.
#[derive(Clone, Default)]
pub(super) struct Current(Arc<Mutex<Option<(IpAddr, Judge)>>>);

impl Current {
    pub(super) fn arrived(&self, from: IpAddr, stamp: Option<Stamp>) {
        let now = wall_clock();
        if let Some((sender, judge)) = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner)
            && *sender == from.to_canonical()
        {
            judge.arrived(stamp, now);
        }
    }

    pub(super) fn replace(&self, run: Option<(IpAddr, Judge)>) -> Option<Judge> {
        let mut current = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        std::mem::replace(&mut *current, run).map(|(_, judge)| judge)
    }
}
