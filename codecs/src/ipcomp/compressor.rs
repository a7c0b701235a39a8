use super::layout::{self, HEADER_LEN, Split, copy};
use super::reassembly::Fragment;
use super::settings::Ends;
use super::{Backoff, Cpi, DEFAULT_THRESHOLD, Error, Level, Mode, Tunnel};
use crate::packet::{Flow, Ip, ipv4, ipv6, protocol, set_u16, set_u32};
use crate::usage::Usage;
use crate::{ContextInfo, Time};

const TUNNEL_HOP_LIMIT: u8 = 64;
/// The outer header has the inner DSCP but never ECN, so that congestion cannot call for a change to the
/// inner packet (RFC 3168 §9.1.1, limited functionality).
const DSCP: u8 = 0xfc;

/// The sending end of an association.
#[derive(Debug)]
pub struct Compressor {
    cpi: Cpi,
    tunnel: Option<Tunnel>,
    level: Level,
    threshold: usize,
    backoff: Backoff,
    next_id: u16,
    usage: Option<Usage>,
}

impl Compressor {
    /// A compressor in tunnel mode, or without a tunnel in transport mode.
    pub fn new(cpi: Cpi, tunnel: Option<Tunnel>) -> Self {
        let (level, threshold, backoff) = (Level::default(), DEFAULT_THRESHOLD, Backoff::default());
        Self { cpi, tunnel, level, threshold, backoff, next_id: 1, usage: None }
    }

    /// Sets the DEFLATE level.
    #[must_use]
    pub fn with_level(self, level: Level) -> Self {
        Self { level, ..self }
    }

    /// Sets the length of the shortest payload to try.
    #[must_use]
    pub fn with_threshold(self, threshold: usize) -> Self {
        Self { threshold, ..self }
    }

    /// Moves the tunnel, as when the sender's address changes.
    pub fn set_tunnel(&mut self, tunnel: Tunnel) {
        self.tunnel = Some(tunnel);
    }

    /// Writes the packet for the wire to `out`, and returns its length.
    ///
    /// A packet that would not shrink has no IPComp header: it is unchanged in transport mode, and plain
    /// IP-in-IP in a tunnel.
    ///
    /// # Errors
    /// If `out` is too short, if what is to be tunnelled is not IP, and [`Error::AlreadyCompressed`].
    pub fn compress(&mut self, now: Time, packet: &[u8], out: &mut [u8]) -> Result<usize, Error> {
        let len = match (self.tunnel, Ip::new(packet)) {
            (Some(tunnel), ip) => self.encapsulate(tunnel, ip.ok_or(Error::BadHeader)?, out),
            (None, Some(ip)) if layout::is_exact(ip) => self.compress_in_place(ip, out),
            (None, _) => copy(packet, out),
        }?;
        self.usage.get_or_insert(Usage::new(now)).record(now, packet.len(), len);
        Ok(len)
    }

    fn compress_in_place(&mut self, ip: Ip<'_>, out: &mut [u8]) -> Result<usize, Error> {
        let (packet, fragment, transport) = (ip.bytes(), Fragment::of(ip), ip.transport());
        let is_ipcomp = transport.protocol == protocol::IPCOMP;
        let has_our_cpi = match fragment {
            Some(fragment) => fragment.starts_datagram_of(self.cpi),
            None => is_ipcomp && layout::parse(transport.bytes, self.cpi).is_ok(),
        };
        if has_our_cpi {
            return Err(Error::AlreadyCompressed);
        }
        if is_ipcomp || fragment.is_some() {
            return copy(packet, out);
        }
        let split = Split::after_routing(ip);
        let (headers, payload) = packet.split_at(split.len);
        copy(headers, out)?;
        self.attach(ip, split, packet[split.protocol_at], payload, out)
    }

    fn encapsulate(&mut self, tunnel: Tunnel, inner: Ip<'_>, out: &mut [u8]) -> Result<usize, Error> {
        let header = out.get_mut(..tunnel.header_len()).ok_or(Error::TooBig)?;
        let class = inner.traffic_class() & DSCP;
        let split = match tunnel.0 {
            Ends::V4(source, destination) => {
                header[ipv4::VERSION_IHL] = ipv4::NO_OPTIONS;
                header[ipv4::TOS] = class;
                set_u16(header, ipv4::ID, self.next_id);
                // DF is clear: an error from further along would come to the tunnel, not to the sender.
                set_u16(header, ipv4::FLAGS_OFFSET, 0);
                header[ipv4::TTL] = TUNNEL_HOP_LIMIT;
                header[ipv4::SOURCE].copy_from_slice(&source.octets());
                header[ipv4::DESTINATION].copy_from_slice(&destination.octets());
                self.next_id = self.next_id.checked_add(1).unwrap_or(1);
                Split::AFTER_IPV4
            }
            Ends::V6(source, destination) => {
                set_u32(header, ipv6::VERSION_CLASS_FLOW, ipv6::version_class_flow(class, 0));
                header[ipv6::HOP_LIMIT] = TUNNEL_HOP_LIMIT;
                header[ipv6::SOURCE].copy_from_slice(&source.octets());
                header[ipv6::DESTINATION].copy_from_slice(&destination.octets());
                Split::AFTER_IPV6
            }
        };
        self.attach(inner, split, layout::tunnelled_protocol(inner), inner.bytes(), out)
    }

    /// Puts `payload` after the headers that `out` already has, compressed if that makes it smaller (§2.2).
    fn attach(
        &mut self,
        plain: Ip<'_>,
        split: Split,
        next_header: u8,
        payload: &[u8],
        out: &mut [u8],
    ) -> Result<usize, Error> {
        let place = out.get_mut(split.len..split.len + payload.len()).ok_or(Error::TooBig)?;
        if payload.len() >= self.threshold
            && let Some((header, [stream @ .., _saved])) = place.split_first_chunk_mut()
            && let Some(len) = self.backoff.deflate(Flow::of(plain), self.level, payload, stream)
        {
            *header = layout::header(next_header, self.cpi);
            return split.finish_headers(&mut out[..split.len + HEADER_LEN + len], protocol::IPCOMP);
        }
        place.copy_from_slice(payload);
        split.finish_headers(&mut out[..split.len + payload.len()], next_header)
    }

    /// The association, once it has carried a packet. Its id is the CPI, and its state the mode.
    pub fn context(&self) -> Option<ContextInfo> {
        let mode = if self.tunnel.is_some() { Mode::Tunnel } else { Mode::Transport };
        Some(self.usage?.describe(self.cpi.get().into(), "deflate", mode.name()))
    }

    /// Forgets the counts, and which flows did not compress.
    pub fn reset(&mut self) {
        self.usage = None;
        self.backoff.clear();
    }
}
