//! TCP options, as a list of items that each have an index in a table (RFC 6846 §6.3).

mod encodings;
mod read;
mod write;

pub(super) use encodings::TimestampForm;
pub(super) use read::{Known, Retired, SentList, read_usual, restore};
pub(super) use write::{write_irregular, write_list, write_usual};

use std::ops::Range;

use crate::packet::get_u32;

// RFC 6846 §6.3.4.
pub(super) const NOP: u8 = 0;
pub(super) const EOL: u8 = 1;
pub(super) const MSS: u8 = 2;
pub(super) const WINDOW_SCALE: u8 = 3;
pub(super) const TIMESTAMP: u8 = 4;
pub(super) const SACK_PERMITTED: u8 = 5;
pub(super) const SACK: u8 = 6;
pub(super) const FIRST_GENERIC: u8 = 7;
pub(super) const INDEXES: u8 = 16;

/// The option kind of each reserved index.
const KINDS: [u8; FIRST_GENERIC as usize] = [1, 0, 2, 3, 8, 4, 5];

const MAX_LEN: usize = 40;
const MAX_ITEMS: u8 = 15;
/// EOL's item counts the padding in bits, and in one octet.
const MAX_PADDING: usize = 31;

/// The kind and the length, which start every option but NOP and EOL.
pub(super) const LEAD_LEN: usize = 2;
const LENGTH: usize = 1;
const TIMESTAMPS: [Range<usize>; 2] = [2..6, 6..10];
const SACK_BLOCK_LEN: usize = 8;
/// The length of the options of [`List::USUAL`].
pub(super) const USUAL_LEN: usize = 12;
/// Where the SACK option starts in [`List::USUAL_AND_SACK`].
const USUAL_SACK: usize = USUAL_LEN + 2;

/// The length of an option whose reserved index fixes it.
#[inline]
fn fixed_len(index: u8) -> Option<usize> {
    match index {
        MSS => Some(4),
        WINDOW_SCALE => Some(3),
        TIMESTAMP => Some(10),
        SACK_PERMITTED => Some(LEAD_LEN),
        _ => None,
    }
}

/// The index of each of a header's options.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct List {
    /// Four bits each, with the first option lowest.
    indexes: u64,
    len: u8,
}

impl List {
    /// Two NOPs and the timestamps, which is all that most segments have (RFC 7323, appendix A).
    pub(crate) const USUAL: Self = Self { indexes: (TIMESTAMP as u64) << 8, len: 3 };
    /// The same, and then two NOPs and SACK blocks.
    pub(crate) const USUAL_AND_SACK: Self =
        Self { indexes: Self::USUAL.indexes | (SACK as u64) << 20, len: 6 };
    pub(crate) const EMPTY: Self = Self { indexes: 0, len: 0 };

    /// Gives each option an index, unless the options are malformed or too many.
    #[inline]
    pub(crate) fn parse(options: &[u8]) -> Option<Self> {
        match options {
            [1, 1, 8, 10, _, _, _, _, _, _, _, _] => Some(Self::USUAL),
            [] => Some(Self::EMPTY),
            _ => Self::parse_any(options),
        }
    }

    fn parse_any(mut options: &[u8]) -> Option<Self> {
        let (mut list, mut used, mut generics) = (Self::default(), 0u16, FIRST_GENERIC..INDEXES);
        while let [kind, rest @ ..] = options {
            let reserved = KINDS.iter().position(|known| known == kind).map(|index| index as u8);
            let (index, len) = match reserved {
                Some(NOP) => (NOP, 1),
                Some(EOL) if rest.len() > MAX_PADDING || rest.iter().any(|&byte| byte != 0) => return None,
                Some(EOL) => (EOL, options.len()),
                _ => {
                    let len = rest.first().map(|&len| usize::from(len)).filter(|&len| len >= LEAD_LEN)?;
                    // An option of a known kind that has an odd length, or comes twice, is a generic one.
                    let is_regular = |&index: &u8| {
                        let is_sack = len > LEAD_LEN && len % SACK_BLOCK_LEN == LEAD_LEN;
                        used >> index & 1 == 0 && fixed_len(index).map_or(is_sack, |fixed| fixed == len)
                    };
                    (reserved.filter(is_regular).or_else(|| generics.next())?, len)
                }
            };
            if list.len == MAX_ITEMS {
                return None;
            }
            list.push(index);
            used |= 1 << index;
            options = options.get(len..)?;
        }
        Some(list)
    }

    fn push(&mut self, index: u8) {
        self.indexes |= u64::from(index) << (4 * self.len);
        self.len += 1;
    }

    #[inline]
    fn indexes(self) -> impl Iterator<Item = u8> {
        (0..self.len).map(move |place| (self.indexes >> (4 * place)) as u8 % INDEXES)
    }
}

/// A header's options, and their indexes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Options<'a> {
    pub list: List,
    pub bytes: &'a [u8],
}

impl<'a> Options<'a> {
    /// Each option but the NOPs, with its index. EOL includes the padding after it.
    #[inline]
    pub(crate) fn items(self) -> impl Iterator<Item = (u8, &'a [u8])> {
        let (mut indexes, mut rest) = (self.list.indexes, self.bytes);
        std::iter::from_fn(move || {
            if indexes == 0 {
                return None;
            }
            let nops = indexes.trailing_zeros() / 4;
            let index = (indexes >> (4 * nops)) as u8 % INDEXES;
            (indexes, rest) = (indexes >> (4 * nops + 4), &rest[nops as usize..]);
            let len = if index == EOL { rest.len() } else { rest[LENGTH].into() };
            Some((index, rest.split_off(..len)?))
        })
    }

    #[inline]
    pub(crate) fn get(self, index: u8) -> Option<&'a [u8]> {
        self.items().find_map(|(other, item)| (other == index).then_some(item))
    }

    /// TSval and TSecr.
    #[inline(always)]
    pub(crate) fn timestamps(self) -> Option<[u32; 2]> {
        if self.list == List::USUAL {
            return usual_timestamps(self.bytes);
        }
        let item = self.get(TIMESTAMP)?;
        let [value, echo] = TIMESTAMPS;
        Some([get_u32(item, value), get_u32(item, echo)])
    }

    /// Whether a change in these options can only be one of the timestamps.
    #[inline]
    pub(crate) fn are_usual(self) -> bool {
        self.list == List::USUAL || self.list.len == 0
    }
}

/// TSval and TSecr of `options` that start with those of [`List::USUAL`], or are empty.
#[inline(always)]
pub(super) fn usual_timestamps(options: &[u8]) -> Option<[u32; 2]> {
    let (item, [value, echo]) = (&options.first_chunk::<USUAL_LEN>()?[2..], TIMESTAMPS);
    Some([get_u32(item, value), get_u32(item, echo)])
}

// The first octet of a compressed list, which ends with the number of items (RFC 6846 §6.3.3).
const LIST_RESERVED: u8 = 0xe0;
const WIDE_XIS: u8 = 0x10;
/// An XI's flag, that its item is in the list.
const NARROW_X: u8 = 0x08;
const WIDE_X: u8 = 0x80;

/// In the length octet of a generic item.
const OPTION_STATIC: u8 = 0x80;
// A generic option's irregular item.
const GENERIC_STABLE: u8 = 0xff;
const GENERIC_FULL: u8 = 0x00;
const SACK_UNCHANGED: u8 = 0;
