//! Takes the headers that ROHC does not know out of a packet, and puts them back.

use std::ops::{Range, RangeInclusive};

use slimwire_codecs::packet::{Ip, Rtp, Udp, get_u16, ipv4, protocol, set_u16, udp};

use super::inferred;
use crate::tunnel::{GTP_U_PORT, MAX_OUTER_LEN, gtp, plain_payload};
use crate::{Tunnel, Tunnels};

pub(super) const MAX_LEN: usize = MAX_OUTER_LEN;
pub(super) const MAX_WORDS: usize = MAX_LEN / 2;
/// A longer packet keeps its RTP extension and TURN header, since it would have to be copied to save very little.
const MAX_MEDIA_LEN: usize = 2048;

/// RFC 5766 §11.4: a channel number, and then the length of what follows the header.
const CHANNEL_HEADER_LEN: usize = 4;
const CHANNEL_NUMBER_LEN: usize = 2;
const CHANNEL_LENGTH: Range<usize> = 2..4;
const CHANNELS: RangeInclusive<u16> = 0x4000..=0x7fff;
/// RFC 8285 §4.2 and §4.3: the first word of an extension whose elements have headers of one byte, or of two.
const ONE_BYTE_ELEMENTS: u16 = 0xbede;
const TWO_BYTE_ELEMENTS: RangeInclusive<u16> = 0x1000..=0x100f;

/// Which headers a template holds. They lie in it in this order, and all their lengths are even.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Layout {
    pub(super) outer_len: u8,
    pub(super) has_channel: bool,
    pub(super) extension_len: u8,
}

impl Layout {
    fn extension_start(self) -> usize {
        usize::from(self.outer_len) + if self.has_channel { CHANNEL_NUMBER_LEN } else { 0 }
    }

    pub(super) fn len(self) -> usize {
        self.extension_start() + usize::from(self.extension_len)
    }

    fn channel_header_len(self) -> usize {
        if self.has_channel { CHANNEL_HEADER_LEN } else { 0 }
    }

    /// How many bytes are taken from around the RTP header.
    fn media_len(self) -> usize {
        self.channel_header_len() + usize::from(self.extension_len)
    }
}

/// The headers that were taken out of a packet, with their lengths and checksums made constant.
#[derive(Clone, Debug)]
pub(super) struct Template {
    pub(super) layout: Layout,
    /// A bit for each word that every packet carries.
    pub(super) changing: u64,
    bytes: [u8; MAX_LEN],
}

impl Template {
    pub(super) const EMPTY: Self = Self {
        layout: Layout { outer_len: 0, has_channel: false, extension_len: 0 },
        changing: 0,
        bytes: [0; MAX_LEN],
    };

    pub(super) fn words(&self) -> &[[u8; 2]] {
        self.bytes[..self.layout.len()].as_chunks().0
    }

    pub(super) fn words_mut(&mut self) -> &mut [[u8; 2]] {
        self.bytes[..self.layout.len()].as_chunks_mut().0
    }

    /// The indices of the changing words.
    pub(super) fn changing_indices(&self) -> impl Iterator<Item = usize> + use<> {
        let mut left = self.changing;
        std::iter::from_fn(move || {
            let index = (left != 0).then(|| left.trailing_zeros())?;
            left &= left - 1;
            Some(index as usize)
        })
    }

