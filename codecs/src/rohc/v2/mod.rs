//! The ROHCv2 profiles (RFC 5225). They differ only in their last headers and their table of formats.

mod arrival;
mod chains;
mod changes;
mod co_common;
mod csrc;
mod decoded;
mod encode;
mod formats;
mod full_window;
mod guard;
mod ip_items;
mod learn;
mod packed_window;
mod plan;
mod receiver;
mod reference;
mod reorder;
mod repair;
mod sender;
mod steady;
mod transport_items;

pub(super) use arrival::{Arrival, Policy};
pub(super) use decoded::Reading;
pub(super) use receiver::{Receiver, read_ir};
pub(super) use reference::{Header, Layout};
pub(super) use sender::{PacketInfo, Sender};
pub(super) use steady::{Shape, ShapeKind, WordSum, copy_payload};
pub(super) use steady::{for_shape, require};

const CO_COMMON: u8 = 0xfa;
const CO_REPAIR: u8 = 0xfb;
