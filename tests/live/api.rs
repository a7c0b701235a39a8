//! The API and its commands, under traffic.

use std::thread;

use serde_json::{Value, json};
use slimwire_traffic::synthetic::Voice;

use crate::lab::*;
use crate::trunk::{assert_all_arrive, calls};

#[track_caller]
fn ask(appliance: &Appliance, method: &str, path: &str, body: Value) -> Value {
    let (status, text) = appliance.request(method, &format!("/api/v1/{path}"), &body.to_string()).unwrap();
    assert!(status < 300, "{method} {path}: {text}");
    serde_json::from_str(&text).unwrap_or_default()
}

fn contexts(appliance: &Appliance, query: &str) -> Vec<Value> {
    let mut page = ask(appliance, "GET", &format!("links/far/contexts?{query}"), Value::Null);
    std::mem::take(page["contexts"].as_array_mut().unwrap())
}

#[test]
fn a_thousand_changes_to_one_link_lose_no_packet_on_another() {
    let lab = Lab::new();
    let (a, b) = lab.trunk("");
    // The link that changes is up too, so that its routes come and go.
    let other = |peer, prefix: &str| json!({ "type": "trunk", "peer": peer, "prefixes": [prefix] });
    ask(&b, "PUT", "links/other", other(WAN_A[1], "2001:db8:a::/64"));
    let second_of_calls = calls(20, Voice::default(), 1000);
    thread::scope(|scope| {
        let changes = scope.spawn(|| {
            for change in 0..1000 {
                let mut link = other(WAN_B[1], &format!("203.0.113.{}/32", change % 7));
                link["lanes"] = (1 + change / 2 % 3).into();
                ask(&a, if change % 10 == 4 { "DELETE" } else { "PUT" }, "links/other", link);
            }
        });
        assert_all_arrive(&lab, &second_of_calls);
        while !changes.is_finished() {
            assert_all_arrive(&lab, &second_of_calls);
        }
    });
    a.wait_until_up("other");
    let routes = || lab.router_a.sh("ip route show table all root 203.0.113.0/24");
    wait_for("the last route alone", || routes().lines().count() == 1 && routes().contains("203.0.113.5"));
    assert_eq!([&a, &b].map(|end| end.metric("drops_total", &[("link", "far")])), [0, 0]);
}

#[test]
fn a_profile_changes_at_one_end_alone_without_a_lost_packet() {
    let lab = Lab::new();
    let (a, _b) = lab.trunk("");
    let sent_by = |codec| a.metric("codec_packets_total", &[("codec", codec), ("direction", "tx")]);
    let profiles = [
        (json!({ "rohc": [], "hold": "5ms" }), "plain"),
        (json!({ "rohc": ["udp"], "ipcomp": false }), "rohc"),
        (json!({ "rohc": [] }), "plain"),
        (json!({}), "rohc"),
    ];
    let half_a_second = calls(20, Voice::default(), 500);
    thread::scope(|scope| {
        let changes = scope.spawn(|| {
            for (profile, codec) in profiles {
                ask(&a, "PUT", "profiles/default", profile);
                let before = sent_by(codec);
                wait_for("the new profile to show", || sent_by(codec) > before + 200);
            }
        });
        while !changes.is_finished() {
            assert_all_arrive(&lab, &half_a_second);
        }
    });
}

