//! Checks that packets arrived as they were sent.

mod delays;
mod ledger;
mod report;

pub use delays::{Delays, Percentiles};
pub use ledger::Ledger;
pub use report::Report;
