/// The bytes of a reference header: within the context if there are at most `N`.
///
/// The tag is wide so that the enums around a context keep their own tags in it, and take no more room.
#[derive(Clone, Debug)]
#[repr(u32)]
pub(crate) enum Stored<const N: usize> {
    Inline([u8; N]),
    Spilled(Vec<u8>),
}

impl<const N: usize> Stored<N> {
    pub(crate) const EMPTY: Self = Self::Inline([0; N]);

    /// The header, and perhaps some stale bytes after it.
    #[inline(always)]
    pub(crate) fn bytes(&self) -> &[u8] {
        match self {
            Self::Inline(bytes) => bytes,
            Self::Spilled(bytes) => bytes,
        }
    }

    #[inline(always)]
    pub(crate) fn inline(&mut self) -> Option<&mut [u8; N]> {
        if let Self::Inline(bytes) = self { Some(bytes) } else { None }
    }

    #[inline]
    pub(crate) fn set(&mut self, header: &[u8]) {
        match self {
            Self::Inline(bytes) if header.len() <= N => bytes[..header.len()].copy_from_slice(header),
            Self::Inline(_) => *self = Self::Spilled(header.to_vec()),
            Self::Spilled(bytes) => header.clone_into(bytes),
        }
    }
}
