//! The report as text.

use std::fmt::{self, Display};

use super::layout::{Bar, Layout};
use crate::table::Table;

const BAR_WIDTH: usize = 20;

pub(super) struct Screen<'a>(pub(super) &'a Layout);

impl Display for Screen<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Layout { title, headline, notes, sections, advice, profile } = self.0;
        // A file's name could hold commands for the terminal.
        writeln!(f, "{}\n{headline}\n{}", title.replace(char::is_control, "?"), notes.join("\n"))?;
        for section in sections {
            let mut table = Table::new(section.headings.iter().copied().chain([""]));
            for row in &section.rows {
                table.row(row.cells.iter().cloned().chain([draw(row.bar)]));
            }
            write!(f, "\n{}\n{}\n{table}", section.title, "─".repeat(section.title.chars().count()))?;
        }
        write!(f, "\n{advice}\n\n{profile}")
    }
}

/// The filled part is the percentage beside it. A loss has none.
fn draw(bar: Bar) -> String {
    let share = match bar {
        Bar::None => return String::new(),
        Bar::Change { before, after } => 1.0 - after / before,
        Bar::Share(share) => share,
    };
    let filled = ((share * BAR_WIDTH as f64).round() as usize).min(BAR_WIDTH);
    "█".repeat(filled) + &"░".repeat(BAR_WIDTH - filled)
}
