//! Just enough HTTP to see exactly what the API answers.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use serde_json::Value;

pub(crate) struct Answer {
    pub status: u16,
    pub head: String,
    pub text: String,
}

impl Answer {
    /// Reads an answer that ends with its connection.
    pub(crate) fn read(mut stream: TcpStream) -> io::Result<Self> {
        let mut all = String::new();
        stream.set_read_timeout(Some(Duration::from_secs(60)))?;
        stream.read_to_string(&mut all)?;
        let (head, text) = all.split_once("\r\n\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok(Self { status: head[9..12].parse().unwrap(), head: head.to_owned(), text: text.to_owned() })
    }

    /// The JSON of an answer that must have this status.
    #[track_caller]
    pub(crate) fn expect(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}\n{}", self.head, self.text);
        serde_json::from_str(&self.text).unwrap_or_default()
    }
}

/// Sends a request such as `GET /metrics`. As HTTP/1.0, so that no answer comes in chunks.
pub(crate) fn request(to: SocketAddr, line: &str, headers: &[&str], body: &str) -> io::Result<Answer> {
    let mut stream = TcpStream::connect(to)?;
    let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
    let request =
        format!("{line} HTTP/1.0\r\nHost: {to}\r\nContent-Length: {}\r\n{headers}\r\n{body}", body.len());
    stream.write_all(request.as_bytes())?;
    Answer::read(stream)
}
