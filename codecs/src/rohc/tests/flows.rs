//! Flows of any shape, whose fields change at random.

use fastrand::Rng;

use crate::packet::{checksum, ipv4, ipv6, protocol, rtp, set_u16, udp};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ids {
    Counting,
    /// As Linux numbers them: up by one to five.
    Jittering,
    Swapped,
    Random,
    Zero,
    Constant,
}

const ALL_IDS: [Ids; 6] =
    [Ids::Counting, Ids::Jittering, Ids::Swapped, Ids::Random, Ids::Zero, Ids::Constant];

#[derive(Clone, Debug)]
pub(super) struct IpFields {
    pub is_v6: bool,
    pub host: u16,
    pub flow_label: u32,
    pub tos: u8,
    pub ttl: u8,
    pub dont_fragment: bool,
    pub ids: Ids,
    pub id: u16,
}

#[derive(Clone, Debug)]
pub(super) enum Layer {
    Ip(IpFields),
    /// IPv6 options or routing: the protocol number, and the contents.
    Options(u8, Vec<u8>),
    Gre {
        flags: u8,
        sequence: u32,
    },
    Mine {
        has_source: bool,
    },
    Ah {
        sequence: u32,
    },
}

#[derive(Clone, Debug)]
pub(super) struct RtpFields {
    pub flags: u8,
    pub marker: bool,
    pub payload_type: u8,
    pub timestamp: u32,
    pub stride: u32,
    pub ssrc: u32,
    pub csrcs: Vec<u32>,
}

#[derive(Clone, Debug)]
pub(super) struct Flow {
    pub layers: Vec<Layer>,
    pub protocol: u8,
    pub has_checksum: bool,
    /// UDP-Lite's, if it is not the length.
    pub coverage: Option<u16>,
    /// Of RTP or ESP.
    pub sequence: u32,
    pub rtp: Option<RtpFields>,
    pub payload_len: usize,
    random: Rng,
}

impl Flow {
    /// A steady G.729 call over IPv4.
    pub(super) fn call(host: u16) -> Self {
        let ip = IpFields {
            is_v6: false,
            host,
            flow_label: 0,
            tos: 0xb8,
            ttl: 64,
            dont_fragment: true,
            ids: Ids::Counting,
            id: 500,
        };
        let rtp = RtpFields {
            flags: 0,
            marker: false,
            payload_type: 18,
            timestamp: 8000,
            stride: 160,
            ssrc: host.into(),
            csrcs: Vec::new(),
        };
        Self {
            layers: vec![Layer::Ip(ip)],
            protocol: protocol::UDP,
            has_checksum: true,
            coverage: None,
            sequence: 1000,
            rtp: Some(rtp),
            payload_len: 20,
            random: Rng::with_seed(host.into()),
        }
    }

    /// A steady flow of `protocol` over IPv4, without RTP.
    pub(super) fn of(protocol: u8, host: u16) -> Self {
        Self { protocol, rtp: None, ..Self::call(host) }
    }

    /// A flow of any profile. Half of them have tunnels or extension headers.
    pub(super) fn any(host: u16, random: &mut Rng) -> Self {
        let mut flow = Self::call(host);
        flow.random = random.fork();
        let protocols =
            [protocol::UDP, protocol::UDP, protocol::UDP, protocol::UDP_LITE, protocol::ESP, protocol::ICMP];
        flow.protocol = random.choice(protocols).unwrap();
        flow.rtp
            .take_if(|_| !matches!(flow.protocol, protocol::UDP | protocol::UDP_LITE) || random.u8(..3) == 0);
        flow.has_checksum = random.bool();
        flow.sequence = near_wrap(random);
        if let Some(rtp) = &mut flow.rtp {
            rtp.timestamp = near_wrap(random).wrapping_mul(160);
        }

        let (template, is_plain) = (flow.ip().clone(), random.bool());
        flow.layers.clear();
        for levels_left in (0..if is_plain { 1 } else { random.u8(1..4) }).rev() {
            let (is_v6, ids) = (random.u8(..3) == 0, random.choice(ALL_IDS).unwrap());
            let (flow_label, id) =
                (u32::from(random.bool()) * random.u32(..1 << 20), near_wrap(random) as u16);
            flow.layers.push(Layer::Ip(IpFields { is_v6, ids, flow_label, id, ..template }));
            for _ in 0..if is_plain { 0 } else { random.u8(..3) } {
                flow.layers.push(match random.u8(..4) {
                    0 | 1 if is_v6 => {
                        let kinds = [protocol::HOP_BY_HOP, protocol::ROUTING, protocol::DESTINATION_OPTIONS];
                        Layer::Options(random.choice(kinds).unwrap(), vec![1; 6 + 8 * random.usize(..3)])
                    }
                    2 => Layer::Mine { has_source: random.bool() },
                    _ => Layer::Ah { sequence: near_wrap(random) },
                });
            }
            if levels_left > 0 && random.bool() {
                flow.layers.push(Layer::Gre { flags: random.u8(..) & 0xb0, sequence: near_wrap(random) });
            }
        }
        flow
    }

