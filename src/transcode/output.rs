//! Where a codec writes its frames, and counts those that it cannot use.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;

use anyhow::{Context, Result};
use slimwire_codecs::Time;
use slimwire_traffic::capture::{LinkType, MAX_FRAME_LEN, Resolution, Writer};

use super::codec::Codec;
use crate::output_file::OutputFile;
use crate::units::{by_reason, counted, percent_saved};

pub(super) struct Output {
    name: String,
    writer: Writer<File>,
    /// Kept for [`check`](Self::check), so that codecs need not handle it.
    failure: Option<io::Error>,
    tally: Tally,
}

impl Output {
    pub(super) fn new(file: &OutputFile, link: LinkType, resolution: Resolution) -> Result<Self> {
        let writer = Writer::new(file.handle()?, link, resolution);
        Ok(Self { name: file.name(), writer, failure: None, tally: Tally::default() })
    }

    /// Writes a frame that is `header` and then `body`.
    #[inline]
    pub(super) fn write(&mut self, time: Time, header: &[u8], body: &[u8]) {
        self.write_with(time, header, |room| {
            room.get_mut(..body.len()).ok_or("too_long")?.copy_from_slice(body);
            Ok::<_, &str>(body.len())
        });
    }

    /// Writes a frame that is `header` and then as many bytes as `build` says that it wrote.
    /// If `build` fails, its error is counted as a rejection.
    #[inline]
    pub(super) fn write_with<E: Into<&'static str>>(
        &mut self,
        time: Time,
        header: &[u8],
        build: impl FnOnce(&mut [u8]) -> Result<usize, E>,
    ) {
        let (front, room) = self.room().split_at_mut(header.len());
        front.copy_from_slice(header);
        match build(room) {
            Ok(len) => self.commit(time, header.len() + len),
            Err(reason) => self.reject(reason),
        }
    }

    /// Room for any frame, to build it in place.
    #[inline]
    pub(super) fn room(&mut self) -> &mut [u8] {
        self.writer.room()
    }

    /// Writes the first `len` bytes of the [`room`](Self::room) as a frame.
    #[inline(always)]
    pub(super) fn commit(&mut self, time: Time, len: usize) {
        debug_assert!(len <= MAX_FRAME_LEN);
        self.tally.frames += 1;
        self.tally.bytes += len as u64;
        if let Err(error) = self.writer.commit(time, len) {
            self.failure = Some(error);
        }
    }

    /// Counts a frame that is not for this codec, or carries no packet.
    pub(super) fn skip(&mut self, reason: impl Into<&'static str>) {
        *self.tally.skipped.entry(reason.into()).or_default() += 1;
    }

    /// Counts a frame that the codec tried and could not use.
    pub(super) fn reject(&mut self, reason: impl Into<&'static str>) {
        self.reject_many(reason.into(), 1);
    }

    pub(super) fn reject_many(&mut self, reason: &'static str, count: u64) {
        *self.tally.rejected.entry(reason).or_default() += count;
    }

    /// Fails if a write has.
    #[inline]
    pub(super) fn check(&mut self) -> Result<()> {
        if self.failure.is_none() { Ok(()) } else { self.flush() }
    }

    pub(super) fn finish(mut self) -> Result<Tally> {
        self.flush()?;
        Ok(self.tally)
    }

    #[cold]
    fn flush(&mut self) -> Result<()> {
        let result = self.failure.take().map_or_else(|| self.writer.flush(), Err);
        result.with_context(|| format!("cannot write {}", self.name))
    }
}

type Reasons = BTreeMap<&'static str, u64>;

#[derive(Default)]
pub(super) struct Tally {
    frames: u64,
    bytes: u64,
    skipped: Reasons,
    rejected: Reasons,
}

impl Tally {
    pub(super) fn written(&self) -> u64 {
        self.frames
    }

    /// The likely cause of a decompressor's rejections, if they are many or have one that is plain to see.
    pub(super) fn why_rejected(&self, codec: Codec) -> Option<&'static str> {
        /// What a decompressor says of a trunk or a flow whose full header it has not seen.
        const BEFORE_A_CONTEXT: [&str; 4] = ["no_session", "no_context", "empty_slot", "tossed"];
        let rejected: u64 = self.rejected.values().sum();
        if rejected > 0 && self.rejected.keys().all(|reason| BEFORE_A_CONTEXT.contains(reason)) {
            return Some(
                "the capture starts in mid-flow, or missed frames; a flow can be restored only from its next full \
                 header on, so start recording before the traffic",
            );
        }
        (rejected > self.frames).then_some(match codec {
            Codec::Trunk => {
                "most packets were rejected; the capture starts in mid-flow, missed frames, or is damaged"
            }
            _ => "most frames were rejected; give the flags that the capture was compressed with",
        })
    }

    pub(super) fn of_compressing(&self, codec: Codec, frames_read: u64, plain_bytes: u64) -> String {
        let link_headers = self.frames * codec.link_header_len();
        let bytes = self.bytes.saturating_sub(link_headers);
        let change = match percent_saved(plain_bytes, bytes) {
            _ if bytes == 0 => String::new(),
            saved if saved < 0.0 => format!(" ({:.1}% more)", -saved),
            saved => format!(" ({saved:.1}% saved)"),
        };
        format!(
            "read      {}, with {} of IP\nwrote     {}, with {} of {codec}{change}\n{}",
            counted(frames_read, "frame"),
            counted(plain_bytes, "byte"),
            counted(self.frames, "frame"),
            counted(bytes, "byte"),
            self.losses()
        )
    }

    pub(super) fn of_restoring(&self, codec: Codec, frames_read: u64) -> String {
        format!(
            "read      {} as {codec}\nrestored  {}, with {} of IP\n{}",
            counted(frames_read, "frame"),
            counted(self.frames, "packet"),
            counted(self.bytes, "byte"),
            self.losses()
        )
    }

    fn losses(&self) -> String {
        format!("skipped   {}\nrejected  {}\n", by_reason(&self.skipped), by_reason(&self.rejected))
    }
}
