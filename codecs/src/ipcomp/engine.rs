//! Raw DEFLATE (RFC 1951), one packet at a time. Levels 0 and 1 use our [encoder](super::encoder), unless the packet is
//! a jumbo one. Everything else is libdeflate's.
//!
//! The working memory is hundreds of kilobytes and holds nothing between packets, so each thread has one
//! set, made on first use, however many links it serves.

use std::cell::RefCell;

use libdeflater::{CompressionLvl, Compressor, DecompressionError, Decompressor};

use super::encoder::{Effort, Encoder, MAX_INPUT_LEN};
use super::{Error, SettingError};

thread_local! {
    static ENCODER: RefCell<Box<Encoder>> = RefCell::default();
    static COMPRESSORS: RefCell<[Option<Compressor>; Level::SMALLEST.0 as usize]> = RefCell::default();
    static DECOMPRESSOR: RefCell<Decompressor> = RefCell::new(Decompressor::new());
}

/// How hard [`deflate`] tries, from 0 to 12. Level 0 uses only the fixed Huffman codes: it takes half the time of
/// level 1, and saves less.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Level(u8);

impl Level {
    /// The default, and the fastest level that builds Huffman codes. Higher levels save little more within one packet.
    pub const FASTEST: Self = Self(1);
    const SMALLEST: Self = Self(12);

    /// The level as a number.
    pub const fn get(self) -> u8 {
        self.0
    }
}

impl Default for Level {
    fn default() -> Self {
        Self::FASTEST
    }
}

impl TryFrom<u8> for Level {
    type Error = SettingError;

    fn try_from(level: u8) -> Result<Self, SettingError> {
        (level <= Self::SMALLEST.0).then_some(Self(level)).ok_or(SettingError::Level(level))
    }
}

/// Compresses `input` to `out`, and returns the length: `None` unless that fits and is less than the input's.
pub fn deflate(level: Level, input: &[u8], out: &mut [u8]) -> Option<usize> {
    let limit = out.len().min(input.len().checked_sub(1)?);
    if level.0 <= Level::FASTEST.0 && input.len() <= MAX_INPUT_LEN {
        let effort = if level == Level::FASTEST { Effort::Usual } else { Effort::Least };
        return ENCODER.with_borrow_mut(|encoder| {
            let stream = encoder.encode(effort, input, limit)?;
            out[..stream.len()].copy_from_slice(stream);
            Some(stream.len())
        });
    }
    // libdeflate's own level 0 does not compress.
    let level = level.0.max(Level::FASTEST.0);
    COMPRESSORS.with_borrow_mut(|compressors| {
        compressors[usize::from(level - Level::FASTEST.0)]
            .get_or_insert_with(|| Compressor::new(CompressionLvl::new(level.into()).unwrap_or_default()))
            .deflate_compress(input, &mut out[..limit])
            .ok()
    })
}

/// Restores `input` to `out`, and returns the length.
///
/// # Errors
/// [`Error::TooBig`] as soon as `out` is full, and [`Error::BadDeflate`] for a damaged stream.
pub fn inflate(input: &[u8], out: &mut [u8]) -> Result<usize, Error> {
    DECOMPRESSOR.with_borrow_mut(|engine| engine.deflate_decompress(input, out)).map_err(
        |error| match error {
            DecompressionError::InsufficientSpace => Error::TooBig,
            DecompressionError::BadData => Error::BadDeflate,
        },
    )
}
