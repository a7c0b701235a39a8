//! `[profiles.NAME]`: a compression policy that links share.

use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use slimwire_codecs::rohc;
use slimwire_links as link;
use utoipa::ToSchema;

use super::class_rule::{self, ClassRule};
use super::invalid::{Invalid, suggest};
use super::reader::read;
use super::rules::within;
use super::table::{Section, Table};
use super::values::{Interval, Rate, Size, display_as_inner, not_a, text_value};

/// A compression policy. It governs what this end sends, so the two ends of a trunk need not agree.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[schema(examples(json!({ "rohc": ["rtp", "udp", "esp", "ip"], "vj": true, "ipcomp": false, "hold": "2ms" })))]
pub(crate) struct Profile {
    /// The ROHC profiles to compress with. By default, all. An empty list turns ROHC off.
    rohc: Vec<RohcProfile>,
    /// Whether TCP over IPv4 uses VJ compression, where `tcp` is not among the ROHC profiles.
    vj: bool,
    /// Whether payloads are deflated. It costs more CPU than all the rest, and encrypted traffic gains nothing.
    /// A keyed trunk deflates only if this is written, since lengths can then leak secrets.
    ipcomp: bool,
    #[serde(skip)]
    is_ipcomp_written: bool,
    /// How hard DEFLATE tries. Level 0 takes half the CPU time of 1, and saves less. Each higher level saves a little
    /// more and costs more.
    #[schema(minimum = 0, maximum = 12)]
    deflate_level: u8,
    /// Payloads of fewer bytes than this are not deflated.
    #[schema(maximum = 65535)]
    deflate_threshold: u16,
    /// The longest that a packet waits for others to share its bundle, up to 1s. More saves bytes and adds delay.
    /// `auto` is a thirtieth of the round trip, from 0.5 to 20 ms, and no wait when no other packet is likely to come.
    hold: Hold,
    /// How much of a lane's earlier packets a trunk may compress against, up to 64KiB. It saves most on polling traffic,
    /// and lets the lengths of packets show what they have in common. By default, none.
    history: Option<Size>,
    /// The tunnels that a trunk compresses, classes and queues by the flows inside them: `gtp-u`, `vxlan` and `gre`.
    /// `turn` and `rtp-extensions` compress TURN's channel header and RTP's header extensions. By default, none.
    tunnels: Option<Vec<Tunnel>>,
    /// The most ROHC contexts in one lane. Further flows cross without header compression.
    #[schema(minimum = 1, maximum = 16384)]
    max_contexts: u16,
    /// Rules that put packets in traffic classes. The first that matches wins; otherwise the DSCP decides.
    #[schema(max_items = 64)]
    classes: Option<Vec<ClassRule>>,
    /// A rate that all the trunk, rohc and ipcomp links of this profile share fairly. By default there is none.
    pub(super) shared_rate: Option<Rate>,
}

impl Default for Profile {
    fn default() -> Self {
        let usual = link::Profile::default();
        Self {
            rohc: usual.rohc.iter().map(RohcProfile).collect(),
            vj: usual.vj,
            ipcomp: usual.ipcomp,
            is_ipcomp_written: false,
            deflate_level: usual.deflate_level,
            deflate_threshold: usual.deflate_threshold as u16,
            hold: Hold(usual.hold),
            history: None,
            tunnels: None,
            max_contexts: usual.max_contexts as u16,
            classes: None,
            shared_rate: None,
        }
    }
}

impl Profile {
    /// The policy for a keyed trunk.
    pub(crate) fn keyed_policy(&self) -> link::Profile {
        // `init` writes `history`, so that alone does not show that the operator accepts the risk.
        let (ipcomp, policy) = (self.ipcomp && self.is_ipcomp_written, self.policy());
        link::Profile { ipcomp, history: if ipcomp { policy.history } else { 0 }, ..policy }
    }

    pub(crate) fn policy(&self) -> link::Profile {
        link::Profile {
            rohc: self.rohc.iter().map(|profile| profile.0).collect(),
            vj: self.vj,
            ipcomp: self.ipcomp,
            deflate_level: self.deflate_level,
            deflate_threshold: self.deflate_threshold.into(),
            hold: self.hold.0,
            history: self.history.map_or(0, |size| size.0),
            tunnels: self.tunnels.iter().flatten().map(|tunnel| tunnel.0).collect(),
            max_contexts: self.max_contexts.into(),
            classes: self.classes.iter().flatten().map(ClassRule::rule).collect(),
        }
    }
}

impl Table for Profile {
    const SECTION: Section = Section::Profiles;

    fn read(value: &Value) -> Result<Self, Invalid> {
        let profile = Self { is_ipcomp_written: !value["ipcomp"].is_null(), ..read(value)? };
        within("deflate_level", profile.deflate_level, 0..=12)?;
        within(
            "hold",
            Interval(profile.hold.0.longest()),
            Interval::between(Duration::ZERO, Duration::from_secs(1)),
        )?;
        within("history", profile.history.unwrap_or(Size(0)), Size(0)..=Size(link::MAX_HISTORY))?;
        within("max_contexts", profile.max_contexts, 1..=rohc::MAX_CID + 1)?;
        class_rule::check(profile.classes.as_deref().unwrap_or_default())
            .map_err(|fault| fault.under("classes"))?;
        Ok(profile)
    }
}

#[derive(Clone, Copy, Debug)]
struct Hold(link::Hold);
text_value!(
    Hold,
    "a time with its unit, or auto",
    ["2ms", "auto"],
    r"^(auto|[0-9]+(\.[0-9]+)? ?(ns|us|ms|s|min|h))$"
);

impl FromStr for Hold {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.eq_ignore_ascii_case("auto") {
            return Ok(Self(link::Hold::Auto));
        }
        let interval: Interval = text.parse().map_err(|error| format!("{error}, or auto"))?;
        Ok(Self(link::Hold::Fixed(interval.0)))
    }
}

impl std::fmt::Display for Hold {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.0 {
            link::Hold::Fixed(hold) => Interval(hold).fmt(f),
            link::Hold::Auto => f.write_str("auto"),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct RohcProfile(pub(crate) rohc::Profile);
text_value!(RohcProfile, "a ROHC profile", ["rtp"]);
display_as_inner!(RohcProfile);

impl FromStr for RohcProfile {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let fix = || suggest(text, rohc::Profiles::ALL.iter().map(|profile| profile.name()));
        text.parse().map(Self).map_err(|_| not_a("a ROHC profile", text, fix()))
    }
}

#[derive(Clone, Copy, Debug)]
struct Tunnel(link::Tunnel);
text_value!(Tunnel, "a tunnel", ["gtp-u"], "^(gtp-u|vxlan|gre|turn|rtp-extensions)$");
display_as_inner!(Tunnel);

impl FromStr for Tunnel {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let fix = || suggest(text, link::Tunnels::ALL.iter().map(<&str>::from));
        text.parse().map(Self).map_err(|_| not_a("a tunnel", text, fix()))
    }
}
