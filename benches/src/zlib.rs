//! The system's zlib, as a peer.

use std::ffi::c_int;
use std::mem::MaybeUninit;

use anyhow::{Result, ensure};

/// More than any packet needs.
pub(crate) const ROOM: usize = 2048;

/// A stream that makes raw DEFLATE at level 6.
pub(crate) struct Zlib(Box<MaybeUninit<libz_sys::z_stream>>);

impl Zlib {
    pub(crate) fn new() -> Result<Self> {
        let (level, raw_window_bits, memory_level) = (6, -15, 8);
        let mut stream = Box::new(MaybeUninit::zeroed());
        // SAFETY: a zeroed stream asks for the default allocator, and the box keeps it from moving.
        let status = unsafe {
            libz_sys::deflateInit2_(
                stream.as_mut_ptr(),
                level,
                libz_sys::Z_DEFLATED,
                raw_window_bits,
                memory_level,
                libz_sys::Z_DEFAULT_STRATEGY,
                libz_sys::zlibVersion(),
                size_of::<libz_sys::z_stream>() as c_int,
            )
        };
        ensure!(status == libz_sys::Z_OK, "zlib did not start");
        Ok(Self(stream))
    }

    /// Deflates a piece by itself, and gives the length.
    pub(crate) fn deflate(&mut self, input: &[u8], out: &mut [u8; ROOM]) -> usize {
        // SAFETY: `new` initialised the stream.
        unsafe { libz_sys::deflateReset(self.0.as_mut_ptr()) };
        self.finish(input, out)
    }

    /// Adds bytes to the window, for later input to refer to.
    pub(crate) fn extend_dictionary(&mut self, bytes: &[u8]) {
        // SAFETY: `new` initialised the stream, and zlib only reads the bytes.
        let status = unsafe {
            libz_sys::deflateSetDictionary(self.0.as_mut_ptr(), bytes.as_ptr(), bytes.len() as u32)
        };
        assert_eq!(status, libz_sys::Z_OK, "zlib refused a dictionary");
    }

    pub(crate) fn copy(&mut self) -> Self {
        let mut copy = Box::new(MaybeUninit::zeroed());
        // SAFETY: `new` initialised the source, and the box keeps the copy from moving.
        let status = unsafe { libz_sys::deflateCopy(copy.as_mut_ptr(), self.0.as_mut_ptr()) };
        assert_eq!(status, libz_sys::Z_OK, "zlib is out of memory");
        Self(copy)
    }

    /// Ends the stream with this input, and gives the length of the output.
    pub(crate) fn finish(&mut self, input: &[u8], out: &mut [u8; ROOM]) -> usize {
        // SAFETY: `new` initialised the stream, and zlib keeps within both buffers and does not write the input.
        unsafe {
            let stream = self.0.assume_init_mut();
            (stream.next_in, stream.avail_in) = (input.as_ptr().cast_mut(), input.len() as u32);
            (stream.next_out, stream.avail_out) = (out.as_mut_ptr(), ROOM as u32);
            libz_sys::deflate(stream, libz_sys::Z_FINISH);
            ROOM - stream.avail_out as usize
        }
    }
}

impl Drop for Zlib {
    fn drop(&mut self) {
        // SAFETY: the stream was initialised, and it is not used again.
        unsafe { libz_sys::deflateEnd(self.0.as_mut_ptr()) };
    }
}
