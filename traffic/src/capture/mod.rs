//! Reading pcap and pcapng, writing pcap, and finding the IP packet in a frame.

mod error;
mod format;
mod frame;
mod link_layer;
mod link_type;
mod reader;
mod signature;
#[cfg(test)]
mod tests;
mod vj;
mod wifi;
mod writer;

use std::fs::File;
use std::io;
use std::path::Path;

pub use error::Error;
pub use frame::{Frame, Skip};
pub use link_layer::{ETHERNET_HEADER_LEN, ethernet_header, ethertype};
pub use link_type::LinkType;
pub use reader::{Ending, Reader};
use slimwire_codecs::Time;
pub use vj::VjLine;
pub use writer::{MAX_FRAME_LEN, Resolution, Writer};

/// A packet and its time.
pub type Timed = (Time, Vec<u8>);

/// All the whole IP packets of a capture that is small enough to keep in memory.
pub fn ip_packets(path: impl AsRef<Path>) -> Result<Vec<Timed>, Error> {
    let mut packets = Vec::new();
    Reader::new(File::open(path)?)?.for_each(|frame| {
        packets.extend(frame.ip_packet().map(|packet| (frame.time, packet.to_vec())));
        Ok::<_, Error>(())
    })?;
    Ok(packets)
}

/// Writes a whole capture.
pub fn save(path: impl AsRef<Path>, link: LinkType, frames: &[Timed]) -> io::Result<()> {
    let mut writer = Writer::new(File::create(path)?, link, Resolution::Nanoseconds);
    for (time, frame) in frames {
        writer.write(*time, frame)?;
    }
    writer.flush()
}
