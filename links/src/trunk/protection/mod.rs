//! Keyed trunks, which encrypt and authenticate their frames. See `docs/security.md`.
//!
//! An ordinary trunk runs inside, between two made-up addresses. It knows nothing of keys or of where the far end is.
//!
//! | Job | Files |
//! | --- | --- |
//! | Frames, on the workers | [`lane`], [`seal`], [`open`], [`transport`] |
//! | Finding a datagram's link | [`identity`], [`directory`], [`cookie`] |
//! | Handshakes | [`initiator`] decides when; [`exchange`] and [`noise`] do the work, on a thread of their own |

mod aead;
mod channel;
mod cookie;
mod directory;
mod exchange;
mod identity;
mod initiator;
mod keys;
mod lane;
mod message;
mod noise;
mod open;
mod outcome;
mod seal;
mod timestamp;
mod transport;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use slimwire_codecs::packet::{Ip, ipv4, protocol};

pub use aead::Cipher;
pub use identity::{Identity, Runtime};
pub use keys::{KeyError, PublicKey, SecretKey};

use super::v2::frame::{self, detached::Header};
use super::{Encapsulation, Framing, Settings, Trunk};
use crate::{Class, Envelope, IngressMatch, Lane, Link, Output, Profile, Setup};
use channel::Channel;
use lane::KeyedLane;
use message::{Endpoints, Message, PREFIX_LEN};

/// The address of both ends of the trunk inside.
const INNER_ADDRESS: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);
/// A keepalive's type, and the low bits of its counter.
const KEEPALIVE_HEADER_LEN: usize = 3;

/// Where to look for the far end. Wherever it turns out to be, the link follows it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Remote {
    /// The far end calls us.
    Anywhere,
    Address(IpAddr),
    Name(String),
}

impl Remote {
    pub fn address(&self) -> Option<IpAddr> {
        if let Self::Address(address) = *self { Some(address) } else { None }
    }
}

#[derive(Clone)]
pub struct Keys {
    pub identity: Arc<Identity>,
    pub peer: PublicKey,
    /// All zeros if the link has none.
    pub preshared: SecretKey,
    pub remote: Remote,
    /// AES-GCM is used if both ends ask for it.
    pub cipher: Cipher,
}

impl Keys {
    pub fn new(identity: Arc<Identity>, peer: PublicKey, remote: Remote) -> Self {
        Self { identity, peer, preshared: SecretKey::default(), remote, cipher: Cipher::fastest() }
    }

    /// New keys for both ends of a link in virtual time, whose ends have these addresses.
    pub fn offline_pair(addresses: [IpAddr; 2]) -> [Self; 2] {
        let ends = [(); 2].map(|()| Identity::offline(SecretKey::random()));
        [0, 1].map(|end| {
            Self::new(ends[end].clone(), ends[1 - end].public_key(), Remote::Address(addresses[1 - end]))
        })
    }
}

/// What an operator may see of a keyed link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyStatus {
    pub endpoint: Option<SocketAddr>,
    /// Since 1970.
    pub last_handshake: Option<Duration>,
    pub cipher: Option<Cipher>,
}

pub struct KeyedTrunk {
    inner: Trunk,
    channel: Arc<Channel>,
}

impl KeyedTrunk {
    /// It always uses framing 2 in UDP, and never bypasses. `keys` says where the far end is.
    pub fn new(settings: Settings, keys: Keys) -> Self {
        let port = settings.port;
        let inner = Trunk::new(Settings {
            peer: INNER_ADDRESS,
            port: 0,
            framing: Some(Framing::V2),
            encapsulation: Encapsulation::Ip,
            bypass: false,
            one_way: false,
            ..settings
        });
        Self { channel: Arc::new(Channel::new(keys, port, inner.peer.clone())), inner }
    }

    pub fn keys(&self) -> &Keys {
        &self.channel.keys
    }

    pub fn port(&self) -> u16 {
        self.channel.port
    }

    /// Where the far end was before a restart. If this is set before the link starts, it calls there a few times.
    pub fn set_previous_endpoint(&self, endpoint: SocketAddr) {
        self.channel.lock().previous_endpoint = Some(endpoint);
    }

