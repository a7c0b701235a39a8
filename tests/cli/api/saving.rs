//! What reaches the config file, and what happens when it cannot.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::process::CommandExt;
use std::time::Duration;

use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::{SIGHUP, SIGKILL, kill};
use serde_json::json;

use super::daemon::{BRANCH, Daemon, eventually, trunk};
use crate::support::assert_says;

#[test]
fn a_change_keeps_the_comments_line_ends_mode_and_symlink_of_the_file() {
    let mut daemon = Daemon::prepare(BRANCH);
    let (link, real) = (daemon.scratch.path("config.toml"), daemon.scratch.path("real.toml"));
    let before = daemon.read("config.toml").replace('\n', "\r\n");
    fs::write(&real, &before).unwrap();
    fs::set_permissions(&real, fs::Permissions::from_mode(0o640)).unwrap();
    fs::remove_file(&link).and_then(|()| symlink(&real, &link)).unwrap();
    daemon.start();

    daemon.send("PATCH links/branch", &json!({ "peer": "198.51.100.7" })).expect(200);
    assert_eq!(daemon.read("real.toml"), before.replace("198.51.100.2", "198.51.100.7"));
    assert_eq!(fs::metadata(real).unwrap().permissions().mode() & 0o777, 0o640);
    assert!(link.is_symlink());
}

#[test]
fn an_edit_by_hand_is_never_overwritten() {
    let daemon = Daemon::with(BRANCH);
    let edited = daemon.read("config.toml") + "rate = \"1Mbit\"\n";
    daemon.write("config.toml", &edited);
    daemon.send("PUT links/annex", &trunk(1)).expect_problem(409, "", "slimwire reload");
    assert_eq!(daemon.read("config.toml"), edited);
    daemon.ask("GET links/annex").expect(404);

    kill(daemon.pid(), SIGHUP).unwrap();
    eventually("the reload is done", || daemon.read("log").contains("links changed: 1"));
    assert_eq!(daemon.ask("GET links/branch").expect(200)["rate"], "1Mbit");
    daemon.send("PUT links/annex", &trunk(1)).expect(201);
    assert!(daemon.read("config.toml").starts_with(&edited));
}

#[test]
fn a_bad_reload_leaves_the_running_config_alone_and_says_why() {
    let daemon = Daemon::with(BRANCH);
    let good = daemon.read("config.toml");
    daemon.write("config.toml", good.replace("198.51.100.2", "198.51.100.7") + "rate = \"fast\"\n");
    kill(daemon.pid(), SIGHUP).unwrap();
    eventually("the reload is refused", || daemon.read("log").contains("config.toml:13: links.branch.rate"));
    assert_says(&daemon.scratch.fail("reload -c config.toml"), "config.toml:13: links.branch.rate");
    assert_eq!(daemon.ask("GET links/branch").expect(200)["peer"], "198.51.100.2");
    assert_says(&daemon.fetch("/metrics").text, "slimwire_config_reload_failed 1");
    assert_says(&daemon.cli("status"), "the last reload was refused");

    daemon.write("config.toml", good.replace("links.branch", "links.renamed"));
    daemon.cli("reload");
    let metrics = daemon.fetch("/metrics").text;
    assert_says(&metrics, "slimwire_config_reload_failed 0");
    assert!(metrics.contains("renamed") && !metrics.contains("branch"), "{metrics}");
}

#[test]
fn a_disk_that_takes_no_more_changes_nothing() {
    let mut daemon = Daemon::prepare(BRANCH);
    let mut command = daemon.command();
    // SAFETY: `setrlimit` is a bare system call, which is allowed between fork and exec.
    unsafe { command.pre_exec(|| Ok(setrlimit(Resource::RLIMIT_FSIZE, 4096, 4096)?)) };
    daemon.start_as(command);
    let (file, etag) = (daemon.read("config.toml"), daemon.ask("GET links/branch").header("etag").to_owned());
    let unchanged = || {
        assert_eq!(daemon.read("config.toml"), file);
        assert_eq!(daemon.ask("GET links/branch").header("etag"), etag);
        assert!(!daemon.fetch("/metrics").text.contains("annex"));
        assert!(!daemon.scratch.path(".config.toml.new").exists());
    };

    let prefixes: Vec<_> = (0..500).map(|n| format!("2001:db8:{n}::/48")).collect();
    daemon.send("PATCH links/branch", &json!({ "prefixes": prefixes })).expect_problem(507, "", "make room");
    unchanged();

    let set_mode =
        |mode| fs::set_permissions(daemon.scratch.path("config.toml"), fs::Permissions::from_mode(mode));
    set_mode(0o444).unwrap();
    daemon.send("PUT links/annex", &trunk(1)).expect_problem(507, "", "read-only");
    daemon.ask("DELETE links/branch").expect(507);
    unchanged();

    set_mode(0o644).unwrap();
    daemon.send("PUT profiles/later", &json!({})).expect(201);
    assert_eq!(daemon.read("config.toml"), file + "\n[profiles.later]\n");
}

#[test]
fn kill_9_loses_no_acknowledged_change_and_breaks_no_file() {
    let mut daemon = Daemon::with("");
    let mut random = fastrand::Rng::with_seed(9);
    let mut acknowledged = 0;
    for _ in 0..20 {
        let (pid, pause) = (daemon.pid(), Duration::from_micros(random.u64(..30_000)));
        let put = |n: u16| daemon.try_send(&format!("PUT links/site{n}"), &[], &trunk(n).to_string());
        assert!(put(acknowledged).unwrap().status < 300);
        acknowledged += 1;
        std::thread::scope(|scope| {
            scope.spawn(|| {
                std::thread::sleep(pause);
                kill(pid, SIGKILL).unwrap();
            });
            while let Ok(answer) = put(acknowledged) {
                assert!(answer.status < 300, "{}", answer.text);
                acknowledged += 1;
            }
        });
        daemon.stop(SIGKILL);
        daemon.start();
        // The change that was cut off may have been saved too.
        let kept = daemon.ask("GET status").expect(200)["links"].as_u64().unwrap() as u16;
        assert!((acknowledged..=acknowledged + 1).contains(&kept), "{kept} of {acknowledged}");
        daemon.ask(&format!("GET links/site{}", acknowledged - 1)).expect(200);
    }
}
