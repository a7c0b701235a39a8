//! The forms of an address (RFC 6282 §3.1.1, §3.2.2 to §3.2.4).

use crate::lowpan::config::Prefix;
use crate::lowpan::mac::{LINK_LOCAL, SHORT_IID};
use crate::lowpan::reader::Reader;
use crate::lowpan::writer::Writer;
use crate::lowpan::{ContextId, Contexts, Error};

// The bits M, DAC and DAM; a source has SAC and SAM, which are the low three.
const MULTICAST: u8 = 0b1000;
const STATEFUL: u8 = 0b0100;
const MODE: u8 = 0b0011;

const FULL: u8 = 0b00;
const IID_64: u8 = 0b01;
const IID_16: u8 = 0b10;
const ELIDED: u8 = 0b11;
const UNSPECIFIED: u8 = STATEFUL | FULL;
const GROUP_FULL: u8 = MULTICAST;
const GROUP_48: u8 = MULTICAST | 0b01;
const GROUP_32: u8 = MULTICAST | 0b10;
const GROUP_8: u8 = MULTICAST | 0b11;
const GROUP_OF_PREFIX: u8 = MULTICAST | STATEFUL;

const IID: u128 = u64::MAX as u128;
const GROUP: u128 = 0xff << 120;
const LINK_SCOPE_GROUP: u128 = 0xff02 << 112;
/// The length and the prefix within a group of RFC 3306.
const EMBEDDED_PREFIX: u128 = ((1 << 72) - 1) << 32;

/// How an address is sent.
#[derive(Clone, Copy)]
pub struct Form {
    pub bits: u8,
    pub context: ContextId,
}

impl Form {
    #[inline(always)]
    fn stateless(bits: u8) -> Self {
        Self { bits, context: ContextId::default() }
    }

    #[inline(always)]
    pub fn of_source(contexts: &Contexts, address: u128, iid: u64) -> Self {
        if address == 0 { Self::stateless(UNSPECIFIED) } else { Self::of_unicast(contexts, address, iid) }
    }

    #[inline(always)]
    pub fn of_destination(contexts: &Contexts, address: u128, iid: u64) -> Self {
        if address >= GROUP {
            Self::of_group(contexts, address)
        } else {
            Self::of_unicast(contexts, address, iid)
        }
    }

    /// The shortest. Each mode saves at least two bytes over the one before, which pays for naming a context;
    /// a tie goes to the form that needs no name.
    #[inline(always)]
    fn of_unicast(contexts: &Contexts, address: u128, iid: u64) -> Self {
        let mode = |uncovered: u64| match address as u64 {
            own if (own ^ iid) & uncovered == 0 => ELIDED,
            own if (own ^ SHORT_IID) & uncovered <= 0xffff => IID_16,
            _ => IID_64,
        };
        let mut best = Self::stateless(if address & !IID == LINK_LOCAL { mode(u64::MAX) } else { FULL });
        for (context, prefix) in contexts.compressing() {
            if best.bits & MODE == ELIDED {
                break;
            }
            // Bits between a short prefix and the identifier come back as zeros.
            if address & (prefix.mask | !IID) == prefix.bits {
                let mode = mode(!prefix.mask as u64);
                if mode > best.bits & MODE {
                    best = Self { bits: STATEFUL | mode, context };
                }
            }
        }
        best
    }

    #[inline(always)]
    fn of_group(contexts: &Contexts, group: u128) -> Self {
        let id = group << 16 >> 16;
        if group >> 8 == LINK_SCOPE_GROUP >> 8 {
            Self::stateless(GROUP_8)
        } else if id < 1 << 24 {
            Self::stateless(GROUP_32)
        } else if id < 1 << 40 {
            Self::stateless(GROUP_48)
        } else {
            let found =
                contexts.compressing().find(|(_, prefix)| embed(prefix) == Some(group & EMBEDDED_PREFIX));
            found.map_or(Self::stateless(GROUP_FULL), |(context, _)| Self { bits: GROUP_OF_PREFIX, context })
        }
    }