    /// The innermost IP header.
    pub(super) fn ip(&mut self) -> &mut IpFields {
        self.layers
            .iter_mut()
            .rev()
            .find_map(|layer| if let Layer::Ip(ip) = layer { Some(ip) } else { None })
            .unwrap()
    }

    pub(super) fn rtp(&mut self) -> &mut RtpFields {
        self.rtp.as_mut().unwrap()
    }

    /// Changes one thing, such that sequence numbers still count up and IP-IDs keep their behaviour.
    pub(super) fn change_a_field(&mut self) {
        let random = &mut self.random;
        let place = random.usize(..self.layers.len());
        match (random.u8(..16), &mut self.layers[place], &mut self.rtp) {
            (0, Layer::Ip(ip), _) => ip.tos = random.u8(..),
            (1, Layer::Ip(ip), _) => ip.ttl = random.u8(..),
            (2, Layer::Ip(ip), _) => ip.dont_fragment ^= true,
            (0..=2, Layer::Options(kind, contents), _) if *kind != protocol::ROUTING => random.fill(contents),
            (0..=2, Layer::Gre { sequence, .. } | Layer::Ah { sequence }, _) => {
                *sequence = sequence.wrapping_add(jump(random))
            }
            (3, ..) => self.has_checksum ^= true,
            (4, ..) => self.coverage = random.bool().then(|| random.u16(8..12)),
            (5, ..) => self.payload_len = random.usize(..60),
            (6, _, Some(rtp)) => rtp.flags = random.u8(..) & (rtp::PADDING | rtp::EXTENSION),
            (7, _, Some(rtp)) => rtp.payload_type = random.choice([0, 8, 18, 101]).unwrap(),
            (8, _, Some(rtp)) => rtp.stride = random.choice([0, 1, 80, 160, 240, 3000, 900_000]).unwrap(),
            (9, _, Some(rtp)) => rtp.timestamp = rtp.timestamp.wrapping_add(jump(random)),
            (10, _, Some(rtp)) => {
                rtp.csrcs = (0..random.u8(..16) >> random.u8(..4)).map(|_| random.u32(..20)).collect()
            }
            (11.., _, Some(rtp)) => {
                rtp.marker = random.bool();
                rtp.timestamp = rtp.timestamp.wrapping_add((jump(random) % 4096).wrapping_mul(rtp.stride));
            }
            _ => {}
        }
    }

    /// Changes any one thing.
    pub(super) fn change_anything(&mut self) {
        let place = self.random.usize(..self.layers.len());
        match (self.random.u8(..8), &mut self.layers[place]) {
            (0, Layer::Ip(ip)) => ip.ids = self.random.choice(ALL_IDS).unwrap(),
            (1, Layer::Ip(ip)) => ip.id = ip.id.wrapping_add(jump(&mut self.random) as u16),
            (2, _) => self.sequence = self.sequence.wrapping_add(jump(&mut self.random)),
            (3, _) => {
                // Packets lost or reordered before the compressor.
                let steps = self.random.i32(-4..40) as u32;
                self.step(steps);
            }
            _ => self.change_a_field(),
        }
    }

    fn step(&mut self, steps: u32) {
        self.sequence = self.sequence.wrapping_add(steps);
        if let Some(rtp) = &mut self.rtp {
            rtp.timestamp = rtp.timestamp.wrapping_add(steps.wrapping_mul(rtp.stride));
        }
        for layer in &mut self.layers {
            match layer {
                Layer::Ip(ip) if ip.ids == Ids::Jittering => {
                    ip.id = ip.id.wrapping_add(self.random.u16(1..=5))
                }
                Layer::Ip(ip) if ip.ids == Ids::Random => ip.id = self.random.u16(..),
                Layer::Ip(ip) if ip.ids != Ids::Constant => ip.id = ip.id.wrapping_add(steps as u16),
                Layer::Gre { sequence, .. } | Layer::Ah { sequence } => {
                    *sequence = sequence.wrapping_add(steps)
                }
                _ => {}
            }
        }
    }

    pub(super) fn next_packet(&mut self) -> Vec<u8> {
        self.step(1);
        let transport = self.transport();
        self.wrap(transport)
    }

    /// The next packet, with this in place of its own transport header and payload.
    pub(super) fn carry(&mut self, transport: Vec<u8>) -> Vec<u8> {
        self.step(1);
        self.wrap(transport)
    }

    fn wrap(&mut self, mut packet: Vec<u8>) -> Vec<u8> {
        let mut protocol = self.protocol;
        for layer in &self.layers.clone().into_iter().rev().collect::<Vec<_>>() {
            let mut header;
            (header, protocol) = self.header(layer, protocol, packet.len());
            header.append(&mut packet);
            packet = header;
        }
        packet
    }

