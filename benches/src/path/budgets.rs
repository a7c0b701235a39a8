//! The most instructions that a packet may cost. `make budgets` fails if a line rises above its budget.
//!
//! Each budget is 2 to 4% above the count that a release build for x86-64 had when it was recorded. Lower it
//! when the code gets faster.

use anyhow::{Context, Result, ensure};

use crate::harness::Bench;

const BUDGETS: &[(&str, u32)] = &[
    ("into a trunk, 1,000 calls", 578),
    ("out of a trunk, 1,000 calls", 447),
    ("into a trunk, EF calls, with a rate", 585),
    ("out of a trunk, EF calls, with a rate", 448),
    ("into a trunk, between two gateways", 575),
    ("out of a trunk, between two gateways", 447),
    ("into a trunk, framing 1", 915),
    ("out of a trunk, framing 1", 600),
];

/// Prints each count beside its budget, and fails if any is above it.
pub(super) fn enforce(bench: &Bench, counts: &[(String, f64)]) -> Result<()> {
    let mut over = Vec::new();
    for (work, count) in counts {
        let figure = format!("{count:.1} instructions");
        if cfg!(debug_assertions) || !cfg!(target_arch = "x86_64") {
            bench.report(work, format!("{figure}; not judged: budgets are for release builds on x86-64"));
            continue;
        }
        let (_, budget) = BUDGETS
            .iter()
            .find(|(name, _)| name == work)
            .with_context(|| format!("`{work}` has no budget"))?;
        let is_met = *count <= f64::from(*budget);
        bench.report(work, format!("{figure}; budget {budget}"));
        over.extend((!is_met).then_some(work.as_str()));
    }
    ensure!(
        over.is_empty(),
        "over budget: {}. Find the new cost with callgrind, or raise the budget in {} and say why",
        over.join("; "),
        file!()
    );
    Ok(())
}