    pub fn status(&self) -> KeyStatus {
        let state = self.channel.lock();
        KeyStatus {
            endpoint: state.view.endpoints.map(|it| it.remote),
            last_handshake: state.last_handshake,
            cipher: state.view.confirmed[0].as_ref().map(|keys| keys.cipher),
        }
    }
}

impl dyn Link {
    /// This link, if it is a trunk with a key.
    pub fn as_keyed(&self) -> Option<&KeyedTrunk> {
        self.find()
    }
}

impl Link for KeyedTrunk {
    fn kind(&self) -> &'static str {
        self.inner.kind()
    }

    /// All the keyed links on a port make the same claims, and [`Identity::admit`] chooses among them.
    fn claims(&self) -> Vec<IngressMatch> {
        let is_needed = |anyone: &IpAddr| match self.keys().remote {
            Remote::Address(address) => address.is_ipv4() == anyone.is_ipv4(),
            Remote::Anywhere | Remote::Name(_) => true,
        };
        let claim = |anyone| IngressMatch {
            sender: IpNet::new_assert(anyone, 0),
            protocol: protocol::UDP,
            port: self.port(),
            in_transit: false,
        };
        [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()]
            .into_iter()
            .filter(is_needed)
            .map(claim)
            .collect()
    }

    fn lanes(&self) -> usize {
        self.inner.lanes()
    }

    fn open(&self, setup: Setup) -> Box<dyn Lane> {
        Box::new(KeyedLane::new(&self.inner, &self.channel, setup))
    }

    #[inline]
    fn lane_for_packet(&self, packet: Ip<'_>) -> usize {
        self.inner.lane_for_packet(packet)
    }

    fn lanes_for_packets(&self, packets: &[Ip<'_>], lanes: &mut [u8]) {
        self.inner.lanes_for_packets(packets, lanes);
    }

    fn lane_for_class(&self, class: Class, packet: Ip<'_>) -> usize {
        self.inner.lane_for_class(class, packet)
    }

    fn lane_for_arrival(&self, arrival: Ip<'_>) -> usize {
        let lane = Message::read(arrival).ok().and_then(|message| frame::lane(message.kind));
        lane.map(usize::from).filter(|&lane| lane < self.lanes()).unwrap_or(0)
    }

    fn profile(&self) -> Option<&Profile> {
        self.inner.profile()
    }

    fn identity(&self) -> Option<String> {
        let Keys { identity, peer, preshared, remote, cipher } = self.keys();
        let keys = (Arc::as_ptr(identity), peer, preshared.fingerprint(), remote, cipher, self.port());
        Some(format!("{} {keys:?}", self.inner.identity()?))
    }
}

/// The most by which one of the inner trunk's packets grows on its way to the wire.
#[inline]
fn growth(endpoints: Option<Endpoints>) -> usize {
    Envelope::len_for(endpoints.map_or(INNER_ADDRESS, |it| it.remote.ip())) - ipv4::HEADER_LEN
        + seal::MAX_SEALING_LEN
}

/// The addresses to use towards `remote`, and the path's MTU. `last` are those of the far end's newest frame.
#[inline]
fn route(
    channel: &Channel,
    last: Option<Endpoints>,
    remote: SocketAddr,
    out: &mut dyn Output,
) -> Option<(Endpoints, usize)> {
    let path = out.path(remote.ip())?;
    // An end that is called must answer from the address at which it was called, or a NAT would refuse the answer.
    let called_at =
        last.filter(|last| last.remote == remote && matches!(channel.keys.remote, Remote::Anywhere));
    Some((
        called_at.unwrap_or(Endpoints { local: SocketAddr::new(path.source, channel.port), remote }),
        path.mtu,
    ))
}

/// What a frame's tag covers besides its ciphertext: the session and sequence number, the prefixes and the header.
struct Associated {
    bytes: [u8; 8 + 2 * PREFIX_LEN + Header::MAX_LEN],
    len: usize,
}

impl Associated {
    #[inline]
    fn new(clear: &[u8], implied: u64) -> Self {
        let mut bytes = [0; _];
        bytes[..8].copy_from_slice(&implied.to_be_bytes());
        bytes[8..][..clear.len()].copy_from_slice(clear);
        Self { bytes, len: 8 + clear.len() }
    }

    #[inline]
    fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}
