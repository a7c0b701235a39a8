use std::str::FromStr;

use serde_json::Value;

use crate::config::plain;

/// The keys whose values are lists, which may be written with bare commas.
const LISTS: [&str; 3] = ["prefixes", "gateways", "rohc"];

/// A `KEY=VALUE` of the command line. The value is TOML, but text needs no quotes. An empty one is null.
#[derive(Clone, Debug, PartialEq)]
pub struct Setting {
    pub key: String,
    pub value: Value,
}

impl FromStr for Setting {
    type Err = &'static str;

    fn from_str(setting: &str) -> Result<Self, Self::Err> {
        let (key, text) = setting.split_once('=').ok_or("write KEY=VALUE, with no space around the =")?;
        let value = match text.parse::<toml_edit::Value>().map(|value| plain(&value.into())) {
            _ if text.is_empty() => Value::Null,
            Ok(value) if value.is_array() || !LISTS.contains(&key) => value,
            _ if LISTS.contains(&key) => text.split(',').map(|item| item.trim_matches([' ', '"'])).collect(),
            _ => text.into(),
        };
        Ok(Self { key: key.to_owned(), value })
    }
}
