//! Whether every dependency may be shipped inside a binary under the project's own licences.

use std::process::Command;

use serde_json::Value;

/// They ask for no more than a notice, which the package carries.
const PERMISSIVE: [&str; 11] = [
    "0BSD",
    "Apache-2.0",
    "BSD-2-Clause",
    "BSD-3-Clause",
    "BSL-1.0",
    "CC0-1.0",
    "ISC",
    "MIT",
    "Unicode-3.0",
    "Unlicense",
    "Zlib",
];

/// Judges an SPDX expression, in which AND binds tighter than OR. Old crates write `/` for OR.
fn is_permissive(expression: &str) -> bool {
    if let Some((before, after)) = expression.split_once(')') {
        let Some((before, inner)) = before.rsplit_once('(') else { return false };
        let verdict = if is_permissive(inner) { PERMISSIVE[0] } else { "refused" };
        return is_permissive(&format!("{before}{verdict}{after}"));
    }
    let all_pass = |choice: &str| choice.split(" AND ").all(|licence| PERMISSIVE.contains(&licence.trim()));
    expression.replace('/', " OR ").split(" OR ").any(all_pass)
}

#[test]
fn expressions_are_judged_by_their_terms() {
    for good in ["MIT", "Apache-2.0 / MIT", "LGPL-2.1 OR BSD-2-Clause", "(MIT OR GPL-2.0) AND Unicode-3.0"] {
        assert!(is_permissive(good), "{good}");
    }
    for bad in ["", "GPL-3.0", "MIT AND GPL-2.0", "(MIT OR ISC) AND GPL-2.0", "MIT AND (MPL-2.0 OR GPL-2.0)"]
    {
        assert!(!is_permissive(bad), "{bad}");
    }
}

#[test]
fn every_dependency_has_a_permissive_licence() {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["metadata", "--locked", "--format-version", "1", "--filter-platform", "host-tuple"]);
    let output = cargo.current_dir(env!("CARGO_MANIFEST_DIR")).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let metadata: Value = serde_json::from_slice(&output.stdout).unwrap();
    let packages = metadata["packages"].as_array().unwrap();
    assert!(packages.iter().any(|package| package["name"] == "clap"));

    let refused = packages.iter().filter(|it| !is_permissive(it["license"].as_str().unwrap_or_default()));
    let refused: Vec<_> = refused.map(|it| format!("{}: {}", it["name"], it["license"])).collect();
    assert!(refused.is_empty(), "replace these, or read their licences and list them here: {refused:#?}");
}
