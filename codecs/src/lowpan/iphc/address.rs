//! The forms of an address (RFC 6282 §3.1.1, §3.2.2 to §3.2.4).

use std::net::Ipv6Addr;

use crate::lowpan::config::Prefix;
use crate::lowpan::mac::{Address, LINK_LOCAL, SHORT_IID};
use crate::lowpan::reader::Reader;
use crate::lowpan::writer::Writer;
use crate::lowpan::{ContextId, Contexts, Ends, Error};
use crate::packet::Ipv6;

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
pub(super) struct Form {
    pub bits: u8,
    pub context: ContextId,
}

impl Form {
    #[inline(always)]
    fn stateless(bits: u8) -> Self {
        Self { bits, context: ContextId::default() }
    }

    #[inline(always)]
    pub(super) fn write_source(
        contexts: &Contexts,
        address: &[u8; 16],
        mac: &Address,
        out: &mut Writer,
    ) -> Self {
        if *address == [0; 16] {
            Self::stateless(UNSPECIFIED)
        } else {
            Self::write_unicast(contexts, address, mac, out)
        }
    }

    #[inline(always)]
    pub(super) fn write_destination(
        contexts: &Contexts,
        address: &[u8; 16],
        mac: &Address,
        out: &mut Writer,
    ) -> Self {
        if Ipv6Addr::from(*address).is_multicast() {
            Self::write_group(contexts, address, out)
        } else {
            Self::write_unicast(contexts, address, mac, out)
        }
    }

    #[inline(always)]
    fn write_unicast(contexts: &Contexts, address: &[u8; 16], mac: &Address, out: &mut Writer) -> Self {
        let bits = u128::from_be_bytes(*address);
        let form = if contexts.has_long() {
            Self::shortest(contexts, address, mac)
        } else if bits & !IID == LINK_LOCAL {
            Self::stateless(mode(bits, mac, u64::MAX))
        } else {
            // All the contexts that fit are as good as each other.
            match contexts.compressing().find(|(_, prefix)| prefix.bits >> 64 == bits >> 64) {
                Some((context, _)) => Self { bits: STATEFUL | mode(bits, mac, u64::MAX), context },
                None => Self::stateless(FULL),
            }
        };
        match form.bits & MODE {
            FULL => out.put_last::<16>(address),
            IID_64 => out.put_last::<8>(address),
            IID_16 => out.put_last::<2>(address),
            _ => {}
        }
        form
    }

    /// Each mode saves at least two bytes over the one before, which pays for naming a context; a tie goes to
    /// the form that needs no context identifier.
    #[cold]
    fn shortest(contexts: &Contexts, address: &[u8; 16], mac: &Address) -> Self {
        let address = u128::from_be_bytes(*address);
        let mut best =
            Self::stateless(if address & !IID == LINK_LOCAL { mode(address, mac, u64::MAX) } else { FULL });
        for (context, prefix) in contexts.compressing() {
            let mode = mode(address, mac, !prefix.mask as u64);
            // Bits between a short prefix and the identifier come back as zeros.
            if address & (prefix.mask | !IID) == prefix.bits && mode > best.bits & MODE {
                best = Self { bits: STATEFUL | mode, context };
            }
        }
        best
    }

    #[inline(always)]
    fn write_group(contexts: &Contexts, address: &[u8; 16], out: &mut Writer) -> Self {
        let (group, &[_, scope, reserved, ..]) = (u128::from_be_bytes(*address), address);
        let id = group << 16 >> 16;
        if group >> 8 == LINK_SCOPE_GROUP >> 8 {
            out.put_last::<1>(address);
            Self::stateless(GROUP_8)
        } else if id < 1 << 24 {
            out.put([scope]);
            out.put_last::<3>(address);
            Self::stateless(GROUP_32)
        } else if id < 1 << 40 {
            out.put([scope]);
            out.put_last::<5>(address);
            Self::stateless(GROUP_48)
        } else if let Some(context) = embedded_context(contexts, group) {
            out.put([scope, reserved]);
            out.put_last::<4>(address);
            Self { bits: GROUP_OF_PREFIX, context }
        } else {
            out.put_last::<16>(address);
            Self::stateless(GROUP_FULL)
        }
    }

