//! Restores a packet from the form that it crossed in.

use std::cell::RefCell;

use slimwire_codecs::{Time, ipcomp, rohc, vj};

use super::{CodecSet, Form, MAX_COMPRESSED_LEN, history, tunnels};
use crate::{Codec, Counters, Direction, DropReason};

thread_local! {
    /// Room to inflate a packet. One buffer serves all the lanes of a worker.
    static INFLATED: RefCell<Vec<u8>> = RefCell::new(vec![0; MAX_COMPRESSED_LEN]);
    /// And room to restore one from the history.
    static EXPANDED: RefCell<Vec<u8>> = RefCell::new(Vec::with_capacity(history::MAX_INPUT_LEN));
}

/// How a frame arrived.
#[derive(Clone, Copy)]
pub(crate) struct Arrival<'a> {
    pub(crate) now: Time,
    /// Later frames have been read, so this one must change no context.
    pub(crate) is_late: bool,
    pub(crate) counters: &'a Counters,
}

/// What came of a packet.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Outcome {
    /// The form of its headers, which is [`Form::Deflated`] or [`Form::History`] only if they were never reached.
    pub(crate) form: Form,
    pub(crate) result: Result<Unpacked, DropReason>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Unpacked {
    /// Zero for a ROHC packet that holds only feedback.
    pub(crate) len: usize,
    /// The other fields are ROHC's: see [`slimwire_codecs::rohc::Restored`].
    pub(crate) cid: u16,
    pub(crate) is_ir: bool,
    pub(crate) is_ir_cr: bool,
}

impl From<rohc::Restored> for Unpacked {
    #[inline(always)]
    fn from(rohc::Restored { len, cid, is_ir, is_ir_cr, .. }: rohc::Restored) -> Self {
        Self { len, cid, is_ir, is_ir_cr }
    }
}

impl CodecSet {
    /// Restores a packet to the start of `out`. It counts the codecs' work, but leaves a drop for the caller to count.
    #[inline(always)]
    pub(crate) fn restore(
        &mut self,
        arrival: Arrival<'_>,
        form: Form,
        content: &[u8],
        out: &mut [u8],
    ) -> Outcome {
        let result = match form {
            Form::Rohc => match self.restore_rohc(arrival, content, out) {
                Some(Ok(restored)) => Ok(restored.into()),
                Some(Err(error)) => return self.restore_refused(arrival, error, content, out),
                None => Err(DropReason::NotNegotiated),
            },
            Form::Deflated => return self.inflate(arrival, content, out),
            Form::History => return self.expand(arrival, content, out),
            _ => self.restore_other(arrival, form, content, out),
        };
        if let Ok(Unpacked { len: len @ 1.., .. }) = result {
            arrival.counters.coded(form.codec(), Direction::Rx, len, content.len());
        }
        Outcome { form, result }
    }

    #[inline(always)]
    fn restore_rohc(
        &mut self,
        arrival: Arrival<'_>,
        content: &[u8],
        out: &mut [u8],
    ) -> Option<Result<rohc::Restored, rohc::Error>> {
        let rohc = self.rohc_rx.as_mut()?;
        Some(match arrival.is_late {
            false => rohc.decompress(arrival.now, content, out),
            true => rohc.decompress_late(arrival.now, content, out),
        })
    }

    /// ROHC refuses a packet with a [`tunnels`] prefix at its first byte, so no other packet pays for the test.
    #[inline(never)]
    fn restore_refused(
        &mut self,
        arrival: Arrival<'_>,
        error: rohc::Error,
        content: &[u8],
        out: &mut [u8],
    ) -> Outcome {
        let result = match &mut self.rohc_rx {
            Some(rohc) if self.accepts_tunnels && tunnels::has_prefix(content) => self
                .tunnels_rx
                .get_or_insert_default()
                .restore(arrival, content, rohc, out)
                .map(Unpacked::from),
            _ => Err(error.into()),
        };
        Outcome { form: Form::Rohc, result }
    }

    #[inline(never)]
    fn restore_other(
        &mut self,
        arrival: Arrival<'_>,
        form: Form,
        content: &[u8],
        out: &mut [u8],
    ) -> Result<Unpacked, DropReason> {
        let kind = match form {
            Form::VjCompressed => vj::Kind::Compressed,
            Form::VjUncompressed => vj::Kind::Uncompressed,
            _ => {
                out.get_mut(..content.len()).ok_or(DropReason::TooBig)?.copy_from_slice(content);
                return Ok(Unpacked { len: content.len(), ..Unpacked::default() });
            }
        };
        // Each VJ header builds on the one before it.
        if arrival.is_late {
            return Err(DropReason::LateBundle);
        }
        let vj = self.vj_rx.as_mut().ok_or(DropReason::NotNegotiated)?;
        Ok(Unpacked { len: vj.decompress(arrival.now, kind, content, out)?, ..Unpacked::default() })
    }

    #[inline(never)]
    fn expand(&mut self, arrival: Arrival<'_>, encoded: &[u8], out: &mut [u8]) -> Outcome {
        EXPANDED.with_borrow_mut(|expanded| match self.history_rx.decode(arrival.now, encoded, expanded) {
            Ok(form) => {
                arrival.counters.coded(Codec::History, Direction::Rx, expanded.len(), encoded.len());
                self.restore(arrival, form, expanded, out)
            }
            Err(reason) => Outcome { form: Form::History, result: Err(reason) },
        })
    }

    #[inline(never)]
    fn inflate(&mut self, arrival: Arrival<'_>, deflated: &[u8], out: &mut [u8]) -> Outcome {
        let outcome = INFLATED.with_borrow_mut(|inflated| {
            let len = ipcomp::inflate(deflated, inflated)?;
            let (&protocol, content) = inflated[..len].split_first().ok_or(DropReason::MalformedBundle)?;
            arrival.counters.coded(Codec::Ipcomp, Direction::Rx, content.len(), deflated.len());
            match Form::from_ppp_protocol(protocol) {
                None | Some(Form::Deflated | Form::History) => Err(DropReason::UnknownProtocol),
                Some(form @ Form::Plain) => {
                    Ok(Outcome { form, result: self.restore_other(arrival, form, content, out) })
                }
                Some(form) => Ok(self.restore(arrival, form, content, out)),
            }
        });
        outcome.unwrap_or_else(|reason| Outcome { form: Form::Deflated, result: Err(reason) })
    }
}
