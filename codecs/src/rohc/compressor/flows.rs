//! Finding a flow's context, and finding room for a new one.

use std::time::Duration;

use super::context::{Body, Context, Parameters, Parsed};
use super::index::Index;
use crate::Time;
use crate::packet::{get, get_u32, ipv6, tcp};
use crate::rohc::headers::ip;
use crate::rohc::table::Table;
use crate::rohc::v2::Shape;
use crate::rohc::wire::Writer;
use crate::rohc::{MAX_EXPANSION, MAX_HEADER_LEN, Profile};

/// How many contexts a new flow looks at, in a full table, for one that is idle.
const SEARCH_LEN: usize = 16;

/// A context that has carried only a packet or two, or whose TCP connection has closed, can be evicted after this long.
const BRIEF_FLOW_TIMEOUT: Duration = Duration::from_secs(1);

/// Hashes static fields under a secret key, so that nobody can choose flows that collide.
#[derive(Clone, Copy, Debug)]
pub(super) struct Hasher([u64; 4]);

impl Hasher {
    pub(super) fn new(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        Self(std::array::from_fn(|_| random.u64(..)))
    }

    #[inline(always)]
    pub(super) fn flow(&self, parsed: Parsed<'_>) -> u32 {
        match parsed {
            Parsed::Uncompressed => 0,
            Parsed::V2(header) if header.layout.network.is_plain(header.bytes) => {
                // Only the IP-only profile serves more than one protocol.
                let rest = if header.profile() == Profile::Ip {
                    header.layout.network.protocol.into()
                } else {
                    header.transport_key()
                };
                self.plain(header.bytes, header.profile(), rest)
            }
            Parsed::V2(header) => self.chain(|out| header.write_static_chain(out)) as u32,
            Parsed::Tcp(header, _) if header.network.is_plain(header.bytes) => {
                self.plain(header.bytes, Profile::Tcp, header.ports().into())
            }
            Parsed::Tcp(header, _) => self.chain(|out| header.write_static_chain(out)) as u32,
        }
    }

    /// The hash of a flow that has a [`Shape`]. It equals [`flow`](Self::flow).
    #[inline(always)]
    pub(super) fn shaped_flow<const IP: usize, const LEN: usize>(
        &self,
        shape: Shape<IP, LEN>,
        bytes: &[u8; LEN],
    ) -> u32 {
        let header = shape.header(bytes);
        match IP {
            ipv6::HEADER_LEN => self.plain_v6(bytes, header.profile(), header.transport_key()),
            _ => self.plain_v4(bytes, header.profile(), header.transport_key()),
        }
    }

    /// The same for a packet that appears to be TCP behind one IP header of `IP` bytes.
    #[inline(always)]
    pub(super) fn plain_tcp<const IP: usize>(&self, packet: &[u8]) -> Option<u32> {
        let bytes = packet.get(..IP + tcp::HEADER_LEN)?;
        let ports = get_u32(&bytes[IP..], tcp::SOURCE_PORT.start..tcp::DESTINATION_PORT.end).into();
        Some(match IP {
            ipv6::HEADER_LEN => self.plain_v6(bytes, Profile::Tcp, ports),
            _ => self.plain_v4(bytes, Profile::Tcp, ports),
        })
    }

    /// The hash of one IP header's static fields, a profile and eight more bytes.
    #[inline(always)]
    fn plain(&self, ip: &[u8], profile: Profile, rest: u64) -> u32 {
        if ip::is_v6(ip) { self.plain_v6(ip, profile, rest) } else { self.plain_v4(ip, profile, rest) }
    }

    #[inline(always)]
    fn plain_v4(&self, ip: &[u8], profile: Profile, rest: u64) -> u32 {
        self.finish(u64::from_le_bytes(get(ip, ip::V4_ADDRESSES)), profile, rest)
    }

    #[inline(always)]
    fn plain_v6(&self, ip: &[u8], profile: Profile, rest: u64) -> u32 {
        let words = ip[ip::V6_ADDRESSES].as_chunks().0.iter().map(|word| u64::from_le_bytes(*word));
        self.finish(words.fold(ip::flow_label(ip).into(), |hash, word| self.mix(hash, word)), profile, rest)
    }

    #[inline(always)]
    fn finish(&self, network: u64, profile: Profile, rest: u64) -> u32 {
        fold_multiply(network ^ self.0[2], rest ^ self.0[3]) as u32 ^ (profile as u32) << 24
    }

    /// The hash of a source and a destination.
    pub(super) fn addresses(&self, addresses: &[u8]) -> u64 {
        addresses.as_chunks().0.iter().fold(0, |hash, word| self.mix(hash, u64::from_le_bytes(*word)))
    }

    /// The hash of the static chain that `write` writes.
    #[inline(never)]
    pub(super) fn chain(&self, write: impl FnOnce(&mut Writer<'_>)) -> u64 {
        let mut buffer = [0; MAX_HEADER_LEN + MAX_EXPANSION];
        let mut chain = Writer::new(&mut buffer);
        write(&mut chain);
        let words = chain.len().div_ceil(8);
        buffer.as_chunks().0[..words].iter().fold(0, |hash, word| self.mix(hash, u64::from_le_bytes(*word)))
    }

    #[inline(always)]
    fn mix(&self, one: u64, other: u64) -> u64 {
        fold_multiply(one ^ self.0[0], other ^ self.0[1])
    }
}

#[inline(always)]
fn fold_multiply(one: u64, other: u64) -> u64 {
    let product = u128::from(one) * u128::from(other);
    product as u64 ^ (product >> 64) as u64
}

/// The contexts, by CID and by flow.
#[derive(Debug, Default)]
pub(super) struct Flows {
    pub table: Table<Context>,
    pub index: Index,
    next_to_search: u16,
}

impl Flows {
    #[inline(always)]
    pub(super) fn find(&self, hash: u32, mut serves: impl FnMut(&Context) -> bool) -> Option<u16> {
        self.index.find(
            hash,
            #[inline(always)]
            |cid| match self.table.get(cid) {
                Some(context) => serves(context),
                None => false,
            },
        )
    }

    /// Adds a context at a free CID.
    pub(super) fn insert(&mut self, cid: u16, context: Context) {
        self.index.insert(context.hash, cid);
        self.table.get_or_insert_with(cid, || context);
    }

    pub(super) fn remove(&mut self, cid: u16) -> Option<Context> {
        let context = self.table.remove(cid)?;
        self.index.remove(context.hash, cid);
        Some(context)
    }

    pub(super) fn remove_if(
        &mut self,
        cids: impl IntoIterator<Item = u16>,
        condition: impl Fn(&Context) -> bool,
    ) {
        for cid in cids {
            if self.table.get(cid).is_some_and(&condition) {
                self.remove(cid);
            }
        }
        if self.table.len() == 0 {
            self.index = Index::default();
        }
    }

    /// The CID of a compressing context whose flow has ended, if a short search finds one.
    pub(super) fn find_ended(&mut self, now: Time, parameters: &Parameters) -> Option<u16> {
        let has_ended = |context: &Context| {
            let is_over = context.usage.packets <= 2
                || matches!(&context.body, Body::Tcp(sender) if sender.has_closed());
            let was_brief = is_over && now.since(context.usage.last_used) > BRIEF_FLOW_TIMEOUT;
            context.profile().is_some() && (was_brief || context.is_idle(now, parameters))
        };
        (0..SEARCH_LEN).find_map(|_| {
            let cid = self.next_to_search.checked_rem(self.table.end())?;
            self.next_to_search = cid + 1;
            self.table.get(cid).is_some_and(has_ended).then_some(cid)
        })
    }
}
