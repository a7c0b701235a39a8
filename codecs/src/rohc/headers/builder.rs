use crate::rohc::{Error, MAX_HEADER_LEN};

/// Lays out the headers that a static chain names, at the start of the caller's buffer.
#[derive(Debug)]
pub(crate) struct Builder<'a> {
    buffer: &'a mut [u8],
    len: usize,
}

impl<'a> Builder<'a> {
    pub(crate) fn new(buffer: &'a mut [u8]) -> Self {
        Self { buffer, len: 0 }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn written(&self) -> &[u8] {
        &self.buffer[..self.len]
    }

    /// Room for one more header, zeroed.
    pub(crate) fn push(&mut self, len: usize) -> Result<&mut [u8], Error> {
        if self.len + len > MAX_HEADER_LEN {
            return Err(Error::HeadersTooLong);
        }
        let header = self.buffer.get_mut(self.len..self.len + len).ok_or(Error::TooLong)?;
        header.fill(0);
        self.len += len;
        Ok(header)
    }
}
