//! One CID at the decompressor, and its three states (RFC 5225 §5.2.1).

use std::time::Duration;

use crate::rohc::feedback::{Feedback, Kind, Rejection};
use crate::rohc::framing::{self, Packet};
use crate::rohc::headers::append_payload;
use crate::rohc::v2::{self, Arrival, Policy, Reading};
use crate::rohc::window::Serial;
use crate::rohc::wire::well_formed;
use crate::rohc::{Config, Error, Profile, tcp};
use crate::usage::Usage;
use crate::{ContextInfo, Time};

const _: () = assert!(size_of::<Option<Context>>() <= 176, "with its table, a context takes under 192 bytes");

/// How much of a context the fast path of an unguarded channel reads.
pub(super) const HOT_LEN: usize = 128;

/// The context is damaged once this many of the last eight packets failed. One may be a bit error.
const FAILURES_TO_REPAIR: u32 = 2;
/// The static context counts as damaged too once this many headers with a strong CRC have then failed.
const FAILURES_TO_GIVE_UP: u32 = 3;
/// How long after a failed CRC or a long loss a flow counts as one that loses packets.
const LOSS_MEMORY: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[expect(clippy::enum_variant_names, reason = "the RFC's names")]
pub enum State {
    NoContext,
    RepairContext,
    FullContext,
}

/// The state of a context's profile.
#[derive(Debug)]
pub(super) enum Body {
    /// No IR has arrived. The CID is remembered only to limit the rate of its feedback.
    Unknown,
    Uncompressed,
    V2(v2::Receiver),
    Tcp(Box<tcp::Receiver>),
}

/// The result of restoring a packet that is not an IR.
#[derive(Clone, Copy, Debug)]
pub(super) struct Outcome {
    pub len: usize,
    /// So many packets were lost before it that a change may have been lost with all its repetitions.
    pub needs_repair: bool,
}

impl Outcome {
    pub(super) fn of(len: usize) -> Self {
        Self { len, needs_repair: false }
    }
}

/// What the fast path reads comes first: see [`HOT_LEN`].
#[derive(Debug)]
#[repr(C)]
pub(super) struct Context {
    pub state: State,
    /// A bit for each of the last eight attempts in this state, set if it failed.
    pub failures: u8,
    /// The feedback that waits to be taken.
    pub pending_feedback: Option<Kind>,
    pub rejection: Option<Rejection>,
    /// Until this time, in [`coarse`] units, the flow counts as one that loses packets.
    pub lossy_until: u32,
    pub usage: Usage,
    pub body: Body,
    /// No NACK or STATIC-NACK is sent before this.
    pub no_nack_until: Time,
}

/// A time in units of about a second.
#[inline]
fn coarse(time: Time) -> u32 {
    u32::try_from(time.as_nanos() >> 30).unwrap_or(u32::MAX)
}

impl Context {
    pub(super) fn new(now: Time) -> Self {
        Self {
            body: Body::Unknown,
            usage: Usage::new(now),
            state: State::NoContext,
            failures: 0,
            pending_feedback: None,
            rejection: None,
            no_nack_until: Time::ZERO,
            lossy_until: 0,
        }
    }

    pub(super) fn is_known(&self) -> bool {
        !matches!(self.body, Body::Unknown)
    }

    pub(super) fn enter(&mut self, state: State) {
        (self.state, self.failures) = (state, 0);
    }

    /// The nanoseconds since its last packet.
    #[inline(always)]
    pub(super) fn elapsed(&self, now: Time) -> u64 {
        now.as_nanos().saturating_sub(self.usage.last_used.as_nanos())
    }

    #[inline(always)]
    pub(super) fn had_recent_loss(&self, now: Time) -> bool {
        coarse(now) < self.lossy_until
    }

    #[inline]
    fn arrival(&self, now: Time, is_late: bool) -> Arrival {
        Arrival {
            elapsed: self.elapsed(now),
            is_late,
            needs_crc7: self.state == State::RepairContext,
            had_recent_loss: self.had_recent_loss(now),
            ..Arrival::default()
        }
    }

    pub(super) fn note_loss(&mut self, now: Time) {
        self.lossy_until = coarse(now + LOSS_MEMORY);
    }

    /// Whether a packet that could not be restored seems to be a late one, which says nothing about the context.
    pub(super) fn was_overtaken(&self, now: Time, packet: &Packet<'_>) -> bool {
        matches!(&self.body, Body::V2(receiver) if receiver.overtaken_by(packet, self.arrival(now, false)).is_some())
    }

