//! Real packets on veth, in network namespaces.

mod kernel_path;
mod peers;
mod rings;

pub(crate) use kernel_path::kernel_path;
pub(crate) use peers::beside_peers;

use crate::harness::Bench;

/// Says why not, if a live suite cannot run.
fn can_run(bench: &Bench) -> bool {
    let is_root = nix::unistd::geteuid().is_root();
    if !is_root {
        println!("  left out: it needs root, for network namespaces");
    }
    is_root && bench.is_timed()
}
