//! The way out of a keyed lane. The trunk inside it has no other [`Output`] than this one, which encrypts every frame.

use std::cell::Cell;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::packet::{get_u16, ipv4};

use super::aead::TAG_LEN;
use super::channel::{Channel, View};
use super::message::{self, Endpoints, PREFIX_LEN};
use super::transport::{KEEPALIVE_LANE, LOW_BITS, Sealer, SessionKeys};
use super::{Associated, INNER_ADDRESS, KEEPALIVE_HEADER_LEN, growth};
use crate::trunk::crc;
use crate::trunk::outer::HEADROOM;
use crate::trunk::v2::frame::Id;
use crate::trunk::v2::frame::detached::Header;
use crate::{Counters, DropReason, Egress, Event, Output, Path, PathReport, PlainRoute, Restored};

/// A far end that may not know our address gets its index this often, which bounds the loss when our address changes.
const INDEX_INTERVAL: Duration = Duration::from_millis(100);

thread_local! {
    static BUFFER: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// The keys in use.
struct Current {
    keys: Arc<SessionKeys>,
    lane: Option<Box<Sealer>>,
    /// In the first lane alone.
    keepalives: Option<Box<Sealer>>,
}

/// What a lane needs to send.
pub(super) struct Sending {
    current: Option<Current>,
    endpoints: Option<Endpoints>,
    /// When a frame next carries the far end's index, unless our address has changed from this one by then.
    next_index: (Time, IpAddr),
    /// The bundler says here which frame it is sending.
    pub(super) frame_id: Arc<AtomicU64>,
}

impl Sending {
    pub(super) fn new() -> Self {
        Self {
            current: None,
            endpoints: None,
            next_index: (Time::ZERO, INNER_ADDRESS),
            frame_id: Arc::default(),
        }
    }

    pub(super) fn follow(&mut self, view: &View, lane: u8) {
        self.endpoints = view.endpoints;
        let current = view.confirmed[0].as_ref();
        if current.map(Arc::as_ptr) != self.current.as_ref().map(|it| Arc::as_ptr(&it.keys)) {
            self.current = current.map(|keys| {
                let sealer = |lane| keys.take_sealer(lane).map(Box::new);
                let keepalives = (lane == 0).then(|| sealer(KEEPALIVE_LANE)).flatten();
                Current { keys: keys.clone(), lane: sealer(lane), keepalives }
            });
        }
    }
}

pub(super) struct SealingOutput<'a> {
    pub(super) now: Time,
    pub(super) channel: &'a Channel,
    pub(super) sending: &'a mut Sending,
    pub(super) out: &'a mut dyn Output,
}

