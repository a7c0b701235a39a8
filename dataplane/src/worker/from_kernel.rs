//! The kernel path's way in: plain packets that the kernel has routed, filtered and given to a link.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;
use slimwire_links::DropReason;

use super::dispatch::{Routed, dispatch};
use super::forwarder::Forwarder;
use super::lanes::Lanes;
use super::shared::LaneId;
use crate::port::kernel_path::Inbox;
use crate::routing::Tables;

/// To ask the kernel costs a system call. After finding nothing, a worker that stays awake waits this long.
const POLL_INTERVAL: Duration = Duration::from_micros(15);

#[derive(Default)]
pub(super) struct KernelInput {
    inbox: Inbox,
    next_poll: Time,
}

impl KernelInput {
    /// Takes one batch through the stages, and returns the number of its packets.
    #[inline]
    pub(super) fn poll(&mut self, now: Time, lanes: &mut Lanes, forwarder: &mut Forwarder) -> usize {
        if forwarder.tables.readers.is_none() || now < self.next_poll {
            0
        } else {
            self.take(now, lanes, forwarder)
        }
    }

    /// What a sleeping worker must wait on. It polls as soon as it wakes.
    pub(super) fn before_sleep<'a>(&mut self, worker: usize, tables: &'a Tables) -> Option<BorrowedFd<'a>> {
        self.next_poll = Time::ZERO;
        tables.readers.as_ref().map(|readers| readers.of_worker(worker).0.as_fd())
    }

    #[inline(never)]
    fn take(&mut self, now: Time, lanes: &mut Lanes, forwarder: &mut Forwarder) -> usize {
        let Forwarder { tables, egress, .. } = &*forwarder;
        let Some(readers) = &tables.readers else { return 0 };
        let tap_queue = tables.tap.as_ref().map(|tap| &tap.queues[egress.me]);
        let interface_of = |slot| tables.attachment(slot).interface.as_ref().map(|it| &it.file);
        let count @ 1.. = self.inbox.refill(readers.of_worker(egress.me), tap_queue, interface_of) else {
            self.next_poll = now + POLL_INTERVAL;
            return 0;
        };
        let mut routed = Routed::default();
        for (slot, bytes) in self.inbox.packets() {
            match (tables.links.get(slot), Ip::trimmed(bytes)) {
                (Some(link), Some(ip)) => {
                    routed.add_plain(LaneId::new(link, link.opener.lane_for_packet(ip)), ip)
                }
                (Some(link), None) => link.other_counters.dropped(DropReason::MalformedIp),
                (None, _) => egress.shared.counters.dropped(DropReason::LinkChanged),
            }
        }
        lanes.begin_batch(&egress.shared, false);
        dispatch(now, &routed, lanes, forwarder);
        count
    }
}
