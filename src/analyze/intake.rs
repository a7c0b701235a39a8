//! Reads a capture into batches of packets as they would cross the wire, each with its direction.

use std::collections::BTreeMap;
use std::mem;

use anyhow::{Result, bail};
use ipnet::IpNet;
use slimwire_codecs::Time;
use slimwire_traffic::capture::VjLine;
use slimwire_traffic::repair::{Repairer, WirePacket};

use super::batch::{Batch, Packet};
use super::direction::Sides;
use super::report::Capture;
use crate::capture_input::CaptureInput;
use crate::units::{counted, reasons};

pub(super) fn read(input: CaptureInput, local: &[IpNet], mut pass_on: impl FnMut(Batch)) -> Result<Capture> {
    let (name, mut sides, mut batch) = (input.name.clone(), Sides::new(local), Batch::default());
    let (mut packets, mut cut_packets, mut end) = (0, 0, Time::ZERO);
    let mut take = |WirePacket { time, ip, invented }: WirePacket<'_>| {
        packets += 1;
        cut_packets += u64::from(invented > 0);
        end = time;
        batch.push(Packet { time, direction: sides.direction(ip), ip, invented });
        if batch.is_full() {
            pass_on(mem::take(&mut batch));
        }
    };

    let (mut line, mut repairer, mut skipped) = (VjLine::default(), Repairer::default(), BTreeMap::new());
    let frames = input.for_each(|frame| {
        if let Err(reason) = line.restore(frame).and_then(|frame| repairer.push(&frame, &mut take)) {
            *skipped.entry(reason.into()).or_default() += 1;
        }
        Ok(())
    })?;
    let repairs = repairer.finish(&mut take);
    pass_on(batch);

    match (frames, packets) {
        (0, _) => bail!("{name} is empty: it has no frames"),
        (_, 0) => bail!(
            "{name} has no IP packet to analyze among {} ({})",
            counted(frames, "frame"),
            reasons(&skipped)
        ),
        _ => {}
    }
    let seconds = end.since(Time::ZERO).as_secs_f64();
    Ok(Capture { name, frames, packets, cut_packets, skipped, repairs, seconds, local: sides.describe() })
}
