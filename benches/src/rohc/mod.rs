//! ROHC beside librohc.

mod calls;
mod ends;
#[cfg(test)]
mod interop;
mod librohc;
mod loss;
mod path;
mod scale;
mod speed;
mod tape;
pub mod tcp;
#[cfg(test)]
mod tcp_interop;

pub use loss::loss;
pub use scale::scale;
pub use speed::speed;

use crate::harness::peer_path;

fn open_librohc() -> anyhow::Result<Option<librohc::Library>> {
    peer_path(librohc::VARIABLE, "librohc.so").map(|path| librohc::Library::open(&path)).transpose()
}
