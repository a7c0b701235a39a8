//! A radio link's settings and prefix contexts.

use serde_json::json;

use super::daemon::Daemon;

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
fn each_bad_setting_is_named_with_its_cure() {
    let daemon = Daemon::with(PLANT);
    for (change, field, cure) in [
        (json!({ "gateways": [] }), "gateways", "list 1 to 4096"),
        (json!({ "prefixes": ["192.0.2.0/24"] }), "prefixes[0]", "an IPv6 prefix of 64 bits or fewer"),
        (json!({ "prefixes": ["2001:db8::/96"] }), "prefixes[0]", "an IPv6 prefix of 64 bits or fewer"),
        (json!({ "contexts": { "16": "2001:db8::/64" } }), "contexts.16", "use 0 to 15"),
        (json!({ "contexts": { "1": "192.0.2.0/24" } }), "contexts.1", "use an IPv6 prefix"),
        (json!({ "mac": "0xffff" }), "mac", "0x0000 to 0xfffd"),
        (json!({ "pan": 0xffff }), "pan", "use 0 to 65534"),
    ] {
        daemon.send("PATCH links/plant", &change).expect_problem(422, field, cure);
    }
}
