//! Listing, creating, changing and deleting profiles and links.

use serde_json::{Value, json};

use super::daemon::{BRANCH, Daemon, TOKEN, eventually, trunk};
use crate::support::assert_says;

fn names(daemon: &Daemon, section: &str) -> Vec<Value> {
    let all = daemon.ask(&format!("GET {section}")).expect(200);
    all[section].as_array().unwrap().iter().map(|table| table["name"].clone()).collect()
}

#[test]
fn a_link_is_created_read_replaced_and_deleted() {
    let daemon = Daemon::with(BRANCH);
    let created = daemon.send("PUT links/annex", &trunk(1)).expect(201);
    assert_eq!([&created["peer"], &created["profile"]], ["198.18.0.1", "default"]);
    assert_ne!(created["status"]["state"], "up");
    assert_eq!(names(&daemon, "links"), ["annex", "branch"]);

    let mut read = daemon.ask("GET links/annex").expect(200);
    read["rate"] = "2 Mbit/s".into();
    assert_eq!(daemon.send("PUT links/annex", &read).expect(200)["rate"], "2Mbit");
    let patched = daemon.send("PATCH links/annex", &json!({ "rate": null, "lanes": 4 })).expect(200);
    assert_eq!(
        (patched.get("rate"), &patched["lanes"], &patched["peer"]),
        (None, &json!(4), &created["peer"])
    );

    daemon.ask("DELETE links/annex").expect(204);
    daemon.ask("GET links/annex").expect_problem(404, "", "no link \"annex\"");
    daemon.ask("DELETE links/annex").expect(404);
    assert!(!daemon.fetch("/metrics").text.contains("annex"));

    eventually("the last change is logged", || daemon.read("log").contains("deleted link"));
    let log = daemon.read("log");
    for change in ["created link \"annex\"", "replaced link \"annex\"", "deleted link \"annex\""] {
        assert_says(&log, change);
    }
    assert!(!log.contains(TOKEN));
}

#[test]
fn a_profile_in_use_cannot_be_deleted() {
    let daemon = Daemon::with(BRANCH);
    let created = daemon.send("PUT profiles/voice", &json!({ "rohc": ["RTP"], "ipcomp": false })).expect(201);
    assert_eq!([&created["rohc"], &created["vj"]], [&json!(["rtp"]), &json!(true)]);
    daemon.send("PATCH links/branch", &json!({ "profile": "voice" })).expect(200);
    assert_eq!(daemon.ask("GET profiles").expect(200)["profiles"][1]["status"]["links"], 1);

    let refused = daemon.ask("DELETE profiles/voice");
    refused.expect_problem(409, "", "used by \"branch\"");
    assert_eq!(refused.expect(409)["links"], json!(["branch"]));
    daemon.ask("DELETE profiles/default").expect_problem(409, "", "always exists");

    daemon.ask("DELETE links/branch").expect(204);
    daemon.ask("DELETE profiles/voice").expect(204);
    assert_eq!(names(&daemon, "profiles"), ["default"]);
}

#[test]
fn of_concurrent_edits_with_one_etag_exactly_one_wins() {
    let daemon = Daemon::with(BRANCH);
    let etag = daemon.ask("GET links/branch").header("etag").to_owned();
    let condition = format!("If-Match: {etag}");
    let edit = |lanes| {
        daemon.try_send("PATCH links/branch", &[&condition], &format!("{{\"lanes\":{lanes}}}")).unwrap()
    };
    let answers = std::thread::scope(|scope| {
        [3, 4, 5, 6].map(|n| scope.spawn(move || edit(n))).map(|it| it.join().unwrap())
    });

    let (won, lost): (Vec<_>, Vec<_>) = answers.iter().partition(|answer| answer.status == 200);
    assert_eq!(won.len(), 1);
    lost.iter().for_each(|answer| answer.expect_problem(412, "", "read it again"));
    assert_eq!(daemon.ask("GET links/branch").header("etag"), won[0].header("etag"));
    daemon.try_send("DELETE links/branch", &[&condition], "").unwrap().expect(412);
    let create = |line| daemon.try_send(line, &["If-None-Match: *"], &trunk(1).to_string()).unwrap();
    create("PUT links/branch").expect_problem(412, "", "already a link");
    create("PUT links/annex").expect(201);
}

#[test]
fn names_stay_text_in_the_metrics_the_log_and_the_file() {
    let mut daemon = Daemon::with("");
    let name = r#"<b>São "x"]\.#{a}"#;
    let escaped: String = name.bytes().map(|byte| format!("%{byte:02x}")).collect();
    daemon.send(&format!("PUT links/{escaped}"), &trunk(1)).expect(201);
    assert_says(&daemon.fetch("/metrics").text, r#"slimwire_link_up{link="<b>São \"x\"]\\.#{a}"} 0"#);
    eventually("the change is logged", || daemon.read("log").contains(&format!("created link {name:?}")));
    daemon.send("PUT links/two%0Alines", &trunk(2)).expect_problem(400, "name", "control characters");

    daemon.stop(nix::sys::signal::SIGTERM);
    daemon.start();
    assert_eq!(names(&daemon, "links"), [name]);
}

#[test]
fn the_examples_of_the_openapi_document_are_accepted() {
    let daemon = Daemon::with("");
    let schemas = daemon.fetch("/openapi.json").expect(200)["components"]["schemas"].take();
    daemon.send("PUT profiles/example", &schemas["Profile"]["examples"][0]).expect(201);
    for choice in schemas["Link"]["oneOf"].as_array().unwrap() {
        let schema = &schemas[choice["$ref"].as_str().unwrap().rsplit('/').next().unwrap()];
        let link = daemon.send("PUT links/example", &schema["examples"][0]).expect(201);
        let described = |key: &String| schema["properties"].get(key).is_some();
        assert!(link.as_object().unwrap().keys().all(described), "{link}\n{schema}");
        daemon.ask("DELETE links/example").expect(204);
    }
}
