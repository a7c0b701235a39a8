//! Each bad request gets a problem document that names the field and the cure, and changes nothing.

use std::io::Write;
use std::net::TcpStream;

use serde_json::json;

use super::daemon::{BRANCH, Daemon, TOKEN, trunk};
use crate::http::Answer;

#[test]
fn a_bad_table_changes_nothing() {
    let daemon = Daemon::with(BRANCH);
    let file = daemon.read("config.toml");
    for (key, value, status, field, cure) in [
        ("prefixs", json!([]), 422, "prefixs", "did you mean `prefixes`?"),
        ("type", json!("trunc"), 422, "type", "did you mean `trunk`?"),
        ("peer", json!(null), 422, "peer", "required"),
        ("lanes", json!("4"), 422, "lanes", "without quotes"),
        ("prefixes", json!(["10.0.0.0/8", "10.0.0.1/33"]), 422, "prefixes[1]", "from 0 to 32"),
        ("profile", json!("defualt"), 422, "profile", "did you mean `default`?"),
        ("prefixes", json!(["10.0.0.0/8", "192.0.2.128/25"]), 409, "prefixes[1]", "\"branch\""),
        ("peer", json!("198.51.100.2"), 409, "peer", "\"branch\""),
    ] {
        let mut link = trunk(1);
        link[key] = value;
        daemon.send("PUT links/annex", &link).expect_problem(status, field, cure);
    }
    daemon.send("PUT profiles/default", &json!({ "hold": "2h" })).expect_problem(422, "hold", "use 0s to 1s");
    daemon.send("PUT profiles/default", &json!([])).expect_problem(422, "", "write a table");
    daemon.send("PATCH links/branch", &json!({ "rat": null })).expect_problem(422, "rat", "`rate`");
    assert_eq!(daemon.read("config.toml"), file);
    assert_eq!(daemon.ask("GET status").expect(200)["links"], 1);
}

#[test]
fn a_malformed_request_is_told_what_to_send() {
    let daemon = Daemon::with(BRANCH);
    let put = |body: &str| daemon.try_send("PUT profiles/voice", &[], body).unwrap();
    put("hold = '2ms'").expect_problem(400, "", "not JSON");
    put(&"[".repeat(100_000)).expect_problem(400, "", "not JSON");
    put(&" ".repeat(3 << 20)).expect_problem(413, "", "262144 bytes");
    put("\u{feff}{}").expect(201);

    daemon.ask("GET link").expect_problem(404, "", "/openapi.json");
    let wrong_method = daemon.ask("POST links");
    wrong_method.expect_problem(405, "", "Allow");
    assert_eq!(wrong_method.header("allow"), "GET,HEAD");
    daemon.ask("GET links/%ff").expect_problem(400, "name", "UTF-8");
    for (query, field, cure) in [
        ("limit=0", "limit", "use 1 to 10000"),
        ("limt=5", "limt", "`limit`"),
        ("codec=zip", "codec", "`rohc`"),
        ("address=phone", "address", "write it as"),
        ("from=start", "from", "`next`"),
        ("port=1&port=2", "port", "once"),
    ] {
        daemon.ask(&format!("GET links/branch/contexts?{query}")).expect_problem(400, field, cure);
    }
    daemon.ask("GET links/branch/contexts?address=239.1.1.1").expect(200);
    for missing in ["GET links/branch/contexts/rohc-tx-0-5", "DELETE links/branch/contexts/rohc-rx-999-70000"]
    {
        daemon.ask(missing).expect_problem(404, "", "has no context");
    }
    let prefix = json!({ "prefix": "2001:db8::/64" });
    daemon.send("PUT links/branch/contexts/0", &prefix).expect_problem(409, "", "only a radio link");
}

#[test]
fn slow_clients_are_sent_away_and_hold_up_nobody() {
    let daemon = Daemon::with("");
    let start = format!("PUT /api/v1/profiles/slow HTTP/1.1\r\nAuthorization: Bearer {TOKEN}\r\n");
    let stalled = [("headers", "Content-Le"), ("body", "Content-Length: 9\r\n\r\n{")].map(|(part, rest)| {
        let mut stream = TcpStream::connect(daemon.address).unwrap();
        write!(stream, "{start}{rest}").unwrap();
        (part, stream)
    });
    daemon.send("PUT profiles/quick", &json!({})).expect(201);
    for (part, stream) in stalled {
        Answer::read(stream).unwrap().expect_problem(408, "", &format!("the {part} did not arrive"));
    }
}
