//! `analyze`: its figures, its forms of output, and bad input.

use std::fs::{self, File};
use std::time::Duration;

use serde_json::Value;
use slimwire_codecs::Time;
use slimwire_traffic::capture::{LinkType, Timed, ethernet_header};
use slimwire_traffic::synthetic::{Hosts, Logs, Pattern, Sensor, Tcp, TcpRole, Traffic, Voice};

use crate::support::{Scratch, assert_says, expect_exit};

const INTERVAL: Duration = Duration::from_millis(20);
const ENCRYPTED: Tcp = Tcp { role: TcpRole::Encrypted, timestamps: true, interval: INTERVAL };

fn traffic(parts: &[(usize, Hosts, &dyn Pattern)], seconds: u64) -> Vec<Timed> {
    let mut traffic = Traffic::new(1);
    for &(flows, hosts, pattern) in parts {
        traffic.add(flows, hosts, pattern);
    }
    traffic.collect(Duration::from_secs(seconds))
}

fn calls(count: usize) -> Vec<Timed> {
    traffic(&[(count, Hosts::EXAMPLE, &Voice::default())], 4)
}

fn with_capture(packets: &[Timed]) -> Scratch {
    let scratch = Scratch::new();
    scratch.save("plain", LinkType::RAW, packets);
    scratch
}

pub(crate) fn report(scratch: &Scratch, arguments: &str) -> Value {
    serde_json::from_str(&scratch.run(&format!("analyze --json {arguments}")).stdout).unwrap()
}

