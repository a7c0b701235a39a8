//! Payloads that DEFLATE can shrink, about as much as it does a web server's log.

use std::io::Write;

use fastrand::Rng;

const SERVICES: [&str; 6] = ["billing", "gateway", "inventory", "login", "search", "telemetry"];
const LEVELS: [&str; 4] = ["info", "info", "debug", "warning"];
const ACTIONS: [&str; 8] =
    ["accepted", "cached", "completed", "deferred", "forwarded", "refused", "retried", "timed out"];

/// Appends exactly `len` bytes of log lines in JSON.
pub(super) fn push_text(random: &mut Rng, packet: &mut Vec<u8>, len: usize) {
    let end = packet.len() + len;
    while packet.len() < end {
        let mut pick = |words: &[&'static str]| words[random.usize(..words.len())];
        let (level, service, action) = (pick(&LEVELS), pick(&SERVICES), pick(&ACTIONS));
        let (request, millis) = (random.u32(..), random.u16(1..900));
        // Writing to a `Vec` cannot fail.
        let _ = writeln!(
            packet,
            r#"{{"level":"{level}","service":"{service}","request":"{request:08x}","message":"request {action} after {millis} ms"}}"#
        );
    }
    packet.truncate(end);
}
