//! `slimwire key`, and the config of keyed trunks.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::support::{Scratch, assert_says};

/// The keys of RFC 7748 §6.1.
const PRIVATE: &str = "dwdtCnMYpX08FsFyUbJmRd9ML4frwJkqsXf7pR25LCo=";
const PUBLIC: &str = "hSDwCYkwp1R0i33ctD73Wg2/Og0mOBr066SpjqqbTmo=";
const FAR: &str = "3p7bfXt9wbTTW2HC7OQ1Nz+DQ8hbeGdNrfx+FG+IK08=";

#[test]
fn a_private_key_is_made_once_and_is_never_shown() {
    let scratch = Scratch::new();
    let (first, file) = (scratch.run("key --config slimwire.toml"), scratch.path("key"));
    assert_eq!((first.stdout.len(), first.stderr.as_str()), (45, ""));
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(scratch.run("key --config slimwire.toml").stdout, first.stdout);

    fs::write(&file, format!("{PRIVATE}\r\n")).unwrap();
    fs::set_permissions(&file, fs::Permissions::from_mode(0o644)).unwrap();
    let printed = scratch.run("key --config slimwire.toml");
    assert_eq!(printed.stdout.trim(), PUBLIC);
    assert_says(&printed.stderr, "run chmod 600");

    fs::write(&file, &PRIVATE[1..]).unwrap();
    let error = scratch.fail("key --config slimwire.toml");
    assert!(error.contains("44 characters") && !error.contains(&PRIVATE[1..20]), "{error}");
}

#[test]
fn each_mistake_in_a_keyed_link_names_its_fix() {
    let scratch = Scratch::new();
    fs::write(scratch.path("key"), PRIVATE).unwrap();
    let link = |name, prefix, keys: &str| {
        format!("[links.{name}]\ntype = \"trunk\"\nprefixes = [\"{prefix}\"]\n{keys}\n")
    };
    let (keyed, second) =
        (format!("public_key = \"{FAR}\"\n"), link("b", "10.2.0.0/16", &format!("public_key = \"{FAR}\"")));
    for (keys, words) in [
        (format!("public_key = \"{}\"", &PRIVATE[1..]), "paste what `slimwire key` prints"),
        (format!("public_key = \"{PUBLIC}\""), "links.a.public_key: this is this host's own key"),
        (format!("{keyed}{second}"), "give each far end a key of its own"),
        (format!("{keyed}bypass = true"), "remove `bypass`"),
        (format!("{keyed}framing = 1"), "remove `framing`"),
        (format!("{keyed}encapsulation = \"ip\""), "remove `encapsulation`"),
        (format!("{keyed}enabled = false"), "or delete it"),
        (format!("{keyed}preshared_key_file = \"{PRIVATE}\""), "this is a key, not a path"),
        (format!("{keyed}preshared_key_file = \"absent\""), "put the key there"),
        (format!("{keyed}preshared_key_file = \"key\""), "must not be the private or the public key"),
        ("peer = \"hub.example.net\"".into(), "without a `public_key`"),
        (String::new(), "add it, or add the far end's `public_key`"),
    ] {
        let config = format!("[dataplane]\nports = []\n{}", link("a", "10.1.0.0/16", &keys));
        fs::write(scratch.path("slimwire.toml"), config).unwrap();
        let error = scratch.fail("check slimwire.toml");
        assert_says(&error, words);
        assert!(!error.contains(&PRIVATE[1..20]), "{error}");
    }
}
