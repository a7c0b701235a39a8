//! One lane of a trunk, in both directions. It passes packets and frames between the stages, and runs their timers.
//!
//! | Direction | Stages |
//! | --- | --- |
//! | Out | [`send`](super::send) chooses the route and the codecs; the bundler of [`v1`] or [`v2`] frames and checks; [`outer`](super::outer) adds the headers. |
//! | In | [`outer`](super::outer) removes the headers; the reader of [`v1`] or [`v2`] checks and orders; [`receive`](super::receive) restores and verifies. |

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use slimwire_codecs::packet::Ip;
use slimwire_codecs::{ContextInfo, Time};

use super::outer::{Outer, Unwrapped, lane_port};
use super::peer::{Agreement, Peer, Request};
use super::receive::{Receiver, Reception};
use super::sampler::Sampler;
use super::send::{Sender, policy};
use super::session::Session;
use super::settings::{Framing, Settings};
use super::wire::{MIN_MTU, Wire};
use super::{ecn, v1, v2};
use crate::codec_set::{CodecSet, history};
use crate::{
    Direction, DropReason, Event, Gauge, Lane, Link, Output, PathError, Setup, Table, prefetch, wire_len,
};

const CHORE_INTERVAL: Duration = Duration::from_millis(250);
/// Every context has expired long before a lane has been idle for this long.
const CHORES_UNTIL: Duration = Duration::from_secs(600);
const LONGEST_CHORE_INTERVAL: Duration = Duration::from_secs(10);
const VJ_REFRESH_INTERVAL: Duration = Duration::from_millis(10);
/// Frames that fail their check are taken for mere damage until nothing valid has come for this long.
const SILENCE: Duration = Duration::from_millis(500);
/// It fits the shortest frame.
const MAX_FEEDBACK_LEN: usize = 48;

pub(super) struct TrunkLane {
    number: u8,
    settings: Arc<Settings>,
    peer: Arc<Peer>,
    /// The version of the agreement that the sender has.
    version: u32,
    random: fastrand::Rng,
    codecs: CodecSet,
    sender: Sender,
    receiver: Receiver,
    v1_reader: v1::Reader,
    v2_reader: v2::Reader,
    /// In the first lane alone, and not in a one-way trunk.
    session: Option<Box<Session>>,
    has_woken: bool,
    last_active: Time,
    next_chores: Time,
    /// The next packet to be sent must restart the chores, or be sampled.
    awaits_packet: bool,
    sampler: Sampler,
    next_vj_refresh: Time,
}

impl TrunkLane {
    pub(super) fn new(
        settings: &Arc<Settings>,
        peer: &Arc<Peer>,
        Setup { name, lane, seed, waker, .. }: Setup,
    ) -> Self {
        let (number, mut random) = (lane as u8, fastrand::Rng::with_seed(seed));
        if lane == 0 {
            peer.our_run.store(random.u32(1..), Relaxed);
            peer.session_waker.get_or_init(|| waker);
        }
        let outer = Outer {
            encapsulation: settings.encapsulation,
            source_port: settings.port,
            destination: SocketAddr::new(settings.peer, settings.port),
            traffic_class: settings.class_of_lane(lane).traffic_class(),
            dont_fragment: false,
        };
        let wire = Wire { outer, hold: Duration::ZERO, mtu: usize::MAX, frame_limit: usize::MAX };
        let tunnel = v1::frame::tunnel_number(peer.our_run.load(Relaxed));
        let v1 = v1::Bundler::new(
            wire,
            v1::frame::Header { tunnel, session: lane as u16 + 1, sequence: random.u32(..) },
        );
        let control = v2::Control::new(peer.clone(), outer.wire_len(), settings.one_way);
        let mut v2 = v2::Bundler::new(wire, number, control);
        v2.restart(tunnel);
        Self {
            number,
            settings: settings.clone(),
            peer: peer.clone(),
            version: 0,
            codecs: policy::codecs(Framing::V1, settings.one_way, random.u64(..)),
            sender: Sender::new(v1, v2, settings.clone(), peer.clone(), random.u64(..)),
            receiver: Receiver::default(),
            v1_reader: v1::Reader::default(),
            v2_reader: v2::Reader::default(),
            session: (lane == 0 && !settings.one_way)
                .then(|| Box::new(Session::new(name, settings.clone(), peer.clone(), random.fork()))),
            random,
            has_woken: false,
            last_active: Time::ZERO,
            next_chores: Time::NEVER,
            awaits_packet: true,
            sampler: Sampler::default(),
            next_vj_refresh: Time::ZERO,
        }
    }

