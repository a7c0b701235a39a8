//! The keys that shape the types of link that send IP packets.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Mutex, PoisonError, Weak};

use slimwire_links::scheduler::Shaping;
use slimwire_links::{ClassRule, DEFAULT_PRIORITY_SHARE, RateLimit};

use crate::config::invalid::Invalid;
use crate::config::rules::within;
use crate::config::values::{Name, Rate};

const MAX_OVERHEAD: u16 = 1000;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ShapingKeys {
    pub(super) rate: Option<Rate>,
    pub(super) rate_min: Option<Rate>,
    pub(super) overhead: Option<u16>,
    pub(super) priority_share: Option<f64>,
}

impl ShapingKeys {
    pub(super) fn check(&self) -> Result<(), Invalid> {
        self.overhead.map_or(Ok(()), |overhead| within("overhead", overhead, 0..=MAX_OVERHEAD))?;
        self.priority_share.map_or(Ok(()), |share| within("priority_share", share, 0.0..=1.0))?;
        match (self.rate_min, self.rate) {
            (Some(_), None) => {
                Err(Invalid::at("rate_min", "it needs rate too", "set rate to the line's highest rate"))
            }
            (Some(least), Some(most)) if least > most => Err(Invalid::at(
                "rate_min",
                format!("{least} is above rate"),
                format!("use at most {most}, or raise rate"),
            )),
            _ => Ok(()),
        }
    }

    /// `shared` is the name of the link's profile and its `shared_rate`, if it has one.
    pub(super) fn shaping(&self, classes: Vec<ClassRule>, shared: Option<(&Name, Rate)>) -> Shaping {
        Shaping {
            rate: self.rate.map(|rate| rate.0),
            rate_min: self.rate_min.map(|rate| rate.0),
            overhead: self.overhead.map(usize::from),
            priority_share: self.priority_share.map_or(DEFAULT_PRIORITY_SHARE, |share| share as f32),
            classes,
            group: shared.map(|(profile, rate)| group_limit(profile, rate)),
        }
    }
}

/// The limit that the links of a profile share. A link that is added later finds the one that is in use.
fn group_limit(profile: &Name, Rate(rate): Rate) -> Arc<RateLimit> {
    type Limits = HashMap<(String, u64), Weak<RateLimit>>;
    static IN_USE: LazyLock<Mutex<Limits>> = LazyLock::new(Mutex::default);
    let (mut limits, key) =
        (IN_USE.lock().unwrap_or_else(PoisonError::into_inner), (profile.to_string(), rate));
    limits.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
        let limit = Arc::new(RateLimit::new(Some(rate)));
        limits.retain(|_, limit| limit.strong_count() > 0);
        limits.insert(key, Arc::downgrade(&limit));
        limit
    })
}
