//! What release 2ed0c7b promised, as recorded in `tests/data/release`. A later release may add to it, never take away.

mod commands;
mod openapi;
mod stored;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

fn recorded(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data/release").join(name)
}

fn recorded_text(name: &str) -> String {
    std::fs::read_to_string(recorded(name)).unwrap()
}

#[track_caller]
fn assert_none_removed(released: &BTreeSet<String>, current: &BTreeSet<String>) {
    assert!(!released.is_empty());
    let removed: Vec<_> = released.difference(current).collect();
    assert!(removed.is_empty(), "the release had these, and users rely on them: {removed:#?}");
}
