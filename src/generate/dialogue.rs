//! What a sender and a sink say to each other: lines of JSON over TCP.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::stamp::Coverage;

pub(super) const VERSION: u32 = 1;
pub(super) const LONGEST_RUN: Duration = Duration::from_secs(7 * 24 * 3600);
/// How long either side waits for a line that is due.
pub(super) const PATIENCE: Duration = Duration::from_secs(30);
const LONGEST_LINE: u64 = 4096;

/// The sink's first line.
#[derive(Serialize, Deserialize)]
pub(super) struct Greeting {
    pub(super) slimwire_gen: u32,
    /// Where to send the traffic.
    pub(super) port: u16,
    /// The most that it can check.
    pub(super) coverage: Coverage,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Request {
    /// Answered with nanoseconds since 1970.
    Clock,
    /// Answered with `null`, when the sink is ready.
    Begin(Plan),
    /// Answered with the run's report.
    End { packets: u64, bytes: u64 },
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Plan {
    pub(super) run: u16,
    pub(super) coverage: Coverage,
    pub(super) has_tcp: bool,
    pub(super) duration: Duration,
    pub(super) wait: Duration,
}

pub(super) struct Dialogue(BufReader<TcpStream>);

impl Dialogue {
    pub(super) fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self(BufReader::new(stream)))
    }

    pub(super) fn say(&mut self, message: &impl Serialize) -> io::Result<()> {
        let line = serde_json::to_string(message)? + "\n";
        // Not passed on as it is: `main` would take a broken pipe for that of standard output.
        self.0.get_mut().write_all(line.as_bytes()).map_err(io::Error::other)
    }

    /// The next line, or `None` if the other side has hung up.
    pub(super) fn hear<T: DeserializeOwned>(&mut self, patience: Duration) -> io::Result<Option<T>> {
        self.0.get_ref().set_read_timeout(Some(patience))?;
        let mut line = Vec::new();
        match self.0.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut line) {
            Ok(0) => Ok(None),
            Ok(_) => serde_json::from_slice(&line)
                .map_err(|_| io::Error::other("it is not `slimwire gen`"))
                .map(Some),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                Err(io::Error::other("it has fallen silent"))
            }
            Err(error) => Err(error),
        }
    }

    pub(super) fn expect<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        self.hear(PATIENCE)?.ok_or_else(|| io::Error::other("it hung up"))
    }

    pub(super) fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> io::Result<T> {
        self.say(request)?;
        self.expect()
    }
}
