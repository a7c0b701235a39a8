//! The control plane of a large hub. Its figures are wall-clock times, as an operator waits them.

mod contexts;
mod links;

use anyhow::Result;

use crate::harness::Bench;

pub(crate) fn hub(bench: &mut Bench) -> Result<()> {
    if bench.counts_instructions() {
        println!("  left out: it is timed, not counted");
        return Ok(());
    }
    links::measure(bench)?;
    contexts::measure(bench)
}
