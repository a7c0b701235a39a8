//! The fast path for a batch of packets that compress to the same length, as those of steady calls do.

use slimwire_codecs::packet::Ip;
use slimwire_codecs::{Time, rohc};

use super::{Sender, mark_frame};
use crate::codec_set::{CodecSet, Compressed, Form};
use crate::trunk::v2::Bundler;
use crate::{Codec, Direction, Output};

impl Sender {
    /// Sends exactly what [`carry_in_framing_2`](Self::carry_in_framing_2) would send for each packet.
    #[inline(always)]
    pub(super) fn carry_batch(
        &mut self,
        now: Time,
        mut packets: &[Ip<'_>],
        codecs: &mut CodecSet,
        out: &mut dyn Output,
    ) {
        while let Some(packet) = packets.split_off_first() {
            self.carry_in_framing_2(now, packet.bytes(), codecs, out);
            if self.v2.has_run() && !packets.is_empty() {
                packets = &packets[self.carry_run(now, packets, codecs, out)..];
            }
        }
    }

    /// Carries the steady packets at the front, and returns their number.
    #[inline(never)]
    pub(super) fn carry_run(
        &mut self,
        now: Time,
        packets: &[Ip<'_>],
        codecs: &mut CodecSet,
        out: &mut dyn Output,
    ) -> usize {
        let (plain_len, len) = (packets[0].bytes().len(), self.v2.run_len());
        mark_frame(&mut self.frame, self.v2.sequence(), self.v2.room(), codecs);
        let may_deflate = self.selection.deflate.is_some_and(|(_, threshold)| plain_len >= threshold);
        let Some(rohc) = codecs.rohc_tx.as_mut().filter(|_| !may_deflate) else { return 0 };
        let (taken, odd_len) = extend_run(now, packets, plain_len, &mut self.v2, rohc);
        let counters = out.counters();
        counters.coded_batch(Codec::Rohc, Direction::Tx, taken, taken * plain_len, taken * len);
        let Some(len) = odd_len else { return taken };

        counters.coded(Codec::Rohc, Direction::Tx, plain_len, len);
        let (packet, compressed) =
            (packets[taken].bytes(), Compressed { form: Form::Rohc, len, has_rohc: true });
        if !self.v2.keep(now, compressed, packet, out) {
            self.carry_by_copy(now, packet, Some(compressed), codecs, out);
        }
        taken + 1
    }
}

/// A function of its own, so that its few values stay in registers.
#[inline(never)]
fn extend_run(
    now: Time,
    packets: &[Ip<'_>],
    plain_len: usize,
    bundler: &mut Bundler,
    rohc: &mut rohc::Compressor,
) -> (usize, Option<usize>) {
    bundler.extend_run(
        packets,
        plain_len,
        #[inline(always)]
        |packet, place| rohc.compress_steady(now, packet, place),
    )
}
