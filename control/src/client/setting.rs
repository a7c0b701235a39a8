use std::str::FromStr;

use serde_json::Value;

use crate::config::plain;

/// The keys whose values are lists, which may be written with bare commas.
const LISTS: [&str; 4] = ["prefixes", "gateways", "rohc", "tunnels"];
/// The keys whose text may look like a number, as in `mac=0x0001` or `hold=0`.
const TEXTS: [&str; 8] =
    ["interface", "profile", "user", "group", "description", "mac", "hold", "context_delay"];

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
            Ok(value) if TEXTS.contains(&key) && !value.is_string() => text.into(),
            Ok(value) if value.is_array() || !LISTS.contains(&key) => value,
            _ if LISTS.contains(&key) => text.split(',').map(|item| item.trim_matches([' ', '"'])).collect(),
            _ => text.into(),
        };
        Ok(Self { key: key.to_owned(), value })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn text_that_looks_like_a_number_stays_text() {
        let value = |setting: &str| setting.parse::<Setting>().unwrap().value;
        assert_eq!(value("mac=0x0001"), json!("0x0001"));
        assert_eq!(value("profile=2024"), json!("2024"));
        assert_eq!(value("profile=\"2024\""), json!("2024"));
        assert_eq!(value("pan=0x0001"), json!(1));
    }
}
