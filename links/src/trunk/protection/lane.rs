//! One lane of a keyed trunk: an ordinary lane, between [`open`](super::open) and [`seal`](super::seal).

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use slimwire_codecs::packet::{Ip, ipv4};
use slimwire_codecs::{ContextInfo, Time};

use super::channel::{Channel, View};
use super::initiator::Initiator;
use super::message::{self, Message};
use super::open::{Opened, Receiving};
use super::seal::{SealingOutput, Sending};
use super::{INNER_ADDRESS, growth};
use crate::trunk::lane::TrunkLane;
use crate::trunk::{IP_PROTOCOL, Trunk};
use crate::{DropReason, Event, Gauge, IpHeader, Lane, Link, Output, PathError, Setup, Table};

thread_local! {
    static BUFFER: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

pub(super) struct KeyedLane {
    number: u8,
    inner: TrunkLane,
    channel: Arc<Channel>,
    version: u32,
    view: View,
    sending: Sending,
    receiving: Receiving,
    /// In the first lane alone, with whether the link was up when it last ran.
    initiator: Option<Box<(Initiator, bool)>>,
}

impl KeyedLane {
    pub(super) fn new(trunk: &Trunk, channel: &Arc<Channel>, setup: Setup) -> Self {
        let (number, seed, sending) = (setup.lane as u8, setup.seed, Sending::new());
        channel.lock().wakers.push(setup.waker.clone());
        let mut inner = TrunkLane::new(&trunk.settings, &trunk.peer, setup);
        inner.publish_frame_ids(sending.frame_id.clone());
        Self {
            number,
            inner,
            channel: channel.clone(),
            version: 0,
            view: View::default(),
            sending,
            receiving: Receiving::default(),
            initiator: (number == 0).then(|| Box::new((Initiator::new(channel.clone(), !seed), false))),
        }
    }

    #[inline]
    fn follow_keys(&mut self) {
        if let Some(view) = self.channel.changed_since(&mut self.version) {
            self.sending.follow(&view, self.number);
            self.receiving.follow(&view, self.number);
            self.view = view;
        }
    }

    /// Calls the trunk's lane.
    #[inline]
    fn call<R>(
        &mut self,
        now: Time,
        out: &mut dyn Output,
        work: impl FnOnce(&mut TrunkLane, &mut SealingOutput<'_>) -> R,
    ) -> R {
        self.follow_keys();
        work(
            &mut self.inner,
            &mut SealingOutput { now, channel: &self.channel, sending: &mut self.sending, out },
        )
    }

    #[inline]
    fn take(&mut self, now: Time, arrival: Ip<'_>, out: &mut dyn Output) -> Result<(), DropReason> {
        let message = Message::read(arrival)?;
        match (message.kind, self.initiator.as_deref_mut()) {
            (message::INITIATION, _) => {
                self.channel.keys.identity.take_initiation(now, &message, &mut |reply| out.transmit(reply))
            }
            (message::RESPONSE, Some((initiator, _))) => initiator.take_response(&message),
            (message::COOKIE_REPLY, Some((initiator, _))) => initiator.take_cookie(now, &message, out),
            _ => {
                let mut buffer = BUFFER.take();
                let outcome = self.take_frame(now, &message, arrival.traffic_class(), &mut buffer, out);
                BUFFER.set(buffer);
                outcome
            }
        }
    }

    #[inline]
    fn take_frame(
        &mut self,
        now: Time,
        message: &Message<'_>,
        traffic_class: u8,
        buffer: &mut Vec<u8>,
        out: &mut dyn Output,
    ) -> Result<(), DropReason> {
        let expected = self.call(now, out, |inner, out| inner.expected_frame(now, out));
        buffer.clear();
        buffer.extend_from_slice(&[0; ipv4::HEADER_LEN]);
        let Opened { is_newest, confirms } = self.receiving.open(message, self.number, expected, buffer)?;
        if let Some(keys) = confirms {
            self.channel.confirm_pending(&keys);
        }
        if is_newest && (message.index.is_some() || self.view.endpoints != Some(message.endpoints)) {
            self.follow_far_end(message, out);
        }
        if buffer.len() > ipv4::HEADER_LEN {
            let (source, destination) = (INNER_ADDRESS, INNER_ADDRESS);
            IpHeader { source, destination, protocol: IP_PROTOCOL, traffic_class, id: 0 }.write(buffer);
            let packet = Ip::new(buffer).ok_or(DropReason::TooBig)?;
            self.call(now, out, |inner, out| inner.receive(now, packet, out));
        }
        // A keepalive may have brought the link up or down.
        if message.kind == message::KEEPALIVE
            && self.initiator.as_ref().is_some_and(|it| it.1 != self.inner.is_up())
        {
            self.channel.wake_first_lane();
        }
        Ok(())
    }

    #[inline(never)]
    fn follow_far_end(&mut self, message: &Message<'_>, out: &dyn Output) {
        self.channel.keys.identity.directory.follow(&self.channel, message.endpoints);
        if self.view.endpoints != Some(message.endpoints) {
            if self.view.endpoints.is_some_and(|old| old.remote != message.endpoints.remote) {
                out.counters().event(Event::EndpointChanges, 1);
            }
            self.channel.change(|state| state.view.endpoints = Some(message.endpoints));
        }
    }

    /// Gives plain packets to the trunk, or drops them while it is down.
    #[inline]
    fn carry(
        &mut self,
        now: Time,
        count: usize,
        out: &mut dyn Output,
        send: impl FnOnce(&mut TrunkLane, &mut dyn Output),
    ) {
        self.call(now, out, |inner, out| {
            inner.follow_session(now, out);
            if inner.is_up() {
                send(inner, out);
            } else {
                out.counters().dropped_many(DropReason::LinkDown, count as u64);
            }
        });
    }
}

// A wrapper that inherited a default method would silently hide the trunk's.
#[deny(clippy::missing_trait_methods)]
impl Lane for KeyedLane {
    fn send(&mut self, now: Time, packet: &[u8], out: &mut dyn Output) {
        self.carry(now, 1, out, |inner, out| inner.send(now, packet, out));
    }

    fn send_batch(&mut self, now: Time, packets: &[Ip<'_>], out: &mut dyn Output) {
        self.carry(now, packets.len(), out, |inner, out| inner.send_batch(now, packets, out));
    }

    fn receive(&mut self, now: Time, arrival: Ip<'_>, out: &mut dyn Output) {
        if let Err(reason) = self.take(now, arrival, out) {
            out.counters().dropped(reason);
        }
    }

    fn wake(&mut self, now: Time, out: &mut dyn Output) {
        if self.initiator.as_mut().is_some_and(|it| it.0.take_outcomes(now, out)) {
            self.call(now, out, |inner, out| match inner.is_up() {
                true => out.confirm_keys(),
                false => inner.greet(now),
            });
        }
        self.call(now, out, |inner, out| inner.wake(now, out));
        if let Some((initiator, was_up)) = self.initiator.as_deref_mut() {
            *was_up = self.inner.is_up();
            initiator.wake(now, &self.view, *was_up, out);
            if *was_up {
                let mtu = usize::from(self.channel.trunk.agreement().mtu) + growth(self.view.endpoints);
                out.counters().set_gauge(Gauge::PathMtu, mtu as u64);
            }
        }
    }

    fn deadline(&self) -> Time {
        self.inner.deadline().min(self.initiator.as_ref().map_or(Time::NEVER, |it| it.0.deadline()))
    }

    fn flush(&mut self, now: Time, out: &mut dyn Output) {
        self.call(now, out, |inner, out| inner.flush(now, out));
    }

    fn prefetch(&self, depth: usize, packets: &[Ip<'_>]) -> bool {
        self.inner.prefetch(depth, packets)
    }

    fn pending_len(&self) -> usize {
        match self.inner.pending_len() {
            0 => 0,
            len => len + growth(self.view.endpoints),
        }
    }

    fn set_frame_limit(&mut self, len: usize) {
        self.inner.set_frame_limit(len.saturating_sub(growth(self.view.endpoints)));
    }

    fn set_report_interval(&mut self, interval: Option<Duration>) {
        self.inner.set_report_interval(interval);
    }

    /// ICMP errors are not authenticated, and the trunk's own probes and polls find the same faults.
    fn path_error(&mut self, _now: Time, _error: PathError, _out: &mut dyn Output) {}

    fn reconfigure(&mut self, now: Time, new: &dyn Link, out: &mut dyn Output) {
        self.call(now, out, |inner, out| inner.reconfigure(now, new, out));
    }

    fn close(&mut self, now: Time, out: &mut dyn Output) {
        self.call(now, out, |inner, out| inner.close(now, out));
    }

    fn contexts(&self, table: Table, from: u32, limit: usize) -> Vec<ContextInfo> {
        self.inner.contexts(table, from, limit)
    }

    fn remove_context(&mut self, table: Table, id: u32) -> bool {
        self.inner.remove_context(table, id)
    }

    fn flush_contexts(&mut self) {
        self.inner.flush_contexts();
    }
}
