//! The commands of `docs/first-trunk.md`, each on the machines that its first line names.

use crate::lab::*;
use crate::machine::Machine;

#[test]
fn the_first_trunk_carries_calls_as_the_manual_says() {
    let lab = Lab::new();
    let [host_a, router_a, router_b, host_b] =
        [&lab.host_a, &lab.router_a, &lab.router_b, &lab.host_b].map(Machine::boot);
    let page = include_str!("../../docs/first-trunk.md");
    let mut printed = String::new();
    for script in page.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap()) {
        let machines: &[&Machine] = match script.lines().next().unwrap() {
            "# On all four" => &[&host_a, &router_a, &router_b, &host_b],
            "# On both routers" => &[&router_a, &router_b],
            "# On router A" => &[&router_a],
            "# On router B" => &[&router_b],
            "# On host A" => &[&host_a],
            "# On host B" => &[&host_b],
            other => panic!("{other:?} names no machine"),
        };
        printed.extend(machines.iter().map(|machine| machine.sh(script)));
        // A reader is slower than this.
        if script.contains("enable --now") {
            [&router_a, &router_b].iter().for_each(|router| router.wait_until_up("far"));
        } else if script.contains("--listen") {
            wait_for("the sink", || lab.host_b.sh("ss -tln").contains(":9142"));
        }
    }
    println!("{printed}");

    let sent = |name: &str| -> f64 {
        let series = format!("slimwire_link_{name}_total{{");
        let is_wanted = |line: &&str| line.starts_with(&series) && line.contains("\"tx\"");
        printed.lines().find(is_wanted).unwrap().rsplit(' ').next().unwrap().parse().unwrap()
    };
    assert!(sent("plain_bytes") > 100_000.0 && sent("wire_bytes") < 0.8 * sent("plain_bytes"));
    assert!(router_a.sh("cat /etc/slimwire/slimwire.toml").contains("rate = \"10Mbit\""));
}
