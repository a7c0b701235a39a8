//! The radio's side of Spinel and of slip-radio.

use std::collections::BTreeMap;

pub(crate) const SLIP_MAC: u64 = 0x0012_4b00_c0db_0001;
pub(crate) const RSSI: i8 = -61;
pub(crate) const LINK_QUALITY: u8 = 200;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Spinel,
    Slip,
}

pub(crate) struct Firmware {
    pub kind: Kind,
    /// Spinel's properties or slip-radio's parameters, as they have been set.
    pub values: BTreeMap<u8, Vec<u8>>,
    /// A property or parameter that cannot be set.
    pub refuses: Option<u8>,
    pub is_hung: bool,
    pub gets_no_acks: bool,
    /// The frames that it has put on the air, each with its FCS.
    pub air: Vec<Vec<u8>>,
    /// The bytes for the host.
    pub output: Vec<u8>,
    input: Vec<u8>,
    /// Whether slip-radio's last message was one that has no answer, so that the next follows at once.
    is_in_burst: bool,
}

/// The reflected CRC-16 with the polynomial 0x1021. Its initial value and final XOR are both `mask`.
fn crc(bytes: &[u8], mask: u16) -> [u8; 2] {
    let step = |sum: u16, _| (sum >> 1) ^ ((sum & 1) * 0x8408);
    (bytes.iter().fold(mask, |sum, &byte| (0..8).fold(sum ^ u16::from(byte), step)) ^ mask).to_le_bytes()
}

impl Firmware {
    pub(crate) fn new(kind: Kind) -> Self {
        let (air, output, input) = Default::default();
        Self {
            kind,
            values: BTreeMap::new(),
            refuses: None,
            is_hung: false,
            gets_no_acks: false,
            air,
            output,
            input,
            is_in_burst: false,
        }
    }

    /// Loses its settings. Only Spinel says so.
    pub(crate) fn restart(&mut self) {
        self.values.clear();
        match self.kind {
            Kind::Spinel => self.send(&[0x80, 6, 0, 112]),
            Kind::Slip => self.output.extend(b"[INFO: Main      ] Starting Contiki-NG\n"),
        }
    }

    /// Passes a frame from the air, which has its FCS, to the host.
    pub(crate) fn hear(&mut self, frame: &[u8]) {
        match self.kind {
            Kind::Spinel if self.values.get(&0x37) != Some(&vec![1]) => {}
            Kind::Spinel => {
                let metadata =
                    [&[RSSI as u8, 0x80, 0, 0, 10, 0, 26, LINK_QUALITY][..], &[0; 8], &[1, 0, 0]].concat();
                self.send(&[&[0x80, 6, 0x71, frame.len() as u8, 0], frame, &metadata].concat());
            }
            Kind::Slip => self.send(&frame[..frame.len() - 2]),
        }
    }

    /// Takes bytes from the host.
    pub(crate) fn take(&mut self, bytes: &[u8]) {
        let (end, escape) = if self.kind == Kind::Spinel { (0x7e, 0x7d) } else { (0xc0, 0xdb) };
        for &byte in bytes {
            if byte != end {
                assert!(
                    self.kind == Kind::Slip || ![0x11, 0x13, 0xf8].contains(&byte),
                    "{byte:#x} must be escaped"
                );
                self.input.push(byte);
                continue;
            }
            let (mut stuffed, mut message) = (std::mem::take(&mut self.input).into_iter(), Vec::new());
            while let Some(byte) = stuffed.next() {
                message.push(match (byte == escape).then(|| stuffed.next().unwrap()) {
                    None => byte,
                    Some(escaped) if self.kind == Kind::Spinel => escaped ^ 0x20,
                    Some(escaped) => [end, escape][usize::from(escaped - 0xdc)],
                });
            }
            assert!(
                !(self.is_in_burst && message.is_empty()),
                "the real firmware would lose the next message"
            );
            self.is_in_burst = self.kind == Kind::Slip && message.starts_with(b"!V");
            match self.kind {
                _ if message.is_empty() || self.is_hung => {}
                Kind::Spinel => self.take_spinel(&message),
                Kind::Slip => self.take_slip(&message),
            }
        }
    }

    fn take_spinel(&mut self, message: &[u8]) {
        let (message, fcs) = message.split_at(message.len() - 2);
        assert_eq!(fcs, crc(message, 0xffff));
        let answer = match message[1..] {
            [1, 2] => return self.restart(),
            [2, 0x01] => vec![0x01, 4, 3],
            [2, 0x02] => b"\x02SCRIPTED/1.0\0".to_vec(),
            [2, 0x05] => vec![0x05, 24, 0x81, 0x04],
            [2, property] => {
                [&[property][..], self.values.get(&property).map_or(&[0][..], |value| value)].concat()
            }
            [3, 0x71, len, 0, ref rest @ ..] => {
                let (frame, metadata) = rest.split_at(len.into());
                assert_eq!(
                    (&metadata[..1], metadata[6]),
                    (&self.values[&0x21][..], 1),
                    "the channel, and secured already"
                );
                self.air.push(frame.to_vec());
                vec![0, if self.gets_no_acks { 17 } else { 0 }]
            }
            [3, property, ..] if self.refuses == Some(property) => vec![0, 3],
            [3, property, ref value @ ..] => {
                self.values.insert(property, value.to_vec());
                message[2..].to_vec()
            }
            _ => panic!("unknown Spinel command {message:02x?}"),
        };
        self.send(&[&[message[0], 6], &answer[..]].concat());
    }

    fn take_slip(&mut self, message: &[u8]) {
        match *message {
            [b'?', b'M'] => self.send(&[&b"!M"[..], &SLIP_MAC.to_be_bytes()].concat()),
            [b'?', b'V', 0, parameter] => {
                let value = self.values.get(&parameter).cloned().unwrap_or(vec![0, 26]);
                self.send(&[&[b'!', b'V', 0, parameter], &value[..]].concat());
                self.send(b"EUnknown command");
            }
            [b'!', b'V', 0, parameter, high, low] => {
                self.output.extend(b"radio: setting param\n");
                self.values
                    .extend(Some((parameter, vec![high, low])).filter(|_| self.refuses != Some(parameter)));
            }
            [b'!', b'S', id, 0, ref frame @ ..] => {
                self.air.push([frame, &crc(frame, 0)].concat());
                self.send(&[b'!', b'R', id, if self.gets_no_acks { 2 } else { 0 }, 1]);
            }
            _ => panic!("unknown slip-radio command {message:02x?}"),
        }
    }

    /// Frames a message for the host.
    pub(crate) fn send(&mut self, message: &[u8]) {
        let (end, fcs) = if self.kind == Kind::Spinel {
            (0x7e, crc(message, 0xffff).to_vec())
        } else {
            (0xc0, Vec::new())
        };
        self.output.push(end);
        for &byte in message.iter().chain(&fcs) {
            match (self.kind, byte) {
                (Kind::Spinel, 0x7e | 0x7d | 0x11 | 0x13 | 0xf8) => self.output.extend([0x7d, byte ^ 0x20]),
                (Kind::Slip, 0xc0) => self.output.extend([0xdb, 0xdc]),
                (Kind::Slip, 0xdb) => self.output.extend([0xdb, 0xdd]),
                _ => self.output.push(byte),
            }
        }
        self.output.push(end);
    }
}
