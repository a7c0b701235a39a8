//! A radio link's settings and prefix contexts.

use serde_json::json;

use super::daemon::{BRANCH, Daemon, eventually};

const PLANT: &str = r#"
[links.plant]
type = "radio"
gateways = ["198.51.100.9"]
pan = 0x0023
channel = 26
prefixes = ["2001:db8:6::/64"]
contexts = { 0 = "2001:db8:6::/64" }
"#;

#[test]
fn a_context_that_is_put_arrives_and_one_that_is_deleted_leaves() {
    let daemon = Daemon::with(PLANT);
    let put = daemon.send("PUT links/plant/contexts/15", &json!({ "prefix": "2001:db8:1::/48" })).expect(201);
    assert_eq!((&put["state"], &put["prefix"]), (&json!("arriving"), &json!("2001:db8:1::/48")));
    assert!(daemon.read("config.toml").contains("2001:db8:1::/48"));

    assert_eq!(daemon.ask("GET links/plant/contexts/0").expect(200)["state"], "active");
    assert_eq!(daemon.ask("DELETE links/plant/contexts/0").status, 204);
    assert_eq!(daemon.ask("GET links/plant/contexts/0").expect(200)["state"], "leaving");
}

#[test]
fn a_context_is_found_however_the_file_spells_its_number() {
    let daemon = Daemon::with(&PLANT.replace("{ 0 =", "{ 02 = \"2001:db8:2::/64\", 01 ="));
    daemon.send("PUT links/plant/contexts/2", &json!({ "prefix": "2001:db8:3::/64" })).expect(200);
    assert_eq!(daemon.ask("DELETE links/plant/contexts/1").status, 204);
    assert_eq!(daemon.ask("GET links/plant").expect(200)["contexts"], json!({ "2": "2001:db8:3::/64" }));
}

#[test]
fn a_patch_may_remove_a_context_that_is_gone() {
    let daemon = Daemon::with(PLANT);
    let link = daemon.send("PATCH links/plant", &json!({ "contexts": { "3": null } })).expect(200);
    assert_eq!(link["contexts"], json!({ "0": "2001:db8:6::/64" }));
}

#[test]
fn each_bad_setting_is_named_with_its_fix() {
    let daemon = Daemon::with(PLANT);
    for (change, field, fix) in [
        (json!({ "gateways": [] }), "gateways", "list 1 to 4096"),
        (json!({ "prefixes": ["192.0.2.0/24"] }), "prefixes[0]", "an IPv6 prefix of 64 bits or fewer"),
        (json!({ "prefixes": ["2001:db8::/96"] }), "prefixes[0]", "an IPv6 prefix of 64 bits or fewer"),
        (json!({ "contexts": { "16": "2001:db8::/64" } }), "contexts.16", "use 0 to 15"),
        (json!({ "contexts": { "1": "192.0.2.0/24" } }), "contexts.1", "use an IPv6 prefix"),
        (json!({ "mac": "0xffff" }), "mac", "0x0000 to 0xfffd"),
        (json!({ "pan": 0xffff }), "pan", "use 0 to 65534"),
        (json!({ "gateways": null }), "gateways", "or set `radios`"),
        (json!({ "radios": ["/dev/ttyACM0"] }), "radios[0]", "write spinel:DEVICE"),
        (json!({ "radios": ["spinel:/dev/a?speed=fast"] }), "radios[0]", "?speed=115200"),
        (json!({ "radios": ["zep:localhost:1"] }), "radios[0]", "an IP address and a port"),
        (json!({ "radios": ["spinel:/dev/a", "slip:/dev/a"] }), "radios[1]", "remove one"),
        (json!({ "radios": ["slip:/dev/a"], "tx_power": -4 }), "tx_power", "use 0 or more"),
        (json!({ "rpl_instance": 1 }), "rpl_instance", "without `rpl`"),
        (json!({ "rpl": "storing", "rpl_lifetime": "5s" }), "rpl_lifetime", "use 30s to"),
        (json!({ "key_file": "keys", "security_level": 4 }), "security_level", "use 5 to 7"),
        (json!({ "key_file": "keys", "mac": "0x0001" }), "mac", "an extended address"),
    ] {
        daemon.send("PATCH links/plant", &change).expect_problem(422, field, fix);
    }
}

#[test]
fn a_missing_radio_and_a_bad_key_file_show_in_the_api_and_the_key_does_not() {
    let settings = "radios = [\"spinel:/nonexistent/radio\"]\nkey_file = \"plant.key\"";
    let daemon = Daemon::with(&format!("{PLANT}{settings}\n{BRANCH}"));
    let network = || daemon.ask("GET links/plant/radio").expect(200);
    eventually("the radio fails", || network()["radios"][0]["last_error"].is_string());
    daemon.write("plant.key", "1 c0c1c2c3");
    let error = || network()["security"]["error"].as_str().unwrap_or_default().to_owned();
    eventually("the key file is read", || error().contains("plant.key: line 1 is not a key"));
    assert!(!error().contains("c0c1") && !daemon.read("log").contains("c0c1"));
    daemon.write("plant.key", "1 c0c1c2c3c4c5c6c7c8c9cacbcccdcecf");
    eventually("the key is in use", || {
        network()["security"]["key_indexes"] == json!([1]) && error().is_empty()
    });

    daemon.ask("GET links/branch/radio").expect_problem(404, "", "type radio");
    daemon.ask("POST links/plant/radio/repair").expect_problem(404, "", "no DODAG");
    daemon.ask("DELETE links/plant/nodes/0x0001").expect_problem(404, "", "no such node");
    let other =
        json!({ "type": "radio", "radios": ["slip:/nonexistent/radio"], "prefixes": ["2001:db8:7::/64"] });
    daemon.send("PUT links/other", &other).expect_problem(409, "radios", "a device of its own");
}
