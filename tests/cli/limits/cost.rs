//! Ten times the input costs about ten times the instructions, as Valgrind counts them.

use std::fs;

use slimwire_traffic::capture::{LinkType, Timed};
use slimwire_traffic::synthetic::Hosts;

use super::inputs::*;
use super::under;
use crate::support::{Scratch, expect_exit};

/// A little over ten, for tables that are sorted, searched or grow by doubling.
const MOST_GROWTH: f64 = 14.0;

fn instructions(scratch: &Scratch, arguments: &str) -> f64 {
    let valgrind = "valgrind --tool=cachegrind --cache-sim=no --cachegrind-out-file=counts";
    expect_exit(
        0,
        under(valgrind, &scratch.command(arguments)).output().expect("valgrind, from `make test`"),
    );
    let counts = fs::read_to_string(scratch.path("counts")).unwrap();
    counts.lines().find_map(|line| line.strip_prefix("summary: ")).unwrap().trim().parse().unwrap()
}

/// Runs `arguments` on the file `input` of each size. What the smallest costs is taken off the others.
#[track_caller]
fn assert_linear(what: &str, most: usize, arguments: &str, write: impl Fn(&Scratch, usize)) {
    let scratch = Scratch::new();
    let [least, tenth, whole] = [1, 1 + most / 10, 1 + most].map(|size| {
        write(&scratch, size);
        instructions(&scratch, arguments)
    });
    let growth = (whole - least) / (tenth - least);
    println!("{what}: {growth:.1} times the instructions");
    assert!((1.0..MOST_GROWTH).contains(&growth), "{what}: {least}, {tenth} and {whole} instructions");
}

fn capture(link: LinkType, frames: impl Fn(usize) -> Vec<Timed>) -> impl Fn(&Scratch, usize) {
    move |scratch, size| scratch.save("input", link, &frames(size))
}

#[test]
fn a_config_costs_in_proportion_to_its_links_and_prefixes() {
    let write = |scratch: &Scratch, config| fs::write(scratch.path("input"), config).unwrap();
    assert_linear("links", 1000, "check --no-host input", |scratch, links| write(scratch, trunks(links, 1)));
    assert_linear("prefixes", 4000, "check --no-host input", |scratch, count| {
        write(scratch, trunks(1, count))
    });
}

#[test]
fn a_trunk_costs_in_proportion_to_its_flows_headers_and_bytes() {
    let compress = "compress --codec trunk input output";
    let repeated = |packet| timed(vec![packet; 100]);
    assert_linear("flows", 16_000, compress, capture(LinkType::RAW, |count| flows(count, 3)));
    assert_linear("headers", 230, compress, capture(LinkType::RAW, |count| repeated(with_extensions(count))));
    let long = |kilobytes| repeated(datagram(Hosts::EXAMPLE, 0, 1000 * kilobytes));
    assert_linear("bytes", 20, compress, capture(LinkType::RAW, long));
}

#[test]
fn restoring_costs_in_proportion_to_contexts_and_fragments() {
    assert_linear("contexts", 16_000, "decompress input output", |scratch, count| {
        scratch.save("plain", LinkType::RAW, &flows(count, 3));
        scratch.run("compress --codec trunk plain input");
    });
    let lowpan = "decompress --codec lowpan input output";
    assert_linear("6LoWPAN datagrams", 1000, lowpan, capture(LinkType::IEEE802_15_4, first_fragments));
    let fragments = |count| timed((0..30 * count).map(|turn| ipcomp_fragment(turn % 30, turn / 30)));
    assert_linear(
        "IP fragments",
        120,
        "decompress --codec ipcomp input output",
        capture(LinkType::RAW, fragments),
    );
}
