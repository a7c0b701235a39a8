//! librohc 2.x as a black box: an installed copy, loaded at run time and driven through its public API.

use std::ffi::{c_int, c_uint, c_void};
use std::path::Path;
use std::ptr::{self, NonNull};

use anyhow::{Context, Result, ensure};
use slimwire_codecs::Time;
use slimwire_codecs::packet::Rtp;

use super::ends::{Compress, Decompress};
use crate::harness::peer_path;

/// Holds the path of `librohc.so`.
pub(super) const VARIABLE: &str = "SLIMWIRE_LIBROHC";

pub(super) const UNCOMPRESSED: u16 = 0x0000;
pub(super) const V1_RTP: u16 = 0x0001;
pub(super) const V2_UDP: u16 = 0x0102;
pub(super) const V2_ESP: u16 = 0x0103;

const STATUS_OK: c_int = 0;
const U_MODE: c_int = 1;
const O_MODE: c_int = 2;

/// `struct rohc_buf`.
#[repr(C)]
struct Buffer {
    seconds: u64,
    nanoseconds: u64,
    data: *mut u8,
    max_len: usize,
    offset: usize,
    len: usize,
}

impl Buffer {
    /// For librohc to read.
    fn full(now: Time, bytes: &[u8]) -> Self {
        let (seconds, nanoseconds) = (now.as_nanos() / 1_000_000_000, now.as_nanos() % 1_000_000_000);
        Self {
            seconds,
            nanoseconds,
            data: bytes.as_ptr().cast_mut(),
            max_len: bytes.len(),
            offset: 0,
            len: bytes.len(),
        }
    }

    /// For librohc to write.
    fn empty(room: &mut [u8]) -> Self {
        Self { seconds: 0, nanoseconds: 0, data: room.as_mut_ptr(), max_len: room.len(), offset: 0, len: 0 }
    }

    /// Moves what librohc wrote to the start of the room, and gives its length.
    fn settle(self, room: &mut [u8]) -> usize {
        if self.offset > 0 {
            room.copy_within(self.offset..self.offset + self.len, 0);
        }
        self.len
    }
}

type Handle = NonNull<c_void>;
type Random = extern "C" fn(*const c_void, *mut c_void) -> c_int;
type DetectRtp = unsafe extern "C" fn(*const u8, *const u8, *const u8, c_uint, *mut c_void) -> bool;

macro_rules! functions {
    ($($name:ident($($argument:ty),*) $(-> $result:ty)?;)*) => {
        pub(super) struct Library {
            $($name: unsafe extern "C" fn($($argument),*) $(-> $result)?,)*
            _loaded: libloading::Library,
        }

        impl Library {
            pub(super) fn open(path: &Path) -> Result<Self> {
                // SAFETY: the user names this file as librohc, whose headers declare these very signatures. The
                // pointers live beside the library that they point into.
                unsafe {
                    let loaded = libloading::Library::new(path).with_context(|| format!("cannot load {VARIABLE}"))?;
                    Ok(Self { $($name: *loaded.get(stringify!($name).as_bytes())?,)* _loaded: loaded })
                }
            }
        }
    };
}

functions! {
    rohc_comp_new2(c_int, u16, Random, *mut c_void) -> Option<Handle>;
    rohc_comp_free(Handle);
    rohc_comp_enable_profile(Handle, c_int) -> bool;
    rohc_comp_set_rtp_detection_cb(Handle, DetectRtp, *mut c_void) -> bool;
    rohc_comp_deliver_feedback2(Handle, Buffer) -> bool;
    rohc_compress4(Handle, Buffer, &mut Buffer) -> c_int;
    rohc_decomp_new2(c_int, u16, c_int) -> Option<Handle>;
    rohc_decomp_free(Handle);
    rohc_decomp_enable_profile(Handle, c_int) -> bool;
    rohc_decompress3(Handle, Buffer, &mut Buffer, Option<&mut Buffer>, Option<&mut Buffer>) -> c_int;
}

/// `rohc_cid_type_t`, and the highest CID.
fn cid_space(large_cids: bool) -> (c_int, u16) {
    if large_cids { (0, 16383) } else { (1, 15) }
}

extern "C" fn random(_: *const c_void, _: *mut c_void) -> c_int {
    4
}

unsafe extern "C" fn looks_like_rtp(
    _: *const u8,
    _: *const u8,
    payload: *const u8,
    len: c_uint,
    _: *mut c_void,
) -> bool {
    // SAFETY: librohc passes the UDP payload of the packet that it was given, and its length.
    Rtp::new(unsafe { std::slice::from_raw_parts(payload, len as usize) }).is_some()
}

pub(super) struct Compressor<'a>(&'a Library, Handle);

