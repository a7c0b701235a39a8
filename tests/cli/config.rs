//! `check`, and config files as people save them.

use crate::api::daemon::{BRANCH, Daemon};
use crate::support::assert_says;

type Encode = fn(&str) -> Vec<u8>;

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

pub(crate) const ENCODINGS: [(&str, Encode); 6] = [
    ("a byte-order mark", |text| format!("\u{feff}{text}").into()),
    ("CRLF", |text| text.replace('\n', "\r\n").into()),
    ("CR", |text| text.replace('\n', "\r").into()),
    ("Notepad's UTF-16", |text| utf16(&format!("\u{feff}{}", text.replace('\n', "\r\n")), u16::to_le_bytes)),
    ("big-endian UTF-16", |text| utf16(&format!("\u{feff}{text}"), u16::to_be_bytes)),
    ("unmarked UTF-16", |text| utf16(text, u16::to_le_bytes)),
];

#[test]
fn every_encoding_gives_the_same_links_and_the_same_line_numbers() {
    let daemon = Daemon::with(&BRANCH.replace("links.branch", "links.\"Tromsø\""));
    let (clean, links) = (daemon.read("config.toml"), daemon.cli("links"));
    assert_says(&links, "Tromsø");
    for (encoding, encode) in ENCODINGS {
        daemon.write("config.toml", encode(&clean));
        daemon.cli("reload");
        assert_eq!(daemon.cli("links"), links, "{encoding}");
        daemon.cli("profiles add more");
        assert_says(&daemon.read("config.toml"), "Tromsø");

        daemon.write("wrong.toml", encode(&clean.replace("peer", "pear")));
        assert_says(&daemon.scratch.fail("check wrong.toml"), "wrong.toml:11: links.\"Tromsø\".pear");
    }
}

#[test]
fn a_file_that_is_no_text_or_no_config_says_so() {
    let daemon = Daemon::prepare("");
    daemon.write("latin1.toml", b"\n# Troms\xf8\n");
    daemon.write("empty.toml", "");
    for (file, words) in [
        ("latin1.toml", "latin1.toml:2: this is neither UTF-8 nor UTF-16 text; save the file as UTF-8"),
        ("empty.toml", "add [dataplane]"),
        ("absent.toml", "absent.toml: cannot read the config"),
        (".", "cannot read the config"),
        ("/dev/zero", "over the limit"),
    ] {
        assert_says(&daemon.scratch.fail(&format!("check {file}")), words);
    }
}

#[test]
fn check_finds_what_the_host_lacks_and_changes_nothing() {
    let daemon = Daemon::prepare(BRANCH);
    assert_eq!(
        daemon.scratch.run("check --no-host config.toml").stdout,
        "config.toml is valid, with 1 link\n"
    );
    let config = daemon.read("config.toml").replace("[\"lan0\"]", "[\"absent9\"]\ncores = [900]");
    let config =
        config.replace(&daemon.address.to_string(), "192.0.2.1:9141").replace("\"token\"", "\"new\"");
    daemon.write("config.toml", config);

    let complaints = daemon.scratch.fail("check config.toml");
    for words in ["absent9", "core 900", "warning: the API listens on 192.0.2.1:9141 without TLS"] {
        assert_says(&complaints, words);
    }
    assert!(!daemon.scratch.path("new").exists());
}

#[test]
fn run_with_a_wrong_config_changes_nothing() {
    let daemon = Daemon::prepare(&format!("read_token_file = \"new\"\n{BRANCH}lanes = 0\n"));
    assert_says(&daemon.scratch.fail("run --config config.toml"), "config.toml:14: links.branch.lanes");
    assert!(!daemon.scratch.path("new").exists());
}
