//! A real Prometheus scrapes an appliance, and is asked every query of the dashboards and the rules.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use slimwire_traffic::synthetic::Voice;
use tempfile::TempDir;

use crate::lab::*;
use crate::trunk::{assert_all_arrive, calls};

const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy");

/// The text of every field of this name, however deep.
fn texts<'a>(json: &'a Value, key: &str) -> Vec<&'a str> {
    let children =
        json.as_array().into_iter().flatten().chain(json.as_object().into_iter().flat_map(|it| it.values()));
    children.flat_map(|child| texts(child, key)).chain(json[key].as_str()).collect()
}

fn dashboard_queries() -> Vec<String> {
    let variables =
        [("$instance", "127.0.0.1:9141"), ("$link", "far"), ("$__rate_interval", "1m"), ("$__range", "1h")];
    let mut queries = Vec::new();
    for file in fs::read_dir(format!("{DEPLOY}/grafana/dashboards")).unwrap() {
        let dashboard = serde_json::from_slice(&fs::read(file.unwrap().path()).unwrap()).unwrap();
        let choices = texts(&dashboard, "query").into_iter().filter_map(|query| {
            let (series, label) =
                query.strip_prefix("label_values(")?.strip_suffix(')')?.rsplit_once(", ")?;
            Some(format!("count by ({label}) ({series}) unless on ({label}) vector(0)"))
        });
        for query in texts(&dashboard, "expr").into_iter().map(str::to_owned).chain(choices) {
            queries.push(variables.iter().fold(query, |query, (name, value)| query.replace(name, value)));
        }
    }
    queries
}

#[test]
fn every_dashboard_query_returns_data_and_every_metric_is_in_the_manual() {
    let lab = Lab::new();
    let (a, _b) = lab.trunk("");
    let folder = TempDir::new().unwrap();
    let config = fs::read_to_string(format!("{DEPLOY}/prometheus/prometheus.yml")).unwrap();
    let config =
        config.replace("15s", "200ms").replace("alerts.yml", &format!("{DEPLOY}/prometheus/alerts.yml"));
    fs::write(folder.path().join("prometheus.yml"), config).unwrap();
    lab.router_a.sh("prometheus --version");
    let _prometheus = lab.router_a.spawn(&format!(
        "prometheus --config.file={0}/prometheus.yml --storage.tsdb.path={0} --web.listen-address=127.0.0.1:9090 --log.level=error",
        folder.path().display()
    ));
    let has_data = |query: &String| {
        let mut curl = lab.router_a.command("curl");
        curl.args([
            "-s",
            "--noproxy",
            "*",
            "127.0.0.1:9090/api/v1/query",
            "--data-urlencode",
            &format!("query={query}"),
        ]);
        let answer: Value = serde_json::from_slice(&curl.output().unwrap().stdout).unwrap_or_default();
        assert_ne!(answer["errorType"], "bad_data", "{query}: {answer}");
        answer["data"]["result"]
            .as_array()
            .is_some_and(|series| series.iter().any(|it| it["value"][1] != "NaN"))
    };
    wait_for("the first scrape", || has_data(&"slimwire_link_up".to_owned()));
    assert_all_arrive(&lab, &calls(20, Voice::default(), 1000));
    lab.host_a.sh(&format!("ping -c 10 -i 0.1 {}", HOST_B[0]));

    let mut empty = dashboard_queries();
    assert!(empty.len() > 30);
    wait_for("every query to return data", || {
        empty.retain(|query| !has_data(query));
        empty.iter().for_each(|query| println!("no data yet: {query}"));
        empty.is_empty()
    });

    let metrics = a.request("GET", "/metrics", "").unwrap().1;
    fs::write(folder.path().join("metrics"), &metrics).unwrap();
    lab.router_a.sh(&format!("promtool check metrics < {}/metrics", folder.path().display()));
    let names: Vec<_> =
        metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()).collect();
    for name in &names {
        assert!(
            include_str!("../../docs/metrics.md").contains(&format!("`{name}")),
            "{name} is not in the manual"
        );
    }
    let rules =
        include_str!("../../deploy/prometheus/alerts.yml").split(|c: char| !c.is_alphanumeric() && c != '_');
    // These are there only with etcd, a queue that has filled, or a radio. Their own tests read them.
    let elsewhere = ["slimwire_etcd_up", "slimwire_queue_drops_total", "slimwire_link_radios_down"];
    for used in rules.filter(|word| word.starts_with("slimwire_") && !elsewhere.contains(word)) {
        assert!(names.contains(&used), "a rule uses {used}, which is not exported");
    }
}

#[test]
fn the_dashboards_show_a_radio_links_saving_on_the_air() {
    let series = [
        ("link_plain_bytes_total", r#"direction="tx""#, 1000),
        ("link_wire_bytes_total", r#"direction="tx""#, 1730),
        ("codec_compressed_bytes_total", r#"direction="tx",codec="lowpan""#, 900),
        ("link_events_total", r#"event="uncompressed_air_bytes_sent""#, 1200),
    ]
    .map(|(name, labels, step)| {
        let series = format!(r#"slimwire_{name}{{instance="127.0.0.1:9141",link="far",{labels}}}"#);
        json!({ "series": series, "values": format!("0+{step}x20") })
    });
    let is_saving =
        |query: &String| query.contains("1 - ") && query.contains("slimwire_link_wire_bytes_total");
    let checks: Vec<_> = (dashboard_queries().into_iter().filter(is_saving))
        .map(|query| {
            let percent = format!("round(100 * sum({query}))");
            json!({ "expr": percent, "eval_time": "4m", "exp_samples": [{ "labels": "{}", "value": 25 }] })
        })
        .collect();
    assert_eq!(checks.len(), 4);
    let tests =
        json!({ "tests": [{ "interval": "15s", "input_series": series, "promql_expr_test": checks }] });
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("tests.yml"), tests.to_string()).unwrap();
    let status = Command::new("promtool").current_dir(&folder).args(["test", "rules", "tests.yml"]).status();
    assert!(status.expect("this test needs Debian's prometheus").success());
}

#[test]
fn promtool_passes_the_config_and_the_rules_own_tests() {
    for arguments in [["check", "config", "prometheus.yml"], ["test", "rules", "alerts.test.yml"]] {
        let mut promtool = Command::new("promtool");
        let status = promtool.current_dir(format!("{DEPLOY}/prometheus")).args(arguments).status();
        assert!(status.expect("this test needs Debian's prometheus").success(), "{arguments:?}");
    }
}
