//! The table in `docs/limits.md`: what happens past each limit, and what the way there costs.

mod api;
mod config;
mod cost;
mod inputs;
mod packets;
mod radio;

use std::process::Command;

use crate::support::{Printed, Scratch, expect_exit};

/// Processor time, so that a busy machine does not count against a test.
const CPU_SECONDS: u32 = 60;

/// `command`, run by another program whose own arguments come first.
fn under(wrapper: &str, command: &Command) -> Command {
    let mut words = wrapper.split_whitespace();
    let mut wrapped = Command::new(words.next().unwrap());
    wrapped.args(words).arg(command.get_program()).args(command.get_args());
    wrapped.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
    command.get_current_dir().map(|folder| wrapped.current_dir(folder));
    wrapped
}

/// `command`, which is killed if it takes more heap and stack than this, or too long.
fn capped(megabytes: u64, command: &Command) -> Command {
    under(&format!("prlimit --data={} --cpu={CPU_SECONDS} --core=0", megabytes << 20), command)
}

impl Scratch {
    #[track_caller]
    fn run_capped(&self, megabytes: u64, exit_code: i32, arguments: &str) -> Printed {
        expect_exit(exit_code, capped(megabytes, &self.command(arguments)).output().unwrap())
    }
}
