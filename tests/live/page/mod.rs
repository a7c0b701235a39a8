//! The status page of a real daemon, in Chromium.

pub(crate) mod browser;

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{fs, thread};

use browser::Browser;
use nix::sys::signal::Signal;
use serde_json::json;
use slimwire_traffic::capture::Timed;
use slimwire_traffic::synthetic::Voice;

use crate::etcd::cluster::Cluster;
use crate::lab::*;
use crate::trunk::calls;

const HOSTILE_NAME: &str = r#"<img src=x onerror="document.title='run'">\"#;

pub(crate) fn token(appliance: &Appliance) -> String {
    fs::read_to_string(appliance.config_path().with_file_name("token")).unwrap().trim().to_owned()
}

/// Repeats `step` for as long as `work` runs.
fn meanwhile(step: impl Fn() + Sync, work: impl FnOnce()) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                step();
            }
        });
        let _stop = Stop(&is_done);
        work();
    });
}

fn while_playing(lab: &Lab, packets: &[Timed], work: impl FnOnce()) {
    let (from, to) = lab.taps();
    meanwhile(|| _ = play(&from, &to, packets), work);
}

#[test]
fn the_page_shows_savings_to_anyone_and_a_links_details_with_a_token() {
    let lab = Lab::new();
    let others = format!(
        "description = 'Branch office, circuit 4471'\n\
         [links.{HOSTILE_NAME:?}]\ntype = 'trunk'\npeer = '198.51.100.9'\nprefixes = ['203.0.113.0/24']"
    );
    let (a, _b) = lab.start(&trunk_config(WAN_B[0], &SITE_B, &others), &trunk_config(WAN_A[0], &SITE_A, ""));
    let browser = Browser::open(&lab.router_a);
    browser.visit("");
    browser.wait_to_read("#links-up", "1 of 2");
    browser.wait_to_read("#links", HOSTILE_NAME);
    assert_eq!(
        browser.evaluate("[document.title, document.querySelectorAll('main img').length]"),
        json!(["slimwire", 0])
    );
    assert_eq!(browser.text("#saved-now"), "idle");
    assert_says(&browser.text("#ports"), "native XDP");

    while_playing(&lab, &calls(40, Voice::default(), 1000), || {
        let saving =
            || browser.text("#saved-now .gain").trim_end_matches('%').parse::<f64>().unwrap_or_default();
        wait_for("a saving", || (20.0..70.0).contains(&saving()));
        let height = |shape| {
            browser.evaluate(&format!("document.querySelector('#{shape}').getBBox().height")).as_f64()
        };
        assert!(height("wire-area") > Some(5.0) && height("plain-area") > height("wire-area"));
        assert!([PHONE_B[0], "4471"].iter().all(|secret| !browser.text("body").contains(secret)));
        assert_eq!(browser.post("/se/log", json!({ "type": "browser" })), json!([]));

        browser.enter("#token", "guess");
        browser.wait_to_read("#problems[role=alert]", "That token is wrong");
        browser.enter("#token", &token(&a));
        browser.wait_to_read("#flows", PHONE_B[0]);

        // A selection and the focus stay while the figures around them change.
        browser.evaluate(
            "document.querySelector('#links [data-key=far] a').focus(), \
             getSelection().selectAllChildren(document.querySelector('#links [data-key=far] td:nth-child(4)'))",
        );
        let before = browser.text("#saved-ever");
        wait_for("a refresh", || browser.text("#saved-ever") != before);
        assert_eq!(
            browser.evaluate("[`${getSelection()}`, document.activeElement.text]"),
            json!([WAN_B[0], "far"])
        );
        browser.evaluate("getSelection().empty()");

        let background = || browser.evaluate("getComputedStyle(document.body).backgroundColor");
        browser.view("phone", [360, 800], "dark");
        let dark = background();
        browser.view("desktop", [1200, 900], "light");
        assert_ne!(background(), dark);
    });

    // This flow gets no header context. It is the busiest now, though the calls have carried far more.
    browser.click("#links [data-key=far] a");
    browser.wait_to_read("#link", SITE_B[0]);
    browser.post("/refresh", json!({}));
    a.request("PATCH", "/api/v1/profiles/default", r#"{"rohc": []}"#).unwrap();
    a.request("PATCH", "/api/v1/links/far", r#"{"rate": "64kbit"}"#).unwrap();
    let socket = lab.host_a.enter(|| UdpSocket::bind("0.0.0.0:4000").unwrap());
    let send = || {
        socket.send_to(&[(); 1000].map(|()| fastrand::u8(..)), (PHONE_B[0], 4001)).unwrap();
        thread::sleep(Duration::from_millis(10));
    };
    meanwhile(send, || {
        browser.wait_to_read("#flows tbody tr", ":4001");
        assert!(!browser.text("#contexts").contains(":4001"));
        browser.wait_to_read("#saved-now .loss", "costs");
        browser.wait_to_read("#drops", "more traffic than");
        browser.wait_to_read("#queue", "default");
        browser.wait_to_read("#link", "64 kbit/s");
        browser.wait_to_read("#usage", "Wire sent");
        browser.view("link-phone", [360, 800], "light");
        browser.view("link-desktop", [1200, 900], "dark");
    });

    browser.devtools("Network.enable", json!({}));
    browser.devtools("Network.setBlockedURLs", json!({ "urls": ["*/contexts*"] }));
    browser.wait_to_read("#contexts [role=alert]", "The request failed");
    assert!(!browser.text("#contexts").contains("no contexts"));

    a.request("DELETE", "/api/v1/links/far", "").unwrap();
    browser.wait_to_read("#link", "no link of that name");
    assert_says(&browser.text("#usage"), "Wire sent");
    browser.click("#back");
    browser.wait_to_read("#links-up", "0 of 1");
    assert_says(&browser.text("#saved-ever .gain"), "B");
}

#[test]
fn the_page_advises_and_reports_a_hung_daemon_and_leaves_a_gap() {
    let lab = Lab::new();
    lab.router_a.sh("nft 'table inet filter { chain forward { type filter hook forward priority 0; tcp dport 23 drop; }; }'");
    let (a, _b) =
        lab.start(&trunk_config(WAN_B[0], &SITE_B, ""), &trunk_config(WAN_A[0], &SITE_A, "framing = 1"));
    let browser = Browser::open(&lab.router_a);
    browser.visit("link=far");
    while_playing(&lab, &calls(1, Voice::default(), 1000), || {
        browser.wait_to_read("#advice", "Bundles are nearly empty");
        browser.wait_to_read("#advice", "The far end offers only the older framing");
        browser.wait_to_read("#advice", "bypasses them");
        browser.wait_to_read("#saved-now .loss", "costs");
        let shown = format!("{} links show far -c {:?}", env!("CARGO_BIN_EXE_slimwire"), a.config_path());
        assert_says(&lab.router_a.sh(&shown), "advice: Bundles are nearly empty");
        assert_says(&a.request("GET", "/api/v1/links/far", "").unwrap().1, r#""id":"empty_bundles""#);
    });

    let runs = || {
        browser
            .evaluate("document.querySelector('#wire-line').getAttribute('d').split('M').length - 1")
            .as_u64()
    };
    let before = runs();
    browser.evaluate("scrollTo(0, document.body.scrollHeight)");
    a.process.signal(Signal::SIGSTOP);
    browser.wait_to_read("#outage[role=alert]", "does not answer: the request timed out");
    // The page's own clock, since the test's would count the time that a busy machine takes to ask.
    let age = browser.text("#age");
    assert!((4..=7).any(|seconds| age == format!("These figures are {seconds} s old.")), "{age}");
    let is_in_sight = "scrollY > 0 && document.querySelector('#outage').getBoundingClientRect().top >= 0";
    assert_eq!(browser.evaluate(is_in_sight), true);
    browser.view("hung", [1200, 900], "light");
    a.process.signal(Signal::SIGCONT);
    wait_for("the graph to go on after a gap", || runs() > before);
    assert_eq!(browser.text("#banner").trim(), "");
}

#[test]
fn the_page_finds_links_among_hundreds_and_shows_an_absent_port_and_etcd_away() {
    let (lab, mut cluster) = (Lab::new(), Cluster::plain(1));
    cluster.plug_in(&lab.router_a);
    let a = Appliance::start(&lab.router_a, &format!("{PORTS}{}", cluster.table(0)));
    let _b = Appliance::start(&lab.router_b, &trunk_config(WAN_A[0], &SITE_A, ""));
    let site = |n| {
        format!(
            "[links.down-{n:03}]\ntype = 'trunk'\npeer = '2001:db8:e::{n}'\nprefixes = ['2001:db8:a:{n}::/64']\n"
        )
    };
    let radio = "[links.plant]\ntype = 'radio'\ngateways = ['192.0.2.2']\nprefixes = ['2001:db8:66::/64']\n";
    let file = a.config_path().with_file_name("links.toml");
    fs::write(&file, trunk_config(WAN_B[0], &SITE_B, &((1..=300).map(site).collect::<String>() + radio)))
        .unwrap();
    lab.router_a.sh(&format!(
        "{} etcd import {file:?} -c {:?}",
        env!("CARGO_BIN_EXE_slimwire"),
        a.config_path()
    ));

    let browser = Browser::open(&lab.router_a);
    let first_is = |name| browser.wait_to_read("#links tbody tr a", name);
    browser.visit("");
    browser.wait_to_read("#links-up", "2 of 302");
    browser.click("#next");
    browser.wait_to_read("#pager", "51 to 100 of 302");
    first_is("down-051");
    browser.click("#state [value=up]");
    first_is("far");
    browser.click("#type [value=radio]");
    first_is("plant");
    browser.visit("sort=rtt");
    first_is("far");
    assert!(a.request("GET", "/page/overview", "").unwrap().1.len() < 20_000);
    assert_eq!(
        browser.evaluate("performance.getEntriesByType('resource').some(it => it.name.includes('metrics'))"),
        false
    );

    browser.enter("#search", "2001:db8:a:77::5");
    browser.wait_to_read("#links", "No link matches");
    assert_says(&browser.text("#links"), "needs a token");
    browser.enter("#token", &token(&a));
    first_is("down-077");
    browser.click("#links tbody a");
    browser.wait_to_read("#link-state", "The kernel has no route");

    // A datagram from a host that is no peer belongs to no link.
    browser.visit("state=up");
    lab.host_a.enter(|| UdpSocket::bind("0.0.0.0:0").unwrap().send_to(b"stray", (LAN_A[0], 1701)).unwrap());
    browser.wait_to_read("#other-drops", "not a peer");
    lab.router_a.sh("ip link delete lan0");
    cluster.kill(0);
    browser.wait_to_read("#ports .loss", "absent");
    browser.wait_to_read("#problems", "Port lan0 is absent");
    browser.wait_to_read("#problems", "etcd is not available");
    browser.view("trouble", [1200, 900], "light");
}
