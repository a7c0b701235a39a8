//! 6LoWPAN in IEEE 802.15.4 frames, bare or in ZEP.

use ipnet::Ipv6Net;
use slimwire_codecs::Time;
use slimwire_codecs::lowpan::mac::{self, Address};
use slimwire_codecs::lowpan::{self, Config, ContextId, Ends, Envelope, Error, MAX_DATAGRAM_LEN, zep};
use slimwire_codecs::packet::{Ip, Ipv6};
use slimwire_links::radio::{Keys, is_secured};
use slimwire_links::{Datagram, DropReason};
use slimwire_traffic::capture::{Frame, LinkType, Skip};

use super::output::Output;
use super::stage::{Compress, Decompress};
use crate::capture_input::CaptureInput;

/// A capture belongs to no network, and any other identifier would do.
const PAN: u16 = 0xabcd;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Flags for lowpan")]
pub(super) struct Flags {
    /// A prefix that need not be sent, and its number from 0 to 15; repeats.
    #[arg(long = "context", value_name = "N=PREFIX", value_parser = parse_context)]
    contexts: Vec<(ContextId, Ipv6Net)>,
    /// The sender, as 0x0001 or eight bytes with colons [default: from the IP address].
    #[arg(long, value_name = "MAC")]
    src_mac: Option<Address>,
    /// The receiver of all but multicast [default: from the IP address].
    #[arg(long, value_name = "MAC")]
    dst_mac: Option<Address>,
    /// Leave out UDP checksums, or compute those that were left out instead of rejecting the packet.
    #[arg(long)]
    elide_udp_checksums: bool,
    /// For `decompress`: a radio link's key file, to verify and decrypt secured frames with.
    #[arg(long, value_name = "FILE", value_parser = |file: &str| slimwire_control::read_radio_keys(file.as_ref()))]
    key_file: Option<Keys>,
}

fn parse_context(text: &str) -> Result<(ContextId, Ipv6Net), &'static str> {
    const EXAMPLE: &str = "write a number and an IPv6 prefix, such as 0=2001:db8::/64";
    let (id, prefix) = text.split_once('=').ok_or(EXAMPLE)?;
    Ok((id.parse()?, prefix.trim().parse().map_err(|_| EXAMPLE)?))
}

impl Flags {
    pub(super) fn compressor(&self) -> impl Compress + use<> {
        if self.key_file.is_some() {
            eprintln!("warning: --key-file is ignored: `compress` writes unsecured frames");
        }
        let compressor = lowpan::Compressor::default();
        Compressor { config: self.config(), source: self.src_mac, destination: self.dst_mac, compressor }
    }

    pub(super) fn decompressor(&self, input: &CaptureInput) -> impl Decompress + use<> {
        let has_ti_trailers = has_ti_trailers(input.reader.preview());
        if has_ti_trailers {
            eprintln!(
                "note: the frames end in a TI sniffer's signal strength and CRC flag, in place of the FCS"
            );
        }
        let decompressor = lowpan::Decompressor::default();
        Decompressor {
            config: self.config(),
            has_ti_trailers,
            keys: self.key_file.clone(),
            decompressor,
            packet: [0; _],
        }
    }

    fn config(&self) -> Config {
        let mut config = Config::default();
        config.contexts = self.contexts.iter().copied().collect();
        config.elide_udp_checksums = self.elide_udp_checksums;
        config.restore_udp_checksums = self.elide_udp_checksums;
        config
    }
}

struct Compressor {
    config: Config,
    source: Option<Address>,
    destination: Option<Address>,
    compressor: lowpan::Compressor,
}

impl Compress for Compressor {
    fn compress(&mut self, now: Time, packet: &[u8], out: &mut Output) {
        let Some(ip) = Ipv6::new(packet) else { return out.skip(Error::NotIpv6) };
        let destination = self.destination.filter(|_| !ip.destination().is_multicast());
        let ends = Ends {
            source: self.source.unwrap_or(Address::of(ip.source())),
            destination: destination.unwrap_or(Address::of(ip.destination())),
        };
        let write = |frame: &[u8]| out.write(now, &[], frame);
        if let Err(error) = self.compressor.compress(&self.config, &Envelope::new(PAN, ends), packet, write) {
            out.reject(error);
        }
    }
}

struct Decompressor {
    config: Config,
    has_ti_trailers: bool,
    keys: Option<Keys>,
    decompressor: lowpan::Decompressor,
    packet: [u8; MAX_DATAGRAM_LEN],
}

