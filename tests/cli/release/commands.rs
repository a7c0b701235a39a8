//! Commands, their flags, and the fields of their JSON.

use std::collections::BTreeSet;
use std::fs;

use serde_json::{Map, Value};

use super::{assert_none_removed, recorded, recorded_text};
use crate::api::daemon::Daemon;
use crate::generate::Sink;
use crate::support::{Scratch, expect_exit};

/// Expands `{a,b}` as a shell does.
fn alternatives(line: &str) -> Vec<String> {
    let Some((before, rest)) = line.split_once('{') else { return vec![line.to_owned()] };
    let (choices, after) = rest.split_once('}').unwrap();
    choices.split(',').flat_map(|choice| alternatives(&format!("{before}{choice}{after}"))).collect()
}

/// A final `--help` has all that precedes it parsed, and nothing run.
#[test]
fn every_command_line_still_parses() {
    let scratch = Scratch::new();
    for line in recorded_text("commands.txt").lines().flat_map(alternatives) {
        scratch.run(&format!("{line} --help"));
    }
    for wrong in ["compress --codec zip", "analyze --no-such-flag", "links no-such-verb"] {
        expect_exit(2, scratch.command(&format!("{wrong} --help")).output().unwrap());
    }
}

/// Adds the path of each field, alone and with its type. A null has no type, since it may stand for any.
fn add_fields(path: &str, value: &Value, fields: &mut BTreeSet<String>) {
    fields.insert(path.to_owned());
    let kind = match value {
        Value::Null => return,
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "number",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(items) => {
            items.iter().for_each(|item| add_fields(&format!("{path}[]"), item, fields));
            "array"
        }
        Value::Object(members) => {
            members.iter().for_each(|(name, member)| add_fields(&format!("{path}.{name}"), member, fields));
            "object"
        }
    };
    fields.insert(format!("{path}: {kind}"));
}

#[test]
fn json_output_keeps_its_fields() {
    let daemon = Daemon::with(&recorded_text("links.toml"));
    let sink = Sink::start(&daemon.scratch);
    fs::copy(recorded("plain.pcap"), daemon.scratch.path("plain.pcap")).unwrap();
    let outputs: Map<String, Value> = serde_json::from_str(&recorded_text("outputs.json")).unwrap();
    let (mut released, mut current) = Default::default();
    for (line, output) in outputs {
        let mut command = daemon.scratch.command(&format!("{} --json", line.replace("SINK", &sink.address)));
        let printed = expect_exit(0, command.env("SLIMWIRE_CONFIG", "config.toml").output().unwrap());
        add_fields(&format!("`{line}` "), &output, &mut released);
        add_fields(&format!("`{line}` "), &serde_json::from_str(&printed.stdout).unwrap(), &mut current);
    }
    // On a busy machine no trial may succeed. `trials` has the same fields.
    released.retain(|field: &String| !field.contains(".highest.") && !field.contains(".highest:"));
    assert_none_removed(&released, &current);
}
