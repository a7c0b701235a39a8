use super::Error;
use super::mac::{Address, Ends, Frame};
use super::reader::Reader;
use super::writer::Writer;

const DISPATCH: u8 = 0b1000_0000;
const DISPATCH_MASK: u8 = 0b1100_0000;
const SHORT_ORIGINATOR: u8 = 1 << 5;
const SHORT_FINAL: u8 = 1 << 4;
/// In place of the hop count: it is in the next byte.
const DEEP_HOPS: u8 = 0xf;
const DISPATCH_BROADCAST: u8 = 0b0101_0000;

/// The header of a frame that other nodes forward below IP (RFC 4944 §5.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mesh {
    /// The originator and the final destination.
    pub ends: Ends,
    /// How many more times it may be forwarded.
    pub hops_left: u8,
}

impl Mesh {
    fn read(payload: &mut Reader) -> Result<Self, Error> {
        let first = payload.u8()?;
        let hops_left = if first & DEEP_HOPS == DEEP_HOPS { payload.u8()? } else { first & DEEP_HOPS };
        let mut address = |short| match first & short {
            0 => payload.u64().map(Address::Long),
            _ => payload.u16().map(Address::Short),
        };
        Ok(Self {
            ends: Ends { source: address(SHORT_ORIGINATOR)?, destination: address(SHORT_FINAL)? },
            hops_left,
        })
    }

    /// Whether it is flooded: to every radio, or to a group (RFC 4944 §9).
    pub fn is_broadcast(&self) -> bool {
        matches!(self.ends.destination, Address::Short(0xffff | 0x8000..=0x9fff))
    }

    /// A flooded frame also gets a broadcast header (RFC 4944 §11.1), so that each node forwards it once.
    pub(super) fn write(&self, sequence: u8, out: &mut Writer) {
        let Ends { source, destination } = self.ends;
        let flag = |address, short| if matches!(address, Address::Short(_)) { short } else { 0 };
        let first = DISPATCH | flag(source, SHORT_ORIGINATOR) | flag(destination, SHORT_FINAL);
        match self.hops_left {
            hops @ ..DEEP_HOPS => out.put([first | hops]),
            hops => out.put([first | DEEP_HOPS, hops]),
        }
        for address in [source, destination] {
            match address {
                Address::Short(short) => out.put(short.to_be_bytes()),
                Address::Long(long) => out.put(long.to_be_bytes()),
            }
        }
        if self.is_broadcast() {
            out.put([DISPATCH_BROADCAST, sequence]);
        }
    }
}

impl<'a> Frame<'a> {
    /// Splits off the mesh header, if there is one. What is left stays the same from hop to hop.
    pub fn split_mesh(&self) -> Result<(Option<Mesh>, &'a [u8]), Error> {
        let mut payload = Reader(self.payload);
        let is_mesh = payload.peek().is_some_and(|first| first & DISPATCH_MASK == DISPATCH);
        Ok((is_mesh.then(|| Mesh::read(&mut payload)).transpose()?, payload.0))
    }
}

pub(super) fn skip_broadcast_header(payload: &mut Reader) -> Result<(), Error> {
    if payload.peek() == Some(DISPATCH_BROADCAST) {
        let [_dispatch, _sequence] = payload.array()?;
    }
    Ok(())
}
