// Each public item of slimwire-codecs at 2ed0c7b, used with the types that it had. Never edit this to make it compile.

const _: () = {
    fn fields(it: ContextInfo) { let _: u32 = it.id; let _: &'static str = it.method; let _: &'static str = it.state; let _: Option<packet::Flow> = it.flow; let _: u64 = it.packets; let _: i64 = it.bytes_saved; let _: Time = it.created; let _: Time = it.last_used; }
    fn literal(it: ContextInfo) -> ContextInfo { ContextInfo { id: it.id, method: it.method, state: it.state, flow: it.flow, packets: it.packets, bytes_saved: it.bytes_saved, created: it.created, last_used: it.last_used } }
    fn traits(it: ContextInfo) -> impl Send + Sync + Clone + std::fmt::Debug + Default + PartialEq + Eq { it }
};
const _: () = {
    const _: Time = Time::ZERO;
    const _: Time = Time::NEVER;
    const fn from_nanos(nanos: u64) -> Time { Time::from_nanos(nanos) }
    const fn as_nanos(this: Time) -> u64 { Time::as_nanos(this) }
    const fn since(this: Time, earlier: Time) -> std::time::Duration { Time::since(this, earlier) }
    fn traits(it: Time) -> impl Send + Sync + Clone + Copy + std::fmt::Debug + Default + PartialEq + Eq + PartialOrd + Ord + std::hash::Hash + std::ops::Add<std::time::Duration> { it }
};
const _: () = {
    fn deflate<K: Copy + Eq + std::hash::Hash>(this: &mut ipcomp::Backoff<K>, flow: K, level: ipcomp::Level, input: &[u8], out: &mut [u8]) -> Option<usize> { ipcomp::Backoff::deflate(this, flow, level, input, out) }
    fn should_try<K: Copy + Eq + std::hash::Hash>(this: &mut ipcomp::Backoff<K>, flow: K) -> bool { ipcomp::Backoff::should_try(this, flow) }
    fn record<K: Copy + Eq + std::hash::Hash>(this: &mut ipcomp::Backoff<K>, flow: K, shrank: bool) { ipcomp::Backoff::record(this, flow, shrank) }
    fn clear<K: Copy + Eq + std::hash::Hash>(this: &mut ipcomp::Backoff<K>) { ipcomp::Backoff::clear(this) }
    fn traits(it: ipcomp::Backoff) -> impl Send + Sync + std::fmt::Debug + Default { it }
};
const _: () = {
    fn new(cpi: ipcomp::Cpi, tunnel: Option<ipcomp::Tunnel>) -> ipcomp::Compressor { ipcomp::Compressor::new(cpi, tunnel) }
    fn with_level(this: ipcomp::Compressor, level: ipcomp::Level) -> ipcomp::Compressor { ipcomp::Compressor::with_level(this, level) }
    fn with_threshold(this: ipcomp::Compressor, threshold: usize) -> ipcomp::Compressor { ipcomp::Compressor::with_threshold(this, threshold) }
    fn set_tunnel(this: &mut ipcomp::Compressor, tunnel: ipcomp::Tunnel) { ipcomp::Compressor::set_tunnel(this, tunnel) }
    fn compress(this: &mut ipcomp::Compressor, now: Time, packet: &[u8], out: &mut [u8]) -> Result<usize, ipcomp::Error> { ipcomp::Compressor::compress(this, now, packet, out) }
    fn context(this: &ipcomp::Compressor) -> Option<ContextInfo> { ipcomp::Compressor::context(this) }
    fn reset(this: &mut ipcomp::Compressor) { ipcomp::Compressor::reset(this) }
    fn traits(it: ipcomp::Compressor) -> impl Send + Sync + std::fmt::Debug { it }
};
const _: () = {
    const _: ipcomp::Cpi = ipcomp::Cpi::DEFLATE;
    const fn get(this: ipcomp::Cpi) -> u16 { ipcomp::Cpi::get(this) }
    fn traits(it: ipcomp::Cpi) -> impl Send + Sync + Clone + Copy + std::fmt::Debug + PartialEq + Eq + Default + TryFrom<u16> + std::fmt::Display { it }
};
const _: usize = ipcomp::DEFAULT_THRESHOLD;
const _: () = assert!(ipcomp::DEFAULT_THRESHOLD == 90);
const _: () = {
    fn new(cpi: ipcomp::Cpi, mode: ipcomp::Mode) -> ipcomp::Decompressor { ipcomp::Decompressor::new(cpi, mode) }
    fn decompress(this: &mut ipcomp::Decompressor, now: Time, packet: &[u8], out: &mut [u8]) -> Result<Option<usize>, ipcomp::Error> { ipcomp::Decompressor::decompress(this, now, packet, out) }
    fn expire(this: &mut ipcomp::Decompressor, now: Time) -> usize { ipcomp::Decompressor::expire(this, now) }
    fn deadline(this: &ipcomp::Decompressor) -> Time { ipcomp::Decompressor::deadline(this) }
    fn context(this: &ipcomp::Decompressor) -> Option<ContextInfo> { ipcomp::Decompressor::context(this) }
    fn reset(this: &mut ipcomp::Decompressor) { ipcomp::Decompressor::reset(this) }
    fn traits(it: ipcomp::Decompressor) -> impl Send + Sync + std::fmt::Debug { it }
};
const _: () = {
    fn variants(it: ipcomp::Error) { use ipcomp::Error as It; match it { It::TooBig => {} It::BadHeader => {} It::UnknownCpi => {} It::BadDeflate => {} It::NotTunnelled => {} It::AlreadyCompressed => {} It::BadFragment => {} _ => {} } }
    const _: () = { fn holds(it: &'static str) -> impl From<ipcomp::Error> { it } };
    const _: () = { fn holds<'_derivative_strum>(it: &'static str) -> impl From<&'_derivative_strum ipcomp::Error> { it } };
    fn traits(it: ipcomp::Error) -> impl Send + Sync + Clone + Copy + std::fmt::Debug + PartialEq + Eq + std::error::Error + std::fmt::Display { it }
};
const _: () = {
    const _: ipcomp::Level = ipcomp::Level::FASTEST;
    const fn get(this: ipcomp::Level) -> u8 { ipcomp::Level::get(this) }
    fn traits(it: ipcomp::Level) -> impl Send + Sync + Clone + Copy + std::fmt::Debug + PartialEq + Eq + Default + TryFrom<u8> { it }
};
const _: () = {
    fn variants(it: ipcomp::Mode) { use ipcomp::Mode as It; match it { It::Transport => {} It::Tunnel => {} } }
    fn traits(it: ipcomp::Mode) -> impl Send + Sync + Clone + Copy + std::fmt::Debug + PartialEq + Eq { it }
};
const _: () = {
    fn variants(it: ipcomp::SettingError) { use ipcomp::SettingError as It; match it { It::Cpi(v0) => { let _: u16 = v0; } It::Level(v0) => { let _: u8 = v0; } It::MixedVersions => {} _ => {} } }
    fn traits(it: ipcomp::SettingError) -> impl Send + Sync + Clone + Copy + std::fmt::Debug + PartialEq + Eq + std::error::Error + std::fmt::Display { it }
};
const _: () = {
    fn new(source: std::net::IpAddr, destination: std::net::IpAddr) -> Result<ipcomp::Tunnel, ipcomp::SettingError> { ipcomp::Tunnel::new(source, destination) }
    fn header_len(this: ipcomp::Tunnel) -> usize { ipcomp::Tunnel::header_len(this) }
    fn traits(it: ipcomp::Tunnel) -> impl Send + Sync + Clone + Copy + std::fmt::Debug + PartialEq + Eq { it }
};
fn ipcomp_deflate(level: ipcomp::Level, input: &[u8], out: &mut [u8]) -> Option<usize> { ipcomp::deflate(level, input, out) }
fn ipcomp_inflate(input: &[u8], out: &mut [u8]) -> Result<usize, ipcomp::Error> { ipcomp::inflate(input, out) }
const _: () = {
    fn starting_at(number: u16) -> lowpan::Compressor { lowpan::Compressor::starting_at(number) }
    fn compress(this: &mut lowpan::Compressor, config: &lowpan::Config, envelope: &lowpan::Envelope, packet: &[u8], send: impl FnMut(&[u8])) -> Result<lowpan::iphc::Savings, lowpan::Error> { lowpan::Compressor::compress(this, config, envelope, packet, send) }
    fn traits(it: lowpan::Compressor) -> impl Send + Sync + Clone + std::fmt::Debug + Default { it }
};
const _: () = {
    fn fields(it: lowpan::Config) { let _: lowpan::Contexts = it.contexts; let _: bool = it.compress_extensions; let _: bool = it.elide_udp_checksums; let _: bool = it.restore_udp_checksums; }
    fn traits(it: lowpan::Config) -> impl Send + Sync + Clone + std::fmt::Debug + PartialEq + Eq + Default { it }
};
const _: () = {
    const _: usize = lowpan::ContextId::COUNT;
    const _: () = assert!(lowpan::ContextId::COUNT == 16);
    fn new(number: u8) -> Option<lowpan::ContextId> { lowpan::ContextId::new(number) }
    fn all() -> impl Iterator<Item = lowpan::ContextId> { lowpan::ContextId::all() }
    fn get(this: lowpan::ContextId) -> u8 { lowpan::ContextId::get(this) }
    fn traits(it: lowpan::ContextId) -> impl Send + Sync + Clone + Copy + std::fmt::Debug + Default + PartialEq + Eq + PartialOrd + Ord + std::hash::Hash + std::fmt::Display + std::str::FromStr { it }
};
const _: () = {
    fn insert(this: &mut lowpan::Contexts, id: lowpan::ContextId, prefix: ipnet::Ipv6Net) { lowpan::Contexts::insert(this, id, prefix) }
    fn insert_decompress_only(this: &mut lowpan::Contexts, id: lowpan::ContextId, prefix: ipnet::Ipv6Net) { lowpan::Contexts::insert_decompress_only(this, id, prefix) }
    fn get(this: &lowpan::Contexts, id: lowpan::ContextId) -> Option<ipnet::Ipv6Net> { lowpan::Contexts::get(this, id) }
    fn traits(it: lowpan::Contexts) -> impl Send + Sync + Clone + std::fmt::Debug + Default + PartialEq + Eq + FromIterator<(lowpan::ContextId, ipnet::Ipv6Net)> { it }
};
const _: () = {
    fn fields(it: lowpan::Datagram) { let _: usize = it.len; let _: lowpan::iphc::Savings = it.savings; }
    fn traits(it: lowpan::Datagram) -> impl Send + Sync + Clone + Copy + std::fmt::Debug { it }
};
const _: () = {
    fn decompress(this: &mut lowpan::Decompressor, config: &lowpan::Config, now: Time, frame: &lowpan::mac::Frame<'_>, out: &mut [u8; 2047]) -> Result<Option<lowpan::Datagram>, lowpan::Error> { lowpan::Decompressor::decompress(this, config, now, frame, out) }
    fn expire(this: &mut lowpan::Decompressor, now: Time) { lowpan::Decompressor::expire(this, now) }
    fn take_losses(this: &mut lowpan::Decompressor) -> impl Iterator<Item = lowpan::Error> { lowpan::Decompressor::take_losses(this) }
    fn traits(it: lowpan::Decompressor) -> impl Send + Sync + std::fmt::Debug + Default { it }
};
use lowpan::Ends as _;
const _: () = {
    fn fields(it: lowpan::Envelope) { let _: u16 = it.pan; let _: lowpan::mac::Ends = it.ends; let _: bool = it.ack_request; let _: Option<lowpan::Mesh> = it.mesh; }
    fn new(pan: u16, ends: lowpan::mac::Ends) -> lowpan::Envelope { lowpan::Envelope::new(pan, ends) }
    fn traits(it: lowpan::Envelope) -> impl Send + Sync + Clone + Copy + std::fmt::Debug + PartialEq + Eq { it }
};
const _: () = {
    fn variants(it: lowpan::Error) { use lowpan::Error as It; match it { It::Truncated => {} It::NotZep => {} It::BadFcs => {} It::NotData => {} It::SecuredFrameUnsupported => {} It::NoMacAddress => {} It::UnknownDispatch => {} It::ReservedMode => {} It::UnknownContext => {} It::BadExtensionHeader => {} It::ElidedChecksum => {} It::BadUdpChecksum => {} It::BadFragment => {} It::FragmentOverlap => {} It::UnfinishedDatagram => {} It::ReassemblyFull => {} It::NotIpv6 => {} It::TooBig => {} _ => {} } }
    const _: () = { fn holds(it: &'static str) -> impl From<lowpan::Error> { it } };
    const _: () = { fn holds<'_derivative_strum>(it: &'static str) -> impl From<&'_derivative_strum lowpan::Error> { it } };
    fn traits(it: lowpan::Error) -> impl Send + Sync + Clone + Copy + std::fmt::Debug + PartialEq + Eq + std::hash::Hash + std::error::Error + std::fmt::Display { it }
};
const _: usize = lowpan::MAX_DATAGRAM_LEN;
const _: () = assert!(lowpan::MAX_DATAGRAM_LEN == 2_047);
const _: () = {
    fn fields(it: lowpan::Mesh) { let _: lowpan::mac::Ends = it.ends; let _: u8 = it.hops_left; }
    fn literal(it: lowpan::Mesh) -> lowpan::Mesh { lowpan::Mesh { ends: it.ends, hops_left: it.hops_left } }
    fn is_broadcast(this: &lowpan::Mesh) -> bool { lowpan::Mesh::is_broadcast(this) }
    fn traits(it: lowpan::Mesh) -> impl Send + Sync + Clone + Copy + std::fmt::Debug + PartialEq + Eq { it }
};
const _: () = {
    fn fields<'a>(it: lowpan::iphc::Compressed<'a>) { let _: &'a [u8] = it.headers; let _: &'a [u8] = it.payload; }
    fn traits<'a>(it: lowpan::iphc::Compressed<'a>) -> impl Send + Sync + Clone + Copy + std::fmt::Debug { it }
};
const _: () = {
    fn fields<'a>(it: lowpan::iphc::Restored<'a>) { let _: usize = it.headers_len; let _: &'a [u8] = it.payload; let _: bool = it.checksum_elided; }
    fn traits<'a>(it: lowpan::iphc::Restored<'a>) -> impl Send + Sync + Clone + Copy + std::fmt::Debug { it }
};
const _: () = {
    fn iter(this: lowpan::iphc::Savings) -> impl Iterator<Item = (lowpan::ContextId, u8)> { lowpan::iphc::Savings::iter(this) }
    fn traits(it: lowpan::iphc::Savings) -> impl Send + Sync + Clone + Copy + std::fmt::Debug + Default + PartialEq + Eq { it }
};
const _: () = {
    fn traits(it: lowpan::iphc::Scratch) -> impl Send + Sync + Clone + std::fmt::Debug + Default { it }
};
fn lowpan_iphc_compress<'a>(config: &lowpan::Config, ends: &lowpan::mac::Ends, packet: &'a [u8], room: usize, scratch: &'a mut lowpan::iphc::Scratch) -> Result<lowpan::iphc::Compressed<'a>, lowpan::Error> { lowpan::iphc::compress(config, ends, packet, room, scratch) }
fn lowpan_iphc_finish_checksum(packet: &mut [u8], headers_len: usize) { lowpan::iphc::finish_checksum(packet, headers_len) }
fn lowpan_iphc_restore<'a>(config: &lowpan::Config, ends: &lowpan::mac::Ends, compressed: &'a [u8], size: Option<usize>, out: &mut [u8]) -> Result<lowpan::iphc::Restored<'a>, lowpan::Error> { lowpan::iphc::restore(config, ends, compressed, size, out) }
const _: () = {
    fn variants(it: lowpan::mac::Address) { use lowpan::mac::Address as It; match it { It::Short(v0) => { let _: u16 = v0; } It::Long(v0) => { let _: u64 = v0; } } }
    const _: lowpan::mac::Address = lowpan::mac::Address::BROADCAST;
    fn iid(this: lowpan::mac::Address) -> u64 { lowpan::mac::Address::iid(this) }
    fn link_local(this: lowpan::mac::Address) -> std::net::Ipv6Addr { lowpan::mac::Address::link_local(this) }
    fn of(ip: std::net::Ipv6Addr) -> lowpan::mac::Address { lowpan::mac::Address::of(ip) }
    fn traits(it: lowpan::mac::Address) -> impl Send + Sync + Clone + Copy + std::fmt::Debug + PartialEq + Eq + PartialOrd + Ord + std::hash::Hash + std::fmt::Display + std::str::FromStr { it }
};
const _: u16 = lowpan::mac::BROADCAST_PAN;
const _: () = assert!(lowpan::mac::BROADCAST_PAN == 65_535);
const _: () = {
    fn fields(it: lowpan::mac::Ends) { let _: lowpan::mac::Address = it.source; let _: lowpan::mac::Address = it.destination; }
    fn literal(it: lowpan::mac::Ends) -> lowpan::mac::Ends { lowpan::mac::Ends { source: it.source, destination: it.destination } }
    fn traits(it: lowpan::mac::Ends) -> impl Send + Sync + Clone + Copy + std::fmt::Debug + PartialEq + Eq + std::hash::Hash { it }
};
const _: usize = lowpan::mac::FCS_LEN;
const _: () = assert!(lowpan::mac::FCS_LEN == 2);
const _: () = {
    fn fields<'a>(it: lowpan::mac::Frame<'a>) { let _: Option<u16> = it.pan; let _: lowpan::mac::Ends = it.ends; let _: Option<u8> = it.sequence; let _: bool = it.ack_request; let _: &'a [u8] = it.payload; }
    fn parse<'a>(frame: &'a [u8]) -> Result<lowpan::mac::Frame<'a>, lowpan::Error> { lowpan::mac::Frame::parse(frame) }
    fn acknowledge<'a>(this: &lowpan::mac::Frame<'a>, send: impl FnOnce(&[u8])) { lowpan::mac::Frame::acknowledge(this, send) }
    fn split_mesh<'a>(this: &lowpan::mac::Frame<'a>) -> Result<(Option<lowpan::Mesh>, &'a [u8]), lowpan::Error> { lowpan::mac::Frame::split_mesh(this) }
    fn traits<'a>(it: lowpan::mac::Frame<'a>) -> impl Send + Sync + Clone + Copy + std::fmt::Debug { it }
};
const _: usize = lowpan::mac::MAX_FRAME_LEN;
const _: () = assert!(lowpan::mac::MAX_FRAME_LEN == 127);
fn lowpan_mac_strip_fcs(frame: &[u8]) -> Result<&[u8], lowpan::Error> { lowpan::mac::strip_fcs(frame) }
fn lowpan_mac_strip_fcs_32(frame: &[u8]) -> Result<&[u8], lowpan::Error> { lowpan::mac::strip_fcs_32(frame) }
const _: () = {
    fn fields<'a>(it: lowpan::zep::Data<'a>) { let _: lowpan::zep::Version = it.version; let _: u8 = it.channel; let _: u8 = it.link_quality; let _: &'a [u8] = it.frame; }
    fn traits<'a>(it: lowpan::zep::Data<'a>) -> impl Send + Sync + Clone + Copy + std::fmt::Debug { it }
};
const _: usize = lowpan::zep::MAX_HEADER_LEN;
const _: () = assert!(lowpan::zep::MAX_HEADER_LEN == 32);
const _: () = {
    fn variants<'a>(it: lowpan::zep::Message<'a>) { use lowpan::zep::Message as It; match it { It::Data(v0) => { let _: lowpan::zep::Data<'a> = v0; } It::Other => {} } }
    fn parse<'a>(datagram: &'a [u8]) -> Result<lowpan::zep::Message<'a>, lowpan::Error> { lowpan::zep::Message::parse(datagram) }
    fn traits<'a>(it: lowpan::zep::Message<'a>) -> impl Send + Sync + Clone + Copy + std::fmt::Debug { it }
};
const _: u16 = lowpan::zep::PORT;
const _: () = assert!(lowpan::zep::PORT == 17_754);
const _: () = {
    fn variants(it: lowpan::zep::Version) { use lowpan::zep::Version as It; match it { It::V1 => {} It::V2 => {} } }
    fn header_len(this: lowpan::zep::Version) -> usize { lowpan::zep::Version::header_len(this) }
    fn traits(it: lowpan::zep::Version) -> impl Send + Sync + Clone + Copy + std::fmt::Debug + PartialEq + Eq { it }
};
fn lowpan_zep_write(version: lowpan::zep::Version, channel: u8, sequence: u32, frame: &[u8], out: &mut [u8]) -> usize { lowpan::zep::write(version, channel, sequence, frame, out) }
const _: () = {
    fn fields(it: packet::Flow) { let _: std::net::IpAddr = it.source; let _: std::net::IpAddr = it.destination; let _: u8 = it.protocol; let _: Option<(u16, u16)> = it.ports; }
    fn literal(it: packet::Flow) -> packet::Flow { packet::Flow { source: it.source, destination: it.destination, protocol: it.protocol, ports: it.ports } }
    fn of(ip: packet::Ip<'_>) -> packet::Flow { packet::Flow::of(ip) }
    fn traits(it: packet::Flow) -> impl Send + Sync + Clone + Copy + std::fmt::Debug + PartialEq + Eq + std::hash::Hash + PartialOrd + Ord + std::fmt::Display { it }
};
const _: () = {
    fn variants<'a>(it: packet::Ip<'a>) { use packet::Ip as It; match it { It::V4(v0) => { let _: packet::ipv4::Ipv4<'a> = v0; } It::V6(v0) => { let _: packet::ipv6::Ipv6<'a> = v0; } } }
    fn new<'a>(bytes: &'a [u8]) -> Option<packet::Ip<'a>> { packet::Ip::new(bytes) }
    fn trimmed<'a>(bytes: &'a [u8]) -> Option<packet::Ip<'a>> { packet::Ip::trimmed(bytes) }
    fn bytes<'a>(this: packet::Ip<'a>) -> &'a [u8] { packet::Ip::bytes(this) }
    fn total_len<'a>(this: packet::Ip<'a>) -> usize { packet::Ip::total_len(this) }
    fn source<'a>(this: packet::Ip<'a>) -> std::net::IpAddr { packet::Ip::source(this) }
    fn destination<'a>(this: packet::Ip<'a>) -> std::net::IpAddr { packet::Ip::destination(this) }
    fn traffic_class<'a>(this: packet::Ip<'a>) -> u8 { packet::Ip::traffic_class(this) }
    fn hop_limit<'a>(this: packet::Ip<'a>) -> u8 { packet::Ip::hop_limit(this) }
    fn transport<'a>(this: packet::Ip<'a>) -> packet::Transport<'a> { packet::Ip::transport(this) }
    fn traits<'a>(it: packet::Ip<'a>) -> impl Send + Sync + Clone + Copy + std::fmt::Debug { it }
};
use packet::Ipv4 as _;
use packet::Ipv6 as _;
use packet::Rtp as _;
use packet::Tcp as _;
const _: () = {
    fn fields<'a>(it: packet::Transport<'a>) { let _: u8 = it.protocol; let _: &'a [u8] = it.bytes; }
    fn literal<'a>(it: packet::Transport<'a>) -> packet::Transport<'a> { packet::Transport { protocol: it.protocol, bytes: it.bytes } }
    fn traits<'a>(it: packet::Transport<'a>) -> impl Send + Sync + Clone + Copy + std::fmt::Debug { it }
};
use packet::Udp as _;
const _: () = {
    fn pseudo_header(source: std::net::IpAddr, destination: std::net::IpAddr, protocol: u8, len: usize) -> packet::checksum::Sum { packet::checksum::Sum::pseudo_header(source, destination, protocol, len) }
    fn bytes(this: packet::checksum::Sum, bytes: &[u8]) -> packet::checksum::Sum { packet::checksum::Sum::bytes(this, bytes) }
    fn finish(this: packet::checksum::Sum) -> u16 { packet::checksum::Sum::finish(this) }
    fn traits(it: packet::checksum::Sum) -> impl Send + Sync + Clone + Copy + std::fmt::Debug + Default { it }
};
fn packet_checksum_of(bytes: &[u8]) -> u16 { packet::checksum::of(bytes) }
fn packet_checksum_update(checksum: u16, old: u16, new: u16) -> u16 { packet::checksum::update(checksum, old, new) }
fn packet_get<const N: usize>(header: &[u8], field: std::ops::Range<usize>) -> [u8; N] { packet::get(header, field) }
fn packet_get_u16(header: &[u8], field: std::ops::Range<usize>) -> u16 { packet::get_u16(header, field) }
fn packet_get_u32(header: &[u8], field: std::ops::Range<usize>) -> u32 { packet::get_u32(header, field) }
const _: std::ops::Range<usize> = packet::ipv4::CHECKSUM;
const _: std::ops::Range<usize> = packet::ipv4::DESTINATION;
const _: u16 = packet::ipv4::DONT_FRAGMENT;
const _: () = assert!(packet::ipv4::DONT_FRAGMENT == 16_384);
const _: std::ops::Range<usize> = packet::ipv4::FLAGS_OFFSET;
const _: usize = packet::ipv4::HEADER_LEN;
const _: () = assert!(packet::ipv4::HEADER_LEN == 20);
const _: std::ops::Range<usize> = packet::ipv4::ID;
const _: () = {
    fn new<'a>(bytes: &'a [u8]) -> Option<packet::ipv4::Ipv4<'a>> { packet::ipv4::Ipv4::new(bytes) }
    fn bytes<'a>(this: packet::ipv4::Ipv4<'a>) -> &'a [u8] { packet::ipv4::Ipv4::bytes(this) }
    fn header_len<'a>(this: packet::ipv4::Ipv4<'a>) -> usize { packet::ipv4::Ipv4::header_len(this) }
    fn tos<'a>(this: packet::ipv4::Ipv4<'a>) -> u8 { packet::ipv4::Ipv4::tos(this) }
    fn total_len<'a>(this: packet::ipv4::Ipv4<'a>) -> usize { packet::ipv4::Ipv4::total_len(this) }
    fn id<'a>(this: packet::ipv4::Ipv4<'a>) -> u16 { packet::ipv4::Ipv4::id(this) }
    fn flags_offset<'a>(this: packet::ipv4::Ipv4<'a>) -> u16 { packet::ipv4::Ipv4::flags_offset(this) }
    fn dont_fragment<'a>(this: packet::ipv4::Ipv4<'a>) -> bool { packet::ipv4::Ipv4::dont_fragment(this) }
    fn is_fragment<'a>(this: packet::ipv4::Ipv4<'a>) -> bool { packet::ipv4::Ipv4::is_fragment(this) }
    fn ttl<'a>(this: packet::ipv4::Ipv4<'a>) -> u8 { packet::ipv4::Ipv4::ttl(this) }
    fn protocol<'a>(this: packet::ipv4::Ipv4<'a>) -> u8 { packet::ipv4::Ipv4::protocol(this) }
    fn checksum<'a>(this: packet::ipv4::Ipv4<'a>) -> u16 { packet::ipv4::Ipv4::checksum(this) }
    fn has_exact_checksum<'a>(this: packet::ipv4::Ipv4<'a>) -> bool { packet::ipv4::Ipv4::has_exact_checksum(this) }
    fn source<'a>(this: packet::ipv4::Ipv4<'a>) -> std::net::Ipv4Addr { packet::ipv4::Ipv4::source(this) }
    fn destination<'a>(this: packet::ipv4::Ipv4<'a>) -> std::net::Ipv4Addr { packet::ipv4::Ipv4::destination(this) }
    fn header<'a>(this: packet::ipv4::Ipv4<'a>) -> &'a [u8] { packet::ipv4::Ipv4::header(this) }
    fn payload<'a>(this: packet::ipv4::Ipv4<'a>) -> &'a [u8] { packet::ipv4::Ipv4::payload(this) }
    fn traits<'a>(it: packet::ipv4::Ipv4<'a>) -> impl Send + Sync + Clone + Copy + std::fmt::Debug { it }
};
const _: u16 = packet::ipv4::MORE_FRAGMENTS;
const _: () = assert!(packet::ipv4::MORE_FRAGMENTS == 8_192);
const _: u8 = packet::ipv4::NO_OPTIONS;
const _: () = assert!(packet::ipv4::NO_OPTIONS == 69);
const _: u16 = packet::ipv4::OFFSET_MASK;
const _: () = assert!(packet::ipv4::OFFSET_MASK == 8_191);
const _: usize = packet::ipv4::PROTOCOL;
const _: () = assert!(packet::ipv4::PROTOCOL == 9);
const _: std::ops::Range<usize> = packet::ipv4::SOURCE;
const _: usize = packet::ipv4::TOS;
const _: () = assert!(packet::ipv4::TOS == 1);
const _: std::ops::Range<usize> = packet::ipv4::TOTAL_LEN;
const _: usize = packet::ipv4::TTL;
const _: () = assert!(packet::ipv4::TTL == 8);
const _: usize = packet::ipv4::VERSION_IHL;
const _: () = assert!(packet::ipv4::VERSION_IHL == 0);
fn packet_ipv4_fill_checksum(header: &mut [u8]) { packet::ipv4::fill_checksum(header) }
const _: std::ops::Range<usize> = packet::ipv6::DESTINATION;
const _: usize = packet::ipv6::HEADER_LEN;
const _: () = assert!(packet::ipv6::HEADER_LEN == 40);
const _: usize = packet::ipv6::HOP_LIMIT;
const _: () = assert!(packet::ipv6::HOP_LIMIT == 7);
const _: () = {
    fn new<'a>(bytes: &'a [u8]) -> Option<packet::ipv6::Ipv6<'a>> { packet::ipv6::Ipv6::new(bytes) }
    fn bytes<'a>(this: packet::ipv6::Ipv6<'a>) -> &'a [u8] { packet::ipv6::Ipv6::bytes(this) }
    fn traffic_class<'a>(this: packet::ipv6::Ipv6<'a>) -> u8 { packet::ipv6::Ipv6::traffic_class(this) }
    fn flow_label<'a>(this: packet::ipv6::Ipv6<'a>) -> u32 { packet::ipv6::Ipv6::flow_label(this) }
    fn payload_len<'a>(this: packet::ipv6::Ipv6<'a>) -> usize { packet::ipv6::Ipv6::payload_len(this) }
    fn next_header<'a>(this: packet::ipv6::Ipv6<'a>) -> u8 { packet::ipv6::Ipv6::next_header(this) }
    fn hop_limit<'a>(this: packet::ipv6::Ipv6<'a>) -> u8 { packet::ipv6::Ipv6::hop_limit(this) }
    fn source<'a>(this: packet::ipv6::Ipv6<'a>) -> std::net::Ipv6Addr { packet::ipv6::Ipv6::source(this) }
    fn destination<'a>(this: packet::ipv6::Ipv6<'a>) -> std::net::Ipv6Addr { packet::ipv6::Ipv6::destination(this) }
    fn header<'a>(this: packet::ipv6::Ipv6<'a>) -> &'a [u8] { packet::ipv6::Ipv6::header(this) }
    fn payload<'a>(this: packet::ipv6::Ipv6<'a>) -> &'a [u8] { packet::ipv6::Ipv6::payload(this) }
    fn traits<'a>(it: packet::ipv6::Ipv6<'a>) -> impl Send + Sync + Clone + Copy + std::fmt::Debug { it }
};
const _: usize = packet::ipv6::NEXT_HEADER;
const _: () = assert!(packet::ipv6::NEXT_HEADER == 6);
const _: std::ops::Range<usize> = packet::ipv6::PAYLOAD_LEN;
const _: std::ops::Range<usize> = packet::ipv6::SOURCE;
const _: std::ops::Range<usize> = packet::ipv6::VERSION_CLASS_FLOW;
fn packet_ipv6_split_extension(bytes: &[u8]) -> Option<(&[u8], &[u8])> { packet::ipv6::split_extension(bytes) }
fn packet_ipv6_version_class_flow(traffic_class: u8, flow_label: u32) -> u32 { packet::ipv6::version_class_flow(traffic_class, flow_label) }
const _: u8 = packet::protocol::AH;
const _: () = assert!(packet::protocol::AH == 51);
const _: u8 = packet::protocol::DESTINATION_OPTIONS;
const _: () = assert!(packet::protocol::DESTINATION_OPTIONS == 60);
const _: u8 = packet::protocol::ESP;
const _: () = assert!(packet::protocol::ESP == 50);
const _: u8 = packet::protocol::FRAGMENT;
const _: () = assert!(packet::protocol::FRAGMENT == 44);
const _: u8 = packet::protocol::GRE;
const _: () = assert!(packet::protocol::GRE == 47);
const _: u8 = packet::protocol::HOP_BY_HOP;
const _: () = assert!(packet::protocol::HOP_BY_HOP == 0);
const _: u8 = packet::protocol::ICMP;
const _: () = assert!(packet::protocol::ICMP == 1);
const _: u8 = packet::protocol::ICMPV6;
const _: () = assert!(packet::protocol::ICMPV6 == 58);
const _: u8 = packet::protocol::IPCOMP;
const _: () = assert!(packet::protocol::IPCOMP == 108);
const _: u8 = packet::protocol::IPV4;
const _: () = assert!(packet::protocol::IPV4 == 4);
const _: u8 = packet::protocol::IPV6;
const _: () = assert!(packet::protocol::IPV6 == 41);
const _: u8 = packet::protocol::MINE;
const _: () = assert!(packet::protocol::MINE == 55);
const _: u8 = packet::protocol::MOBILITY;
const _: () = assert!(packet::protocol::MOBILITY == 135);
const _: u8 = packet::protocol::NO_NEXT_HEADER;
const _: () = assert!(packet::protocol::NO_NEXT_HEADER == 59);
const _: u8 = packet::protocol::ROUTING;
const _: () = assert!(packet::protocol::ROUTING == 43);
const _: u8 = packet::protocol::TCP;
const _: () = assert!(packet::protocol::TCP == 6);
const _: u8 = packet::protocol::UDP;
const _: () = assert!(packet::protocol::UDP == 17);
const _: u8 = packet::protocol::UDP_LITE;
const _: () = assert!(packet::protocol::UDP_LITE == 136);
const _: u8 = packet::rtp::EXTENSION;
const _: () = assert!(packet::rtp::EXTENSION == 16);
const _: usize = packet::rtp::FLAGS;
const _: () = assert!(packet::rtp::FLAGS == 0);
const _: usize = packet::rtp::HEADER_LEN;
const _: () = assert!(packet::rtp::HEADER_LEN == 12);
const _: u8 = packet::rtp::MARKER;
const _: () = assert!(packet::rtp::MARKER == 128);
const _: usize = packet::rtp::MARKER_TYPE;
const _: () = assert!(packet::rtp::MARKER_TYPE == 1);
const _: u8 = packet::rtp::PADDING;
const _: () = assert!(packet::rtp::PADDING == 32);
const _: () = {
    fn new<'a>(bytes: &'a [u8]) -> Option<packet::rtp::Rtp<'a>> { packet::rtp::Rtp::new(bytes) }
    fn padding<'a>(this: packet::rtp::Rtp<'a>) -> bool { packet::rtp::Rtp::padding(this) }
    fn extension<'a>(this: packet::rtp::Rtp<'a>) -> bool { packet::rtp::Rtp::extension(this) }
    fn csrc_count<'a>(this: packet::rtp::Rtp<'a>) -> usize { packet::rtp::Rtp::csrc_count(this) }
    fn header_len<'a>(this: packet::rtp::Rtp<'a>) -> usize { packet::rtp::Rtp::header_len(this) }
    fn marker<'a>(this: packet::rtp::Rtp<'a>) -> bool { packet::rtp::Rtp::marker(this) }
    fn payload_type<'a>(this: packet::rtp::Rtp<'a>) -> u8 { packet::rtp::Rtp::payload_type(this) }
    fn sequence<'a>(this: packet::rtp::Rtp<'a>) -> u16 { packet::rtp::Rtp::sequence(this) }
    fn timestamp<'a>(this: packet::rtp::Rtp<'a>) -> u32 { packet::rtp::Rtp::timestamp(this) }
    fn ssrc<'a>(this: packet::rtp::Rtp<'a>) -> u32 { packet::rtp::Rtp::ssrc(this) }
    fn csrcs<'a>(this: packet::rtp::Rtp<'a>) -> &'a [u8] { packet::rtp::Rtp::csrcs(this) }
    fn header<'a>(this: packet::rtp::Rtp<'a>) -> &'a [u8] { packet::rtp::Rtp::header(this) }
    fn payload<'a>(this: packet::rtp::Rtp<'a>) -> &'a [u8] { packet::rtp::Rtp::payload(this) }
    fn traits<'a>(it: packet::rtp::Rtp<'a>) -> impl Send + Sync + Clone + Copy + std::fmt::Debug { it }
};
const _: std::ops::Range<usize> = packet::rtp::SEQUENCE;
const _: std::ops::Range<usize> = packet::rtp::SSRC;
const _: std::ops::Range<usize> = packet::rtp::TIMESTAMP;
const _: u8 = packet::rtp::VERSION_2;
const _: () = assert!(packet::rtp::VERSION_2 == 128);
fn packet_set_u16(header: &mut [u8], field: std::ops::Range<usize>, value: u16) { packet::set_u16(header, field, value) }
fn packet_set_u32(header: &mut [u8], field: std::ops::Range<usize>, value: u32) { packet::set_u32(header, field, value) }
const _: u8 = packet::tcp::ACK;
const _: () = assert!(packet::tcp::ACK == 16);
const _: std::ops::Range<usize> = packet::tcp::ACKNOWLEDGEMENT;
const _: std::ops::Range<usize> = packet::tcp::CHECKSUM;
const _: u8 = packet::tcp::CWR;
const _: () = assert!(packet::tcp::CWR == 128);
const _: std::ops::Range<usize> = packet::tcp::DESTINATION_PORT;
const _: u8 = packet::tcp::ECE;
const _: () = assert!(packet::tcp::ECE == 64);
const _: u8 = packet::tcp::FIN;
const _: () = assert!(packet::tcp::FIN == 1);
const _: usize = packet::tcp::FLAGS;
const _: () = assert!(packet::tcp::FLAGS == 13);
const _: usize = packet::tcp::HEADER_LEN;
const _: () = assert!(packet::tcp::HEADER_LEN == 20);
const _: usize = packet::tcp::OFFSET_RESERVED;
const _: () = assert!(packet::tcp::OFFSET_RESERVED == 12);
const _: u8 = packet::tcp::PSH;
const _: () = assert!(packet::tcp::PSH == 8);
const _: u8 = packet::tcp::RST;
const _: () = assert!(packet::tcp::RST == 4);
const _: std::ops::Range<usize> = packet::tcp::SEQUENCE;
const _: std::ops::Range<usize> = packet::tcp::SOURCE_PORT;
const _: u8 = packet::tcp::SYN;
const _: () = assert!(packet::tcp::SYN == 2);
const _: () = {
    fn new<'a>(bytes: &'a [u8]) -> Option<packet::tcp::Tcp<'a>> { packet::tcp::Tcp::new(bytes) }
    fn source_port<'a>(this: packet::tcp::Tcp<'a>) -> u16 { packet::tcp::Tcp::source_port(this) }
    fn destination_port<'a>(this: packet::tcp::Tcp<'a>) -> u16 { packet::tcp::Tcp::destination_port(this) }
    fn sequence<'a>(this: packet::tcp::Tcp<'a>) -> u32 { packet::tcp::Tcp::sequence(this) }
    fn acknowledgement<'a>(this: packet::tcp::Tcp<'a>) -> u32 { packet::tcp::Tcp::acknowledgement(this) }
    fn header_len<'a>(this: packet::tcp::Tcp<'a>) -> usize { packet::tcp::Tcp::header_len(this) }
    fn flags<'a>(this: packet::tcp::Tcp<'a>) -> u8 { packet::tcp::Tcp::flags(this) }
    fn window<'a>(this: packet::tcp::Tcp<'a>) -> u16 { packet::tcp::Tcp::window(this) }
    fn checksum<'a>(this: packet::tcp::Tcp<'a>) -> u16 { packet::tcp::Tcp::checksum(this) }
    fn urgent_pointer<'a>(this: packet::tcp::Tcp<'a>) -> u16 { packet::tcp::Tcp::urgent_pointer(this) }
    fn options<'a>(this: packet::tcp::Tcp<'a>) -> &'a [u8] { packet::tcp::Tcp::options(this) }
    fn header<'a>(this: packet::tcp::Tcp<'a>) -> &'a [u8] { packet::tcp::Tcp::header(this) }
    fn payload<'a>(this: packet::tcp::Tcp<'a>) -> &'a [u8] { packet::tcp::Tcp::payload(this) }
    fn traits<'a>(it: packet::tcp::Tcp<'a>) -> impl Send + Sync + Clone + Copy + std::fmt::Debug { it }
};
const _: u8 = packet::tcp::URG;
const _: () = assert!(packet::tcp::URG == 32);
const _: std::ops::Range<usize> = packet::tcp::URGENT_POINTER;
const _: std::ops::Range<usize> = packet::tcp::WINDOW;
const _: std::ops::Range<usize> = packet::udp::CHECKSUM;
const _: std::ops::Range<usize> = packet::udp::DESTINATION_PORT;
const _: usize = packet::udp::HEADER_LEN;
const _: () = assert!(packet::udp::HEADER_LEN == 8);
const _: std::ops::Range<usize> = packet::udp::LENGTH;
const _: std::ops::Range<usize> = packet::udp::SOURCE_PORT;
const _: () = {
    fn new<'a>(bytes: &'a [u8]) -> Option<packet::udp::Udp<'a>> { packet::udp::Udp::new(bytes) }
    fn source_port<'a>(this: packet::udp::Udp<'a>) -> u16 { packet::udp::Udp::source_port(this) }
    fn destination_port<'a>(this: packet::udp::Udp<'a>) -> u16 { packet::udp::Udp::destination_port(this) }
    fn length<'a>(this: packet::udp::Udp<'a>) -> usize { packet::udp::Udp::length(this) }
    fn checksum<'a>(this: packet::udp::Udp<'a>) -> u16 { packet::udp::Udp::checksum(this) }
    fn header<'a>(this: packet::udp::Udp<'a>) -> &'a [u8] { packet::udp::Udp::header(this) }
    fn payload<'a>(this: packet::udp::Udp<'a>) -> &'a [u8] { packet::udp::Udp::payload(this) }
    fn traits<'a>(it: packet::udp::Udp<'a>) -> impl Send + Sync + Clone + Copy + std::fmt::Debug { it }
};
fn packet_udp_fill_checksum(source: std::net::IpAddr, destination: std::net::IpAddr, datagram: &mut [u8]) { packet::udp::fill_checksum(source, destination, datagram) }
const _: () = {
    fn prefetch_flow(this: &rohc::Compressor, packet: &[u8]) -> rohc::FlowHint { rohc::Compressor::prefetch_flow(this, packet) }
    fn prefetch_context(this: &rohc::Compressor, arg1: rohc::FlowHint) { rohc::Compressor::prefetch_context(this, arg1) }
    fn new(config: &rohc::Config) -> rohc::Compressor { rohc::Compressor::new(config) }
    fn compress(this: &mut rohc::Compressor, now: Time, packet: &[u8], out: &mut [u8]) -> Result<usize, rohc::Refusal> { rohc::Compressor::compress(this, now, packet, out) }
    fn last_cid(this: &rohc::Compressor) -> u16 { rohc::Compressor::last_cid(this) }
    fn start_frame(this: &mut rohc::Compressor) { rohc::Compressor::start_frame(this) }
    fn set_frame_room(this: &mut rohc::Compressor, bytes: usize) { rohc::Compressor::set_frame_room(this, bytes) }
    fn feedback(this: &mut rohc::Compressor, now: Time, elements: &[u8]) -> Result<(), rohc::Error> { rohc::Compressor::feedback(this, now, elements) }
    fn set_repetitions(this: &mut rohc::Compressor, repetitions: u8) { rohc::Compressor::set_repetitions(this, repetitions) }
    fn set_profiles(this: &mut rohc::Compressor, profiles: rohc::Profiles) { rohc::Compressor::set_profiles(this, profiles) }
    fn set_max_cid(this: &mut rohc::Compressor, max_cid: u16) { rohc::Compressor::set_max_cid(this, max_cid) }
    fn set_large_cids(this: &mut rohc::Compressor, large_cids: bool) { rohc::Compressor::set_large_cids(this, large_cids) }
    fn len(this: &rohc::Compressor) -> usize { rohc::Compressor::len(this) }
    fn is_empty(this: &rohc::Compressor) -> bool { rohc::Compressor::is_empty(this) }
    fn contexts(this: &rohc::Compressor, from_cid: u16) -> impl Iterator<Item = ContextInfo> { rohc::Compressor::contexts(this, from_cid) }
    fn remove(this: &mut rohc::Compressor, cid: u16) -> bool { rohc::Compressor::remove(this, cid) }
    fn expire(this: &mut rohc::Compressor, now: Time) { rohc::Compressor::expire(this, now) }
    fn reset(this: &mut rohc::Compressor) { rohc::Compressor::reset(this) }
    fn traits(it: rohc::Compressor) -> impl Send + Sync + std::fmt::Debug { it }
};
const _: () = {
    fn fields(it: rohc::Config) { let _: bool = it.large_cids; let _: u16 = it.max_cid; let _: rohc::Profiles = it.profiles; let _: rohc::ReorderRatio = it.reorder_ratio; let _: u8 = it.repetitions; let _: std::time::Duration = it.refresh_interval; let _: std::time::Duration = it.idle_timeout; let _: u64 = it.seed; let _: bool = it.uncompressed_fallback; let _: bool = it.acks; let _: bool = it.replication; let _: std::time::Duration = it.feedback_interval; let _: bool = it.guarded; let _: u8 = it.clock_resolution; }
    fn traits(it: rohc::Config) -> impl Send + Sync + Clone + std::fmt::Debug + PartialEq + Eq + Default { it }
};
const _: () = {
    fn distrust(this: &mut rohc::Decompressor, cid: u16) { rohc::Decompressor::distrust(this, cid) }
    fn request_refresh(this: &mut rohc::Decompressor, cid: u16) { rohc::Decompressor::request_refresh(this, cid) }
    fn has_feedback(this: &rohc::Decompressor) -> bool { rohc::Decompressor::has_feedback(this) }
    fn take_feedback(this: &mut rohc::Decompressor, now: Time, out: &mut [u8]) -> usize { rohc::Decompressor::take_feedback(this, now, out) }
    fn new(config: &rohc::Config) -> rohc::Decompressor { rohc::Decompressor::new(config) }
    fn decompress(this: &mut rohc::Decompressor, now: Time, rohc: &[u8], out: &mut [u8]) -> Result<rohc::Restored, rohc::Error> { rohc::Decompressor::decompress(this, now, rohc, out) }
    fn prefetch(this: &rohc::Decompressor, rohc: &[u8]) { rohc::Decompressor::prefetch(this, rohc) }
    fn decompress_late(this: &mut rohc::Decompressor, now: Time, rohc: &[u8], out: &mut [u8]) -> Result<rohc::Restored, rohc::Error> { rohc::Decompressor::decompress_late(this, now, rohc, out) }
    fn set_large_cids(this: &mut rohc::Decompressor, large_cids: bool) { rohc::Decompressor::set_large_cids(this, large_cids) }
    fn len(this: &rohc::Decompressor) -> usize { rohc::Decompressor::len(this) }
    fn is_empty(this: &rohc::Decompressor) -> bool { rohc::Decompressor::is_empty(this) }
    fn contexts(this: &rohc::Decompressor, from_cid: u16) -> impl Iterator<Item = ContextInfo> { rohc::Decompressor::contexts(this, from_cid) }
    fn remove(this: &mut rohc::Decompressor, cid: u16) -> bool { rohc::Decompressor::remove(this, cid) }
    fn expire(this: &mut rohc::Decompressor, now: Time) { rohc::Decompressor::expire(this, now) }
    fn reset(this: &mut rohc::Decompressor) { rohc::Decompressor::reset(this) }
    fn traits(it: rohc::Decompressor) -> impl Send + Sync + std::fmt::Debug { it }
};
const _: () = {
    fn variants(it: rohc::Error) { use rohc::Error as It; match it { It::Truncated => {} It::Malformed => {} It::Segment => {} It::BadCid => {} It::UnsupportedProfile => {} It::HeadersTooLong => {} It::NoContext => {} It::UnknownOption => {} It::DamagedContext => {} It::BadCrc => {} It::Unconfirmed => {} It::TooLong => {} _ => {} } }
    const _: () = { fn holds(it: &'static str) -> impl From<rohc::Error> { it } };
    const _: () = { fn holds<'_derivative_strum>(it: &'static str) -> impl From<&'_derivative_strum rohc::Error> { it } };
    fn traits(it: rohc::Error) -> impl Send + Sync + Clone + Copy + std::fmt::Debug + PartialEq + Eq + std::hash::Hash + std::error::Error + std::fmt::Display { it }
};
const _: () = {
    fn traits(it: rohc::FlowHint) -> impl Send + Sync + Clone + Copy + std::fmt::Debug + Default { it }
};
const _: u16 = rohc::MAX_CID;
const _: () = assert!(rohc::MAX_CID == 16_383);
const _: usize = rohc::MAX_EXPANSION;
const _: () = assert!(rohc::MAX_EXPANSION == 40);
const _: usize = rohc::MAX_HEADER_LEN;
const _: () = assert!(rohc::MAX_HEADER_LEN == 2_048);
const _: () = {
    fn variants(it: rohc::Profile) { use rohc::Profile as It; match it { It::Rtp => {} It::Udp => {} It::Esp => {} It::Ip => {} It::UdpLite => {} It::UdpLiteRtp => {} It::Tcp => {} _ => {} } }
    fn name(this: rohc::Profile) -> &'static str { rohc::Profile::name(this) }
    fn id(this: rohc::Profile) -> u16 { rohc::Profile::id(this) }
    fn from_id(id: u16) -> Option<rohc::Profile> { rohc::Profile::from_id(id) }
    const _: () = { fn holds(it: &'static str) -> impl From<rohc::Profile> { it } };
    const _: () = { fn holds<'_derivative_strum>(it: &'static str) -> impl From<&'_derivative_strum rohc::Profile> { it } };
    const _: () = { fn holds(it: rohc::Profiles) -> impl FromIterator<rohc::Profile> { it } };
    fn traits(it: rohc::Profile) -> impl Send + Sync + Clone + Copy + std::fmt::Debug + PartialEq + Eq + std::hash::Hash + PartialOrd + Ord + strum::VariantArray + std::fmt::Display + std::str::FromStr { it }
};
const _: () = {
    const _: rohc::Profiles = rohc::Profiles::NONE;
    const _: rohc::Profiles = rohc::Profiles::ALL;
    const fn contains(this: rohc::Profiles, profile: rohc::Profile) -> bool { rohc::Profiles::contains(this, profile) }
    const fn with(this: rohc::Profiles, profile: rohc::Profile) -> rohc::Profiles { rohc::Profiles::with(this, profile) }
    const fn without(this: rohc::Profiles, profile: rohc::Profile) -> rohc::Profiles { rohc::Profiles::without(this, profile) }
    const fn intersection(this: rohc::Profiles, other: rohc::Profiles) -> rohc::Profiles { rohc::Profiles::intersection(this, other) }
    const fn is_empty(this: rohc::Profiles) -> bool { rohc::Profiles::is_empty(this) }
    fn iter(this: rohc::Profiles) -> impl Iterator<Item = rohc::Profile> { rohc::Profiles::iter(this) }
    const fn bits(this: rohc::Profiles) -> u16 { rohc::Profiles::bits(this) }
    const fn from_bits(bits: u16) -> rohc::Profiles { rohc::Profiles::from_bits(bits) }
    fn traits(it: rohc::Profiles) -> impl Send + Sync + Clone + Copy + std::fmt::Debug + PartialEq + Eq + std::hash::Hash + FromIterator<rohc::Profile> + std::fmt::Display + std::str::FromStr { it }
};
const _: () = {
    fn variants(it: rohc::Refusal) { use rohc::Refusal as It; match it { It::NoProfile => {} It::TableFull => {} It::FirstPacket => {} It::Rejected => {} It::BufferTooSmall => {} _ => {} } }
    const _: () = { fn holds(it: &'static str) -> impl From<rohc::Refusal> { it } };
    const _: () = { fn holds<'_derivative_strum>(it: &'static str) -> impl From<&'_derivative_strum rohc::Refusal> { it } };
    fn traits(it: rohc::Refusal) -> impl Send + Sync + Clone + Copy + std::fmt::Debug + PartialEq + Eq + std::hash::Hash + std::error::Error + std::fmt::Display { it }
};
const _: () = {
    fn variants(it: rohc::ReorderRatio) { use rohc::ReorderRatio as It; match it { It::None => {} It::Quarter => {} It::Half => {} It::ThreeQuarters => {} } }
    fn traits(it: rohc::ReorderRatio) -> impl Send + Sync + Clone + Copy + std::fmt::Debug + Default + PartialEq + Eq { it }
};
const _: () = {
    fn fields(it: rohc::Restored) { let _: usize = it.len; let _: u16 = it.cid; let _: bool = it.is_ir; let _: bool = it.is_ir_cr; let _: std::ops::Range<usize> = it.feedback; }
    fn traits(it: rohc::Restored) -> impl Send + Sync + Clone + std::fmt::Debug + Default + PartialEq + Eq { it }
};
const _: () = {
    fn traits(it: rohc::UnknownProfile) -> impl Send + Sync + Clone + std::fmt::Debug + PartialEq + Eq + std::error::Error + std::fmt::Display { it }
};
fn rohc_leading_feedback(packet: &[u8]) -> &[u8] { rohc::leading_feedback(packet) }
const _: () = {
    fn new(slots: usize, compress_slot_id: bool) -> vj::Compressor { vj::Compressor::new(slots, compress_slot_id) }
    fn compress(this: &mut vj::Compressor, now: Time, packet: &[u8], out: &mut [u8]) -> Result<(vj::Kind, usize), vj::Error> { vj::Compressor::compress(this, now, packet, out) }
    fn refresh_all(this: &mut vj::Compressor) { vj::Compressor::refresh_all(this) }
    fn len(this: &vj::Compressor) -> usize { vj::Compressor::len(this) }
    fn is_empty(this: &vj::Compressor) -> bool { vj::Compressor::is_empty(this) }
    fn contexts(this: &vj::Compressor, from: u32) -> impl Iterator<Item = ContextInfo> { vj::Compressor::contexts(this, from) }
    fn remove(this: &mut vj::Compressor, id: u32) -> bool { vj::Compressor::remove(this, id) }
    fn traits(it: vj::Compressor) -> impl Send + Sync { it }
};
const _: usize = vj::DEFAULT_SLOTS;
const _: () = assert!(vj::DEFAULT_SLOTS == 16);
const _: () = {
    fn new(slots: usize) -> vj::Decompressor { vj::Decompressor::new(slots) }
    fn decompress(this: &mut vj::Decompressor, now: Time, kind: vj::Kind, bytes: &[u8], out: &mut [u8]) -> Result<usize, vj::Error> { vj::Decompressor::decompress(this, now, kind, bytes, out) }
    fn toss(this: &mut vj::Decompressor) { vj::Decompressor::toss(this) }
    fn forget_all(this: &mut vj::Decompressor) { vj::Decompressor::forget_all(this) }
    fn len(this: &vj::Decompressor) -> usize { vj::Decompressor::len(this) }
    fn is_empty(this: &vj::Decompressor) -> bool { vj::Decompressor::is_empty(this) }
    fn contexts(this: &vj::Decompressor, from: u32) -> impl Iterator<Item = ContextInfo> { vj::Decompressor::contexts(this, from) }
    fn remove(this: &mut vj::Decompressor, id: u32) -> bool { vj::Decompressor::remove(this, id) }
    fn traits(it: vj::Decompressor) -> impl Send + Sync { it }
};
const _: () = {
    fn variants(it: vj::Error) { use vj::Error as It; match it { It::TooBig => {} It::Truncated => {} It::BadHeader => {} It::UnknownSlot => {} It::EmptySlot => {} It::Tossed => {} _ => {} } }
    const _: () = { fn holds(it: &'static str) -> impl From<vj::Error> { it } };
    const _: () = { fn holds<'_derivative_strum>(it: &'static str) -> impl From<&'_derivative_strum vj::Error> { it } };
    fn traits(it: vj::Error) -> impl Send + Sync + Clone + Copy + std::fmt::Debug + PartialEq + Eq + std::error::Error + std::fmt::Display { it }
};
const _: () = {
    fn variants(it: vj::Kind) { use vj::Kind as It; match it { It::Ip => {} It::Uncompressed => {} It::Compressed => {} } }
    const fn ppp_protocol(this: vj::Kind) -> u16 { vj::Kind::ppp_protocol(this) }
    fn from_ppp_protocol(protocol: u16) -> Option<vj::Kind> { vj::Kind::from_ppp_protocol(protocol) }
    fn traits(it: vj::Kind) -> impl Send + Sync + Clone + Copy + std::fmt::Debug + PartialEq + Eq { it }
};
const _: usize = vj::MAX_SLOTS;
const _: () = assert!(vj::MAX_SLOTS == 256);
