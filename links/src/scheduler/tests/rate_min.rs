//! Following a line whose rate changes.

use super::*;

/// A full line of 2 Mbit/s with a buffer of 500 ms, which also carries a call.
fn line_with(rate_min: u64, add_load: impl FnOnce(&mut Line)) -> Line {
    let mut line = Line::new(2_048_000, &[Shaping { rate_min: Some(rate_min), ..rate(2_000_000) }]);
    line.modem.buffer = 128_000;
    line.add(0, call(0, EF), CALL_RATE);
    add_load(&mut line);
    line.run(5);
    line
}

fn adaptive_line() -> Line {
    line_with(256_000, |line| add_downloads(line, 4, 2_400_000))
}

fn add_tcp(line: &mut Line) {
    (0..4).for_each(|number| line.add_tcp(TestFlow::new(100 + number, 1500)));
}

/// The call's median and worst delay in the next seconds, and the percentage of the line that is in use.
fn measure(line: &mut Line, seconds: u32) -> (Duration, Duration, u64) {
    let mut delays = line.run(seconds).remove(&CALL_PORT).unwrap().delays;
    assert!(delays.len() as u32 >= 50 * seconds - 4, "only {} of the call's packets arrived", delays.len());
    delays.sort();
    let percent = 800 * line.modem.bytes_sent as u64 / u64::from(seconds) / line.modem.bits_per_second;
    (delays[delays.len() / 2], delays[delays.len() - 1], percent)
}

#[test]
fn the_rate_follows_a_fade_and_the_recovery() {
    // In the third case, the modem can only be drained by sending less than `rate_min`.
    for (rate_min, has_tcp, longest_stall) in [(256_000, false, 0), (256_000, true, 40), (500_000, true, 0)] {
        let mut line = if has_tcp { line_with(rate_min, add_tcp) } else { adaptive_line() };
        line.modem.longest_stall = longest_stall * MS;
        line.run(3);
        line.modem.bits_per_second = 512_000;
        for _ in 0..5 {
            line.run(1);
            assert!(line.links[0][0].totals().gauges["rate_bits_per_second"] >= rate_min);
        }
        let (soon, later) = (measure(&mut line, 1), measure(&mut line, 19));
        line.modem.bits_per_second = 2_048_000;
        line.run(19);
        let after = measure(&mut line, 1);
        let all = format!("{rate_min}, {has_tcp}, {longest_stall}: {soon:?}, {later:?}, {after:?}");
        println!("{all}");
        assert!(soon.0 < 30 * MS && later.0 < 30 * MS && later.1 < 150 * MS, "{all}");
        assert!(later.2 >= 90 && after.2 >= 90, "{all}");
    }
}

#[test]
fn a_far_host_that_is_busy_does_not_lower_the_rate() {
    let mut line = line_with(256_000, add_tcp);
    line.modem.longest_stall = 100 * MS;
    line.run(20);
    assert!(line.modem.bytes_sent * 8 / 20 > 1_900_000, "{}", line.modem.bytes_sent);
}

#[test]
fn a_queue_that_grows_slowly_is_noticed_on_a_link_far_below_its_rate() {
    let mut line = line_with(256_000, |line| add_downloads(line, 1, 520_000));
    line.modem.bits_per_second = 512_000;
    line.run(10);
    let (median, ..) = measure(&mut line, 5);
    assert!(median < 30 * MS, "{median:?}");
}

#[test]
fn neither_random_loss_nor_a_longer_path_keeps_the_rate_down() {
    let mut line = adaptive_line();
    line.modem.loss = 0.05;
    line.run(8);
    assert!(line.modem.bytes_sent > 1_980_000, "{}", line.modem.bytes_sent);
    (line.modem.loss, line.modem.delay) = (0.0, line.modem.delay + 100 * MS);
    line.run(12);
    line.run(2);
    assert!(line.modem.bytes_sent * 4 > 1_700_000, "{}", line.modem.bytes_sent);
}

#[test]
fn following_the_rate_sends_nothing_while_idle() {
    let frames = [None, Some(256_000)].map(|rate_min| {
        let mut line = Line::new(2_048_000, &[Shaping { rate_min, ..rate(2_000_000) }]);
        line.run(60);
        line.modem.frames_sent
    });
    assert_eq!(frames[0], frames[1]);
}
