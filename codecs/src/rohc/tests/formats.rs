//! The compressor sends the smallest header that is safe.

use super::Channel;
use super::flows::{Flow, Ids};
use crate::packet::protocol;
use crate::rohc::Config;

/// A flow on CID 0 that has left its IRs behind.
struct Settled(Channel, Flow);

impl Settled {
    fn new(flow: Flow) -> Self {
        let mut settled = Self(Channel::new(&Config::default()), flow);
        settled.sizes::<20>();
        settled
    }

    /// The lengths of the next ROHC packets, less their payload.
    fn sizes<const N: usize>(&mut self) -> [usize; N] {
        std::array::from_fn(|_| self.0.cross(&self.1.next_packet()).len() - self.1.payload_len)
    }
}

#[test]
fn a_call_takes_three_irs_and_then_three_bytes() {
    let mut call = Settled(Channel::new(&Config::default()), Flow::call(1));
    assert_eq!(call.sizes(), [36, 36, 36, 3, 3, 3]);
}

#[test]
fn steady_headers_are_as_short_as_the_ip_id_allows() {
    let sizes = [(Ids::Counting, 1), (Ids::Swapped, 1), (Ids::Zero, 1), (Ids::Constant, 2), (Ids::Random, 3)];
    for (ids, size) in sizes {
        for mut flow in [Flow::call(1), Flow::of(protocol::UDP, 1), Flow::of(protocol::ESP, 1)] {
            (flow.ip().ids, flow.has_checksum) = (ids, false);
            assert_eq!(Settled::new(flow).sizes(), [size; 30], "{ids:?}");
        }
    }
}

#[test]
fn a_talk_spurt_costs_a_byte_or_two_three_times() {
    for (silent_packets, size) in [(10, 4), (60, 6), (5000, 9)] {
        let mut call = Settled::new(Flow::call(1));
        call.1.rtp().timestamp += 160 * silent_packets;
        call.1.rtp().marker = true;
        assert_eq!(call.sizes(), [size, size, size, 3]);
    }
}

#[test]
fn dtmf_keeps_the_stride() {
    let mut call = Settled::new(Flow::call(1));
    (call.1.rtp().payload_type, call.1.rtp().stride) = (101, 0);
    assert_eq!(call.sizes(), [10, 10, 10, 4, 4, 4, 4, 4]);
    (call.1.rtp().payload_type, call.1.rtp().stride) = (18, 160);
    assert_eq!(call.sizes(), [10, 10, 10, 3]);
}

#[test]
fn a_new_codec_has_its_stride_learnt() {
    for stride in [0, 240, 320, 3000] {
        let mut call = Settled::new(Flow::call(1));
        call.1.rtp().stride = stride;
        assert_eq!(call.sizes::<55>()[if stride == 0 { 51 } else { 7 }..][..4], [3; 4], "{stride}");
    }
}

#[test]
fn video_takes_two_bytes_and_its_checksum() {
    let mut video = Settled::new(Flow::call(1));
    video.1.rtp().stride = 0;
    for frame in 0..20 {
        video.1.rtp().timestamp += 3000;
        let sizes = video.sizes::<4>();
        assert!(frame < 3 || sizes == [4; 4], "frame {frame}: {sizes:?}");
    }
}

#[test]
fn a_wrap_of_the_timestamp_is_sent_unscaled() {
    let mut flow = Flow::call(1);
    (flow.sequence, flow.rtp().timestamp) = (65_525, 0u32.wrapping_sub(160 * 21 + 7));
    assert_eq!(Settled::new(flow).sizes(), [3, 9, 9, 9, 3]);
}

#[test]
fn known_csrcs_are_sent_as_indexes() {
    let mut conference = Settled::new(Flow::call(1));
    for (csrcs, size) in [(vec![7, 8], 19), (vec![9], 15), (vec![8, 9], 11)] {
        conference.1.rtp().csrcs = csrcs;
        assert_eq!(conference.sizes(), [size, size, size, 3]);
    }
}
