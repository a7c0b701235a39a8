use super::layout::{self, Split, copy};
use super::reassembly::{Fragment, Reassembler};
use super::{Cpi, Error, Mode, inflate};
use crate::packet::{Ip, ipv6, protocol};
use crate::usage::Usage;
use crate::{ContextInfo, Time};

/// The receiving end of an association.
#[derive(Debug)]
pub struct Decompressor {
    cpi: Cpi,
    mode: Mode,
    reassembler: Reassembler,
    usage: Option<Usage>,
}

impl Decompressor {
    /// A decompressor for packets that bear `cpi`. Checking who sent them is left to the caller.
    pub fn new(cpi: Cpi, mode: Mode) -> Self {
        Self { cpi, mode, reassembler: Reassembler::default(), usage: None }
    }

    /// Restores a packet to `out`, and returns its length, or `None` for a fragment that waits for others.
    ///
    /// In transport mode, a packet that is not IPComp with this CPI is copied unchanged. After such a packet, call
    /// [`take_released`](Self::take_released).
    ///
    /// Inflation stops at the end of `out`, so make that no longer than the path allows.
    ///
    /// # Errors
    /// If the packet is damaged or too big, or in tunnel mode belongs to another association.
    pub fn decompress(&mut self, now: Time, packet: &[u8], out: &mut [u8]) -> Result<Option<usize>, Error> {
        let (len, wire_len) = match Ip::new(packet).filter(|&ip| self.may_be_ours(now, ip)) {
            None if self.mode == Mode::Tunnel => return Err(Error::NotTunnelled),
            None => (copy(packet, out)?, packet.len()),
            Some(ip) if !layout::is_exact(ip) => return Err(Error::BadHeader),
            Some(ip) => match Fragment::of(ip) {
                None => (self.restore(ip, out)?, packet.len()),
                Some(fragment) => {
                    let limit = out.len() + ipv6::HEADER_LEN;
                    let Some(whole) = self.reassembler.add(now, fragment, limit)? else { return Ok(None) };
                    (self.restore(Ip::new(&whole).ok_or(Error::BadHeader)?, out)?, whole.len())
                }
            },
        };
        self.usage.get_or_insert(Usage::new(now)).record(now, len, wire_len);
        Ok(Some(len))
    }

    /// Gives the next fragment that was held until the first fragment of its datagram showed it to be another
    /// host's. Forward it unchanged. One that is not taken counts as an incomplete datagram.
    pub fn take_released(&mut self) -> Option<Vec<u8>> {
        self.reassembler.take_released()
    }

    fn may_be_ours(&mut self, now: Time, ip: Ip<'_>) -> bool {
        let (transport, fragment) = (ip.transport(), Fragment::of(ip));
        match (self.mode, fragment) {
            (Mode::Tunnel, _) => {
                matches!(transport.protocol, protocol::IPCOMP | protocol::IPV4 | protocol::IPV6)
                    || fragment.is_some_and(Fragment::may_be_ipcomp)
            }
            (Mode::Transport, Some(fragment)) => {
                fragment.may_be_ipcomp() && !self.reassembler.is_foreign(now, fragment, self.cpi)
            }
            (Mode::Transport, None) => {
                transport.protocol == protocol::IPCOMP
                    && layout::parse(transport.bytes, self.cpi) != Err(Error::UnknownCpi)
            }
        }
    }

    fn restore(&self, ip: Ip<'_>, out: &mut [u8]) -> Result<usize, Error> {
        let split = Split::after_extensions(ip);
        let (headers, payload) = ip.bytes().split_at(split.len);
        let kept = if self.mode == Mode::Transport { copy(headers, out)? } else { 0 };
        let (next_header, len) = match headers[split.protocol_at] {
            protocol::IPCOMP => {
                let (next_header, stream) = layout::parse(payload, self.cpi)?;
                (next_header, inflate(stream, &mut out[kept..])?)
            }
            plain => (plain, copy(payload, &mut out[kept..])?),
        };
        let restored = &mut out[..kept + len];
        match self.mode {
            Mode::Transport => split.finish_headers(restored, next_header),
            Mode::Tunnel if Ip::new(restored).map(layout::tunnelled_protocol) == Some(next_header) => Ok(len),
            Mode::Tunnel => Err(Error::NotTunnelled),
        }
    }

    /// Gives up on datagrams whose fragments are overdue at `now`.
    ///
    /// Returns how many were given up since the last call, for that reason or to make room.
    pub fn expire(&mut self, now: Time) -> usize {
        self.reassembler.expire(now)
    }

    /// When [`Decompressor::expire`] will next have something to report.
    pub fn deadline(&self) -> Time {
        self.reassembler.deadline()
    }

    /// The association, once it has carried a packet. Its id is the CPI, and its state the mode.
    pub fn context(&self) -> Option<ContextInfo> {
        Some(self.usage?.describe(self.cpi.get().into(), "deflate", self.mode.name()))
    }

    /// Forgets the counts.
    pub fn reset(&mut self) {
        self.usage = None;
    }
}
