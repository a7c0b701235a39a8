//! What the API reports about a radio link's network.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A radio link's radios, DODAG and keys.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct RadioNetwork {
    /// The link's address on the air.
    #[schema(example = "02:73:6c:69:6d:77:69:72")]
    pub mac: String,
    /// The entries of `radios`. Gateways show in the list of nodes.
    pub radios: Vec<Radio>,
    /// Null unless the link sets `rpl`.
    pub dodag: Option<Dodag>,
    /// Null unless the link sets `key_file`.
    pub security: Option<Security>,
}

/// A radio that the link opens itself.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = RadioStatus)]
pub struct Radio {
    #[schema(example = "spinel:/dev/ttyACM0")]
    pub name: String,
    /// The address that it sends from. A slip-radio keeps its own.
    pub mac: String,
    /// `ready`, `starting` or `down`.
    #[schema(example = "ready")]
    pub state: String,
    /// Why it last failed. It stays after the radio has recovered.
    pub last_error: Option<String>,
    /// The version that a Spinel radio reports.
    pub firmware: Option<String>,
}

/// The RPL DODAG whose root the link is.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Dodag {
    #[schema(example = "2001:db8:6:0:73:6c69:6d77:6972")]
    pub id: String,
    pub instance: u8,
    /// Each global repair raises it.
    pub version: u8,
    /// `storing` or `non-storing`.
    pub mode: String,
    /// `of0` or `mrhof`.
    pub objective: String,
    /// How many downward routes the root holds.
    pub routes: usize,
}

/// The state of IEEE 802.15.4 link security.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = RadioSecurity)]
pub struct Security {
    pub level: u8,
    /// The indexes of the keys that are accepted. Frames are sent with the first.
    pub key_indexes: Vec<u16>,
    /// The counter of the next frame. It can reach 4,294,967,294.
    pub frame_counter: u32,
    /// Why the key file cannot be read or frame counters cannot be reserved, while that is so.
    pub error: Option<String>,
}
