//! `slimwire contexts`

use std::net::IpAddr;

use serde::Deserialize;
use serde_json::{Value, json};
use slimwire_control::view::Context;
use slimwire_control::{Client, ClientError};

use super::cells::age;
use super::daemon::Daemon;
use super::output::Output;
use crate::table::Table;
use crate::units;

const MAX_PAGE: usize = 10_000;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    verb: Option<Verb>,
    /// The link whose contexts to list. By default, every link's.
    link: Option<String>,
    #[command(flatten)]
    filter: Filter,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    daemon: Daemon,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Forget one context. Its flow builds a new one.
    Delete {
        link: String,
        /// As the list shows it, such as rohc-tx-0-17
        id: String,
    },
    /// Forget all the contexts of a link.
    Flush { link: String },
    /// Set a prefix context of a radio link.
    Set {
        link: String,
        /// From 0 to 15
        id: u8,
        /// Such as 2001:db8:7::/64
        prefix: String,
    },
}

#[derive(clap::Args)]
struct Filter {
    /// Only flows from or to this address.
    #[arg(long)]
    address: Option<IpAddr>,
    /// Only flows from or to this port.
    #[arg(long)]
    port: Option<u16>,
    /// Only this codec.
    #[arg(long, value_parser = ["rohc", "vj", "ipcomp", "lowpan"], ignore_case = true)]
    codec: Option<String>,
    /// Only those of compressors (tx), or of decompressors (rx).
    #[arg(long, value_parser = ["tx", "rx"], ignore_case = true)]
    direction: Option<String>,
    /// Only this method, such as rtp.
    #[arg(long)]
    method: Option<String>,
    /// Only this state.
    #[arg(long)]
    state: Option<String>,
    /// Those with the most packets first.
    #[arg(long)]
    busiest: bool,
    /// The most to list.
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    limit: u32,
}

impl Filter {
    fn query(&self) -> String {
        let parameters = [
            ("address", self.address.map(|it| it.to_string())),
            ("port", self.port.map(|it| it.to_string())),
            ("codec", self.codec.clone()),
            ("direction", self.direction.clone()),
            ("method", self.method.clone()),
            ("state", self.state.clone()),
            ("order", self.busiest.then(|| "busiest".to_owned())),
        ];
        Client::query(parameters)
    }
}

#[derive(Deserialize)]
struct Listing {
    contexts: Vec<Listed>,
    more: bool,
}

#[derive(Deserialize)]
struct Listed {
    link: String,
    #[serde(flatten)]
    context: Context,
}

pub(crate) fn contexts(args: &Args) -> anyhow::Result<()> {
    let client = args.daemon.client()?;
    let one = |link, id: &str| format!("{}/{}", path(link), Client::escape(id));
    let (reply, words) = match &args.verb {
        None => return args.output.show(|| gather(&client, args.link.as_deref(), &args.filter), render),
        Some(Verb::Delete { link, id }) => {
            (client.send("DELETE", &one(link, id), None), format!("deleted context {id}"))
        }
        Some(Verb::Flush { link }) => {
            (client.send("DELETE", &path(link), None), format!("flushed link {link}"))
        }
        Some(Verb::Set { link, id, prefix }) => {
            let reply = client.send("PUT", &one(link, &id.to_string()), Some(&json!({ "prefix": prefix })));
            (reply, format!("set context {id} to {prefix}"))
        }
    };
    args.output.done(&reply?, &words)
}

fn path(link: &str) -> String {
    format!("links/{}/contexts", Client::escape(link))
}

/// The JSON of a [`Listing`], from as many links and pages as it takes.
fn gather(client: &Client, link: Option<&str>, filter: &Filter) -> Result<Value, ClientError> {
    let links = match link {
        Some(link) => vec![link.to_owned()],
        None => links_with_contexts(client)?,
    };
    let limit = filter.limit as usize;
    let mut found = Vec::new();
    for link in links {
        let mut from = Some(String::new());
        while let Some(start) = from.filter(|_| filter.busiest || found.len() <= limit) {
            let query = format!("limit={}{start}&{}", MAX_PAGE.min(limit + 1), filter.query());
            let mut page = client.send("GET", &format!("{}?{query}", path(&link)), None)?;
            from = page["next"].as_str().map(|next| format!("&from={}", Client::escape(next)));
            for context in
                page["contexts"].as_array_mut().into_iter().flatten().filter_map(Value::as_object_mut)
            {
                context.insert("link".to_owned(), link.as_str().into());
                found.push(std::mem::take(context));
            }
        }
        if filter.busiest {
            found.sort_by_key(|context| std::cmp::Reverse(context.get("packets").and_then(Value::as_u64)));
            found.truncate(limit + 1);
        }
    }
    let more = found.len() > limit;
    found.truncate(limit);
    Ok(json!({ "contexts": found, "more": more }))
}

fn links_with_contexts(client: &Client) -> Result<Vec<String>, ClientError> {
    let all = client.send("GET", "links", None)?;
    let has_contexts =
        |link: &&Value| link["status"]["contexts"].as_object().is_some_and(|it| !it.is_empty());
    let holders = all["links"].as_array().into_iter().flatten().filter(has_contexts);
    Ok(holders.filter_map(|link| link["name"].as_str().map(str::to_owned)).collect())
}

fn render(listing: Listing) -> String {
    if listing.contexts.is_empty() {
        return "no contexts; a flow without one crosses plain, or is not routed to the link\n".to_owned();
    }
    let mut table =
        Table::new(["link", "id", "method", "state", "flow", ">packets", ">saved", ">age", ">idle"]);
    for Listed { link, context } in listing.contexts {
        let sign = if context.bytes_saved < 0 { "-" } else { "" };
        table.row([
            link,
            context.id,
            context.method,
            context.state,
            context.flow.or(context.prefix).unwrap_or_else(|| "-".to_owned()),
            units::count(context.packets),
            format!("{sign}{}", units::bytes(context.bytes_saved.unsigned_abs())),
            age(context.age_seconds),
            age(context.idle_seconds),
        ]);
    }
    format!("{table}{}", if listing.more { "there are more; raise --limit, or filter them\n" } else { "" })
}
