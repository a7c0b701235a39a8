//! The binary as users run it, in the tests that need no root.

mod api;
mod captures;
mod config;
mod examples;
#[path = "../common/http.rs"]
mod http;
mod ipcomp;
mod licences;
mod lowpan;
mod support;
mod vj;
