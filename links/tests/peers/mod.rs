//! Scripted peers of a radio link, written from the specifications and sharing no RPL or radio code with it.
//! The simulations, the live tests and the fuzzer's seeds all use them.

#![allow(dead_code, reason = "each user needs only some of them")]
#![allow(clippy::unwrap_used, clippy::panic, reason = "a peer panics at what a real one would reject")]

pub(crate) mod disk;
pub(crate) mod firmware;
pub(crate) mod mesh;
pub(crate) mod packets;
