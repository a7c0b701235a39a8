use std::io;

/// Why a capture could not be read.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The file is something else.
    #[error("it is {format}, not a pcap or pcapng capture{fix}")]
    NotACapture {
        /// What it is.
        format: &'static str,
        /// What to do about it, after a semicolon, or nothing.
        fix: &'static str,
    },
    /// The file stops before its first record.
    #[error("it ends inside the capture's header; copy or record it again")]
    HeaderCutOff,
    /// A record makes no sense, so the next cannot be found.
    #[error("the capture is damaged at byte {0}; `editcap` can save the frames before that")]
    Damaged(u64),
    /// The file could not be read or unzipped.
    #[error(transparent)]
    Io(#[from] io::Error),
}