    fn transport(&mut self) -> Vec<u8> {
        let mut bytes = vec![0x13, 0x88, 0x13, 0x8a];
        bytes.extend(self.sequence.to_be_bytes());
        if let Some(rtp) = &mut self.rtp {
            let marker = u8::from(std::mem::take(&mut rtp.marker)) * rtp::MARKER;
            bytes.extend([rtp::VERSION_2 | rtp.flags | rtp.csrcs.len() as u8, marker | rtp.payload_type]);
            bytes.extend((self.sequence as u16).to_be_bytes());
            bytes.extend(
                [rtp.timestamp, rtp.ssrc].iter().chain(&rtp.csrcs).flat_map(|word| word.to_be_bytes()),
            );
        }
        bytes.extend((0..self.payload_len).map(|_| self.random.u8(..0x80)));
        if matches!(self.protocol, protocol::UDP | protocol::UDP_LITE) {
            let length =
                self.coverage.filter(|_| self.protocol == protocol::UDP_LITE).unwrap_or(bytes.len() as u16);
            set_u16(&mut bytes, udp::LENGTH, length);
            set_u16(&mut bytes, udp::CHECKSUM, 0);
            if self.has_checksum {
                let (source, destination) = self.ip().addresses();
                udp::fill_checksum(source, destination, &mut bytes);
            }
        }
        bytes
    }

    /// A layer's header, and the protocol number that announces it.
    fn header(&mut self, layer: &Layer, next: u8, payload_len: usize) -> (Vec<u8>, u8) {
        match layer {
            Layer::Ip(ip) => {
                (ip.header(next, payload_len as u16), if ip.is_v6 { protocol::IPV6 } else { protocol::IPV4 })
            }
            Layer::Options(kind, contents) => {
                ([&[next, (contents.len() / 8) as u8], &contents[..]].concat(), *kind)
            }
            Layer::Gre { flags, sequence } => {
                let mut header = vec![*flags, 0];
                header.extend(if next == protocol::IPV6 { [0x86, 0xdd] } else { [0x08, 0x00] });
                for (flag, word) in [(0x80, self.random.u32(..) << 16), (0x20, 77), (0x10, *sequence)] {
                    header.extend(word.to_be_bytes().into_iter().filter(|_| flags & flag != 0));
                }
                (header, protocol::GRE)
            }
            Layer::Mine { has_source } => {
                let mut header = vec![next, u8::from(*has_source) << 7, 0, 0, 192, 0, 2, 9, 192, 0, 2, 10];
                header.truncate(if *has_source { 12 } else { 8 });
                let sum = checksum::of(&header);
                set_u16(&mut header, 2..4, sum);
                (header, protocol::MINE)
            }
            Layer::Ah { sequence } => {
                let icv = self.random.u64(..).to_be_bytes();
                ([&[next, 3, 0, 0, 0, 0, 1, 0], &sequence.to_be_bytes()[..], &icv].concat(), protocol::AH)
            }
        }
    }
}

impl IpFields {
    pub(super) fn addresses(&self) -> (std::net::IpAddr, std::net::IpAddr) {
        let [high, low] = self.host.to_be_bytes();
        if self.is_v6 {
            ([0x2001, 0xdb8, 0, 0, 0, 0, 0, self.host].into(), [0x2001, 0xdb8, 1, 0, 0, 0, 0, 1].into())
        } else {
            ([198, 18, high, low].into(), [203, 0, 113, 1].into())
        }
    }

    fn header(&self, next: u8, payload_len: u16) -> Vec<u8> {
        let id = match self.ids {
            Ids::Zero => 0,
            Ids::Swapped => self.id.swap_bytes(),
            _ => self.id,
        };
        let flags = u16::from(self.dont_fragment) * ipv4::DONT_FRAGMENT;
        match self.addresses() {
            (std::net::IpAddr::V4(source), std::net::IpAddr::V4(destination)) => {
                let mut header = vec![ipv4::NO_OPTIONS, self.tos];
                header.extend([payload_len + 20, id, flags].into_iter().flat_map(u16::to_be_bytes));
                header.extend([[self.ttl, next, 0, 0], source.octets(), destination.octets()].concat());
                ipv4::fill_checksum(&mut header);
                header
            }
            (std::net::IpAddr::V6(source), std::net::IpAddr::V6(destination)) => {
                let first_word = ipv6::version_class_flow(self.tos, self.flow_label).to_be_bytes();
                [
                    &first_word[..],
                    &payload_len.to_be_bytes(),
                    &[next, self.ttl],
                    &source.octets(),
                    &destination.octets(),
                ]
                .concat()
            }
            _ => unreachable!(),
        }
    }
}

/// A step of any size, either way.
fn jump(random: &mut Rng) -> u32 {
    let size = random.u32(..) >> random.u8(..32);
    if random.u8(..4) == 0 { size.wrapping_neg() } else { size }
}

/// A counter's start: often one that soon wraps.
fn near_wrap(random: &mut Rng) -> u32 {
    if random.bool() { random.u32(..200).wrapping_neg() } else { random.u32(..) }
}
