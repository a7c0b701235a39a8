//! Says what a file is, when it is neither pcap nor pcapng.

use super::Error;

const UNPACK: &str = "; unpack it first";
const CONVERT: &str = "; convert it with `editcap -F pcapng IN OUT`";

/// How a file begins, what it then is, and what to do about it.
const SIGNATURES: &[(&[u8], &str, &str)] = &[
    (b"\x28\xb5\x2f\xfd", "zstd-compressed", UNPACK),
    (b"\xfd7zXZ", "xz-compressed", UNPACK),
    (b"BZh", "bzip2-compressed", UNPACK),
    (b"\x04\x22\x4d\x18", "LZ4-compressed", UNPACK),
    (b"PK\x03\x04", "a ZIP archive", UNPACK),
    (b"snoop\0", "a Sun snoop trace", CONVERT),
    (b"GMBU", "a Network Monitor trace", CONVERT),
    (b"RTSS", "a Network Monitor trace", CONVERT),
    (b"TRSNIFF data", "a Sniffer trace", CONVERT),
    (b"XCP\0", "a NetXray or Sniffer trace", CONVERT),
    (b"ObserverPktBuffer", "a Viavi Observer trace", CONVERT),
    (b"\x7fver", "an OmniPeek trace", CONVERT),
    (b"\x05VNF", "a Visual Networks trace", CONVERT),
    (b"\xaa\xaa\xaa\xaa", "an InfoVista 5View trace", CONVERT),
    (b"\x01\x10\x4c\0", "a LANalyzer trace", CONVERT),
    (b"TR\0d", "an HP-UX nettl trace", "; convert it with `editcap -F pcap -T ether IN OUT`"),
    (b"iptrace ", "an AIX iptrace file", CONVERT),
    (b"\x7fELF", "a program", ""),
    (b"%PDF", "a PDF document", ""),
    (b"\x89PNG", "a PNG image", ""),
    (b"\xff\xd8\xff", "a JPEG image", ""),
];

pub(super) fn identify(start: &[u8]) -> Error {
    const IF_A_TRACE: &str =
        "; if Wireshark opens it, convert it with `editcap -F pcapng IN OUT`, adding `-T ether` if need be";
    let is_text =
        || start.iter().take(512).all(|byte| !byte.is_ascii_control() || byte.is_ascii_whitespace());
    let (format, fix) = match SIGNATURES.iter().find(|(signature, ..)| start.starts_with(signature)) {
        Some(&(_, format, fix)) => (format, fix),
        None if start.is_empty() => ("empty", ""),
        None if is_text() => ("text", IF_A_TRACE),
        None => ("binary data of an unknown format", IF_A_TRACE),
    };
    Error::NotACapture { format, fix }
}
