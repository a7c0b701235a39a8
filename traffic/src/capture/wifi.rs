//! IEEE 802.11 data frames, bare or behind a header from the radio.

use super::{LinkType, Skip};

/// Of the first byte of the frame control field: the protocol version and the type.
const VERSION_AND_TYPE: u8 = 0x0f;
const DATA: u8 = 0x08;
const NO_BODY: u8 = 0x40;
const QOS: u8 = 0x80;
/// Of its second byte.
const FOUR_ADDRESSES: u8 = 0x03;
const RETRY: u8 = 0x08;
const PROTECTED: u8 = 0x40;
const HT_CONTROL: u8 = 0x80;
/// Of the first byte of the QoS control field.
const A_MSDU: u8 = 0x80;

/// The body of a data frame, which begins with an LLC header.
pub(super) fn payload(link: LinkType, captured: &[u8]) -> Result<&[u8], Skip> {
    let Some(frame @ &[kind, flags, ..]) = under_radio_header(link, captured) else {
        return Err(Skip::NotIp);
    };
    if kind & VERSION_AND_TYPE != DATA || kind & NO_BODY != 0 {
        return Err(Skip::NotIp);
    }
    if flags & PROTECTED != 0 {
        return Err(Skip::EncryptedWifi);
    }
    let mut len = if flags & FOUR_ADDRESSES == FOUR_ADDRESSES { 30 } else { 24 };
    if kind & QOS != 0 {
        if frame.get(len).is_some_and(|control| control & A_MSDU != 0) {
            return Err(Skip::AggregatedWifi);
        }
        len += if flags & HT_CONTROL != 0 { 6 } else { 2 };
    }
    // Some drivers pad the header to a multiple of four bytes.
    let bodies = [len, len.next_multiple_of(4)].into_iter().filter_map(|start| frame.get(start..));
    bodies.into_iter().find(|body| body.starts_with(&[0xaa, 0xaa, 0x03])).ok_or(Skip::NotIp)
}

/// Whether the sender has sent this frame before.
pub(super) fn is_retry(link: LinkType, captured: &[u8]) -> bool {
    matches!(under_radio_header(link, captured), Some([_, flags, ..]) if flags & RETRY != 0)
}

/// Each radio header gives its own length.
fn under_radio_header(link: LinkType, captured: &[u8]) -> Option<&[u8]> {
    let &[_, _, low, high, a, b, c, d] = captured.first_chunk()?;
    let len = match link {
        LinkType::WIFI => 0,
        LinkType::WIFI_RADIOTAP => u16::from_le_bytes([low, high]).into(),
        // It also says what it holds.
        LinkType::WIFI_PPI if u32::from_le_bytes([a, b, c, d]) == LinkType::WIFI.0.into() => {
            u16::from_le_bytes([low, high]).into()
        }
        // These come in either byte order, and the wrong one gives a huge length.
        LinkType::WIFI_PRISM | LinkType::WIFI_AVS => {
            u32::from_le_bytes([a, b, c, d]).min(u32::from_be_bytes([a, b, c, d]))
        }
        _ => return None,
    };
    captured.get(len as usize..)
}
