//! Framing 1: PPPMux in L2TP, for older peers. See `docs/trunk-framing-1.md`.

mod bundler;
pub(super) mod frame;
mod reader;
pub(super) mod sequence;

pub(super) use bundler::Bundler;
pub(super) use reader::Reader;
