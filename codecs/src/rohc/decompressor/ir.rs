//! IR packets, which start a context or refresh it.

use super::Decompressor;
use super::context::{Body, Context, State};
use crate::Time;
use crate::rohc::feedback::{Kind, Rejection};
use crate::rohc::framing::{self, Packet};
use crate::rohc::headers::append_payload;
use crate::rohc::wire::{Reader, well_formed};
use crate::rohc::{Error, Profile, crc, tcp, v2};
use crate::usage::Usage;

impl Decompressor {
    pub(super) fn receive_ir(
        &mut self,
        now: Time,
        packet: &Packet<'_>,
        is_late: bool,
        out: &mut [u8],
    ) -> Result<usize, Error> {
        let mut reader = Reader::new(packet.rest);
        let [profile, crc] = reader.array()?;
        if profile == framing::UNCOMPRESSED_PROFILE {
            well_formed(packet.first == framing::IR_UNCOMPRESSED)?;
            if !crc::agrees(crc, crc::crc8(&packet.whole[..packet.ir_crc_place()])) {
                return Err(Error::BadCrc);
            }
            let len = append_payload(out, 0, reader.rest())?.len();
            if !is_late {
                self.establish(now, packet, len, |body| {
                    !matches!(std::mem::replace(body, Body::Uncompressed), Body::Uncompressed)
                });
            }
            return Ok(len);
        }

        if profile == Profile::Tcp as u8 || profile == tcp::OMITTING_PROFILE && self.config.omit_checksums {
            return self.receive_tcp_ir(now, packet, is_late, out);
        }
        let profile = Profile::from_octet(profile).ok_or(Error::UnsupportedProfile)?;
        let ir = v2::read_ir(profile, packet, self.policy(), out)?;
        self.require(profile, packet.cid, is_late)?;
        if !is_late {
            let policy = self.policy();
            self.establish(now, packet, ir.len, |body| match body {
                Body::V2(receiver) if receiver.header().profile() == profile => {
                    receiver.take_ir(&ir, out, policy)
                }
                _ => {
                    *body = Body::V2(v2::Receiver::new(&ir, out, policy));
                    true
                }
            });
        }
        Ok(ir.len)
    }

    /// Rejects the flow of a valid IR whose profile is not enabled.
    pub(super) fn require(&mut self, profile: Profile, cid: u16, is_late: bool) -> Result<(), Error> {
        if self.config.profiles.contains(profile) {
            return Ok(());
        }
        if !is_late {
            self.reject(cid, Rejection::Reject);
        }
        Err(Error::UnsupportedProfile)
    }

    /// Applies a valid IR. `update` stores it in the context's body, and returns whether its flow is new to that CID.
    pub(super) fn establish(
        &mut self,
        now: Time,
        packet: &Packet<'_>,
        len: usize,
        update: impl FnOnce(&mut Body) -> bool,
    ) {
        let context = self.table.get_or_insert_with(packet.cid, || Context::new(now));
        self.known += usize::from(!context.is_known());
        let is_new_flow = update(&mut context.body);
        if is_new_flow {
            (context.usage, context.no_nack_until, context.lossy_until) = (Usage::new(now), Time::ZERO, 0);
        }
        context.enter(State::FullContext);
        context.succeed(now, len, packet.whole.len());
        context.rejection = None;
        // The IR makes any pending NACK unnecessary.
        context.pending_feedback = context.pending_feedback.filter(|&kind| kind == Kind::Ack);
        let acks = self.config.acks || self.config.replication && matches!(context.body, Body::Tcp(_));
        if is_new_flow && acks || context.is_timer_based() && self.config.clock_resolution == 0 {
            self.queue_feedback(packet.cid, Kind::Ack);
        }
    }
}
