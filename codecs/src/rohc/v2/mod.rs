//! The ROHCv2 profiles (RFC 5225). They differ only in their last headers and their table of formats.

mod chains;
mod co_common;
mod csrc;
mod encode;
mod formats;
mod ip_items;
mod learn;
mod receiver;
mod reference;
mod sender;
mod transport_items;

pub use receiver::{Arrival, Receiver, read_ir};
pub use reference::{Header, Layout};
pub use sender::Sender;

const CO_COMMON: u8 = 0xfa;
const CO_REPAIR: u8 = 0xfb;
