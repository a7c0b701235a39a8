//! The API's routes, parameters and fields.

use std::collections::BTreeSet;

use serde_json::Value;

use super::{assert_none_removed, recorded_text};
use crate::api::daemon::Daemon;

/// What a client may rely on, a fact a line, whatever the schemas are called and however they are nested.
struct Contract<'a> {
    document: &'a Value,
    offers: BTreeSet<String>,
    /// What a request must include.
    demands: BTreeSet<String>,
}

fn members(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

impl<'a> Contract<'a> {
    fn of(document: &'a Value) -> Self {
        let mut contract = Self { document, offers: BTreeSet::new(), demands: BTreeSet::new() };
        for (route, methods) in members(&document["paths"]) {
            for (method, operation) in members(methods) {
                contract.add_operation(&format!("{method} {route}"), operation);
            }
        }
        contract
    }

    fn add_operation(&mut self, name: &str, operation: &Value) {
        self.offers.insert(format!("{name} is {}", operation["operationId"]));
        for parameter in items(&operation["parameters"]) {
            let path = format!("{name} {} {}", parameter["in"], parameter["name"]);
            self.add_schema(&path, &parameter["schema"], true);
            if parameter["required"] == true {
                self.demands.insert(path);
            }
        }
        for (media_type, body) in members(&operation["requestBody"]["content"]) {
            self.add_schema(&format!("{name} takes {media_type} "), &body["schema"], true);
        }
        for (status, response) in members(&operation["responses"]) {
            let path = format!("{name} gives {status}");
            self.offers.extend(members(&response["headers"]).map(|(header, _)| format!("{path} {header}")));
            for (media_type, body) in members(&response["content"]) {
                self.add_schema(&format!("{path} {media_type} "), &body["schema"], false);
            }
            self.offers.insert(path);
        }
    }

    fn add_schema(&mut self, path: &str, schema: &Value, is_request: bool) {
        if let Some(reference) = schema["$ref"].as_str() {
            self.add_schema(path, self.document.pointer(&reference[1..]).unwrap(), is_request);
        }
        // Each type of link has fields of its own.
        let path = match &schema["properties"]["type"]["enum"][0] {
            Value::String(link_type) => format!("{path}({link_type})"),
            _ => path.to_owned(),
        };
        let types = items(&schema["type"]).chain([&schema["type"]]).filter_map(Value::as_str);
        self.offers.extend(types.map(|it| format!("{path}: {it}")));
        self.offers.extend(items(&schema["enum"]).map(|value| format!("{path} = {value}")));
        let required = items(&schema["required"]).map(|field| format!("{path} always has {field}"));
        if is_request {
            self.demands.extend(required);
        } else if !path.ends_with(')') {
            // A link's schema serves requests too, which may come to need less. The tests of stored configs check
            // that the answers keep their fields.
            self.offers.extend(required);
        }
        for (field, inner) in members(&schema["properties"]) {
            self.add_schema(&format!("{path}.{field}"), inner, is_request);
        }
        for inner in
            [&schema["items"], &schema["additionalProperties"]].into_iter().filter(|it| it.is_object())
        {
            self.add_schema(&format!("{path}[]"), inner, is_request);
        }
        for inner in ["oneOf", "anyOf", "allOf"].into_iter().flat_map(|keyword| items(&schema[keyword])) {
            self.add_schema(&path, inner, is_request);
        }
        self.offers.insert(path);
    }
}

#[test]
fn the_api_offers_no_less_and_demands_no_more() {
    let released: Value = serde_json::from_str(&recorded_text("openapi.json")).unwrap();
    let current = Daemon::with("").fetch("/openapi.json").expect(200);
    let (released, current) = (Contract::of(&released), Contract::of(&current));
    assert!(
        released.offers.contains("get /api/v1/status gives 200 application/json .tx.wire_bytes: integer")
    );
    assert_none_removed(&released.offers, &current.offers);

    // A new route or a new field may demand what it likes.
    let applies_to_old_requests = |demand: &&String| match demand.split_once(" always has ") {
        Some((object, _)) => released.offers.contains(object),
        None => released.offers.contains(&format!("{} gives 401", demand.split(" \"").next().unwrap())),
    };
    let added: Vec<_> =
        current.demands.difference(&released.demands).filter(applies_to_old_requests).collect();
    assert!(added.is_empty(), "requests that the release accepted lack these: {added:#?}");
}
