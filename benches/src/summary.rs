//! The table with which a run ends: each figure that has a target, in one place.

use std::env;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Result;

/// Names the file that collects the rows, so that a run under valgrind can add its own.
pub(crate) const VARIABLE: &str = "SLIMWIRE_BENCH_ROWS";

#[derive(Default)]
pub(crate) struct Summary(Option<PathBuf>);

impl Summary {
    /// The summary of the run that started this one, if there is one.
    pub(crate) fn inherited() -> Self {
        Self(env::var_os(VARIABLE).map(PathBuf::from))
    }

    pub(crate) fn in_file(path: &Path) -> Self {
        Self(Some(path.into()))
    }

    pub(crate) fn add(&self, row: [&str; 4]) {
        let append = |path| writeln!(File::options().append(true).open(path)?, "| {} |", row.join(" | "));
        if let Some(Err(error)) = self.0.as_ref().map(append) {
            println!("  this row is missing from the last table: {error}");
        }
    }

    /// Prints it as Markdown.
    pub(crate) fn print(&self) -> Result<()> {
        let Some(path) = &self.0 else { return Ok(()) };
        print!("\n| Work | Result | Target | |\n| --- | --- | --- | --- |\n{}", fs::read_to_string(path)?);
        Ok(())
    }
}
