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
    /// Inflation stops at the end of `out`, so make that no longer than the path allows.
    ///
    /// # Errors
    /// If the packet is damaged, too big, or of another association.
    pub fn decompress(&mut self, now: Time, packet: &[u8], out: &mut [u8]) -> Result<Option<usize>, Error> {
        let ours = Ip::new(packet).filter(|ip| match ip.transport().protocol {
            protocol::IPCOMP => true,
            protocol::IPV4 | protocol::IPV6 => self.mode == Mode::Tunnel,
            _ => false,
        });
        let (len, wire_len) = match ours {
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
            Mode::Transport => split.seal(restored, next_header),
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
