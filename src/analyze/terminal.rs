//! The report as text.

use std::fmt::{self, Display};

use super::layout::{Bar, Layout};
use crate::table::Table;

const BAR_WIDTH: usize = 20;
/// Sentences are wrapped to this many columns.
const TEXT_WIDTH: usize = 78;

pub(super) struct Screen<'a>(pub(super) &'a Layout);

impl Display for Screen<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Layout { title, headline, facts, how_to_apply, config, notes, sections, .. } = self.0;
        // A file's name could hold commands for the terminal.
        writeln!(f, "{}\n{headline}\n", title.replace(char::is_control, "?"))?;
        let indent = facts.iter().map(|(label, _)| label.chars().count() + 2).max().unwrap_or(0);
        for (label, text) in facts {
            writeln!(f, "{label:indent$}{}", wrap(text, indent))?;
        }
        writeln!(f, "\n{}", wrap(how_to_apply, 0))?;
        if !config.is_empty() {
            write!(f, "\n{config}")?;
        }
        write_heading(f, "The capture")?;
        notes.iter().try_for_each(|note| writeln!(f, "{}", wrap(note, 0)))?;
        for section in sections {
            let mut table = Table::new(section.headings.iter().copied().chain([""]));
            for row in &section.rows {
                table.row(row.cells.iter().cloned().chain([draw(row.bar)]));
            }
            write_heading(f, section.title)?;
            write!(f, "{}\n{table}", wrap(&section.settings, 0))?;
        }
        Ok(())
    }
}

fn write_heading(f: &mut fmt::Formatter<'_>, title: &str) -> fmt::Result {
    writeln!(f, "\n{title}\n{}", "─".repeat(title.chars().count()))
}

/// Breaks text that starts at the column `indent` into lines that all do.
fn wrap(text: &str, indent: usize) -> String {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split(' ') {
        match lines.last_mut().filter(|line| indent + line.len() + 1 + word.len() <= TEXT_WIDTH) {
            Some(line) => line.extend([" ", word]),
            None => lines.push(word.to_owned()),
        }
    }
    lines.join(&format!("\n{:indent$}", ""))
}

/// The filled part is the percentage beside it. A loss has none.
fn draw(bar: Bar) -> String {
    let share = match bar {
        Bar::Change { before, after } => 1.0 - after / before,
        Bar::Share(share) => share,
    };
    let filled = ((share * BAR_WIDTH as f64).round() as usize).min(BAR_WIDTH);
    "█".repeat(filled) + &"░".repeat(BAR_WIDTH - filled)
}