impl<'a> Compressor<'a> {
    /// With librohc's default settings, and the uncompressed profile besides `profiles`.
    pub(super) fn new(library: &'a Library, large_cids: bool, profiles: &[u16]) -> Result<Self> {
        let (cid_type, max_cid) = cid_space(large_cids);
        // SAFETY: the callbacks use no context, and the handle is a live compressor.
        unsafe {
            let handle = (library.rohc_comp_new2)(cid_type, max_cid, random, ptr::null_mut());
            let compressor = Self(library, handle.context("librohc made no compressor")?);
            for &profile in profiles.iter().chain(&[UNCOMPRESSED]) {
                ensure!(
                    (library.rohc_comp_enable_profile)(compressor.1, profile.into()),
                    "librohc lacks {profile:#06x}"
                );
            }
            ensure!((library.rohc_comp_set_rtp_detection_cb)(compressor.1, looks_like_rtp, ptr::null_mut()));
            Ok(compressor)
        }
    }
}

impl Compress for Compressor<'_> {
    #[inline]
    fn compress(&mut self, now: Time, packet: &[u8], out: &mut [u8]) -> Option<usize> {
        let mut rohc = Buffer::empty(out);
        // SAFETY: the handle is live, and each buffer describes a slice that outlives the call.
        let status = unsafe { (self.0.rohc_compress4)(self.1, Buffer::full(now, packet), &mut rohc) };
        (status == STATUS_OK).then(|| rohc.settle(out))
    }

    fn feedback(&mut self, now: Time, elements: &[u8]) -> bool {
        // SAFETY: as in `compress`.
        unsafe { (self.0.rohc_comp_deliver_feedback2)(self.1, Buffer::full(now, elements)) }
    }
}

impl Drop for Compressor<'_> {
    fn drop(&mut self) {
        // SAFETY: the handle is live, and is not used again.
        unsafe { (self.0.rohc_comp_free)(self.1) }
    }
}

pub(super) struct Decompressor<'a> {
    library: &'a Library,
    handle: Handle,
    /// What it has to tell the compressor, if it sends feedback.
    feedback: Option<Vec<u8>>,
}

impl<'a> Decompressor<'a> {
    /// See [`Compressor::new`].
    pub(super) fn new(
        library: &'a Library,
        large_cids: bool,
        profiles: &[u16],
        sends_feedback: bool,
    ) -> Result<Self> {
        let (cid_type, max_cid) = cid_space(large_cids);
        // SAFETY: the arguments are plain values, and the handle is a live decompressor.
        unsafe {
            let handle =
                (library.rohc_decomp_new2)(cid_type, max_cid, if sends_feedback { O_MODE } else { U_MODE });
            let handle = handle.context("librohc made no decompressor")?;
            let decompressor = Self { library, handle, feedback: sends_feedback.then(Vec::new) };
            for &profile in profiles.iter().chain(&[UNCOMPRESSED]) {
                ensure!(
                    (library.rohc_decomp_enable_profile)(handle, profile.into()),
                    "librohc lacks {profile:#06x}"
                );
            }
            Ok(decompressor)
        }
    }

    fn call(
        &mut self,
        now: Time,
        rohc: &[u8],
        out: &mut [u8],
        to_send: Option<&mut Buffer>,
    ) -> Option<usize> {
        let mut packet = Buffer::empty(out);
        // SAFETY: the handle is live, and each buffer describes a slice that outlives the call.
        let status = unsafe {
            (self.library.rohc_decompress3)(self.handle, Buffer::full(now, rohc), &mut packet, None, to_send)
        };
        (status == STATUS_OK).then(|| packet.settle(out))
    }
}

impl Decompress for Decompressor<'_> {
    #[inline]
    fn decompress(&mut self, now: Time, rohc: &[u8], out: &mut [u8]) -> Option<usize> {
        if self.feedback.is_none() {
            return self.call(now, rohc, out, None);
        }
        let mut room = [0; 256];
        let mut to_send = Buffer::empty(&mut room);
        let restored = self.call(now, rohc, out, Some(&mut to_send));
        let len = to_send.settle(&mut room);
        self.feedback.as_mut()?.extend(&room[..len]);
        restored
    }

    fn take_feedback(&mut self, _now: Time) -> Vec<u8> {
        self.feedback.as_mut().map(std::mem::take).unwrap_or_default()
    }
}

impl Drop for Decompressor<'_> {
    fn drop(&mut self) {
        // SAFETY: the handle is live, and is not used again.
        unsafe { (self.library.rohc_decomp_free)(self.handle) }
    }
}

/// The installed copy, if its path was given.
pub(super) fn installed() -> Result<Option<Library>> {
    peer_path(VARIABLE, "librohc.so").map(|path| Library::open(&path)).transpose()
}