    /// Catches up with the session.
    #[inline]
    pub(super) fn follow_session(&mut self, now: Time, out: &mut dyn Output) {
        if let Some(agreement) = self.peer.changed_since(&mut self.version) {
            self.adopt(now, agreement, out);
        }
    }

    #[cold]
    fn adopt(&mut self, now: Time, new: Agreement, out: &mut dyn Output) {
        let (old, our_run) = (self.sender.agreement, self.peer.our_run.load(Relaxed));
        if (new.framing, new.run) != (old.framing, old.run) {
            self.sender.flush(now, out);
            if new.framing != old.framing {
                self.codecs = policy::codecs(new.framing, self.settings.one_way, self.random.u64(..));
            }
            if new.framing == Framing::V2 && !self.settings.one_way {
                let session = Some(v2::frame::session(new.run, our_run));
                self.read_v2(now, out, |reader, reception, control, out| {
                    reader.release(Time::NEVER, reception, control, out);
                    reader.restart(session, 0, reception);
                });
            }
        }
        if new.generation != old.generation {
            self.sender.flush(now, out);
            self.sender.v2.restart(v2::frame::session(our_run, new.run));
            self.codecs.reset_compressors();
            self.sender.forget_history();
        }
        self.sender.agreement = new;
        self.sender.for_each_wire(|wire| wire.outer.destination.set_port(new.port));
        let (wire, has_own_port) =
            (&mut self.sender.v2.wire, new.proven_ports >> self.number & 1 == 1 && !new.has_nat);
        wire.outer.source_port =
            if has_own_port { lane_port(self.number.into()) } else { self.settings.port };
        // A path that is narrower still has to fragment.
        (wire.mtu, wire.outer.dont_fragment) = (new.mtu.into(), usize::from(new.mtu) > MIN_MTU);
        self.sender.apply_policy(&mut self.codecs);

        // One end polls a little sooner, so that the other need not. The runs also spread a hub's timers.
        let keepalive = if new.is_up && new.framing == Framing::V2 { new.keepalive } else { Duration::ZERO };
        let per_mille = if our_run > new.run { 900 + our_run % 50 } else { 1000 };
        let idle_interval = if self.number == 0 { keepalive * per_mille / 1000 } else { Duration::ZERO };
        self.sender.v2.control.watch(now, keepalive, idle_interval);
    }

    #[inline]
    fn note_activity(&mut self, now: Time) {
        self.last_active = now;
        if self.next_chores > now + LONGEST_CHORE_INTERVAL {
            self.next_chores = now + CHORE_INTERVAL;
        }
    }

    #[cold]
    fn take_awaited_packet(&mut self, now: Time, packet: Option<Ip<'_>>, out: &dyn Output) {
        self.awaits_packet = false;
        self.note_activity(now);
        if let Some(packet) =
            packet.filter(|_| self.sender.agreement.framing == Framing::V2 && self.sampler.is_due(now))
        {
            self.sampler.examine(now, packet, self.sender.profile(), out.counters());
        }
    }

