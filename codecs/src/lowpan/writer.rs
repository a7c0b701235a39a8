/// How many bytes [`Writer::insert`] moves: as many as an IPv6 header can take.
const MOVED_LEN: usize = 40;

/// A buffer for one frame, with room to overshoot. Its length is a byte, so no write needs a bounds check.
#[derive(Clone, Debug)]
pub(super) struct Buffer([u8; 256 + 1 + MOVED_LEN]);

impl Default for Buffer {
    fn default() -> Self {
        Self([0; _])
    }
}

impl Buffer {
    #[inline(always)]
    pub(super) fn writer(&mut self) -> Writer<'_> {
        Writer { buffer: self, len: 0 }
    }

    #[inline(always)]
    pub(super) fn first(&self, len: u8) -> &[u8] {
        &self.0[..len.into()]
    }
}

/// Appends to a [`Buffer`]. Its user stays under 256 bytes.
pub(super) struct Writer<'a> {
    buffer: &'a mut Buffer,
    pub len: u8,
}

impl Writer<'_> {
    #[inline(always)]
    pub(super) fn put<const N: usize>(&mut self, bytes: [u8; N]) {
        self.set(self.len, bytes);
        self.len += N as u8;
    }

    /// Without a branch, which mixed traffic would mispredict.
    #[inline(always)]
    pub(super) fn put_unless(&mut self, is_elided: bool, byte: u8) {
        self.set(self.len, [byte]);
        self.len += u8::from(!is_elided);
    }

    #[inline(always)]
    pub(super) fn put_last<const N: usize>(&mut self, address: &[u8; 16]) {
        self.put::<N>(crate::packet::get(address, 16 - N..16));
    }

    /// Adds a byte within the header that was written last.
    #[inline(always)]
    pub(super) fn insert(&mut self, at: u8, byte: u8) {
        let rest = &mut self.buffer.0[at.into()..];
        rest.copy_within(..MOVED_LEN, 1);
        rest[0] = byte;
        self.len += 1;
    }

    #[inline(always)]
    pub(super) fn set<const N: usize>(&mut self, at: u8, bytes: [u8; N]) {
        self.buffer.0[at.into()..][..N].copy_from_slice(&bytes);
    }

    pub(super) fn put_slice(&mut self, bytes: &[u8]) {
        self.buffer.0[self.len.into()..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len() as u8;
    }

    pub(super) fn written(&self) -> &[u8] {
        self.buffer.first(self.len)
    }
}
