//! Hubs that share their profiles and links through etcd.

pub(crate) mod cluster;

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::{fs, thread};

use cluster::Cluster;
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::lab::*;
use crate::trunk::{assert_all_arrive, calls};

/// A hub whose ports lead nowhere.
struct Hub {
    appliance: Appliance,
    namespace: Namespace,
}

impl Hub {
    /// `tables` follows `[dataplane]`.
    fn start(cluster: &Cluster, tables: &str) -> Self {
        let namespace = Namespace::new();
        namespace.sh("ip link add lan0 up type veth peer name wan0; ip link set wan0 up");
        cluster.plug_in(&namespace);
        Self { appliance: Appliance::start(&namespace, &format!("{PORTS}{tables}")), namespace }
    }

    /// Runs `slimwire` beside the hub's config, and gives all that it printed.
    fn cli(&self, arguments: &str) -> Result<String, String> {
        let config = self.appliance.config_path();
        self.namespace.try_sh(&format!(
            "cd {:?}; STATE_DIRECTORY=$PWD SLIMWIRE_CONFIG={config:?} {:?} {arguments} 2>&1",
            config.parent().unwrap(),
            env!("CARGO_BIN_EXE_slimwire"),
        ))
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.appliance.config_path().with_file_name(name), text).unwrap();
    }
}

/// A link that clashes with none of another number.
fn site(number: usize) -> Value {
    let (peer, prefix) = (format!("2001:db8:f::1:{number:x}"), format!("2001:db8:a:{number:x}::/64"));
    json!({ "type": "trunk", "peer": peer, "prefixes": [prefix] })
}

fn put(hub: &Appliance, name: &str, link: &Value) -> (u16, String) {
    hub.request("PUT", &format!("/api/v1/links/{name}"), &link.to_string()).unwrap()
}

/// Puts a link as a client should, again after each 503. On a busy machine etcd has needless elections.
#[track_caller]
fn put_patiently(hub: &Appliance, name: &str, link: &Value) -> u16 {
    let mut status = 0;
    wait_for("an answer other than 503", || {
        status = put(hub, name, link).0;
        status != 503
    });
    status
}

fn links(hub: &Appliance) -> Vec<Value> {
    let all: Value = serde_json::from_str(&hub.request("GET", "/api/v1/links", "").unwrap().1).unwrap();
    all["links"].as_array().unwrap().clone()
}

fn names(hub: &Appliance) -> BTreeSet<String> {
    links(hub).iter().map(|link| link["name"].as_str().unwrap().to_owned()).collect()
}

/// Whether the link is in the hub's dataplane.
fn runs(hub: &Appliance, link: &str) -> bool {
    !hub.series("link_up", &[("link", link)]).is_empty()
}

fn follows_etcd(hub: &Appliance) -> bool {
    hub.metric("etcd_up", &[]) == 1
}

#[test]
fn killing_the_leader_amid_writes_loses_no_acknowledged_change() {
    let mut cluster = Cluster::plain(3);
    let leader = cluster.leader();
    let hubs = [leader, (leader + 1) % 3].map(|first| Hub::start(&cluster, &cluster.table(first)));

    // Each name is tried once, so that no second try can hide a loss.
    let acknowledged = Mutex::new(BTreeSet::new());
    let count = || acknowledged.lock().unwrap().len();
    let is_killed = std::sync::OnceLock::new();
    thread::scope(|scope| {
        for (place, hub) in hubs.iter().enumerate() {
            let (acknowledged, is_killed) = (&acknowledged, &is_killed);
            scope.spawn(move || {
                let (mut numbers, mut since_the_kill) = ((place..).step_by(2), 0);
                wait_for("writes to succeed again", || {
                    let (number, is_late) = (numbers.next().unwrap(), is_killed.get().is_some());
                    match put(&hub.appliance, &format!("site{number}"), &site(number)) {
                        (201, _) => {
                            acknowledged.lock().unwrap().insert(format!("site{number}"));
                            since_the_kill += usize::from(is_late);
                        }
                        (status, problem) => assert_eq!(status, 503, "{problem}"),
                    }
                    since_the_kill == 10
                });
            });
        }
        wait_for("some writes", || count() >= 20);
        cluster.kill(leader);
        is_killed.set(()).unwrap();
    });

    let keys = cluster.ctl("get --prefix --keys-only /slimwire/links/");
    let stored: BTreeSet<_> =
        keys.split_whitespace().map(|key| key.replace("/slimwire/links/", "")).collect();
    assert!(stored.is_superset(&acknowledged.lock().unwrap()) && count() >= 40);
    for hub in &hubs {
        wait_for("each hub to hold what etcd does", || names(&hub.appliance) == stored);
        assert_eq!(hub.appliance.series("link_up", &[]).len(), stored.len());
    }
}

