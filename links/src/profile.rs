use std::time::Duration;

use slimwire_codecs::{ipcomp, rohc};

use crate::{ClassRule, Tunnels};

/// A compression policy: what a link may use on the way out. It restores whatever it can, regardless.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Profile {
    pub rohc: rohc::Profiles,
    /// For TCP over IPv4, where ROHC's own TCP profile is not in use.
    pub vj: bool,
    pub ipcomp: bool,
    pub deflate_level: u8,
    /// What is shorter than this is not worth deflating.
    pub deflate_threshold: usize,
    pub hold: Hold,
    /// How many bytes of earlier packets a packet may refer to, up to [`MAX_HISTORY`](crate::MAX_HISTORY); or zero.
    pub history: usize,
    /// The tunnels whose inner packets are compressed, classed and queued as flows of their own.
    pub tunnels: Tunnels,
    /// The most ROHC contexts in a lane's compressor.
    pub max_contexts: usize,
    /// The first rule that matches a packet gives it its class.
    pub classes: Vec<ClassRule>,
}

/// How long a packet may wait for others to share its bundle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    Fixed(Duration),
    /// A thirtieth of the round trip, and no wait while no other packet is likely to come.
    Auto,
}

impl Hold {
    const SHORTEST_AUTO: Duration = Duration::from_micros(500);
    const LONGEST_AUTO: Duration = Duration::from_millis(20);

    /// The longest wait on a link with this round trip.
    pub fn at(self, round_trip: Duration) -> Duration {
        match self {
            Self::Fixed(hold) => hold,
            Self::Auto => (round_trip / 30).clamp(Self::SHORTEST_AUTO, Self::LONGEST_AUTO),
        }
    }

    /// The longest wait on any link.
    pub fn longest(self) -> Duration {
        self.at(Duration::MAX)
    }
}

impl Default for Profile {
    fn default() -> Self {
        Self {
            rohc: rohc::Profiles::ALL,
            vj: true,
            ipcomp: true,
            deflate_level: ipcomp::Level::default().get(),
            deflate_threshold: ipcomp::DEFAULT_THRESHOLD,
            hold: Hold::Fixed(Duration::from_millis(2)),
            history: 0,
            tunnels: Tunnels::NONE,
            max_contexts: usize::from(rohc::MAX_CID) + 1,
            classes: Vec::new(),
        }
    }
}

impl Profile {
    pub(crate) fn max_cid(&self) -> u16 {
        self.max_contexts.saturating_sub(1).min(rohc::MAX_CID.into()) as u16
    }
}