/// A field of the row in `list` whose `key` has this value.
fn find(list: &Value, key: &str, value: impl Into<Value>, field: &str) -> f64 {
    let value = value.into();
    let row = list.as_array().unwrap().iter().find(|row| row[key] == value);
    row.unwrap_or_else(|| panic!("no {key} {value} in {list}"))[field].as_f64().unwrap()
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[test]
fn every_byte_is_accounted_for_by_kind_and_by_cause() {
    let hosts = Hosts::EXAMPLE;
    let logs = Logs { interval: INTERVAL };
    let sensor = Sensor { interval: INTERVAL };
    let once = Sensor { interval: Duration::from_secs(2) };
    let parts: [(_, _, &dyn Pattern); _] = [
        (20, hosts, &Voice::default()),
        (1, hosts, &ENCRYPTED),
        (1, hosts, &logs),
        (1, Hosts::EXAMPLE_V6, &sensor),
        (5, hosts, &once),
    ];
    let packets = traffic(&parts, 2);
    let report = report(&with_capture(&packets), "plain --top 2");

    let sum = |list: &str, field: &str| {
        report[list].as_array().unwrap().iter().map(|row| number(&row[field])).sum::<f64>()
    };
    assert_eq!(
        sum("kinds", "bytes_before"),
        packets.iter().map(|(_, packet)| packet.len() as f64).sum::<f64>()
    );
    assert_eq!(sum("remainder", "bytes"), number(&report["trunk"]["bytes_after"]));
    assert_eq!(find(&report["kinds"], "kind", "voice", "packets"), 2000.0);
    assert!(find(&report["kinds"], "kind", "other_udp", "saved_percent") > 50.0);

    let remains = |cause| find(&report["remainder"], "cause", cause, "bytes");
    assert_eq!(remains("encrypted"), 100.0 * 1448.0);
    assert_eq!(remains("too_short"), 100.0 * 30.0);
    assert!((5.0 * 50.0..5.0 * 70.0).contains(&remains("one_packet_flow")));
    assert!(["rohc", "ipcomp", "lowpan"].iter().all(|&codec| find(
        &report["codecs"],
        "codec",
        codec,
        "saved_percent"
    ) > 1.0));
    assert_eq!(report["top_flows"].as_array().unwrap().len(), 2);
    assert_eq!(report["top_flows"][0]["flow"], "tcp 192.0.2.10:20040 > 192.0.2.138:443");
}

#[test]
fn the_figure_for_each_hold_is_what_a_trunk_with_that_hold_gives() {
    let scratch = with_capture(&calls(5));
    let holds = &report(&scratch, "plain")["holds"];
    for (millis, flag) in [(0.0, "--hold 0ms"), (20.0, "--set hold=20ms")] {
        let real = &report(&scratch, &format!("plain {flag}"))["trunk"];
        assert_eq!(find(holds, "hold_ms", millis, "bytes_after"), number(&real["bytes_after"]));
        assert!((millis / 3.0..=millis).contains(&find(holds, "hold_ms", millis, "mean_delay_ms")));
    }
}

#[test]
fn a_rate_shapes_a_run_of_its_own_and_its_drops_are_no_saving() {
    let scratch = with_capture(&calls(6));
    let [unshaped, roomy, tight] = ["", "--set rate=2Mbit", "--set rate=32kbit"]
        .map(|flags| report(&scratch, &format!("plain {flags}")));
    let packets = number(&unshaped["capture"]["packets"]);
    let drops = |report: &Value| -> f64 {
        report["shaped"]["queues"].as_object().unwrap().values().map(|queue| number(&queue["drops"])).sum()
    };
    assert!(unshaped["shaped"].is_null());
    assert_eq!((number(&roomy["shaped"]["packets"]), drops(&roomy)), (packets, 0.0));
    assert_eq!(number(&tight["shaped"]["packets"]) + drops(&tight), packets);
    assert!(drops(&tight) > 0.0, "{}", tight["shaped"]);
    assert_eq!(tight["trunk"]["bytes_after"], unshaped["trunk"]["bytes_after"]);
    assert_says(&scratch.run("analyze plain --set rate=32kbit").stdout, "Shaped to 32");
}

#[test]
fn any_key_of_a_trunk_or_a_profile_can_be_set_and_a_wrong_one_is_named() {
    let scratch = with_capture(&calls(6));
    let bytes = |flags| number(&report(&scratch, &format!("plain {flags}"))["trunk"]["bytes_after"]);
    let usual = bytes("");
    assert!(bytes("--set rohc=udp") > usual && bytes("--set peer=2001:db8::2") > usual);
    assert_eq!(report(&scratch, "plain --set rate=64kbit")["link"]["bits_per_second"], 64_000);
    assert_says(&scratch.fail("analyze plain --set ipcmop=false"), "did you mean `ipcomp`?");
    assert_says(&scratch.fail("analyze plain --set lanes=0"), "lanes: ");

    let size = |flags| {
        scratch.run(&format!("compress --codec trunk {flags} plain trunk"));
        assert_says(
            &scratch.run(&format!("decompress --codec trunk {flags} trunk restored")).stdout,
            "1,200 packets",
        );
        scratch.path("trunk").metadata().unwrap().len()
    };
    assert!(size("--set hold=20ms --set port=4000") < size("") && size("") < size("--set peer=2001:db8::2"));
}

#[test]
fn each_direction_has_bundles_of_its_own() {
    let voice = Voice::default();
    let both_ways = traffic(&[(10, Hosts::EXAMPLE, &voice), (10, Hosts::EXAMPLE.reversed(), &voice)], 4);
    let trunk = &report(&with_capture(&both_ways), "plain")["trunk"];
    assert_eq!([&trunk["outbound"]["packets"], &trunk["inbound"]["packets"]], [2000, 2000]);
    let one_way = report(&with_capture(&calls(20)), "plain");
    assert!(number(&trunk["saved_percent"]) + 5.0 < number(&one_way["trunk"]["saved_percent"]));
}

#[test]
fn as_many_calls_as_one_call_forecasts_do_fill_the_link() {
    let one_call = traffic(&[(1, Hosts::EXAMPLE, &Voice::default())], 20);
    let link = &report(&with_capture(&one_call), "plain --rate 512kbit")["link"];
    assert_eq!(link["calls"]["before"], 21);
    let count = number(&link["calls"]["after"]) as usize;
    let full = report(
        &with_capture(&traffic(&[(count, Hosts::EXAMPLE, &Voice::default())], 6)),
        "plain --rate 512kbit",
    );
    let load = number(&full["link"]["load_percent"]["after"]);
    assert!((95.0..105.0).contains(&load), "{load}");
}

#[test]
fn the_verdict_comes_first_and_its_settings_can_be_pasted_and_give_its_figure() {
    const LINK: &str = "[dataplane]\nports = ['wan0']\n[links.far]\ntype = 'trunk'\npeer = '198.51.100.2'\nprefixes = ['::/1']";
    let logs = Logs { interval: INTERVAL };
    for (flows, pattern, deflates) in [(8, &Voice::default() as &dyn Pattern, false), (2, &logs, true)] {
        let scratch = with_capture(&traffic(&[(flows, Hosts::EXAMPLE, pattern)], 2));
        let verdict = &report(&scratch, "plain")["verdict"];
        let (config, best) = (verdict["config"].as_str().unwrap(), &verdict["trunk"]);
        assert_eq!(config.contains("ipcomp = false"), !deflates, "{config}");
        slimwire_control::Config::parse(&format!("{LINK}\n{config}")).unwrap();

        let flags: String =
            best["settings"].as_str().unwrap().split_whitespace().map(|it| format!(" --set {it}")).collect();
        assert_eq!(&report(&scratch, &format!("plain{flags}"))["trunk"], best);
        let with_rules =
            report(&scratch, "plain --set classes=[{class='priority',port='5060'}] --set rate=2Mbit");
        slimwire_control::Config::parse(&format!(
            "{LINK}\n{}",
            with_rules["verdict"]["config"].as_str().unwrap()
        ))
        .unwrap();

        let text = scratch.run("analyze plain").stdout;
        let headline = format!("A trunk would save {:.0}% of these bytes.", number(&best["saved_percent"]));
        assert_eq!(text.lines().nth(1), Some(&headline[..]));
        assert_says(text.split("The capture").next().unwrap(), config);
    }
}

#[test]
fn bypassed_packets_count_at_their_full_size() {
    let strays = traffic(&[(30, Hosts::EXAMPLE, &Sensor { interval: Duration::from_secs(20) })], 20);
    let report = report(&with_capture(&strays), "plain");
    let (usual, best) = (&report["trunk"], &report["verdict"]["trunk"]);
    assert!(usual["bypassed_packets"] == 0 && number(&usual["saved_percent"]) < -20.0, "{usual}");
    assert_says(report["verdict"]["config"].as_str().unwrap(), "bypass = true");
    assert_eq!(best["bypassed_packets"], 30);
    assert_eq!(number(&best["bytes_after"]) - number(&best["upkeep_bytes"]), number(&best["bytes_before"]));
}

#[test]
fn an_automatic_hold_follows_the_round_trip() {
    let scratch = with_capture(&calls(5));
    let [near, far] = ["10ms", "600ms"]
        .map(|rtt| report(&scratch, &format!("plain --hold auto --rtt {rtt}"))["trunk"].take());
    assert!(number(&near["mean_delay_ms"]) <= 0.5 && number(&far["mean_delay_ms"]) > 5.0, "{near} {far}");
    assert!(number(&far["saved_percent"]) > number(&near["saved_percent"]) + 20.0, "{near} {far}");
}

#[test]
fn wireguard_is_reckoned_with_its_headers_and_padding() {
    let wireguard = &report(&with_capture(&calls(1)), "plain")["verdict"]["wireguard"];
    assert_eq!(wireguard["bytes_before"], 200 * 124);
}

#[test]
fn a_trunk_that_does_not_pay_says_from_what_load_it_would_and_is_right() {
    let sensors = |count| {
        with_capture(&traffic(
            &[(count, Hosts::EXAMPLE, &Sensor { interval: Duration::from_millis(100) })],
            10,
        ))
    };
    let verdict = &report(&sensors(1), "plain")["verdict"];
    assert_eq!(verdict["pays"], false);
    assert_says(&sensors(1).run("analyze plain").stdout, "would not pay on this traffic, but would on ");
    let multiple = number(&verdict["pays_from"]["multiple"]) as usize;
    assert_eq!(report(&sensors(2 * multiple), "plain")["verdict"]["pays"], true);
}

#[test]
fn the_hold_for_a_link_of_calls_is_the_one_that_fits_the_most() {
    let report = report(&with_capture(&calls(1)), "plain --rate 256kbit");
    assert_eq!(report["verdict"]["trunk"]["hold_ms"], 10.0);
    let calls = |link: &Value| number(&link["calls"]["after"]);
    assert!(calls(&report["verdict"]["link"]) > 1.2 * calls(&report["link"]));
}

#[test]
fn a_capture_cut_by_the_snap_length_gives_estimates() {
    const RECORD_LEN: usize = 16 + 60;
    const SNAP_LEN: usize = 40;
    let scratch = with_capture(&calls(5));
    let whole = fs::read(scratch.path("plain")).unwrap();
    let (header, records) = whole.split_at(24);
    let cut =
        |record: &[u8]| [&record[..8], &(SNAP_LEN as u32).to_le_bytes(), &record[12..16 + SNAP_LEN]].concat();
    fs::write(
        scratch.path("cut"),
        [header.to_vec(), records.chunks(RECORD_LEN).flat_map(cut).collect()].concat(),
    )
    .unwrap();

    let (exact, estimate) = (report(&scratch, "plain"), report(&scratch, "cut"));
    assert_eq!([&exact["estimated"], &estimate["estimated"]], [false, true]);
    assert_eq!(estimate["trunk"]["bytes_after"], exact["trunk"]["bytes_after"]);
    assert_says(&scratch.run("analyze cut").stdout, "These are estimates");
}

#[test]
fn standard_input_gives_the_same_tables() {
    let scratch = with_capture(&calls(5));
    let piped =
        scratch.command("analyze -").stdin(File::open(scratch.path("plain")).unwrap()).output().unwrap();
    let named = scratch.run("analyze plain").stdout;
    assert_eq!(expect_exit(0, piped).stdout, named.replacen("plain", "standard input", 1));
    assert_says(&named, "█");
}

#[test]
fn the_page_stands_alone_and_a_name_stays_text() {
    let scratch = Scratch::new();
    scratch.save("<script>&\"", LinkType::RAW, &calls(5));
    scratch.run("analyze <script>&\" --html page");
    let page = fs::read_to_string(scratch.path("page")).unwrap();
    assert_says(&page, "&lt;script&gt;&amp;&quot;");
    assert_says(&page, "<svg");
    assert!(
        ["<script", "http:", "https:", "src=", "href=", "url("].iter().all(|outside| !page.contains(outside))
    );
    assert_says(&scratch.fail("analyze <script>&\" --html <script>&\""), "is the input too");
}

#[test]
fn a_capture_without_ip_says_so() {
    let scratch = with_capture(&[]);
    assert_says(&scratch.fail("analyze plain --html page"), "plain is empty");
    scratch.save(
        "arp",
        LinkType::ETHERNET,
        &[(Time::ZERO, [&ethernet_header(0x0806)[..], &[0; 28]].concat())],
    );
    assert_says(&scratch.fail("analyze arp --json"), "no IP packet");
    assert!(!scratch.path("page").exists());
}
