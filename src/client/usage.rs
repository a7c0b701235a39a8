//! `slimwire usage`

use std::io::{self, Write};

use slimwire_control::Client;
use slimwire_control::view::usage::{LinkUsage, Statement, Volumes};

use super::cells::one_line;
use super::daemon::Daemon;
use super::output::{Output, parse};
use crate::table::Table;
use crate::units;

const CSV_HEADER: &str = "link,description,period,tx_packets,tx_plain_bytes,tx_wire_bytes,rx_packets,rx_plain_bytes,rx_wire_bytes\r\n";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Show this link by month, even if it has been deleted. By default, show every link for one month.
    link: Option<String>,
    /// Show the link by day instead.
    #[arg(long, requires = "link")]
    days: bool,
    /// Only this month, such as 2026-12. Without a link, the default is the present month.
    #[arg(long, value_parser = parse_month)]
    month: Option<String>,
    /// Print CSV with exact counts, for a spreadsheet.
    #[arg(long, conflicts_with_all = ["json", "watch"])]
    csv: bool,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    daemon: Daemon,
}

struct Row {
    link: String,
    description: String,
    period: String,
    volumes: Volumes,
}

#[derive(serde::Deserialize)]
#[serde(untagged)]
enum Answer {
    Link(LinkUsage),
    Month(Statement),
}

pub(crate) fn usage(args: &Args) -> anyhow::Result<()> {
    let client = args.daemon.client()?;
    let fetch = || match (&args.link, &args.month) {
        (None, None) => client.send("GET", "usage", None),
        (None, Some(month)) => client.send("GET", &format!("usage?month={month}"), None),
        (Some(link), month) => {
            let mut usage = client.send("GET", &format!("links/{}/usage", Client::escape(link)), None)?;
            for (list, key) in [("months", "month"), ("days", "day")] {
                if let Some((periods, month)) =
                    usage.get_mut(list).and_then(|it| it.as_array_mut()).zip(month.as_ref())
                {
                    periods.retain(|period| {
                        period[key].as_str().is_some_and(|period| period.starts_with(month))
                    });
                }
            }
            Ok(usage)
        }
    };
    if args.csv {
        return Ok(io::stdout().write_all(csv(args.rows(parse(fetch()?)?)).as_bytes())?);
    }
    args.output.show(fetch, |answer| table(args.rows(answer)))
}

fn parse_month(text: &str) -> Result<String, &'static str> {
    let is_month =
        text.len() == "2026-12".len() && humantime::parse_rfc3339(&format!("{text}-01T00:00:00Z")).is_ok();
    is_month.then(|| text.to_owned()).ok_or("write a year and a month, such as 2026-12")
}

impl Args {
    fn rows(&self, answer: Answer) -> Vec<Row> {
        let link = self.link.clone().unwrap_or_default();
        let row = |period, volumes| Row { link: link.clone(), description: String::new(), period, volumes };
        match answer {
            Answer::Link(usage) if self.days => {
                usage.days.into_iter().map(|it| row(it.day, it.volumes)).collect()
            }
            Answer::Link(usage) => usage.months.into_iter().map(|it| row(it.month, it.volumes)).collect(),
            Answer::Month(Statement { month, links }) => Vec::from_iter(links.into_iter().map(|line| Row {
                link: line.name,
                description: line.description.unwrap_or_default(),
                ..row(month.clone(), line.volumes)
            })),
        }
    }
}

fn table(rows: Vec<Row>) -> String {
    if rows.is_empty() {
        return "no usage has been recorded for this period\n".to_owned();
    }
    let mut table = Table::new([
        "link",
        "period (UTC)",
        ">packets",
        ">plain sent",
        ">on the wire",
        ">plain received",
        ">on the wire",
        "",
    ]);
    for Row { link, description, period, volumes: Volumes { tx, rx } } in rows {
        let bytes = [tx.plain_bytes, tx.wire_bytes, rx.plain_bytes, rx.wire_bytes].map(units::bytes);
        let cells = [link, period, units::count(tx.packets + rx.packets)].into_iter().chain(bytes);
        table.row(cells.chain([one_line(&description)]));
    }
    table.to_string()
}

/// RFC 4180
fn csv(rows: Vec<Row>) -> String {
    let lines = rows.into_iter().map(|row| {
        let counts = row.volumes.to_array().map(|count| count.to_string()).join(",");
        format!("{},{},{},{counts}\r\n", csv_text(&row.link), csv_text(&row.description), row.period)
    });
    std::iter::once(CSV_HEADER.to_owned()).chain(lines).collect()
}

/// Quotes text. An apostrophe goes first if a spreadsheet would take it for a formula, number, date or truth value.
fn csv_text(text: &str) -> String {
    const MONTHS: &str =
        "january february march april may june july august september october november december";
    let lower = text.to_lowercase();
    let (word, rest) = lower.split_at(lower.find(|c: char| !c.is_alphabetic()).unwrap_or(lower.len()));
    let is_month = word.len() >= 3 && MONTHS.split(' ').any(|month| month.starts_with(word));
    let is_date = is_month && !rest.is_empty() && !rest.contains(char::is_alphabetic);
    let needs_mark =
        !text.is_empty() && (word.is_empty() || is_date || matches!(lower.as_str(), "true" | "false"));
    format!("\"{}{}\"", if needs_mark { "'" } else { "" }, text.replace('"', "\"\""))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_text_in_a_spreadsheet() {
        for risky in
            ["=1+1", "+47 555", "-x", "@SUM(A1)", "\t=1", "007", "1e5", "2026-12", "MARCH1", "sept-2", "TRUE"]
        {
            assert_eq!(csv_text(risky), format!("\"'{risky}\""));
        }
        for safe in ["", "branch-7", "Ålesund", "marina-2", "may"] {
            assert_eq!(csv_text(safe), format!("\"{safe}\""));
        }
        assert_eq!(csv_text("a, \"b\""), "\"a, \"\"b\"\"\"");
    }
}
