//! The binary as operators run it, in network namespaces that each test makes for itself. These need root.

mod aggregation;
mod api;
mod bad_days;
mod captures;
mod compat;
mod demo;
mod encrypted;
mod etcd;
mod ethernet;
mod failover;
mod flood;
mod forecast;
mod generate;
mod guest;
#[path = "../common/http.rs"]
#[allow(dead_code, reason = "the tests without root use the rest")]
mod http;
mod install;
mod ipcomp;
mod keyed;
mod lab;
mod link_capture;
mod machine;
mod nics;
mod page;
mod prometheus;
mod queues;
mod radio;
mod rohc;
mod router;
mod serial;
mod soak;
mod tcp;
mod trunk;
mod trunk_paths;
mod trunk_tcp;
mod tunnels;
mod usage;
mod walkthrough;
