//! Compresses the headers that ROHC does not know: a tunnel's, TURN's, and RTP's extensions. See `docs/tunnels.md`.
//!
//! They are taken out of the packet, and ROHC compresses what remains. They are then kept as a *template* under the
//! same CID, and each packet carries only those 16-bit words of the template that keep changing. The result is a ROHC
//! packet with a prefix, so digests, DEFLATE and the history treat it like any other.

mod decoder;
mod encoder;
mod inferred;
mod prefix;
mod template;
#[cfg(test)]
mod tests;

pub(crate) use decoder::Decoder;
pub(crate) use encoder::Encoder;
pub(crate) use prefix::has_prefix;
pub use template::compressible_by;
