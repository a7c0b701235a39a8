use std::fmt;
use std::str::FromStr;

use strum::VariantArray;

/// A ROHC profile that compresses. The uncompressed profile, 0x0000, is always there.
///
/// Each value is the low byte of the profile's number, as an IR carries it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, strum::IntoStaticStr, VariantArray)]
#[strum(serialize_all = "lowercase")]
#[non_exhaustive]
pub enum Profile {
    /// 0x0101: RTP over UDP.
    Rtp = 1,
    /// 0x0102: UDP.
    Udp = 2,
    /// 0x0103: ESP.
    Esp = 3,
    /// 0x0104: the IP headers alone.
    Ip = 4,
    /// 0x0108: UDP-Lite.
    UdpLite = 8,
    /// 0x0107: RTP over UDP-Lite.
    #[strum(serialize = "udplite-rtp")]
    UdpLiteRtp = 7,
    /// 0x0006: TCP.
    Tcp = 6,
}

impl Profile {
    /// Its name in configs and flags.
    pub fn name(self) -> &'static str {
        self.into()
    }

    /// Its number, as IANA lists it and as links negotiate it.
    pub fn id(self) -> u16 {
        if self == Self::Tcp { self as u16 } else { 0x0100 | self as u16 }
    }

    /// The reverse of [`id`](Self::id).
    pub fn from_id(id: u16) -> Option<Self> {
        Self::from_octet(id as u8).filter(|profile| profile.id() == id)
    }

    pub(super) fn from_octet(octet: u8) -> Option<Self> {
        Self::VARIANTS.iter().copied().find(|&profile| profile as u8 == octet)
    }

    #[inline]
    pub(super) fn has_rtp(self) -> bool {
        matches!(self, Self::Rtp | Self::UdpLiteRtp)
    }

    #[inline]
    pub(super) fn has_udp(self) -> bool {
        matches!(self, Self::Rtp | Self::Udp)
    }

    #[inline]
    pub(super) fn has_udp_lite(self) -> bool {
        matches!(self, Self::UdpLiteRtp | Self::UdpLite)
    }

    #[inline]
    const fn bit(self) -> u16 {
        1 << self as u8
    }
}

impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Profile {
    type Err = UnknownProfile;

    fn from_str(name: &str) -> Result<Self, UnknownProfile> {
        let found = Profiles::ALL.iter().find(|profile| profile.name().eq_ignore_ascii_case(name.trim()));
        found.ok_or_else(|| UnknownProfile(name.to_owned()))
    }
}

/// A name that does not belong to any [`Profile`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{0}` is not a ROHC profile: choose from {all}", all = Profiles::ALL)]
pub struct UnknownProfile(String);

/// A set of profiles, written as their names with commas between.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Profiles(u16);

impl Profiles {
    /// No profile.
    pub const NONE: Self = Self(0);

    /// Every profile.
    pub const ALL: Self = {
        let (mut all, mut rest) = (Self::NONE, Profile::VARIANTS);
        while let [profile, others @ ..] = rest {
            (all, rest) = (all.with(*profile), others);
        }
        all
    };

    /// Whether `profile` is in the set.
    #[inline]
    pub const fn contains(self, profile: Profile) -> bool {
        self.0 & profile.bit() != 0
    }

    /// The set with `profile`.
    pub const fn with(self, profile: Profile) -> Self {
        Self(self.0 | profile.bit())
    }

    /// The set without `profile`.
    pub const fn without(self, profile: Profile) -> Self {
        Self(self.0 & !profile.bit())
    }

    /// The profiles in both sets.
    pub const fn intersection(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    /// Whether the set has no profile.
    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The profiles in the set.
    pub fn iter(self) -> impl Iterator<Item = Profile> {
        Profile::VARIANTS.iter().copied().filter(move |&profile| self.contains(profile))
    }

    /// A stable form for the wire: bit `n` stands for the profile whose number ends in `n`.
    pub const fn bits(self) -> u16 {
        self.0
    }

    /// The reverse of [`bits`](Self::bits). Unknown bits are dropped.
    pub const fn from_bits(bits: u16) -> Self {
        Self(bits & Self::ALL.0)
    }
}

impl FromIterator<Profile> for Profiles {
    fn from_iter<I: IntoIterator<Item = Profile>>(profiles: I) -> Self {
        profiles.into_iter().fold(Self::NONE, Self::with)
    }
}

impl fmt::Display for Profiles {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.iter().map(Profile::name).collect::<Vec<_>>().join(","))
    }
}

impl FromStr for Profiles {
    type Err = UnknownProfile;

    fn from_str(names: &str) -> Result<Self, UnknownProfile> {
        names.split(',').filter(|name| !name.trim().is_empty()).map(str::parse::<Profile>).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_bits_are_stable() {
        let profiles: Profiles = "RTP, udp,esp,ip,udplite,udplite-rtp,tcp".parse().unwrap();
        assert_eq!(profiles.bits(), 0b1_1101_1110);
        assert_eq!(profiles.to_string(), "rtp,udp,esp,ip,udplite,udplite-rtp,tcp");
        assert_eq!(Profiles::from_bits(u16::MAX), Profiles::ALL);
    }

    #[test]
    fn an_unknown_name_lists_the_known() {
        let message = "rtp,sctp".parse::<Profiles>().unwrap_err().to_string();
        assert!(message.starts_with("`sctp` is not a ROHC profile: choose from rtp,udp,"), "{message}");
    }
}
