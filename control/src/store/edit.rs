//! Changes one table of a TOML document, and keeps the operator's comments, order and spelling.

use serde_json::Value;
use toml_edit::{DocumentMut, Item, RawString, Table};

use super::Edit;
use crate::config::{Fields, plain};

/// Keys that a new table starts with. The others follow in the order of the alphabet.
const LEADING_KEYS: [&str; 5] = ["type", "peer", "device", "gateways", "prefixes"];

pub(crate) fn apply(document: &mut DocumentMut, edit: &Edit<'_>) {
    let section = document.entry(edit.section.key()).or_insert_with(|| {
        let mut unheaded = Table::new();
        unheaded.set_implicit(true);
        Item::Table(unheaded)
    });
    let Some(section) = section.as_table_like_mut() else { return };
    let name = edit.name.as_str();
    match edit.fields {
        Some(fields) => {
            if !section.contains_key(name) {
                section.insert(name, toml_edit::table());
            }
            if let Some(table) = section.get_mut(name) {
                update(table, fields);
            }
        }
        None => {
            if let Some(Item::Table(removed)) = section.remove(name) {
                keep_loose_comments(document, &removed);
            }
        }
    }
}

fn update(table: &mut Item, fields: &Fields) {
    // A table that only its keys imply would vanish with the last of them.
    if let Some(table) = table.as_table_mut().filter(|_| fields.is_empty()) {
        table.set_implicit(false);
    }
    let Some(table) = table.as_table_like_mut() else { return };
    table.set_dotted(table.is_dotted() && !fields.is_empty());
    let stale: Vec<_> =
        table.iter().map(|(key, _)| key.to_owned()).filter(|key| !fields.contains_key(key)).collect();
    for key in stale {
        table.remove(&key);
    }
    let mut fields: Vec<_> = fields.iter().collect();
    fields
        .sort_by_key(|(key, _)| LEADING_KEYS.iter().position(|leading| leading == key).unwrap_or(usize::MAX));
    for (key, value) in fields {
        match table.get_mut(key) {
            Some(item) => replace(item, value),
            None => drop(table.insert(key, toml_edit::value(toml(value)))),
        }
    }
}

fn replace(item: &mut Item, value: &Value) {
    if plain(item) == *value {
        return;
    }
    if let Some(fields) = value.as_object().filter(|_| item.is_table_like()) {
        return update(item, fields);
    }
    if let (Some(list), Some(wanted)) = (item.as_array_mut(), value.as_array()) {
        return update_list(list, wanted);
    }
    let mut new = toml(value);
    if let Some(old) = item.as_value() {
        *new.decor_mut() = old.decor().clone();
    }
    *item = Item::Value(new);
}

/// Rewrites a list. In one of several lines, the comment that ends a line stays with that line's item.
fn update_list(list: &mut toml_edit::Array, wanted: &[Value]) {
    let mut gaps: Vec<String> = list.iter().map(|item| raw(item.decor().prefix()).to_owned()).collect();
    let last_suffix = list.iter().last().map_or("", |item| raw(item.decor().suffix()));
    gaps.push([last_suffix, raw(Some(list.trailing()))].concat());
    let old: Vec<_> = list.iter().map(|item| plain(&Item::Value(item.clone()))).collect();
    list.clear();
    if !gaps.iter().any(|gap| gap.contains('\n')) {
        return list.extend(wanted.iter().map(toml));
    }
    // Each gap is the end of one line, then whole lines and the indent of the next item.
    let gaps: Vec<_> = gaps.iter().map(|gap| gap.split_once('\n').unwrap_or(("", "    "))).collect();
    let indent = gaps[0].1.rsplit('\n').next().unwrap_or_default();
    let mut line_end = gaps[0].0;
    for value in wanted {
        let place = old.iter().position(|item| item == value);
        let above = place.map_or(indent, |place| gaps[place].1);
        list.push_formatted(toml(value).decorated(format!("{line_end}\n{above}"), ""));
        line_end = place.map_or("", |place| gaps[place + 1].0);
    }
    list.set_trailing_comma(true);
    list.set_trailing(format!("{line_end}\n{}", gaps[old.len()].1));
}

/// A comment that a blank line separates from a table's header is not about that table, so it stays when the table goes.
fn keep_loose_comments(document: &mut DocumentMut, removed: &Table) {
    let Some((loose, _)) = raw(removed.decor().prefix()).rsplit_once("\n\n") else { return };
    document.set_trailing(format!("{loose}\n{}", raw(Some(document.trailing()))));
}

fn raw(layout: Option<&RawString>) -> &str {
    layout.and_then(RawString::as_str).unwrap_or_default()
}

/// The TOML for a value of a valid table, which holds no null and no number but whole ones.
fn toml(value: &Value) -> toml_edit::Value {
    match value {
        Value::String(text) => text.into(),
        Value::Array(items) => items.iter().map(toml).collect(),
        Value::Object(fields) => fields
            .iter()
            .filter(|(_, value)| !value.is_null())
            .map(|(key, value)| (key, toml(value)))
            .collect(),
        Value::Bool(flag) => (*flag).into(),
        Value::Number(number) if number.is_f64() => number.as_f64().unwrap_or_default().into(),
        Value::Number(_) | Value::Null => value.as_i64().unwrap_or_default().into(),
    }
}
