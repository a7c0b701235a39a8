use super::fragment::Fragment;
use super::iphc::{self, Savings};
use super::mac::Frame;
use super::reader::Reader;
use super::reassembly::{Head, Reassembly};
use super::{Config, Error, MAX_DATAGRAM_LEN, mesh};
use crate::Time;
use crate::packet::Ipv6;

/// An IPv6 packet that is now whole, at the start of the caller's buffer.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Datagram {
    /// Its length.
    pub len: usize,
    /// The bytes that contexts saved on it.
    pub savings: Savings,
}

/// Turns 802.15.4 frames from any number of radios into IPv6 packets.
///
/// It holds at most 4 unfinished datagrams for each sender and 1,024 in all, each for at most a minute.
#[derive(Debug, Default)]
pub struct Decompressor {
    reassembly: Reassembly,
}

impl Decompressor {
    /// Takes a frame, and returns the packet that it holds or completes. `out` is scratch space otherwise.
    pub fn decompress(
        &mut self,
        config: &Config,
        now: Time,
        frame: &Frame,
        out: &mut [u8; MAX_DATAGRAM_LEN],
    ) -> Result<Option<Datagram>, Error> {
        let (mesh, payload) = frame.split_mesh()?;
        let (ends, mut payload) = (mesh.map_or(frame.ends, |mesh| mesh.ends), Reader(payload));
        mesh::skip_broadcast_header(&mut payload)?;
        let restore = |size, payload: &[u8], out: &mut [u8]| {
            let restored = iphc::restore(config, &ends, payload, size, out)?;
            let len = restored.headers_len + restored.payload.len();
            out.get_mut(restored.headers_len..len).ok_or(Error::TooBig)?.copy_from_slice(restored.payload);
            let unsummed = restored.checksum_elided.then_some(restored.headers_len);
            Ok((len, Head { unsummed, savings: Savings::of(payload) }))
        };
        let whole = match Fragment::read(&mut payload)? {
            None => Some(restore(None, payload.0, out)?),
            Some(fragment) => {
                let (bytes, head) = match fragment.offset {
                    0 => restore(Some(fragment.size), payload.0, out)
                        .map(|(len, head)| (&out[..len], Some(head)))?,
                    _ => (payload.0, None),
                };
                self.reassembly.add(now, ends, fragment, bytes, head)?.map(|(datagram, head)| {
                    out[..datagram.len()].copy_from_slice(datagram);
                    (datagram.len(), head)
                })
            }
        };
        let Some((len, head)) = whole else { return Ok(None) };
        Ipv6::new(&out[..len]).ok_or(Error::NotIpv6)?;
        if let Some(headers_len) = head.unsummed {
            iphc::finish_checksum(&mut out[..len], headers_len);
        }
        Ok(Some(Datagram { len, savings: head.savings }))
    }

    /// Discards the datagrams whose reassembly has timed out; at [`Time::NEVER`], all of them.
    pub fn expire(&mut self, now: Time) {
        self.reassembly.expire(now);
    }

    /// The reason for each unfinished datagram that was discarded since the last call.
    pub fn take_losses(&mut self) -> impl Iterator<Item = Error> + use<> {
        self.reassembly.take_losses()
    }
}