impl SealingOutput<'_> {
    /// Shows the far end that we have the keys of its response, with a keepalive that holds nothing.
    pub(super) fn confirm_keys(&mut self) {
        let len = self.seal(&[0; crc::LEN], (0, false), None).unwrap_or(0);
        self.out.counters().event(Event::UpkeepBytes, len as u64);
    }

    #[inline]
    fn route(&mut self) -> Option<(Endpoints, usize)> {
        let endpoints = self.sending.endpoints.filter(|_| self.sending.current.is_some())?;
        super::route(self.channel, Some(endpoints), endpoints.remote, self.out)
    }

    /// Sends one of the trunk's packets, and returns how much longer it became.
    #[inline]
    fn send(&mut self, packet: &[u8], carried: Option<u16>) -> usize {
        let dont_fragment = get_u16(packet, ipv4::FLAGS_OFFSET) & ipv4::DONT_FRAGMENT != 0;
        let len = self.seal(&packet[ipv4::HEADER_LEN..], (packet[ipv4::TOS], dont_fragment), carried);
        if len.is_none() {
            self.out.counters().dropped_many(DropReason::LinkDown, carried.unwrap_or(0).into());
        }
        len.map_or(0, |len| len.saturating_sub(packet.len()))
    }

    /// Encrypts and sends a frame, and returns its length on the wire.
    #[inline]
    fn seal(
        &mut self,
        frame: &[u8],
        (traffic_class, dont_fragment): (u8, bool),
        carried: Option<u16>,
    ) -> Option<usize> {
        let (endpoints, _) = self.route()?;
        let Sending { current, next_index, frame_id, .. } = self.sending;
        let Current { keys, lane, keepalives } = current.as_mut()?;
        let header = Header::read(frame);
        let sealer = if header.is_some() { lane } else { keepalives }.as_mut()?;
        if keys.report(sealer.note_use(if carried.is_some() { frame.len() } else { 0 })) {
            self.channel.wake_first_lane();
        }
        let nonce = sealer.next_nonce(header.map(|header| header.low_bits))?;
        let counter = nonce.counter;

        let mut buffer = BUFFER.take();
        buffer.clear();
        buffer.extend_from_slice(&[0; HEADROOM]);
        let source = endpoints.local.ip();
        if header.is_none() || source != next_index.1 || keys.theirs.wants_index && self.now >= next_index.0 {
            buffer.extend_from_slice(&message::index_prefix(keys.theirs.index));
            *next_index = (self.now + INDEX_INTERVAL, source);
        }
        // After any outage, a receiver still reads a counter rightly while its high bits are zero.
        if nonce.needs_high_bits || header.is_none_or(|header| header.is_full() && counter >> LOW_BITS > 0) {
            buffer.extend_from_slice(&message::counter_prefix(counter >> LOW_BITS));
        }
        let (implied, (body, digest)) = if let Some(header) = header {
            let id = Id::from_implied(header.lane, frame_id.load(Relaxed));
            buffer.extend_from_slice(header.bytes);
            (id.implied(), header.remove_check(id, frame)?)
        } else {
            let [high, low] = ((counter % (1 << LOW_BITS)) as u16).to_be_bytes();
            buffer.extend_from_slice(&[message::KEEPALIVE, high, low] as &[u8; KEEPALIVE_HEADER_LEN]);
            (0, (&frame[..frame.len() - crc::LEN], None))
        };
        let (start, associated) = (buffer.len(), Associated::new(&buffer[HEADROOM..], implied));
        buffer.extend_from_slice(body);
        digest.inspect(|digest| buffer.extend_from_slice(digest));
        buffer.extend_from_slice(&[0; TAG_LEN]);
        nonce.seal(associated.bytes(), &mut buffer[start..]);

        let outer = endpoints.outer(traffic_class, dont_fragment);
        let packet = outer.wrap(source, 0, counter as u16, &mut buffer);
        self.out.transmit_bundle(packet, carried.unwrap_or(1));
        let len = packet.len();
        BUFFER.set(buffer);
        Some(len)
    }
}

/// The most that sealing adds to a frame: both prefixes and the tag, less a short frame's guard.
pub(super) const MAX_SEALING_LEN: usize = 2 * PREFIX_LEN + TAG_LEN - 1;
// A keepalive grows by exactly that, so a probe of the path's MTU holds for every frame.
const _: () = assert!(2 * PREFIX_LEN + KEEPALIVE_HEADER_LEN + TAG_LEN - crc::LEN == MAX_SEALING_LEN);

// A default method could send a packet in the clear.
#[deny(clippy::missing_trait_methods)]
impl Output for SealingOutput<'_> {
    /// The trunk sends this way the frames that carry no packet, and has counted their bytes so far.
    fn transmit(&mut self, packet: &[u8]) {
        let added = self.send(packet, None);
        self.out.counters().event(Event::UpkeepBytes, added as u64);
    }

    fn transmit_bundle(&mut self, packet: &[u8], carried: u16) {
        self.send(packet, Some(carried));
    }

    fn path(&mut self, _to: IpAddr) -> Option<Path> {
        let (endpoints, mtu) = self.route()?;
        Some(Path { source: INNER_ADDRESS, mtu: mtu.saturating_sub(growth(Some(endpoints))) })
    }

    fn plain_route(&mut self, _to: IpAddr) -> Option<PlainRoute> {
        None
    }

    fn bypass(&mut self, _packet: &[u8]) {
        self.out.counters().dropped(DropReason::NoRoute);
    }

    fn accepts_plain(&mut self) -> bool {
        false
    }

    fn egress(&mut self, _to: IpAddr) -> Egress {
        self.sending.endpoints.map(|it| self.out.egress(it.remote.ip())).unwrap_or_default()
    }

    fn deliver(&mut self, packet: &mut [u8]) {
        self.out.deliver(packet);
    }

    fn deliver_batch(&mut self, bytes: &mut [u8], packets: &[Restored]) {
        self.out.deliver_batch(bytes, packets);
    }

    fn report_round_trip(&mut self, round_trip: Duration) {
        self.out.report_round_trip(round_trip);
    }

    fn report_path(&mut self, report: PathReport) {
        self.out.report_path(report);
    }

    fn give_to_host(&mut self, packet: &[u8]) {
        self.out.give_to_host(packet);
    }

    fn set_up(&mut self, up: bool) {
        self.out.set_up(up);
    }

    #[inline]
    fn counters(&self) -> &Counters {
        self.out.counters()
    }
}
