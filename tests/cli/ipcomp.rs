//! The `ipcomp` codec of `compress` and `decompress`.

use crate::support::{Scratch, assert_matches_linux, assert_says, expect_exit};

#[test]
fn agrees_with_linux() {
    assert_matches_linux("ipcomp-transport-v6", "--codec ipcomp");
    assert_matches_linux("ipcomp-v4-in-v6", "--codec ipcomp --cpi 0x2 --tunnel 2001:db8:1::1,2001:db8:1::2");
}

#[test]
fn bad_flags_are_explained() {
    for (flag, cure) in [("--cpi 3", "use 2, or 256 to 65535"), ("--tunnel 192.0.2.1,::1", "same IP version")]
    {
        let output =
            Scratch::new().command(&format!("compress --codec ipcomp {flag} in out")).output().unwrap();
        assert_says(&expect_exit(2, output).stderr, cure);
    }
}
