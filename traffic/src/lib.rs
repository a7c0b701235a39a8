//! Packets to work on: capture files, and synthetic traffic that can be checked on arrival.

#![warn(missing_docs)]

pub mod capture;
pub mod check;
pub mod repair;
pub mod synthetic;
