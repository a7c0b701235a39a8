//! The Internet checksum (RFC 1071).

use std::net::IpAddr;

/// A running one's-complement sum.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sum(u64);

impl Sum {
    /// The sum of the pseudo-header that TCP, UDP and ICMPv6 cover.
    #[inline]
    pub fn pseudo_header(source: IpAddr, destination: IpAddr, protocol: u8, len: usize) -> Self {
        let [a, b, c, d] = (len as u32).to_be_bytes();
        Self::default().address(source).address(destination).bytes(&[a, b, c, d, 0, 0, 0, protocol])
    }

    /// Adds bytes. Only the last piece may have an odd length.
    #[inline]
    pub fn bytes(mut self, bytes: &[u8]) -> Self {
        // RFC 1071 §2(B): the sum may be taken in either byte order, and swapped once at the end.
        let (words, rest) = bytes.as_chunks::<4>();
        self.0 += words.iter().map(|word| u64::from(u32::from_le_bytes(*word))).sum::<u64>();
        self.0 += rest.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte));
        self
    }

    /// The value for a checksum field that was summed as zero; zero if a right one was summed.
    #[inline]
    pub fn finish(self) -> u16 {
        let (sum, carry) = (self.0 as u32).overflowing_add((self.0 >> 32) as u32);
        let sum = sum + u32::from(carry);
        let (sum, carry) = (sum as u16).overflowing_add((sum >> 16) as u16);
        !(sum + u16::from(carry)).swap_bytes()
    }

    #[inline]
    fn address(self, address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => self.bytes(&address.octets()),
            IpAddr::V6(address) => self.bytes(&address.octets()),
        }
    }
}

/// The checksum of `bytes`: see [`Sum::finish`].
#[inline]
pub fn of(bytes: &[u8]) -> u16 {
    Sum::default().bytes(bytes).finish()
}

/// `checksum` after one 16-bit word changed from `old` to `new` (RFC 1624, equation 3).
#[inline]
pub fn update(checksum: u16, old: u16, new: u16) -> u16 {
    let sum = u32::from(!checksum) + u32::from(!old) + u32::from(new);
    let sum = (sum & 0xffff) + (sum >> 16);
    !((sum + (sum >> 16)) as u16)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_the_example_of_rfc_1071() {
        assert_eq!(of(&[0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7]), !0xddf2);
    }

    #[test]
    fn pads_an_odd_length_with_zero() {
        assert_eq!(of(&[0x12, 0x34, 0x56]), !0x6834);
    }

    #[test]
    fn updates_the_example_of_rfc_1624() {
        assert_eq!(update(0xdd2f, 0x5555, 0x3285), 0x0000);
    }
}
