//! `compress` and `decompress`: a capture through one codec, into another capture.

mod codec;
mod detect;
mod flags;
mod ipcomp;
mod lowpan;
mod output;
mod rohc;
mod stage;
mod trunk;
mod vj;

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;
use slimwire_traffic::capture::{LinkType, VjLine};

use self::codec::Codec;
use self::detect::Evidence;
use self::flags::Flags;
use self::output::Output;
use crate::capture_input::CaptureInput;
use crate::output_file::OutputFile;

#[derive(clap::Args)]
pub(crate) struct CompressArgs {
    /// How to compress.
    #[arg(long)]
    codec: Codec,
    #[command(flatten)]
    files: Files,
    #[command(flatten)]
    flags: Flags,
}

#[derive(clap::Args)]
pub(crate) struct DecompressArgs {
    /// How it was compressed [default: what the capture shows].
    #[arg(long)]
    codec: Option<Codec>,
    #[command(flatten)]
    files: Files,
    #[command(flatten)]
    flags: Flags,
}

#[derive(clap::Args)]
struct Files {
    /// The capture to read: pcap or pcapng, gzipped or not; `-` for standard input.
    #[arg(value_name = "IN")]
    input: PathBuf,
    /// The pcap file to write; `-` for standard output.
    #[arg(value_name = "OUT")]
    output: PathBuf,
}

pub(crate) fn compress(args: &CompressArgs) -> Result<()> {
    let input = CaptureInput::open(&args.files.input)?;
    input.require_ip_link()?;
    let mut compressor = args.flags.compressor(args.codec)?;
    let file = OutputFile::create(&args.files.output, &input.metadata)?;
    let mut out = Output::new(&file, args.codec.link_type(), input.reader.resolution())?;

    let (mut plain_bytes, mut line) = (0, VjLine::default());
    let frames = input.for_each(|frame| {
        match line.restore(frame).and_then(|frame| frame.ip_packet()) {
            Ok(packet) => {
                plain_bytes += packet.len() as u64;
                compressor.compress(frame.time, packet, &mut out);
            }
            Err(reason) => out.skip(reason),
        }
        out.check()
    })?;
    compressor.finish(&mut out);

    let summary = out.finish()?.of_compressing(args.codec, frames, plain_bytes);
    conclude(file, &summary)
}

pub(crate) fn decompress(args: &DecompressArgs) -> Result<()> {
    let input = CaptureInput::open(&args.files.input)?;
    let mut evidence = Evidence::preview(&input, args.codec)?;
    let codec = evidence.codec();
    let mut decompressor = args.flags.decompressor(codec, &input)?;
    let file = OutputFile::create(&args.files.output, &input.metadata)?;
    let mut out = Output::new(&file, LinkType::RAW, input.reader.resolution())?;

    let frames = input.for_each(|frame| {
        evidence.note(frame);
        decompressor.decompress(frame, &mut out);
        out.check()
    })?;
    decompressor.finish(&mut out);

    let tally = out.finish()?;
    evidence.require_codec(frames > 0 && tally.written() == 0)?;
    if let Some(warning) = tally.why_rejected(codec) {
        eprintln!("warning: {warning}");
    }
    conclude(file, &tally.of_restoring(codec, frames))
}

fn conclude(file: OutputFile, summary: &str) -> Result<()> {
    let mut screen: Box<dyn Write> =
        if file.is_stdout() { Box::new(io::stderr()) } else { Box::new(io::stdout()) };
    file.keep()?;
    Ok(screen.write_all(summary.as_bytes())?)
}
