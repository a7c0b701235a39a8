//! The binary as users run it, in the tests that need no root.

mod analyze;
mod api;
mod bad_links;
mod captures;
mod config;
mod demo;
mod examples;
mod generate;
#[path = "../common/http.rs"]
mod http;
mod ipcomp;
mod keys;
mod licences;
mod limits;
mod lowpan;
mod release;
mod rohc;
mod saved_captures;
mod support;
mod tunnels;
mod vj;
