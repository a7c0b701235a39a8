use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;

use ipnet::Ipv6Net;

/// What the two ends of a radio hop must agree on.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// The prefixes that can be elided. There are none by default.
    pub contexts: Contexts,
    /// Whether to compress extension headers and IPv6 in IPv6. On by default, though Linux cannot restore them.
    pub compress_extensions: bool,
    /// Whether to leave out UDP checksums. Off by default: RFC 6282 §4.3.2 allows it only where both the
    /// application and the radio hop have integrity checks of their own.
    pub elide_udp_checksums: bool,
    /// Whether to compute a UDP checksum that was left out, rather than refuse the packet. Off by default,
    /// for the same reason.
    pub restore_udp_checksums: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            contexts: Contexts::default(),
            compress_extensions: true,
            elide_udp_checksums: false,
            restore_udp_checksums: false,
        }
    }
}

/// The number of a context, from 0 to 15. Context 0 costs a byte less than the others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ContextId(u8);

impl ContextId {
    /// The number of contexts.
    pub const COUNT: usize = 16;

    /// `None` above 15.
    pub fn new(number: u8) -> Option<Self> {
        (usize::from(number) < Self::COUNT).then_some(Self(number))
    }

    /// All the numbers, from 0 to 15.
    pub fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT as u8).map(Self)
    }

    /// Its number.
    #[inline(always)]
    pub fn get(self) -> u8 {
        self.0 & 0xf
    }

    #[inline(always)]
    pub(super) fn from_low_nibble(byte: u8) -> Self {
        Self(byte & 0xf)
    }
}

impl fmt::Display for ContextId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for ContextId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.trim().parse().ok().and_then(Self::new).ok_or("a context's number is from 0 to 15")
    }
}

/// The prefixes that a network shares (RFC 6282 §3.1.2).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Contexts {
    prefixes: [Prefix; ContextId::COUNT],
    /// A bit for each context that exists.
    known: u16,
    /// A bit for each that may be used to compress.
    compressing: u16,
    /// A bit for each that is longer than 64 bits.
    long: u16,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Prefix {
    pub bits: u128,
    pub mask: u128,
}

impl Contexts {
    /// Sets a context for use in both directions.
    pub fn insert(&mut self, id: ContextId, prefix: Ipv6Net) {
        self.insert_decompress_only(id, prefix);
        self.compressing |= 1 << id.get();
    }

    /// Sets a context for decompression only, since not every node may know it yet (RFC 6775 §7.2).
    pub fn insert_decompress_only(&mut self, id: ContextId, prefix: Ipv6Net) {
        self.prefixes[usize::from(id.get())] =
            Prefix { bits: prefix.network().to_bits(), mask: prefix.netmask().to_bits() };
        self.known |= 1 << id.get();
        self.compressing &= !(1 << id.get());
        self.long = self.long & !(1 << id.get()) | u16::from(prefix.prefix_len() > 64) << id.get();
    }

    /// A context's prefix.
    pub fn get(&self, id: ContextId) -> Option<Ipv6Net> {
        let prefix = self.prefix(id)?;
        Ipv6Net::new(Ipv6Addr::from_bits(prefix.bits), prefix.len()).ok()
    }

    #[inline(always)]
    pub(super) fn prefix(&self, id: ContextId) -> Option<&Prefix> {
        (self.known >> id.get() & 1 != 0).then(|| &self.prefixes[usize::from(id.get())])
    }

    #[inline(always)]
    pub(super) fn has_long(&self) -> bool {
        self.long != 0
    }

    /// The contexts that may be used to compress, lowest number first.
    #[inline(always)]
    pub(super) fn compressing(&self) -> impl Iterator<Item = (ContextId, &Prefix)> {
        let mut left = u32::from(self.compressing);
        std::iter::from_fn(move || {
            let id = (left != 0).then(|| ContextId::from_low_nibble(left.trailing_zeros() as u8))?;
            left &= left - 1;
            Some((id, &self.prefixes[usize::from(id.get())]))
        })
    }
}

impl FromIterator<(ContextId, Ipv6Net)> for Contexts {
    fn from_iter<I: IntoIterator<Item = (ContextId, Ipv6Net)>>(prefixes: I) -> Self {
        let mut contexts = Self::default();
        prefixes.into_iter().for_each(|(id, prefix)| contexts.insert(id, prefix));
        contexts
    }
}

impl Prefix {
    pub(super) fn len(&self) -> u8 {
        self.mask.leading_ones() as u8
    }
}