    #[inline]
    fn before_sending<'p>(
        &mut self,
        now: Time,
        first: impl FnOnce() -> Option<Ip<'p>>,
        out: &mut dyn Output,
    ) {
        self.follow_session(now, out);
        self.last_active = now;
        if self.awaits_packet {
            self.take_awaited_packet(now, first(), out);
        }
        // A sender with a history of its own has a cheaper way to carry the acknowledgement.
        if self.codecs.history_rx.owes_ack && !self.sender.uses_history() {
            self.sender.acknowledge_history(now, &mut self.codecs, out);
        }
    }

    /// ROHC's acknowledgements ride with packets. If those have all taken the plain route, there is no frame to ride in.
    #[inline]
    fn after_sending(&mut self, now: Time, out: &mut dyn Output) {
        if self.codecs.has_feedback()
            && !self.settings.one_way
            && (!self.settings.bypass || self.pending_len() > 0)
        {
            self.send_feedback(now, out);
        }
    }

    #[inline]
    fn read_v2<R>(
        &mut self,
        now: Time,
        out: &mut dyn Output,
        read: impl FnOnce(&mut v2::Reader, &mut Reception<'_>, &mut v2::Control, &mut dyn Output) -> R,
    ) -> R {
        let max_tcp_packet = self.sender.max_tcp_packet(out);
        let Self { peer, codecs, receiver, .. } = self;
        let reception = &mut Reception { now, peer, codecs, receiver, max_tcp_packet };
        read(&mut self.v2_reader, reception, &mut self.sender.v2.control, out)
    }

    #[inline]
    fn take_frame(&mut self, now: Time, ip: Ip<'_>, out: &mut dyn Output) -> Result<(), DropReason> {
        let arrival = Unwrapped::new(ip).ok_or(DropReason::ShortFrame)?;
        let first = *arrival.frame.first().ok_or(DropReason::ShortFrame)?;
        match v2::frame::lane(first) {
            Some(lane) if lane == self.number => self.take_v2(now, &arrival, out),
            Some(_) => Err(DropReason::UnknownLane),
            None if first == v1::frame::FIRST_BYTE => self.take_v1(now, &arrival, out),
            None => Err(DropReason::UnknownVersion),
        }
    }

    #[inline]
    fn take_v2(
        &mut self,
        now: Time,
        arrival: &Unwrapped<'_>,
        out: &mut dyn Output,
    ) -> Result<(), DropReason> {
        let (Agreement { framing, is_up, has_nat, port, .. }, [source_port, _]) =
            (self.sender.agreement, arrival.ports);
        let outcome = if framing == Framing::V2 {
            let ecn = arrival.ip.traffic_class() & ecn::MASK;
            self.sender.v2.control.note_arrival(wire_len(arrival.ip.bytes()));
            self.read_v2(now, out, |reader, reception, control, out| {
                reader.receive(arrival.frame, ecn, reception, control, out)
            })
        } else {
            Err(DropReason::NoSession)
        };
        let request = match outcome {
            Ok(true) if has_nat && source_port != port => Request::FollowPort,
            Err(DropReason::NoSession) if !is_up && !self.settings.one_way => Request::Greet,
            // While we were away, the far end may have set up a session with a standby.
            Err(DropReason::NoSession | DropReason::BadCrc)
                if is_up && now >= self.peer.last_heard() + SILENCE =>
            {
                Request::Greet
            }
            _ => return outcome.map(drop),
        };
        // A lane's own port is not the one that the far end listens on.
        if self.number == 0 || source_port != lane_port(self.number.into()) {
            self.peer.seen_port.store(source_port, Relaxed);
        }
        self.peer.request(request);
        outcome.map(drop)
    }

    #[inline(never)]
    fn take_v1(
        &mut self,
        now: Time,
        arrival: &Unwrapped<'_>,
        out: &mut dyn Output,
    ) -> Result<(), DropReason> {
        let (header, subframes) = v1::frame::open(arrival.frame)?;
        if header.session == v1::frame::KEEPALIVE_SESSION {
            let outcome = self
                .session
                .as_mut()
                .map_or(Ok(()), |session| session.receive(now, arrival, (header, subframes), out));
            self.follow_session(now, out);
            return outcome;
        }
        if header.session != u16::from(self.number) + 1 {
            return Err(DropReason::UnknownLane);
        }
        if self.sender.agreement.framing != Framing::V1 && !self.settings.one_way {
            return Err(DropReason::NoSession);
        }
        let max_tcp_packet = self.sender.max_tcp_packet(out);
        let Self { peer, codecs, receiver, .. } = self;
        self.v1_reader.read(
            header,
            subframes,
            &mut Reception { now, peer, codecs, receiver, max_tcp_packet },
            out,
        );
        Ok(())
    }

    /// Acts on what the frames that were just read have asked for, or have shown to be needed.
    #[inline]
    fn after_reading(&mut self, now: Time, out: &mut dyn Output) {
        if std::mem::take(&mut self.receiver.owes_vj_refresh) {
            self.sender.refresh_vj(now, &mut self.codecs);
        }
        // On framing 2, a mere acknowledgement waits for a packet to ride with.
        let is_urgent =
            std::mem::take(&mut self.receiver.needs_repair) || self.sender.agreement.framing == Framing::V1;
        if self.settings.one_way {
            return;
        }
        if std::mem::take(&mut self.receiver.owes_history_reset) {
            self.sender.forget_history();
        }
        if !self.receiver.history_ack.is_empty() {
            self.sender.take_history_ack(&self.receiver.history_ack);
            self.receiver.history_ack.clear();
        }
        if std::mem::take(&mut self.codecs.history_rx.needs_reset) {
            // A failure has been counted, and the next failed reference asks again.
            let _ = self.sender.v2.add_control(now, v2::subframe::HISTORY_RESET, &[], out);
        }
        if self.codecs.history_rx.owes_ack {
            self.next_chores = self.next_chores.min(now + history::ACK_DELAY);
        }
        if is_urgent && self.codecs.has_feedback() {
            self.send_feedback(now, out);
        }
        if self.receiver.wants_vj_refresh && now >= self.next_vj_refresh {
            (self.receiver.wants_vj_refresh, self.next_vj_refresh) = (false, now + VJ_REFRESH_INTERVAL);
            if self.send_control(now, [v1::frame::protocol::VJ_REFRESH, v2::subframe::VJ_REFRESH], &[], out) {
                out.counters().event(Event::VjRefreshesSent, 1);
            }
        }
    }

    #[inline(never)]
    fn send_feedback(&mut self, now: Time, out: &mut dyn Output) {
        let (kinds, mut feedback) =
            ([v1::frame::protocol::ROHC_LARGE_CIDS, v2::subframe::FEEDBACK], [0; MAX_FEEDBACK_LEN]);
        while let len @ 1.. = self.codecs.take_feedback(now, &mut feedback, out.counters())
            && self.send_control(now, kinds, &feedback[..len], out)
        {}
    }

    /// Adds a control subframe, whose kind is given for each framing, and says whether there was a way to send it.
    fn send_control(
        &mut self,
        now: Time,
        [v1_kind, v2_kind]: [u8; 2],
        content: &[u8],
        out: &mut dyn Output,
    ) -> bool {
        match self.sender.agreement.framing {
            Framing::V1 => self.sender.v1.add_control(now, v1_kind, content, out).is_ok(),
            Framing::V2 => self.sender.v2.add_control(now, v2_kind, content, out).is_ok(),
        }
    }

    fn do_chores(&mut self, now: Time, out: &mut dyn Output) {
        if self.codecs.history_rx.owes_ack {
            self.sender.acknowledge_history(now, &mut self.codecs, out);
        }
        let history_expiry = self.sender.expire_history(now).min(self.codecs.history_rx.expire(now));
        self.codecs.expire_compressor(now);
        self.codecs.expire_decompressor(now);
        self.receiver.losses.age(now, out.counters());
        let has_pieces = self.v2_reader.expire(now, out.counters());
        let has_contexts =
            self.codecs.rohc_contexts(Direction::Tx) + self.codecs.rohc_contexts(Direction::Rx) > 0;
        if !has_contexts {
            self.sender.v2.free_unused_buffer();
        }
        let idle = now.since(self.last_active);
        self.next_chores = match () {
            () if has_pieces || !self.receiver.losses.is_settled() => now + CHORE_INTERVAL,
            // A lane that has fallen idle has ever less to do.
            () if has_contexts && idle < CHORES_UNTIL => now + CHORE_INTERVAL.max(idle / 64),
            () => history_expiry,
        };
        self.awaits_packet = self.next_chores > now + LONGEST_CHORE_INTERVAL || self.sampler.is_due(now);
    }
}

