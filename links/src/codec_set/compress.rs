//! Chooses a packet's codecs, and compresses it.

use std::cell::RefCell;

use slimwire_codecs::packet::{Flow, Ip, protocol::TCP};
use slimwire_codecs::{Time, ipcomp, rohc, vj};

use super::{CodecSet, Form, MAX_COMPRESSED_LEN, MAX_PACKET_LEN};
use crate::{Codec, Counters, Direction, Event, Tunnels};

/// DEFLATE is not worth its CPU time on a flow whose packets shrink by less than one part in this many.
const WORTHWHILE: usize = 32;

thread_local! {
    /// DEFLATE's input and output. One pair serves all the lanes of a worker.
    static SCRATCH: RefCell<[Vec<u8>; 2]> = RefCell::new([(); 2].map(|()| vec![0; MAX_COMPRESSED_LEN]));
}

/// Which of a set's codecs may take a packet.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Selection {
    /// Whether packets go straight to ROHC. With any `tunnels`, they reach it through the tunnel encoder instead.
    pub(crate) rohc: bool,
    pub(crate) tunnels: Tunnels,
    /// Whether TCP over IPv4 takes VJ in place of ROHC.
    pub(crate) vj: bool,
    /// The level of DEFLATE, and the length from which it is tried.
    pub(crate) deflate: Option<(ipcomp::Level, usize)>,
    /// The bytes of history, which only a trunk uses; or zero.
    pub(crate) history: usize,
}

/// What [`CodecSet::compress`] wrote.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Compressed {
    pub(crate) form: Form,
    pub(crate) len: usize,
    /// Whether ROHC compressed the headers, whether or not the result was then deflated.
    pub(crate) has_rohc: bool,
}

impl CodecSet {
    /// Writes the packet in its best form, and counts it. `out` is [`rohc::MAX_EXPANSION`] bytes longer than `packet`.
    #[inline(always)]
    pub(crate) fn compress(
        &mut self,
        now: Time,
        packet: &[u8],
        selection: &Selection,
        out: &mut [u8],
        counters: &Counters,
    ) -> Compressed {
        let (form, [len, input_len]) = self.write_headers(now, packet, selection, out, counters);
        let has_rohc = form == Form::Rohc;
        if let Some((level, threshold)) = selection.deflate
            && len >= threshold
            && let Some(deflated_len) = self.deflate(packet, selection.tunnels, level, form, &mut out[..len])
        {
            if form != Form::Plain {
                counters.coded(form.codec(), Direction::Tx, input_len, len);
            }
            counters.coded(Codec::Ipcomp, Direction::Tx, len, deflated_len);
            return Compressed { form: Form::Deflated, len: deflated_len, has_rohc };
        }
        counters.coded(form.codec(), Direction::Tx, input_len, len);
        Compressed { form, len, has_rohc }
    }

    /// Like [`compress`](Self::compress), but without DEFLATE, and it does not count the packet.
    #[inline(always)]
    pub(crate) fn compress_headers(
        &mut self,
        now: Time,
        packet: &[u8],
        selection: &Selection,
        out: &mut [u8],
        counters: &Counters,
    ) -> (Form, usize) {
        let (form, [len, _]) = self.write_headers(now, packet, selection, out, counters);
        (form, len)
    }

    /// Gives the form, and the lengths of its codec's output and input.
    #[inline(always)]
    fn write_headers(
        &mut self,
        now: Time,
        packet: &[u8],
        selection: &Selection,
        out: &mut [u8],
        counters: &Counters,
    ) -> (Form, [usize; 2]) {
        if selection.vj && matches!(Ip::new(packet), Some(Ip::V4(ip)) if ip.protocol() == TCP) {
            match self.vj_tx.as_mut().map(|vj| vj.compress(now, packet, out)) {
                Some(Ok((vj::Kind::Compressed, len))) => return (Form::VjCompressed, [len, packet.len()]),
                Some(Ok((vj::Kind::Uncompressed, len))) => {
                    return (Form::VjUncompressed, [len, packet.len()]);
                }
                _ => {}
            }
        } else if let Some(rohc) = self.rohc_tx.as_mut().filter(|_| selection.rohc) {
            match rohc.compress(now, packet, out) {
                Ok(len) => return (Form::Rohc, [len, packet.len()]),
                Err(refusal) => count_refusal(refusal, counters),
            }
        } else if let (Some(tunnels), Some(rohc)) = (&mut self.tunnels_tx, &mut self.rohc_tx) {
            match tunnels.compress(now, packet, rohc, out, counters) {
                Ok(lens) => return (Form::Rohc, lens),
                Err(refusal) => count_refusal(refusal, counters),
            }
        }
        out[..packet.len()].copy_from_slice(packet);
        (Form::Plain, [packet.len(); 2])
    }

    /// The bytes that DEFLATE alone would save on a packet. No context changes.
    pub(crate) fn deflate_gain(&mut self, packet: &[u8], selection: &Selection) -> usize {
        let level =
            selection.deflate.filter(|(_, threshold)| (*threshold..=MAX_PACKET_LEN).contains(&packet.len()));
        let len = level.and_then(|(level, _)| {
            self.deflate_to_scratch(packet, selection.tunnels, level, Form::Plain, packet)
        });
        len.map_or(0, |len| packet.len() - len)
    }

    /// Deflates `content` in place, and returns the new length.
    #[inline(never)]
    fn deflate(
        &mut self,
        packet: &[u8],
        tunnels: Tunnels,
        level: ipcomp::Level,
        form: Form,
        content: &mut [u8],
    ) -> Option<usize> {
        let len = self.deflate_to_scratch(packet, tunnels, level, form, content)?;
        SCRATCH.with_borrow(|[_, output]| content[..len].copy_from_slice(&output[..len]));
        Some(len)
    }

    /// Returns the deflated length if that is shorter. A flow that has not been shrinking is not tried.
    fn deflate_to_scratch(
        &mut self,
        packet: &[u8],
        tunnels: Tunnels,
        level: ipcomp::Level,
        form: Form,
        content: &[u8],
    ) -> Option<usize> {
        let flow = Flow::of(tunnels.inner(Ip::new(packet)?));
        if !self.backoff.should_try(flow) {
            return None;
        }
        let len = SCRATCH.with_borrow_mut(|[input, output]| {
            input[0] = form.ppp_protocol(content);
            input[1..][..content.len()].copy_from_slice(content);
            ipcomp::deflate(level, &input[..1 + content.len()], output).filter(|&len| len < content.len())
        });
        self.backoff.record(flow, len.is_some_and(|len| content.len() - len >= content.len() / WORTHWHILE));
        len
    }
}

#[inline(always)]
fn count_refusal(refusal: rohc::Refusal, counters: &Counters) {
    if refusal == rohc::Refusal::TableFull {
        counters.event(Event::TableFull, 1);
    }
}
