//! Tokens and TLS.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use super::daemon::{BRANCH, Daemon, TOKEN, eventually};
use crate::http::{self, Answer};
use crate::support::{assert_says, expect_exit};

fn with_token(daemon: &Daemon, line: &str, token: &str) -> Answer {
    http::request(daemon.address, line, &[&format!("authorization: bearer {token}")], "").unwrap()
}

#[test]
fn only_the_api_needs_a_token() {
    let daemon = Daemon::with(BRANCH);
    for open in ["/", "/healthz", "/readyz", "/metrics", "/openapi.json"] {
        daemon.fetch(open).expect(200);
    }
    for guarded in ["/api/v1/links", "/api/v1/links/branch/contexts", "/api/v2/anything"] {
        let refused = daemon.fetch(guarded);
        refused.expect_problem(401, "", "Authorization: Bearer");
        assert_says(refused.header("www-authenticate"), "Bearer");
    }
    for wrong in [&TOKEN[1..], &TOKEN[..5], &format!("{TOKEN}x"), ""] {
        with_token(&daemon, "DELETE /api/v1/links/branch", wrong).expect(401);
    }
    with_token(&daemon, "GET /api/v1/links/branch", TOKEN).expect(200);
}

#[test]
fn a_missing_token_file_is_created_and_the_read_token_only_reads() {
    let daemon = Daemon::with(&format!("read_token_file = \"new/reader\"\n{BRANCH}"));
    let reader = daemon.read("new/reader");
    assert_eq!(reader.trim().len(), 64);
    assert_eq!(daemon.scratch.path("new/reader").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert!(!daemon.read("log").contains(reader.trim()));

    with_token(&daemon, "GET /api/v1/links/branch", reader.trim()).expect(200);
    for change in
        ["DELETE /api/v1/links/branch", "DELETE /api/v1/links/branch/contexts", "POST /api/v1/reload"]
    {
        with_token(&daemon, change, reader.trim()).expect_problem(403, "", "may only read");
    }
}

#[test]
fn a_reload_takes_a_new_token_however_its_file_was_saved() {
    let daemon = Daemon::with("");
    let mut old = TOKEN.to_owned();
    for (number, (_, encode)) in crate::config::ENCODINGS.into_iter().enumerate() {
        let new = format!("token-{number}");
        daemon.write("token", encode(&format!(" {new}\n\n")));
        with_token(&daemon, "POST /api/v1/reload", &old).expect(204);
        with_token(&daemon, "GET /api/v1/status", &old).expect(401);
        daemon.cli("status");
        old = new;
    }
    for (contents, cause) in
        [("\n", "it is empty"), ("Bearer abc", "more than one word"), ("\"abc\"", "quotes")]
    {
        daemon.write("token", contents);
        with_token(&daemon, "POST /api/v1/reload", &old).expect_problem(409, "", cause);
    }
}

fn make_certificate(daemon: &Daemon, name: &str) {
    let request =
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=hub.example";
    let mut openssl = Command::new("openssl");
    openssl.current_dir(daemon.scratch.path("")).args(request.split(' '));
    openssl.args(["-addext", &format!("subjectAltName=IP:{}", daemon.address.ip())]);
    expect_exit(
        0,
        openssl
            .args(["-keyout", &format!("{name}.key"), "-out", &format!("{name}.pem")])
            .output()
            .expect("openssl is not installed"),
    );
}

#[test]
fn tls_serves_curl_and_our_client_and_a_stranger_is_not_believed() {
    let mut daemon = Daemon::prepare("tls_cert_file = \"hub.pem\"\ntls_key_file = \"hub.key\"\n");
    make_certificate(&daemon, "hub");
    make_certificate(&daemon, "stranger");
    daemon.start();

    assert_says(&daemon.cli("status"), "0 of 0 links up");
    let mut curl = Command::new("curl");
    curl.args(["-sS", "--noproxy", "*", "--cacert"]).arg(daemon.scratch.path("hub.pem"));
    let ready =
        curl.arg(format!("https://{}/readyz", daemon.address)).output().expect("curl is not installed");
    assert_eq!(expect_exit(0, ready).stdout, "ready\n");
    assert_says(
        &daemon.scratch.fail("status -c config.toml --ca-file stranger.pem"),
        "invalid peer certificate",
    );

    daemon.write("config.toml", daemon.read("config.toml").replace("hub.key", "stranger.key"));
    assert_says(&daemon.scratch.fail("reload -c config.toml"), "config.toml:8: api.tls_key_file");
}

#[test]
fn only_the_full_token_captures_and_only_a_few_at_once() {
    let daemon = Daemon::with(&format!("read_token_file = \"reader\"\n{BRANCH}"));
    assert_says(
        &daemon.scratch.fail("capture branch -w out -c config.toml --token-file reader"),
        "may only read",
    );
    assert!(!daemon.scratch.path("out").exists());
    for (flags, complaint) in [("--address 192.0.2", "not an address"), ("--snap-length 0", "out of range")] {
        assert_says(
            &daemon.scratch.fail(&format!("capture branch -w out -c config.toml {flags}")),
            complaint,
        );
    }
    let printed = daemon.scratch.run("capture branch -w out -c config.toml --duration 50ms");
    assert_says(&printed.stderr, "captured 0 packets");
    assert_eq!(daemon.scratch.path("out").metadata().unwrap().permissions().mode() & 0o777, 0o600);

    let begin = || {
        let (mut stream, mut status) = (TcpStream::connect(daemon.address).unwrap(), [0; 12]);
        write!(stream, "GET /api/v1/links/branch/capture HTTP/1.1\r\nAuthorization: Bearer {TOKEN}\r\n\r\n")
            .unwrap();
        stream.read_exact(&mut status).unwrap();
        status.ends_with(b"200").then_some(stream)
    };
    let mut running = Vec::new();
    eventually("four captures run", || {
        running.extend(begin());
        running.len() == 4
    });
    daemon.ask("GET links/branch/capture").expect_problem(429, "", "4 captures");
    running.pop();
    eventually("a client that has gone frees its place", || begin().is_some());
    assert!({ daemon }.stop(nix::sys::signal::SIGTERM).success());
}

#[test]
fn the_pages_figures_hide_settings_without_a_token() {
    let daemon = Daemon::with(&format!("{BRANCH}description = \"customer\""));
    for path in ["/page/overview", "/page/link?name=branch"] {
        let (open, full) = (daemon.fetch(path).text, with_token(&daemon, &format!("GET {path}"), TOKEN).text);
        assert!(
            open.contains("branch") && !open.contains("customer") && !open.contains("192.0.2.128"),
            "{open}"
        );
        assert_says(&full, "customer");
        with_token(&daemon, &format!("GET {path}"), "guess").expect(401);
    }
    assert_eq!(daemon.fetch("/page/overview?search=customer").expect(200)["matches"], 0);
}