#[test]
fn a_hub_that_is_cut_off_carries_traffic_refuses_writes_restarts_and_catches_up() {
    let (lab, cluster) = (Lab::new(), Cluster::plain(3));
    let plug = cluster.plug_in(&lab.router_a);
    let config = format!("{PORTS}{}copy_file = \"not-yet-made/copy.json\"\n", cluster.table(0));
    let mut hub = Appliance::start(&lab.router_a, &config);
    let other = Hub::start(&cluster, &cluster.table(1));
    let branch = Appliance::start(&lab.router_b, &trunk_config(WAN_A[0], &SITE_A, ""));
    let far = json!({ "type": "trunk", "peer": WAN_B[0], "prefixes": SITE_B });
    assert!(put_patiently(&other.appliance, "far", &far) < 300);
    hub.wait_until_up("far");
    assert!(put_patiently(&hub, "before", &site(1)) < 300);
    let assert_carries = |hub: &Appliance| {
        [hub, &branch].iter().for_each(|end| end.wait_until_up("far"));
        let (packets, before) = (calls(10, Default::default(), 200), hub.packets("tx"));
        assert_all_arrive(&lab, &packets);
        assert_eq!(hub.packets("tx") - before, packets.len() as u64);
    };

    cluster.connect(&plug, false);
    assert!(put_patiently(&other.appliance, "meanwhile", &site(2)) < 300);
    let (status, problem) = put(&hub, "refused", &site(3));
    assert_eq!(status, 503, "{problem}");
    assert!(!follows_etcd(&hub));
    assert_carries(&hub);

    hub.end(Signal::SIGKILL);
    hub.restart();
    assert!(!follows_etcd(&hub));
    assert_says(&hub.log(), "starting from the last good copy");
    assert_eq!(Vec::from_iter(names(&hub)), ["before", "far"]);
    assert_carries(&hub);

    cluster.connect(&plug, true);
    wait_for("the hub to catch up", || runs(&hub, "meanwhile") && follows_etcd(&hub));
    assert!(put_patiently(&hub, "after", &site(4)) < 300);
    wait_for("the other to hear of it", || runs(&other.appliance, "after"));
    assert_eq!(Vec::from_iter(names(&other.appliance)), ["after", "before", "far", "meanwhile"]);
}

#[test]
fn links_run_in_their_group_and_of_two_rival_writes_one_wins() {
    let cluster = Cluster::plain(1);
    let start = |group| Hub::start(&cluster, &format!("group = {group:?}\n{}", cluster.table(0)));
    let [north, south] = ["north", "south"].map(start);
    let in_group = |number, group| {
        let mut link = site(number);
        link["group"] = json!(group);
        link
    };

    assert_eq!(put(&north.appliance, "roamer", &site(0)).0, 201);
    wait_for("the watch", || names(&south.appliance).contains("roamer"));
    assert_eq!(links(&south.appliance)[0]["status"]["state"], "elsewhere");
    assert!(runs(&north.appliance, "roamer") && !runs(&south.appliance, "roamer"));
    north.cli("links set roamer group=south").unwrap();
    wait_for("the link to move", || runs(&south.appliance, "roamer"));
    assert!(!runs(&north.appliance, "roamer"));
    // Only links of one group can clash.
    assert_eq!(put(&north.appliance, "twin", &in_group(0, "south")).0, 409);
    assert_eq!(put(&south.appliance, "twin", &in_group(0, "north")).0, 201);

    for number in 1..=20 {
        let link = &in_group(number, "north");
        let mut statuses = thread::scope(|scope| {
            [(&north, "n"), (&south, "s")]
                .map(|(hub, name)| {
                    scope.spawn(move || put(&hub.appliance, &format!("{name}{number}"), link).0)
                })
                .map(|writer| writer.join().unwrap())
        });
        statuses.sort_unstable();
        assert_eq!(statuses, [201, 409]);
    }
    wait_for("the winners alone to run", || north.appliance.series("link_up", &[]).len() == 21);
}

