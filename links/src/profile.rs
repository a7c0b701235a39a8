use std::time::Duration;

use slimwire_codecs::{ipcomp, rohc};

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
    /// How long a packet may wait for others to share its bundle.
    pub hold: Duration,
    /// The most ROHC contexts in a lane's compressor.
    pub max_contexts: usize,
}

impl Default for Profile {
    fn default() -> Self {
        Self {
            rohc: rohc::Profiles::ALL,
            vj: true,
            ipcomp: true,
            deflate_level: ipcomp::Level::default().get(),
            deflate_threshold: ipcomp::DEFAULT_THRESHOLD,
            hold: Duration::from_millis(2),
            max_contexts: usize::from(rohc::MAX_CID) + 1,
        }
    }
}

impl Profile {
    pub(crate) fn max_cid(&self) -> u16 {
        self.max_contexts.saturating_sub(1).min(rohc::MAX_CID.into()) as u16
    }
}
