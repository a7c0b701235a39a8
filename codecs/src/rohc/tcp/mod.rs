//! ROHC-TCP (RFC 6846), with context replication (RFC 4164).

mod chains;
mod changes;
mod co_common;
mod counters;
mod decoded;
mod encode;
mod formats;
mod guard;
mod header;
mod learn;
mod observe;
mod options;
mod packet_info;
mod plan;
mod receiver;
mod references;
mod replicate;
mod sender;
mod steady;

pub(super) use header::Header;
pub(super) use packet_info::{PacketInfo, STALL};
pub(super) use receiver::{Receiver, read_ir};
pub(super) use replicate::{Base, base_cid};
pub(super) use sender::Sender;
pub(super) use steady::plain_ip_len;

/// The profile octet with which an IR, IR-DYN or IR-CR says that the flow's CO packets leave out the TCP checksum: see
/// [`Config::omit_checksums`](super::Config::omit_checksums). The dynamic chain has no spare bit, and a standard
/// decompressor rejects this unassigned profile.
pub(super) const OMITTING_PROFILE: u8 = 0x80 | super::Profile::Tcp as u8;
