//! The client commands.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::{Value, json};

use super::daemon::{BRANCH, Daemon, TOKEN};
use crate::support::{assert_says, expect_exit};

#[test]
fn an_operator_adds_changes_and_removes_a_site() {
    let daemon = Daemon::with("");
    assert_says(&daemon.cli("links"), "no links");
    daemon.cli("profiles add voice rohc=rtp,udp ipcomp=false");
    daemon.cli("links add annex type=trunk peer=2001:db8::2 prefixes=192.0.2.0/25,2001:db8:2::/48 lanes=3");
    assert_eq!(daemon.cli("links set annex profile=voice rate=2Mbit lanes="), "changed link annex\n");
    assert_says(
        &daemon.read("config.toml"),
        r#"
[profiles.voice]
ipcomp = false
rohc = ["rtp", "udp"]

[links.annex]
type = "trunk"
peer = "2001:db8::2"
prefixes = ["192.0.2.0/25", "2001:db8:2::/48"]
profile = "voice"
rate = "2Mbit"
"#,
    );

    let words = |text: String| text.split_whitespace().collect::<Vec<_>>().join(" ");
    assert_says(&words(daemon.cli("links")), "annex trunk down: no route 2001:db8::2");
    assert_says(
        &words(daemon.cli("links show annex")),
        "prefixes 192.0.2.0/25,2001:db8:2::/48 profile voice",
    );
    assert_says(&words(daemon.cli("profiles")), "voice rtp,udp true false 2ms");
    assert_says(&daemon.cli("status"), "0 of 1 link up");
    assert_says(&daemon.cli("contexts"), "no contexts");
    let listed: Value = serde_json::from_str(&daemon.cli("links --json")).unwrap();
    assert_eq!(listed["links"][0]["prefixes"], json!(["192.0.2.0/25", "2001:db8:2::/48"]));

    for (command, complaint) in [
        ("profiles add voice", "already a profile"),
        ("profiles delete voice", "used by \"annex\""),
        ("links set annex rat=1Mbit", "did you mean `rate`?"),
        ("contexts flush anex", "no link \"anex\""),
    ] {
        assert_says(&daemon.scratch.fail(&format!("{command} -c config.toml")), complaint);
    }
    daemon.cli("contexts flush annex");
    daemon.cli("links delete annex");
    assert!(!daemon.read("config.toml").contains("annex"));
}

#[test]
fn a_client_says_plainly_what_is_missing() {
    let mut daemon = Daemon::prepare("");
    std::fs::rename(daemon.scratch.path("token"), daemon.scratch.path("kept")).unwrap();
    let absent = format!("slimwire is not running at http://{}", daemon.address);
    assert_says(&daemon.scratch.fail("status -c config.toml"), &absent);
    assert_says(&daemon.scratch.fail("links -c config.toml --token-file kept"), &absent);
    assert_says(&daemon.scratch.fail("status -c other.toml"), "other.toml: cannot read the config");
    assert_says(&daemon.scratch.fail("status --url hub:9141"), "write it as http://");

    daemon.write("token", TOKEN);
    daemon.start();
    let remote = format!("status --url http://{}", daemon.address);
    assert_says(&daemon.scratch.fail(&remote), "needs a token");
    let with_token = |token| daemon.scratch.command(&remote).env("SLIMWIRE_TOKEN", token).output().unwrap();
    assert_says(&expect_exit(1, with_token("guess")).stderr, "the token is wrong");
    expect_exit(0, with_token(TOKEN));
}

#[test]
fn a_watch_follows_changes_and_ends_with_its_reader() {
    let daemon = Daemon::with(BRANCH);
    let mut watch = daemon.scratch.command("status -c config.toml --json --watch=100ms");
    let mut watch = watch.stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(watch.stdout.take().unwrap()).lines().take(600);
    let mut counts = lines.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap()["links"].take());
    assert_eq!(counts.next().unwrap(), 1);
    daemon.cli("links delete branch");
    assert!(counts.any(|links| links == 0));
    drop(counts);
    assert!(watch.wait().unwrap().success());
}

#[test]
fn a_disabled_link_keeps_its_settings_and_conflicts_with_nothing() {
    let daemon = Daemon::with(BRANCH);
    daemon.cli(
        "links add spare type=trunk peer=198.51.100.2 prefixes=192.0.2.128/25 enabled=false description=42",
    );
    let spare = daemon.ask("GET links/spare").expect(200);
    assert_eq!([&spare["status"]["state"], &spare["description"]], ["disabled", "42"]);
    assert_says(&daemon.fetch("/metrics").text, "state=\"disabled\"");
    assert_says(&daemon.cli("status"), "0 of 1 link up");
    assert_says(&daemon.scratch.fail("links set spare enabled=true -c config.toml"), "both have the prefix");
    daemon.ask("GET links/spare/contexts").expect_problem(409, "", "is disabled");
    let long = json!({ "description": "x".repeat(1001) });
    daemon.send("PATCH links/spare", &long).expect_problem(422, "description", "at most 1000");

    daemon.cli("links set branch enabled=false");
    daemon.cli("links set spare enabled=");
    assert_eq!(daemon.ask("GET links/spare").expect(200)["status"]["state"], "no_route");
    assert_eq!(daemon.ask("GET links/branch/usage").expect(200), json!({ "months": [], "days": [] }));
    daemon.ask("GET links/never/usage").expect(404);
    daemon.ask("GET usage?month=2026-13").expect_problem(400, "month", "write it as");
    assert_says(&daemon.cli("usage --month 2026-01"), "no usage");
}

#[test]
fn shares_and_class_rules_are_saved_as_they_were_given() {
    let daemon = Daemon::with(super::daemon::BRANCH);
    daemon.cli("links set branch rate=2Mbit priority_share=0.5");
    daemon.cli("profiles add office shared_rate=10Mbit classes=[{class='lower_effort',port='873'}]");
    let rules = serde_json::json!({ "classes": [{ "class": "priority", "dscp": null, "protocol": "udp" }] });
    daemon.send("PUT profiles/voice", &rules).expect(201);
    let saved = daemon.read("config.toml");
    assert_says(&saved, "priority_share = 0.5\n");
    assert_says(&saved, r#"classes = [{ class = "lower_effort", port = "873" }]"#);
    assert_says(&saved, r#"classes = [{ class = "priority", protocol = "udp" }]"#);
}
