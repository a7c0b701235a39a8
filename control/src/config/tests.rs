use std::time::Duration;

use serde_json::json;

use super::values::Interval;
use super::*;

const GOOD: &str = r#"version = 1

[dataplane]
ports = ["lan0", "wan0"]

[profiles.voice]
rohc = ["rtp", "udp"]
hold = "2ms"

[links.branch]
type = "trunk"
peer = "198.51.100.2"
prefixes = [
    "192.0.2.128/25",
    "2001:db8:a::/48",
]
profile = "voice"
rate = "2Mbit"
"#;

fn edited(from: &str, to: &str) -> String {
    assert!(GOOD.contains(from), "{from}");
    GOOD.replace(from, to)
}

fn meaning(text: &str) -> (Fields, Fields) {
    let catalog = Config::parse(text).unwrap().catalog;
    (catalog.profiles["voice"].settings(), catalog.links["branch"].settings())
}

#[test]
fn fills_in_the_defaults() {
    let config = Config::parse(GOOD).unwrap();
    assert_eq!(config.api.listen.to_string(), "127.0.0.1:9141");
    assert_eq!(config.api.token_file, Path::new("/etc/slimwire/token"));
    assert_eq!(config.dataplane.settings().tun, "slimwire0");
    let usual = config.catalog.profiles["default"].settings();
    assert_eq!([&usual["vj"], &usual["ipcomp"], &usual["hold"]], [&json!(true), &json!(true), &json!("2ms")]);
    let spec = config.catalog.links["branch"].table.spec(&"branch".parse().unwrap(), None);
    assert_eq!((spec.local, spec.prefixes.len()), (None, 2));
}

#[test]
fn reads_values_as_people_type_them() {
    for (clean, typed) in [
        ("2ms", "2 ms"),
        ("2ms", "2MS"),
        ("2ms", " 0.002 s "),
        ("2ms", "2000\u{b5}s"),
        ("2ms", "2\u{a0}ms"),
        ("rtp", "RTP"),
        ("trunk", "Trunk"),
        ("2001:db8:a::/48", "2001:DB8:A:0::/48"),
        ("192.0.2.128/25", "192.0.2.128 / 25"),
        ("198.51.100.2", "::ffff:198.51.100.2"),
        ("2Mbit", "2 Mbit/s"),
        ("2Mbit", "2Mbps"),
        ("2Mbit", "2MBit"),
        ("2Mbit", "2000 kb/s"),
        ("2Mbit", "2M"),
    ] {
        assert_eq!(meaning(&edited(clean, typed)), meaning(GOOD), "{typed}");
    }
}

#[test]
fn a_mistake_names_its_line_key_and_fix() {
    for (from, to, place, fix) in [
        ("version = 1", "version = 2", "1: version", "upgrade"),
        ("version = 1", "[api]\ntoken_file = ''", "2: api.token_file", "name a file"),
        ("[dataplane]", "[dataplain]", "3: dataplain", "did you mean `dataplane`?"),
        ("[\"lan0\", \"wan0\"]", "\"lan0\"", "4: dataplane.ports", "as in [\"lan0\"]"),
        ("\"lan0\", \"wan0\"", "\"lan0, wan0\"", "4: dataplane.ports[0]", "one name"),
        ("\"wan0\"", "\"lan0\"", "4: dataplane.ports[1]", "listed twice"),
        ("\"wan0\"]", "\"wan0\"]\ncores = [-1]", "5: dataplane.cores[0]", "whole number from 0"),
        ("\"wan0\"]", "\"wan0\"]\nspin = \"yes\"", "5: dataplane.spin", "true or false"),
        ("\"udp\"", "\"upd\"", "7: profiles.voice.rohc[1]", "`udp`"),
        ("\"2ms\"", "2", "8: profiles.voice.hold", "such as \"2ms\""),
        ("\"2ms\"", "\"2\"", "8: profiles.voice.hold", "a number and a unit"),
        ("\"2ms\"", "\"2,5ms\"", "8: profiles.voice.hold", "0.5ms"),
        ("\"2ms\"", "\"2s\"", "8: profiles.voice.hold", "use 0s to 1s"),
        ("\"2ms\"", "2ms", "8: `hold = 2ms`", "in double quotes"),
        ("\"2ms\"", "\u{201c}2ms\u{201d}", "8: `hold", "curly quotes"),
        ("[links.branch]", "[[links.branch]]", "10: links.branch", "[links.NAME]"),
        ("[links.branch]", "[links.\"a/b\"]", "10: links.\"a/b\"", "slashes"),
        ("type = \"trunk\"\n", "", "10: links.branch.type", "add it"),
        ("\"trunk\"", "\"trnuk\"", "11: links.branch.type", "did you mean `trunk`?"),
        ("peer = \"198.51.100.2\"\n", "", "10: links.branch.peer", "required"),
        ("198.51.100.2", "hub.example", "12: links.branch.peer", "not looked up"),
        ("198.51.100.2", "198.51.100.2:1701", "12: links.branch.peer", "leave out the port"),
        ("198.51.100.2", "224.0.0.1", "12: links.branch.peer", "unicast"),
        ("prefixes", "prefix", "13: links.branch.prefix", "did you mean `prefixes`?"),
        ("192.0.2.128/25", "192.0.2.129/25", "14: links.branch.prefixes[0]", "write 192.0.2.128/25 or"),
        ("192.0.2.128/25", "192.0.2.010/32", "14: links.branch.prefixes[0]", "write it as"),
        ("192.0.2.128/25", "239.1.0.0/16", "14: links.branch.prefixes[0]", "give the link an `interface`"),
        ("2001:db8:a::/48", "ff05::/16", "15: links.branch.prefixes[1]", "is multicast"),
        ("rate = \"2Mbit\"", "routes = \"kernel\"", "18: links.branch.routes", "remove `prefixes`"),
        ("rate = \"2Mbit\"", "routes = \"kernal\"", "18: links.branch.routes", "did you mean `kernel`?"),
        ("rate = \"2Mbit\"", "interface = \"sw/a\"", "18: links.branch.interface", "at most 15 bytes"),
        ("\"wan0\"]", "\"wan0\"]\nfirewall = \"aply\"", "5: dataplane.firewall", "did you mean `apply`?"),
        ("::/48", "::", "15: links.branch.prefixes[1]", "a length from 0 to 128"),
        ("= \"voice\"", "= \"vioce\"", "17: links.branch.profile", "did you mean `voice`?"),
        ("2Mbit", "2MB/s", "18: links.branch.rate", "bits a second"),
        ("rate =", "rate_min =", "18: links.branch.rate_min", "set rate"),
        ("\"2Mbit\"", "\"2Mbit\"\nrate_min = \"3Mbit\"", "19: links.branch.rate_min", "at most 2Mbit"),
        ("\"2Mbit\"", "\"2Mbit\"\nrate_min = \"1Mbit\"\nframing = 1", "19: links.branch.rate_min", "framing"),
        ("rate = \"2Mbit\"", "priority_share = 70", "18: links.branch.priority_share", "use 0 to 1"),
        (
            "hold = \"2ms\"",
            "classes = [{ class = 'default', dscp = 184 }]",
            "8: profiles.voice.classes[0].dscp",
            "0 to 63",
        ),
        (
            "hold = \"2ms\"",
            "classes = [{ class = 'default', port = '9-7' }]",
            "8: profiles.voice.classes[0].port",
            "lower port first",
        ),
        (
            "hold = \"2ms\"",
            "classes = [{ class = 'default', protocol = 'esp', port = '7' }]",
            "8: profiles.voice.classes[0].port",
            "remove port",
        ),
        (
            "hold = \"2ms\"",
            "classes = [{ class = 'default', port = '7-9' }, { class = 'priority', port = '8', dscp = 0 }]",
            "8: profiles.voice.classes[1]",
            "put it before",
        ),
        ("rate = \"2Mbit\"", "lanes = 0", "18: links.branch.lanes", "use 1 to"),
        ("rate = \"2Mbit\"", "local = \"2001:db8::1\"", "18: links.branch.local", "IP version"),
        ("rate = \"2Mbit\"", "profile = \"voice\"", "18: `profile", "only one of the two"),
    ] {
        let error = Config::parse(&edited(from, to)).unwrap_err().to_string();
        assert!(error.starts_with(&format!("config:{place}")) && error.contains(fix), "{to}: {error}");
    }
}