    /// Splits a packet into a template and the IP packet that remains, which may have to be built in `buffer`.
    pub(super) fn split<'a>(
        tunnels: Tunnels,
        packet: &'a [u8],
        buffer: &'a mut Vec<u8>,
    ) -> Option<(Self, &'a [u8])> {
        let (mut template, mut inner) = (Self::EMPTY, Ip::new(packet)?);
        if let Some(opened) = tunnels.open(inner).filter(|opened| is_compressible(inner, opened.outer_len)) {
            template.take_outer(inner, opened.outer_len);
            inner = opened.inner;
        }
        match Media::find(tunnels, inner, MAX_LEN - template.layout.len()) {
            Some(media) => template.take_media(inner, &media, buffer).map(|()| (template, &buffer[..])),
            None => (template.layout.outer_len > 0).then_some((template, inner.bytes())),
        }
    }

    fn take_outer(&mut self, packet: Ip<'_>, len: usize) {
        let outer = &mut self.bytes[..len];
        outer.copy_from_slice(&packet.bytes()[..len]);
        inferred::clear(packet, outer);
        gtp_start(packet).inspect(|&start| set_u16(&mut outer[start..], gtp::LENGTH, 0));
        self.layout.outer_len = len as u8;
        // Expecting the IP-ID to change spares most flows one template.
        if matches!(packet, Ip::V4(ip) if ip.id() != 0) {
            self.changing = 1 << (ipv4::ID.start / 2);
        }
    }

    fn take_media(&mut self, packet: Ip<'_>, media: &Media, rest: &mut Vec<u8>) -> Option<()> {
        let (bytes, Media { channel, extension }) = (packet.bytes(), media);
        if !channel.is_empty() {
            self.bytes[self.layout.len()..][..CHANNEL_NUMBER_LEN]
                .copy_from_slice(&bytes[channel.start..][..CHANNEL_NUMBER_LEN]);
            self.layout.has_channel = true;
        }
        self.bytes[self.layout.len()..][..extension.len()].copy_from_slice(&bytes[extension.clone()]);
        self.layout.extension_len = extension.len() as u8;
        rest.clear();
        for part in [0..channel.start, channel.end..extension.start, extension.end..bytes.len()] {
            rest.extend_from_slice(&bytes[part]);
        }
        inferred::clear(packet, rest);
        inferred::fill(rest)
    }

    /// The length of the packet that [`join`](Self::join) makes of one with this length.
    pub(super) fn joined_len(&self, inner_len: usize) -> usize {
        usize::from(self.layout.outer_len) + self.layout.media_len() + inner_len
    }

    /// Undoes [`split`](Self::split). `packet` has the [joined length](Self::joined_len), and starts with the IP
    /// packet that remained. It fails if the result is not a packet that could have been split.
    pub(super) fn join(&self, packet: &mut [u8]) -> Option<()> {
        let outer_len = usize::from(self.layout.outer_len);
        let inner_len = packet.len() - outer_len;
        if self.layout.media_len() > 0 {
            self.restore_media(&mut packet[..inner_len])?;
        }
        if outer_len == 0 {
            return Some(());
        }
        packet.copy_within(..inner_len, outer_len);
        packet[..outer_len].copy_from_slice(&self.bytes[..outer_len]);
        if let Some(start) = gtp_start(Ip::new(packet)?) {
            let (header, rest) = packet[start..].split_at_mut_checked(gtp::HEADER_LEN)?;
            set_u16(header, gtp::LENGTH, rest.len().try_into().ok()?);
        }
        inferred::fill(packet)?;
        Tunnels::ALL.open(Ip::new(packet)?).filter(|opened| opened.outer_len == outer_len).map(drop)
    }

    fn restore_media(&self, packet: &mut [u8]) -> Option<()> {
        let (layout, len) = (self.layout, packet.len());
        let rest = Ip::new(&packet[..len - layout.media_len()])?;
        let (rest_len, payload) = (rest.bytes().len(), udp_of(rest)?.payload());
        let start = rest_len - payload.len();
        let end = start + Rtp::new(payload)?.header_len();
        if let Some((field, swapped)) = inferred::swapped_checksum(rest) {
            set_u16(packet, field, swapped);
        }
        let (shift, extension) =
            (layout.channel_header_len(), &self.bytes[layout.extension_start()..layout.len()]);
        packet.copy_within(end..rest_len, end + layout.media_len());
        packet[end + shift..][..extension.len()].copy_from_slice(extension);
        if layout.has_channel {
            packet.copy_within(start..end, start + shift);
            let header = &mut packet[start..][..shift];
            header[..CHANNEL_NUMBER_LEN]
                .copy_from_slice(&self.bytes[layout.outer_len.into()..layout.extension_start()]);
            set_u16(header, CHANNEL_LENGTH, (len - start - shift).try_into().ok()?);
        }
        inferred::fill(packet)
    }
}