    #[inline(always)]
    pub fn write(self, address: [u8; 16], out: &mut Writer) {
        let [_, scope, reserved, _, _, _, _, _, i0, i1, i2, i3, i4, i5, i6, i7] = address;
        match self.bits {
            FULL | GROUP_FULL => out.put(address),
            GROUP_48 => out.put([scope, i3, i4, i5, i6, i7]),
            GROUP_32 => out.put([scope, i5, i6, i7]),
            GROUP_8 => out.put([i7]),
            GROUP_OF_PREFIX => out.put([scope, reserved, i4, i5, i6, i7]),
            bits if bits & MODE == IID_64 => out.put([i0, i1, i2, i3, i4, i5, i6, i7]),
            bits if bits & MODE == IID_16 => out.put([i6, i7]),
            _ => {}
        }
    }

    #[inline(always)]
    pub fn read_source(self, contexts: &Contexts, iid: u64, input: &mut Reader) -> Result<[u8; 16], Error> {
        if self.bits == UNSPECIFIED { Ok([0; 16]) } else { self.read_unicast(contexts, iid, input) }
    }

    #[inline(always)]
    pub fn read_destination(
        self,
        contexts: &Contexts,
        iid: u64,
        input: &mut Reader,
    ) -> Result<[u8; 16], Error> {
        match self.bits & MULTICAST {
            0 => self.read_unicast(contexts, iid, input),
            _ => self.read_group(contexts, input),
        }
    }

    #[inline(always)]
    fn read_unicast(self, contexts: &Contexts, iid: u64, input: &mut Reader) -> Result<[u8; 16], Error> {
        let iid = u128::from(match self.bits & MODE {
            ELIDED => iid,
            IID_16 => SHORT_IID | u64::from(input.u16()?),
            IID_64 => input.u64()?,
            _ if self.bits == FULL => return input.array(),
            _ => return Err(Error::ReservedMode),
        });
        if self.bits & STATEFUL == 0 {
            return Ok((LINK_LOCAL | iid).to_be_bytes());
        }
        let prefix = contexts.prefix(self.context).ok_or(Error::UnknownContext)?;
        Ok((prefix.bits | iid & !prefix.mask).to_be_bytes())
    }

    #[inline(always)]
    fn read_group(self, contexts: &Contexts, input: &mut Reader) -> Result<[u8; 16], Error> {
        let group = match self.bits {
            GROUP_FULL => return input.array(),
            GROUP_48 => {
                let [scope, a, b, c, d, e] = input.array()?;
                GROUP | u128::from(scope) << 112 | u128::from(u64::from_be_bytes([0, 0, 0, a, b, c, d, e]))
            }
            GROUP_32 => {
                let [scope, a, b, c] = input.array()?;
                GROUP | u128::from(scope) << 112 | u128::from(u32::from_be_bytes([0, a, b, c]))
            }
            GROUP_8 => LINK_SCOPE_GROUP | u128::from(input.u8()?),
            GROUP_OF_PREFIX => {
                let (scope_and_reserved, id) = (input.u16()?, u32::from_be_bytes(input.array()?));
                let prefix = contexts.prefix(self.context).and_then(embed).ok_or(Error::UnknownContext)?;
                GROUP | u128::from(scope_and_reserved) << 104 | prefix | u128::from(id)
            }
            _ => return Err(Error::ReservedMode),
        };
        Ok(group.to_be_bytes())
    }

    /// How many of the address's bytes its context stands for, if it uses one.
    pub fn saving(self) -> Option<u8> {
        match (self.bits & !MODE, self.bits & MODE) {
            (STATEFUL, IID_64) => Some(8),
            (STATEFUL, IID_16) => Some(14),
            (STATEFUL, ELIDED) => Some(16),
            (GROUP_OF_PREFIX, FULL) => Some(10),
            _ => None,
        }
    }
}

/// A prefix as a group holds it. There is room for 64 bits.
fn embed(prefix: &Prefix) -> Option<u128> {
    (prefix.mask & IID == 0).then(|| u128::from(prefix.len()) << 96 | prefix.bits >> 32)
}
