use std::fs;

use super::inputs::{PORTS, address, list, prefix, trunks};
use crate::support::{Scratch, assert_says};

#[track_caller]
fn assert_checks(megabytes: u64, config: &str, exit_code: i32, words: &str) {
    let scratch = Scratch::new();
    fs::write(scratch.path("config"), config).unwrap();
    let printed = scratch.run_capped(megabytes, exit_code, "check --no-host config");
    assert_says(&(printed.stdout + &printed.stderr), words);
}

#[test]
fn the_most_links_and_prefixes_are_taken_and_one_more_is_refused() {
    assert_checks(512, &trunks(50_000, 1), 0, "50,000 links");
    assert_checks(512, &trunks(50_001, 1), 1, "at most 50000 links");
    assert_checks(512, &trunks(64, 4096), 0, "64 links");
    assert_checks(512, &trunks(65, 4033), 1, "more than 262144 prefixes");
    assert_checks(32, &trunks(1, 4097), 1, "list 1 to 4096 networks");
}

#[test]
fn each_smaller_limit_of_a_config_is_named() {
    let profiles: String = (0..1001).map(|number| format!("[profiles.p{number}]\n")).collect();
    let radio = |gateways, prefixes| {
        let (gateways, prefixes) = (list(gateways, |it| address(it).to_string()), list(prefixes, prefix));
        format!("{PORTS}[links.plant]\ntype = \"radio\"\ngateways = {gateways}\nprefixes = {prefixes}\n")
    };
    assert_checks(32, &radio(4096, 8), 0, "1 link");
    for (config, words) in [
        (format!("{PORTS}{profiles}"), "at most 1000 profiles"),
        (format!("{PORTS}[profiles.{}]", "n".repeat(65)), "1 to 64 characters"),
        (format!("{PORTS}[profiles.default]\nmax_contexts = 16385"), "1 to 16384"),
        (trunks(1, 1) + "lanes = 65", "1 to 64"),
        (radio(4097, 1), "4096"),
        (radio(1, 9), "1 to 8"),
        (format!("{PORTS}cores = {}", "[".repeat(100_000)), "not valid TOML"),
    ] {
        assert_checks(32, &config, 1, words);
    }
}

#[test]
fn too_many_ports_are_refused() {
    let scratch = Scratch::new();
    let ports = list(65, |number| format!("absent{number}"));
    fs::write(scratch.path("config"), format!("[api]\ntoken_file = \"token\"\n[dataplane]\nports = {ports}"))
        .unwrap();
    assert_says(&scratch.run_capped(32, 1, "check config").stderr, "more than 64 ports");
}

#[test]
fn a_config_or_token_without_end_is_refused() {
    let scratch = Scratch::new();
    assert_says(&scratch.run_capped(128, 1, "check /dev/zero").stderr, "limit of 33554432 bytes");
    fs::write(scratch.path("config"), format!("{PORTS}[api]\ntoken_file = \"/dev/zero\"")).unwrap();
    assert_says(&scratch.run_capped(32, 1, "check config").stderr, "limit of 4096 bytes");
}
