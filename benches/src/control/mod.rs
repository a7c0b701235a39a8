//! The control plane of a large hub. Its times are by the wall clock, as an operator waits them.

mod contexts;
mod links;
mod sites;

use anyhow::Result;

use crate::harness::Bench;
pub(crate) use links::serve;

pub(crate) fn hub(bench: &mut Bench) -> Result<()> {
    if bench.is_timed() { links::measure(bench) } else { Ok(()) }
}

pub(crate) fn listing(bench: &mut Bench) -> Result<()> {
    if bench.is_timed() { contexts::measure(bench) } else { Ok(()) }
}