/// Those entries of `tunnels` that would compress something in this packet.
pub fn compressible_by(packet: Ip<'_>) -> Tunnels {
    let opened = Tunnels::ALL.open(packet).filter(|opened| is_compressible(packet, opened.outer_len));
    let media = Media::find(Tunnels::ALL, opened.map_or(packet, |opened| opened.inner), MAX_LEN);
    let parts =
        media.into_iter().flat_map(|it| [(Tunnel::Turn, it.channel), (Tunnel::RtpExtensions, it.extension)]);
    parts
        .filter(|(_, part)| !part.is_empty())
        .map(|(name, _)| name)
        .chain(opened.map(|it| it.tunnel))
        .collect()
}

/// Whether the outer headers would be restored bit for bit, around an inner packet that is neither padded nor a
/// fragment.
fn is_compressible(packet: Ip<'_>, outer_len: usize) -> bool {
    let is_whole =
        |inner: Ip<'_>| inner.total_len() == inner.bytes().len() && !inner.transport().bytes.is_empty();
    inferred::is_exact(packet) && Ip::new(&packet.bytes()[outer_len..]).is_some_and(is_whole)
}

fn udp_of(packet: Ip<'_>) -> Option<Udp<'_>> {
    plain_payload(packet)
        .filter(|(protocol, _)| *protocol == protocol::UDP)
        .and_then(|(_, bytes)| Udp::new(bytes))
}

/// Where the GTP-U header of a tunnel's packet starts, if it has one.
fn gtp_start(packet: Ip<'_>) -> Option<usize> {
    let udp = udp_of(packet).filter(|udp| udp.destination_port() == GTP_U_PORT)?;
    Some(packet.bytes().len() - udp.payload().len())
}

/// Where an RTP packet has TURN's channel header and its own header extension. Either may be empty.
struct Media {
    channel: Range<usize>,
    extension: Range<usize>,
}

impl Media {
    /// Finds those that `tunnels` names and that fit in `room` bytes of a template.
    fn find(tunnels: Tunnels, packet: Ip<'_>, room: usize) -> Option<Self> {
        let (len, udp) = (packet.bytes().len(), udp_of(packet)?);
        let (payload, start) = (udp.payload(), len - udp.payload().len());
        let has_channel = tunnels.contains(Tunnel::Turn)
            && payload.split_at_checked(CHANNEL_HEADER_LEN).is_some_and(|(header, rest)| {
                CHANNELS.contains(&get_u16(header, 0..CHANNEL_NUMBER_LEN))
                    && usize::from(get_u16(header, CHANNEL_LENGTH)) == rest.len()
            });
        let channel = start..start + if has_channel { CHANNEL_HEADER_LEN } else { 0 };
        let room = room.checked_sub(channel.len())?;
        let rtp = Rtp::new(&payload[channel.len()..])?;
        let extension_len = extension_len(rtp)
            .filter(|&len| tunnels.contains(Tunnel::RtpExtensions) && len <= room)
            .unwrap_or(0);
        let end = channel.end + rtp.header_len();
        let is_wanted = (has_channel || extension_len > 0) && len <= MAX_MEDIA_LEN;
        (is_wanted && udp.length() == udp::HEADER_LEN + payload.len() && inferred::is_exact(packet))
            .then_some(Self { channel, extension: end..end + extension_len })
    }
}

/// RFC 3550 §5.3.1: two bytes name the extension's format, and two count the 32-bit words that follow them.
fn extension_len(rtp: Rtp<'_>) -> Option<usize> {
    let header: &[u8; 4] = rtp.payload().first_chunk().filter(|_| rtp.extension())?;
    let (format, len) = (get_u16(header, 0..2), header.len() + 4 * usize::from(get_u16(header, 2..4)));
    ((format == ONE_BYTE_ELEMENTS || TWO_BYTE_ELEMENTS.contains(&format)) && len <= rtp.payload().len())
        .then_some(len)
}
