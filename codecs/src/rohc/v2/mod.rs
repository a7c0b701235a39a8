//! The ROHCv2 profiles (RFC 5225). They differ only in their last headers and their table of formats.

mod chains;
mod co_common;
mod csrc;
mod encode;
mod formats;
mod guard;
mod ip_items;
mod learn;
mod receiver;
mod reference;
mod reorder;
mod sender;
mod steady;
mod transport_items;

pub use receiver::{Arrival, Policy, Receiver, read_ir};
pub use reference::{Header, Layout};
pub use sender::Sender;
pub(super) use steady::for_shape;
pub use steady::{Outline, Shape};

const CO_COMMON: u8 = 0xfa;
const CO_REPAIR: u8 = 0xfb;