#[test]
fn tls_and_credentials_are_checked_and_an_expired_token_is_renewed() {
    let cluster = Cluster::with_tls();
    for command in [
        "user add root:root --interactive=false",
        "user grant-role root root",
        "user add hubs:sesame",
        "role add hubs",
        "role grant-permission hubs --prefix readwrite /slimwire/",
        "user grant-role hubs hubs",
        "auth enable",
    ] {
        cluster.ctl(command);
    }
    let file = |name: &str| cluster.folder.path().join(name);
    fs::write(file("password"), "sesame\r\n").unwrap();
    fs::write(file("guess"), "barley").unwrap();
    let files = [("ca", "ca.pem"), ("cert", "hub.pem"), ("key", "hub.key"), ("password", "password")];
    let files = files.map(|(key, name)| format!("{key}_file = {:?}\n", file(name))).concat();
    let table = format!("{}user = \"hubs\"\n{files}", cluster.table(0));
    let [one, other] = [(); 2].map(|()| Hub::start(&cluster, &table));

    for (right, wrong, words) in [
        ("/password\"", "/guess\"", "authentication failed"),
        ("/ca.pem", "/stranger.pem", "certificate"),
        ("/hub.", "/stranger.", "etcd is not available"),
        ("user = ", "prefix = \"/other\"\nuser = ", "permission denied"),
    ] {
        one.write("wrong.toml", &format!("{PORTS}{}", table.replace(right, wrong)));
        assert_says(&one.cli("etcd export --config wrong.toml").unwrap_err(), words);
    }

    thread::sleep(std::time::Duration::from_secs(3));
    assert!(put_patiently(&one.appliance, "secret", &site(1)) < 300);
    wait_for("the watch", || runs(&other.appliance, "secret"));
}

#[test]
fn a_file_goes_in_and_comes_out_and_an_invalid_or_lost_store_takes_no_link_down() {
    let cluster = Cluster::plain(1);
    let hub = Hub::start(&cluster, &cluster.table(0));
    let running = || hub.appliance.series("link_up", &[]).len();
    // More than one transaction holds.
    let link = |n| {
        format!(
            "[links.s{n}]\ntype = 'trunk'\npeer = {}\nprefixes = {}\n",
            site(n)["peer"],
            site(n)["prefixes"]
        )
    };
    let file = |count| {
        format!("{PORTS}[profiles.voice]\nhold = '7ms'\n{}", (0..count).map(link).collect::<String>())
    };
    hub.write("all.toml", &file(300));
    assert_says(&hub.cli("etcd import all.toml").unwrap(), "changed 301 tables");
    wait_for("the import", || running() == 300);

    // A change, even by another tool, reaches the hub as a delta: all the keys together are over 30 kB.
    let sent_by_etcd = || {
        let metrics = hub.namespace.sh("curl -sS --noproxy '*' 203.0.113.1:2379/metrics");
        let total =
            metrics.lines().find_map(|it| it.strip_prefix("etcd_network_client_grpc_sent_bytes_total "));
        total.unwrap().parse::<f64>().unwrap()
    };
    let before = sent_by_etcd();
    cluster.ctl(&format!("put /slimwire/links/extra '{}'", site(300)));
    wait_for("the new link", || running() == 301);
    hub.cli("links delete extra").unwrap();
    assert!((100.0..3000.0).contains(&(sent_by_etcd() - before)), "{before} to {}", sent_by_etcd());

    let exported = hub.cli("etcd export").unwrap();
    assert!(exported.contains("hold = \"7ms\"") && !exported.contains("[etcd]"), "{exported}");
    hub.write("exported.toml", &exported);
    assert_says(&hub.cli("check --no-host exported.toml").unwrap(), "with 300 links");
    assert_says(&hub.cli("etcd import exported.toml").unwrap(), "changed 0 tables");
    hub.write("clash.toml", &file(1).replace("links.s0", "links.twin"));
    assert_says(&hub.cli("etcd import clash.toml").unwrap_err(), "both");

    let mut orphan = site(301);
    orphan["profile"] = json!("gone");
    let [twin, orphan] = [("twin", site(0)), ("orphan", orphan)]
        .map(|(name, link)| format!("put /slimwire/links/{name} '{link}'"));
    for (harm, words, fix) in [
        ("put /slimwire/version 2", "reads layout 1, not 2", "put /slimwire/version 1"),
        ("put /slimwire/links/junk '{'", "links.junk", "del /slimwire/links/junk"),
        (twin.as_str(), "links.twin.prefixes[0]", "del /slimwire/links/twin"),
        (orphan.as_str(), "no profile \"gone\"", "del /slimwire/links/orphan"),
    ] {
        cluster.ctl(harm);
        wait_for("the hub to notice", || !follows_etcd(&hub.appliance));
        assert_says(&hub.cli("status").unwrap(), words);
        assert_eq!((put(&hub.appliance, "new", &site(999)).0, running()), (409, 300));
        cluster.ctl(fix);
        wait_for("the hub to recover", || follows_etcd(&hub.appliance));
    }

    cluster.ctl("del --prefix /slimwire/");
    wait_for("the hub to notice", || !follows_etcd(&hub.appliance));
    assert_eq!((hub.cli("etcd export --copy").unwrap(), running()), (exported, 300));
    hub.cli("etcd import exported.toml").unwrap();
    wait_for("the hub to recover", || follows_etcd(&hub.appliance) && running() == 300);

    hub.write("two.toml", &file(2));
    hub.cli("etcd import two.toml --replace").unwrap();
    wait_for("the others to go", || running() == 2);
}
