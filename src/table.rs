//! Aligned tables for the terminal.

use std::fmt;

/// Rows of text under their headings.
pub(crate) struct Table {
    is_right_aligned: Vec<bool>,
    rows: Vec<Vec<String>>,
}

impl Table {
    /// A heading that starts with `>` has its column aligned to the right, as numbers should be.
    pub(crate) fn new<'a>(headings: impl IntoIterator<Item = &'a str>) -> Self {
        let (is_right_aligned, headings) = headings
            .into_iter()
            .map(|heading| (heading.starts_with('>'), heading.trim_start_matches('>').to_owned()))
            .unzip();
        Self { is_right_aligned, rows: vec![headings] }
    }

    /// Adds a row, which may have fewer cells than there are columns.
    pub(crate) fn row(&mut self, cells: impl IntoIterator<Item = impl Into<String>>) {
        self.rows.push(cells.into_iter().map(Into::into).collect());
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |column| {
            self.rows.iter().filter_map(|row| row.get(column)).map(|cell: &String| cell.chars().count()).max()
        };
        let widths: Vec<_> =
            (0..self.is_right_aligned.len()).map(|column| width(column).unwrap_or(0)).collect();
        for row in &self.rows {
            let cells =
                row.iter().zip(&widths).zip(&self.is_right_aligned).map(|((cell, &width), &is_right)| {
                    if is_right { format!("{cell:>width$}") } else { format!("{cell:width$}") }
                });
            writeln!(f, "{}", cells.collect::<Vec<_>>().join("  ").trim_end())?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn aligns_text_to_the_left_and_numbers_to_the_right() {
        let mut table = Table::new(["link", ">delay", "state"]);
        table.row(["café au lait", "5 µs", "up"]);
        table.row(["b", "1,200 µs"]);
        assert_eq!(
            table.to_string(),
            "link             delay  state\ncafé au lait      5 µs  up\nb             1,200 µs\n"
        );
    }
}