impl Decompressor {
    /// A capture may start anywhere and hold retransmissions, so frame counters are not checked.
    fn restore(&mut self, now: Time, frame: &[u8]) -> Result<Option<lowpan::Datagram>, DropReason> {
        let mut copy;
        let frame = match self.keys.as_ref().filter(|_| is_secured(frame)) {
            Some(keys) => {
                copy = frame.to_vec();
                keys.unsecure(&mut copy)?.0
            }
            None => frame,
        };
        Ok(self.decompressor.decompress(&self.config, now, &mac::Frame::parse(frame)?, &mut self.packet)?)
    }
}

impl Decompress for Decompressor {
    fn decompress(&mut self, frame: &Frame<'_>, out: &mut Output) {
        // Some sniffers say that the FCS was there, but do not keep it.
        let lacks_only_fcs = frame.link == LinkType::IEEE802_15_4 && frame.missing == mac::FCS_LEN;
        if frame.missing > 0 && !lacks_only_fcs {
            return out.skip(Skip::CutBySnapLength);
        }
        let restored =
            if lacks_only_fcs { Ok(frame.bytes) } else { radio_frame(frame, self.has_ti_trailers) }
                .map_err(DropReason::from)
                .and_then(|radio| self.restore(frame.time, radio));
        match restored {
            Ok(Some(datagram)) => out.write(frame.time, &[], &self.packet[..datagram.len]),
            Ok(None) => {}
            Err(reason @ (DropReason::NotZep | DropReason::NotData)) => out.skip(reason),
            Err(reason) => out.reject(reason),
        }
    }

    fn finish(&mut self, out: &mut Output) {
        self.decompressor.expire(Time::NEVER);
        self.decompressor.take_losses().for_each(|reason| out.reject(reason));
    }
}

/// The 802.15.4 frame within a captured one, without its FCS.
fn radio_frame<'a>(frame: &Frame<'a>, has_ti_trailer: bool) -> Result<&'a [u8], Error> {
    match frame.link {
        LinkType::IEEE802_15_4 if has_ti_trailer => strip_ti_trailer(frame.bytes),
        LinkType::IEEE802_15_4 => mac::strip_fcs(frame.bytes),
        LinkType::IEEE802_15_4_NO_FCS => Ok(frame.bytes),
        LinkType::IEEE802_15_4_TAP => under_tap_header(frame.bytes),
        _ => {
            let datagram = frame.ip_packet().ok().and_then(Ip::new).and_then(Datagram::open);
            match zep::Message::parse(datagram.ok_or(Error::NotZep)?.payload)? {
                zep::Message::Data(data) => Ok(data.frame),
                zep::Message::Other => Err(Error::NotData),
            }
        }
    }
}

/// TI's CC24xx radios replace the FCS by the signal strength and a byte whose top bit says that the FCS was right.
fn strip_ti_trailer(frame: &[u8]) -> Result<&[u8], Error> {
    const CRC_OK: u8 = 0x80;
    let (frame, [_rssi, status]) = frame.split_last_chunk().ok_or(Error::Truncated)?;
    if status & CRC_OK != 0 { Ok(frame) } else { Err(Error::BadFcs) }
}

/// Nothing in a file says so. It shows in that next to no frame has a valid FCS, while most have the flag.
fn has_ti_trailers<'a>(frames: impl Iterator<Item = Frame<'a>>) -> bool {
    let whole: Vec<_> =
        frames.filter(|frame| frame.link == LinkType::IEEE802_15_4 && frame.missing == 0).collect();
    let valid =
        |strip: fn(&[u8]) -> Result<&[u8], Error>| whole.iter().filter(|it| strip(it.bytes).is_ok()).count();
    100 * valid(mac::strip_fcs) < whole.len() && 5 * valid(strip_ti_trailer) > 3 * whole.len()
}

/// Link type 283 has little-endian fields in front, each padded to four bytes. One says how the frame ends.
fn under_tap_header(bytes: &[u8]) -> Result<&[u8], Error> {
    const FCS_TYPE: [u8; 2] = [0, 0];
    const FCS_16: u8 = 1;
    const FCS_32: u8 = 2;
    let (&[_version, _, low, high], _) = bytes.split_first_chunk().ok_or(Error::Truncated)?;
    let (header, frame) =
        bytes.split_at_checked(u16::from_le_bytes([low, high]).into()).ok_or(Error::Truncated)?;
    let mut fields = header.get(4..).ok_or(Error::Truncated)?;
    while let Some((&[kind_low, kind_high, low, high], rest)) = fields.split_first_chunk() {
        match ([kind_low, kind_high], rest.first()) {
            (FCS_TYPE, Some(&FCS_16)) => return mac::strip_fcs(frame),
            (FCS_TYPE, Some(&FCS_32)) => return mac::strip_fcs_32(frame),
            _ => {}
        }
        let len = usize::from(u16::from_le_bytes([low, high]));
        fields = rest.get(len.next_multiple_of(4)..).unwrap_or_default();
    }
    Ok(frame)
}
