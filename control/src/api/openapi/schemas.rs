//! What utoipa cannot derive about the tables: the rules that their reader applies to them all.

use serde_json::{Value, json};
use slimwire_codecs::rohc;

use crate::api::table::READ_ONLY;
use crate::config::{DESCRIPTION_KEY, GROUP_KEY, MAX_DESCRIPTION_CHARACTERS, Name};

pub(super) fn complete(schemas: &mut Value) {
    schemas["Name"]["maxLength"] = Name::MAX_CHARACTERS.into();
    schemas["Address"]["anyOf"] = json!([{ "format": "ipv4" }, { "format": "ipv6" }]);
    schemas["RohcProfile"]["enum"] = rohc::Profiles::ALL.iter().map(rohc::Profile::name).collect();
    complete_table(&mut schemas["Profile"], "ProfileStatus");

    let mut choices = schemas["Link"]["oneOf"].take();
    let (mut puts, mut patches) = (Vec::new(), Vec::new());
    for choice in choices.as_array_mut().into_iter().flatten() {
        // utoipa sets `type` beside a table that forbids unknown fields, which nothing could satisfy.
        let (table, tag) = (choice["allOf"][0].take(), choice["allOf"][1]["properties"]["type"].take());
        let name = table["$ref"].as_str().and_then(|path| path.rsplit('/').next()).unwrap_or_default();
        complete_link(&mut schemas[name], tag);
        puts.push(put_of(&schemas[name]));
        patches.push(patch_of(&schemas[name]));
        *choice = table;
    }
    schemas["Link"]["oneOf"] = choices;
    schemas["LinkPut"] = json!({ "oneOf": puts });
    schemas["LinkPatch"] = json!({ "anyOf": patches, "examples": [{ "rate": "2Mbit" }] });
}

fn complete_link(schema: &mut Value, tag: Value) {
    let fields = &mut schema["properties"];
    fields["type"] = tag;
    fields["prefixes"]["uniqueItems"] = true.into();
    fields[GROUP_KEY] = reference("Name");
    fields[GROUP_KEY]["description"] =
        "The group of hubs that serves it. By default, that of the hub that is asked to create it.".into();
    fields["routes"] = json!({
        "type": "string", "enum": ["kernel"],
        "description": "In place of `prefixes`: the link carries whatever the kernel routes via its peer or its \
                        `interface`, and accepts the sources that are routed back that way.",
    });
    fields["interface"] = json!({
        "type": "string", "minLength": 1, "maxLength": 15, "examples": ["sw-branch"],
        "description": "Gives the link a point-to-point interface with this name, whose carrier follows the link.",
    });
    let enabled = "Whether the link runs. A disabled link keeps its settings and usage. By default, true.";
    fields["enabled"] = json!({ "type": "boolean", "description": enabled });
    fields[DESCRIPTION_KEY] = json!({
        "type": "string", "maxLength": MAX_DESCRIPTION_CHARACTERS,
        "description": "Any text, such as a customer or a circuit's number. Changing it does not affect traffic.",
    });
    // In JSON even a numbered key is text.
    for (_, map) in entries(fields).filter(|(_, field)| field.get("propertyNames").is_some()) {
        map["propertyNames"] = json!({ "pattern": "^[0-9]{1,2}$" });
    }
    schema["required"].as_array_mut().into_iter().for_each(|required| required.push("type".into()));
    complete_table(schema, "LinkStatus");
}

fn complete_table(schema: &mut Value, status: &str) {
    let required = schema.get("required").and_then(Value::as_array).cloned().unwrap_or_default();
    let optional =
        entries(&mut schema["properties"]).filter(|(key, _)| !required.iter().any(|it| it == *key));
    optional.for_each(|(_, field)| allow_null(field));
    for (key, kind) in READ_ONLY.into_iter().zip(["Name", status]) {
        schema["properties"][key] = json!({ "allOf": [reference(kind)], "readOnly": true });
    }
}

/// An answer always has `prefixes`. In a request, `routes` or `interface` can take its place.
fn put_of(table: &Value) -> Value {
    let mut table = table.clone();
    table["required"]
        .as_array_mut()
        .into_iter()
        .for_each(|required| required.retain(|key| key != "prefixes"));
    allow_null(&mut table["properties"]["prefixes"]);
    table
}

/// In a merge patch nothing is required, and null also removes an entry of a map.
fn patch_of(table: &Value) -> Value {
    let mut fields = put_of(table)["properties"].take();
    entries(&mut fields).filter_map(|(_, field)| field.get_mut("additionalProperties")).for_each(allow_null);
    json!({ "type": "object", "properties": fields, "additionalProperties": false })
}

fn allow_null(field: &mut Value) {
    let null = json!({ "type": "null" });
    let choices = field.get("oneOf").and_then(Value::as_array);
    if !field["type"].is_array() && !choices.is_some_and(|choices| choices.contains(&null)) {
        *field = json!({ "anyOf": [field.take(), null] });
    }
}

pub(super) fn entries(object: &mut Value) -> impl Iterator<Item = (&String, &mut Value)> {
    object.as_object_mut().into_iter().flatten()
}

pub(super) fn reference(schema: &str) -> Value {
    json!({ "$ref": format!("#/components/schemas/{schema}") })
}