#[test]
fn links_may_nest_but_not_share_a_prefix_or_a_peer() {
    let with = |peer, prefix| {
        Config::parse(&format!(
            "{GOOD}[links.other]\ntype = 'trunk'\npeer = '{peer}'\nprefixes = ['{prefix}']"
        ))
    };
    assert_eq!(with("198.51.100.3", "0.0.0.0/0").unwrap().link_count(), 2);
    let error = with("198.51.100.3", "192.0.2.128/25").unwrap_err().to_string();
    assert!(error.starts_with("config:22: links.other.prefixes[0]") && error.contains("branch"), "{error}");
    let error = with("198.51.100.2", "203.0.113.0/24").unwrap_err().to_string();
    assert!(error.starts_with("config:21: links.other.peer") && error.contains("branch"), "{error}");
}

#[test]
fn routes_need_a_peer_or_an_interface_and_links_may_not_share_an_interface() {
    let parse = |links: &str| {
        Config::parse(&format!("[dataplane]\nports = []\n{links}")).map(drop).map_err(|it| it.to_string())
    };
    let line =
        |name: &str, keys: &str| format!("[links.{name}]\ntype = 'serial'\ndevice = '/dev/{name}'\n{keys}\n");
    assert_eq!(parse(&line("a", "interface = 'sw0'")), Ok(()));
    assert!(parse(&line("a", "routes = 'kernel'")).unwrap_err().contains("give the link an `interface`"));
    let error =
        parse(&[line("a", "interface = 'sw0'"), line("b", "interface = 'sw0'")].concat()).unwrap_err();
    assert!(error.contains("links.b.interface") && error.contains("a name of its own"), "{error}");
}

#[test]
fn times_and_rates_print_as_they_parse() {
    for micros in [0, 1, 500, 2_000, 1_500_000] {
        let interval = Interval(Duration::from_micros(micros));
        assert_eq!(interval.to_string().parse(), Ok(interval));
    }
    assert_eq!(
        [9_600, 64_000, 1_500_000].map(|bits| Rate(bits).to_string()),
        ["9600bit", "64kbit", "1500kbit"]
    );
}

#[test]
fn no_cut_or_deep_config_panics() {
    for end in 0..GOOD.find("\nprofile =").unwrap() {
        let whole = Config::parse(&GOOD[..end]).is_ok_and(|config| config.link_count() == 1);
        assert!(!whole, "a link came of {:?}", &GOOD[..end]);
    }
    assert!(Config::parse(&format!("a = {}", "[".repeat(100_000))).is_err());
    assert!(Config::parse(&format!("{}a = 1", "a.".repeat(100_000))).is_err());
}
