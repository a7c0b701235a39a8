//! Writes a running capture as a pcapng stream.

use std::time::{Duration, Instant, UNIX_EPOCH};

use pcap_file::DataLink;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};
use pcap_file::pcapng::blocks::interface_statistics::{InterfaceStatisticsBlock, InterfaceStatisticsOption};
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use pcap_file::pcapng::{PcapNgWriteError, PcapNgWriter};
use slimwire_dataplane::{Capture, Captured, Direction, TapSettings};

/// The direction bits of `epb_flags`.
const INBOUND: u32 = 1;
const OUTBOUND: u32 = 2;
/// Statistics are sent at least this often, which shows the client of a quiet link that the daemon is alive.
const STATISTICS_INTERVAL: Duration = Duration::from_secs(5);

/// Passes the stream to `send` in chunks, which may be empty, until the capture ends or `send` returns false.
pub(crate) fn stream(
    mut capture: Capture,
    link: &str,
    settings: &TapSettings,
    count: Option<u64>,
    send: impl Fn(Vec<u8>) -> bool,
) -> Result<(), PcapNgWriteError> {
    let (started, started_unix) = (Instant::now(), UNIX_EPOCH.elapsed().unwrap_or_default());
    let unix_time = |time: Instant| {
        (started_unix + time.duration_since(started)).saturating_sub(started.duration_since(time))
    };
    let mut writer = PcapNgWriter::new(Vec::new())?;
    let options = vec![InterfaceDescriptionOption::IfName(link.into())];
    writer.write_pcapng_block(InterfaceDescriptionBlock {
        linktype: DataLink::RAW,
        snaplen: settings.snap_len as u32,
        options,
    })?;

    let mut remaining = count.unwrap_or(u64::MAX);
    let (mut reported_at, mut reported_missed) = (started, 0);
    loop {
        // These are read before the packets, so that the last round takes them all.
        let (now, is_closed, missed) = (Instant::now(), capture.is_closed(), capture.missed());
        for Captured { time, direction, len, bytes } in
            capture.read().into_iter().take(remaining.try_into().unwrap_or(usize::MAX))
        {
            let flags = if direction == Direction::Tx { OUTBOUND } else { INBOUND };
            writer.write_pcapng_block(EnhancedPacketBlock {
                interface_id: 0,
                timestamp: unix_time(time),
                original_len: len as u32,
                data: bytes.into(),
                options: vec![EnhancedPacketOption::Flags(flags)],
            })?;
            remaining -= 1;
        }
        let is_last = is_closed || remaining == 0 || settings.until.is_some_and(|until| now >= until);
        if is_last || missed != reported_missed || now - reported_at >= STATISTICS_INTERVAL {
            (reported_at, reported_missed) = (now, missed);
            let mut options = vec![InterfaceStatisticsOption::IsbIfDrop(missed)];
            if is_closed {
                let comment = CommonOption::Comment(
                    "the link was removed or restarted, which ended the capture".into(),
                );
                options.push(InterfaceStatisticsOption::Common(comment));
            }
            writer.write_pcapng_block(InterfaceStatisticsBlock {
                interface_id: 0,
                timestamp: unix_time(now),
                options,
            })?;
        }
        if !send(std::mem::take(writer.get_mut())) || is_last {
            return Ok(());
        }
        std::thread::sleep(Capture::INTERVAL.saturating_sub(now.elapsed()));
    }
}
