/// A buffer for one frame, with room to overshoot. Its length is a byte, so no write needs a bounds check.
#[derive(Clone, Debug)]
pub(super) struct Buffer([u8; 256 + 16]);

impl Default for Buffer {
    fn default() -> Self {
        Self([0; _])
    }
}

impl Buffer {
    #[inline(always)]
    pub fn writer(&mut self) -> Writer<'_> {
        Writer { buffer: self, len: 0 }
    }

    #[inline(always)]
    pub fn first(&self, len: u8) -> &[u8] {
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
    pub fn put<const N: usize>(&mut self, bytes: [u8; N]) {
        self.put_first(N as u8, bytes);
    }

    /// Keeps `len` of the bytes. Storing them all is quicker than choosing.
    #[inline(always)]
    pub fn put_first<const N: usize>(&mut self, len: u8, bytes: [u8; N]) {
        self.set(self.len, bytes);
        self.len += len;
    }

    #[inline(always)]
    pub fn set<const N: usize>(&mut self, at: u8, bytes: [u8; N]) {
        self.buffer.0[at.into()..][..N].copy_from_slice(&bytes);
    }

    pub fn put_slice(&mut self, bytes: &[u8]) {
        self.buffer.0[self.len.into()..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len() as u8;
    }

    pub fn written(&self) -> &[u8] {
        self.buffer.first(self.len)
    }
}
