//! Reads the counters of a running dataplane.

use std::sync::Arc;
use std::time::Duration;

use slimwire_links::Totals;

use crate::routing::RunningLink;
use crate::status::{LinkState, LinkStatus, PortStatus, Status, WorkerStatus};
use crate::worker::Shared;

impl Status {
    pub(crate) fn gather(
        shared: &Shared,
        links: Vec<(Arc<RunningLink>, LinkState)>,
        mut ports: Vec<PortStatus>,
    ) -> Self {
        let mut workers = Vec::new();
        for handle in &shared.workers {
            for (number, port) in ports.iter_mut().enumerate() {
                port.rx_frames += handle.meter.rx_frames[number].get();
                port.tx_frames += handle.meter.tx_frames[number].get();
            }
            let busy = Duration::from_nanos(handle.meter.busy_nanos.get());
            workers.push(WorkerStatus {
                core: handle.core,
                packets: handle.meter.packets.get(),
                busy,
                queued: handle.queued(),
            });
        }
        let mut unowned = Totals::default();
        shared.counters.add_to(&mut unowned);
        Self {
            links: links.into_iter().map(LinkStatus::gather).collect(),
            ports,
            workers,
            drops: unowned.drops,
            latest_foreign_frame: shared.latest_foreign_frame.get(),
            ..Self::default()
        }
    }
}

impl LinkStatus {
    pub(crate) fn gather((link, state): (Arc<RunningLink>, LinkState)) -> Self {
        let mut totals = Totals::default();
        link.counters.iter().chain([&link.other_counters]).for_each(|counters| counters.add_to(&mut totals));
        Self {
            name: link.spec.name.clone(),
            kind: link.opener.kind(),
            peer: link.peer,
            state,
            lanes: link.opener.lanes(),
            totals,
            keys: link.opener.as_keyed().map(|keyed| keyed.status()),
            latest_foreign_source: link.latest_foreign_source.get(),
        }
    }
}