#[test]
fn contexts_are_paged_filtered_deleted_and_flushed() {
    const CALLS: usize = 300;
    let lab = Lab::new();
    let (a, b) = lab.trunk("");
    let packets = calls(CALLS, Voice::default(), 400);
    assert_all_arrive(&lab, &packets);

    let all = contexts(&a, "limit=1000&method=rtp");
    assert_eq!(all.len(), CALLS);
    let (mut paged, mut from) = (Vec::new(), String::new());
    loop {
        let page = ask(&a, "GET", &format!("links/far/contexts?limit=64&method=rtp{from}"), Value::Null);
        paged.extend(page["contexts"].as_array().unwrap().iter().map(|context| context["id"].clone()));
        let Some(next) = page["next"].as_str() else { break };
        from = format!("&from={next}");
    }
    assert!(paged.iter().eq(all.iter().map(|context| &context["id"])));

    let last = &all[CALLS - 1];
    let (id, flow) = (last["id"].as_str().unwrap(), last["flow"].as_str().unwrap());
    assert!(last["packets"].as_u64().unwrap() > 10 && last["bytes_saved"].as_i64().unwrap() > 200, "{last}");
    let port = flow.split([':', ' ']).nth(2).unwrap();
    let far_end = contexts(&b, &format!("codec=rohc&direction=rx&address={}&port={port}", PHONE_B[0]));
    assert!(far_end.len() < 5 && far_end.iter().any(|context| context["flow"] == flow), "{far_end:?}");
    assert!(contexts(&b, "address=203.0.113.1").is_empty());
    let most = all.iter().map(|context| context["packets"].as_u64()).max().flatten();
    assert_eq!(contexts(&a, "order=busiest&limit=1")[0]["packets"].as_u64(), most);

    let slimwire = |verb: &str| {
        lab.router_a.sh(&format!("{} {verb} -c {:?}", env!("CARGO_BIN_EXE_slimwire"), a.config_path()))
    };
    assert!(slimwire("contexts").contains(flow));
    slimwire(&format!("contexts delete far {id}"));
    assert_eq!(contexts(&a, "limit=1000&method=rtp").len(), CALLS - 1);
    slimwire("contexts flush far");
    assert_eq!(a.metric("contexts", &[("codec", "rohc")]), 0);
    assert_all_arrive(&lab, &packets);

    let status = ask(&a, "GET", "links/far", Value::Null)["status"].take();
    assert_eq!([&status["state"], &status["tx"]["packets"]], [&json!("up"), &json!(2 * packets.len())]);
    assert!(status["tx"]["saving"].as_f64().unwrap() > 0.2, "{status}");
}

#[test]
#[ignore = "needs schemathesis, from PyPI: set SLIMWIRE_SCHEMATHESIS to its path"]
fn schemathesis_finds_nothing() {
    let schemathesis = std::env::var("SLIMWIRE_SCHEMATHESIS").expect("SLIMWIRE_SCHEMATHESIS");
    // It makes links to any address and device, so the daemon is nobody, in a namespace that leads nowhere.
    let (island, folder) = (Namespace::new(), tempfile::tempdir().unwrap());
    let radio = "[links.plant]\ntype = 'radio'\ngateways = ['192.0.2.9']\nprefixes = ['2001:db8:66::/64']";
    let config =
        format!("api.token_file = 'token'\n{}{radio}", trunk_config("192.0.2.2", &["10.0.0.0/8"], ""));
    std::fs::write(folder.path().join("config"), config).unwrap();
    let (path, binary) = (folder.path(), env!("CARGO_BIN_EXE_slimwire"));
    island.sh(&format!("cd {path:?}; cp {binary:?} .; echo secret > token; chown -R nobody ."));
    let _daemon = island.spawn(&format!(
        "env -C {path:?} STATE_DIRECTORY=. setpriv --reuid nobody --regid nogroup --clear-groups \
         ./slimwire run --no-ports --config config --log error"
    ));
    wait_for("the daemon", || island.sh("ss -tln").contains(":9141"));

    let mut run = island.command(&schemathesis);
    run.current_dir(path).env("NO_PROXY", "*");
    run.args(["--config-file", concat!(env!("CARGO_MANIFEST_DIR"), "/tests/live/schemathesis.toml")]);
    run.args(["run", "http://127.0.0.1:9141/openapi.json", "--header", "Authorization: Bearer secret"]);
    assert!(run.args(["--seed", "1", "--continue-on-failure"]).status().unwrap().success());
}
