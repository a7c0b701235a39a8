//! The values that are written as text. Each is checked as it is parsed, and read as people type it.

mod address;
mod name;
mod peer;
mod quantity;
mod spelling;

pub(crate) use address::{Address, Endpoint, Prefix};
pub(crate) use name::Name;
pub(crate) use peer::{Host, PublicKey};
pub use quantity::Rate;
pub(crate) use quantity::{Interval, Size};
pub(crate) use spelling::{Parse, display_as_inner, not_a, text_value};
