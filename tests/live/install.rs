//! The package, its unit, and `slimwire init`.

use std::fs;

use crate::lab::*;
use crate::machine::Machine;
use crate::trunk::{assert_all_arrive, calls};

const INIT: &str = "slimwire init --peer 198.51.100.2 --prefixes 192.0.2.128/25";
const PID: &str = "cat /run/slimwire.pid";

#[test]
fn the_package_runs_unprivileged_survives_an_upgrade_and_leaves_nothing_behind() {
    let lab = Lab::new();
    let router = Machine::installed(&lab.router_a);
    let network = || router.sh("ip -o link; ip route show table all; ip -6 route show table all; ip rule");
    let untouched = network();

    // The far end runs just what `init` printed for it.
    let printed = router.sh(&format!("{INIT} 2>/dev/null"));
    let _far = Appliance::start(&lab.router_b, &printed[printed.find("[dataplane]").unwrap()..]);
    router.sh("systemctl enable --now slimwire");
    router.wait_until_up("far");
    let status = router.sh(&format!("cat /proc/$({PID})/status"));
    assert_says(&status, &format!("Uid:\t{}\t", router.sh("id -u slimwire").trim()));
    // NET_ADMIN, NET_RAW, IPC_LOCK, PERFMON and BPF.
    assert_says(&status, "CapEff:\t000000c000007000");
    assert_all_arrive(&lab, &calls(10, Default::default(), 200));
    assert_says(&router.sh("slimwire links show far --json"), r#""packets": 100,"#);
    assert_says(&network(), "xdp");

    router.sh(
        "slimwire links set far rate=2Mbit; echo rotated > /etc/slimwire/token; systemctl reload slimwire",
    );
    wait_for("the new token", || router.try_sh("slimwire status").is_ok());
    let secrets = || router.sh("cd /etc/slimwire; stat -c '%n %U %a' *; cat *");
    let (before, first_pid) = (secrets(), router.sh(PID));
    for words in ["rate = \"2Mbit\"", "slimwire.toml slimwire 640", "token slimwire 600"] {
        assert_says(&before, words);
    }
    let log = router.sh("cat /run/slimwire.log");
    assert!(!log.contains("cannot"), "{log}");

    router.sh("dpkg-deb -R slimwire_*.deb next; sed -i 's/^Version: /&1:/' next/DEBIAN/control
               echo '# new' >> next/usr/share/slimwire/slimwire.toml; dpkg-deb -Znone -b next; dpkg -i next.deb");
    assert_ne!(router.sh(PID), first_pid);
    router.wait_until_up("far");
    assert_eq!(secrets(), before);

    router.sh("dpkg --remove slimwire");
    assert_eq!(network(), untouched);
    assert_eq!(secrets(), before);
    assert!(lab.host_a.reaches(HOST_B[0]));
    router.sh("dpkg --purge slimwire; test ! -e /etc/slimwire; test ! -e /var/lib/slimwire");
}

#[test]
fn the_package_has_a_sound_unit_a_demo_a_manual_completions_and_dashboards() {
    let machine = Machine::boot(&Namespace::new());
    // Images for containers tell dpkg to leave manuals out.
    machine.sh("dpkg --path-include='*' -i slimwire_*.deb");
    assert_eq!(machine.sh("systemd-analyze verify slimwire.service"), "");
    // This user may not look into /etc/slimwire.
    let as_nobody = "cd /; setpriv --reuid nobody --regid nogroup --clear-groups";
    assert_says(&machine.sh(&format!("{as_nobody} slimwire demo --duration 200ms --calls 2")), "exactly");
    assert_says(&machine.sh("man slimwire-links-add"), "KEY=VALUE");
    assert_says(&machine.sh("zcat /usr/share/doc/slimwire/third-party-notices.gz"), "======== clap-");
    assert_eq!(
        machine.sh("dpkg-parsechangelog -l /usr/share/doc/slimwire/changelog.gz -S Version").trim(),
        env!("CARGO_PKG_VERSION")
    );
    let complete = "bash -c '. /usr/share/bash-completion/completions/slimwire
                    COMP_WORDS=(slimwire init --pe) COMP_CWORD=2; _slimwire slimwire --pe init; echo $COMPREPLY'";
    assert_eq!(machine.sh(complete), "--peer\n");
    machine.sh("cd /usr/share; ls doc/slimwire/config.md doc/slimwire/images/*.png slimwire/grafana/dashboards/fleet.json
                promtool check config slimwire/prometheus/prometheus.yml; slimwire check --no-host");
}

#[test]
fn each_capability_of_the_unit_is_named_when_it_is_missing() {
    let lab = Lab::new();
    let router = Machine::installed(&lab.router_a);
    router.sh(INIT);
    let unit = include_str!("../../deploy/systemd/slimwire.service");
    let granted = unit.lines().find_map(|line| line.strip_prefix("AmbientCapabilities=")).unwrap();
    for capability in granted.split(' ') {
        let without = granted.split(' ').filter(|it| *it != capability).collect::<Vec<_>>().join(" ");
        let edit = format!("sed -i '/^AmbientCap/s/=.*/={without}/' /lib/systemd/system/slimwire.service");
        let refusal = router.try_sh(&format!("{edit}; systemctl start slimwire")).unwrap_err();
        assert_says(&refusal, capability);
    }
}

#[test]
fn init_finds_both_ends_and_refuses_what_cannot_work() {
    let (lab, folder) = (Lab::new(), tempfile::TempDir::new().unwrap());
    let file = folder.path().join("new/slimwire.toml");
    let init = |flags: &str| {
        lab.router_a.try_sh(&format!("{:?} init -c {file:?} {flags} 2>&1", env!("CARGO_BIN_EXE_slimwire")))
    };
    for (flags, words) in [
        ("--peer 198.51.100.1 --prefixes 192.0.2.128/25", "is this host"),
        ("--peer 198.51.100.2 --prefixes 192.0.2.0/25", "is a network of this host"),
        ("--peer 198.51.100.2 --prefixes 192.0.2.129/25", "write 192.0.2.128/25"),
        ("--peer 203.0.113.1 --prefixes 192.0.2.128/25", "add a route"),
        ("--peer 198.51.100.2 --prefixes 192.0.2.128/25 --ports wan0", "--own-prefixes"),
        ("--peer 198.51.100.2 --prefixes 192.0.2.128/25 --name a/b", "leave out slashes"),
    ] {
        assert_says(&init(flags).unwrap_err(), words);
        assert!(!file.exists());
    }

    let flags = "--peer 2001:db8:f::2 --prefixes 2001:db8:2::/64 --name 'Tromsø 1'";
    let far = init(flags).unwrap();
    assert_says(&far, "peer = \"2001:db8:f::1\"\nlocal = \"2001:db8:f::2\"\n");
    assert_says(&far, r#"prefixes = ["192.0.2.0/25", "2001:db8:1::/64"]"#);
    assert_says(&fs::read_to_string(&file).unwrap(), "[links.\"Tromsø 1\"]");
    for setting in ["firewall = \"auto\"", "hold = \"auto\"", "bypass = true"] {
        assert_says(&fs::read_to_string(&file).unwrap(), &format!("\n{setting}\n"));
    }
    assert_says(&init(flags).unwrap_err(), "--force");
    init(&format!("{flags} --force --ports wan0,lan0")).unwrap();
    assert_says(&fs::read_to_string(&file).unwrap(), r#"ports = ["wan0", "lan0"]"#);
}
