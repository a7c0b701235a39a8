//! Edits of the config's text.

use serde_json::{Value, json};
use toml_edit::Document;

use super::Edit;
use super::pieces::Pieces;
use crate::config::{Section, plain};

fn meaning(text: &str) -> Value {
    let mut values = plain(Document::parse(text).unwrap().as_item());
    values["links"] = values["links"].as_object().cloned().unwrap_or_default().into();
    values
}

/// Makes edits to links, and checks after each that the text says what it should and nothing else.
fn after_all(text: &str, edits: &[(&str, Option<Value>)]) -> String {
    let mut pieces = Pieces::new(&Document::parse(text).unwrap());
    let (mut expected, mut written) = (meaning(text), String::new());
    for (name, table) in edits {
        let fields = table.as_ref().and_then(Value::as_object);
        let revision =
            pieces.revise(&Edit { section: Section::Links, name: &name.parse().unwrap(), fields }).unwrap();
        written = pieces.text_with(&revision);
        pieces.accept(revision);
        let links = expected["links"].as_object_mut().unwrap();
        links.remove(*name);
        links.extend(table.clone().map(|table| (name.to_string(), table)));
        assert_eq!(meaning(&written), expected, "{text}\nbecame\n{written}");
    }
    written
}

fn after(text: &str, name: &str, table: Option<Value>) -> String {
    after_all(text, &[(name, table)])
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
fn a_new_link_goes_last() {
    let fields = json!({ "lanes": 1, "peer": "p", "type": "t" });
    assert_eq!(
        after("[links.a]\nx = 1\n\n[api]\n", "b \"c\".d", Some(fields)),
        "[links.a]\nx = 1\n\n[api]\n\n[links.'b \"c\".d']\ntype = \"t\"\npeer = \"p\"\nlanes = 1\n"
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
        "[links.a]\nx = 1\n[api]\n[links.a.contexts]\n0 = 'p'",
        "[links.a.contexts]\n0 = 'p'\n[links.b]\n[links.a]\nx = 1",
        "v = 1 # ø\n[links]\n  [links.b] # b\n  x = '''\n[links.a]'''\n\t[ links . 'a' ]\n[profiles.a]\nx = 1\n# end",
    ] {
        let tables = [
            json!({ "y": [1, 2], "contexts": { "1": "q" } }),
            json!({ "contexts": {} }),
            json!({}),
            Value::Null,
        ];
        let mut random = fastrand::Rng::with_seed(1);
        let mut any_edit = || {
            (["a", "b", "c"][random.usize(..3)], random.choice(&tables).filter(|it| it.is_object()).cloned())
        };
        for _ in 0..50 {
            after_all(text, &[(); 6].map(|()| any_edit()));
        }
    }
}

#[test]
fn a_table_is_edited_without_reading_the_others() {
    // toml_edit would print the key of the second line in the spelling of the first.
    let before = "[api]\n[links.a]\ncontexts.0 = 'p'\n'contexts'.1 = 'q'\n\n[links.b]\nx = 1\n";
    assert_eq!(after(before, "b", Some(json!({ "x": 2 }))), before.replace("x = 1", "x = 2"));
}
