use std::io::{self, Read};
use std::iter;

use flate2::read::MultiGzDecoder;

use super::format::{Format, Stop};
use super::{Error, Frame, LinkType, Resolution};

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
const BUFFER_LEN: usize = 1 << 20;
/// A record that claims to be longer is treated as damaged.
const MAX_RECORD_LEN: usize = 16 << 20;

/// How a capture ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// After a whole record.
    Whole,
    /// In the middle of one, as when the recorder was killed or its disk filled.
    CutOff,
}

/// Streams the frames of a pcap or pcapng capture, gzipped or not, in bounded memory.
pub struct Reader {
    window: Window,
    format: Format,
}

impl Reader {
    /// Reads the start of a capture, and checks that it is one.
    pub fn new(mut source: impl Read + Send + 'static) -> Result<Self, Error> {
        let mut magic = Vec::new();
        source.by_ref().take(GZIP_MAGIC.len() as u64).read_to_end(&mut magic)?;
        let is_gzip = magic == GZIP_MAGIC;
        let source = io::Cursor::new(magic).chain(source);
        let mut window =
            Window::new(if is_gzip { Box::new(MultiGzDecoder::new(source)) } else { Box::new(source) });
        window.refill(0)?;
        let (format, header_len) = Format::of(window.unread())?;
        window.start += header_len;
        Ok(Self { window, format })
    }

    /// The frames of about the first megabyte, which [`for_each`](Self::for_each) will give again.
    pub fn preview(&self) -> impl Iterator<Item = Frame<'_>> {
        let (mut format, mut bytes) = (self.format.clone(), self.window.unread());
        iter::from_fn(move || format.next(&mut bytes).ok()).flatten()
    }

    /// The link types that the start of the capture declares.
    pub fn link_types(&self) -> Vec<LinkType> {
        self.previewed_format().link_types()
    }

    /// What a pcap file needs to keep this capture's timestamps.
    pub fn resolution(&self) -> Resolution {
        self.previewed_format().resolution()
    }

    fn previewed_format(&self) -> Format {
        let (mut format, mut bytes) = (self.format.clone(), self.window.unread());
        while matches!(format, Format::Pcapng(_)) && format.next(&mut bytes).is_ok() {}
        format
    }

    /// Gives every frame to `visit`, until it fails.
    #[inline]
    pub fn for_each<E: From<Error>>(
        mut self,
        mut visit: impl FnMut(&Frame<'_>) -> Result<(), E>,
    ) -> Result<Ending, E> {
        loop {
            let mut bytes = self.window.unread();
            let stop = loop {
                match self.format.next(&mut bytes) {
                    Ok(Some(frame)) => visit(&frame)?,
                    Ok(None) => {}
                    Err(stop) => break stop,
                }
            };
            let left = bytes.len();
            self.window.start = self.window.end - left;
            match (stop, self.window.ending) {
                (Stop::Incomplete(more), ending) if left + more <= MAX_RECORD_LEN => match ending {
                    None => self.window.refill(left + more).map_err(Error::from)?,
                    Some(ending) => return Ok(if left == 0 { ending } else { Ending::CutOff }),
                },
                _ => return Err(Error::Damaged(self.window.position()).into()),
            }
        }
    }
}

/// The part of the file that is in memory.
struct Window {
    source: Box<dyn Read + Send>,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// Where in the file the buffer begins.
    offset: u64,
    /// Set once the source has no more.
    ending: Option<Ending>,
}

impl Window {
    fn new(source: Box<dyn Read + Send>) -> Self {
        Self { source, buffer: vec![0; BUFFER_LEN], start: 0, end: 0, offset: 0, ending: None }
    }

    fn unread(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    fn position(&self) -> u64 {
        self.offset + self.start as u64
    }

    /// Forgets what was read, and fills a buffer of at least `len` bytes.
    fn refill(&mut self, len: usize) -> io::Result<()> {
        self.offset = self.position();
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        self.buffer.resize(self.buffer.len().max(len), 0);
        while self.end < self.buffer.len() && self.ending.is_none() {
            match self.source.read(&mut self.buffer[self.end..]) {
                Ok(0) => self.ending = Some(Ending::Whole),
                Ok(len) => self.end += len,
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                    self.ending = Some(Ending::CutOff)
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
