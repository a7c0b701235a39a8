//! Framing 2. See `docs/trunk-format.md`.

mod bundler;
mod control;
pub(super) mod frame;
mod liveness;
mod pieces;
mod reader;
mod reorder;
pub(super) mod subframe;

pub(super) use bundler::Bundler;
pub(super) use control::Control;
pub(super) use reader::Reader;
