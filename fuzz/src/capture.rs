//! The capture reader, and the link headers in front of an IP packet.

use std::io::Cursor;

use slimwire_traffic::capture::{Error, Reader};

use crate::samples;

pub fn run(input: &[u8]) -> usize {
    let Ok(reader) = Reader::new(Cursor::new(input.to_vec())) else { return 0 };
    _ = (reader.link_types(), reader.resolution(), reader.preview().count());
    let mut frames = 0;
    _ = reader.for_each(|frame| {
        _ = (frame.ip_packet(), frame.ip_start(), frame.ppp_payload());
        frames += 1;
        Ok::<_, Error>(())
    });
    frames
}

pub fn seeds() -> Vec<Vec<u8>> {
    let recordings = samples::files(".pcap").into_iter().step_by(10).flat_map(std::fs::read);
    recordings.map(|file| file[..file.len().min(600)].to_vec()).chain([pcapng()]).collect()
}

/// A section, an interface with a time resolution and offset, an enhanced packet and a simple one.
fn pcapng() -> Vec<u8> {
    let block = |kind: u32, body: &[u32]| {
        let len = 4 * (body.len() as u32 + 3);
        [&[kind, len], body, &[len]].concat()
    };
    let packet = [0x1400_0045, 0, 0x1140, 1, 2];
    let blocks = [
        block(0x0a0d_0d0a, &[0x1a2b_3c4d, 1, u32::MAX, u32::MAX]),
        block(1, &[101, 0, 0x1_0009, 9, 0x8_000e, 1, 0, 0]),
        block(6, &[[0, 1, 1, 20, 20], packet].concat()),
        block(3, &[&[20][..], &packet].concat()),
    ];
    blocks.concat().into_iter().flat_map(u32::to_le_bytes).collect()
}