/// For the [keyed lane](super::protection) that may be around this one.
impl TrunkLane {
    pub(super) fn publish_frame_ids(&mut self, place: Arc<AtomicU64>) {
        self.sender.v2.published_id = Some(place);
    }

    #[inline]
    pub(super) fn expected_frame(&mut self, now: Time, out: &mut dyn Output) -> (Option<u16>, u32) {
        self.follow_session(now, out);
        self.v2_reader.expected()
    }

    #[inline]
    pub(super) fn is_up(&self) -> bool {
        self.sender.agreement.is_up
    }

    pub(super) fn greet(&mut self, now: Time) {
        self.session.iter_mut().for_each(|session| session.greet(now));
    }
}

impl Lane for TrunkLane {
    fn send(&mut self, now: Time, packet: &[u8], out: &mut dyn Output) {
        self.before_sending(now, || Ip::new(packet), out);
        self.sender.send(now, packet, &mut self.codecs, out);
        self.after_sending(now, out);
    }

    fn send_batch(&mut self, now: Time, packets: &[Ip<'_>], out: &mut dyn Output) {
        self.before_sending(now, || packets.first().copied(), out);
        self.sender.send_batch(now, packets, &mut self.codecs, out);
        self.after_sending(now, out);
    }

    fn prefetch(&self, depth: usize, packets: &[Ip<'_>]) -> bool {
        let flow = || {
            let rohc = self.codecs.rohc_tx.as_ref()?;
            Some((rohc, rohc.prefetch_flow(packets.first()?.bytes())))
        };
        match depth {
            0 => prefetch(self),
            1 => {
                self.peer.prefetch();
                self.sender.v2.prefetch();
                prefetch(&self.settings.one_way);
                self.session.as_deref().map(prefetch);
                return flow().is_some();
            }
            _ => _ = flow().inspect(|&(rohc, hint)| rohc.prefetch_context(hint)),
        }
        depth == 0
    }

    fn flush(&mut self, now: Time, out: &mut dyn Output) {
        self.sender.flush(now, out);
    }

    fn pending_len(&self) -> usize {
        self.sender.v1.pending_len() + self.sender.v2.pending_len()
    }

    fn set_frame_limit(&mut self, len: usize) {
        self.sender.for_each_wire(|wire| wire.frame_limit = len);
    }

    fn set_report_interval(&mut self, interval: Option<Duration>) {
        self.sender.v2.control.report_interval = interval;
    }

    fn path_error(&mut self, now: Time, error: PathError, _out: &mut dyn Output) {
        match error {
            PathError::Unreachable => self.sender.v2.control.doubt_peer(now),
            PathError::TooBig(mtu) => {
                self.session.iter_mut().for_each(|session| session.note_too_big(now, mtu))
            }
        }
    }

    fn receive(&mut self, now: Time, arrival: Ip<'_>, out: &mut dyn Output) {
        self.follow_session(now, out);
        self.note_activity(now);
        if let Err(reason) = self.take_frame(now, arrival, out) {
            out.counters().dropped(reason);
        }
        self.after_reading(now, out);
    }

    fn wake(&mut self, now: Time, out: &mut dyn Output) {
        let is_first = !std::mem::replace(&mut self.has_woken, true);
        self.follow_session(now, out);
        if self.v2_reader.deadline() <= now {
            self.read_v2(now, out, |reader, reception, control, out| {
                reader.release(now, reception, control, out)
            });
            self.note_activity(now);
            self.after_reading(now, out);
        }
        self.sender.wake(now, out);
        if self.next_chores <= now {
            self.do_chores(now, out);
        }
        match &mut self.session {
            Some(session) => {
                session.wake(now, out);
                out.counters().set_gauge(Gauge::HoldMicros, self.sender.longest_hold().as_micros() as u64);
                self.follow_session(now, out);
            }
            None if self.settings.one_way && is_first => out.set_up(true),
            None => {}
        }
        self.codecs.count_contexts(out.counters());
    }

    fn deadline(&self) -> Time {
        let session = self.session.as_ref().map_or(Time::NEVER, |session| session.deadline());
        self.sender.deadline().min(self.v2_reader.deadline()).min(self.next_chores).min(session)
    }

    fn reconfigure(&mut self, _now: Time, new: &dyn Link, _out: &mut dyn Output) {
        new.profile().inspect(|profile| self.sender.set_profile(profile, &mut self.codecs));
    }

    fn close(&mut self, now: Time, out: &mut dyn Output) {
        self.read_v2(now, out, |reader, reception, control, out| {
            reader.release(Time::NEVER, reception, control, out)
        });
        self.v2_reader.expire(Time::NEVER, out.counters());
        self.sender.flush(now, out);
        if let Some(session) = &mut self.session {
            session.say_goodbye(now, out);
        }
    }

    fn contexts(&self, table: Table, from: u32, limit: usize) -> Vec<ContextInfo> {
        self.codecs.contexts(table, from, limit)
    }

    fn remove_context(&mut self, table: Table, id: u32) -> bool {
        self.codecs.remove_context(table, id)
    }

    fn flush_contexts(&mut self) {
        self.codecs.reset_compressors();
        self.codecs.reset_decompressors();
        // So that a capture which is running can be read from here on.
        self.sender.v2.make_next_frame_full();
    }
}