    /// Restores a packet that is not an IR, and updates the context unless it `is_late`.
    #[inline]
    pub(super) fn restore(
        &mut self,
        now: Time,
        packet: &Packet<'_>,
        is_late: bool,
        policy: Policy,
        out: &mut [u8],
    ) -> Result<Outcome, Error> {
        let arrival = self.arrival(now, is_late);
        match &mut self.body {
            _ if self.state == State::NoContext => Err(Error::NoContext),
            Body::Unknown => Err(Error::NoContext),
            Body::Uncompressed => {
                well_formed(packet.first < framing::FIRST_RESERVED)?;
                let restored = append_payload(out, 1, packet.rest)?;
                restored[0] = packet.first;
                Ok(Outcome::of(restored.len()))
            }
            Body::Tcp(receiver) => receiver.restore(packet, arrival, policy, out).map(Outcome::of),
            Body::V2(receiver) => {
                let old_msn = receiver.msn();
                let verdict = receiver.restore(packet, arrival, policy, out)?;
                let is_repaired = verdict.reading == Reading::Repaired;
                if verdict.reading != Reading::Standard {
                    self.note_loss(now);
                }
                let follows_gap = verdict.decoded.control.msn.distance_from(old_msn) > policy.covered_steps();
                let has_loss = policy.is_guarded && (is_repaired || arrival.had_recent_loss);
                Ok(Outcome { len: verdict.decoded.len, needs_repair: follows_gap && has_loss })
            }
        }
    }

    #[inline]
    pub(super) fn succeed(&mut self, now: Time, plain_len: usize, compressed_len: usize) {
        self.failures = if self.state == State::FullContext { self.failures << 1 } else { 0 };
        self.state = State::FullContext;
        self.usage.record(now, plain_len, compressed_len);
    }

    /// Records a packet that could not be restored, and returns the feedback to send.
    pub(super) fn fail(&mut self, error: Error, config: &Config) -> Option<Kind> {
        if error != Error::DamagedContext {
            self.failures = self.failures << 1 | 1;
        }
        // A link layer that verifies packets lets no bit error through, so one failure proves that the context is
        // damaged.
        let failures_to_repair = if config.guarded { FAILURES_TO_REPAIR } else { 1 };
        match self.state {
            State::FullContext if self.failures.count_ones() >= failures_to_repair => {
                self.enter(State::RepairContext)
            }
            State::RepairContext if self.failures.count_ones() >= FAILURES_TO_GIVE_UP => {
                self.enter(State::NoContext)
            }
            _ => {}
        }
        match self.state {
            State::FullContext => None,
            State::RepairContext => Some(Kind::Nack),
            State::NoContext => Some(Kind::StaticNack),
        }
    }

    pub(super) fn is_timer_based(&self) -> bool {
        matches!(&self.body, Body::V2(receiver) if receiver.is_timer_based())
    }

    /// Builds a feedback element of this kind.
    pub(super) fn feedback(&self, kind: Kind, config: &Config) -> Feedback {
        let feedback = match &self.body {
            Body::Uncompressed if kind == Kind::Ack => Feedback::short_ack(0),
            Body::V2(receiver) if self.state != State::NoContext => {
                // RFC 5225 §6.6.9: a resolution of zero tells the compressor to stop sending timer-based timestamps.
                let is_invited = config.clock_resolution != 0 && receiver.header().profile().has_rtp();
                let clock_resolution =
                    (is_invited || receiver.is_timer_based()).then_some(config.clock_resolution);
                Feedback { clock_resolution, ..Feedback::new(kind, Some(receiver.msn())) }
            }
            Body::Tcp(receiver) if self.state != State::NoContext => {
                Feedback::new(kind, Some(receiver.msn()))
            }
            _ => Feedback::new(Kind::StaticNack, None),
        };
        Feedback { rejection: self.rejection, ..feedback }
    }

    pub(super) fn info(&self, cid: u16) -> Option<ContextInfo> {
        let (method, flow) = match &self.body {
            Body::Unknown => return None,
            Body::Uncompressed => ("uncompressed", None),
            Body::Tcp(receiver) => (Profile::Tcp.name(), receiver.header().flow()),
            Body::V2(receiver) => {
                let header = receiver.header();
                (Profile::name(header.profile()), header.layout.network.flow(header.bytes))
            }
        };
        Some(ContextInfo { flow, ..self.usage.describe(cid.into(), method, self.state.into()) })
    }
}
