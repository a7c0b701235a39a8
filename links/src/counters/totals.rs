//! What the counters add up to, by direction and codec.

use std::collections::BTreeMap;
use std::iter::Sum;
use std::ops::Add;

use strum::{EnumCount, EnumString, IntoStaticStr, VariantArray};

use super::Event;

use super::ClassTotals;
use crate::Class;

/// Which way a packet crosses a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, IntoStaticStr, EnumString, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Direction {
    /// To the far end, through a compressor.
    Tx,
    /// From the far end, through a decompressor.
    Rx,
}

/// What carried a packet.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, IntoStaticStr, EnumString, EnumCount, VariantArray,
)]
#[strum(serialize_all = "snake_case")]
pub enum Codec {
    Rohc,
    Vj,
    Ipcomp,
    Lowpan,
    /// References to earlier packets of a trunk's lane.
    History,
    /// The outer headers of a tunnel, TURN's channel header, or an RTP header extension.
    Tunnel,
    /// No codec took it.
    Plain,
}

/// The sum of a link's counters.
#[derive(Clone, Debug, Default)]
pub struct Totals {
    pub tx: Traffic,
    pub rx: Traffic,
    /// Only the codecs that have been used. A packet that two codecs shrank counts in both.
    pub codecs: BTreeMap<(Codec, Direction), CodecTotals>,
    pub drops: BTreeMap<&'static str, u64>,
    pub events: BTreeMap<&'static str, u64>,
    pub gauges: BTreeMap<&'static str, u64>,
    /// Empty until a packet has waited in a queue.
    pub classes: BTreeMap<Class, ClassTotals>,
    /// The most contexts in any one compressor.
    pub fullest_table: u64,
}

impl Totals {
    pub fn traffic(&self, direction: Direction) -> Traffic {
        match direction {
            Direction::Tx => self.tx,
            Direction::Rx => self.rx,
        }
    }

    /// A radio link's bytes on the air, and what they would have been without header compression.
    pub fn on_the_air(&self, direction: Direction) -> Option<(u64, u64)> {
        let event = match direction {
            Direction::Tx => Event::UncompressedAirBytesSent,
            Direction::Rx => Event::UncompressedAirBytesReceived,
        };
        let is_radio = self.codecs.keys().all(|&(codec, _)| codec == Codec::Lowpan);
        let frames = self.codecs.get(&(Codec::Lowpan, direction)).filter(|_| is_radio)?;
        Some((frames.traffic.wire_bytes, *self.events.get(<&str>::from(event))?))
    }

    pub(crate) fn traffic_mut(&mut self, direction: Direction) -> &mut Traffic {
        match direction {
            Direction::Tx => &mut self.tx,
            Direction::Rx => &mut self.rx,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// Plain packets.
    pub packets: u64,
    pub plain_bytes: u64,
    /// For a link, everything from the outer IP header on. For a codec, its own output.
    pub wire_bytes: u64,
}

impl Add for Traffic {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            packets: self.packets + other.packets,
            plain_bytes: self.plain_bytes + other.plain_bytes,
            wire_bytes: self.wire_bytes + other.wire_bytes,
        }
    }
}

impl Sum for Traffic {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), Add::add)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct CodecTotals {
    pub traffic: Traffic,
    pub contexts: u64,
}
