//! Restores a ROHC packet that has a prefix.

use slimwire_codecs::rohc;

use super::prefix::{self, Words};
use super::template::Template;
use crate::codec_set::Arrival;
use crate::{Codec, Direction, DropReason};

#[derive(Default)]
pub(crate) struct Decoder {
    /// Indexed by the CID of the inner flow.
    templates: Vec<Template>,
    /// Those of the last packet that had any.
    words: Words,
}

impl Decoder {
    /// Restores the packet to the start of `out`, and counts it. A template that has missed a change gives a wrong
    /// packet, which its digest shows. The ROHC context is then refreshed, and each IR brings the template with it.
    pub(crate) fn restore(
        &mut self,
        Arrival { now, is_late, counters }: Arrival<'_>,
        content: &[u8],
        rohc: &mut rohc::Decompressor,
        out: &mut [u8],
    ) -> Result<rohc::Restored, DropReason> {
        let mut compressed = content;
        let sent = prefix::read(&mut compressed, &mut self.words).ok_or(DropReason::MalformedTunnel)?;
        let mut restored = if is_late {
            rohc.decompress_late(now, compressed, out)
        } else {
            rohc.decompress(now, compressed, out)
        }?;
        // An IR is trusted without a digest, so it may depend on nothing that was sent earlier.
        if restored.len == 0 || restored.is_ir && sent.is_none() {
            return Err(DropReason::MalformedTunnel);
        }
        let (cid, is_sent) = (usize::from(restored.cid), sent.is_some());
        let joined =
            sent.or_else(|| self.with_words(cid)).ok_or(DropReason::NoContext).and_then(|template| {
                let packet = out.get_mut(..template.joined_len(restored.len)).ok_or(DropReason::TooBig)?;
                template.join(packet).map(|()| (template, packet.len())).ok_or(DropReason::MalformedTunnel)
            });
        if joined.is_err() && !is_late {
            rohc.request_refresh(restored.cid);
        }
        let (template, len) = joined?;
        if is_sent && !is_late {
            self.templates.resize(self.templates.len().max(cid + 1), Template::EMPTY);
            self.templates[cid] = template;
        }
        let between = content.len() - compressed.len() + restored.len;
        counters.coded(Codec::Rohc, Direction::Rx, between, content.len());
        counters.coded(Codec::Tunnel, Direction::Rx, len, between);
        restored.len = len;
        Ok(restored)
    }

    /// A CID's template with the last packet's words in it, if it has that many that change.
    fn with_words(&self, cid: usize) -> Option<Template> {
        let fits =
            |it: &&Template| it.layout.len() > 0 && it.changing.count_ones() as usize == self.words.0.len();
        let mut template = self.templates.get(cid).filter(fits)?.clone();
        for (index, word) in template.changing_indices().zip(&self.words.0) {
            template.words_mut()[index] = word.to_be_bytes();
        }
        Some(template)
    }
}