    #[inline(always)]
    pub(super) fn read_source(
        self,
        contexts: &Contexts,
        mac: &Address,
        input: &mut Reader,
        out: &mut [u8; 16],
    ) -> Result<(), Error> {
        if self.bits == UNSPECIFIED {
            *out = [0; 16];
            return Ok(());
        }
        self.read_unicast(contexts, mac, input, out)
    }

    #[inline(always)]
    pub(super) fn read_destination(
        self,
        contexts: &Contexts,
        mac: &Address,
        input: &mut Reader,
        out: &mut [u8; 16],
    ) -> Result<(), Error> {
        match self.bits & MULTICAST {
            0 => self.read_unicast(contexts, mac, input, out),
            _ => self.read_group(contexts, input).map(|group| *out = group.to_be_bytes()),
        }
    }

    #[inline(always)]
    fn read_unicast(
        self,
        contexts: &Contexts,
        mac: &Address,
        input: &mut Reader,
        out: &mut [u8; 16],
    ) -> Result<(), Error> {
        if self.bits == FULL {
            out.copy_from_slice(input.slice(16)?);
            return Ok(());
        }
        let iid = u128::from(match self.bits & MODE {
            ELIDED => mac.iid(),
            IID_16 => SHORT_IID | u64::from(input.u16()?),
            IID_64 => input.u64()?,
            _ => return Err(Error::ReservedMode),
        });
        let address = if self.bits & STATEFUL == 0 {
            LINK_LOCAL | iid
        } else {
            let prefix = contexts.prefix(self.context).ok_or(Error::UnknownContext)?;
            prefix.bits | iid & !prefix.mask
        };
        *out = address.to_be_bytes();
        Ok(())
    }

    #[inline(always)]
    fn read_group(self, contexts: &Contexts, input: &mut Reader) -> Result<u128, Error> {
        let group = match self.bits {
            GROUP_FULL => u128::from_be_bytes(input.array()?),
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
        Ok(group)
    }

    /// How many of the address's bytes its context stands for, if it uses one.
    pub(super) fn saving(self) -> Option<u8> {
        match (self.bits & !MODE, self.bits & MODE) {
            (STATEFUL, IID_64) => Some(8),
            (STATEFUL, IID_16) => Some(14),
            (STATEFUL, ELIDED) => Some(16),
            (GROUP_OF_PREFIX, FULL) => Some(10),
            _ => None,
        }
    }
}

/// How much of an identifier must be sent, when a context stands for all but its `uncovered` bits.
#[inline(always)]
fn mode(address: u128, mac: &Address, uncovered: u64) -> u8 {
    match address as u64 {
        iid if (iid ^ mac.iid()) & uncovered == 0 => ELIDED,
        iid if (iid ^ SHORT_IID) & uncovered <= 0xffff => IID_16,
        _ => IID_64,
    }
}

#[cold]
fn embedded_context(contexts: &Contexts, group: u128) -> Option<ContextId> {
    contexts
        .compressing()
        .find(|(_, prefix)| embed(prefix) == Some(group & EMBEDDED_PREFIX))
        .map(|(id, _)| id)
}

/// A prefix as it is embedded in a multicast address, which has room for 64 bits.
fn embed(prefix: &Prefix) -> Option<u128> {
    (prefix.mask & IID == 0).then(|| u128::from(prefix.len()) << 96 | prefix.bits >> 32)
}

/// §3.2.2: an inner header takes elided identifiers from the outer one, as that does from the MAC addresses.
pub(super) fn ends_of(outer: Ipv6) -> Ends {
    let [source, destination] =
        [outer.source(), outer.destination()].map(|ip| Address::with_iid(ip.to_bits() as u64));
    Ends { source, destination }
}
