//! A capture named on the command line: its errors, warnings and progress bar.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
use slimwire_codecs::Time;
use slimwire_traffic::capture::{self, Ending, Frame, Reader, Skip};

/// A run that ends sooner shows no progress bar.
const QUIET_START: Duration = Duration::from_millis(500);
const FRAMES_BETWEEN_CLOCK_CHECKS: u64 = 1 << 14;

pub(crate) struct CaptureInput {
    /// What to call it in messages.
    pub(crate) name: String,
    pub(crate) metadata: std::fs::Metadata,
    pub(crate) reader: Reader,
    progress: ProgressBar,
}

impl CaptureInput {
    /// Opens a file, or standard input for `-`.
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let (name, file) = if path == Path::new("-") {
            ("standard input".to_owned(), io::stdin().as_fd().try_clone_to_owned().map(File::from))
        } else {
            (path.display().to_string(), File::open(path))
        };
        let cannot_read = || format!("cannot read {name}");
        let file = file.with_context(cannot_read)?;
        let metadata = file.metadata().with_context(cannot_read)?;
        let progress = hidden_progress_bar(metadata.is_file().then_some(metadata.len()))?;
        let reader = Reader::new(progress.wrap_read(file)).with_context(cannot_read)?;
        Ok(Self { name, metadata, reader, progress })
    }

    /// Fails unless the capture has a link type in which IP packets can be found.
    pub(crate) fn require_ip_link(&self) -> Result<()> {
        let links = self.reader.link_types();
        let is_unknown = |&link| Frame::new(Time::ZERO, link, &[]).ip_packet() == Err(Skip::UnknownLinkType);
        match links.first() {
            Some(link) if links.iter().all(is_unknown) && link.is_radio() => {
                bail!("{} has {link}: restore its packets first, with `slimwire decompress`", self.name)
            }
            Some(link) if links.iter().all(is_unknown) => bail!(
                "{} has {link}, which slimwire cannot read; record on an interface that carries IP, such as Ethernet",
                self.name
            ),
            _ => Ok(()),
        }
    }

    /// Gives every frame to `visit` and counts them. Warns if the capture was cut off.
    #[inline]
    pub(crate) fn for_each(self, mut visit: impl FnMut(&Frame<'_>) -> Result<()>) -> Result<u64> {
        let Self { name, reader, progress, .. } = self;
        let mut frames = 0;
        let ending = reader.for_each(|frame| {
            frames += 1;
            if frames % FRAMES_BETWEEN_CLOCK_CHECKS == 0 {
                reveal_if_slow(&progress);
            }
            visit(frame)
        });
        progress.finish_and_clear();
        match ending {
            Ok(Ending::Whole) => {}
            Ok(Ending::CutOff) => {
                eprintln!("warning: {name} is cut off in mid-packet; the whole frames before that were read");
            }
            Err(error) if error.is::<capture::Error>() => {
                return Err(error.context(format!("cannot read {name}")));
            }
            Err(error) => return Err(error),
        }
        Ok(frames)
    }
}

fn hidden_progress_bar(len: Option<u64>) -> Result<ProgressBar> {
    let template = match len {
        Some(_) => "{wide_bar} {decimal_bytes} of {decimal_total_bytes}, {eta} left",
        None => "{spinner} {decimal_bytes} read",
    };
    Ok(ProgressBar::with_draw_target(len, ProgressDrawTarget::hidden())
        .with_style(ProgressStyle::with_template(template)?)
        .with_finish(ProgressFinish::AndClear))
}

#[cold]
fn reveal_if_slow(progress: &ProgressBar) {
    if progress.is_hidden() && progress.elapsed() > QUIET_START {
        // This target stays hidden unless it is a terminal.
        progress.set_draw_target(ProgressDrawTarget::stderr());
    }
}
