//! The verbs that `slimwire links` and `slimwire profiles` share.

use std::collections::HashMap;

use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use slimwire_control::view::Table;
use slimwire_control::{Client, ClientError, Setting};

use super::cells::one_line;
use super::daemon::Daemon;
use super::output::Output;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    verb: Option<Verb>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    daemon: Daemon,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// List them all. This is the default.
    List,
    /// Show the settings and the state of one.
    Show { name: String },
    /// Create one, from the keys of its TOML table.
    Add {
        name: String,
        /// Such as type=trunk peer=198.51.100.2 prefixes=192.0.2.0/25,2001:db8::/48
        #[arg(value_name = "KEY=VALUE")]
        settings: Vec<Setting>,
    },
    /// Change some settings of one, and keep the others.
    Set {
        name: String,
        /// Such as a link's rate=2Mbit or a profile's hold=5ms. With no value, a key returns to its default.
        #[arg(value_name = "KEY=VALUE", required = true)]
        settings: Vec<Setting>,
    },
    /// Delete one.
    Delete { name: String },
}

/// Gets a route below that of one link or profile.
pub(super) type Below<'a> = &'a dyn Fn(&str) -> Result<Value, ClientError>;

/// Runs a verb on the links or the profiles, whose status is an `S`.
pub(super) fn run<S: DeserializeOwned>(
    args: &Args,
    noun: &str,
    list: fn(Vec<Table<S>>) -> String,
    details: fn(&S, Below<'_>) -> String,
) -> anyhow::Result<()> {
    let (client, output, plural) = (args.daemon.client()?, &args.output, format!("{noun}s"));
    let path = |name| format!("{plural}/{}", Client::escape(name));
    let (reply, past, name) = match args.verb.as_ref().unwrap_or(&Verb::List) {
        Verb::List => {
            let render = |mut all: HashMap<String, Vec<Table<S>>>| match all.remove(&plural) {
                Some(all) if !all.is_empty() => list(all),
                _ => format!("no {plural}; create one with `slimwire {plural} add`\n"),
            };
            return output.show(|| client.send("GET", &plural, None), render);
        }
        Verb::Show { name } => {
            let below = |route: &str| client.send("GET", &format!("{}/{route}", path(name)), None);
            let render =
                |one: Table<S>| format!("{}\n{}", settings_table(noun, &one), details(&one.status, &below));
            return output.show(|| client.send("GET", &path(name), None), render);
        }
        Verb::Add { name, settings } => (client.create(&path(name), &fields(settings)), "created", name),
        Verb::Set { name, settings } => {
            (client.send("PATCH", &path(name), Some(&fields(settings))), "changed", name)
        }
        Verb::Delete { name } => (client.send("DELETE", &path(name), None), "deleted", name),
    };
    output.done(&reply?, &format!("{past} {noun} {name}"))
}

fn fields(settings: &[Setting]) -> Value {
    settings.iter().map(|setting| (setting.key.clone(), setting.value.clone())).collect::<Map<_, _>>().into()
}

fn settings_table<S>(noun: &str, one: &Table<S>) -> String {
    let width = one.settings.keys().map(String::len).max().unwrap_or_default().max(noun.len());
    let lines = one.settings.iter().map(|(key, value)| format!("{key:width$}  {}\n", plain(value)));
    format!("{noun:width$}  {}\n{}", one.name, lines.collect::<String>())
}

/// A setting without the punctuation of JSON.
fn plain(value: &Value) -> String {
    match value {
        Value::Null => "-".to_owned(),
        Value::String(text) => one_line(text),
        Value::Array(items) if items.is_empty() => "none".to_owned(),
        Value::Array(items) => items.iter().map(plain).collect::<Vec<_>>().join(","),
        Value::Object(fields) => {
            fields.iter().map(|(key, value)| format!("{key}={}", plain(value))).collect::<Vec<_>>().join(",")
        }
        other => other.to_string(),
    }
}

/// One setting of a table, as a cell.
pub(super) fn setting<S>(table: &Table<S>, key: &str) -> String {
    plain(table.settings.get(key).unwrap_or(&Value::Null))
}
