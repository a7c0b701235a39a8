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

/// A comment that a blank line parts from a table's header is not about that table, so it outlives it.
fn keep_loose_comments(document: &mut DocumentMut, removed: &Table) {
    let Some((loose, _)) = raw(removed.decor().prefix()).rsplit_once("\n\n") else { return };
    let heir = removed.position().and_then(|position| next_position(document.as_table(), position));
    match heir.and_then(|position| table_at(document.as_table_mut(), position)) {
        Some(heir) => {
            let own = raw(heir.decor().prefix()).trim_start_matches('\n').to_owned();
            heir.decor_mut().set_prefix(format!("{loose}\n\n{own}"));
        }
        None => document.set_trailing(format!("{loose}\n{}", raw(Some(document.trailing())))),
    }
}

fn next_position(table: &Table, after: isize) -> Option<isize> {
    let below = table.iter().filter_map(|(_, item)| next_position(item.as_table()?, after));
    below.chain(table.position().filter(|&position| position > after && !table.is_implicit())).min()
}

fn table_at(table: &mut Table, position: isize) -> Option<&mut Table> {
    if table.position() == Some(position) && !table.is_implicit() {
        return Some(table);
    }
    table.iter_mut().find_map(|(_, item)| table_at(item.as_table_mut()?, position))
}

fn raw(layout: Option<&RawString>) -> &str {
    layout.and_then(RawString::as_str).unwrap_or_default()
}

/// The TOML for a value of a valid table, which holds no null and no number but whole ones.
fn toml(value: &Value) -> toml_edit::Value {
    match value {
        Value::String(text) => text.into(),
        Value::Array(items) => items.iter().map(toml).collect(),
        Value::Object(fields) => fields.iter().map(|(key, value)| (key, toml(value))).collect(),
        Value::Bool(flag) => (*flag).into(),
        Value::Number(_) | Value::Null => value.as_i64().unwrap_or_default().into(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::config::Section;

    fn after(text: &str, name: &str, fields: Option<Value>) -> String {
        let mut document: DocumentMut = text.parse().unwrap();
        let edit = Edit {
            section: Section::Links,
            name: &name.parse().unwrap(),
            fields: fields.as_ref().and_then(Value::as_object),
        };
        apply(&mut document, &edit);
        let written = document.to_string();
        let reread = plain(written.parse::<DocumentMut>().unwrap().as_item());
        assert_eq!(reread["links"].get(name), fields.as_ref(), "{written}");
        written
    }

    #[test]
    fn a_change_keeps_comments_order_and_spelling() {
        let before =
            "# Site A\n[links.a] # main\npan = 0x0023\n# Bought in May\nrate = '2Mbit' # dear\nlanes = 4\n";
        assert_eq!(
            after(before, "a", Some(json!({ "pan": 35, "rate": "4Mbit", "port": 1 }))),
            "# Site A\n[links.a] # main\npan = 0x0023\n# Bought in May\nrate = \"4Mbit\" # dear\nport = 1\n"
        );
    }

    #[test]
    fn the_items_of_a_list_keep_their_comments() {
        let before = "[links.a]\nprefixes = [ # all\n  \"a\", # first\n  # the office\n  \"b\" # second\n]\n";
        assert_eq!(
            after(before, "a", Some(json!({ "prefixes": ["b", "c"] }))),
            "[links.a]\nprefixes = [ # all\n  # the office\n  \"b\", # second\n  \"c\",\n]\n"
        );
    }

    #[test]
    fn a_new_link_follows_the_others() {
        let fields = json!({ "lanes": 1, "peer": "p", "type": "t" });
        assert_eq!(
            after("[links.a]\nx = 1\n\n[api]\n", "b \"c\".d", Some(fields)),
            "[links.a]\nx = 1\n\n[links.'b \"c\".d']\ntype = \"t\"\npeer = \"p\"\nlanes = 1\n\n[api]\n"
        );
    }

    #[test]
    fn a_deleted_link_takes_only_its_own_comment_along() {
        let before = "[api]\n# listen = 1\n\n# Site A\n[links.a]\nx = 1\n\n# Site B\n[links.b]\n";
        let without_a = after(before, "a", None);
        assert_eq!(without_a, "[api]\n# listen = 1\n\n# Site B\n[links.b]\n");
        assert_eq!(after(&without_a, "b", None), "[api]\n# listen = 1\n");
    }

    #[test]
    fn every_way_of_writing_a_table_can_be_edited() {
        for text in [
            "",
            "links = { a = { x = 1 } }",
            "links.a.x = 1\n[api]",
            "[links]\na = { x = 1 }",
            "[links]\na.x = 1",
            "[links.a]\nx = 1\n[links.a.contexts]\n0 = 'p'\n[api]",
            "[links.a]\ncontexts.0 = 'p'",
        ] {
            for name in ["a", "b"] {
                after(text, name, Some(json!({ "y": [1, 2], "contexts": { "1": "q" } })));
                after(text, name, Some(json!({ "contexts": {} })));
                after(text, name, Some(json!({})));
                after(text, name, None);
            }
        }
    }
}
