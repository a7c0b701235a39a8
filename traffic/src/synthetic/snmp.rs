//! An SNMP agent's answers to a manager that polls its interface counters (RFC 3416).

use std::time::Duration;

use fastrand::Rng;

use super::datagrams::steady;
use super::{Headers, Pattern, Stream};

const PORT: u16 = 161;
const INTERFACES: u8 = 8;
/// `ifEntry`, which is 1.3.6.1.2.1.2.2.1, and its columns for octets and unicast packets in and out.
const IF_ENTRY: [u8; 8] = [0x2b, 6, 1, 2, 1, 2, 2, 1];
const COLUMNS: [u8; 4] = [10, 11, 16, 17];

const INTEGER: u8 = 0x02;
const OCTET_STRING: u8 = 0x04;
const OBJECT_IDENTIFIER: u8 = 0x06;
const SEQUENCE: u8 = 0x30;
const COUNTER: u8 = 0x41;
const RESPONSE: u8 = 0xa2;
const VERSION_2C: u8 = 1;
/// Numbers are kept in this range, in which they are encoded in exactly four bytes.
const FOUR_BYTES: std::ops::Range<u32> = 0x0100_0000..0x8000_0000;

/// SNMPv2c responses, each with four counters of one interface.
#[derive(Clone, Copy, Debug)]
pub struct Snmp {
    /// The time between the responses of one agent.
    pub interval: Duration,
}

impl Pattern for Snmp {
    fn start(&self, headers: Headers, mut random: Rng) -> (Duration, Box<dyn Stream>) {
        let mut request = random.u32(FOUR_BYTES);
        let mut counters = [(); INTERFACES as usize].map(|()| COLUMNS.map(|_| random.u32(FOUR_BYTES)));
        steady(self.interval, PORT, headers, random, move |random, packet| {
            let interface = (request % u32::from(INTERFACES)) as u8;
            let id = advance(&mut request, 1);
            push_value(packet, SEQUENCE, |packet| {
                packet.extend([INTEGER, 1, VERSION_2C]);
                push_value(packet, OCTET_STRING, |packet| packet.extend(b"public"));
                push_value(packet, RESPONSE, |packet| {
                    push_value(packet, INTEGER, |packet| packet.extend(id));
                    // The error status and index.
                    packet.extend([INTEGER, 1, 0, INTEGER, 1, 0]);
                    push_value(packet, SEQUENCE, |packet| {
                        for (column, counter) in
                            COLUMNS.into_iter().zip(&mut counters[usize::from(interface)])
                        {
                            let growth = random.u32(..if column % 2 == 0 { 50_000 } else { 100 });
                            push_binding(packet, [column, 1 + interface], advance(counter, growth));
                        }
                    });
                });
            });
        })
    }
}

fn advance(number: &mut u32, step: u32) -> [u8; 4] {
    *number = Some(*number + step).filter(|sum| FOUR_BYTES.contains(sum)).unwrap_or(FOUR_BYTES.start);
    number.to_be_bytes()
}

fn push_binding(packet: &mut Vec<u8>, cell: [u8; 2], counter: [u8; 4]) {
    push_value(packet, SEQUENCE, |packet| {
        push_value(packet, OBJECT_IDENTIFIER, |packet| packet.extend(IF_ENTRY.into_iter().chain(cell)));
        push_value(packet, COUNTER, |packet| packet.extend(counter));
    });
}

/// Appends a BER value, whose content must be shorter than 128 bytes.
fn push_value(packet: &mut Vec<u8>, tag: u8, push_content: impl FnOnce(&mut Vec<u8>)) {
    packet.extend([tag, 0]);
    let start = packet.len();
    push_content(packet);
    packet[start - 1] = (packet.len() - start) as u8;
}
