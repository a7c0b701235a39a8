//! Every config that the manual or `deploy/` shows.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::Scratch;

fn files(path: &Path, extension: &str) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files(&entry.unwrap().path(), extension)).collect(),
        Err(_) => {
            path.extension().filter(|it| *it == extension).map(|_| path.to_owned()).into_iter().collect()
        }
    }
}

/// An example may show only the tables that it is about. Another program's TOML is fenced as `ini`.
fn completed(example: &str) -> String {
    let ports = if example.contains("[dataplane]") { "" } else { "[dataplane]\nports = [\"lan0\"]\n" };
    format!("{example}\n{ports}")
}

/// What `check` has against a config.
fn complaint(place: &Path, config: &str) -> Option<String> {
    let scratch = Scratch::new();
    fs::write(scratch.path("example.toml"), config).unwrap();
    let output = scratch.command("check --no-host example.toml").output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    (!output.status.success()).then(|| format!("{}: {stderr}{config}", place.display()))
}

#[test]
fn every_example_config_is_valid() {
    let top = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut examples = Vec::new();
    for page in files(&top.join("docs"), "md").into_iter().chain([top.join("README.md")]) {
        let text = fs::read_to_string(&page).unwrap();
        let blocks = text.split("```toml\n").skip(1).map(|rest| rest.split("```").next().unwrap());
        examples.extend(blocks.map(|block| (page.clone(), completed(block))));
    }
    let in_pages = examples.len();
    for file in files(&top.join("deploy"), "toml") {
        examples.push((file.clone(), fs::read_to_string(file).unwrap()));
    }
    assert!(0 < in_pages && in_pages < examples.len());

    let complaints: Vec<_> = examples.iter().filter_map(|(place, config)| complaint(place, config)).collect();
    assert!(complaints.is_empty(), "{}", complaints.join("\n"));
}

#[test]
fn the_settings_in_the_comments_of_the_packaged_config_are_valid() {
    let is_setting = |line: &&str| line.starts_with('[') || line.split(' ').nth(1) == Some("=");
    let lines = include_str!("../../deploy/slimwire.toml").lines();
    let lines: Vec<_> =
        lines.map(|line| line.strip_prefix("# ").filter(is_setting).unwrap_or(line)).collect();
    assert!(lines.contains(&"[links.branch]"));
    assert_eq!(complaint("slimwire.toml".as_ref(), &lines.join("\n")), None);
}
