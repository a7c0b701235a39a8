//! The report as one page, which loads nothing and runs nothing.

use std::fmt::{self, Display, Formatter};

use super::layout::{Bar, Layout, Section};

pub(super) struct Page<'a>(pub(super) &'a Layout);

impl Display for Page<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Layout { title, headline, pays, facts, how_to_apply, config, notes, sections } = self.0;
        let (title, style) = (Text(title), include_str!("report.css"));
        writeln!(f, r#"<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">"#)?;
        writeln!(f, r#"<meta name="viewport" content="width=device-width, initial-scale=1">"#)?;
        writeln!(
            f,
            r#"<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"#
        )?;
        writeln!(f, "<title>slimwire forecast: {title}</title><style>\n{style}</style></head><body>")?;
        let class = if *pays { "pays" } else { "does-not-pay" };
        writeln!(f, r#"<p class="name">slimwire forecast: {title}</p>"#)?;
        writeln!(f, r#"<section class="{class}"><h1>{}</h1><dl>"#, Text(headline))?;
        facts
            .iter()
            .try_for_each(|(label, text)| writeln!(f, "<dt>{}</dt><dd>{}</dd>", Text(label), Text(text)))?;
        writeln!(f, "</dl><p>{}</p>", Text(how_to_apply))?;
        if !config.is_empty() {
            writeln!(f, "<pre>{}</pre>", Text(config))?;
        }
        writeln!(f, "</section><section><h2>The capture</h2>")?;
        notes.iter().try_for_each(|note| writeln!(f, "<p>{}</p>", Text(note)))?;
        writeln!(
            f,
            r#"</section><p class="key"><i class="before"></i>before <i class="after"></i>after <i class="grown"></i>after, if larger</p>"#
        )?;
        sections.iter().try_for_each(|section| write_section(f, section))?;
        writeln!(f, "</body></html>")
    }
}

fn write_section(f: &mut Formatter<'_>, section: &Section) -> fmt::Result {
    let class = |heading: &str| if heading.starts_with('>') { r#" class="number""# } else { "" };
    write!(
        f,
        "<section><h2>{}</h2><p>{}</p><table><thead><tr>",
        Text(section.title),
        Text(&section.settings)
    )?;
    for heading in &section.headings {
        write!(f, "<th{}>{}</th>", class(heading), Text(heading.trim_start_matches('>')))?;
    }
    writeln!(f, "<td></td></tr></thead><tbody>")?;
    let longest = section.rows.iter().map(|row| extent(row.bar)).fold(f64::MIN_POSITIVE, f64::max);
    for row in &section.rows {
        write!(f, "<tr>")?;
        for (cell, heading) in row.cells.iter().zip(&section.headings) {
            write!(f, "<td{}>{}</td>", class(heading), Text(cell))?;
        }
        write!(f, r#"<td class="chart">"#)?;
        write_bar(f, row.bar, longest)?;
        writeln!(f, "</td></tr>")?;
    }
    writeln!(f, "</tbody></table></section>")
}

fn extent(bar: Bar) -> f64 {
    match bar {
        Bar::Change { before, after } => before.max(after),
        Bar::Share(_) => 1.0,
    }
}

/// All the bars of a section are to one scale.
fn write_bar(f: &mut Formatter<'_>, bar: Bar, longest: f64) -> fmt::Result {
    let parts: &[_] = match bar {
        Bar::Change { before, after } => {
            &[("before", 0, 8, before), (if after > before { "grown" } else { "after" }, 10, 8, after)]
        }
        Bar::Share(share) => &[("after", 3, 12, share)],
    };
    write!(f, r#"<svg width="100%" height="18" aria-hidden="true">"#)?;
    for (class, y, height, amount) in parts {
        let width = 100.0 * amount / longest;
        write!(f, r#"<rect class="{class}" y="{y}" height="{height}" width="{width:.2}%" rx="2"/>"#)?;
    }
    write!(f, "</svg>")
}

/// Text, escaped for HTML.
struct Text<'a>(&'a str);

impl Display for Text<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|character| match character {
            '<' => f.write_str("&lt;"),
            '>' => f.write_str("&gt;"),
            '&' => f.write_str("&amp;"),
            '"' => f.write_str("&quot;"),
            _ => character.fmt(f),
        })
    }
}
