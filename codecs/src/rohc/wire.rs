//! Cursors over the bytes of a ROHC packet.

use std::ops::Range;

use super::Error;

/// Reads fields from the front of received bytes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    /// What has not been read.
    #[inline]
    pub(super) fn rest(self) -> &'a [u8] {
        self.0
    }

    #[inline(always)]
    pub(super) fn bytes(&mut self, len: usize) -> Result<&'a [u8], Error> {
        self.0.split_off(..len).ok_or(Error::Truncated)
    }

    #[inline(always)]
    pub(super) fn array<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        let (array, rest) = self.0.split_first_chunk().ok_or(Error::Truncated)?;
        self.0 = rest;
        Ok(*array)
    }

    #[inline(always)]
    pub(super) fn u8(&mut self) -> Result<u8, Error> {
        self.array().map(u8::from_be_bytes)
    }

    #[inline(always)]
    pub(super) fn u16(&mut self) -> Result<u16, Error> {
        self.array().map(u16::from_be_bytes)
    }

    /// An octet whose `reserved` bits must be zero.
    #[inline]
    pub(super) fn flags(&mut self, reserved: u8) -> Result<u8, Error> {
        let flags = self.u8()?;
        well_formed(flags & reserved == 0).map(|()| flags)
    }

    /// Appends `len` more octets to the bits that were read before them.
    #[inline(always)]
    pub(super) fn extend(&mut self, high_bits: u8, len: usize) -> Result<u32, Error> {
        Ok(self.bytes(len)?.iter().fold(high_bits.into(), |value, &byte| value << 8 | u32::from(byte)))
    }

    /// Reads a field that was sent as it is into its place in a header.
    #[inline]
    pub(super) fn field(&mut self, header: &mut [u8], field: Range<usize>) -> Result<(), Error> {
        let bytes = self.bytes(field.len())?;
        header[field].copy_from_slice(bytes);
        Ok(())
    }
}

/// Appends fields to a buffer that the caller has checked is long enough.
#[derive(Debug)]
pub(super) struct Writer<'a> {
    buffer: &'a mut [u8],
    len: usize,
}

impl<'a> Writer<'a> {
    #[inline]
    pub(super) fn new(buffer: &'a mut [u8]) -> Self {
        Self { buffer, len: 0 }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn written(&mut self) -> &mut [u8] {
        &mut self.buffer[..self.len]
    }

    #[inline(always)]
    pub(super) fn bytes(&mut self, bytes: &[u8]) {
        self.buffer[self.len..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
    }

    #[inline(always)]
    pub(super) fn u8(&mut self, value: u8) {
        self.bytes(&[value]);
    }

    #[inline(always)]
    pub(super) fn u16(&mut self, value: u16) {
        self.bytes(&value.to_be_bytes());
    }

    #[inline]
    pub(super) fn u32(&mut self, value: u32) {
        self.bytes(&value.to_be_bytes());
    }

    #[inline]
    pub(super) fn short(&mut self, short: Short) {
        self.leading(short.octets.to_be_bytes(), short.len);
    }

    /// Writes the first `len` of `octets`. For speed it copies all `N`, so the buffer needs room for all of them.
    #[inline(always)]
    pub(super) fn leading<const N: usize>(&mut self, octets: [u8; N], len: usize) {
        self.buffer[self.len..][..N].copy_from_slice(&octets);
        self.len += len;
    }

    /// Lets code that is not inlined write through a copy, so that this writer can stay in registers.
    #[inline(always)]
    pub(super) fn lend(&mut self, write: impl FnOnce(&mut Writer<'_>)) {
        let mut copy = Writer { buffer: self.buffer, len: self.len };
        write(&mut copy);
        self.len = copy.len;
    }

    /// The low `len` octets of `value`.
    #[inline]
    pub(super) fn low_octets(&mut self, value: u32, len: usize) {
        for octet in (0..len).rev() {
            self.u8((value >> (8 * octet)) as u8);
        }
    }
}

/// Up to eight octets, in a register.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Short {
    /// From the highest bits down.
    octets: u64,
    len: usize,
}

impl Short {
    /// With the low `len` octets of `value` appended: at least one.
    #[inline(always)]
    pub(super) fn then(self, value: u32, len: usize) -> Self {
        Self {
            octets: self.octets | u64::from(value) << (64 - 8 * len) >> (8 * self.len),
            len: self.len + len,
        }
    }

    /// With the low `len` octets of `value` put in after the first `place` octets.
    #[inline(always)]
    pub(super) fn inserted(self, place: usize, value: u32, len: usize) -> Self {
        let tail = self.octets & u64::MAX >> (8 * place);
        let head = Self { octets: self.octets ^ tail, len: place }.then(value, len);
        Self { octets: head.octets | tail >> (8 * len), len: self.len + len }
    }

    /// Fills `room`, and gives the number of octets that count.
    #[inline(always)]
    pub(super) fn store(self, room: &mut [u8; 8]) -> usize {
        *room = self.octets.to_be_bytes();
        self.len
    }
}

/// [`Error::Malformed`] unless `condition` holds.
#[inline]
pub(super) fn well_formed(condition: bool) -> Result<(), Error> {
    if condition { Ok(()) } else { Err(Error::Malformed) }
}

/// `mask` if `is_set`, else zero.
#[inline]
pub(super) fn flag(is_set: bool, mask: u8) -> u8 {
    if is_set { mask } else { 0 }
}
