//! `compress` and `decompress`: files, summaries and bad input.

use std::fs;

use slimwire_traffic::capture::LinkType;

use crate::support::{Scratch, assert_says};

#[test]
fn a_file_that_is_no_capture_is_named_for_what_it_is() {
    let scratch = Scratch::new();
    fs::write(scratch.path("notes"), "not a capture\n").unwrap();
    assert_says(&scratch.fail("compress --codec rohc notes out"), "notes: it is text");
    assert_says(&scratch.fail("decompress missing out"), "cannot read missing");
    assert!(!scratch.path("out").exists());
}

#[test]
fn an_unknown_link_type_is_named() {
    let scratch = Scratch::new();
    scratch.save("wifi", LinkType(127), &[]);
    assert_says(&scratch.fail("compress --codec rohc wifi out"), "link type 127 (Wi-Fi)");
    assert_says(&scratch.fail("decompress wifi out"), "link type 127 (Wi-Fi)");
    assert!(scratch.ip_packets("wifi").is_empty());
}
