//! Detects from its frames which codec made a capture.

use anyhow::{Result, bail};
use slimwire_codecs::lowpan::zep;
use slimwire_codecs::packet::{Flow, Ip, protocol};
use slimwire_codecs::vj;
use slimwire_links::trunk;
use slimwire_traffic::capture::{Frame, LinkType, ethertype};

use super::codec::Codec;
use super::trunk::encapsulation_of;
use crate::capture_input::CaptureInput;

/// Whether the frames so far confirm the codec in use, or show another.
pub(super) struct Evidence {
    name: String,
    link: Option<LinkType>,
    codec: Codec,
    is_confirmed: bool,
    other: Option<Codec>,
}

impl Evidence {
    /// Takes the codec that was asked for, or else the one that the start of the capture shows.
    pub(super) fn preview(input: &CaptureInput, asked: Option<Codec>) -> Result<Self> {
        let (name, link) = (input.name.clone(), input.reader.link_types().first().copied());
        if !link.is_some_and(LinkType::is_radio) {
            input.require_ip_link()?;
        }
        let shown = || input.reader.preview().find_map(|frame| codec_of_frame(&frame));
        let Some(codec) = asked.or_else(shown).or_else(|| codec_of_link(link?)) else {
            bail!(
                "{name} begins with no compressed frame{}; if it has any, name their codec with --codec",
                link.map(|link| format!(", in {link}")).unwrap_or_default()
            );
        };
        Ok(Self { name, link, codec, is_confirmed: false, other: None })
    }

    pub(super) fn codec(&self) -> Codec {
        self.codec
    }

    #[inline]
    pub(super) fn note(&mut self, frame: &Frame<'_>) {
        if !self.is_confirmed {
            let shown = codec_of_frame(frame);
            self.is_confirmed = shown == Some(self.codec);
            self.other = self.other.or(shown);
        }
    }

    /// Fails if the capture turned out to be of another kind.
    ///
    /// VJ and IPComp leave some packets as they are, so their captures need not hold a compressed frame.
    pub(super) fn require_codec(&self, yielded_nothing: bool) -> Result<()> {
        let Self { name, codec, .. } = self;
        let Some(link) = self.link.filter(|_| !self.is_confirmed) else { return Ok(()) };
        let may_be_all_plain = codec.link_type() == link && matches!(codec, Codec::Vj | Codec::Ipcomp);
        match self.other {
            Some(other) if !may_be_all_plain => {
                bail!("{name} is in {other}, not {codec}: use --codec {other}")
            }
            None if yielded_nothing && !may_be_all_plain => {
                bail!("{name} has no {codec} frames: it holds uncompressed traffic in {link}")
            }
            _ => Ok(()),
        }
    }
}

fn codec_of_link(link: LinkType) -> Option<Codec> {
    link.is_ppp().then_some(Codec::Vj).or(link.is_radio().then_some(Codec::Lowpan))
}

fn codec_of_frame(frame: &Frame<'_>) -> Option<Codec> {
    if frame.link.is_radio() {
        return Some(Codec::Lowpan);
    }
    if let Some((ethertype::ROHC, _)) = frame.ethernet_payload() {
        return Some(Codec::Rohc);
    }
    match frame.ppp_payload() {
        Some((number, _)) if vj::Kind::from_ppp_protocol(number).is_some_and(|kind| kind != vj::Kind::Ip) => {
            return Some(Codec::Vj);
        }
        _ if frame.link.is_ppp() => return codec_of_packet(frame).filter(|&codec| codec == Codec::Ipcomp),
        _ => {}
    }
    codec_of_packet(frame)
}

fn codec_of_packet(frame: &Frame<'_>) -> Option<Codec> {
    if encapsulation_of(frame, trunk::DEFAULT_PORT).is_some() {
        return Some(Codec::Trunk);
    }
    let flow = Flow::of(Ip::new(frame.ip_start().ok()?.0)?);
    match (flow.protocol, flow.ports) {
        (protocol::IPCOMP, _) => Some(Codec::Ipcomp),
        (protocol::UDP, Some((zep::PORT, _) | (_, zep::PORT))) => Some(Codec::Lowpan),
        _ => None,
    }
}
